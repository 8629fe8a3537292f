"""Outputs of transient problems against plain DOLFINx, and outputs that hardly vary."""

from functools import cache
from types import SimpleNamespace

from plain import COMM, Case, clamped, laplace, side

import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.stats
import ufl
from dolfinx import fem, mesh
from judge import at, field_error, interpolant, peak

import dolfinx_sbsm as sbsm
from dolfinx_sbsm import plot

CHECKED, ALLOWED, X = 60, 0.0125, 0.033


@cache
def rod():
    """A steel rod of 10 cm, held at one end, with a lognormal conductivity or stiffness."""
    domain = mesh.create_interval(COMM, 16, [0, 0.1])
    V, cells = (fem.functionspace(domain, e) for e in (("Lagrange", 1), ("DG", 0)))
    g = sbsm.KarhunenLoeveField(cells, sbsm.covariance.Matern(0.04, 1.5), 6)
    z = sbsm.RandomVariable(domain, scipy.stats.uniform(0.9, 0.2))
    u, v, t = fem.Function(V), ufl.TestFunction(V), fem.Constant(domain, 0.0)
    k, end = 45 * ufl.exp(0.3 * g), clamped(V, side(0, 0))
    return SimpleNamespace(**locals(), flux=-k * u.dx(0))


@cache
def transient(scheme):
    s, second = rod(), scheme in ("newmark", "central")
    span, inertia = (0.04, 45.0) if second else (400.0, 3.6e6)
    source = 1e6 * s.z * ufl.sin(fem.Constant(s.domain, 3 / span) * s.t)

    def form(u, rate, acceleration):
        change = fem.Constant(s.domain, inertia) * (acceleration if second else rate)
        return ((change - source) * s.v + s.k * laplace(u, s.v)) * ufl.dx

    times = np.linspace(0, span, 25 if scheme == "central" else 9)
    return Case(s.u, form, [s.end], timing={"times": times, "t": s.t, "scheme": scheme})


def error_in_time(ours, truth):
    spread = truth.std(axis=0)
    rms = np.sqrt(np.mean((ours[: len(truth)] - truth) ** 2, axis=0))
    return np.max(rms / np.maximum(spread, 0.1 * spread.max()))


def plain_rates(scheme, values, step):
    """Dt(u) at the time points, from u there. It starts from rest."""
    slopes = np.diff(values, axis=1) / step
    if scheme in ("midpoint", "backward-euler"):
        return np.hstack([slopes[:, :1], slopes])
    rates = np.zeros_like(values)
    if scheme == "central":
        rates[:, 1:-1] = (slopes[:, 1:] + slopes[:, :-1]) / 2
        rates[:, -1] = slopes[:, -1] + (slopes[:, -1] - slopes[:, -2]) / 2
        return rates
    for j, slope in enumerate(slopes.T):
        rates[:, j + 1] = 2 * slope - rates[:, j]
    return rates


def plain_fluxes(samples, states):
    s = rod()
    read, fluxes = interpolant(s.flux, s.cells), []
    for xi, history in zip(samples[s.g], states, strict=True):
        s.g.assign(xi)
        for s.u.x.array[:] in history:
            fluxes.append(read())
    s.u.x.array[:] = 0
    return np.reshape(fluxes, (*states.shape[:2], -1))


@pytest.mark.parametrize(
    ("scheme", "method"),
    [
        ("midpoint", "subspace"),
        *(
            pytest.param(*pair, marks=[pytest.mark.long, pytest.mark.parallel])
            for pair in [
                ("backward-euler", "subspace"),
                ("newmark", "subspace"),
                ("central", "subspace"),
                ("midpoint", "full"),
            ]
        ),
    ],
)
def test_declared_outputs_meet_rtol_at_each_time(scheme, method, folder):
    s, case = rod(), transient(scheme)
    flux, rate = sbsm.Point(s.flux, X), sbsm.Point(sbsm.Dt(s.u), X)
    hottest, worst = sbsm.Maximum(X, over_time=True), sbsm.Minimum(s.flux, over_time=True)
    outputs = [flux, rate, sbsm.Minimum(s.flux), hottest, worst, sbsm.Field(s.flux)]
    solution = sbsm.Solver(case.problem, method=method, outputs=outputs).solve(
        CHECKED if method == "full" else 1000
    )
    assert solution.converged
    assert solution.method == method
    samples, times = solution.samples(np.arange(CHECKED)), solution.times
    states = case.solve(samples)
    values, fluxes = at(s.V, states, [X])[..., 0], plain_fluxes(samples, states)
    truths = [
        at(s.cells, fluxes, [X])[..., 0],
        plain_rates(scheme, values, times[1]),
        -peak(-fluxes),
        values.max(axis=1),
        -peak(-fluxes).max(axis=1),
    ]
    solution.save(folder / "rod.h5")
    loaded = sbsm.load(folder / "rod.h5", COMM, case.problem)
    for output, truth in zip(outputs, truths, strict=False):
        time = "all" if truth.ndim > 1 else None
        for one in (solution, loaded):
            assert error_in_time(one.evaluate(output, time), truth) < (
                1e-6 if method == "full" else ALLOWED
            )
            assert np.max(one.error(output, time)) <= 0.01
        full = sbsm.monte_carlo(case.problem, [output], 2, time=time)[..., 0]
        assert full == pytest.approx(truth[:2], abs=1e-7 * np.abs(truth).max())
    assert field_error(loaded.field(s.flux), fluxes[:, 4], times[4]) < ALLOWED
    assert solution.field(s.flux).at(X, "all") == pytest.approx(
        solution.evaluate(flux, "all"), abs=0.1 * truths[0].std(axis=0).max()
    )
    solution.field(s.flux).export(folder / "flux.pvd")
    assert (folder / "flux.pvd").read_text().count("<DataSet") == len(times)
    median = plot.band(solution, flux).lines[0].get_ydata()
    assert median == pytest.approx(np.median(solution.evaluate(flux, "all"), axis=0))
    with pytest.raises(ValueError, match="one value for all times"):
        plot.band(solution, worst)
    plt.close("all")


