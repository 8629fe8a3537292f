"""Saved solutions, exports and plots."""

import signal
import time
import xml.etree.ElementTree as ElementTree

import cases
import launch
from plain import COMM, largest
from stored import FIXTURE, POINTS, stored_case

import h5py
import matplotlib
import meshio
import numpy as np
import pytest
import ufl

import dolfinx_sbsm as sbsm

matplotlib.use("Agg")


def test_a_file_of_format_1_still_opens():
    expected = np.loadtxt(FIXTURE.with_suffix(".txt"))
    assert sbsm.load(FIXTURE, COMM).at(POINTS) == pytest.approx(expected, abs=1e-12)
    solution = sbsm.load(FIXTURE, COMM, stored_case().problem)
    assert solution.converged
    assert len(solution.history) > 1
    assert solution.predict(len(expected), seed=0).at(POINTS) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parallel
@pytest.mark.parametrize("name", ["darcy_with_random_head", "navier_stokes", "wave", "mixed_darcy"])
def test_round_trip(name, folder):
    case, path = getattr(cases, name)(), folder / "solution.h5"
    solution = sbsm.Solver(case.problem, 0.05).solve(50, seed=3)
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


@pytest.mark.launches
@pytest.mark.ranks
@pytest.mark.parametrize(("writers", "readers"), [(1, 3), (3, 1)])
def test_files_move_between_numbers_of_ranks(writers, readers, tmp_path):
    launch.run(launch.ROOT / "tests" / "helpers" / "stored.py", "write", tmp_path, ranks=writers)
    assert "read 2 files" in launch.run(
        launch.ROOT / "tests" / "helpers" / "stored.py", "read", tmp_path, ranks=readers
    )


@pytest.mark.parallel
def test_a_solve_goes_on_from_a_file(folder):
    case, path = cases.advection(), folder / "checkpoint.h5"
    rough = sbsm.Solver(case.problem, 0.1).solve(100, checkpoint=path)
    fine = sbsm.Solver(case.problem, 0.01).solve(100, start=path)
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
def test_each_kind_of_bad_file_has_its_own_error(folder):
    if COMM.rank == 0:
        whole = FIXTURE.read_bytes()
        (folder / "cut.h5").write_bytes(whole[: len(whole) // 2])
        (folder / "text.h5").write_text("x, y\n1, 2\n")
        (folder / "newer.h5").write_bytes(whole)
        with h5py.File(folder / "newer.h5", "r+") as file:
            file.attrs["version"] = 2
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
        ("newer", ValueError, "version 2, which is newer.*Upgrade"),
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


@pytest.mark.parallel
@pytest.mark.parametrize("name", ["heat", "navier_stokes"])
def test_meshio_reads_the_export(name, folder):
    solution = sbsm.Solver(getattr(cases, name)().problem, 0.05).solve(40)
    solution.export(folder / "u.pvd")
    COMM.barrier()
    steps = list(ElementTree.parse(folder / "u.pvd").iter("DataSet"))
    assert len(steps) == (1 if solution.times is None else len(solution.times))
    step = steps[len(steps) // 2]
    moment = None if solution.times is None else float(step.get("timestep"))
    piece = next(ElementTree.parse(folder / step.get("file")).iter("Piece")).get("Source")
    # meshio refuses the version number that DOLFINx writes, though not what follows it.
    copy = folder / f"piece{COMM.rank}.vtu"
    copy.write_text((folder / piece).read_text().replace('version="2.2"', 'version="0.1"'))
    grid = meshio.read(copy)
    values = solution.at(grid.points, time=moment)
    suffix, values = ("", values) if name == "heat" else ("_field_1", values[:, :, 2])
    assert grid.point_data["mean" + suffix].ravel() == pytest.approx(values.mean(axis=0), abs=1e-10)
    assert grid.point_data["std" + suffix].ravel() == pytest.approx(values.std(axis=0), abs=1e-7)
    modes = np.array([grid.point_data[f"mode_{k}{suffix}"].ravel() for k in range(solution.rank)])
    assert solution.coefficients @ modes == pytest.approx(values, abs=1e-10)


def test_export_as_xdmf(folder):
    solution = sbsm.load(FIXTURE, COMM)
    solution.export(folder / "u.xdmf", num_modes=1)
    with h5py.File(folder / "u.h5") as file:
        points, std = file["Mesh/mesh/geometry"][...], file["Function/std/0"][...]
        assert set(file["Function"]) == {"mean", "std", "mode_0"}
    assert std.ravel() == pytest.approx(solution.at(points).std(axis=0), abs=1e-9)
    with pytest.raises(ValueError, match=r"\.pvd or \.xdmf"):
        solution.export(folder / "u.png")


@pytest.mark.parallel
def test_plots_show_the_solutions_numbers():
    case = cases.heat()
    solution, point = sbsm.Solver(case.problem, 0.05).solve(500), (0.5, 0.5)
    plot, values = sbsm.plot, solution.at(point, time="all")
    x, density = plot.pdf(values[:, -1]).lines[0].get_data()
    assert np.trapezoid([density, x * density], x) == pytest.approx(
        [1, values[:, -1].mean()], rel=0.01
    )
    assert plot.band(solution, point).lines[0].get_ydata() == pytest.approx(
        np.median(values, axis=0)
    )
    assert plot.convergence(solution).lines[-1].get_ydata() == [solution.error_estimate]
    assert plot.field(solution.std()).collections[0].get_array().max() == pytest.approx(
        largest(solution.std().x.array)
    )
    indices = solution.sobol_indices(case.u * ufl.dx, num_samples=500)
    assert [bar.get_height() for bar in plot.sobol(indices).patches[3:]] == list(
        indices.total.values()
    )
    line = sbsm.Solver(cases.burgers(10, 2, 3).problem, 0.1).solve(40).mean()
    assert plot.field(line).lines[0].get_ydata().max() == pytest.approx(largest(line.x.array))
    matplotlib.pyplot.close("all")
