"""Five classic problems, written as DOLFINx users write them, with one coefficient made random."""

from plain import COMM, NEWTON, facets, integral, side

import basix.ufl
import numpy as np
import pytest
import scipy.stats
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem, NonlinearProblem, create_vector
from petsc4py import PETSc
from ufl import avg, div, dS, dx, grad, inner, jump

import dolfinx_sbsm as sbsm

pytestmark = [pytest.mark.long, pytest.mark.parallel]
DIRECT = {name: value for name, value in NEWTON.items() if not name.startswith("snes")}


def factor(domain):
    return sbsm.RandomVariable(domain, scipy.stats.uniform(0.8, 0.4))


def agrees(problem, plain, output):
    """The output of full solves, and of the solver, against that after `plain()`."""
    (k,) = problem.inputs
    values, expected = np.linspace(0.85, 1.15, 4), []
    full = sbsm.monte_carlo(problem, [output], samples={k: values})[:, 0]
    solution = sbsm.Solver(problem, outputs=[output]).solve(
        samples={k: np.append(values, np.linspace(0.8, 1.2, 96))}
    )
    reduced = solution.functional(output)[:4]
    for value in values:
        k.assign(value)
        plain()
        expected.append(integral(output))
    assert full == pytest.approx(expected, rel=1e-6)
    assert solution.converged
    assert solution.method == "subspace"
    assert reduced == pytest.approx(expected, abs=0.0125 * np.std(expected))


def linear(a, L, u, bcs, **options):
    kind = "mpi" if isinstance(u, list) else None
    return LinearProblem(
        a, L, u=u, bcs=bcs, kind=kind, petsc_options_prefix="usual_", petsc_options=DIRECT | options
    ).solve


@pytest.mark.parametrize("kind", ["nest", "mpi"])
def test_stokes_in_nested_lists(kind):
    domain = mesh.create_unit_square(COMM, 6, 6)
    V, Q = (fem.functionspace(domain, e) for e in (("Lagrange", 2, (2,)), ("Lagrange", 1)))
    lid = fem.Function(V)
    lid.x.array[::2] = 1
    bcs = [
        fem.dirichletbc(np.zeros(2), fem.locate_dofs_topological(V, 1, facets(domain)), V),
        fem.dirichletbc(lid, fem.locate_dofs_topological(V, 1, facets(domain, side(1, 1)))),
    ]
    u, p, v, q = (
        ufl.TrialFunction(V),
        ufl.TrialFunction(Q),
        ufl.TestFunction(V),
        ufl.TestFunction(Q),
    )
    a = [[factor(domain) * inner(grad(u), grad(v)) * dx, p * div(v) * dx], [div(u) * q * dx, None]]
    L = [inner(fem.Constant(domain, (0.0, 0.0)), v) * dx, ufl.ZeroBaseForm((q,))]
    vector = create_vector([V, Q], kind)
    if kind == "nest":
        vector.getNestSubVecs()[1].set(1.0)
    else:
        vector.array[2 * V.dofmap.index_map.size_local :] = 1
    vector.normalize()
    w, x = [fem.Function(V), fem.Function(Q)], ufl.SpatialCoordinate(domain)
    null = PETSc.NullSpace().create(vectors=[vector], comm=COMM)
    problem = sbsm.StochasticProblem((a, L), w, bcs, nullspace=null)
    agrees(problem, linear(a, L, w, bcs, mat_mumps_icntl_24=1), w[1] * (x[0] - 0.5) * dx)


