"""The copies of an ensemble are proved equal, and none waits for one that has failed."""

import os

import launch
from mpi4py import MPI
from plain import COMM, boundary_dofs, side

import numpy as np
import pytest
import scipy.stats
import ufl
from dolfinx import fem, mesh

import dolfinx_sbsm as sbsm
from dolfinx_sbsm._discrete.counts import OperationCounts
from dolfinx_sbsm._discrete.digest import Digest
from dolfinx_sbsm._discrete.ensemble import EnsembleComm
from dolfinx_sbsm._problem.statement import freeze

CHANGES = {
    "node": "mesh",
    "times": "time points",
    "scheme": "time points",
    "law": "random inputs",
    "mode": "random inputs",
    "process": "random inputs",
    "constant": "form",
    "function": "form",
    "literal": "form",
    "threshold": "form",
    "swapped inputs": "form",
    "index": "form",
    "tags": "form",
    "degree": "form",
    "boundary value": "boundary conditions",
    "boundary dofs": "boundary conditions",
    "random boundary": "boundary conditions",
    "initial": "initial values",
    "guess": "values that u holds",
}


def heat(change=None):
    """A problem with data of every kind, one of which is changed."""

    def pick(name, usual, other):
        return other if change == name else usual

    domain = mesh.create_unit_interval(MPI.COMM_SELF, 4)
    domain.geometry.x[1, 0] += pick("node", 0, 1e-9)
    V = fem.functionspace(domain, ("Lagrange", 1))
    for _ in range(pick("harmless", 0, 97)):  # UFL sorts operands by such serial numbers
        fem.Constant(domain, 0.0), ufl.Index(), ufl.Coefficient(V)
    u, v, f = fem.Function(V, name=pick("harmless", "u", "T")), ufl.TestFunction(V), fem.Function(V)
    f.x.array[2], u.x.array[2] = pick("function", 1, 2), pick("guess", 0, 1)
    a, b = (sbsm.RandomVariable(domain, scipy.stats.uniform(1, pick("law", 1, 2))) for _ in "ab")
    a.assign(pick("harmless", 1.0, 1.5))
    g = sbsm.RandomField(V, [lambda x: x[0] ** pick("mode", 1, 2)])
    noise = sbsm.RandomProcess(domain, [pick("process", np.sin, np.tan)])
    a, b = pick("swapped inputs", (a, b), (b, a))
    c, cells = fem.Constant(domain, pick("constant", 1.0, 2.0)), np.arange(4, dtype=np.int32)
    tags = mesh.meshtags(domain, 1, cells, np.int32(cells < pick("tags", 2, 3)))
    dx = ufl.dx(subdomain_data=tags, degree=pick("degree", 2, 3))
    i, j = ufl.indices(2)
    A = ufl.as_matrix([[a, c], [f, b]])
    F = (sbsm.Dt(u) * v + c * a * f * u.dx(0) * v.dx(0)) * dx
    F += pick("literal", 1.5, 1.5 + 1e-15) * b * g * noise * v * dx(1)
    F += ufl.conditional(u > pick("threshold", 90, 91), u, 0) * v * dx
    F += A[i, j] * pick("index", A[i, j], A[j, i]) * v * dx
    left = boundary_dofs(V, side(0, pick("boundary dofs", 0, 1)))
    bcs = [
        fem.dirichletbc(pick("boundary value", 0.0, 1.0), left, V),
        sbsm.dirichletbc(pick("random boundary", a, 2 * a), boundary_dofs(V, side(0, 1)), V),
    ]
    times, scheme = [0, 1, pick("times", 2, 3)], pick("scheme", None, "backward-euler")
    return sbsm.StochasticProblem(F, u, bcs, times, None, pick("initial", 0.0, 1.0), scheme=scheme)


def digests(problem):
    model = freeze(problem)
    return Digest(model.forms).of_problem(model.linear)


@pytest.mark.long
def test_each_datum_changes_the_digest_of_its_own_part():
    usual = digests(heat())
    assert digests(heat("harmless")) == usual
    for change, part in CHANGES.items():
        changed = [name for name, value in digests(heat(change)).items() if value != usual[name]]
        assert changed and changed[0].startswith(part), change


