"""A function space, described so that any partition can read its vectors back."""

from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
import scipy.spatial
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from dolfinx.common import IndexMap

from .._common.arrays import Array
from .._common.cells import cell_keys, cell_nodes, coordinates, owned_cells
from .._common.parallel import any_rank
from .._common.spaces import cell_dofs, fields_of

_SAME_POINT = 1e-10
"""Nodes this near, as a share of the mesh's size, differ by rounding alone."""


def describe_element(element: ufl.AbstractFiniteElement) -> dict[str, Any]:
    """What `make_element` needs, in plain values and arrays."""
    if element.is_mixed:
        return {"mixed": [describe_element(sub) for sub in element.sub_elements]}
    if element.sub_elements:
        symmetric = element.is_symmetric  # its reference value has only the distinct entries
        shape = (
            element.pullback.physical_value_shape(element, None)
            if symmetric
            else element.reference_value_shape
        )
        return {
            "block": describe_element(element.sub_elements[0]),
            "shape": tuple(shape),
            "symmetry": bool(symmetric),
        }
    e = element.basix_element
    plain = {"cell": e.cell_type.name, "discontinuous": e.discontinuous}
    if e.family != basix.ElementFamily.custom:
        return plain | {
            "family": e.family.name,
            "degree": e.degree,
            "lagrange_variant": e.lagrange_variant.name,
            "dpc_variant": e.dpc_variant.name,
        }
    return plain | {
        "shape": tuple(e.value_shape),
        "wcoeffs": np.array(e.wcoeffs),
        "nderivs": e.interpolation_nderivs,
        "x": [[np.array(a) for a in row] for row in e.x],
        "M": [[np.array(a) for a in row] for row in e.M],
        "map": e.map_type.name,
        "sobolev": e.sobolev_space.name,
        "polyset": e.polyset_type.name,
        "degrees": (e.embedded_subdegree, e.embedded_superdegree),
    }


def make_element(d: dict[str, Any]) -> ufl.AbstractFiniteElement:
    """The inverse of `describe_element`."""
    if "mixed" in d:
        return basix.ufl.mixed_element([make_element(sub) for sub in d["mixed"]])
    if "block" in d:
        return basix.ufl.blocked_element(
            make_element(d["block"]), d["shape"], d["symmetry"] or None
        )
    cell = basix.CellType[d["cell"]]
    if "family" in d:
        variants = basix.LagrangeVariant[d["lagrange_variant"]], basix.DPCVariant[d["dpc_variant"]]
        return basix.ufl.element(
            basix.ElementFamily[d["family"]], cell, d["degree"], *variants, d["discontinuous"]
        )
    return basix.ufl.custom_element(
        cell,
        d["shape"],
        d["wcoeffs"],
        d["x"],
        d["M"],
        d["nderivs"],
        basix.MapType[d["map"]],
        basix.SobolevSpace[d["sobolev"]],
        d["discontinuous"],
        *d["degrees"],
        basix.PolysetType[d["polyset"]],
    )


def gathered(comm: MPI.Comm, owned: Array) -> Array:
    """Every rank's rows in rank order, on rank 0."""
    parts = comm.gather(owned)
    return np.concatenate(parts) if parts else owned[:0]


def orientations(V: fem.FunctionSpace) -> Array:
    """Each local cell's orientation bits, or zeros if no dof depends on them. Collective."""
    topology = V.mesh.topology
    if not V.element.needs_dof_transformations:
        return np.zeros(len(V.dofmap.list), dtype=np.uint32)
    topology.create_entity_permutations()
    return topology.get_cell_permutation_info()


