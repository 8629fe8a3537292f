"""Points of the true curve or surface, which lie beside the mesh."""

from plain import COMM

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import dolfinx_sbsm as sbsm
from dolfinx_sbsm._common.points import locate


def on_cylinder(angle, height):
    return np.column_stack(np.broadcast_arrays(np.sin(angle), np.cos(angle), height))


def shell(cell, degree, gdim, radius):
    """Eight cells span 1.6 radians of a circle, or of a cylinder as high as its radius."""
    element = basix.ufl.element("Lagrange", cell, degree, shape=(gdim,))
    flat = (
        mesh.create_unit_interval(COMM, 8)
        if cell == "interval"
        else mesh.create_unit_square(COMM, 8, 4, mesh.CellType[cell])
    )
    V = fem.functionspace(flat, ("Lagrange", degree))
    index_map, owned = V.dofmap.index_map, flat.topology.index_map(flat.topology.dim).size_local
    s, t, _ = V.tabulate_dof_coordinates()[: index_map.size_local].T
    cells = index_map.local_to_global(V.dofmap.list[:owned].ravel()).reshape(owned, -1)
    nodes = radius * on_cylinder(1.6 * s, t)[:, :gdim]
    return mesh.create_mesh(COMM, cells, ufl.Mesh(element), nodes)


SHELLS = [
    ("interval", 1, 2),
    ("interval", 2, 3),
    ("triangle", 1, 3),
    ("triangle", 2, 3),
    ("quadrilateral", 1, 3),
    ("quadrilateral", 2, 3),
]


@pytest.mark.parallel
@pytest.mark.parametrize("cell, degree, gdim", SHELLS)
def test_a_point_is_taken_to_the_nearest_point_at_any_scale(cell, degree, gdim):
    generator = np.random.default_rng(0)
    angles = np.append(generator.uniform(0, 1.6, 40), [0, 0.6, 1.6])
    true = on_cylinder(angles, generator.random(len(angles)) * (cell != "interval"))
    exact = true.copy()
    if degree == 1:  # the foot on the chord
        normal = on_cylinder(0.2 * np.minimum(angles // 0.2, 7) + 0.1, 0)
        exact -= (np.sum(true * normal, axis=1) - np.cos(0.1))[:, None] * normal
    for radius in (1e-8, 5.0, 6e6):
        domain = shell(cell, degree, gdim, radius)
        found = locate(domain, radius * true[:, :gdim])
        assert found.nearest / radius == pytest.approx(exact, abs=1e-9 if degree == 1 else 1e-5)
        assert COMM.allreduce(1 * (found.cells >= 0)).tolist() == [1] * len(true)
        above_a_node = locate(domain, 1.02 * radius * on_cylinder(0.6, 0)[:, :gdim]).nearest
        assert above_a_node / radius == pytest.approx(on_cylinder(0.6, 0), abs=1e-4)
        for wrong in (1.1 * on_cylinder(0.5, 0), on_cylinder(1.65, 0)):
            with pytest.raises(ValueError, match=r"The mesh is a (curve|surface)"):
                locate(domain, radius * wrong[:, :gdim])


@pytest.mark.parallel
@pytest.mark.parametrize(
    "cell, degree, gdim", [SHELLS[0], pytest.param(*SHELLS[-1], marks=pytest.mark.long)]
)
def test_every_query_reads_a_gauge_on_the_true_surface(cell, degree, gdim):
    domain = shell(cell, degree, gdim, 5.0)
    V, k = fem.functionspace(domain, ("Lagrange", degree)), sbsm.RandomVariable(domain)
    u, y = fem.Function(V), ufl.SpatialCoordinate(domain)[1]
    problem = sbsm.StochasticProblem((u - k * y) * ufl.TestFunction(V) * ufl.dx, u)
    gauge, solution = 5 * on_cylinder(0.5, 0.3)[0, :gdim], sbsm.Solver(problem).solve(20)
    assert solution.method == "subspace"
    exact = solution.samples()[k][:, 0] * gauge[1] * (np.cos(0.1) if degree == 1 else 1)
    for values in (
        solution.at(gauge),
        solution.evaluate(sbsm.Point(u, gauge)),
        solution.field(u).at(gauge),
        sbsm.monte_carlo(problem, [gauge], 20)[:, 0],
    ):
        assert values == pytest.approx(exact, rel=1e-6)
