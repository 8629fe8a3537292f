"""An orthonormal basis in a given inner product, and its proper orthogonal decomposition (POD).

The vectors of an array are its slices along the last axis.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from .arrays import Array, lincomb

_RESOLVED = 1e-6
"""A Gram matrix shows singular values down to this share of the largest."""
_LARGE = 128
_ROUNDING = 1e-10
"""What is left of a vector at this share of its size is rounding."""


class POD(NamedTuple):
    """Principal axes as the columns of `axes`, and the sum of squares along each, descending."""

    energies: Array
    axes: Array

    def rank(self, discard: float) -> int:
        """Return the fewest leading axes that leave out an energy of at most `discard`."""
        return int(np.count_nonzero(np.cumsum(self.energies[::-1]) > discard))


def pod(comm: MPI.Comm, coefficients: Array) -> POD:
    """Return the POD of coefficients (snapshots, size), the same on every rank. Collective."""
    count, size = coefficients.shape
    if count > size > _LARGE:  # several times faster, where rounding leaves the last energy
        energies, axes = comm.bcast(np.linalg.eigh(coefficients.T @ coefficients))
        if energies[0] > _RESOLVED**2 * energies[-1]:
            return POD(energies[::-1], axes[:, ::-1])
    rows = np.linalg.qr(coefficients, mode="r") if count > size else coefficients
    values, axes = comm.bcast(np.linalg.svd(rows)[1:])
    return POD(np.pad(values**2, (0, size - len(values))), axes.T)


@dataclass
class Basis:
    """Vectors that are orthonormal in an inner product. Every method is collective.

    Attributes:
        inner: Maps arrays of m and of n vectors to their inner products (m, n).
    """

    comm: MPI.Comm
    inner: Callable[[Array, Array], Array]
    vectors: Array

    @property
    def size(self) -> int:
        """The number of vectors."""
        return self.vectors.shape[-1]

    def project(self, x: Array) -> Array:
        """Return the coefficients (n, size) of the orthogonal projections of n vectors."""
        if not (self.size and x.shape[-1]):
            return np.zeros((x.shape[-1], self.size))
        return self.inner(self.vectors, x).T

    def reconstruct(self, coefficients: Array) -> Array:
        """Return the n vectors that have these coefficients (n, size)."""
        return lincomb(self.vectors, coefficients.T)

    def complement(
        self,
        x: Array,
        least: float = 0.0,
        most: int | None = None,
        discard: float = -np.inf,
        known: Array | None = None,
    ) -> tuple[Array, Array]:
        """Return the POD modes of what the basis leaves of x, and their singular values.

        Args:
            least: Modes with no larger singular value are left out.
            most: The largest number of modes.
            discard: The last modes are left out while their energy sums to no more than this.
            known: If x is a `remainder` already, the coefficients that came with it.
        """
        if not x.shape[-1]:
            return x, np.empty(0)
        x, known = self.remainder(x) if known is None else (x, known)
        gram = self.inner(x, x)
        size, found = np.sqrt(abs(np.trace(gram)) + np.sum(known**2)), self._pod(gram)
        values = np.sqrt(found.energies[: found.rank(discard)][:most])
        values = values[values > max(least, _RESOLVED * values.max(initial=0), _ROUNDING * size)]
        x = lincomb(x, found.axes[:, : len(values)] / values)
        if len(values) and values[-1] < max(1e-3 * values[0], 0.1 * np.sqrt(np.sum(known**2))):
            # Rounding spoils the weakest modes, and cancellation multiplies the basis's own error.
            x = self.remainder(x)[0]
            gram = self.inner(x, x)
            kept = self.comm.bcast(np.diag(gram) > 0.5)
            energies, axes = self._pod(gram[np.ix_(kept, kept)])
            inverse_root = axes / np.sqrt(energies).clip(_RESOLVED) @ axes.T
            x, values = lincomb(x, np.eye(len(kept))[:, kept] @ inverse_root), values[kept]
        return x, values

    def extend(
        self, x: Array, least: float = 0.0, most: int | None = None, discard: float = -np.inf
    ) -> Array:
        """Append the modes that `complement` gives, and return their singular values."""
        new, values = self.complement(x, least, most, discard)
        self.vectors = np.concatenate([self.vectors, new], axis=-1)
        return values

    def truncate(self, coefficients: Array, discard: float, most: int | None = None) -> POD:
        """Keep the leading POD modes of some snapshots, and return their whole POD.

        Args:
            coefficients: The snapshots in this basis, (n, size).
            discard: The energy that may be left out. With -inf the basis is only rotated.
            most: The largest number of modes.
        """
        found = pod(self.comm, coefficients)
        self.vectors = lincomb(self.vectors, found.axes[:, : found.rank(discard)][:, :most])
        return found

    def remainder(self, x: Array) -> tuple[Array, Array]:
        """Return what the basis leaves of some vectors, and their coefficients."""
        known = self.project(x)
        return (x - self.reconstruct(known) if self.size else x), known

    def _pod(self, gram: Array) -> POD:
        """The method of snapshots: the POD of vectors from their Gram matrix."""
        energies, axes = self.comm.bcast(np.linalg.eigh(gram))
        return POD(energies[::-1].clip(0), axes[:, ::-1])
