"""Meshes whose cells are not affine, or do not fill their space. This imports only DOLFINx."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh

SHAPES = {
    "distorted quadrilaterals": ("quadrilateral", 1, 2),
    "distorted hexahedra": ("hexahedron", 1, 3),
    "second-order triangles": ("triangle", 2, 2),
    "second-order quadrilaterals": ("quadrilateral", 2, 2),
    "second-order tetrahedra": ("tetrahedron", 2, 3),
    "surface of triangles": ("triangle", 1, 3),
    "surface of quadrilaterals": ("quadrilateral", 1, 3),
    "second-order surface": ("triangle", 2, 3),
    "second-order curve": ("interval", 2, 2),
}
"""The cell, the degree of the geometry and the dimension of the space."""


def straight(comm, shape, divisions):
    """The unit interval, square or cube in cells of this kind, for `bend` to move."""
    cell, degree, gdim = SHAPES[shape]
    kind = mesh.CellType[cell]
    dim = mesh.cell_dim(kind)
    if dim == 1:
        box = mesh.create_unit_interval(MPI.COMM_SELF, divisions[0])
    else:
        create = mesh.create_unit_square if dim == 2 else mesh.create_unit_cube
        box = create(MPI.COMM_SELF, *divisions[:dim], kind)
    nodes = fem.functionspace(box, ("Lagrange", degree))
    cells, x = nodes.dofmap.list.astype(np.int64), nodes.tabulate_dof_coordinates()[:, :gdim]
    if comm.rank:
        cells, x = cells[:0], x[:0]
    element = ufl.Mesh(basix.ufl.element("Lagrange", cell, degree, shape=(gdim,)))
    ghosts = mesh.create_cell_partitioner(mesh.GhostMode.shared_facet, 2)
    return mesh.create_mesh(comm, cells, element, np.ascontiguousarray(x), ghosts)


def bend(domain, generator):
    """Move the nodes by a drawn smooth map. Its gradient is below 0.8, so no cell folds."""
    x, gdim = domain.geometry.x, domain.geometry.dim
    waves = generator.uniform(1.5, 3, (3, gdim)) * generator.choice([-1, 1], (3, gdim))
    phases = generator.uniform(0, 2 * np.pi, gdim)
    x[:, :gdim] += 0.8 / np.linalg.norm(waves[:gdim], 2) * np.sin(x @ waves + phases)


def inside(domain):
    """A point of the reference cell that lies on none of its planes of symmetry."""
    return np.array([[0.23, 0.31, 0.17][: domain.topology.dim]])
