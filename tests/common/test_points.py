"""Finding points in meshes of any size, position and origin."""

from plain import COMM, square

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

from dolfinx_sbsm._common.points import locate
from dolfinx_sbsm._outputs.probe import Probe

SLOPE = np.array([1.0, -2.0, 3.0])


def unit_mesh(cell):
    if cell == "interval":
        return mesh.create_unit_interval(COMM, 7)
    if cell in ("triangle", "quadrilateral"):
        return square(5, cell_type=mesh.CellType[cell])[0]
    if cell in ("tetrahedron", "hexahedron"):
        return mesh.create_unit_cube(COMM, 2, 3, 2, mesh.CellType[cell])
    domain = square(3)[0]
    domain.topology.create_entities(1)
    if cell == "refined":
        return mesh.uniform_refine(domain)
    return mesh.create_submesh(domain, 2, mesh.locate_entities(domain, 2, lambda x: x[0] < 2))[0]


@pytest.mark.parallel
@pytest.mark.parametrize(
    "cell",
    ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron", "refined", "submesh"],
)
def test_points_are_found_at_any_scale(cell):
    for width, offset in [(1e-9, 0), (1e-6, 1e-3), (1e4, 0), (10, 5e6)]:
        domain = unit_mesh(cell)
        dim, x = domain.topology.dim, domain.geometry.x
        x[:, 0] += 0.2 * x[:, 0] * (1 - x[:, 0]) * x[:, dim - 1]  # no cell is a parallelogram
        f = fem.Function(fem.functionspace(domain, ("Lagrange", 1)))
        f.interpolate(lambda x: SLOPE @ x)
        x[:, :dim] = offset + width * x[:, :dim]
        unit = np.random.default_rng(0).uniform(-0.2, 1.2, (30, dim)).clip(0, 1)
        values = Probe(f.function_space, offset + width * unit)(f.x.array[:, None])[0]
        assert values == pytest.approx(unit @ SLOPE[:dim], abs=1e-7)
        with pytest.raises(ValueError, match="outside the mesh"):
            locate(domain, [offset + width * np.full(dim, 1 + 1e-6)])


@pytest.mark.parallel
def test_each_point_has_one_owner_and_its_reference_coordinates():
    domain, points = square(4)[0], np.array([[0.3, 0.6], [0.5, 0.5], [1, 0], [0.875, 0.875]])
    found = locate(domain, points)
    assert COMM.allreduce(1 * (found.cells >= 0)).tolist() == [1] * 4
    for point, cell, (s, t) in zip(points, found.cells, found.reference, strict=True):
        if cell >= 0:
            corners = domain.geometry.x[domain.geometry.dofmaps[0][cell], :2]
            assert [1 - s - t, s, t] @ corners == pytest.approx(point)


def test_the_right_cell_is_found_in_a_film_a_nanometre_thick():
    domain = square(10)[0]
    domain.geometry.x[:, 1] *= 1e-9
    points = np.random.default_rng(0).random((20, 2)) * [1, 1e-9]
    heights = domain.geometry.x[domain.geometry.dofmaps[0][locate(domain, points).cells], 1]
    assert np.all((heights.min(axis=1) <= points[:, 1]) & (points[:, 1] <= heights.max(axis=1)))


def test_a_point_in_the_bulge_of_a_curved_cell_is_found():
    r = np.sqrt(0.5)
    x = np.array([[0, 0], [r, -r], [r, r], [1, 0], [r / 2, r / 2], [r / 2, -r / 2]])
    element = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 2, shape=(2,)))
    domain = mesh.create_mesh(COMM, np.arange(6)[None], element, x)
    assert locate(domain, [np.cos(0.4), np.sin(0.4)]).cells.tolist() == [0]
    with pytest.raises(ValueError, match="outside the mesh"):
        locate(domain, [1.1, 0])


def test_an_expression_is_refused_as_a_point():
    V = square(1)[1]
    u = fem.Function(V)
    for wrong in (ufl.sqrt(u), ufl.grad(u), [u, 0.5], [[0.5, u]]):
        with pytest.raises(TypeError, match="UFL expression"):
            Probe(V, wrong)
