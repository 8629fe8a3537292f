"""A write that fails says so, and loses neither the earlier file nor the solve."""

import contextlib
import errno
import fcntl
import os
import resource
import signal
import stat

import launch
from plain import COMM, clamped, side

import h5py
import numpy as np
import pytest
import scipy.stats
import ufl
from dolfinx import fem, mesh

import dolfinx_sbsm as sbsm
from dolfinx_sbsm._results import drafts


def rod(cells=8, eigen=False):
    """-k u'' = 1 with u(0) = u'(1) = 0, so u(1) = 1 / 2k; or its vibrations."""
    domain = mesh.create_unit_interval(COMM, cells)
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, w, v = fem.Function(V), ufl.TrialFunction(V), ufl.TestFunction(V)
    k, bcs = sbsm.RandomVariable(domain, scipy.stats.uniform(1, 1)), [clamped(V, side(0, 0))]
    if eigen:
        pair = k * w.dx(0) * v.dx(0) * ufl.dx, w * v * ufl.dx
        return sbsm.StochasticEigenproblem(*pair, bcs), domain
    return sbsm.StochasticProblem((k * u.dx(0) * v.dx(0) - v) * ufl.dx, u, bcs), domain


def tip(solution):
    (k,) = solution.samples().values()
    return 0.5 / k[:, 0]


def contents(folder):
    COMM.barrier()
    found = {path.name: path.is_file() and path.read_bytes() for path in folder.iterdir()}
    COMM.barrier()
    return found


@contextlib.contextmanager
def room_for(size):
    """A limit on the size of files stands for a full disk."""
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, usual[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)


