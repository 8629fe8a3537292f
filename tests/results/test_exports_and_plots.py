"""Files for ParaView, and figures."""

import xml.etree.ElementTree as ElementTree

import cases
from plain import COMM, largest
from stored import (
    FIXTURE,
)

import basix.ufl
import h5py
import matplotlib
import meshio
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import dolfinx_sbsm as sbsm
from dolfinx_sbsm._results import export

matplotlib.use("Agg")
UNDECLARED = pytest.mark.filterwarnings("ignore:The value of u at .* is off by")
"""A coarse solution tests an export as well as any, though its point values truthfully warn."""


@pytest.mark.parallel
@pytest.mark.parametrize("name", ["heat", "navier_stokes"])
@UNDECLARED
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
def test_no_name_of_an_export_loses_data(folder):
    solution = sbsm.load(FIXTURE.with_name("format_1_transient.h5"), COMM)
    names, pieces = ["run_0.5.pvd", "run_0.7.pvd", "run_0.pvd"], set()
    for name in names:
        solution.export(folder / name)
        pieces |= {step.get("file") for step in ElementTree.parse(folder / name).iter("DataSet")}
    assert sum((folder / piece).exists() for piece in pieces) == 3 * len(solution.times)

    solution.save(folder / "a.h5")
    solution.export(folder / "a.xdmf")
    assert sbsm.load(folder / "a.h5", COMM).rank == solution.rank
    data, where = list(ElementTree.parse(folder / "a.xdmf").iter("DataItem"))[-1].text.split(":")
    with h5py.File(folder / data) as file:
        assert file[where].shape == (16, 1)
    solution.export(folder / "b.xdmf")
    with pytest.raises(FileExistsError, match=r"data of b\.xdmf"):
        solution.save(folder / "b.h5")
    solution.save(folder / "c.pvd")
    with pytest.raises(FileExistsError, match="saved solution"):
        solution.export(folder / "c.pvd")


def test_a_symmetric_tensor_is_exported_in_full(folder):
    element = basix.ufl.element("Lagrange", "tetrahedron", 1, shape=(3, 3), symmetry=True)
    V = fem.functionspace(mesh.create_unit_cube(COMM, 1, 1, 1), element)
    stress, matrix = fem.Function(V), [[1.0, 2, 3], [2, 4, 5], [3, 5, 6]]
    stress.x.array[:] = np.tile([1, 2, 4, 3, 5, 6], 8)
    for ending in ("pvd", "xdmf"):
        export.write_functions(folder / f"s.{ending}", V, [(0.0, [("stress", stress)])])
    with h5py.File(folder / "s.h5") as file:
        assert file["Function/stress/0"][...] == pytest.approx(np.tile(np.ravel(matrix), (8, 1)))


@pytest.mark.parallel
def test_plots_show_the_solutions_numbers():
    case = cases.heat()
    solution, point = sbsm.Solver(case.problem, 0.03).solve(500), (0.5, 0.5)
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
