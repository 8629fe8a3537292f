"""The modes that all samples share: the reference's eigenvectors, and what training adds."""

from dataclasses import dataclass

import numpy as np

from .._common.arrays import Array
from .._common.basis import Basis, pod
from .full import Eigensolver, Pairs, ReferencePairs
from .matrices import ShiftedFactors

_STEPS = 2
"""Preconditioned steps that improve a training sample's vectors."""
_NEGLIGIBLE = 0.01
"""A direction is not kept if it holds less than this share of the error that is aimed for."""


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


class TrainingVectors:
    """The training samples' eigenvectors, in a basis with the reference's energy as its norm.

    A vector's squared distance from the modes is about the error of its eigenvalue. Every method
    is collective.

    Attributes:
        shift: A + shift M is positive definite at the reference.
        kernel: How many eigenvalues are zero there.
        core: The number of the reference's eigenvectors.
        samples: How many it has been given.
    """

    def __init__(self, full: Eigensolver, reference: ReferencePairs) -> None:
        """The matrices must be loaded with the reference sample."""
        self._matrices = matrices = full.matrices
        self._factor, self.shift, self.kernel = ShiftedFactors(matrices), 0.0, reference.kernel
        self._lower, self._wanted = reference.lower, reference.lower + full.wanted
        if reference.lower:
            self.shift = 2 * full.definite_shift(self._factor, reference.pairs.values[0] / 2)
        self._factor.below(-self.shift)
        self._mass = matrices.own(matrices.m.copy())
        lower = full.lower_vectors(reference, self.shift)
        x = np.hstack([lower, reference.pairs.vectors])
        sizes = np.sqrt(np.abs(np.diag(self._energy(x, x))))
        self._basis = Basis(matrices.comm, self._energy, x / sizes)
        self.core = x.shape[1]
        self._tails, self.samples = np.empty((0, 0)), 0
        self._labels, self._weights = np.empty(0, dtype=int), np.empty(0)

    def _energy(self, x: Array, y: Array) -> Array:
        return self._matrices.dot(x, self._matrices.times(self._factor.matrix, y))

    def improved(self, x: Array, lowest: float) -> tuple[Array, Pairs]:
        """Return the loaded sample's Ritz values on x, and its pairs after preconditioned steps."""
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
        widths = [x.shape[1] for x in vectors]
        labels = np.concatenate([np.arange(self._wanted - w, self._wanted) for w in widths])
        labels, weights = (labels - self._lower).clip(0), np.repeat(weights, widths)
        x = np.hstack(vectors)
        scale = np.sqrt(np.sqrt(weights) / aims[labels] / len(vectors))
        self._basis.extend(x * scale, least=np.sqrt(_NEGLIGIBLE / len(vectors)))
        tails = self._basis.project(x).T[self.core :]
        earlier = np.pad(self._tails, ((0, len(tails) - len(self._tails)), (0, 0)))
        self._tails = np.hstack([earlier, tails])
        self._labels, self._weights = (
            np.append(self._labels, labels),
            np.append(self._weights, weights),
        )

    def _mean(self, values: Array, count: int) -> Array:
        """Return the weighted mean over each eigenvalue's training vectors: (..., count)."""
        member = (self._labels[:, None] == np.arange(count)) * self._weights[:, None]
        return values @ (member / np.maximum(member.sum(axis=0), 1e-300))

    def fluctuation(self, count: int) -> Array:
        """The mean energy of each wanted eigenvector beyond the reference's eigenvectors."""
        return self._mean(np.sum(self._tails**2, axis=0), count)

    def modes(self, aims: Array, most: int) -> Modes:
        """Return the fewest modes, up to `most`, that hold the training vectors within `aims`."""
        weighted = self._tails * np.sqrt(np.sqrt(self._weights) / aims[self._labels])
        axes = pod(self._matrices.comm, weighted.T).axes
        left = np.cumsum(((axes.T @ self._tails) ** 2)[::-1], axis=0)[::-1]
        needed = np.any(self._mean(left**2, len(aims)) > aims**2, axis=1)
        axes = axes[:, : min(self._matrices.comm.bcast(needed.sum()), max(0, most - self.core))]
        tail = self._basis.vectors[:, self.core :] @ axes
        dot, x = self._matrices.dot, np.hstack([self._basis.vectors[:, : self.core], tail])
        masses = dot(x, self._matrices.times(self._mass, x))
        # The reference's eigenvectors stay as they are, with their signs.
        mu, turn = self._matrices.comm.bcast(np.linalg.eigh(masses[self.core :, self.core :]))
        mu, turn = mu[::-1], turn[:, ::-1]
        x[:, self.core :] = tail @ turn
        squares = self._mean(((axes @ turn).T @ self._tails) ** 2, len(aims))
        mu = np.append(np.diag(masses)[: self.core], mu)
        sizes = np.sqrt(np.mean(squares * mu[self._lower : self._wanted], axis=1))
        return Modes(x, mu, np.append(np.ones(self.core), sizes))
