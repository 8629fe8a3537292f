"""Distributions, functionals, intervals and sensitivities, against brute force and closed forms."""

from functools import cache

import cases
from plain import COMM, clamped, integral, laplace, largest, square

import numpy as np
import pytest
import scipy.stats
import ufl
from dolfinx import fem, mesh

import dolfinx_sbsm as sbsm
from dolfinx_sbsm._outputs.probe import Probe
from dolfinx_sbsm._reduction import outputs, screened
from dolfinx_sbsm._results import sample_set


@cache
def solved(name, count=60):
    case = getattr(cases, name)()
    solution = sbsm.Solver(case.problem, 0.01).solve(count)
    assert solution.method == "subspace"
    return case, solution


def realizations(solution, time=None):
    return np.array(
        [solution.realization(n, time).x.array.copy() for n in range(solution.num_samples)]
    )


@pytest.mark.parallel
@pytest.mark.parametrize(("name", "step"), [("robin", None), ("navier_stokes", None), ("heat", 3)])
def test_fields_match_brute_force(name, step):
    case, solution = solved(name)
    time = step and solution.times[step]
    values, truth = realizations(solution, time), case.solve(solution.samples())[:, step or 0]
    modes = np.array([solution.mode(k, time).x.array.copy() for k in range(solution.rank)])
    assert largest(solution.coefficients @ modes - values) < 1e-12
    for query, expected in [
        (lambda: solution.mean(time), lambda x: x.mean(axis=0)),
        (lambda: solution.std(time), lambda x: x.std(axis=0)),
        (lambda: solution.quantile(0.9, time), lambda x: np.quantile(x, 0.9, axis=0)),
    ]:
        assert largest(query().x.array - expected(values)) < 1e-8
        assert largest(query().x.array - expected(truth)) < 0.05 * largest(truth.std(axis=0))
    assert largest(solution.variance(time).x.array - values.var(axis=0)) < 1e-12
    threshold = 0.61 * largest(values.mean(axis=0))
    assert (
        largest(solution.exceedance(threshold, time).x.array - np.mean(values > threshold, axis=0))
        == 0
    )
    assert (
        largest(solution.exceedance(threshold, time).x.array - np.mean(truth > threshold, axis=0))
        < 0.06
    )


@pytest.mark.parallel
def test_points_and_histories():
    case, solution = solved("heat")
    points = [(0.31, 0.62), (1.0, 1.0), (0.5, 0.5)]
    values = solution.at(points, time="all")
    full = sbsm.monte_carlo(case.problem, points, 8, time="all")
    assert values.shape == (60, 9, 3)
    assert np.std(values[:8] - full) < 0.03 * values.std(axis=0).mean()
    assert solution.at(points[0], time=solution.times[2]) == pytest.approx(values[:, 2, 0])
    assert solution.at((*points[0], 0.0)) == pytest.approx(values[:, -1, 0])
    assert all(np.array_equal(values, other) for other in COMM.allgather(values))
    with pytest.raises(ValueError, match=r"\(1.2, 0.5\) is outside the mesh"):
        solution.at([(0.5, 0.5), (1.2, 0.5)])
    with pytest.raises(ValueError, match=r"not one of the problem's time points.*nearest is 1\.0"):
        solution.mean(time=1.5)


@pytest.mark.parallel
def test_the_std_of_fluxes_is_taken_point_by_point():
    case, solution = solved("mixed_darcy")
    point = (1 / 8 - 1e-7, 2 / 8 - 2e-7)
    values = solution.at(point)
    assert values.shape == (60, 3)
    assert (
        np.abs(values[:5] - sbsm.monte_carlo(case.problem, [point], 5)).max()
        < 0.1 * values.std(axis=0).max()
    )
    std = solution.std()
    assert Probe(std.function_space, point)(std.x.array[:, None])[0] == pytest.approx(
        values.std(axis=0), rel=1e-3
    )


def functionals(name, case):
    u, inputs, domain = case.u, case.problem.inputs, case.V.mesh
    if name == "elasticity":
        deviator = ufl.dev(ufl.sym(ufl.grad(u)))
        return [
            ufl.exp(inputs[0]) * ufl.sqrt(ufl.inner(deviator, deviator)) * ufl.dx(degree=2),
            inputs[1] * u[2] * ufl.ds,
        ]
    if name == "navier_stokes":
        return [ufl.dot(ufl.split(u)[0], ufl.FacetNormal(domain)) ** 2 * ufl.ds + u[2] * ufl.dx]
    return [
        (1 + inputs[0] * inputs[2] + case.timing["t"]) * laplace(u, u) * ufl.dx
        + ufl.avg(u) * ufl.dS
    ]


