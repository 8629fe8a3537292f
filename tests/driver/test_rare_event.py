"""`Solver.rare_event` on bars whose end moves by a closed form."""

from types import SimpleNamespace

import cases
from plain import COMM, clamped, laplace, side

import numpy as np
import pytest
import scipy.stats
import ufl
from dolfinx import fem, mesh

import dolfinx_sbsm as sbsm

END, tail = (1.0,), scipy.stats.norm.sf


def interval(cells):
    domain = mesh.create_unit_interval(COMM, cells)
    V = fem.functionspace(domain, ("Lagrange", 1))
    return domain, V, *cases.unknown(V), clamped(V, side(0, 0))


@pytest.fixture(scope="module")
def bar():
    """u(1) = f / 2k, and the reaction is -f. One compiled form serves all distributions."""
    domain, V, u, v, bc = interval(16)

    def make(stiffness, load, **options):
        k, f = sbsm.RandomVariable(domain, stiffness), sbsm.RandomVariable(domain, load)
        options = {name: {(k, f): rho} for name, rho in options.items()}
        problem = sbsm.StochasticProblem((k * laplace(u, v) - f * v) * ufl.dx, u, [bc], **options)
        return sbsm.Solver(problem), k, f

    return SimpleNamespace(**locals())


def close(event, expected):
    assert event.converged
    assert event.value == pytest.approx(expected, rel=0.15, abs=0)
    assert event.low < event.value < event.high < 1.25 * event.low
    assert event.full_solves <= 450


@pytest.mark.parallel
def test_the_probability_the_design_point_and_the_shares(bar):
    steel, load = scipy.stats.lognorm(0.03, scale=2e11), scipy.stats.lognorm(0.04, scale=1e6)
    solver, k, f = bar.make(steel, load)
    event = solver.rare_event(END, 2.5e-6 * np.exp(6 * 0.05))
    close(event, tail(6))
    assert event.design_point[k] == pytest.approx([2e11 * np.exp(-0.03 * 3.6)], rel=2e-3)
    assert event.design_point[f] == pytest.approx([1e6 * np.exp(0.04 * 4.8)], rel=2e-3)
    assert [event.importance[k], event.importance[f]] == pytest.approx([0.36, 0.64], abs=0.02)
    assert len(set(COMM.allgather(str(event)))) == 1


def test_correlated_inputs_and_a_lower_limit(bar):
    solver, *_ = bar.make(scipy.stats.lognorm(0.1), scipy.stats.lognorm(0.1), correlation=0.5)
    close(solver.rare_event(END, np.exp(-5 * 0.1) / 2, below=True), tail(5))


def test_bounded_inputs_and_a_threshold_beyond_them(bar):
    solver, *_ = bar.make(scipy.stats.uniform(1, 1), scipy.stats.uniform(0, 1))
    close(solver.rare_event(END, 0.999 / 2), 0.001**2 / (2 * 0.999))
    never = solver.rare_event(END, 0.501)
    assert (never.value, never.low, never.design_point) == (0, 0, {})
    assert 0 < never.high < 1e-12
    assert never.full_solves < 150


def test_two_separate_regions(bar):
    solver, _, f = bar.make(scipy.stats.uniform(1, 1e-9), scipy.stats.norm(0.1))
    event = solver.rare_event(sbsm.Point(bar.u**2, END), (5 / 2) ** 2)
    close(event, tail(4.9) + tail(5.1))
    assert event.design_point[f] == pytest.approx([5.0], rel=1e-3)


def test_samples_with_a_negative_stiffness_are_reported(bar):
    solver, *_ = bar.make(scipy.stats.norm(1, 0.25), scipy.stats.uniform(1, 1e-9))
    with pytest.warns(sbsm.AccuracyWarning, match="negative"):
        event = solver.rare_event(END, 0.5 / (1 - 0.25 * 3.8))
    assert not event.converged
    assert event.value == pytest.approx(tail(3.8) - tail(4), rel=0.2)
    assert event.high > tail(3.8)


@pytest.mark.parallel
def test_bad_arguments_are_explained(bar):
    solver, *_ = bar.make(scipy.stats.uniform(1, 1), None)
    for kind, text, arguments, options in [
        (TypeError, "scalar output", (sbsm.Field(bar.u), 1), {}),
        (ValueError, "component=", ([[0.5], [1.0]], 1), {}),
        (ValueError, "stationary", (END, 1, 0.5), {}),
        (ValueError, "over_time=True", (END, 1, "all"), {}),
        (ValueError, "finite", (END, np.inf), {}),
        (ValueError, "cov", (END, 1), {"cov": 0}),
    ]:
        with pytest.raises(kind, match=text):
            solver.rare_event(*arguments, **options)