@pytest.mark.long
@pytest.mark.parametrize("scheme", ["backward-euler", "midpoint"])
def test_a_reaction_balances_the_heat_of_each_step(scheme):
    s, case = rod(), transient(scheme)
    reaction, stored = sbsm.Reaction(s.end), 3.6e6 * s.u * ufl.dx
    solution = sbsm.Solver(case.problem, outputs=[reaction]).solve(600)
    times, z = solution.times, solution.samples(np.arange(100))[s.z]
    full = sbsm.monte_carlo(case.problem, [reaction, stored], 100, time="all")
    moments = times[1:] - 25 * (scheme == "midpoint")
    truth = np.diff(full[:, :, 1], axis=1) / 50 - 1e5 * z * np.sin(3 * moments / 400)
    assert full[:, 1:, 0] == pytest.approx(truth, rel=1e-8)
    assert solution.converged
    assert solution.method == "subspace"
    assert error_in_time(solution.evaluate(reaction, times[1:]), truth) < ALLOWED


@cache
def steady():
    s = rod()
    return sbsm.StochasticProblem((s.k * laplace(s.u, s.v) - 1e6 * s.v) * ufl.dx, s.u, [s.end])


@pytest.mark.parametrize("method", [None, "full"])
def test_an_output_that_does_not_vary_converges_and_says_so(method):
    s = rod()
    outputs = [sbsm.Reaction(s.end), sbsm.Point(s.flux, X), 0.0, sbsm.Field(s.flux)]
    solution = sbsm.Solver(steady(), method=method, outputs=outputs).solve(500)
    assert solution.method == (method or "subspace")
    assert solution.converged and str(solution).count("does not vary") == 4
    for output, value in zip(outputs, [-1e5, -1e6 * (0.1 - 0.034375), 0], strict=False):
        assert solution.evaluate(output) == pytest.approx(np.full(500, value), rel=1e-6)
        assert solution.error(output) == 0
    assert solution.probability(outputs[0], -0.999e5).value == 0
    with pytest.raises(ValueError, match="does not vary"):
        solution.sobol_indices(outputs[0])


def test_an_undeclared_reaction_under_a_fixed_load():
    solution = sbsm.Solver(steady()).solve(500)
    assert solution.method == "subspace"
    values = solution.evaluate(sbsm.Reaction(rod().end))
    assert values == pytest.approx(np.full(500, -1e5), rel=1e-6)


@pytest.mark.long
@pytest.mark.parametrize("method", ["subspace", "full"])
def test_outputs_that_are_zero_in_nearly_every_sample(method):
    """No held-out sample tells the two apart, or shows that they vary."""
    s = rod()
    excess = ufl.max_value(s.u - fem.Constant(s.domain, 200.0), 0)
    far, near = sbsm.Point(excess, 0.1), sbsm.Point(excess, 0.025)
    solution = sbsm.Solver(steady(), method=method, outputs=[far]).solve(1500)
    assert solution.method == method
    truth = np.maximum(sbsm.monte_carlo(steady(), [0.1], 1500)[:, 0] - 200, 0)
    assert 0 < np.mean(truth > 0) < 0.02
    assert "does not vary" not in str(solution)
    assert solution.evaluate(far) == pytest.approx(truth, abs=0.5)
    assert not solution.evaluate(near).any()
    estimate = solution.probability(far, 0.0)
    assert estimate.low < np.mean(truth > 0) < estimate.high
