"""The stresses of a cantilever, declared and not, against plain DOLFINx."""

import re
import tracemalloc
from functools import cache

from plain import COMM, clamped, largest, side, square

import h5py
import matplotlib.pyplot as plt
import numpy as np
import pytest
import ufl
from dolfinx import fem
from judge import at, cantilever, error, field_error, peak, plain_stresses

import dolfinx_sbsm as sbsm
from dolfinx_sbsm import plot
from dolfinx_sbsm._results import views

N, CHECKED, ALLOWED = 1000, 300, 0.0125
ROOT, MIDDLE, END = (0.02, 0.19), (0.77, 0.19), (1.37, 0.19)


@cache
def outputs():
    s = cantilever()
    return {
        "middle": sbsm.Point(s.von_mises, MIDDLE, name="stress at mid-span"),
        "tensor": sbsm.Point(s.stress, ROOT),
        "peak": sbsm.Maximum(s.von_mises, name="peak stress"),
        "reaction": sbsm.Reaction(s.wall),
    }


@cache
def solved(declared=None, method=None):
    wanted = {"scalars": outputs().values(), "field": [sbsm.Field(cantilever().von_mises)]}
    solver = sbsm.Solver(cantilever().problem, method=method, outputs=wanted.get(declared))
    solution = solver.solve(CHECKED if method == "full" else N)
    assert solution.method == (method or "subspace")
    return solution


@cache
def truth():
    s, samples = cantilever(), solved().samples(np.arange(CHECKED))
    stress, von_mises = plain_stresses(samples)
    return {
        "middle": at(s.scalars, von_mises, MIDDLE)[:, 0],
        "tensor": at(s.tensors, stress, ROOT),
        "peak": peak(von_mises),
        "reaction": 0.3 * samples[s.load] * [0, 1],
        "stress": stress,
        "von_mises": von_mises,
    }


def check_scalars(values, allowed=ALLOWED):
    for name in ("middle", "tensor", "peak"):
        assert error(values(outputs()[name]), truth()[name]) < allowed
    force, exact = values(outputs()["reaction"])[:CHECKED], truth()["reaction"]
    assert np.sqrt(np.mean((force - exact) ** 2, axis=0)).max() < allowed * exact[:, 1].std()


@pytest.mark.parallel
@pytest.mark.long
def test_declared_scalars_meet_rtol():
    solution = solved("scalars")
    assert solution.converged and solution.method == "subspace"
    check_scalars(solution.evaluate)
    assert all(solution.error(output) <= 0.01 for output in outputs().values())
    line = re.search(r"peak stress: +mean (\S+), std (\S+), error (\S+)", str(solution))
    values = solution.evaluate(outputs()["peak"])
    expected = values.mean(), values.std(), solution.error(outputs()["peak"])
    assert tuple(map(float, line.groups())) == pytest.approx(expected, rel=0.05)


def test_monte_carlo_and_predict_take_the_same_outputs():
    problem, wanted = cantilever().problem, list(outputs().values())
    full = sbsm.monte_carlo(problem, wanted, 10)
    expected = np.column_stack([truth()[name][:10] for name in outputs()])
    assert full == pytest.approx(expected, rel=1e-7, abs=1e-2)
    check_scalars(solved("scalars").predict(CHECKED, seed=0).evaluate)


def test_an_undeclared_stress_measures_its_error_and_warns():
    solution, s, output = solved(), cantilever(), outputs()["middle"]
    with pytest.warns(sbsm.AccuracyWarning, match=r"mid-span is off by \d+%.*outputs="):
        values = solution.evaluate(output)
    assert solution.error(output) == pytest.approx(error(values, truth()["middle"]), rel=0.5)
    with pytest.warns(sbsm.AccuracyWarning, match="outputs="):
        measured = field_error(solution.field(s.von_mises), truth()["von_mises"][:100])
    assert solution.error(sbsm.Field(s.von_mises)) == pytest.approx(measured, rel=0.3)
    with pytest.warns(sbsm.AccuracyWarning, match="outputs="):
        estimate = solution.probability(output, np.quantile(truth()["middle"], 0.9))
    assert estimate.low < 0.1 < estimate.high and "outputs=" in estimate.note


