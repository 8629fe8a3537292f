"""Saved solutions."""

import dataclasses
import signal
import stat
import time

import cases
import launch
from plain import COMM, boundary_dofs, clamped, laplace, largest, square
from stored import (
    FIXTURE,
    FIXTURES,
    LATER_FIXTURES,
    POINTS,
    answers,
    mean_and_std,
    stored_case,
    yielding_bar,
)

import basix.ufl
import h5py
import numpy as np
import pytest
import scipy.stats
import ufl
from dolfinx import fem, mesh

import dolfinx_sbsm as sbsm
from dolfinx_sbsm._results import schema
from dolfinx_sbsm._results.layout import Layout, gathered

UNDECLARED = pytest.mark.filterwarnings("ignore:The value of u at .* is off by")
"""A coarse solution tests a file as well as any, though its point values truthfully warn."""


def test_a_file_of_format_1_still_opens():
    expected = np.loadtxt(FIXTURE.with_suffix(".txt"))
    assert sbsm.load(FIXTURE, COMM).at(POINTS) == pytest.approx(expected, abs=1e-12)
    solution = sbsm.load(FIXTURE, COMM, stored_case().problem)
    assert solution.converged
    assert len(solution.history) > 1
    predicted = solution.predict(len(expected), seed=0).at(POINTS)
    assert np.all(np.abs(predicted - expected) < 1e-3 * expected.std(axis=0))


@pytest.mark.parametrize("name", FIXTURES)
def test_files_of_the_first_release_load_whole(name, folder):
    path, problem = FIXTURE.with_name(f"format_1_{name}.h5"), FIXTURES[name]().problem
    then, moment = np.load(path.with_suffix(".npz")), "all" if name == "transient" else None
    sbsm.load(path, COMM).save(folder / "again.h5")
    for file in (path, folder / "again.h5"):
        for solution in (sbsm.load(file, COMM), sbsm.load(file, COMM, problem)):
            assert solution.at(POINTS, moment) == pytest.approx(then["at"], abs=1e-12)
            info = solution.rank, solution.converged, solution.error_estimate
            assert [*info, len(solution.history)] == then["facts"].tolist()
        predicted = solution.predict(20, seed=7).at(POINTS, moment)
        slack = 1e-3 * then["predicted"].std(axis=0) + 1e-12
        assert np.all(np.abs(predicted - then["predicted"]) < slack)


@pytest.mark.parametrize("name", LATER_FIXTURES)
def test_files_of_later_formats_load_whole(name, folder):
    (make, method), path = LATER_FIXTURES[name], FIXTURE.with_name(f"format_{name}.h5")
    (problem, outputs), then = make(), np.load(path.with_suffix(".npz"))
    alone = sbsm.load(path, COMM)
    assert alone.method == method
    assert mean_and_std(alone) == pytest.approx(then["field"], rel=1e-10)
    alone.save(folder / "again.h5")
    now = answers(sbsm.load(folder / "again.h5", COMM, problem), outputs)
    # A prediction is solved anew: well within rtol by a surrogate, and compressed to it without.
    slack = (0.05 if method == "full" else 1e-3) * then["values"].std(axis=1, keepdims=True)
    assert np.all(np.abs(now.pop("predicted") - then["predicted"]) < slack)
    for key, values in now.items():
        assert np.array(values) == pytest.approx(then[key], rel=1e-8), key


@pytest.mark.parametrize(
    ("name", "record"), [("2_declared", "Coefficient"), ("3_contact", "Ladder")]
)
def test_a_fixture_holds_what_its_format_added(name, record):
    with h5py.File(FIXTURE.with_name(f"format_{name}.h5")) as file:
        assert f'"record": "{record}"'.encode() in file["surrogate/json"][...].tobytes()


def test_a_solve_goes_on_from_a_checkpoint_of_the_first_release():
    case, path = stored_case(), FIXTURE.with_name("format_1_checkpoint.h5")
    solution = sbsm.Solver(case.problem, 1e-3).solve(300, start=path)
    assert solution.converged
    assert solution.method == "subspace"
    assert case.true_error(solution, 30) < 1.5e-3
    with pytest.raises(ValueError, match="different problem"):
        sbsm.load(path, COMM, sbsm.StochasticProblem(2 * case.form(case.u), case.u, case.bcs))


def test_the_schema_holds_every_field_of_its_classes():
    for record in schema.RECORDS.values():
        kind = record.kind
        names = getattr(kind, "_fields", None) or [f.name for f in dataclasses.fields(kind)]
        assert sorted(record.fields.values()) == sorted(names)


@pytest.mark.parallel
@pytest.mark.parametrize("name", ["darcy_with_random_head", "navier_stokes", "wave", "mixed_darcy"])
@UNDECLARED
def test_round_trip(name, folder):
    case, path = getattr(cases, name)(), folder / "solution.h5"
    solution = sbsm.Solver(case.problem, 0.05, "subspace").solve(50, seed=3)
    assert solution.method == "subspace"
    solution.save(path)
    alone = sbsm.load(path, COMM)
    alone.save(path)
    assert alone.at(POINTS) == pytest.approx(solution.at(POINTS), abs=1e-12)
    assert largest(alone.std().x.array) == pytest.approx(largest(solution.std().x.array))
    assert repr(alone) == repr(solution)
    with pytest.raises(ValueError, match="needs the problem"):
        alone.predict(10)
    loaded = sbsm.load(path, COMM, getattr(cases, name)().problem)
    assert loaded.predict(20).at(POINTS) == pytest.approx(
        solution.predict(20).at(POINTS), abs=1e-12
    )


