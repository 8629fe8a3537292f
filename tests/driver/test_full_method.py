"""Full solves: when asked for, and as the way out where modes do not pay."""

import warnings

import cases
from cases import unknown
from plain import COMM, Case, clamped, laplace, square

import numpy as np
import pytest
import scipy.stats
import ufl
from dolfinx import fem, mesh
from ufl import dx

import dolfinx_sbsm as sbsm


def blocks():
    """No small basis: a checkerboard of independent conductivities."""
    domain, V = square(30, cell_type=mesh.CellType.quadrilateral)
    shapes = [
        lambda x, k=k: 1.0 * (np.floor(10 * x[0]) * 10 + np.floor(10 * x[1]) == k)
        for k in range(100)
    ]
    g, (u, v) = sbsm.RandomField(fem.functionspace(domain, ("DG", 0)), shapes), unknown(V)
    return Case(u, lambda u, *_: (ufl.exp(g) * laplace(u, v) - v) * dx, [clamped(V)])


@pytest.mark.parallel
@pytest.mark.parametrize("name", ["darcy_with_random_head", "lognormal_heat"])
@pytest.mark.long
def test_every_query_and_the_file_work_on_full_solves(name, folder):
    case = getattr(cases, name)()
    energy = case.u**2 * dx
    solution = sbsm.Solver(case.problem, method="full", outputs=[energy]).solve(60)
    assert (solution.method, solution.full_solves, solution.converged) == ("full", 60, True)
    assert case.true_error(solution, 60) == pytest.approx(solution.error_estimate, rel=0.05)
    assert solution.error_estimate <= 0.01
    exact = sbsm.monte_carlo(case.problem, [energy], 60)[:, 0]
    assert np.allclose(solution.evaluate(energy), exact, rtol=1e-9)

    solution.save(folder / "full.h5")
    loaded = sbsm.load(folder / "full.h5", COMM, case.problem)
    assert loaded.method == "full"
    assert np.allclose(loaded.std().x.array, solution.std().x.array)
    assert np.allclose(loaded.evaluate(energy), exact, rtol=1e-9)
    assert case.true_error(loaded.predict(20, seed=5), 20) < 0.0125


@pytest.mark.long
def test_the_default_turns_to_full_solves_and_an_explicit_choice_is_obeyed():
    case = blocks()
    solution = sbsm.Solver(case.problem).solve(1200)
    assert (solution.method, solution.converged) == ("full", True)
    assert 1200 <= solution.full_solves < 1400
    assert case.true_error(solution, 60) < 0.0125
    with pytest.warns(sbsm.AccuracyWarning, match="max_rank=12"):
        limited = sbsm.Solver(case.problem, max_rank=12).solve(1200)
    assert (limited.method, limited.rank, limited.converged) == ("subspace", 12, False)


@pytest.mark.long
def test_a_model_that_solves_hardly_a_sample_is_given_up_at_once():
    domain = mesh.create_unit_interval(COMM, 200)
    V = fem.functionspace(domain, ("Lagrange", 1))
    (u, v), x = unknown(V), ufl.SpatialCoordinate(domain)[0]
    rate, place = (sbsm.RandomVariable(domain, scipy.stats.uniform(a, 3 * a)) for a in (20, 0.1))
    F = ((sbsm.Dt(u) - rate * u * (1 - u)) * v + 5e-4 * laplace(u, v)) * dx
    front = 1 / (1 + ufl.exp(150 * (x - place)))
    problem = sbsm.StochasticProblem(F, u, times=np.linspace(0, 1, 41), initial=front)
    solution = sbsm.Solver(problem).solve(600)
    assert (solution.method, solution.converged) == ("full", True)
    marched = [step for step in solution.history[:-1] if np.isnan(step.eps_global)]
    assert len(marched) == 1


@pytest.mark.long
def test_a_very_long_job_is_not_begun_unasked(monkeypatch):
    monkeypatch.setattr("dolfinx_sbsm._driver.budget._LONG_JOB", 1.0)
    monkeypatch.setattr("dolfinx_sbsm._driver.budget._LONG_MULTIPLE", 1)
    case = blocks()
    with pytest.warns(sbsm.AccuracyWarning, match=r"would take about \d+ .*method='full'"):
        solution = sbsm.Solver(case.problem).solve(1200)
    assert (solution.method, solution.converged) == ("subspace", False)
    assert solution.error_estimate == pytest.approx(case.true_error(solution, 16), rel=0.5)
    assert solution.error_estimate < 2


def test_an_easy_problem_keeps_its_modes_and_shows_its_progress(capfd):
    solution = sbsm.Solver(cases.elliptic().problem, progress=True).solve(5000)
    assert solution.method == "subspace"
    assert solution.full_solves < 200
    assert "done: rank" in capfd.readouterr().err


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:.*not finite")
def test_a_declared_field_that_is_infinite_on_the_boundary_leaves_the_modes_whole():
    case = cases.darcy(6, 12)
    solver = sbsm.Solver(case.problem, method="full", outputs=[sbsm.Field(ufl.ln(abs(case.u)))])
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Not converged")
        solution = solver.solve(40)
    assert case.true_error(solution, 40) < 0.01