@pytest.mark.parallel
def test_a_declared_field_and_its_statistics():
    solution, s = solved("field"), cantilever()
    view = solution.field(s.von_mises)
    assert solution.converged and field_error(view, truth()["von_mises"]) < ALLOWED
    few = solution.predict(50, seed=0).field(s.von_mises)
    values = np.array([few.realization(n).x.array for n in range(50)])
    for found, expected in [
        (few.mean(), values.mean(axis=0)),
        (few.std(), values.std(axis=0)),
        (few.variance(), values.var(axis=0)),
        (few.quantile(0.9), np.quantile(values, 0.9, axis=0)),
        (few.exceedance(2e7), np.mean(values > 2e7, axis=0)),
    ]:
        assert largest(found.x.array - expected) < 1e-9 * largest(expected)
    both = np.hstack([at(s.scalars, values, x) for x in (ROOT, MIDDLE)])
    assert few.at([ROOT, MIDDLE]) == pytest.approx(both)


@pytest.mark.long
@pytest.mark.parallel
def test_a_view_exports_and_plots(folder):
    view = solved("field").field(cantilever().von_mises)
    for name in ("stress.pvd", "stress.xdmf"):
        view.export(folder / name)
    with h5py.File(folder / "stress.h5") as file:
        (written,) = (np.array(data) for data in file["Function/mean"].values())
    assert written.max() == pytest.approx(largest(truth()["von_mises"].mean(axis=0)), rel=0.2)
    assert 'Name="std"' in next(folder.glob("stress*.vtu")).read_text()
    high = view.quantile(0.99)
    assert plot.field(high).collections[0].get_array().max() == pytest.approx(largest(high.x.array))
    plt.close("all")


@pytest.mark.long
@pytest.mark.parallel
@pytest.mark.parametrize("space", [None, ("DG", 0, (2, 2), True), ("DG", 1, (2, 2))])
def test_a_tensor_field(space, folder):
    s = cantilever()
    field = sbsm.Field(s.stress, space and fem.functionspace(s.domain, space))
    solution = sbsm.Solver(s.problem, outputs=[field]).solve(N)
    view = solution.field(field)
    assert solution.converged
    assert solution.method == "subspace"
    assert space or field_error(view, truth()["stress"]) < ALLOWED
    assert error(view.at(ROOT), truth()["tensor"]) < 0.03
    mean = view.mean()
    assert at(mean.function_space, mean.x.array, ROOT) == pytest.approx(view.at(ROOT).mean(axis=0))
    view.export(folder / "tensor.pvd")
    plot.field(view.std(), component=1)
    plt.close("all")


@pytest.mark.long
@pytest.mark.parallel
def test_principal_stresses():
    s = cantilever()
    centre = ufl.tr(s.stress) / 2
    radius = ufl.sqrt(centre**2 - ufl.det(s.stress))
    wanted = [sbsm.Point([centre - radius, centre + radius], END), sbsm.Minimum(centre - radius)]
    solution = sbsm.Solver(s.problem, outputs=wanted).solve(N)
    assert solution.method == "subspace"
    values = np.linalg.eigvalsh(truth()["stress"].reshape(CHECKED, -1, 2, 2))
    point = np.hstack([at(s.scalars, values[:, :, i], END) for i in range(2)])
    assert solution.converged and error(solution.evaluate(wanted[0]), point) < ALLOWED
    assert error(solution.evaluate(wanted[1]), -peak(-values[:, :, 0])) < ALLOWED


@pytest.mark.long
def test_a_maximum_visits_the_nodes_of_the_default_space():
    s = cantilever()
    cubic, solution = s.u[1] ** 2 * s.u[0], solved("field").predict(3)
    view = solution.field(cubic)
    nodal = np.array([view.realization(n).x.array for n in range(3)])
    assert solution.evaluate(sbsm.Maximum(cubic)) == pytest.approx(peak(nodal), rel=1e-9, abs=0)


@pytest.mark.long
def test_the_interval_of_a_tail_covers_the_truth_over_seeds():
    """Undeclared, the stress is off by about its spread. Declared, sampling sets the width."""
    s, output = cantilever(), outputs()["middle"]
    limit = np.quantile(solved("scalars").predict(100_000).evaluate(output), 0.99)
    with pytest.warns(sbsm.AccuracyWarning, match="is off by"):
        wide = [sbsm.Solver(s.problem).solve(2000, n).probability(output, limit) for n in range(20)]
    narrow = [solved("scalars").predict(2000, n).probability(output, limit) for n in range(20)]
    assert np.mean([e.value for e in wide]) > 0.02
    assert all(sum(e.low <= 0.01 <= e.high for e in kind) >= 18 for kind in (wide, narrow))
    sampling = 2 * 1.96 * np.sqrt(0.0099 / 2000)
    assert np.median([e.high - e.low for e in narrow]) < 1.2 * sampling


