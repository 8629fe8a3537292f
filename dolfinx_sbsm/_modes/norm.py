"""The inner product in which modes are chosen, ordered and cut."""

from dataclasses import dataclass, field

import numpy as np
import scipy.sparse

from .._common.arrays import Array
from .._common.basis import Basis
from .._common.parallel import allreduce
from .._discrete.space import Space
from .._reduction.output_jacobian import OutputJacobian


@dataclass
class Norm:
    """‖x‖² = Σ_f weights[f] ‖x_f‖² + xᵀ energy x + Σ ‖√w S x‖² + Σ adjoint_weight x².

    Each part is relative to its own fluctuation, so a λ of 0.01 is an error of about 1%. Every
    method is collective.

    Attributes:
        energy: This rank's part of a positive matrix, applied to each row.
        output_jacobians: The outputs' Jacobians S, with a weight w for each of their values.
        adjoint_weight: For each entry (rows, dofs), large where an error would reach an output.
    """

    space: Space
    weights: Array
    energy: scipy.sparse.csr_matrix | None = None
    output_jacobians: list[tuple[OutputJacobian, Array]] = field(default_factory=list)
    adjoint_weight: Array | None = None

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
        if self.adjoint_weight is not None:
            for row, weights, own in zip(result, self.adjoint_weight, x, strict=True):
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

    def basis(self, vectors: Array) -> Basis:
        """Return the basis of some vectors that are orthonormal in this norm."""
        return Basis(self.space.comm, self.inner, vectors)
