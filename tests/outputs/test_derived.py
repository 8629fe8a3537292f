"""Arithmetic on outputs and `Derived`, on a bar whose solution is known."""

import pickle
from functools import cache
from types import SimpleNamespace

from mpi4py import MPI
from plain import COMM, Case, clamped, laplace, side, square

import numpy as np
import pytest
import scipy.interpolate
import scipy.stats
import ufl
from dolfinx import fem, mesh

import dolfinx_sbsm as sbsm
from dolfinx_sbsm import Derived, Maximum, Point, Reaction
from dolfinx_sbsm._discrete.digest import Digest
from dolfinx_sbsm._problem.statement import freeze

N = 400


def bar(comm=COMM):
    """-k u'' = f with u(0) = u'(1) = 0, so that u = f x (2 - x) / 2k."""
    domain = mesh.create_unit_interval(comm, 8)
    V = fem.functionspace(domain, ("Lagrange", 2))
    u, v, wall = fem.Function(V), ufl.TestFunction(V), clamped(V, side(0, 0))
    k = sbsm.RandomVariable(domain, scipy.stats.uniform(1, 1), name="k")
    f = sbsm.RandomVariable(domain, scipy.stats.norm(10, 1), name="f")
    problem = sbsm.StochasticProblem((k * laplace(u, v) - f * v) * ufl.dx, u, [wall])
    tip, force = Point(u, 1.0, name="tip"), Reaction(wall)
    return SimpleNamespace(u=u, k=k, f=f, problem=problem, tip=tip, force=force)


@cache
def solved():
    s = bar()
    s.solution = sbsm.Solver(s.problem, 1e-4).solve(N)
    assert s.solution.method == "subspace"
    s.samples = s.solution.samples()
    s.ks, s.fs = s.samples[s.k][:, 0], s.samples[s.f][:, 0]
    s.tips = s.fs / (2 * s.ks)
    return s


@pytest.mark.parallel
def test_arithmetic():
    s = solved()
    tip, force, area, y, f = s.tip, s.force, s.u * ufl.dx, s.tips, s.fs
    pairs = [
        (tip + force, y - f),
        (tip - force, y + f),
        (-tip * force, y * f),
        (abs(force) / tip, 2 * s.ks),
        (1 - 2 * tip / 3 + 4, 5 - 2 * y / 3),
        (np.float64(2) / tip + np.int32(3) * tip - np.array(1.5), 2 / y + 3 * y - 1.5),
        (area - tip, -y / 3),
        (area * tip + area / tip + (tip - area) / area, 2 * y**2 / 3 + 2 / 3 + 1 / 2),
        (sum([tip] * 1500) - Maximum(s.u), 1499 * y),
        (0 * tip, 0 * y),
    ]
    for output, exact in pairs:
        assert s.solution.evaluate(output) == pytest.approx(exact, rel=1e-5)
    outputs, exact = zip(*pairs, strict=True)
    full = sbsm.monte_carlo(s.problem, outputs, 3)
    assert full == pytest.approx(np.transpose(exact)[:3], rel=1e-10)


@pytest.mark.parallel
def test_a_function_of_any_outputs():
    s = solved()

    def pair(points, area, ratio):
        points *= 2  # which must change no other value
        return np.stack([points[:, 0] - points[:, 1], area * ratio], axis=1)

    both = Derived(pair, [[0.5], [1.0]], s.u * ufl.dx, s.force / s.tip)
    exact = np.column_stack([-s.tips / 2, -2 * s.fs / 3])
    assert s.solution.evaluate(both) == pytest.approx(exact, rel=1e-5)
    size = Derived(lambda x: np.linalg.norm(x, axis=1), both) + 1
    assert s.solution.evaluate(size) == pytest.approx(np.hypot(*exact.T) + 1, rel=1e-5)
    assert s.solution.expectation(both).value == pytest.approx(exact.mean(axis=0), rel=1e-5)
    chance = s.solution.probability(both, -7, component=1, below=True, full_solves=3)
    assert chance.value == np.mean(exact[:, 1] < -7)


def test_a_table_that_the_trial_values_lie_outside():
    s, table = solved(), scipy.interpolate.interp1d([1.6, 9.6], [[0, 8], [1, 1]])
    values = s.solution.evaluate(Derived(lambda y: table(y).T, s.tip))
    assert values == pytest.approx(np.column_stack([s.tips - 1.6, 0 * s.tips + 1]), rel=1e-4)


def test_sobol_indices_predictions_and_a_rare_event():
    s = solved()
    load = Derived(np.multiply, s.tip, Point(2 * s.k, 0.5))
    indices = s.solution.sobol_indices(load, num_samples=2000)
    assert (indices.total[s.k], indices.total[s.f]) == pytest.approx((0, 1), abs=0.06)
    other = s.solution.predict(50, seed=5)
    assert other.evaluate(load) == pytest.approx(other.samples()[s.f][:, 0], rel=1e-5)
    event = sbsm.Solver(s.problem).rare_event(14 - load, 0, below=True, cov=0.1)
    assert event.value == pytest.approx(scipy.stats.norm.sf(4), rel=0.3)


