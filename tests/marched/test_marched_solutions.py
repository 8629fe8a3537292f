"""What a marched solution answers, against plain DOLFINx loops."""

import pickle
from functools import cache
from types import SimpleNamespace

import loops
from plain import COMM, integral, largest

import h5py
import judge
import numpy as np
import pytest
import scipy.stats
import ufl
from dolfinx import fem

import dolfinx_sbsm as sbsm

pytestmark = [pytest.mark.parallel, pytest.mark.usefixtures("marching")]
COUNT = 120
MAKERS = {
    "random operator": loops.shaken_rod,
    "superposed": lambda: loops.shaken_rod(scatter=0),
    "internal variable": loops.pulled_bar,
}


@cache
def prepared(name):
    case = MAKERS[name]()
    u, times, point = case.u, case.timing["times"], (0.6,)
    peak = sbsm.Maximum(sbsm.Point(abs(u), point), over_time=True)
    solver = sbsm.Solver(case.problem, method="subspace", outputs=[peak, u**2 * ufl.dx])
    solution = solver.solve(COUNT, seed=2)
    assert solution.converged
    assert "spatial modes, marched" in repr(solution)
    truth = case.solve(solution.samples())
    return SimpleNamespace(**locals(), values=judge.at(case.V, truth, point)[..., 0])


@pytest.fixture(
    params=["random operator", *(pytest.param(x, marks=pytest.mark.long) for x in list(MAKERS)[1:])]
)
def s(request, marching):
    return prepared(request.param)


def close(ours, truth, spread):
    assert largest(ours - truth) < 0.03 * largest(spread)


def test_fields_at_any_time(s):
    for j in (3, -1):
        time, truth = s.times[j], s.truth[:, j]
        spread = truth.std(axis=0)
        close(s.solution.mean(time).x.array, truth.mean(axis=0), spread)
        close(s.solution.std(time).x.array, spread, spread)
        close(s.solution.realization(7, time).x.array, truth[7], spread)
        close(s.solution.quantile(0.9, time).x.array, np.quantile(truth, 0.9, axis=0), spread)


def test_outputs_and_their_errors(s):
    ours = s.solution.at(s.point, "all")
    close(ours, s.values, s.values.std(axis=0))
    assert judge.error(s.solution.evaluate(s.peak), np.abs(s.values).max(axis=1)) < 0.0125
    slope, exact = s.u.dx(0) ** 2 * ufl.dx, []
    for state in s.truth[:, -3]:
        s.u.x.array[:] = state
        exact.append(integral(slope))
    s.u.x.array[:] = 0
    error = judge.error(s.solution.evaluate(slope, s.times[-3]), np.array(exact))
    assert error < 0.1
    assert s.solution.error(slope, s.times[-3]) == pytest.approx(error, rel=0.6, abs=1e-3)


def test_coefficients_times_modes_are_the_solution(s):
    solution = s.solution
    assert solution.coefficients.shape == (COUNT, solution.rank)
    for j in (3, -1):
        modes = [solution.mode(k, s.times[j]).x.array for k in range(solution.rank)]
        close(solution.coefficients @ modes, s.truth[:, j], s.truth.std(axis=0))


def test_predict(s):
    new = s.solution.predict(8, seed=5)
    exact = judge.at(s.case.V, s.case.solve(new.samples()), s.point)[..., 0]
    close(new.at(s.point, "all"), exact, s.values.std(axis=0))


def test_the_surrogate_and_its_jacobian(s):
    function = s.solution.surrogate([s.point, s.peak], time=s.times[-2])
    function, samples = pickle.loads(pickle.dumps(function)), s.solution.samples(slice(3))
    exact = np.column_stack([s.values[:, -2], np.abs(s.values).max(axis=1)])
    xi = np.hstack(list(samples.values()))
    close(function(xi), exact[:3], exact.std(axis=0))
    direction = {one: np.cos(1 + np.arange(one.dimension)) for one in samples}
    moved = s.case.solve({one: x + 1e-5 * direction[one] for one, x in samples.items()})
    values = judge.at(s.case.V, moved, s.point)[..., 0]
    slopes = (np.column_stack([values[:, -2], np.abs(values).max(axis=1)]) - exact[:3]) / 1e-5
    close(function.jacobian(xi) @ np.hstack(list(direction.values())), slopes, slopes)


def test_save_and_load(s, folder):
    s.solution.save(folder / "s.h5")
    alone, whole = (sbsm.load(folder / "s.h5", COMM, p) for p in (None, s.case.problem))
    for loaded in (alone, whole):
        assert loaded.at(s.point, "all") == pytest.approx(s.solution.at(s.point, "all"), abs=1e-6)
        assert loaded.rank == s.solution.rank
        assert loaded.error(s.point) == pytest.approx(s.solution.error(s.point), abs=1e-3)
    assert whole.evaluate(s.peak) == pytest.approx(s.solution.evaluate(s.peak))
    close(whole.predict(9, seed=2).at(s.point, "all"), s.values[:9], s.values.std(axis=0))


def test_export_writes_every_time_point(s, folder):
    s.solution.export(folder / "s.xdmf")
    with h5py.File(folder / "s.h5", locking=False) as file:
        peaks = sorted(np.max(values) for values in file["Function/std"].values())
    exact = np.sort(judge.peak(s.truth.std(axis=0)))
    close(np.array(peaks), exact, exact)


def test_a_checkpoint_is_a_start(s, folder):
    s.solver.solve(COUNT, seed=2, checkpoint=folder / "c.h5")
    start = sbsm.load(folder / "c.h5", COMM, s.case.problem)
    again = s.solver.solve(COUNT, seed=2, start=start)
    assert again.converged
    assert "marched" in repr(again)
    close(again.at(s.point, "all"), s.values, s.values.std(axis=0))


@pytest.mark.long
def test_a_first_passage():
    """u = z sin t, stepped by hand, so that |u| passes b if |z| max sin t does."""
    domain, V, u, v, t, _ = loops.line(2)
    last, z, times = fem.Function(V), sbsm.RandomVariable(domain), 0.1 * np.arange(1, 31)
    F = (u - last - z * (ufl.sin(t) - ufl.sin(t - 0.1))) * v * ufl.dx
    problem = sbsm.StochasticProblem(F, u, [], times, t, history={last: u})
    peak = sbsm.Maximum(sbsm.Point(abs(u), 0.5), over_time=True)
    event = sbsm.Solver(problem, method="subspace").rare_event(peak, 4.5)
    assert event.converged
    assert event.full_solves < 1000
    exact = 2 * scipy.stats.norm.sf(4.5 / np.sin(times).max())
    assert event.value == pytest.approx(exact, rel=0.15)
