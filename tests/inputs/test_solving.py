"""Conditioned, correlated and frozen inputs, from the problem's statement to its file."""

from plain import COMM, Case, boundary_dofs, clamped, laplace, square

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy import stats

import dolfinx_sbsm as sbsm

OBSERVED = [(0.25, 0.25), (0.75, 0.5)], [1.5, -1.0]


def measured_field(V, values=OBSERVED[1]):
    kernel = sbsm.covariance.Matern(0.5, 2.5)
    return sbsm.KarhunenLoeveField(V, kernel, 6, observations=(OBSERVED[0], values))


@pytest.mark.parallel
def test_a_solve_includes_the_conditional_mean(folder):
    V = square(4)[1]

    def case(g):
        u, v = fem.Function(V), ufl.TestFunction(V)
        wall = (0.1 * g, boundary_dofs(V), V)
        return Case(u, lambda u, *_: (ufl.exp(g) * laplace(u, v) - v) * ufl.dx, [], [wall])

    first = case(g := measured_field(V))
    solution = sbsm.Solver(first.problem, 0.01).solve(200)
    assert solution.method == "subspace"
    assert first.true_error(solution, 50) < 0.0125
    g.assign(solution.samples([0])[g])
    plain = COMM.allreduce(fem.assemble_scalar(fem.form(g * ufl.dx)))
    assert solution.functional(g * ufl.dx)[0] == pytest.approx(plain)
    solution.save(folder / "a.h5")
    with pytest.raises(ValueError, match="different problem"):
        sbsm.load(folder / "a.h5", COMM, case(measured_field(V, [1.5, -1.1])).problem)


@pytest.mark.parallel
def test_correlations_reach_the_solve_its_predictions_and_its_file(folder):
    domain, V = square(2)
    u, v = fem.Function(V), ufl.TestFunction(V)
    a, b = sbsm.RandomVariable(domain), sbsm.RandomVariable(domain, stats.norm(1, 2))

    def problem(rho):
        return sbsm.StochasticProblem((u - a - b) * v * ufl.dx, u, correlation={(a, b): rho})

    solution = sbsm.Solver(problem(-0.8)).solve(4096, sampler="sobol")
    assert solution.method == "subspace"
    solution.save(folder / "a.h5")
    loaded = sbsm.load(folder / "a.h5", COMM, problem(-0.8))
    for one in (solution, loaded.predict(20_000)):
        assert one.at((0.5, 0.5)).var() == pytest.approx(1 + 4 - 2 * 0.8 * 2, rel=0.04)
    assert np.array_equal(loaded.samples()[b], solution.samples()[b])
    with pytest.raises(ValueError, match="different problem"):
        sbsm.load(folder / "a.h5", COMM, problem(-0.7))


def test_a_problem_tells_of_an_input_that_was_frozen():
    domain, V = square(2)
    u, v = fem.Function(V), ufl.TestFunction(V)
    k, load = sbsm.RandomVariable(domain, name="k"), sbsm.RandomVariable(domain)
    F = (np.exp(float(k)) * laplace(u, v) - load * v) * ufl.dx
    with pytest.warns(sbsm.AccuracyWarning, match="input k was read before"):
        sbsm.StochasticProblem(F, u, [clamped(V)])
