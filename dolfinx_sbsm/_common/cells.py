"""Where cells are, and an order of them that does not depend on the partition."""

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh

from .parallel import Array, allreduce, any_rank


def owned_cells(mesh: Mesh) -> int:
    """How many cells this rank owns. They come before the ghosts."""
    return mesh.topology.index_map(mesh.topology.dim).size_local


def coordinates(mesh: Mesh) -> Array:
    """The local nodes: (nodes, gdim). After `uniform_refine`, `geometry.dim` is 3 in any case."""
    return mesh.geometry.x[:, : mesh.ufl_domain().geometric_dimension]


def cell_nodes(mesh: Mesh, cells: Array | slice = np.s_[:]) -> Array:
    """The coordinates of the nodes of local cells, vertices first: (cells, nodes, gdim)."""
    return coordinates(mesh)[mesh.geometry.dofmaps[0][cells]]


def bounding_box(mesh: Mesh) -> tuple[Array, Array]:
    """The lowest and highest coordinates of the whole mesh: (gdim,) each. Collective."""
    x = coordinates(mesh)
    ends = np.array([(-x).max(axis=0, initial=-np.inf), x.max(axis=0, initial=-np.inf)])
    low, high = allreduce(mesh.comm, ends, MPI.MAX)
    return -low, high


def cell_keys(mesh: Mesh, cells: Array) -> Array:
    """Rows whose lexicographic order is the same order of cells on any partition. Collective.

    It is the order in which the mesh was made. A submesh has none, and is ordered by position.
    """
    try:
        original = np.asarray(mesh.topology.original_cell_index)
    except (RuntimeError, IndexError):
        original = np.empty(0)
    if any_rank(mesh.comm, len(original) < owned_cells(mesh)):
        # Sorted first, so that not even the rounding depends on the order of a cell's nodes.
        return np.sort(cell_nodes(mesh, cells), axis=1).mean(axis=1)
    return original[cells, None].astype(float)