def fill_the_disk(folder):
    """Every writer, with room for nothing, for part of its largest file, and for nearly all."""
    problem, _ = rod(300)
    solution = sbsm.Solver(problem).solve(3000)
    modes = sbsm.Solver(rod(300, eigen=True)[0]).solve(300)
    field = solution.field(problem.inputs[0] * problem._posed.unknown.functions[0])
    writers = [(x.save, "u.h5") for x in (solution, modes)]
    writers += [(x.export, f"u.{end}") for x in (solution, modes, field) for end in ("pvd", "xdmf")]
    for n, (write, name) in enumerate(writers):
        (folder / str(n)).mkdir(exist_ok=True)
        write(path := folder / str(n) / name)
        before = contents(path.parent)
        largest = max(map(len, before.values()))
        for size in (0, 100, largest // 3, 2 * largest // 3, largest - 5):
            with room_for(size), pytest.raises(OSError, match=f"{name} could not be written"):
                write(path)
            assert contents(path.parent) == before, (name, size)
        write(path)
        assert contents(path.parent).keys() == before.keys()

    before = contents(folder / "0")
    with room_for(20_000), pytest.warns(UserWarning, match="checkpoint was not saved"):
        again = sbsm.Solver(problem).solve(3000, checkpoint=folder / "0" / "u.h5")
    assert again.converged
    assert again.at(1.0) == pytest.approx(tip(again), rel=1e-3)
    assert contents(folder / "0") == before


@pytest.mark.long
@pytest.mark.launches
@pytest.mark.parametrize("ranks", [1, 2])
def test_a_full_disk_is_an_error_that_can_be_caught(ranks, tmp_path):
    script = (
        "import pathlib, sys, test_safe_writing as t; t.fill_the_disk(pathlib.Path(sys.argv[1]))"
    )
    launch.run("-c", script, tmp_path, ranks=ranks, cwd=os.path.dirname(__file__))


@pytest.mark.parallel
def test_a_locked_solution_loads_and_survives_an_export(folder):
    solution = sbsm.Solver(rod()[0]).solve(100)
    solution.save(path := folder / "rod.h5")
    before = path.read_bytes()
    with path.open("r+b") as viewer:
        if COMM.rank == 0:
            fcntl.flock(viewer, fcntl.LOCK_EX)
        assert sbsm.load(path, COMM).at(1.0) == pytest.approx(tip(solution), rel=1e-3)
        solution.export(folder / "rod.xdmf")
    assert path.read_bytes() == before


def test_an_export_overwrites_no_data_but_an_exports(folder):
    solution = sbsm.Solver(rod()[0]).solve(100)
    solution.save(folder / "cut.h5")
    os.truncate(folder / "cut.h5", 5000)
    with h5py.File(folder / "measured.h5", "w") as file:
        file["strain"] = [1.0]
    before = contents(folder)
    for _ in range(2):
        for name in ("cut", "measured"):
            solution.export(folder / f"{name}.xdmf")
    after = contents(folder)
    assert before.items() <= after.items()
    assert len(after) == 6
    with h5py.File(folder / "cut-xdmf.h5") as viewer:  # an open export is replaced too
        solution.export(folder / "cut.xdmf", num_modes=0)
        assert "mode_0" in viewer["Function"]
    with h5py.File(folder / "cut-xdmf.h5") as file:
        assert set(file["Function"]) == {"mean", "std"}


@pytest.mark.parametrize("call", ["chown", "chmod", "fsync", "posix_fallocate"])
def test_a_file_system_need_not_offer_every_call(call, folder, monkeypatch):
    def refuse(*_, **__):
        raise OSError(errno.EINVAL, os.strerror(errno.EINVAL))

    solver, path = sbsm.Solver(rod()[0]), folder / "rod.h5"
    solver.solve(50).save(path)
    path.chmod(0o600)
    monkeypatch.setattr(os, call, refuse, raising=False)
    solution = solver.solve(100, checkpoint=path)
    for _ in range(2):
        solution.export(folder / "picture.xdmf")
    assert sbsm.load(path, COMM).at(1.0) == pytest.approx(tip(solution), rel=1e-3)
    assert stat.S_IMODE(path.stat().st_mode) == 0o600


def test_ctrl_c_during_a_save_leaves_the_earlier_file(folder, monkeypatch):
    def write(self, data):
        signal.raise_signal(signal.SIGINT)
        return usual(self, data)

    solution, usual = sbsm.Solver(rod()[0]).solve(100), drafts._Sink.write
    solution.save(folder / "rod.h5")
    before = contents(folder)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(drafts._Sink, "write", write)
        solution.predict(50).save(folder / "rod.h5")
    assert contents(folder) == before
    assert sbsm.load(folder / "rod.h5").at(1.0) == pytest.approx(tip(solution), rel=1e-3)


@pytest.mark.parametrize("damage", ["no chunks", "an empty chunk"])
def test_a_damaged_index_of_chunks_is_not_read_as_zeros(damage, folder):
    sbsm.Solver(rod()[0]).solve(100).save(path := folder / "rod.h5")
    with h5py.File(path) as file:
        if not hasattr(file["modes"].id, "chunk_iter"):
            pytest.skip("this HDF5 cannot list chunks")
        address = file["modes"].id.get_chunk_info(0).byte_offset
    data = bytearray(path.read_bytes())
    # A node of the index has its number of entries at byte 6, and its first chunk's size at 24.
    node = data.rindex(b"TREE", 0, data.index(address.to_bytes(8, "little")))
    at = node + (6 if damage == "no chunks" else 24)
    data[at : at + 2] = bytes(2)
    path.write_bytes(data)
    with pytest.raises(OSError, match=r"damaged \(part of modes"):
        sbsm.load(path)


def test_odd_targets_are_written_or_refused_by_name(folder):
    problem, _ = rod()
    solution = sbsm.Solver(problem).solve(100)
    solution.save(longest := folder / ("a" * 252 + ".h5"))
    assert sbsm.load(longest).num_samples == 100
    os.mkfifo(folder / "pipe")
    with pytest.raises(FileExistsError, match="pipe"):
        solution.save(folder / "pipe")
    with pytest.raises(TypeError, match="checkpoint must be the name of a file"):
        sbsm.Solver(problem).solve(100, checkpoint=True)
    with pytest.raises(TypeError, match=r"comm must be.*load\(path, comm, problem\)"):
        sbsm.load(longest, problem)


@pytest.mark.parallel
@pytest.mark.parametrize("loaded", [False, True])
def test_a_moved_mesh_is_saved_as_it_was_solved(loaded, folder):
    problem, domain = rod()
    solution = sbsm.Solver(problem).solve(100)
    exact = tip(solution)
    if loaded:
        solution.save(folder / "first.h5")
        solution = sbsm.load(folder / "first.h5", COMM)
        domain = solution.mean().function_space.mesh
    domain.geometry.x[:] *= 2
    moved = domain.geometry.x.copy()
    solution.save(folder / "rod.h5")
    assert np.array_equal(domain.geometry.x, moved)
    assert sbsm.load(folder / "rod.h5", COMM).at(1.0) == pytest.approx(exact, rel=1e-3)
    for query in (lambda: solution.at(1.0), lambda: solution.export(folder / "rod.pvd")):
        with pytest.raises(ValueError, match="moved"):
            query()


@pytest.mark.parallel
def test_no_view_reads_a_moved_mesh(folder):
    problem, domain = rod(eigen=True)
    modes = sbsm.Solver(problem).solve(100)
    view = modes.eigenfunction(0)
    plain, other = rod()
    field = sbsm.Solver(plain).solve(100).field(ufl.SpatialCoordinate(other)[0] * plain.inputs[0])
    field.mean()
    domain.geometry.x[:] *= 2
    other.geometry.x[:] *= 2
    queries = [lambda: view.at(0.5), lambda: modes.eigenfunction(0).at(0.5)]
    queries += [lambda x=x: x.export(folder / "u.pvd") for x in (modes, view, field)]
    for query in queries:
        with pytest.raises(ValueError, match="moved"):
            query()
    modes.save(folder / "modes.h5")
    values = sbsm.load(folder / "modes.h5", COMM).eigenfunction(0).at(0.5)
    assert np.abs(values) == pytest.approx(np.sqrt(2) * np.sin(np.pi / 4), rel=0.01)
