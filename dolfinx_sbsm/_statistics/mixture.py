"""A density to sample from: normal distributions in a few directions, and standard in the rest."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.special

from .._common.arrays import Array

_CLUSTERS = (1, 2, 4, 8, 16)
"""Mixtures of each of these sizes are fitted, and held-out points choose among them."""
_ROUNDS = 12
_NARROWEST = 0.3
"""The least variance in any direction. A narrower density would give heavy-tailed weights."""
_HEDGE, _PLAIN = 0.2, 0.04
"""The shares of the samples that go to all known regions alike, and to the plain distribution."""
_NEGLIGIBLE = 2e-3
_PRIOR = 5.0
"""A part's variance is drawn towards one as if by so many points."""


def moved(z: Array, step: Array | float, generator: np.random.Generator) -> Array:
    """A move that keeps the standard normal distribution, in any dimension (Crank-Nicolson)."""
    return np.sqrt(1 - step**2) * z + step * generator.standard_normal(z.shape)


class Normal(NamedTuple):
    """A normal distribution with given deviations along some axes, and one along the rest."""

    mean: Array
    axes: Array
    spreads: Array

    @classmethod
    def at(cls, mean: Array) -> "Normal":
        """Return the standard normal distribution, shifted to a centre."""
        return cls(mean, np.empty((len(mean), 0)), np.empty(0))

    def log_ratio(self, y: Array) -> Array:
        """Return the logarithm of this density over the standard normal one."""
        along = y @ self.axes - self.mean @ self.axes
        shape = along**2 @ (1 - self.spreads**-2) / 2 - np.log(self.spreads).sum()
        return y @ self.mean - self.mean @ self.mean / 2 + shape

    def mapped(self, y: Array) -> Array:
        """Map standard normal samples to samples of this distribution."""
        return self.mean + y + (y @ self.axes * (self.spreads - 1)) @ self.axes.T

    def standardised(self, y: Array) -> Array:
        """The inverse of `mapped`."""
        y = y - self.mean
        return y + (y @ self.axes * (1 / self.spreads - 1)) @ self.axes.T


class WeightedPoints(NamedTuple):
    """Weighted points.

    Attributes:
        y: Their coordinates in a mixture's basis.
        repeats: How many of each one's kind are worth an independent point.
    """

    y: Array
    weights: Array
    repeats: Array


@dataclass
class Mixture:
    """Σ shares[k] parts[k], in the coordinates y = z @ basis."""

    basis: Array
    parts: list[Normal]
    shares: Array

    def logs(self, y: Array) -> Array:
        """The logarithm of each part's share of the density, over the standard one: (n, parts)."""
        return _log_ratios(self.parts, y) + np.log(self.shares)

    def weights(self, z: Array) -> Array:
        """The standard normal density over this one."""
        return np.exp(-scipy.special.logsumexp(self.logs(z @ self.basis), axis=1))

    def draw(self, count: int, generator: np.random.Generator) -> Array:
        """Independent samples z."""
        z = generator.standard_normal((count, len(self.basis)))
        y, owners = z @ self.basis, generator.choice(len(self.parts), count, p=self.shares)
        for k, part in enumerate(self.parts):
            y[owners == k] = part.mapped(y[owners == k]) - y[owners == k]
        return z + y @ self.basis.T

    @classmethod
    def fit(
        cls,
        basis: Array,
        halves: list[WeightedPoints],
        centres: Array,
        generator: np.random.Generator,
    ) -> "Mixture":
        """Fit to each of two independent sets of points, and weigh the parts by the other.

        Args:
            centres: One z in each region that may matter, though no point lies there.
        """
        hedges = [Normal.at(centre) for centre in centres @ basis]
        parts = [Normal.at(np.zeros(basis.shape[1])), *hedges]
        shares = [_PLAIN, *[_HEDGE / max(1, len(hedges))] * len(hedges)]
        for own, other in (halves, halves[::-1]):
            if len(own.y) and len(other.y):
                fitted = [part for k in _CLUSTERS for part in _clusters(own, k, generator)]
                candidates = hedges + fitted
                for part, share in zip(candidates, _stacked(candidates, other), strict=True):
                    if share > _NEGLIGIBLE:
                        parts.append(part)
                        shares.append(share * (1 - _HEDGE - _PLAIN) / 2)
        return cls(basis, parts, np.array(shares) / sum(shares))


def _log_ratios(parts: list[Normal], y: Array) -> Array:
    return np.column_stack([part.log_ratio(y) for part in parts])


def _stacked(parts: list[Normal], points: WeightedPoints) -> Array:
    """The shares under which the points are likeliest."""
    ratios = scipy.special.softmax(_log_ratios(parts, points.y), axis=1)
    shares = np.full(len(parts), 1 / len(parts))
    for _ in range(2 * _ROUNDS):
        shares *= points.weights / (ratios @ shares + 1e-100) @ ratios
        shares /= shares.sum()
    return shares


def _clusters(points: WeightedPoints, count: int, generator: np.random.Generator) -> list[Normal]:
    """Expectation-maximisation with unit variances; then each part again, with its own shape."""
    y, weights = points.y, points.weights / points.weights.sum()
    means, distances = np.empty((0, y.shape[1])), np.ones(len(y))
    while len(means) < count and (chances := weights * distances).any():
        new = y[generator.choice(len(y), p=chances / chances.sum())]
        squares = np.sum((y - new) ** 2, axis=1)
        distances = np.minimum(distances, squares) if len(means) else squares
        means = np.vstack([means, new])
    masses = np.ones(len(means))
    for _ in range(_ROUNDS if count > 1 else 1):
        logs = y @ means.T - np.sum(means**2, axis=1) / 2 + np.log(masses)
        owned = scipy.special.softmax(logs, axis=1) * weights[:, None]
        owned = owned[:, owned.sum(axis=0) > 1e-9]
        masses = owned.sum(axis=0)
        means = owned.T @ y / masses[:, None]
    pairs = zip(means, (owned / masses).T, strict=True)
    return [*map(Normal.at, means), *(_shaped(points, mean, own) for mean, own in pairs)]


def _shaped(points: WeightedPoints, mean: Array, weights: Array) -> Normal:
    """A part with the points' variances: their average, where chance could explain the rest."""
    variances, axes = np.linalg.eigh((points.y - mean).T * weights @ (points.y - mean))
    worth = 1 / (weights**2 @ points.repeats)
    noise, usual = np.sqrt(len(mean) / worth), np.ones(len(mean), dtype=bool)
    for _ in range(2):  # chance spreads the eigenvalues over (1 ± noise)² times their level
        level = variances[usual].mean() if usual.any() else 1.0
        usual = variances < level * (1 + noise) ** 2
        usual &= (variances > level * (1 - noise) ** 2) | (noise > 1)
    variances[usual] = (worth * level + _PRIOR) / (worth + _PRIOR)
    return Normal(mean, axes, np.sqrt(variances.clip(_NARROWEST)))
