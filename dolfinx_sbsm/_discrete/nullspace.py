"""The kernel of the operator, to which u is orthogonal in L2."""

import copy
from typing import Self

import numpy as np

from .._common.arrays import Array
from .._common.cells import bounding_box
from .._common.parallel import allreduce, any_rank
from .._common.real_view import real_view, scalars, times_i
from .constraints import Constraints
from .space import Space

_DEPENDENT = 1e-11
"""A vector repeats the earlier ones if less than this share of it is orthogonal to them."""
_NULL = 1e-8
"""A null vector may be off by this share, from rounding and quadrature."""
_ROUNDING = 1e-14
"""A null vector may also be off by this share of the numbers that it is a difference of."""
_ALIKE = 1e-3
"""Each vector of a deformed domain's kernel must hold this share of the given ones."""


class NullSpace:
    """Some vectors N that span a kernel, or none. Collective.

    A solve holds one dof for each vector at zero, which makes the matrix regular. Between two
    projections, that gives what Lagrange multipliers would, with any solver of PETSc's.

    Attributes:
        vectors: N, of shape (dofs, k). With the given vectors made orthonormal as Q, Qᵀ M N = 1.
        tolerance: The share by which rounding may keep them from the kernel.
        moves: Whether the domain is deformed, so that each matrix has a kernel of its own.
        pinned: The local dofs that a solve holds at zero, ghosts included.
    """

    def __init__(
        self, space: Space, vectors: Array, fixed: Array, constraints: Constraints, deformed: bool
    ) -> None:
        vectors = real_view(vectors, space.parts)
        if space.parts == 2:
            vectors = np.stack([vectors, times_i(vectors)], axis=2).reshape(space.size, -1)
        self._space, self.count = space, vectors.shape[1]
        self.tolerance, self.moves = _NULL, deformed and self.count > 0
        self.vectors, self.pinned = vectors, np.zeros(space.size, dtype=bool)
        if not self.count:
            return
        vectors, least = _orthonormal(space, space.halo.share(vectors.copy()))
        low, high = bounding_box(space.V.mesh)
        remote = np.abs([low, high]).max() / (high - low).max()
        self.tolerance = max(_NULL, _ROUNDING * max(remote, 1 / least))
        peaks = np.max(space.comm.allgather(np.abs(vectors).max(axis=0, initial=0)), axis=0)
        if any_rank(space.comm, np.any(np.abs(vectors[fixed]) > self.tolerance * peaks)):
            raise ValueError(
                "A vector of nullspace is not zero on a Dirichlet dof, so it is not in the null "
                "space. Leave out that vector, or that condition."
            )
        vectors[fixed] = 0
        gaps = np.abs(constraints.expanded(vectors) - vectors)
        if any_rank(space.comm, np.any(gaps > self.tolerance * peaks)):
            raise ValueError(
                "A vector of nullspace does not satisfy mpc, so it is not in the null space. Leave "
                "it out: a periodic cell can translate, but not rotate."
            )
        self.vectors, self._duals = vectors, space.halo.gather(space.mass @ vectors)
        self.pinned = self._pivots(constraints.slaves)

    def moved(self, vectors: Array) -> Self | None:
        """This null space with another kernel, or None if that is unlike the given vectors.

        u stays orthogonal to the given vectors, so the solutions of all samples share a subspace.
        """
        owned, other = self._space.owned, copy.copy(self)
        overlap = allreduce(self._space.comm, self._duals[:owned].T @ vectors[:owned])
        if np.linalg.svdvals(overlap)[-1] < _ALIKE:
            return None
        other.vectors = vectors @ np.linalg.inv(overlap)
        return other

    def _pivots(self, slaves: Array) -> Array:
        """The dofs that hold N most firmly: Gram-Schmidt on its rows, the longest first."""
        space, marks, parts = self._space, np.zeros(self._space.size), self._space.parts
        rows = scalars((self.vectors * ~slaves[:, None])[: space.owned, ::parts], parts)
        rows = np.vstack([rows, np.zeros(rows.shape[1])])
        for _ in range(self.count // parts):
            best = np.argmax(np.sum(np.abs(rows) ** 2, axis=1))
            offers = np.array(space.comm.allgather(rows[best]))
            row = offers[rank := np.argmax(np.sum(np.abs(offers) ** 2, axis=1))]
            if rank == space.comm.rank:
                marks[parts * best : parts * (best + 1)] = 1
            rows -= np.outer(rows @ row.conj(), row) / np.vdot(row, row)
        return space.halo.share(marks) > 0

    def _less(self, x: Array, measure: Array, direction: Array) -> Array:
        owned = self._space.owned
        return x - direction @ allreduce(self._space.comm, measure[:owned].T @ x[:owned])

    def orthogonal(self, x: Array) -> Array:
        """P x = x - N (M Q)ᵀ x, for x of shape (dofs,) or (dofs, n)."""
        return self._less(x, self._duals, self.vectors) if self.count else x

    def compatible(self, loads: Array) -> Array:
        """Return Pᵀ loads: the loads less the evenly spread load that balances them."""
        return self._less(loads, self.vectors, self._duals) if self.count else loads


def _orthonormal(space: Space, vectors: Array) -> tuple[Array, float]:
    """The vectors after Gram-Schmidt in L2, and the least share of one that was new.

    A Gram matrix would lose a rotation about a far origin, which is nearly a translation.
    """

    def products(x: Array, y: Array) -> Array:
        return allreduce(space.comm, x.T @ (space.mass @ y))

    least = 1.0
    for k, vector in enumerate(vectors.T):
        whole = np.sqrt(products(vector, vector))
        if not np.isfinite(whole):
            raise ValueError(f"Vector {k // space.parts} of nullspace holds NaN or infinity.")
        for _ in range(2):
            vector -= vectors[:, :k] @ products(vectors[:, :k], vector)
        new = np.sqrt(np.abs(products(vector, vector)))
        if new <= _DEPENDENT * whole:
            raise ValueError(
                "The vectors of nullspace are zero or linearly dependent. Give each motion once, "
                "with rotations about a centre near the mesh, and fill its Function before the "
                "problem is made."
            )
        vector /= new
        least = min(least, float(new / whole))
    return vectors, least
