"""The map from samples to coefficients, and the region of samples in which it was checked."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._common.arrays import Array, Batch
from .system import ReducedSystem, solve_chain

_CORRELATED_DIMENSIONS = 100


@dataclass
class Envelope:
    """A ball and a box, in whitened coordinates, that hold some samples."""

    centre: Array
    spread: Array
    decorrelation: Array | None
    limits: Array

    @classmethod
    def around(cls, batch: Batch) -> Envelope:
        """The envelope of a batch."""
        xi = np.hstack(batch)
        centre, spread = xi.mean(axis=0), xi.std(axis=0)
        spread = np.maximum(spread, 1e-12 * np.abs(centre) + 1e-100)
        decorrelation = None
        if xi.shape[1] <= min(_CORRELATED_DIMENSIONS, len(xi) // 10):
            z = (xi - centre) / spread
            values, vectors = np.linalg.eigh(z.T @ z / len(z))
            decorrelation = vectors / np.sqrt(np.maximum(values, 1e-4))
        envelope = cls(centre, spread, decorrelation, np.ones(2))
        envelope.limits = np.maximum(envelope._sizes(batch).max(axis=0), 1.0)
        return envelope

    def first(self, count: int) -> Envelope:
        """The envelope that takes any ξ after the first few to be at its centre."""
        mixing = None if self.decorrelation is None else self.decorrelation[:count]
        return Envelope(self.centre[:count], self.spread[:count], mixing, self.limits)

    def _sizes(self, batch: Batch) -> Array:
        z = (np.hstack(batch)[:, : len(self.centre)] - self.centre) / self.spread
        white = z if self.decorrelation is None else z @ self.decorrelation
        return np.column_stack([np.linalg.norm(white, axis=1), np.abs(z).max(axis=1)])

    def far_outside(self, batch: Batch) -> Array:
        """Which samples lie well beyond every one of the envelope's own."""
        return (self._sizes(batch) > 1.75 * self.limits).any(axis=1)


@dataclass
class Surrogate:
    """Gives the coefficients of a solution's modes at any sample, with no PDE solve.

    Attributes:
        leading: The constant coefficient of the reference solution, if that is mode 0: (0 or 1,).
        scales: What each system's λ is multiplied by.
        reference: The reference input, a batch of one.
        drawn: Whether it was built and checked on draws from the inputs' distributions.
        error: Its error, measured at samples that did not shape it; NaN if there were none.
    """

    systems: list[ReducedSystem]
    leading: Array
    scales: Array
    reference: Batch
    envelope: Envelope
    drawn: bool
    error: float

    @property
    def seconds(self) -> float:
        """The nominal cost of one sample."""
        return sum(system.seconds for system in self.systems)

    def solve(self, batch: Batch) -> tuple[Array, Array]:
        """The coefficients (n, rank), and which samples have a solution (n,)."""
        lam, solved = solve_chain(self.systems, batch)
        return self.scaled(lam), solved

    def scaled(self, lam: Array) -> Array:
        """The coefficients that stand for the systems' λ."""
        return np.hstack([np.tile(self.leading, (len(lam), 1)), lam * self.scales])