def test_mixed_poisson_on_a_mixed_function_space():
    domain = mesh.create_unit_square(COMM, 6, 6, mesh.CellType.quadrilateral)
    V, Q = (fem.functionspace(domain, e) for e in (("RTCF", 1), ("DG", 0)))
    W, x = ufl.MixedFunctionSpace(V, Q), ufl.SpatialCoordinate(domain)
    (sigma, u), (tau, v) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    f = 10 * ufl.exp(-((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2) / 0.02)
    a = ufl.extract_blocks(
        (factor(domain) * inner(sigma, tau) + u * div(tau) + div(sigma) * v) * dx
    )
    L = [ufl.ZeroBaseForm((tau,)), -f * v * dx]
    flux = fem.Function(V)
    flux.interpolate(lambda x: np.vstack([0 * x[0], np.sin(5 * x[0])]))
    bcs = [fem.dirichletbc(flux, fem.locate_dofs_topological(V, 1, facets(domain, side(1, 1))))]
    w = [fem.Function(V), fem.Function(Q)]
    agrees(sbsm.StochasticProblem((a, L), w, bcs), linear(a, L, w, bcs), w[1] * dx)


def test_a_rotating_elastic_box():
    domain = mesh.create_box(COMM, [np.zeros(3), [2.0, 1, 1]], (4, 3, 3))
    V, x = fem.functionspace(domain, ("Lagrange", 1, (3,))), ufl.SpatialCoordinate(domain)
    u, v, E = ufl.TrialFunction(V), ufl.TestFunction(V), 1e9 * factor(domain)
    strain = ufl.sym(grad(u))
    a = inner(E / 1.3 * (strain + 0.75 * ufl.tr(strain) * ufl.Identity(3)), grad(v)) * dx
    L = inner(9e5 * ufl.as_vector([x[0], x[1], 0]), v) * dx
    held = fem.locate_dofs_topological(V, 2, facets(domain, side(0, 0)))
    w, bcs = fem.Function(V), [fem.dirichletbc(np.zeros(3), held, V=V)]
    agrees(sbsm.StochasticProblem(a == L, w, bcs), linear(a, L, w, bcs), w[0] * dx)


def test_biharmonic_by_interior_penalty():
    domain = mesh.create_unit_square(COMM, 5, 5)
    V, x = fem.functionspace(domain, ("Lagrange", 2)), ufl.SpatialCoordinate(domain)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    n, h = ufl.FacetNormal(domain), ufl.CellDiameter(domain)
    a = factor(domain) * div(grad(u)) * div(grad(v)) * dx
    a -= (avg(div(grad(u))) * jump(grad(v), n) + jump(grad(u), n) * avg(div(grad(v)))) * dS
    a += 8 / avg(h) * jump(grad(u), n) * jump(grad(v), n) * dS
    L = 400 * ufl.sin(np.pi * x[0]) * ufl.sin(np.pi * x[1]) * v * dx
    w = fem.Function(V)
    bcs = [fem.dirichletbc(0.0, fem.locate_dofs_topological(V, 1, facets(domain)), V)]
    agrees(sbsm.StochasticProblem(a == L, w, bcs), linear(a, L, w, bcs), w * dx)


def test_cahn_hilliard_with_its_own_time_stepping():
    domain = mesh.create_rectangle(COMM, [[0, 0], [0.25, 0.25]], (16, 16))
    P1 = basix.ufl.element("Lagrange", domain.basix_cell(), 1)
    W = fem.functionspace(domain, basix.ufl.mixed_element([P1, P1]))
    (q, v), u, last = ufl.TestFunctions(W), fem.Function(W), fem.Function(W)
    (c, mu), (c0, mu0) = ufl.split(u), ufl.split(last)
    u.sub(0).interpolate(lambda x: 0.63 + 0.01 * np.sin(900 * x[0] * x[1] + 70 * x[0]))
    start = last.x.array[:] = u.x.array.copy()
    c, k, dt, steps = ufl.variable(c), factor(domain), 5e-6, 15
    F = ((c - c0) * q + dt * inner(grad(mu + mu0) / 2, grad(q))) * dx
    F += (
        (mu - ufl.diff(100 * c**2 * (1 - c) ** 2, c)) * v - 0.01 * k * inner(grad(c), grad(v))
    ) * dx
    problem = sbsm.StochasticProblem(F, u, times=dt * np.arange(1, steps + 1), history={last: u})
    output = (u[0] - 0.63) ** 2 * dx
    full = sbsm.monte_carlo(problem, [output], samples={k: [0.9, 1.1]})[:, 0]
    solution = sbsm.Solver(problem, outputs=[output]).solve(samples={k: [0.9, 1.1, 1.0]})
    assert solution.converged
    assert solution.method == "full"  # a history in a mixed space is not reduced
    assert solution.functional(output)[:2] == pytest.approx(full, abs=0.0125 * full.std())
    plain = NonlinearProblem(F, u, petsc_options_prefix="usual_", petsc_options=NEWTON)
    for value, found in zip([0.9, 1.1], full, strict=True):
        k.assign(value)
        u.x.array[:] = start
        for _ in range(steps):
            last.x.array[:] = u.x.array
            plain.solve()
        assert found == pytest.approx(integral(output), rel=1e-6)