@pytest.mark.parallel
def test_a_surrogate_of_arithmetic():
    s = solved()
    outputs = [s.tip * s.tip - 1, abs(s.force) / Maximum(s.u), Point(s.f, 0.5) * s.tip]
    function = pickle.loads(pickle.dumps(s.solution.surrogate(outputs)))
    k, f, y = s.ks[:5], s.fs[:5], s.tips[:5]
    xi = np.column_stack([k, f])
    assert function(xi) == pytest.approx(np.column_stack([y**2 - 1, 2 * k, f * y]), rel=1e-6)
    slopes = [[-2 * y**2 / k, 2 * y**2 / f], [2 + 0 * k, 0 * k], [-f * y / k, 2 * y]]
    assert function.jacobian(xi) == pytest.approx(np.transpose(slopes, (2, 0, 1)), abs=1e-5)
    with pytest.raises(TypeError, match="holds a Python function"):
        s.solution.surrogate([1 + Derived(np.sqrt, s.tip)])


@pytest.mark.parallel
@pytest.mark.parametrize("arithmetic", [True, False])
def test_rtol_holds_for_a_small_difference(arithmetic):
    domain, V = square(8)
    g = sbsm.KarhunenLoeveField(V, sbsm.covariance.Matern(0.4, 1.5), 12)
    load, u = sbsm.RandomVariable(domain, scipy.stats.uniform(1, 9)), fem.Function(V)
    v, points = ufl.TestFunction(V), [(0.375, 0.5), (0.625, 0.5)]
    case = Case(u, lambda u, *_: ((1 + 0.1 * g) * laplace(u, v) - load * v) * ufl.dx, [clamped(V)])
    a, b = (Point(u, x) for x in points)
    ratio = a / b if arithmetic else Derived(np.divide, *points)
    declared, plain = (
        sbsm.Solver(case.problem, 0.02, "subspace", outputs=outputs).solve(600)
        for outputs in (ratio, [a, b])
    )
    assert declared.converged and declared.error(ratio) <= 0.02 < plain.error(ratio)
    full = sbsm.monte_carlo(case.problem, points, 60)
    exact = full[:, 0] / full[:, 1]
    assert np.sqrt(np.mean((declared.evaluate(ratio)[:60] - exact) ** 2)) < 0.03 * exact.std()


def excess(limit):
    return lambda force: np.maximum(-force - limit[0], 0)  # a list hides it from the signature


@pytest.mark.parallel
@pytest.mark.parametrize("method", ["full", "subspace"])
def test_stored_values_are_those_of_the_same_function(method, folder):
    s, loads = bar(), np.random.default_rng(0).uniform(8, 12, 150)
    loads[131] = 15
    samples, limit = {s.k: np.linspace(1, 2, 150), s.f: loads}, [13.0]
    outputs = [Derived(excess(limit), s.force), Derived(excess([14.5]), s.force), 2 * s.tip]
    solution = sbsm.Solver(s.problem, method=method, outputs=outputs).solve(samples=samples)
    assert solution.method == method and "2 * tip:" in repr(solution)
    solution.save(folder / "bar.h5")
    for one in (solution, sbsm.load(folder / "bar.h5", COMM, s.problem)):
        for level, output in zip((13, 14.5), outputs, strict=False):
            assert one.evaluate(output) == pytest.approx(np.maximum(loads - level, 0), abs=1e-6)
            assert (one.error(output) == 0) == (method == "full")
        twin = Derived(excess([14.0]), s.force)
        assert one.evaluate(twin) == pytest.approx(np.maximum(loads - 14, 0), abs=1e-6)
        assert one._query(2 * s.tip, None)._stored and not one._query(3 * s.tip, None)._stored


def test_full_solves_go_on_only_for_the_same_function():
    s = bar()

    def solver(factor):
        scaled = Derived(lambda y: factor[0] * y, s.tip)
        return sbsm.Solver(s.problem, method="full", outputs=[scaled]), scaled

    start = solver([2])[0].solve(60)
    assert solver([2])[0].solve(70, start=start).full_solves <= 70 - 1
    other, scaled = solver([3])
    with pytest.warns(UserWarning, match="start is not used"):
        solution = other.solve(70, start=start)
    xi = solution.samples()
    assert solution.evaluate(scaled) == pytest.approx((1.5 * xi[s.f] / xi[s.k])[:, 0])


def test_a_file_without_its_problem_serves_functions_of_points(folder):
    s = solved()
    s.solution.save(folder / "bar.h5")
    values = sbsm.load(folder / "bar.h5", COMM).evaluate(Derived(np.subtract, 1.0, 0.5))
    assert values == pytest.approx(s.tips / 4, rel=1e-5)


