"""Expressions at many points: their values on any cell, and the work that they take."""

import tracemalloc

from plain import COMM, laplace, square

import basix.ufl
import numpy as np
import pytest
import scipy.stats
import ufl
from dolfinx import fem, mesh

import dolfinx_sbsm as sbsm
from dolfinx_sbsm._analysis.integrals import lowered
from dolfinx_sbsm._outputs.nodes import Nodes
from dolfinx_sbsm._results.views import _Interpolated

long = pytest.mark.long


def warped(cell, degree, gdim):
    """A mesh with no affine cell, unless it is of first-order simplices."""
    kind = mesh.CellType[cell]
    flat = (
        mesh.create_unit_square(COMM, 3, 2, kind)
        if cell in ("triangle", "quadrilateral")
        else mesh.create_unit_cube(COMM, 2, 2, 1, kind)
    )
    V = fem.functionspace(flat, ("Lagrange", degree))
    index_map, owned = V.dofmap.index_map, flat.topology.index_map(flat.topology.dim).size_local
    x = V.tabulate_dof_coordinates()[: index_map.size_local]
    x = x + 0.15 * np.sin(2 * x[:, [1, 2, 0]] + 1) * np.cos(x[:, [0, 0, 1]] + x[:, [2, 1, 2]])
    cells = index_map.local_to_global(V.dofmap.list[:owned].ravel()).reshape(owned, -1)
    element = basix.ufl.element("Lagrange", cell, degree, shape=(gdim,))
    return mesh.create_mesh(COMM, cells, ufl.Mesh(element), x[:, :gdim].copy())


@pytest.mark.parallel
@pytest.mark.parametrize(
    "cell, order, gdim, family",
    [
        ("quadrilateral", 1, 2, "Lagrange"),
        pytest.param("triangle", 1, 2, "N1curl", marks=long),
        pytest.param("triangle", 2, 2, "RT", marks=long),
        pytest.param("quadrilateral", 2, 2, "RT", marks=long),
        pytest.param("triangle", 2, 3, "Lagrange", marks=long),
        pytest.param("quadrilateral", 1, 3, "Lagrange", marks=long),
        pytest.param("hexahedron", 1, 3, "Lagrange", marks=long),
        pytest.param("tetrahedron", 2, 3, "Lagrange", marks=long),
    ],
)
def test_many_points_have_the_values_that_dolfinx_gives(cell, order, gdim, family):
    domain, generator = warped(cell, order, gdim), np.random.default_rng(0)
    f, x = fem.Function(fem.functionspace(domain, (family, 2))), ufl.SpatialCoordinate(domain)
    f.x.array[:] = generator.random(len(f.x.array))
    f.x.scatter_forward()
    expression = lowered(ufl.sin(fem.Constant(domain, 2.0) * x[0]) * ufl.grad(f))
    tdim = domain.topology.dim
    reference, cells = generator.uniform(0.05, 0.3, (60, tdim)), Nodes.at_centres(domain).cells
    points, exact = (
        np.concatenate(COMM.allgather(fem.Expression(e, reference, COMM).eval(domain, cells)))
        for e in (x, expression)
    )
    nodes = Nodes.at(domain, points.reshape(-1, gdim), expression)
    assert nodes.lattice is not None
    exact = exact.reshape(nodes.shape[0], -1)
    assert nodes.evaluator(expression)() == pytest.approx(exact[nodes.places], abs=1e-6)


def plate():
    domain, V = square(4, 2, cell_type=mesh.CellType.quadrilateral)
    domain.geometry.x[:, 0] += 0.3 * np.prod(domain.geometry.x[:, :2], axis=1)
    u, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
    k = sbsm.RandomVariable(domain, scipy.stats.uniform(1, 1))
    F = (laplace(u - k * x[0] ** 2, v) + (u - k * x[0] ** 2) * v) * ufl.dx
    return sbsm.StochasticProblem(F, u), k, k * u.dx(0) + x[1]


@long
@pytest.mark.parallel
def test_every_query_reads_many_points():
    problem, k, flux = plate()
    points = np.random.default_rng(0).random((150, 2))
    output = sbsm.Point(flux, points)
    solution = sbsm.Solver(problem, outputs=[output]).solve(50)
    assert solution.converged and solution.method == "subspace"
    xi = solution.samples()[k]
    exact = 2 * xi**2 * points[:, 0] + points[:, 1]
    assert sbsm.monte_carlo(problem, [output], 50) == pytest.approx(exact, rel=1e-8)
    assert solution.evaluate(output) == pytest.approx(exact, rel=1e-6)
    surrogate = solution.surrogate([output])
    assert surrogate(xi) == pytest.approx(exact, rel=1e-6)
    assert surrogate.jacobian(xi)[:, :, 0] == pytest.approx(4 * xi * points[:, 0], abs=1e-5)
    assert solution.field(flux).at(points) == pytest.approx(exact, rel=1e-6)


@long
def test_the_work_grows_linearly_with_the_points():
    problem, _, flux = plate()
    solution, evaluated, weights = sbsm.Solver(problem).solve(20), [], []
    for count in (200, 800):
        points = np.random.default_rng(0).random((count, 2))
        nodes = solution._query(sbsm.Point(flux, points), None).quantity.where
        evaluated.append(len(nodes.cells) * nodes.lattice.element.dim)
        weights.append(_Interpolated(solution.field(flux)._quantity, points)._weights.nnz)
    assert evaluated[1] == 4 * evaluated[0] and weights[1] == 4 * weights[0]


@long
def test_the_jacobian_of_many_points_takes_no_square_of_memory():
    problem, _, flux = plate()
    points = np.random.default_rng(0).random((2000, 2))
    surrogate = sbsm.Solver(problem).solve(20).surrogate([sbsm.Point(flux, points), points])
    tracemalloc.start()
    surrogate.jacobian(np.array([[1.5]]))
    most = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert most < len(points) ** 2
