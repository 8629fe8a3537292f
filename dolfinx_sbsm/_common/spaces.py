"""The dofs, fields and local matrices of DOLFINx spaces."""

import numpy as np
import scipy.sparse
from dolfinx import cpp, fem
from dolfinx.mesh import Mesh

from .arithmetic import COMPLEX_BUILD
from .parallel import Array, any_rank
from .real_view import real_matrix, real_view


def local_matrix(form: fem.Form, parts: int = 1) -> scipy.sparse.csr_matrix:
    """This rank's part of a bilinear form, on real views of its own and ghost dofs."""
    dofmap = form.function_spaces[0].dofmaps[0]
    size = (dofmap.index_map.size_local + dofmap.index_map.num_ghosts) * dofmap.index_map_bs
    matrix = fem.assemble_matrix(form).to_scipy(ghosted=True).tocsr()
    return real_matrix(matrix[:size, :size].copy(), parts)


def add_vector(out: Array, form: fem.Form, parts: int) -> Array:
    """Add this rank's part of a linear form to a real view, and return that."""
    # On a small mesh `fem.assemble_vector` spends longer on its dispatch than on the cells.
    own, target = form._cpp_object, np.zeros(len(out) // parts, complex) if COMPLEX_BUILD else out
    cpp.fem.assemble_vector(
        target, own, cpp.fem.pack_constants(own), cpp.fem.pack_coefficients(own)
    )
    if target is not out:
        out += real_view(target, parts)
    return out


def cell_dofs(V: fem.FunctionSpace, parts: int = 1) -> Array:
    """The unrolled dofs of each cell, in a real view: (cells, dofs per cell)."""
    dofs, size = V.dofmap.list, V.dofmap.bs * parts
    if size == 1:
        return dofs
    unrolled = dofs[:, :, None] * size + np.arange(size, dtype=dofs.dtype)
    return unrolled.reshape(len(dofs), dofs.shape[1] * size)


def fields_of(V: fem.FunctionSpace) -> list[fem.FunctionSpace]:
    """The subspaces of a mixed space that are not mixed themselves; else the space alone."""
    if not V.ufl_element().is_mixed:
        return [V]
    return [field for i in range(V.num_sub_spaces) for field in fields_of(V.sub(i))]


def showing(V: fem.FunctionSpace, count: int | None) -> fem.FunctionSpace:
    """Mark a mixed space as one whose parts after the first `count` are not the user's."""
    V._shown = count if count and count < V.num_sub_spaces else None
    return V


def shown_parts(V: fem.FunctionSpace) -> int | None:
    """How many of a space's parts are the user's, if not all are."""
    return getattr(V, "_shown", None)


def shown_fields(V: fem.FunctionSpace) -> list[fem.FunctionSpace]:
    """The fields of a space that are the user's."""
    parts = [V] if (count := shown_parts(V)) is None else map(V.sub, range(count))
    return [field for part in parts for field in fields_of(part)]


def local_size(V: fem.FunctionSpace) -> int:
    """The unrolled dofs on this rank, ghosts included."""
    index_map = V.dofmap.index_map
    return int((index_map.size_local + index_map.num_ghosts) * V.dofmap.index_map_bs)


def require_unmoved(mesh: Mesh, nodes: Array | None) -> None:
    """Refuse to go on if the mesh is no longer where it was when the solve started. Collective."""
    if any_rank(mesh.comm, not np.array_equal(np.asarray(nodes), mesh.geometry.x)):
        raise ValueError(
            "The mesh has been moved since the solve, so this would mix two domains. Restore "
            "mesh.geometry.x, or solve again."
        )


def dimension_of(mesh: Mesh) -> int:
    """The coordinates that forms see. After `uniform_refine`, `geometry.dim` is always 3."""
    return int(mesh.ufl_domain().geometric_dimension)


def global_dofs(V: fem.FunctionSpace) -> Array:
    """The global number of each unrolled local dof."""
    index_map, block = V.dofmap.index_map, V.dofmap.index_map_bs
    blocks = np.append(np.arange(*index_map.local_range), index_map.ghosts)
    return (blocks[:, None] * block + np.arange(block)).ravel()


def same_dofs(a: fem.FunctionSpace, b: fem.FunctionSpace) -> bool:
    """Whether two whole spaces have one element and one numbering on this rank's cells."""
    same = a.mesh is b.mesh and a.ufl_element() == b.ufl_element() and not len(a.component())
    return same and np.array_equal(a.dofmap.list, b.dofmap.list)


def without_extra_ghosts(V: fem.FunctionSpace) -> fem.FunctionSpace:
    """V, or its like if it has ghosts in no cell, as the space of a constraint has. Collective."""
    extra = local_size(V) > cell_dofs(V).max(initial=-1) + 1
    return fem.functionspace(V.mesh, V.ufl_element()) if any_rank(V.mesh.comm, extra) else V
