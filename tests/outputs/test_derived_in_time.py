"""Derived outputs of problems in time, against plain DOLFINx solves."""

import pickle
from functools import cache
from types import SimpleNamespace

from plain import COMM, Case, clamped, laplace

import numpy as np
import pytest
import scipy.stats
import ufl
from dolfinx import fem, mesh

import dolfinx_sbsm as sbsm
from dolfinx_sbsm import Derived, Maximum, Point, TimeIntegral, plot
from dolfinx_sbsm._results.solution import data_of

CHECKED, RTOL = 12, 0.01


@cache
def solved(kind):
    """A rod that is heated and then cools, on uneven time points."""
    domain = mesh.create_unit_interval(COMM, 12)
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, v, t = fem.Function(V), ufl.TestFunction(V), fem.Constant(domain, 0.0)
    k, f = (sbsm.RandomVariable(domain, scipy.stats.uniform(1, 1)) for _ in "kf")
    x, times = ufl.SpatialCoordinate(domain)[0], np.linspace(0, 1, 7) ** 1.5

    def form(u, rate, _):
        return (rate * v + 0.3 * k * laplace(u, v) - 10 * x * ufl.exp(-3 * f * t) * v) * ufl.dx

    case = Case(u, form, [clamped(V)], timing={"times": times, "t": t})
    a, b = Point(u, 0.25), Point(u, 0.75)
    s = SimpleNamespace(case=case, times=times, a=a, b=b, u=u)
    s.outputs = [
        TimeIntegral(a * b),
        Maximum(abs(a - b), over_time=True),
        a / Maximum(b, over_time=True),
        TimeIntegral(a) - 2 * Maximum(u, over_time=True),
        Derived(lambda y, top: y.std(axis=1) / top, 0.75, Maximum(a, True), over_time=True),
        Derived(lambda y, dose: np.exp(y[:, 1]) * dose, [[0.25], [0.75]], TimeIntegral(b)),
    ]
    method = "full" if kind == "full" else "subspace"
    solver = sbsm.Solver(case.problem, RTOL, method, outputs=s.outputs)
    s.solution = solver.solve(30 if kind == "full" else 500)
    assert (s.solution.method, s.solution.converged) == (method, True)
    assert bool(data_of(s.solution).expansion.marched) == (kind == "marched")
    s.samples = s.solution.samples(np.arange(CHECKED))
    owned = case.solve(s.samples)[:, :, : V.dofmap.index_map.size_local]
    places = np.concatenate(COMM.allgather(V.tabulate_dof_coordinates()[: owned.shape[2], 0]))
    s.states = np.concatenate(COMM.allgather(owned), axis=2)[:, :, np.argsort(places)]
    ya, yb = s.states[:, :, 3], s.states[:, :, 9]
    s.exact = [
        np.trapezoid(ya * yb, times),
        abs(ya - yb).max(axis=1),
        ya / yb.max(axis=1, keepdims=True),
        np.trapezoid(ya, times) - 2 * s.states.max(axis=(1, 2)),
        yb.std(axis=1) / ya.max(axis=1),
        np.exp(yb) * np.trapezoid(yb, times)[:, None],
    ]
    return s


@pytest.fixture
def s(request):
    if request.param == "marched":
        request.getfixturevalue("marching")
    return solved(request.param)


def off(values, exact):
    spread = exact.std(axis=0)
    misfit = np.sqrt(np.mean((values[:CHECKED] - exact) ** 2, axis=0))
    return np.max(misfit / np.maximum(spread, 0.1 * spread.max()))


@pytest.mark.parallel
@pytest.mark.parametrize("s", ["marched", "space-time", "full"], indirect=True)
def test_declared_outputs_meet_rtol(s):
    limit = 1e-7 if s.solution.method == "full" else 1.5 * RTOL
    for output, exact in zip(s.outputs, s.exact, strict=True):
        time = "all" if exact.ndim > 1 else None
        assert off(s.solution.evaluate(output, time), exact) < limit
        assert np.max(s.solution.error(output, time)) <= RTOL
    early = s.solution.evaluate(s.outputs[2], s.times[3])
    assert off(early, s.exact[2][:, 3]) < 0.03