@pytest.mark.parallel
@pytest.mark.parametrize("name", ["elasticity", "navier_stokes", "heat"])
def test_functionals_match_assembly_per_sample(name):
    case, solution = solved(name)
    time = None if solution.times is None else solution.times[4]
    for J in functionals(name, case):
        values, expected = solution.functional(J, time), []
        for n in range(6):
            for one, xi in solution.samples([n]).items():
                one.assign(xi, *[time] * isinstance(one, sbsm.RandomProcess))
            if time:
                case.timing["t"].value = time
            case.u.x.array[:] = solution.realization(n, time).x.array
            expected.append(integral(J))
        case.u.x.array[:] = 0
        assert values[:6] == pytest.approx(expected, rel=1e-9)
        assert (
            np.abs(values[:6] - sbsm.monte_carlo(case.problem, [J], 6, time=time)[:, 0]).max()
            < 0.1 * values.std()
        )


@pytest.mark.parallel
def test_a_costly_functional_goes_through_cubature(monkeypatch):
    case, solution = solved("elasticity", 2000)
    J = functionals("elasticity", case)[0]
    exact = solution.functional(J)
    monkeypatch.setattr(screened, "_EXACT_WORK", 0)
    monkeypatch.setattr(screened, "_FEWEST_SAMPLES", 0)
    assert 0 < np.sqrt(np.mean((solution.functional(J) - exact) ** 2)) < 0.002 * exact.std()


def test_a_large_tensor_goes_through_cubature(monkeypatch):
    case = cases.elliptic(modes=20)
    solution = sbsm.Solver(case.problem).solve(2000)
    assert solution.method == "subspace"
    J = (50 + case.problem.inputs[0]) * laplace(case.u, case.u) * ufl.dx
    exact = solution.functional(J)
    monkeypatch.setattr(screened, "_EXACT_WORK", 0)
    monkeypatch.setattr(screened, "_FEWEST_SAMPLES", 0)
    monkeypatch.setattr(outputs, "_RULE_POINTS", 0)
    assert 1e-9 < np.sqrt(np.mean((solution.functional(J) - exact) ** 2)) / exact.std() < 0.001


def rod(load):
    """-u'' = load on the unit interval, so u(1/2) = load / 8."""
    domain = mesh.create_unit_interval(COMM, 4)
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, v = cases.unknown(V)
    return sbsm.StochasticProblem((laplace(u, v) - load(domain) * v) * ufl.dx, u, [clamped(V)])


def test_intervals_cover_the_truth():
    problem = rod(lambda domain: 8 * ufl.exp(0.3 * sbsm.RandomVariable(domain)))
    solution = sbsm.Solver(problem).solve(100)
    assert solution.method == "subspace"
    covered = np.zeros(2)
    for seed in range(200):
        repeat = solution.predict(400, seed=seed)
        estimates = repeat.expectation(0.5), repeat.probability(0.5, np.exp(0.3 * 1.5))
        truths = np.exp(0.3**2 / 2), scipy.stats.norm.sf(1.5)
        covered += [e.low <= truth <= e.high for e, truth in zip(estimates, truths, strict=True)]
    print(covered / 200)
    assert np.all((covered >= 180) & (covered <= 198))


@pytest.mark.parametrize("seeds", [30, pytest.param(200, marks=pytest.mark.long)])
def test_full_solves_remove_the_bias_of_a_poor_surrogate(seeds):
    """-(k u')' = 8 with k = exp(z / 2) on the right half. At rank 1 the surrogate is a constant."""
    domain = mesh.create_unit_interval(COMM, 2)
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, v = cases.unknown(V)
    k = ufl.conditional(
        ufl.SpatialCoordinate(domain)[0] > 0.5,
        ufl.exp(sbsm.RandomVariable(domain, scipy.stats.uniform(0, 2))),
        1,
    )
    problem = sbsm.StochasticProblem((k * laplace(u, v) - 8 * v) * ufl.dx, u, [clamped(V)])
    with pytest.warns(sbsm.AccuracyWarning, match="max_rank"):
        solution = sbsm.Solver(problem, max_rank=1).solve(100)
    assert solution.method == "subspace"
    truth = 2 - np.log((1 + np.exp(2)) / 2)  # the mean of 2 / (1 + exp(z))
    with pytest.warns(sbsm.AccuracyWarning, match="is off by"):
        plain = solution.expectation(0.5)
    assert plain.low <= truth <= plain.high and "full_solves" in plain.note
    assert abs(plain.value - truth) > 0.02
    estimates = [
        solution.predict(500, seed=seed).expectation(0.5, full_solves=20) for seed in range(seeds)
    ]
    covered = np.mean([e.low <= truth <= e.high for e in estimates])
    assert covered >= 0.9 - 0.1 * (seeds < 200) and (covered <= 0.99 or seeds < 200)
    bias = np.mean([e.value for e in estimates]) - truth
    assert abs(bias) < 0.012 * np.sqrt(200 / seeds)


