"""A quadratic term with random coefficients, less its smallest products."""

import numpy as np

from .._common.arrays import Array, Batch, select
from .terms import Polynomial

_TRIED = 256
"""The samples that decide how many modes lead."""


class Clipped:
    """Σ θ_a T[a, :, i, j] λ_i λ_j, with θ at its mean wherever neither i nor j is a leading mode.

    Attributes:
        tensor: The rows of T for the leading modes, which stand for their columns too.
    """

    def __init__(self, term: Polynomial, mean: Array, leading: int) -> None:
        self.theta, self._mean = term.theta, mean
        self._usual = np.tensordot(mean, term.tensor, 1).transpose(1, 0, 2)
        self.tensor = term.tensor[:, :, :leading].copy()
        self.tensor[..., leading:] *= 2

    def value(self, theta: Array, lam: Array) -> Array:
        """Shape (n, equations)."""
        rows = np.tensordot(theta - self._mean, self.tensor, 1)
        partial = np.tensordot(lam, self._usual, 1)
        partial += np.einsum("ni,neij->nej", lam[:, : rows.shape[2]], rows)
        return np.einsum("nej,nj->ne", partial, lam)


def clipped(term: Polynomial, batch: Batch, lam: Array, tolerance: Array) -> Polynomial | Clipped:
    """The cheapest form of a term that is within a tolerance in each equation at these samples."""
    if term.degree != 2 or len(term.tensor) == 1:
        return term
    theta, lam = term.theta(select(batch, slice(_TRIED))), lam[:_TRIED]
    exact, leading = term.value(theta, lam), 1
    while 2 * leading <= lam.shape[1]:
        short = Clipped(term, theta.mean(axis=0), leading)
        if np.all(np.mean((short.value(theta, lam) - exact) ** 2, axis=0) <= tolerance**2):
            return short
        leading *= 2
    return term