@pytest.mark.parametrize("s", ["marched", "space-time"], indirect=True)
def test_other_samples_files_and_outputs(s, folder):
    other = s.solution.predict(samples=s.samples)
    assert off(other.evaluate(s.outputs[4]), s.exact[4]) < 0.015
    assert off(other.evaluate(s.outputs[2]), s.exact[2][:, -1]) < 0.03
    assert off(other.evaluate(s.a - s.b), s.states[:, -1, 3] - s.states[:, -1, 9]) < 0.1
    s.solution.save(folder / "rod.h5")
    again = sbsm.load(folder / "rod.h5", COMM, s.case.problem)
    assert off(again.evaluate(s.outputs[4]), s.exact[4]) < 0.015
    doses = sbsm.load(folder / "rod.h5", COMM).evaluate(TimeIntegral([[0.25], [0.75]]))
    assert off(doses, np.trapezoid(s.states[:, :, [3, 9]], s.times, axis=1)) < 0.03


@pytest.mark.parametrize("s", ["marched", "space-time"], indirect=True)
def test_a_surrogate_and_its_jacobian(s):
    function = pickle.loads(pickle.dumps(s.solution.surrogate(s.outputs[:4], s.times[[3, -1]])))
    xi = np.hstack(list(s.samples.values()))
    exact = np.column_stack([*s.exact[:2], s.exact[2][:, [3, -1]], s.exact[3]])
    assert np.all(np.std(function(xi) - exact, axis=0) < 0.03 * exact.std(axis=0))
    slopes = [(function(xi[:3] + h) - function(xi[:3] - h)) / 2e-5 for h in 1e-5 * np.eye(2)]
    assert function.jacobian(xi[:3]) == pytest.approx(np.stack(slopes, 2), rel=1e-4, abs=1e-7)


def test_monte_carlo_and_a_band():
    s = solved("space-time")
    full = sbsm.monte_carlo(s.case.problem, s.outputs, samples=s.samples, time="all")
    for column, exact in zip(full.T, s.exact, strict=True):
        assert column == pytest.approx(np.broadcast_to(exact.T, column.shape), abs=1e-9)
    median = plot.band(s.solution, s.a - s.b).lines[0].get_ydata()
    differences = s.solution.at(0.25, "all") - s.solution.at(0.75, "all")
    assert median == pytest.approx(np.median(differences, axis=0))


def test_an_output_over_time_has_no_time_points():
    s = solved("space-time")
    for message, output, time in [
        ("one value for all times", 2 * TimeIntegral(s.a), s.times[2]),
        ("has one for all times", TimeIntegral(TimeIntegral(s.a)), None),
        ("one scalar for each time", Maximum(TimeIntegral(s.a), over_time=True), None),
        (r"returned shape \(7,\) for 2", Derived(lambda y: y.max(0), s.a, over_time=True), None),
    ]:
        with pytest.raises(ValueError, match=message):
            s.solution.evaluate(output, time)


@pytest.mark.parametrize("method", ["subspace", "full"])
def test_a_part_that_holds_a_history_variable(method):
    domain = mesh.create_unit_interval(COMM, 4)
    V, t = fem.functionspace(domain, ("Lagrange", 1)), fem.Constant(domain, 0.0)
    u, peak, f = fem.Function(V), fem.Function(V), sbsm.RandomVariable(domain, scipy.stats.norm(9))
    F = (u - f * (1 - abs(1 - t))) * ufl.TestFunction(V) * ufl.dx
    history = {peak: ufl.max_value(peak, u)}
    problem = sbsm.StochasticProblem(F, u, times=np.linspace(0, 2, 5), t=t, history=history)
    loss = TimeIntegral(Point(peak, 0.5) - Point(u, 0.5))
    solution = sbsm.Solver(problem, method=method).solve(40)
    assert solution.method == method
    assert solution.evaluate(loss) == pytest.approx(solution.samples()[f][:, 0] / 2, rel=1e-4)
