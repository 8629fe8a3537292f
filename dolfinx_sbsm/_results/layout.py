"""A function space, described so that any partition can read its vectors back."""

from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh

from .._common.parallel import anywhere
from .._common.spaces import cell_dofs, fields_of
from .._samples.arrays import Array


def describe_element(element: Any) -> dict[str, Any]:
    """What `make_element` needs, in plain values and arrays."""
    if element.is_mixed:
        return {"mixed": [describe_element(sub) for sub in element.sub_elements]}
    if element.sub_elements:
        shape = tuple(element._block_shape)
        return {
            "block": describe_element(element.sub_elements[0]),
            "shape": shape,
            "symmetry": bool(element.is_symmetric),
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


def make_element(d: dict[str, Any]) -> Any:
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


def orientations(V: Any) -> Array:
    """Each local cell's orientation bits, or zeros if no dof depends on them. Collective."""
    topology = V.mesh.topology
    if not V.element.needs_dof_transformations:
        return np.zeros(len(V.dofmap.list), dtype=np.uint32)
    topology.create_entity_permutations()
    return topology.get_cell_permutation_info()


@dataclass
class Layout:
    """A mesh and a space, with cells in the order in which the mesh was made.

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
    def of(cls, V: Any) -> "Layout":
        """The layout of V, whole on rank 0. Collective."""
        mesh, comm = V.mesh, V.mesh.comm
        owned = mesh.topology.index_map(mesh.topology.dim).size_local
        order = np.argsort(gathered(comm, mesh.topology.original_cell_index[:owned]), kind="stable")

        def numbered(index_map: Any, local: Array, block: int) -> Array:
            blocks = index_map.local_to_global((local[:owned] // block).ravel().astype(np.int32))
            return gathered(
                comm, blocks.reshape(local[:owned].shape) * block + local[:owned] % block
            )[order]

        nodes = mesh.geometry.index_map()
        return cls(
            gathered(comm, mesh.geometry.x[: nodes.size_local, : mesh.geometry.dim]),
            numbered(nodes, mesh.geometry.dofmaps[0], 1),
            numbered(V.dofmap.index_map, cell_dofs(V), V.dofmap.index_map_bs),
            gathered(comm, orientations(V)[:owned])[order],
            describe_element(mesh.ufl_domain().ufl_coordinate_element()),
            describe_element(V.ufl_element()),
        )

    def make_space(self, comm: MPI.Comm) -> Any:
        """Build the mesh and the space. Collective."""
        mine = slice(None if comm.rank == 0 else 0)
        domain = ufl.Mesh(make_element(self.coordinate_element))
        mesh = dmesh.create_mesh(comm, self.cells[mine], domain, np.ascontiguousarray(self.x[mine]))
        return fem.functionspace(mesh, make_element(self.element))

    def cells_of(self, V: Any) -> Array | None:
        """The stored index of each local cell, or None if V is another space. Collective."""
        mesh = V.mesh
        original = np.asarray(mesh.topology.original_cell_index)
        owned = mesh.topology.index_map(mesh.topology.dim).size_local
        cells = np.searchsorted(
            np.sort(np.concatenate(mesh.comm.allgather(original[:owned]))), original
        )
        corners = mesh.geometry.x[mesh.geometry.dofmaps[0]][:, :, : mesh.geometry.dim]
        same = (
            mesh.topology.index_map(mesh.topology.dim).size_global == len(self.cells)
            and V.ufl_element() == make_element(self.element)
            and corners.shape[1:] == (self.cells.shape[1], self.x.shape[1])
            and np.allclose(corners, self.x[self.cells[cells]], rtol=0, atol=1e-10 * np.ptp(self.x))
        )
        return None if anywhere(mesh.comm, not same) else cells

    def localize(self, V: Any, cells: Array, own: Array, stored: Array) -> Array:
        """Stored vectors (rows, all dofs) as this rank's, whose cells are oriented as `own`."""
        index_map = V.dofmap.index_map
        values = np.zeros(
            (len(stored), (index_map.size_local + index_map.num_ghosts) * V.dofmap.index_map_bs)
        )
        dofs, fields = cell_dofs(V), fields_of(V)
        ends = np.cumsum([field.element.space_dimension for field in fields])
        oriented = [
            (field, slice(end - field.element.space_dimension, end))
            for field, end in zip(fields, ends, strict=True)
            if field.element.needs_dof_transformations
        ]
        for out, vector in zip(values, stored, strict=True):
            by_cell = vector[self.dofs[cells]]
            for field, columns in oriented if len(cells) else ():  # through the reference cell
                part, block = by_cell[:, columns].ravel(), field.ufl_element().block_size
                field.element.Tt_apply(part, self.permutations[cells], block)
                field.element.Tt_inv_apply(part, own, block)
                by_cell[:, columns] = part.reshape(len(cells), -1)
            out[dofs] = by_cell
        return values
