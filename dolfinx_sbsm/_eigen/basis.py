"""The modes that all samples share: the reference's eigenvectors, and what training adds."""

from dataclasses import dataclass

import numpy as np

from .._common.arrays import Array
from .full import Eigensolver, Pairs, ReferencePairs
from .matrices import ShiftedFactors

_STEPS = 2
"""Preconditioned steps that improve a training sample's vectors."""
_NEGLIGIBLE = 0.01
"""A direction is not kept if it holds less than this share of the error that is aimed for."""
_RESOLVED = 1e-12
"""A Gram matrix shows directions down to this share of its largest eigenvalue."""


@dataclass
class Modes:
    """Vectors on which A + shift M is the identity at the reference, and M is diagonal.

    Attributes:
        mu: That diagonal, descending.
        sizes: The root mean square of each one's coefficient in the training vectors.
    """

    vectors: Array
    mu: Array
    sizes: Array


class Basis:
    """Holds the training vectors, in the energy of the reference. Every method is collective.

    A vector's squared distance from the modes is about the error of its eigenvalue.

    Attributes:
        shift: A + shift M is positive definite at the reference.
        kernel: How many eigenvalues are zero there.
        core: The number of the reference's eigenvectors; zero if there is no such basis.
        samples: How many it has been given.
    """

    def __init__(self, full: Eigensolver, reference: ReferencePairs) -> None:
        """The reference is the sample that is loaded."""
        self._matrices = matrices = full.matrices
        self._factor, self.shift, self.kernel = ShiftedFactors(matrices), 0.0, reference.kernel
        self._lower, self._wanted = reference.lower, reference.lower + full.wanted
        if reference.lower:
            self.shift = 2 * full.definite_shift(self._factor, reference.pairs.values[0] / 2)
        self._factor.below(-self.shift)
        self._mass = matrices.own(matrices.m.copy())
        lower = full.lower_vectors(reference, self.shift)
        x = np.hstack([lower, reference.pairs.vectors]) if lower is not None else reference.duals
        self._pool = x / np.sqrt(np.abs(np.diag(matrices.dot(x, self._energy(x)))))
        self.core = 0 if lower is None else x.shape[1]
        self._tails, self.samples = np.empty((0, 0)), 0
        self._labels, self._weights = np.empty(0, dtype=int), np.empty(0)

    def _energy(self, x: Array) -> Array:
        return self._matrices.times(self._factor.matrix, x)

    def improved(self, x: Array, lowest: float) -> tuple[Array, Pairs]:
        """The loaded sample's Ritz values on x, from about `lowest` up, and better pairs."""
        matrices, shift = self._matrices, max(self.shift, -2 * lowest)
        first, span = matrices.ritz(matrices.span(x), shift)
        values, own = first, slice(len(first))
        for _ in range(_STEPS):
            residual = span[1][:, own] - span[2][:, own] * values[own]
            more = matrices.span(self._factor.solve(residual))
            values, span = matrices.ritz(np.concatenate([span, more], axis=2), shift)
        return first, Pairs(values, span[0])

    def add(self, vectors: list[Array], weights: Array, aims: Array) -> None:
        """Take some samples' m-normalised vectors: the wanted ones, after any lower ones.

        Args:
            weights: How much each sample counts, beside a training sample.
            aims: The error to aim for in each eigenvalue.
        """
        if not vectors:
            return
        self.samples += len(vectors)
        dot, widths = self._matrices.dot, [x.shape[1] for x in vectors]
        labels = np.concatenate([np.arange(self._wanted - w, self._wanted) for w in widths])
        labels, weights = (labels - self._lower).clip(0), np.repeat(weights, widths)
        x = np.hstack(vectors)
        known = dot(self._pool, self._energy(x))
        x = x - self._pool @ known
        scale = np.sqrt(np.sqrt(weights) / aims[labels] / len(vectors))
        dual = self._energy(x)
        values, axes = self._spectrum(dot(x, dual) * np.outer(scale, scale))
        kept = values > max(_NEGLIGIBLE / len(vectors), _RESOLVED * values[0])
        new = x @ (scale[:, None] * axes[:, kept] / np.sqrt(values[kept]))
        if kept.any():  # a second pass mends what rounding left of the earlier directions
            new -= self._pool @ dot(self._pool, self._energy(new))
            values, axes = self._spectrum(dot(new, self._energy(new)))
            new = new @ (axes[:, values > 0.5] / np.sqrt(values[values > 0.5]))
        self._pool = np.hstack([self._pool, new])
        tails = np.vstack([known[self.core :], dot(new, dual)])
        earlier = np.pad(self._tails, ((0, len(tails) - len(self._tails)), (0, 0)))
        self._tails = np.hstack([earlier, tails])
        self._labels, self._weights = (
            np.append(self._labels, labels),
            np.append(self._weights, weights),
        )

    def _spectrum(self, gram: Array) -> tuple[Array, Array]:
        values, axes = self._matrices.comm.bcast(np.linalg.eigh(gram))
        return values[::-1], axes[:, ::-1]

    def _mean(self, values: Array, count: int) -> Array:
        """(..., training vectors) -> (..., count), weighted."""
        member = (self._labels[:, None] == np.arange(count)) * self._weights[:, None]
        return values @ (member / np.maximum(member.sum(axis=0), 1e-300))

    def fluctuation(self, count: int) -> Array:
        """The mean energy of each wanted eigenvector beyond the reference's eigenvectors."""
        return self._mean(np.sum(self._tails**2, axis=0), count)

    def modes(self, aims: Array, most: int) -> Modes:
        """The fewest, up to `most`, that leave the training vectors these errors."""
        weighted = self._tails * np.sqrt(np.sqrt(self._weights) / aims[self._labels])
        axes = self._spectrum(weighted @ weighted.T)[1]
        left = np.cumsum(((axes.T @ self._tails) ** 2)[::-1], axis=0)[::-1]
        needed = np.any(self._mean(left**2, len(aims)) > aims**2, axis=1)
        axes = axes[:, : min(self._matrices.comm.bcast(needed.sum()), max(0, most - self.core))]
        tail = self._pool[:, self.core :] @ axes
        dot, x = self._matrices.dot, np.hstack([self._pool[:, : self.core], tail])
        masses = dot(x, self._matrices.times(self._mass, x))
        # The reference's eigenvectors stay as they are, with their signs.
        mu, turn = self._spectrum(masses[self.core :, self.core :])
        x[:, self.core :] = tail @ turn
        squares = self._mean(((axes @ turn).T @ self._tails) ** 2, len(aims))
        mu = np.append(np.diag(masses)[: self.core], mu)
        sizes = np.sqrt(np.mean(squares * mu[self._lower : self._wanted], axis=1))
        return Modes(x, mu, np.append(np.ones(self.core), sizes))