@pytest.mark.parallel
def test_samples_near_the_threshold_are_solved_in_full():
    case = cases.elliptic(20, n=6)
    solution = sbsm.Solver(case.problem, 0.3).solve(400)
    assert solution.method == "subspace"
    point = (0.17, 0.33)
    full = sbsm.monte_carlo(case.problem, [point], 400)[:, 0]
    threshold = np.quantile(full, 0.9)
    assert np.any((solution.at(point) > threshold) != (full > threshold))
    assert solution.probability(point, threshold, full_solves=150).value == 0.1
    assert solution.probability(point, threshold, below=True, full_solves=150).value == 0.9


@pytest.mark.parallel
def test_ishigami_indices():
    def ishigami(domain):
        a, b, c = (
            sbsm.RandomVariable(domain, scipy.stats.uniform(-np.pi, 2 * np.pi)) for _ in range(3)
        )
        return ufl.sin(a) + 7 * ufl.sin(b) ** 2 + 0.1 * c**4 * ufl.sin(a)

    problem = rod(ishigami)
    solution = sbsm.Solver(problem).solve(1000)
    assert solution.method == "subspace"
    indices = solution.sobol_indices(0.5)
    print(indices)
    for one, first, total in zip(
        problem.inputs, [0.3139, 0.4424, 0], [0.5576, 0.4424, 0.2437], strict=True
    ):
        assert (indices.first_order[one], indices.total[one]) == pytest.approx(
            (first, total), abs=0.02
        )
        assert indices.total_interval[one] == pytest.approx((total, total), abs=0.03)


def test_a_field_is_one_group():
    def load(domain):
        Q = fem.functionspace(domain, ("DG", 0))
        return sbsm.RandomField(Q, [lambda x: 1 + 0 * x[0]] * 3) + sbsm.RandomVariable(domain)

    problem = rod(load)
    solution = sbsm.Solver(problem).solve(1000)
    assert solution.method == "subspace"
    indices = solution.sobol_indices(0.5)
    assert list(indices.total.values()) == pytest.approx([0.75, 0.25], abs=0.02)


@pytest.mark.parallel
@pytest.mark.parametrize("name", ["robin", "nonlinear_diffusion", "heat"])
def test_predict(name):
    case, solution = solved(name)
    assert solution.predict(60, seed=0).coefficients == pytest.approx(
        solution.coefficients, rel=1e-9, abs=1e-12
    )
    predicted = solution.predict(64, sampler="sobol" if name == "robin" else "lhs")
    assert predicted.converged
    assert case.true_error(predicted) < 0.0125


@pytest.mark.parallel
def test_samples_far_outside_draw_a_warning():
    solution = solved("nonlinear_diffusion")[1]
    ((g, xi),) = solution.samples().items()
    assert solution.predict(samples={g: xi}).converged
    xi[:3, 0] = 3
    with pytest.warns(sbsm.AccuracyWarning, match="3 of 60 samples lie far outside"):
        assert not solution.predict(samples={g: xi}).converged


@pytest.mark.parallel
def test_a_large_prediction_is_streamed(monkeypatch):
    case, solution = solved("robin")
    held = solution.predict(3000, seed=4)
    monkeypatch.setattr(sample_set, "_HELD_ENTRIES", 0)
    streamed = solution.predict(3000, seed=4)
    assert streamed.at((0.3, 0.3)) == pytest.approx(held.at((0.3, 0.3)))
    assert largest(streamed.std().x.array - held.std().x.array) < 1e-12
    assert largest(streamed.realization(2999).x.array - held.realization(2999).x.array) < 1e-12
    J = case.problem.inputs[1] * case.u * ufl.dx
    assert streamed.functional(J) == pytest.approx(held.functional(J))
    assert streamed._sample_set._table is None


def test_the_summary():
    solution = solved("heat")[1]
    for text in (repr(solution), solution._repr_html_()):
        assert all(
            part in text
            for part in ("measured error", f"{solution.error_estimate:.3g}", "time points", "yes")
        )


def test_a_balance_that_is_zero_has_no_sobol_indices():
    domain, V = square(6)
    (u, v), k = cases.unknown(V), sbsm.RandomVariable(domain, scipy.stats.uniform(1, 3))
    F = (k * laplace(u, v) - 5 * v) * ufl.dx + u * v * ufl.ds
    solution = sbsm.Solver(sbsm.StochasticProblem(F, u)).solve(500)
    assert solution.sobol_indices((0.5, 0.5)).total[k] == pytest.approx(1, abs=0.05)
    with pytest.raises(ValueError, match="vary"):
        solution.sobol_indices(u * ufl.ds - 5 * ufl.dx(domain))
    with pytest.raises(TypeError, match="xpression"):
        solution.at(u.dx(0))