def test_a_solution_with_history_variables_saves_and_loads(folder):
    problem = yielding_bar()
    solution = sbsm.Solver(problem, method="subspace").solve(100)
    assert solution.method == "subspace"
    solution.save(folder / "bar.h5")
    loaded = sbsm.load(folder / "bar.h5", COMM, yielding_bar())
    assert loaded.at(1.0, "all") == pytest.approx(solution.at(1.0, "all"), abs=1e-12)
    new = loaded.predict(20)
    full = sbsm.monte_carlo(problem, [1.0], 20, seed=1)[:, 0]
    assert new.at(1.0) == pytest.approx(solution.predict(20).at(1.0), abs=1e-12)
    assert new.at(1.0) == pytest.approx(full, abs=0.05 * full.std())


@pytest.mark.launches
@pytest.mark.ranks
@pytest.mark.long
@pytest.mark.parametrize(("writers", "readers"), [(2, 1), (1, 3), (3, 1)])
def test_files_move_between_numbers_of_ranks(writers, readers, tmp_path):
    launch.run(launch.ROOT / "tests" / "helpers" / "stored.py", "write", tmp_path, ranks=writers)
    assert "read 3 files" in launch.run(
        launch.ROOT / "tests" / "helpers" / "stored.py", "read", tmp_path, ranks=readers
    )


@pytest.mark.parallel
def test_a_solve_goes_on_from_a_file(folder):
    case, path = cases.advection(), folder / "checkpoint.h5"
    rough = sbsm.Solver(case.problem, 0.1).solve(100, checkpoint=path)
    fine = sbsm.Solver(case.problem, 0.01).solve(100, start=path)
    assert fine.method == "subspace"
    assert fine.history[1].rank >= rough.rank
    assert fine.history[1].error_estimate < 0.15
    assert case.true_error(fine) < 0.0125


@pytest.mark.parallel
def test_a_different_problem_is_refused(folder):
    path = folder / "solution.h5"
    sbsm.Solver(cases.elliptic(n=4).problem, 0.1).solve(40).save(path)
    others = [{"amplitude": 0.31}, {"n": 5}, {"modes": 99}, {"distribution": cases.UNIFORM}]
    for change in others:
        with pytest.raises(ValueError, match="different problem"):
            sbsm.load(path, COMM, cases.elliptic(**{"n": 4} | change).problem)


@pytest.mark.parallel
def test_a_difference_is_seen_in_any_units_and_any_branch(folder):
    domain, V = square(4)
    (u, v), x = cases.unknown(V), ufl.SpatialCoordinate(domain)

    def problem(contrast=1.0, leak=1.0, chance=1e-4, limit=9.0, jump=2.0, surge=1.0, place=1.0):
        numbers = (contrast, leak, limit, jump, surge)
        contrast, leak, limit, jump, surge = (fem.Constant(domain, n) for n in numbers)
        g, broken = sbsm.RandomVariable(domain), scipy.stats.bernoulli(chance)
        spot = fem.Function(V)
        spot.interpolate(lambda x: 1e-7 * np.abs(x[0] - place))
        k = 1e-12 * ufl.conditional(x[0] < 0.5, contrast, ufl.exp(0.3 * g))
        load = 1e-7 * leak * sbsm.RandomVariable(domain, broken)
        load += jump * ufl.conditional(g > limit, spot, 0)
        head = 1e5 * (1 - x[0]) * ufl.conditional(g > 5, surge, 1)
        bc = sbsm.dirichletbc(head, boundary_dofs(V), V)
        return sbsm.StochasticProblem((k * laplace(u, v) - load * v) * ufl.dx, u, [bc])

    sbsm.Solver(problem(), 0.1).solve(40).save(folder / "a.h5")
    sbsm.load(folder / "a.h5", COMM, problem())
    others = {"contrast": 1.001, "leak": 1.01, "chance": 1.1e-4, "limit": 9.1, "jump": 2.1}
    for name, value in (others | {"surge": 1.01, "place": 0.0}).items():
        with pytest.raises(ValueError, match="different problem"):
            sbsm.load(folder / "a.h5", COMM, problem(**{name: value}))


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("cell", "family", "degree", "shape"),
    [
        ("triangle", "Lagrange", 3, (2,)),
        ("triangle", "RT", 2, None),
        ("tetrahedron", "N1curl", 2, None),
        ("quadrilateral", "DG", 2, None),
    ],
)
def test_vectors_move_to_a_mesh_that_is_numbered_otherwise(cell, family, degree, shape):
    dim, kind = 3 if cell == "tetrahedron" else 2, mesh.CellType[cell]
    make = mesh.create_unit_cube if dim == 3 else mesh.create_unit_square
    element = basix.ufl.element(family, cell, degree, shape=shape)

    def interpolant(domain):
        f = fem.Function(fem.functionspace(domain, element))
        f.interpolate(lambda x: x[:dim] * x[0] + x[1] if f.ufl_shape else x[0] ** 2 + 3 * x[1])
        return f

    f = interpolant(make(COMM, *[2] * dim, cell_type=kind))
    layout = COMM.bcast(Layout.of(f.function_space))
    dofmap = f.function_space.dofmap
    stored = COMM.bcast(gathered(COMM, f.x.array[: dofmap.index_map.size_local * dofmap.bs]))
    generator = np.random.default_rng(0)
    cells = generator.permutation(layout.cells)
    if cell == "quadrilateral":
        cells[::2] = cells[::2, [1, 3, 0, 2]]
    else:
        cells = generator.permuted(cells, axis=1)
    g = interpolant(dataclasses.replace(layout, cells=cells).make_space(COMM).mesh)
    assert layout.match(g.function_space)(stored[None])[0] == pytest.approx(g.x.array, abs=1e-12)
    g.function_space.mesh.geometry.x[:] *= 1 + 1e-8
    assert layout.match(g.function_space) is None


