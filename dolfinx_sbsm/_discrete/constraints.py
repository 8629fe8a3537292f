"""Multi-point constraints: some dofs, the slaves, are combinations of others, the masters.

With u = P û, a solve is Pᴴ A P û = Pᴴ b. Only the data of a `dolfinx_mpc.MultiPointConstraint`
are read, so one mechanism serves blocks and stages, and that package is never imported.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from dolfinx import la
from petsc4py import PETSc

from .._common.arithmetic import SCALAR
from .._common.arrays import Array
from .._common.parallel import allreduce
from .._common.real_view import real_indices, real_matrix
from .._common.spaces import global_dofs
from .space import Space
from .unknown import Unknown

type MultiPointConstraint = Any


class Entries(NamedTuple):
    """Each slave with each of its masters, as global dofs. The same on all ranks.

    Attributes:
        every: All slaves. One with no master is zero.
    """

    slaves: Array
    masters: Array
    factors: Array
    every: Array

    def only(self, kept: Array) -> "Entries":
        """Return the pairs that a mask keeps."""
        return Entries(self.slaves[kept], self.masters[kept], self.factors[kept], self.every)


def entries_of(unknown: Unknown, given: Sequence[tuple[int, MultiPointConstraint]]) -> Entries:
    """Return the constraints of some blocks, on the space of all. Collective."""
    none = np.empty(0, dtype=int)
    found = [(none, none, np.empty(0, SCALAR), none)]
    for block, mpc in given:
        dofmap, slaves = mpc.function_space.dofmap, mpc.slaves[: mpc.num_local_slaves]
        # The constraint's own space has each master as a ghost, if not as its own dof.
        numbers = la.vector(dofmap.index_map, dofmap.index_map_bs, dtype=np.float64)
        owned = dofmap.index_map.size_local * dofmap.index_map_bs
        numbers.array[:owned] = global_dofs(unknown.V)[unknown.blocks[block].dofs[:owned]]
        numbers.scatter_forward()
        (factors, offsets), joint = mpc.coefficients(), numbers.array.astype(int)
        rows = np.repeat(np.arange(len(offsets) - 1), np.diff(offsets))
        own = np.isin(rows, slaves)
        found.append((joint[rows[own]], joint[mpc.masters.array[own]], factors[own], joint[slaves]))
    parts = (
        [part for own in unknown.V.mesh.comm.allgather(found) for part in own] if given else found
    )
    return Entries(*map(np.concatenate, zip(*parts, strict=True)))


class Constraints:
    """The map P on real views, which is the identity if there are no constraints. Collective.

    Args:
        fixed: Which local dofs are Dirichlet dofs. Such a dof may be a master.

    Attributes:
        count: How many slaves there are on all ranks.
        slaves: Which local dofs are slaves.
    """

    def __init__(self, space: Space, entries: Entries, fixed: Array) -> None:
        self._space, self.count, self.slaves = space, 0, np.zeros(space.size, dtype=bool)
        if not len(entries.every):
            return
        self._numbers = numbers = global_dofs(space.V)
        held = np.concatenate(space.comm.allgather(numbers[fixed[:: space.parts]]))
        self._entries, self._held = entries, held = _without_held(entries, held), held
        masters, columns = np.unique(entries.masters, return_inverse=True)
        own, rows = np.isin(numbers, entries.every), _places(entries.slaves, numbers)
        places = rows[rows >= 0], columns[rows >= 0]
        matrix = scipy.sparse.csr_matrix(
            (entries.factors[rows >= 0], places), (len(numbers), len(masters))
        )
        self.count, self.slaves = len(entries.every), own.repeat(space.parts)
        self._rows = np.flatnonzero(self.slaves)
        self._matrix = real_matrix(matrix[own], space.parts)
        where = _places(masters, numbers)
        self._masters = real_indices(where[where >= 0], space.parts)
        self._columns = real_indices(np.flatnonzero(where >= 0), space.parts)

    def expanded(self, x: Array) -> Array:
        """Return P x: some vectors (dofs, ...), with the slaves set from the masters."""
        if not self.count:
            return x
        values, owned = (
            np.zeros((self._matrix.shape[1], *x.shape[1:])),
            self._masters < self._space.owned,
        )
        values[self._columns[owned]] = x[self._masters[owned]]
        x = x.copy()
        x[self._rows] = self._matrix @ allreduce(self._space.comm, values)
        return x

    def condensed(self, loads: Array) -> Array:
        """Return Pᵀ loads (dofs, ...): those on the slaves are moved to their masters."""
        if not self.count:
            return loads
        owned = self._rows < self._space.owned
        moved = allreduce(self._space.comm, self._matrix[owned].T @ loads[self._rows[owned]])
        loads = loads.copy()
        loads[self._rows] = 0
        loads[self._masters] += moved[self._columns]
        return loads

    def prolongation(self) -> PETSc.Mat:
        """Return P for corrections, which are zero on the Dirichlet dofs."""
        space, entries = self._space, self._entries
        own = self._numbers[: space.owned // space.parts]
        rows = _places(entries.slaves, own)
        kept = (rows >= 0) & ~np.isin(entries.masters, self._held)
        # A slave's own entry is a stored zero, so that a product has room for its diagonal.
        values = np.append(1.0 * ~self.slaves[: space.owned : space.parts], entries.factors[kept])
        places = np.append(np.arange(len(own)), rows[kept]), np.append(own, entries.masters[kept])
        sizes = len(own), space.global_size // space.parts
        local = scipy.sparse.csr_matrix((values, places), sizes)
        csr: Any = (*(x.astype(PETSc.IntType) for x in (local.indptr, local.indices)), local.data)
        block = space.V.dofmap.index_map_bs
        return PETSc.Mat().createAIJ((sizes, sizes), block, csr=csr, comm=space.comm)


class Condenser:
    """Turns matrices A of one pattern into Pᴴ A P, with a diagonal for the slaves. Collective."""

    def __init__(self, constraints: Constraints) -> None:
        self._constraints, self._owned = constraints, list[PETSc.Mat]()

    def __call__(self, matrix: PETSc.Mat) -> PETSc.Mat:
        """Return the product, which is the same object in every call."""
        constraints, space = self._constraints, self._constraints._space
        if not constraints.count:
            return matrix
        if not self._owned:
            right = constraints.prolongation()
            self._owned = [right.copy().hermitianTranspose(), right, PETSc.Mat(), PETSc.Mat()]
        left, right, half, product = self._owned
        left.matMult(matrix.matMult(right, half), product)
        diagonal = matrix.getDiagonal()  # its own, so that a slave's row has the usual scale
        sizes = np.where(diagonal.array_r != 0, diagonal.array_r, 1)
        diagonal.array_w[:] = sizes * constraints.slaves[: space.owned : space.parts]
        product.setDiagonal(diagonal, PETSc.InsertMode.ADD_VALUES)
        diagonal.destroy()
        return product

    def destroy(self) -> None:
        """Free the matrices."""
        while self._owned:
            self._owned.pop().destroy()


def _places(wanted: Array, numbers: Array) -> Array:
    """Where some numbers stand among others, or -1."""
    order = np.argsort(numbers)
    places = np.append(order, -1)[np.searchsorted(numbers, wanted, sorter=order)]
    return np.where(np.append(numbers, -1)[places] == wanted, places, -1)


def _without_held(entries: Entries, held: Array) -> Entries:
    """Drop the slaves that are Dirichlet dofs, and refuse what no solve can impose."""
    kept = ~np.isin(entries.slaves, held)
    if not np.isin(entries.masters[~kept & (entries.factors != 0)], held).all():
        raise ValueError(
            "A dof has a Dirichlet condition, and mpc ties it to a dof that has none. Pass the "
            "conditions as bcs when the constraint is created, which leaves such dofs out."
        )
    entries = entries.only(kept)._replace(every=np.setdiff1d(entries.every, held))
    used = entries.factors != 0
    if np.isin(entries.masters[used], entries.every).any():
        raise ValueError(
            "A master of mpc is itself a slave, which dolfinx_mpc does not resolve. At a corner of "
            "a periodic cell, map each slave straight to the corner that is no slave."
        )
    return entries.only(used)
