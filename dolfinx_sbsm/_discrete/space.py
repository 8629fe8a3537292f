"""The L2 inner product over space and time, field by field."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem

from .._common.arrays import Array, spans
from .._common.jit import compile_form
from .._common.parallel import Halo, allreduce
from .._common.spaces import cell_dofs, fields_of, local_matrix, require_unmoved


class Space:
    """Space-time vectors on V, as real views. Every method is collective.

    Attributes:
        parts: 2 if the values are complex. A dof then means a real or an imaginary part.
        size: The local dofs, ghosts included.
        owned: Those that are not ghosts; they come first.
        time_weights: One per row.
    """

    def __init__(self, V: fem.FunctionSpace, time_weights: Array, parts: int = 1) -> None:
        self.V, self.comm, self.time_weights = V, V.mesh.comm, time_weights
        self.parts, index_map, block = parts, V.dofmap.index_map, V.dofmap.index_map_bs * parts
        self.owned = index_map.size_local * block
        self.size = self.owned + index_map.num_ghosts * block
        self.global_size = index_map.size_global * block
        self.halo = Halo(self.comm, index_map, block)
        self.field_count = len(fields_of(V))
        field = np.zeros(self.size)
        for f, subspace in enumerate(fields_of(V)[1:], start=1):
            field[cell_dofs(subspace, parts)] = f
        self.field = self.halo.share(field).astype(int)
        self._nodes = V.mesh.geometry.x.copy()

    def require_unmoved(self) -> None:
        """Refuse to go on if the mesh is no longer where it was when the solve started."""
        require_unmoved(self.V.mesh, self._nodes)

    @property
    def entries(self) -> int:
        """The length of a space-time vector on an average rank; the same on all."""
        return len(self.time_weights) * -(-self.global_size // self.comm.size)

    @cached_property
    def mass(self) -> scipy.sparse.csr_matrix:
        """This rank's cells' part of the mass matrix."""
        V = self.V
        form = compile_form(ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx)
        matrix = local_matrix(form, self.parts)
        matrix.eliminate_zeros()  # between components, and between fields
        return matrix

    def zeros(self, columns: int) -> Array:
        """Return so many zero space-time vectors: (rows, dofs, columns)."""
        return np.zeros((len(self.time_weights), self.size, columns))

    def batches(self, columns: int) -> Iterator[slice]:
        """Return slices of so many columns, each cheap to hold as space-time vectors."""
        return spans(columns, max(8, 2**22 // (len(self.time_weights) * self.global_size)))

    def finite(self, x: Array) -> Array:
        """Which vectors hold no NaN and nothing that would overflow a norm."""
        with np.errstate(all="ignore"):
            return np.isfinite(allreduce(self.comm, np.einsum("jic,jic->c", x, x)))

    def weighted(self, x: Array, weights: Array) -> Array:
        """M x, with field f weighted by weights[f], so that `dot(y, M x)` is an inner product."""
        result = np.empty_like(x)
        for j, tau in enumerate(self.time_weights):
            result[j] = self.halo.gather(self.mass @ x[j])
            result[j] *= tau * (weights[0] if len(weights) == 1 else weights[self.field, None])
        return result

    def dot(self, x: Array, y: Array) -> Array:
        """Return the Euclidean products xᵀ y of two arrays of space-time vectors."""
        if self.owned == self.size:
            return allreduce(self.comm, _flat(x).T @ _flat(y))
        owned = self.owned
        return allreduce(self.comm, sum(a[:owned].T @ b[:owned] for a, b in zip(x, y, strict=True)))

    def inner(self, x: Array, y: Array, weights: Array) -> Array:
        """Return the L2 inner products xᵀ M y, with a weight for each field."""
        return self.dot(x, self.weighted(y, weights))

    def grams(self, x: Array) -> Array:
        """xᵀ M x for each field: (fields, columns, columns)."""
        return np.array([self.inner(x, x, unit) for unit in np.eye(self.field_count)])

    def squares(self, x: Array) -> Array:
        """The squared norm of each field of each vector: (fields, columns)."""
        result = np.zeros((self.field_count, x.shape[2]))
        member = (self.field == np.arange(self.field_count)[:, None]) * 1.0
        for j in np.flatnonzero(self.time_weights):
            product = self.mass @ x[j]
            product *= x[j]
            result += self.time_weights[j] * (member @ product)
        return np.maximum(allreduce(self.comm, result), 0)


def _flat(x: Array) -> Array:
    return x.reshape(x.shape[0] * x.shape[1], x.shape[2])