def test_probability_points_to_it(bar):
    solution = bar.make(scipy.stats.uniform(1, 1), scipy.stats.uniform(0, 1))[0].solve(1000)
    assert "rare_event" in solution.probability(END, 0.49).note
    assert "rare_event" not in solution.probability(END, 0.2).note


@pytest.mark.long
def test_a_defect_that_no_ordinary_sample_has(bar):
    f, flaw = (sbsm.RandomVariable(bar.domain, law) for law in (None, scipy.stats.bernoulli(1e-6)))
    middle = ufl.conditional(abs(ufl.SpatialCoordinate(bar.domain)[0] - 0.5) < 1 / 16, 1.0, 0.0)
    F = ((1 - 0.99 * flaw * middle) * laplace(bar.u, bar.v) - (1 + 0.1 * f) * bar.v) * ufl.dx
    event = sbsm.Solver(sbsm.StochasticProblem(F, bar.u, [bar.bc])).rare_event(END, 0.75)
    close(event, tail(5) + 1e-6)
    assert event.design_point[flaw] == [1]


@pytest.mark.long
def test_a_thousand_inputs_in_time(bar):
    W = sbsm.BrownianMotion(bar.domain, 1.0, 1000)
    F = ((sbsm.Dt(bar.u) - W) * bar.v + laplace(bar.u, bar.v)) * ufl.dx
    problem = sbsm.StochasticProblem(F, bar.u, [bar.bc], times=np.linspace(0, 1, 11))
    slopes = sbsm.monte_carlo(problem, [END], samples={W: np.eye(1000)}, time=0.5)[:, 0]
    index, spread = -scipy.stats.norm.ppf(1e-7), np.linalg.norm(slopes)
    event = sbsm.Solver(problem).rare_event(END, index * spread, 0.5)
    close(event, 1e-7)
    assert event.design_point[W] == pytest.approx(index * slopes / spread, abs=0.25)


@pytest.mark.long
def test_a_nonlinear_problem(bar):
    """((1 + u²) u')' = -f gives u + u³/3 = f / 2 at the end."""
    f = sbsm.RandomVariable(bar.domain, scipy.stats.lognorm(0.3))
    F = ((1 + bar.u**2) * laplace(bar.u, bar.v) - f * bar.v) * ufl.dx
    solver = sbsm.Solver(sbsm.StochasticProblem(F, bar.u, [bar.bc]))
    close(solver.rare_event(sbsm.Maximum(bar.u), 1.5), tail(np.log(2 * 2.625) / 0.3))


@pytest.mark.long
def test_a_low_eigenvalue(bar):
    k, w = sbsm.RandomVariable(bar.domain, scipy.stats.lognorm(0.1)), ufl.TrialFunction(bar.V)
    a, m = k * laplace(w, bar.v) * ufl.dx, w * bar.v * ufl.dx
    problem, second = sbsm.StochasticEigenproblem(a, m, [bar.bc], count=2), sbsm.Eigenvalue(1)
    limit = sbsm.monte_carlo(problem, [second], samples={k: [np.exp(-0.5)]})[0, 0]
    close(sbsm.Solver(problem).rare_event(second, limit, below=True), tail(5))


def rod_reference(g, s, threshold):
    """u(1) = Σ h (1 - x) / (a's mean in the cell), sampled about the design point of its slope."""
    x, modes = g.function_space.tabulate_dof_coordinates()[:, 0], []
    for unit in np.eye(g.dimension):
        g.assign(unit)
        modes.append(g.x.array[np.argsort(x)])
    modes, x = np.array(modes), np.sort(x)
    weights = np.diff(x) * (1 - (x[1:] + x[:-1]) / 2)
    slope = -s * (modes[:, 1:] + modes[:, :-1]) / 2 @ weights
    shift = slope * (threshold - 0.505) / (slope @ slope)
    z = shift + np.random.default_rng(0).standard_normal((40_000, g.dimension))
    logs = s * z @ modes - s**2 / 2
    end = (np.diff(logs) / np.diff(np.exp(logs))) @ weights
    return np.mean((end > threshold) * np.exp(shift @ shift / 2 - z @ shift))


@pytest.mark.long
@pytest.mark.parametrize("threshold", [0.535, 0.555])
def test_a_rod_with_a_rough_lognormal_stiffness(threshold):
    if COMM.size > 1:
        pytest.skip("the reference needs the whole mesh")
    _, V, u, v, bc = interval(512)
    g = sbsm.KarhunenLoeveField(V, sbsm.covariance.Exponential(0.01), 150)
    s = np.sqrt(np.log(1.01))
    F = (ufl.exp(s * g - s**2 / 2) * laplace(u, v) - v) * ufl.dx
    event = sbsm.Solver(sbsm.StochasticProblem(F, u, [bc])).rare_event(END, threshold)
    close(event, rod_reference(g, s, threshold))
