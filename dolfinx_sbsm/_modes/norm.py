"""The inner product in which modes are chosen, ordered and cut."""

from dataclasses import dataclass, field

import numpy as np
import scipy.sparse

from .._common.arrays import Array
from .._common.parallel import allreduce
from .._common.arrays import lincomb
from .._discrete.space import Space
from .._reduction.output_jacobian import OutputJacobian

_RESOLVED = 1e-6
"""A Gram matrix shows directions down to this share of its largest."""
_ROUNDING = 1e-10
"""What is left of a vector at this share of its size is rounding."""


@dataclass
class Norm:
    """‖x‖² = Σ_f weights[f] ‖x_f‖² + xᵀ energy x + Σ ‖√w S x‖² + Σ focus x².

    Each part is relative to its own fluctuation, so a λ of 0.01 is an error of about 1%. Every
    method is collective.

    Attributes:
        energy: This rank's part of a positive matrix, applied to each row.
        output_jacobians: The outputs' slopes S, with a weight w for each of their values.
        focus: A weight for each entry (rows, dofs), large where an error would reach an output.
    """

    space: Space
    weights: Array
    energy: scipy.sparse.csr_matrix | None = None
    output_jacobians: list[tuple[OutputJacobian, Array]] = field(default_factory=list)
    focus: Array | None = None

    def apply(self, x: Array) -> Array:
        """N x, so that `space.dot(y, N x)` is the inner product."""
        result = self.space.weighted(x, self.weights)
        if self.output_jacobians:
            local = (
                np.zeros_like(x) if self.energy is None else np.stack([self.energy @ z for z in x])
            )
            for jacobian, weights in self.output_jacobians:
                jacobian.add_transposed(local, weights[:, None] * jacobian.apply(self.space, x))
            for row in local:
                self.space.halo.gather(row)
            result += local
        if self.focus is not None:
            for row, weights, own in zip(result, self.focus, x, strict=True):
                row += weights[:, None] * own
        return result

    def inner(self, x: Array, y: Array) -> Array:
        """xᵀ N y."""
        return self.space.dot(x, self.apply(y))

    def sizes(self, x: Array) -> Array:
        """The norm of each vector."""
        if not self.output_jacobians:
            return np.sqrt(self.weights @ self.space.squares(x))
        own = slice(self.space.owned)
        squares = np.einsum("jic,jic->c", x[:, own], self.apply(x)[:, own])
        return np.sqrt(np.abs(allreduce(self.space.comm, squares)))

    def complement(self, basis: Array, x: Array, least: float, most: int) -> tuple[Array, Array]:
        """The leading orthonormal directions of what an orthonormal basis leaves of x.

        Returns:
            At most `most` directions, and their singular values, which are above `least`.
        """
        x, shared = self._less(basis, x)
        gram = self.inner(x, x)
        size = np.sqrt(abs(np.trace(gram)) + np.sum(shared**2))
        values, vectors = self._spectrum(gram)
        kept = values > max(least, _RESOLVED * values.max(initial=0), _ROUNDING * size)
        kept[most:] = False
        x, values = lincomb(x, vectors[:, kept] / values[kept]), values[kept]
        if len(values) and values[-1] < max(1e-3 * values[0], 1e-4 * size):
            # Rounding has spoilt the weakest directions; a second pass mends them.
            x = self._less(basis, x)[0]
            sizes, vectors = self._spectrum(self.inner(x, x))
            x = lincomb(x, vectors / np.maximum(sizes, _RESOLVED) @ vectors.T)
        return x, values

    def _spectrum(self, gram: Array) -> tuple[Array, Array]:
        values, vectors = self.space.comm.bcast(np.linalg.eigh(gram))
        return np.sqrt(np.maximum(values[::-1], 0)), vectors[:, ::-1]

    def _less(self, basis: Array, x: Array) -> tuple[Array, Array]:
        if not basis.shape[2]:
            return x, np.zeros(0)
        shared = self.inner(basis, x)
        return x - lincomb(basis, shared), shared
