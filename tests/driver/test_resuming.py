"""`checkpoint=` and `start=` for full solves and eigenproblems, and a choice made in good time."""

import shutil
import sys

import cases
import stored
from plain import COMM, clamped, laplace, side

import numpy as np
import pytest
import scipy.stats
import ufl
from dolfinx import fem, mesh

import dolfinx_sbsm as sbsm
from dolfinx_sbsm._driver import full

pytestmark = pytest.mark.parallel
POINT = (0.4, 0.6)


@pytest.fixture(autouse=True)
def save_late(monkeypatch):
    """The first checkpoint of full solves then holds most of a run."""
    monkeypatch.setattr(full, "_FIRST_SAVED", 250)


def first_checkpoint(solver, count, folder, **arguments):
    """The file that a run would leave if it were killed after its first checkpoint."""
    path, copy = folder / "run.h5", folder / "first.h5"

    def keep(event, names):
        replaced = event == "os.rename" and str(names[1]) == str(path)
        if replaced and path.exists() and not copy.exists():
            shutil.copy(path, copy)

    sys.addaudithook(keep)
    solver.solve(count, checkpoint=path, **arguments)
    COMM.barrier()
    return copy


@pytest.mark.parametrize("sampler", ["random", pytest.param("lhs", marks=pytest.mark.long)])
def test_full_solves_go_on_after_the_last_checkpoint(sampler, folder):
    case = cases.darcy(6, 12)
    solver = sbsm.Solver(case.problem, method="full", outputs=[POINT])
    path = first_checkpoint(solver, 600, folder, sampler=sampler)
    unfinished = sbsm.load(path, COMM, case.problem)
    assert unfinished.num_samples == 250 and not unfinished.converged

    solution = solver.solve(600, sampler=sampler, start=path)
    assert (solution.method, solution.converged) == ("full", True)
    assert solution.full_solves < 600 - unfinished.num_samples + 52
    exact = sbsm.monte_carlo(case.problem, [POINT], 600, sampler=sampler)[:, 0]
    assert np.allclose(solution.evaluate(POINT), exact, rtol=1e-9)
    assert solution.error_estimate <= 0.01
    assert case.true_error(solution, 600) == pytest.approx(solution.error_estimate, rel=0.1)


@pytest.mark.long
def test_full_solves_with_a_history_are_resumed_by_the_default_method(folder):
    domain = mesh.create_unit_interval(COMM, 4)
    V = fem.functionspace(domain, ("Lagrange", 1))
    (u, v), total = cases.unknown(V), fem.Function(V)
    rate = sbsm.RandomVariable(domain, scipy.stats.uniform(1, 1))
    F = ((sbsm.Dt(u) - rate) * v + laplace(u, v) + laplace(total, v)) * ufl.dx
    times = np.linspace(0, 1, 3)
    problem = sbsm.StochasticProblem(F, u, times=times, history={total: total + u})
    start = first_checkpoint(sbsm.Solver(problem, method="full"), 400, folder)
    solution = sbsm.Solver(problem).solve(400, start=start)
    assert solution.method == "full" and solution.full_solves < 200
    assert np.allclose(solution.at(0.3), solution.samples()[rate][:, 0])


@pytest.mark.long
def test_a_finished_run_is_extended_and_another_run_is_not_taken_for_it():
    case = cases.darcy(6, 12)
    solver = sbsm.Solver(case.problem, method="full", outputs=[POINT])
    earlier = solver.solve(100)
    longer = solver.solve(130, start=earlier)
    assert longer.full_solves < 82 and case.true_error(longer, 130) < 0.0105

    u, v = cases.unknown(case.u.function_space)
    F = (ufl.exp(case.problem.inputs[0]) * laplace(u, v) - 3 * v) * ufl.dx
    other = sbsm.StochasticProblem(F, u, [clamped(u.function_space)])
    for problem, arguments, seed in [
        (other, {"outputs": [POINT]}, 0),
        (case.problem, {"outputs": [POINT]}, 1),
        (case.problem, {"outputs": [(0.5, 0.5)]}, 0),
        (case.problem, {"outputs": [POINT], "rtol": 1e-4}, 0),
    ]:
        with pytest.warns(UserWarning, match="start is not used"):
            solution = sbsm.Solver(problem, method="full", **arguments).solve(
                110, seed, start=earlier
            )
        exact = sbsm.monte_carlo(problem, arguments["outputs"], 110, seed)[:, 0]
        assert np.allclose(solution.evaluate(arguments["outputs"][0]), exact, rtol=1e-9)


@pytest.mark.long
@pytest.mark.parametrize("method", ["subspace", "full"])
def test_an_eigenproblem_goes_on_from_its_checkpoint(method, folder):
    problem, outputs = stored.lognormal_drum()
    solver = sbsm.Solver(problem, method=method)
    path = first_checkpoint(solver, 400, folder)
    assert not sbsm.load(path, COMM).converged
    solution = solver.solve(400, start=path)
    assert (solution.method, solution.converged) == (method, True)
    assert solution.full_solves < 200
    exact = sbsm.monte_carlo(problem, outputs, 400)
    error = np.sqrt(np.mean((solution.eigenvalues - exact) ** 2, axis=0)) / exact.std(axis=0)
    assert error.max() < (1e-9 if method == "full" else 0.0125)


def test_the_start_of_another_kind_of_problem_is_refused():
    problem, _ = stored.lognormal_drum()
    earlier = sbsm.Solver(problem).solve(3)
    u, v = cases.unknown(earlier.eigenfunction(0).mean().function_space)
    ordinary = sbsm.StochasticProblem((u - problem.inputs[0]) * v * ufl.dx, u)
    with pytest.raises(ValueError, match="start is a solution on another space"):
        sbsm.Solver(ordinary).solve(3, start=earlier)


@pytest.mark.long
def test_modes_are_not_given_up_after_one_that_dominates():
    """The load scales a slender strip's deflection, which hides its other modes at first."""
    domain = mesh.create_rectangle(COMM, [(0, 0), (6, 0.4)], (24, 2), mesh.CellType.quadrilateral)
    V = fem.functionspace(domain, ("Q", 2, (2,)))
    (u, v), x = cases.unknown(V), ufl.SpatialCoordinate(domain)
    g = sbsm.KarhunenLoeveField(fem.functionspace(domain, ("Q", 1)), sbsm.covariance.Matern(2), 8)
    load = sbsm.RandomVariable(domain, scipy.stats.lognorm(0.3, scale=2e4))
    depth = sbsm.RandomVariable(domain, scipy.stats.uniform(0.8, 0.7))
    strain = ufl.sym(ufl.grad(u))
    stress = 2.5e10 * ufl.exp(0.1 * g) * (strain + 0.3 * ufl.tr(strain) * ufl.Identity(2))
    F = (ufl.inner(stress, ufl.grad(v)) + load * v[1]) * ufl.dx
    shape = ufl.as_vector([0, (depth - 1) * x[1]])
    problem = sbsm.StochasticProblem(F, u, [clamped(V, side(0, 0))], deformation=shape)
    tip = sbsm.Point(u[1], (6, 0))
    solution = sbsm.Solver(problem, outputs=[tip]).solve(10_000)
    assert (solution.method, solution.converged) == ("subspace", True)
    values = solution.evaluate(tip)
    errors = values[:100] - sbsm.monte_carlo(problem, [tip], 100)[:, 0]
    assert np.sqrt(np.mean(errors**2)) < 0.0125 * values.std()
