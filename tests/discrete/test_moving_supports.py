"""Rates and reactions where the Dirichlet dofs move, against closed forms."""

from types import SimpleNamespace

from plain import COMM, Case, boundary_dofs, clamped, laplace, side

import numpy as np
import pytest
import scipy.stats
import ufl
from dolfinx import fem, mesh

import dolfinx_sbsm as sbsm
from dolfinx_sbsm import Dt

pytestmark = pytest.mark.parallel
AMPLITUDES = np.array([1.0, 1.7])


def bar(cells=8, degree=2):
    domain = mesh.create_unit_interval(COMM, cells)
    V = fem.functionspace(domain, ("Lagrange", degree))
    u, v, t = fem.Function(V), ufl.TestFunction(V), fem.Constant(domain, 0.0)
    a, (x,) = sbsm.RandomVariable(domain, scipy.stats.uniform(1, 1)), ufl.SpatialCoordinate(domain)
    wave, left = (Dt(u, 2) * v + laplace(u, v)) * ufl.dx, boundary_dofs(V, side(0, 0))
    return SimpleNamespace(**locals())


def per_amplitude(s, problem, outputs):
    """Full solves over their amplitude: (outputs, samples, times)."""
    values = sbsm.monte_carlo(problem, outputs, samples={s.a: AMPLITUDES}, time="all")
    return np.moveaxis(values, 2, 0) / AMPLITUDES[:, None]


def assert_near(values, exact, error):
    np.testing.assert_allclose(values, np.broadcast_to(exact, values.shape), rtol=0, atol=error)


@pytest.mark.parametrize(
    ("scheme", "times"),
    [
        ("newmark", [1.0, 1.1, 1.15, 1.3, 1.4, 1.6]),
        ("newmark", [1.0, 1.1]),
        ("newmark", [1.0, 1.1, 1.3]),
        ("central", np.linspace(1, 1.2, 6)),
    ],
)
def test_a_bar_that_falls_with_its_support(scheme, times):
    s = bar(4, 1)
    support = sbsm.dirichletbc(s.a * s.t**2 / 2, s.left, s.V)
    F = s.wave - s.a * s.v * ufl.dx
    problem = sbsm.StochasticProblem(F, s.u, [support], times, s.t, s.a / 2, s.a, scheme)
    outputs = [sbsm.Point(e, 0.0) for e in (Dt(s.u), Dt(s.u, 2))]
    outputs += [Dt(s.u, 2) * ufl.dx, sbsm.Reaction(support)]
    found = per_amplitude(s, problem, outputs)
    for values, exact in zip(found, (times, 1, 1, 0), strict=True):
        assert_near(values, exact, 1e-9)


@pytest.mark.long
@pytest.mark.parametrize(("method", "marched"), [("subspace", 0), ("subspace", 1), ("full", 0)])
@pytest.mark.parametrize("process", [False, True])
def test_a_bar_that_is_shaken_steadily(process, method, marched, request):
    """u = a sin t cos(1 - x). Newmark's own acceleration drifts even from an exact start."""
    if marched:
        request.getfixturevalue("marching")
    s, times = bar(), np.linspace(0, 6, 81)
    shaking = sbsm.RandomProcess(s.domain, [np.sin], scipy.stats.uniform(1, 1))
    support = sbsm.dirichletbc(
        np.cos(1) * (shaking if process else s.a * ufl.sin(s.t)), s.left, s.V
    )
    rate = ufl.cos(1 - s.x)
    samples = {shaking if process else s.a: np.linspace(1, 2, 100 if method == "subspace" else 10)}
    if process:
        samples[s.a] = samples[shaking]
    problem = sbsm.StochasticProblem(s.wave, s.u, [support], times, s.t, initial_rate=s.a * rate)
    outputs = [sbsm.Point(e, 0.0) for e in (Dt(s.u), Dt(s.u, 2))] + [sbsm.Reaction(support)]
    solution = sbsm.Solver(problem, 1e-3, method, outputs=outputs).solve(samples=samples)
    assert solution.method == method and solution.converged
    exact = np.cos(1) * np.cos(times), -np.cos(1) * np.sin(times), -np.sin(1) * np.sin(times)
    for output, values in zip(outputs, exact, strict=True):
        assert_near(solution.evaluate(output, "all") / samples[s.a][:, None], values, 3e-3)
    if method == "subspace":
        xi = np.full((1, 1 + process), 1.5)
        assert_near(solution.surrogate(outputs[2:], 3.0)(xi) / 1.5, exact[2][40], 3e-3)


