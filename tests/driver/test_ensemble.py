"""Copies of a problem on several ranks give what one rank gives."""

from mpi4py import MPI
from plain import COMM, clamped, laplace

import numpy as np
import pytest
import scipy.stats
import ufl
from dolfinx import fem, mesh
from ufl import dx

import dolfinx_sbsm as sbsm

pytestmark = pytest.mark.parallel
POINT = (0.4, 0.5)


def copy(kind, cells=8):
    domain = mesh.create_unit_square(MPI.COMM_SELF, cells, cells)
    V = fem.functionspace(domain, ("Lagrange", 1))
    g = sbsm.KarhunenLoeveField(V, sbsm.covariance.Matern(0.5, 2.5), 6)
    u, v, bcs = fem.Function(V), ufl.TestFunction(V), [clamped(V)]
    if kind == "eigen":
        w = ufl.TrialFunction(V)
        pair = ufl.exp(0.2 * g) * laplace(w, v) * dx, w * v * dx
        return sbsm.StochasticEigenproblem(*pair, bcs, count=2), sbsm.Eigenvalue(1)
    F = (ufl.exp(0.4 * g) * laplace(u, v) - 20 * v) * dx
    F += u**3 * v * dx if "nonlinear" in kind else 0
    if kind == "by hand":
        last = fem.Function(V)
        F += 50 * (u - last) * v * dx
        return sbsm.StochasticProblem(F, u, bcs, 0.02 * np.arange(1, 6), history={last: u}), POINT
    if "transient" in kind:
        F += sbsm.Dt(u) * v * dx
        return sbsm.StochasticProblem(F, u, bcs, np.linspace(0, 0.1, 6)), POINT
    return sbsm.StochasticProblem(F, u, bcs), POINT


@pytest.mark.parametrize(
    "kind",
    [
        "linear",
        *(
            pytest.param(x, marks=pytest.mark.long)
            for x in ("by hand", "nonlinear transient", "nonlinear", "transient", "eigen")
        ),
    ],
)
def test_the_samples_are_those_of_one_rank(kind, folder):
    problem, output = copy(kind)
    exact = sbsm.monte_carlo(problem, [output], 70)
    assert np.allclose(sbsm.monte_carlo(problem, [output], 70, ensemble=COMM), exact, rtol=1e-8)
    for method, count in ((None, 5000), ("full", 70)):
        solver = sbsm.Solver(problem, method=method, outputs=[output], ensemble=COMM)
        solution = solver.solve(count)
        values = solution.evaluate(output)
        assert solution.converged
        assert solution.method == (method or "subspace")
        assert np.std(values[:70] - exact[:, 0]) < 0.015 * values.std()
        assert all(np.array_equal(values, other) for other in COMM.allgather(values))
        if COMM.rank == 0:  # a query needs no other copy
            assert len(solution.predict(5).evaluate(output)) == 5


def test_a_drawn_seed_and_a_checkpoint_are_shared(folder):
    problem, _ = copy("linear")
    solver = sbsm.Solver(problem, ensemble=COMM)
    values = solver.solve(2000, seed=None, checkpoint=folder / "run.h5").at(POINT)
    COMM.barrier()
    assert np.allclose(sbsm.load(folder / "run.h5", MPI.COMM_SELF).at(POINT), values)


def test_copies_that_differ_are_refused_on_every_rank():
    with pytest.raises(TypeError, match="must be a communicator"):
        sbsm.Solver(copy("linear")[0], ensemble=2)
    if COMM.size > 1:
        with pytest.raises(ValueError, match="copies of one problem"):
            sbsm.Solver(copy("linear")[0], ensemble=COMM).solve(500, seed=COMM.rank)
        with pytest.raises(ValueError, match="copies of one problem"):
            sbsm.monte_carlo(copy("linear", 6 + COMM.rank)[0], [POINT], 5, ensemble=COMM)


@pytest.mark.long
def test_a_rare_event_is_shared_and_right():
    domain = mesh.create_unit_interval(MPI.COMM_SELF, 8)
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, v = fem.Function(V), ufl.TestFunction(V)
    a, b = sbsm.RandomVariable(domain), sbsm.RandomVariable(domain)
    F = (ufl.exp(0.3 * a) * laplace(u, v) - 8 * ufl.exp(0.4 * b) * v) * dx
    solver = sbsm.Solver(sbsm.StochasticProblem(F, u, [clamped(V)]), ensemble=COMM)
    event = solver.rare_event(0.5, np.exp(0.5 * 4.5))  # ln u(1/2) is normal, with a std of 0.5
    assert event.converged and event.value == pytest.approx(scipy.stats.norm.sf(4.5), rel=0.2)
    assert len(set(COMM.allgather((event.value, event.full_solves)))) == 1
    if COMM.size > 1:
        with pytest.raises(ValueError, match="differ in the outputs"):
            solver.rare_event(0.5 + 0.125 * COMM.rank, 9.0)