@pytest.mark.parallel
@pytest.mark.parametrize("kind", ["cells", "facets"])
def test_a_solution_on_a_submesh_is_saved_and_loaded(kind, folder):
    parent, dim = square(4)[0], 2 if kind == "cells" else 1
    part = mesh.locate_entities(parent, dim, lambda x: (x[0] < 0.51) & (x[1] < dim - 0.99))
    V = fem.functionspace(mesh.create_submesh(parent, dim, part)[0], ("Lagrange", 1))
    (u, v), g = cases.unknown(V), sbsm.RandomVariable(V.mesh)
    ends = clamped(V, lambda x: np.isclose(abs(x[0] - 0.25), 0.25))
    problem = sbsm.StochasticProblem((laplace(u, v) - g * v) * ufl.dx, u, [ends])
    solution = sbsm.Solver(problem).solve(40)
    assert solution.method == "subspace"
    solution.save(folder / "a.h5")
    values = solution.at([0.25, 0.0])
    assert values == pytest.approx(solution.samples()[g][:, 0] / 32, rel=0.1 * (dim - 1) + 1e-9)
    for given in (None, problem):
        assert sbsm.load(folder / "a.h5", COMM, given).at([0.25, 0.0]) == pytest.approx(values)


def test_saving_again_keeps_the_files_mode(folder):
    solution, path = sbsm.load(FIXTURE, COMM), folder / "a.h5"
    (folder / "plain").touch()
    solution.save(path)
    assert path.stat().st_mode == (folder / "plain").stat().st_mode
    for mode in (0o600, 0o664):
        path.chmod(mode)
        solution.save(path)
        assert stat.S_IMODE(path.stat().st_mode) == mode


@pytest.mark.parallel
def test_each_kind_of_bad_file_has_its_own_error(folder):
    if COMM.rank == 0:
        whole = FIXTURE.read_bytes()
        (folder / "cut.h5").write_bytes(whole[: len(whole) // 2])
        (folder / "text.h5").write_text("x, y\n1, 2\n")
        (folder / "newer.h5").write_bytes(whole)
        with h5py.File(folder / "newer.h5", "r+") as file:
            file.attrs["version"] = 99
            offset = file["modes"].id.get_chunk_info(0).byte_offset + 100
        (folder / "flipped.h5").write_bytes(whole[:offset] + b"corrupt!" + whole[offset + 8 :])
        with h5py.File(folder / "other.h5", "w") as file:
            file["modes"] = [1.0]
    COMM.barrier()
    for name, kind, message in [
        ("cut", OSError, "truncated"),
        ("flipped", OSError, "damaged"),
        ("text", ValueError, "not a dolfinx_sbsm solution"),
        ("other", ValueError, "not a dolfinx_sbsm solution"),
        ("newer", ValueError, "version 99, which is newer.*Upgrade"),
        ("absent", FileNotFoundError, "absent"),
    ]:
        with pytest.raises(kind, match=message):
            sbsm.load(folder / f"{name}.h5", COMM)
    with pytest.raises(FileNotFoundError, match="Create it first"):
        sbsm.load(FIXTURE, COMM).save(folder / "absent" / "solution.h5")


@pytest.mark.launches
def test_a_kill_while_saving_leaves_the_earlier_file(tmp_path):
    path = tmp_path / "solution.h5"
    path.write_bytes(FIXTURE.read_bytes())
    script = """import stored, sys
solution = stored.sbsm.load(sys.argv[1], problem=stored.stored_case().problem)
solution.predict(10**8).save(sys.argv[1])"""
    process = launch.start("-c", script, path)
    while process.poll() is None and not any(
        p.stat().st_size > 10**5 for p in tmp_path.glob(".*.part")
    ):
        time.sleep(0.02)
    process.kill()
    output = launch.finish(process)
    assert process.returncode == -signal.SIGKILL, output
    assert path.read_bytes() == FIXTURE.read_bytes()
