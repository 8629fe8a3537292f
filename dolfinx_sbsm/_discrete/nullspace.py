"""The kernel of the operator, to which u is orthogonal in L2."""

import numpy as np

from .._common.parallel import anywhere, total
from .._samples.arrays import Array
from .space import Space

_DEPENDENT = 1e-12
"""Vectors whose normalised Gram matrix has an eigenvalue below this repeat one another."""
_FIXED = 1e-9
"""A vector may be this share of its largest entry on a Dirichlet dof, by rounding."""


class NullSpace:
    """Some vectors N with Nᵀ M N = 1, or none. Collective.

    A solve holds one dof for each vector at zero, which makes the matrix regular. Between two
    projections, that gives what Lagrange multipliers would, with any solver of PETSc's.

    Attributes:
        vectors: N, of shape (dofs, k).
        pinned: The local dofs that a solve holds at zero, ghosts included.
    """

    def __init__(self, space: Space, vectors: Array, fixed: Array) -> None:
        self._space, self.count = space, vectors.shape[1]
        self.vectors, self.pinned = vectors, np.zeros(space.size, dtype=bool)
        if not self.count:
            return
        vectors = space.halo.share(vectors.copy())
        gram = total(space.comm, vectors.T @ (space.mass @ vectors))
        norms = np.sqrt(np.diag(gram))
        if not norms.all() or np.linalg.eigvalsh(gram / np.outer(norms, norms))[0] < _DEPENDENT:
            raise ValueError(
                "The vectors of nullspace are zero or linearly dependent. Give each motion once, "
                "and fill its Function before the problem is made."
            )
        peaks = np.max(space.comm.allgather(np.abs(vectors).max(axis=0, initial=0)), axis=0)
        if anywhere(space.comm, np.any(np.abs(vectors[fixed]) > _FIXED * peaks)):
            raise ValueError(
                "A vector of nullspace is not zero on a Dirichlet dof, so it is not in the null "
                "space. Leave out that vector, or that condition."
            )
        vectors[fixed] = 0
        self.vectors = vectors @ np.linalg.inv(np.linalg.cholesky(gram)).T
        self._duals = space.halo.gather(space.mass @ self.vectors)
        self.pinned = self._pivots()

    def _pivots(self) -> Array:
        """The dofs that hold N most firmly: Gram-Schmidt on its rows, the longest first."""
        space, marks = self._space, np.zeros(self._space.size)
        rows = np.vstack([self.vectors[: space.owned], np.zeros(self.count)])
        for _ in range(self.count):
            best = np.argmax(np.sum(rows**2, axis=1))
            offers = np.array(space.comm.allgather(rows[best]))
            rank = np.argmax(np.sum(offers**2, axis=1))
            if rank == space.comm.rank:
                marks[best] = 1
            rows -= np.outer(rows @ offers[rank], offers[rank]) / (offers[rank] @ offers[rank])
        return space.halo.share(marks) > 0

    def _less(self, x: Array, measure: Array, direction: Array) -> Array:
        owned = self._space.owned
        return x - direction @ total(self._space.comm, measure[:owned].T @ x[:owned])

    def orthogonal(self, x: Array) -> Array:
        """P x = x - N (M N)ᵀ x, for x of shape (dofs,) or (dofs, n)."""
        return self._less(x, self._duals, self.vectors) if self.count else x

    def compatible(self, loads: Array) -> Array:
        """Pᵀ loads: less the evenly spread load that balances them."""
        return self._less(loads, self.vectors, self._duals) if self.count else loads