@pytest.mark.long
@pytest.mark.parametrize("remembers", [False, True])
def test_grips_that_pull_and_then_hold(remembers):
    """The middle stays at rest. Away from the kinks the force is that of the stretch alone."""
    s, times = bar(2, 1), np.linspace(0, 2, 101)
    pull = s.a * ufl.min_value(s.t, 1) * (s.x - 0.5)
    bcs = [sbsm.dirichletbc(pull, boundary_dofs(s.V, side(0, x)), s.V) for x in (0, 1)]
    last = fem.Function(s.V)
    change = (s.u - last) / 0.02 if remembers else Dt(s.u)
    F = (Dt(s.u, 2) * s.v + laplace(s.u + 0.01 * change, s.v)) * ufl.dx
    history = {last: s.u} if remembers else None
    problem = sbsm.StochasticProblem(F, s.u, bcs, times, s.t, history=history)
    force, rate = per_amplitude(s, problem, [sbsm.Reaction(bcs[1]), sbsm.Point(Dt(s.u), 1.0)])
    calm = (times > 0) & (np.abs(times - 1) > 0.01)
    assert_near(rate[:, calm], (times[calm] < 1) / 2, 1e-9)
    assert_near(force[:, calm], np.where(times < 1, times + 0.01, 1)[calm], 1e-9)


@pytest.mark.long
@pytest.mark.parametrize("start", ["rate", "value", "rare rate"])
def test_a_start_that_the_support_does_not_share(start):
    """A bar that hits a wall, or whose end is let go: the end is at rest from then on."""
    s, times = bar(), np.linspace(0, 1, 21)
    starts = {
        "rate": {"initial_rate": s.a},
        "value": {"initial": s.a},
        "rare rate": {"initial_rate": s.x + ufl.max_value(s.a - 1.5, 0)},
    }
    problem = sbsm.StochasticProblem(
        s.wave, s.u, [clamped(s.V, side(0, 0))], times, **starts[start]
    )
    found = per_amplitude(s, problem, [sbsm.Point(e, 0.0) for e in (Dt(s.u), Dt(s.u, 2))])
    assert_near(found[:, :, 2:], 0, 1e-9)


@pytest.mark.long
def test_supports_at_rest_keep_the_rates_that_conserve_energy():
    s = bar()
    ends = sbsm.dirichletbc(s.a, boundary_dofs(s.V), s.V)
    start = s.a * (1 + ufl.sin(np.pi * s.x) + ufl.min_value(s.x, 1 - s.x))
    rate = s.a * ufl.sin(2 * np.pi * s.x)
    problem = sbsm.StochasticProblem(s.wave, s.u, [ends], np.linspace(0, 2, 9), None, start, rate)
    (energy,) = per_amplitude(s, problem, [(Dt(s.u) ** 2 + laplace(s.u, s.u)) * ufl.dx])
    assert_near(energy / energy[:, :1], 1, 1e-10)


@pytest.mark.long
@pytest.mark.parametrize("scheme", ["midpoint", "backward-euler"])
def test_a_first_order_scheme_with_a_boundary_value_that_rises(scheme):
    """u = a (t + x² / 2), which both schemes hold exactly."""
    s, times = bar(), [0, 0.1, 0.3, 0.4]
    exact = s.a * (s.t + s.x**2 / 2)
    ends = [sbsm.dirichletbc(exact, boundary_dofs(s.V, side(0, x)), s.V) for x in (0, 1)]
    F = (Dt(s.u) * s.v + laplace(s.u, s.v)) * ufl.dx
    problem = sbsm.StochasticProblem(F, s.u, ends, times, s.t, exact, scheme=scheme)
    outputs = [sbsm.Point(Dt(s.u), 0.0), *map(sbsm.Reaction, ends)]
    for values, right in zip(per_amplitude(s, problem, outputs), (1, 0, 1), strict=True):
        assert_near(values, right, 1e-9)


@pytest.mark.long
def test_u_is_that_of_a_plain_newmark_solve():
    s = bar()

    def form(u, rate, acceleration):
        return ((acceleration + rate**3) * s.v + laplace(u, s.v)) * ufl.dx

    moving = [(s.a * (1 - ufl.cos(2 * s.t)) / 4, s.left, s.V)]
    case = Case(s.u, form, moving=moving, timing={"times": np.linspace(0, 1, 9), "t": s.t})
    solution = sbsm.Solver(case.problem, method="subspace").solve(300)
    assert solution.method == "subspace" and case.true_error(solution, 20) < 0.015


@pytest.mark.long
def test_a_nonlinear_damper_warns_of_a_start_that_does_not_match():
    s, times = bar(4, 1), np.linspace(0, 1, 21)
    F = s.wave + 0.05 * Dt(s.u).dx(0) ** 3 * s.v.dx(0) * ufl.dx
    support = sbsm.dirichletbc(s.a * s.t, s.left, s.V)
    problem = sbsm.StochasticProblem(F, s.u, [support], times, s.t, initial_rate=s.a)
    assert_near(per_amplitude(s, problem, [1.0]), times, 1e-9)
    with pytest.warns(sbsm.AccuracyWarning, match="alternates from step to step"):
        per_amplitude(s, sbsm.StochasticProblem(F, s.u, [support], times, s.t), [1.0])