def test_full_solves_give_declared_scalars_exactly():
    solution = solved("scalars", "full")
    assert solution.converged and (solution.method, solution.full_solves) == ("full", CHECKED)
    check_scalars(solution.evaluate, 1e-6)
    assert solution.error(outputs()["peak"]) == 0
    assert not solution.probability(outputs()["peak"], np.median(truth()["peak"])).note


def test_full_solves_compress_a_declared_field_to_rtol():
    solution, s = solved("field", "full"), cantilever()
    assert solution.converged
    assert field_error(solution.field(s.von_mises), truth()["von_mises"]) < ALLOWED
    with pytest.warns(sbsm.AccuracyWarning, match="max_rank=3"):
        capped = sbsm.Solver(s.problem, method="full", max_rank=3).solve(30)
    assert capped.rank == 3 and not capped.converged


@pytest.mark.parametrize(
    "method", [None, pytest.param("full", marks=[pytest.mark.long, pytest.mark.parallel])]
)
def test_outputs_after_load(method, folder):
    solution, s = solved("scalars", method), cantilever()
    solution.save(folder / "beam.h5")
    loaded = sbsm.load(folder / "beam.h5", COMM, s.problem)
    check_scalars(loaded.evaluate, 1e-6 if method else ALLOWED)
    other = sbsm.Point(s.von_mises, END)
    assert loaded.error(other) == pytest.approx(solution.error(other), rel=0.02)
    assert str(loaded) == str(solution) == str(sbsm.load(folder / "beam.h5", COMM))
    if not method:
        check_scalars(loaded.predict(CHECKED, seed=0).evaluate)


@pytest.mark.long
@pytest.mark.parallel
def test_no_query_holds_every_sample_at_every_node(monkeypatch):
    monkeypatch.setattr(views, "_HELD_VALUES", 2**22)
    s, many = cantilever(), solved("field").predict(200_000)
    view = many.field(s.von_mises)
    tracemalloc.start()
    view.std(), view.exceedance(2e7), view.quantile(0.99)
    values = many.evaluate(outputs()["peak"])
    most = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert most < 0.5 * 8 * many.num_samples * 160
    assert values.mean() == pytest.approx(truth()["peak"].mean(), rel=0.01)


@pytest.mark.parallel
def test_outputs_that_are_refused_before_any_solving():
    s, (other, elsewhere) = cantilever(), square(2)
    for message, make in {
        "outside the mesh": lambda: sbsm.Point(s.von_mises, (1.6, 0.1)),
        "test or trial function": lambda: sbsm.Point(s.u[0] * s.v[0], ROOT),
        "0-form": lambda: s.v[0] * ufl.dx,
        "mesh": lambda: sbsm.Maximum(fem.Function(elsewhere)),
        "W is on another mesh": lambda: sbsm.Field(s.von_mises, elsewhere),
        "takes a scalar": lambda: sbsm.Maximum(s.u),
        "Point.expression, x": lambda: s.von_mises,
        "facet normal": lambda: sbsm.Field(s.stress * ufl.FacetNormal(s.domain)),
        "side of a facet": lambda: sbsm.Field(ufl.jump(s.von_mises)),
        "another mesh than u": lambda: sbsm.Point(sbsm.RandomVariable(elsewhere.mesh), ROOT),
        "time derivative": lambda: sbsm.Point(sbsm.Dt(s.u), ROOT),
        "not one of the problem's bcs": lambda: sbsm.Reaction(clamped(s.V, side(0, 1.5))),
        "one scalar for each time": lambda: sbsm.Maximum(sbsm.Reaction(s.wall), over_time=True),
    }.items():
        with pytest.raises((TypeError, ValueError), match=message):
            # No solve survives these options, so an error that came after one would be another.
            sbsm.Solver(s.problem, outputs=[make()], petsc_options={"pc_type": "no"}).solve(10)
    with pytest.raises(ValueError, match="mesh"):
        solved().evaluate(sbsm.Point(ufl.SpatialCoordinate(other)[0] * s.u[0], ROOT))
    with pytest.raises(TypeError, match=r"solution\.field"):
        solved().evaluate(sbsm.Field(s.von_mises))
