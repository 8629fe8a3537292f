"""`TimeSeries`, against sums that NumPy takes."""

from types import SimpleNamespace

from plain import COMM, boundary_dofs, laplace, side

import numpy as np
import pandas as pd
import pytest
import scipy.stats
import ufl
from dolfinx import fem, mesh
from ufl import dx

import dolfinx_sbsm as sbsm
from dolfinx_sbsm import Dt, Point, StochasticProblem, TimeSeries

DAYS = np.arange(41.0)
RECORD = 10 + np.random.default_rng(0).normal(size=41)


@pytest.fixture
def s():
    domain = mesh.create_unit_interval(COMM, 6)
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, v = fem.Function(V), ufl.TestFunction(V)
    k = sbsm.RandomVariable(domain, scipy.stats.uniform(1, 1))

    def tank(load, times=DAYS, **options):
        return StochasticProblem(((Dt(u) - load) * v + laplace(u, v)) * dx, u, (), times, **options)

    return SimpleNamespace(**locals())


def at_one(s, problem, output=(0.5,)):
    return sbsm.monte_carlo(problem, [output], samples={s.k: [1.0]}, time="all")[0, :, 0]


@pytest.mark.parallel
@pytest.mark.parametrize("hold", [True, False])
@pytest.mark.parametrize("marched", [True, False])
def test_a_record_is_summed_by_the_reduced_model(s, request, marched, hold):
    if marched:
        request.getfixturevalue("marching")
    load = TimeSeries(s.domain, DAYS, RECORD, hold)
    solution = sbsm.Solver(s.tank(s.k * load), method="subspace").solve(300)
    assert solution.converged and ("marched" in repr(solution)) == marched
    daily = RECORD[:-1] if hold else (RECORD[1:] + RECORD[:-1]) / 2
    expected = solution.samples()[s.k] * np.append(0, np.cumsum(daily))
    assert solution.at((0.5,), "all") == pytest.approx(expected, rel=1e-6, abs=1e-6)


@pytest.mark.parametrize("marched", [True, False])
def test_a_record_in_the_operator(s, request, marched):
    if marched:
        request.getfixturevalue("marching")
    opening = np.repeat([0.02, 0.1, 0.0], [15, 10, 16])
    valve = TimeSeries(s.domain, DAYS, opening, hold=True)
    problem = s.tank(-s.k * valve * s.u, initial=1.0, scheme="backward-euler")
    solution = sbsm.Solver(problem, method="subspace").solve(300)
    expected = np.prod(1 / (1 + solution.samples()[s.k] * opening[1:]), axis=1)
    assert solution.converged
    assert np.std(solution.at((0.5,)) - expected) < 0.0125 * expected.std()


def test_a_held_value_starts_at_its_time_despite_rounding(s):
    times = np.cumsum(np.full(10, 0.1))  # 0.7999999999999999, among others
    steps = TimeSeries(s.domain, np.arange(11) / 10, np.arange(11.0), hold=True)
    problem = StochasticProblem((s.u - s.k * steps) * s.v * dx, s.u, times=times)
    assert at_one(s, problem) == pytest.approx(np.arange(1, 11))


@pytest.mark.parallel
def test_a_vector_record_in_a_boundary_value_and_another_in_an_output_alone(s):
    motion = TimeSeries(s.domain, [0, 40], [[0, 1], [4, 9]])
    end = sbsm.dirichletbc(s.k * motion[0] + motion[1], boundary_dofs(s.V, side(0, 0)), s.V)
    problem = StochasticProblem(laplace(s.u, s.v) * dx, s.u, [end], DAYS)
    solution = sbsm.Solver(problem, method="subspace").solve(200)
    rise = solution.samples()[s.k] * DAYS / 10 + 1 + DAYS / 5
    for measured in (RECORD, -RECORD):
        gap = Point(s.u - TimeSeries(s.domain, pd.Series(measured, DAYS)), (0.3,))
        assert solution.evaluate(gap, "all") == pytest.approx(rise - measured, abs=1e-6)


def test_a_million_points(s):
    times = np.linspace(0, 40, 10**6)
    load = TimeSeries(s.domain, pd.Index(times), pd.Series(np.cos(times)))
    found = at_one(s, s.tank(s.k * load, scheme="backward-euler"))
    assert found[1:] == pytest.approx(np.cumsum(np.cos(DAYS[1:])), abs=1e-7)


def test_a_file_is_refused_for_another_record(s, folder):
    def problem(values):
        return s.tank(s.k * TimeSeries(s.domain, DAYS, values))

    sbsm.Solver(problem(RECORD)).solve(100).save(folder / "tank.h5")
    assert sbsm.load(folder / "tank.h5", COMM, problem(RECORD)).converged
    with pytest.raises(ValueError, match="different problem"):
        sbsm.load(folder / "tank.h5", COMM, problem(RECORD + (DAYS == 17)))


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0, 2, 1], [1, 2, 3]), "strictly increasing"),
        (([0, 1, 1], [1, 2, 3]), "strictly increasing"),
        (([0, 1, 2], [1, np.nan, 3]), "NaN or infinity, first at its point 1"),
        (([0, np.nan], [1, 2]), "NaN"),
        (([0, 1, 2], [1, 2]), "one length"),
        ((pd.Series([1.0, None, 2.0], dtype="Float64"),), "NaN"),
        ((pd.Series([1.0, 2.0], pd.date_range("2020-01-01", periods=2)),), "total_seconds"),
        (([0, 1],), "times and values"),
    ],
)
def test_a_bad_record_is_refused(s, arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        TimeSeries(s.domain, *arguments)


def test_a_record_where_it_cannot_be_followed_is_refused(s):
    record = TimeSeries(s.domain, [0, 39], [1, 2])
    with pytest.raises(ValueError, match="from 0 to 40, outside the record"):
        s.tank(s.k * record)
    with pytest.raises(ValueError, match="Pass times"):
        StochasticProblem((s.u - s.k * record) * s.v * dx, s.u)
    with pytest.raises(ValueError, match="cannot be expanded"):
        s.tank(s.k + Dt(record * s.u), DAYS[:5])
    fixed = fem.dirichletbc(record, boundary_dofs(s.V), s.V)
    with pytest.raises(ValueError, match="keep it fixed"):
        StochasticProblem((s.u - s.k) * s.v * dx, s.u, [fixed], DAYS[:5])


def test_a_record_written_as_a_long_sum_is_sent_to_a_time_series(s):
    t = fem.Constant(s.domain, 0.0)
    load = sum(ufl.conditional(t > day, 1.0 + day, 0) for day in range(400))
    with pytest.raises(ValueError, match="table in time as TimeSeries"):
        s.tank(s.k * load, t=t)