@dataclass
class Layout:
    """A mesh and a space, with cells in the order of `cell_keys`.

    Attributes:
        x: The geometry nodes (nodes, gdim).
        cells: Each cell's nodes.
        dofs: Each cell's unrolled dofs, which index the stored vectors.
        permutations: Each cell's orientation bits, for elements whose dofs depend on them.
    """

    x: Array
    cells: Array
    dofs: Array
    permutations: Array
    coordinate_element: dict[str, Any]
    element: dict[str, Any]

    @classmethod
    def of(cls, V: fem.FunctionSpace) -> "Layout":
        """The layout of V, whole on rank 0. Collective."""
        mesh, comm = V.mesh, V.mesh.comm
        owned = owned_cells(mesh)
        order = np.lexsort(gathered(comm, cell_keys(mesh, np.arange(owned))).T[::-1])

        def numbered(index_map: IndexMap, local: Array, block: int) -> Array:
            blocks = index_map.local_to_global((local[:owned] // block).ravel().astype(np.int32))
            return gathered(
                comm, blocks.reshape(local[:owned].shape) * block + local[:owned] % block
            )[order]

        nodes = mesh.geometry.index_map()
        return cls(
            gathered(comm, coordinates(mesh)[: nodes.size_local]),
            numbered(nodes, mesh.geometry.dofmaps[0], 1),
            numbered(V.dofmap.index_map, cell_dofs(V), V.dofmap.index_map_bs),
            gathered(comm, orientations(V)[:owned])[order],
            describe_element(mesh.ufl_domain().ufl_coordinate_element()),
            describe_element(V.ufl_element()),
        )

    def make_space(self, comm: MPI.Comm) -> fem.FunctionSpace:
        """Build the mesh and the space. Collective."""
        mine = slice(None if comm.rank == 0 else 0)
        domain = ufl.Mesh(make_element(self.coordinate_element))
        mesh = dmesh.create_mesh(comm, self.cells[mine], domain, np.ascontiguousarray(self.x[mine]))
        return fem.functionspace(mesh, make_element(self.element))

    def match(self, V: fem.FunctionSpace) -> "Match | None":
        """Find V's cells among the stored ones, or None if V is another space. Collective."""
        mesh, nodes = V.mesh, cell_nodes(V.mesh)
        if (
            mesh.topology.index_map(mesh.topology.dim).size_global != len(self.cells)
            or V.ufl_element() != make_element(self.element)
            or nodes.shape[1:] != (self.cells.shape[1], self.x.shape[1])
        ):
            return None
        stored = self.x[self.cells]
        cells = scipy.spatial.KDTree(stored.mean(axis=1)).query(nodes.mean(axis=1))[1]
        stored = stored[cells]
        tolerance = _SAME_POINT * np.ptp(self.x, axis=0).max() + 4 * np.spacing(abs(self.x).max())
        order, apart = np.empty(nodes.shape[:2], dtype=int), False
        for k in range(nodes.shape[1]):
            distances = np.abs(stored - nodes[:, k, None]).max(axis=2)
            order[:, k] = distances.argmin(axis=1)
            apart |= bool((distances.min(axis=1) > tolerance).any())
        if any_rank(mesh.comm, apart):
            return None
        vertices = order[:, : mesh.ufl_cell().num_vertices]
        return Match(V, self.dofs[cells], self.permutations[cells], vertices)


class Match:
    """Turns stored vectors into those of a space on the same cells. Making one is collective.

    Args:
        V: The space.
        dofs: The stored dofs of each local cell.
        permutations: Their stored orientation bits.
        vertices: For each vertex of each local cell, its place in the stored cell.
    """

    def __init__(
        self, V: fem.FunctionSpace, dofs: Array, permutations: Array, vertices: Array
    ) -> None:
        self._V, self._dofs, self._stored, self._own = V, dofs, permutations, orientations(V)
        self._fields = fields_of(V)
        turned = np.flatnonzero((vertices != np.arange(vertices.shape[1])).any(axis=1))
        orders, which = np.unique(vertices[turned], axis=0, return_inverse=True)
        self._turns = [
            (turned[which == i], [_turn(field.ufl_element(), order) for field in self._fields])
            for i, order in enumerate(orders)
        ]

    def __call__(self, stored: Array) -> Array:
        """Turn a stored vector (rows, all dofs) into this rank's (rows, local dofs)."""
        dofmap = self._V.dofmap
        size = (dofmap.index_map.size_local + dofmap.index_map.num_ghosts) * dofmap.index_map_bs
        values, dofs = np.zeros((len(stored), size)), cell_dofs(self._V)
        ends = np.cumsum([field.element.space_dimension for field in self._fields])
        for out, vector in zip(values, stored, strict=True):
            for f, part in enumerate(np.split(vector[self._dofs], ends[:-1], axis=1)):
                out[dofs[:, ends[f] - part.shape[1] : ends[f]]] = self._carried(f, part.copy())
        return values

    def _carried(self, f: int, by_cell: Array) -> Array:
        """One field's dofs, from the stored cells to the local ones through the reference cell."""
        element, block = self._fields[f].element, self._fields[f].ufl_element().block_size
        oriented = element.needs_dof_transformations and len(by_cell)
        if oriented:
            element.Tt_apply(by_cell.reshape(-1), self._stored, block)
        for cells, matrices in self._turns:
            blocks = by_cell[cells].reshape(len(cells), -1, block)
            by_cell[cells] = (matrices[f] @ blocks).reshape(len(cells), -1)
        if oriented:
            element.Tt_inv_apply(by_cell.reshape(-1), self._own, block)
        return by_cell


def _turn(element: ufl.AbstractFiniteElement, order: Array) -> Array:
    """The matrix from a cell's reference dofs to those with its vertices taken in this order."""
    e = (element.sub_elements[0] if element.sub_elements else element).basix_element
    corners = basix.geometry(e.cell_type)
    affine = np.linalg.lstsq(np.column_stack([corners, np.ones(len(order))]), corners[order])[0]
    jacobian = affine[:-1].T[None].copy()
    values = e.tabulate(0, e.points @ affine[:-1] + affine[-1])[0]  # (points, dofs, components)
    pulled = e.pull_back(
        values.reshape(1, -1, e.value_size),
        jacobian,
        np.linalg.det(jacobian),
        np.linalg.inv(jacobian),
    )
    return e.interpolation_matrix @ pulled.reshape(values.shape).transpose(2, 0, 1).reshape(
        -1, e.dim
    )