def rod(conductivity=1.0, density=None, count=1, law=None):
    """-c k u'' = 1 with u(0) = u'(1) = 0, so u(1) = 1 / 2ck; with a density, its vibrations."""
    domain = mesh.create_unit_interval(MPI.COMM_SELF, 8)
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, w, v = fem.Function(V), ufl.TrialFunction(V), ufl.TestFunction(V)
    k = sbsm.RandomVariable(domain, law or scipy.stats.uniform(1, 1))
    c, bcs = (
        fem.Constant(domain, conductivity),
        [fem.dirichletbc(0.0, boundary_dofs(V, side(0, 0)), V)],
    )
    if density:
        m = fem.Constant(domain, density) * w * v * ufl.dx
        return sbsm.StochasticEigenproblem(c * k * w.dx(0) * v.dx(0) * ufl.dx, m, bcs, count), k, u
    return sbsm.StochasticProblem((c * k * u.dx(0) * v.dx(0) - v) * ufl.dx, u, bcs), k, u


def differing_copies():
    own = 1.0 + COMM.rank
    problem, k, u = rod()
    samples = np.full(9000, 1.5)
    samples[4321] = own
    histogram = scipy.stats.rv_histogram(([1, own], [1, 2, 3]), density=False)()

    def solve(problem, *arguments, **settings):
        return lambda: sbsm.Solver(problem, ensemble=COMM, **settings).solve(*arguments or [50])

    def reference(problem, output):
        return lambda: sbsm.monte_carlo(problem, [output], 5, ensemble=COMM)

    for part, call in [
        ("form", solve(rod(own)[0])),
        ("form m", solve(rod(density=own)[0])),
        ("form m", reference(rod(density=own)[0], sbsm.Eigenvalue(0))),
        ("count", solve(rod(density=1.0, count=int(own))[0])),
        ("random inputs", solve(rod(law=histogram)[0])),
        ("samples", solve(problem, None, 0, "random", {k: samples})),
        ("samples", solve(problem, 50, None if COMM.rank else 0)),
        ("arguments of Solver", solve(problem, rtol=0.01 * own)),
        ("PETSc options", solve(problem, petsc_options={"ksp_rtol": 1e-9 * own})),
        ("outputs", solve(problem, outputs=[sbsm.Point(u, 1 / own)])),
        ("outputs", reference(problem, own * u * ufl.dx)),
    ]:
        with pytest.raises(ValueError, match=f"ranks 0 and 1 differ in the {part}"):
            call()


def failing_copies(folder):
    problem, k, _ = rod()
    solver = sbsm.Solver(problem, ensemble=COMM)
    with pytest.raises(ValueError, match="num_samples"):
        solver.solve(-1 if COMM.rank else 50)
    with pytest.raises(FileNotFoundError, match="Create it first"):
        solver.solve(50, checkpoint=f"{folder}/{'absent/' * COMM.rank}rod.h5")

    for kind in (MemoryError, KeyboardInterrupt):
        ensemble_comm = EnsembleComm(OperationCounts())
        with pytest.raises(kind, match="alone"), ensemble_comm.joined(COMM, MPI.COMM_SELF):
            if COMM.rank:
                raise kind("alone")
            ensemble_comm.share(4, lambda own: own)
    with (
        pytest.raises(RuntimeError, match="different steps"),
        ensemble_comm.joined(COMM, MPI.COMM_SELF),
    ):
        for _ in range(COMM.rank):
            ensemble_comm.share(4, lambda own: own)

    solution = solver.solve(500)
    assert solution.at(1.0) == pytest.approx(0.5 / solution.samples()[k][:, 0], rel=1e-3)


@pytest.mark.long
@pytest.mark.launches
@pytest.mark.parametrize("call", ["differing_copies()", "failing_copies({!r})"])
def test_two_copies_stop_together(call, tmp_path):
    script = f"import test_ensemble_copies as t; t.{call.format(str(tmp_path))}"
    launch.run("-c", script, ranks=2, cwd=os.path.dirname(__file__))


@pytest.mark.parallel
def test_copies_may_differ_in_what_a_solve_does_not_read():
    problem, k, u = rod()
    k.assign(1.0 + COMM.rank)
    u.x.array[:] = COMM.rank  # a linear problem needs no first guess
    output = sbsm.Point(u, 1.0, name=f"tip {COMM.rank}")
    solver = sbsm.Solver(problem, outputs=[output], progress=not COMM.rank, ensemble=COMM)
    solution = solver.solve(500)
    assert solution.method == "subspace"
    assert solution.at(1.0) == pytest.approx(0.5 / solution.samples()[k][:, 0], rel=1e-3)
