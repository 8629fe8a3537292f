"""Each part of a reduced model is only as fine as rtol needs, and the part at fault is refined."""

import cases
from plain import COMM, Case, clamped, laplace, side, square

import numpy as np
import pytest
import scipy.stats
import ufl
from dolfinx import fem, mesh
from ufl import dx

import dolfinx_sbsm as sbsm
from dolfinx_sbsm._results.solution import data_of


def matrix_factors(solution):
    (system,) = data_of(solution).expansion.surrogate.systems
    return sum(len(term.tensor) for term in system.polynomials if term.degree == 1)


def errors(solution, output, problem, chosen):
    """The errors at some samples over the output's std, by full solves."""
    values = solution.evaluate(output)
    exact = sbsm.monte_carlo(problem, [output], samples=solution.samples(chosen))[:, 0]
    return (values[chosen] - exact) / values.std()


@pytest.mark.parallel
@pytest.mark.parametrize(("amplitude", "fewest", "most"), [(0.3, 0, 0), (10.0, 1, 60)])
def test_a_matrix_has_only_the_random_factors_that_move_the_solution(amplitude, fewest, most):
    case = cases.elliptic(amplitude, modes=200)
    solution = sbsm.Solver(case.problem).solve(3000)
    assert solution.method == "subspace"
    assert fewest <= matrix_factors(solution) <= most
    assert case.true_error(solution) < 0.0125


@pytest.mark.parametrize("seed", range(3))
def test_a_compressed_matrix_serves_each_of_several_loads(seed):
    """Each load has a large mode of its own, which a few random sums of the modes can miss."""
    domain, V = square(12)
    g, (u, v) = cases.smooth_field(domain, 60, 0.3, None), cases.unknown(V)
    x, y = ufl.SpatialCoordinate(domain)
    shapes = [ufl.sin(a * np.pi * x) * ufl.sin(b * np.pi * y) for a, b in ((1, 2), (2, 1), (2, 2))]
    load = sum(sbsm.RandomVariable(domain) * shape for shape in shapes) + 0.1
    case = Case(u, lambda u, *_: ((1 + 0.05 * g) * laplace(u, v) - load * v) * dx, [clamped(V)])
    solution = sbsm.Solver(case.problem).solve(1000, seed=seed)
    assert solution.method == "subspace"
    assert 0 < matrix_factors(solution) < 60
    assert case.true_error(solution) < 0.0125


@pytest.mark.long
def test_samples_near_a_resonance_get_a_closer_coefficient_and_stay_on_modes():
    """They amplify the error of interpolation, which more modes cannot mend."""
    domain, V = square(20)
    g, (u, v) = cases.smooth_field(domain, 30, 0.25, None), cases.unknown(V)
    source = ufl.exp(-40 * ufl.SpatialCoordinate(domain)[0] ** 2)
    F = (ufl.exp(0.2 * g) * laplace(u, v) - 36 * u * v - source * v) * dx
    problem, point = sbsm.StochasticProblem(F, u, [clamped(V)]), sbsm.Point(u, (0.7, 0.4))
    solution = sbsm.Solver(problem, outputs=[point], method="subspace").solve(3000)
    assert (solution.method, solution.converged) == ("subspace", True)
    assert np.sqrt(np.mean(errors(solution, point, problem, np.arange(3000)) ** 2)) < 0.0125


@pytest.mark.long
def test_contact_that_only_the_tail_reaches_counts_in_the_error():
    """The highest loads press the membrane on the floor where no ordinary sample touches it."""
    domain, V = square(30)
    g, (w, v) = cases.smooth_field(domain, 20, 0.3, None), cases.unknown(V)
    pressure = sbsm.RandomVariable(domain, scipy.stats.norm(1.0, 0.2))
    push = 4000 * ufl.max_value(w - 0.03 * ufl.exp(0.1 * g), 0)
    F, force = (laplace(w, v) + (push - pressure) * v) * dx(degree=2), push * dx(degree=2)
    problem = sbsm.StochasticProblem(F, w, [clamped(V)])
    solution = sbsm.Solver(problem, outputs=[force]).solve(6000, seed=1)
    assert (solution.method, solution.converged) == ("subspace", True)
    highest = np.argsort(solution.evaluate(force))[-30:]
    tail = np.sum(errors(solution, force, problem, highest) ** 2) / 6000
    assert np.sqrt(tail) < 1.25 * solution.error(force)


@pytest.mark.long
@pytest.mark.parallel
def test_a_flux_far_from_a_pulse_takes_few_more_modes_than_u():
    """The flux is tiny beside the temperatures at the heated face, so its adjoints are modes."""
    domain = mesh.create_rectangle(COMM, [[0, 0], [0.02, 0.01]], [36, 24])
    V, t = fem.functionspace(domain, ("Lagrange", 1)), fem.Constant(domain, 0.0)
    (T, v), (x, y) = cases.unknown(V), ufl.SpatialCoordinate(domain)
    k = 40 * ufl.exp(0.2 * cases.smooth_field(domain, 20, 0.005, None))
    heat = 1e10 * ufl.exp(-((x - 0.01) ** 2 + (y - 0.01) ** 2) / 1e-6 - (t / 0.2) ** 2)
    F = ((3.8e6 * sbsm.Dt(T) - heat) * v + k * laplace(T, v)) * dx
    problem = sbsm.StochasticProblem(F, T, [clamped(V, side(1, 0))], np.linspace(0, 1.5, 81), t)
    flux = sbsm.Point(k * T.dx(1), (0.0101, 0.0001))
    alone, declared = (sbsm.Solver(problem, outputs=own).solve(2000) for own in ([], [flux]))
    assert (declared.method, declared.converged) == ("subspace", True)
    assert declared.history[-1].rank < 1.4 * alone.history[-1].rank
    values = declared.evaluate(flux, time="all")
    exact = sbsm.monte_carlo(problem, [flux], samples=declared.samples(np.arange(30)), time="all")
    spread = np.maximum(values.std(axis=0), values.std(axis=0).max() / 10)
    assert np.max(np.sqrt(np.mean((values[:30] - exact[..., 0]) ** 2, axis=0)) / spread) < 0.0125