@pytest.mark.parallel
def test_the_copies_of_an_ensemble_agree():
    def outputs(s, power=2, factor=2):
        cells = mesh.meshtags(s.u.function_space.mesh, 1, np.arange(4, dtype=np.int32), 1)
        peak = Maximum(s.u, where=ufl.dx(subdomain_data=cells)(1))
        return [Derived(lambda y: y**power, s.tip), factor * s.tip / peak]

    def digest(**changes):
        s = bar(MPI.COMM_SELF)
        made = outputs(s, **changes)
        return made, Digest(freeze(s.problem).forms).of(made)

    same, again, *others = (digest(**c) for c in ({}, {}, {"power": 3}, {"factor": 3}))
    assert same[1] == again[1] and all(same[1] != other[1] for other in others)
    s = bar(MPI.COMM_SELF)
    declared = outputs(s)
    solution = sbsm.Solver(s.problem, 1e-3, outputs=declared, ensemble=COMM).solve(N)
    xi = solution.samples()
    assert solution.method == "subspace"
    exact = (xi[s.f] / xi[s.k] / 2)[:, 0] ** 2
    assert solution.evaluate(declared[0]) == pytest.approx(exact, rel=1e-3)


def on_last_rank(y):
    if COMM.rank == COMM.size - 1 and np.any(y > 2):
        raise KeyError("too large")
    return y


@pytest.mark.parallel
def test_a_faulty_function_is_named_on_every_rank():
    s = solved()
    for message, function in [
        (r"'mine' returned shape \(\) for 7 samples", lambda y: y.max()),
        (r"returned shape \(2, 7\)", lambda y: (y, y)),
        ("returned shape", lambda y: y[y < 3]),
        ("depends on the other samples", lambda y: y - y.mean()),
        ("'mine' failed .* KeyError: 'too large'", on_last_rank),
        ("TypeError: .* missing 1 required", lambda y, z: y),
        ("returned None", lambda y: None),
        ("complex", lambda y: 1j * y),
    ]:
        output = Derived(function, s.tip, name="mine")
        with pytest.raises(ValueError, match=message):
            s.solution.evaluate(output)
    with pytest.raises(ValueError, match="too large"):
        sbsm.Solver(s.problem, outputs=[Derived(on_last_rank, s.tip)]).solve(N)


def test_what_is_refused():
    s = solved()
    for kind, message, call in [
        (TypeError, r"Point\(expression, x\)", lambda: s.u - s.tip),
        (TypeError, "not a Field", lambda: s.tip * sbsm.Field(s.u)),
        (TypeError, "not a tuple", lambda: s.tip - (0.5,)),
        (TypeError, "not a complex", lambda: 1j * s.tip),
        (TypeError, "a function first", lambda: Derived(s.tip, np.sqrt)),
        (TypeError, "needs an output", lambda: Derived(np.sqrt)),
        (TypeError, "no Field", lambda: Derived(np.sqrt, s.u)),
        (TypeError, "not in a list", lambda: Derived(np.add, [s.tip, s.force])),
        (TypeError, "by keyword", lambda: Derived(np.sqrt, s.tip, True)),
        (TypeError, "StochasticEigenproblem", lambda: s.solution.evaluate(-sbsm.Eigenvalue(0))),
        (ValueError, "takes scalar", lambda: s.solution.evaluate(-Point(s.u, [[0.5], [1]]))),
        (ValueError, "stationary", lambda: s.solution.evaluate(sbsm.TimeIntegral(s.tip))),
    ]:
        with pytest.raises(kind, match=message):
            call()


def test_a_function_does_not_hide_a_missing_value():
    s = solved()
    positive = Derived(lambda y: y >= 0, Point(ufl.sqrt(s.f - 9), 0.5))
    with pytest.warns(sbsm.AccuracyWarning, match="not finite"):
        values = s.solution.evaluate(positive)
    assert np.array_equal(values, np.where(s.fs < 9, np.nan, 1), equal_nan=True)


def test_the_shortcuts_of_parts_that_nearly_cancel():
    domain, V = square(16)
    g, u = sbsm.KarhunenLoeveField(V, sbsm.covariance.Matern(0.5, 2.5), 6), fem.Function(V)
    problem = sbsm.StochasticProblem((u - g) * ufl.TestFunction(V) * ufl.dx, u)
    solution = sbsm.Solver(problem, method="subspace").solve(12_000)
    dx = ufl.dx(domain, degree=3)
    small = Derived(np.subtract, ufl.exp(u) * dx, ufl.exp(1.05 * u) * dx)
    short, some = solution._query(small, None)._measure.reader._short, np.arange(0, 12_000, 60)
    assert all(part._rules for part in short.parts)
    exact = solution.predict(samples=solution.samples(some)).evaluate(small)
    assert np.std(solution.evaluate(small)[some] - exact) < 1e-3 * exact.std()
