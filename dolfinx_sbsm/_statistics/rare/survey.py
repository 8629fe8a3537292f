"""All that the cheap model says of an event: where it happens, and how to sample it."""

import math

import numpy as np

from ..._common.arrays import Array
from ..mixture import Mixture, WeightedPoints
from . import chains, geometry
from .chains import CORRELATION, FLOOR, Cloud, Margin

_DRAWS, _ADAPTATIONS = 1500, 6
"""Samples in each half of a round that improves the importance density, and the most rounds."""
_GOOD = 20.0
"""The rounds end when this many samples are worth one of the failure region's own."""
_WHOLE = 64
"""Up to this dimension the density is fitted in all directions, and beyond it along gradients."""
_BEYOND = 2.0
"""A region this much farther out than the nearest cannot matter, even if the model is well off."""
_STARTS = 8
_SHARES = (0.15, 0.63)
"""The shares of the failures at which the margin's scale is read: past a jump, they differ."""
_MISSED = 3.0
"""Subset simulation has missed a region if importance sampling finds this many times as much."""


class Survey:
    """The failure regions that subset simulation and far chains find, and a mixture for them.

    Attributes:
        found: Whether the event's probability is above `FLOOR`.
        cloud: Samples about the threshold, or else those that came nearest to it.
    """

    def __init__(self, margin: Margin, dimension: int, generator: np.random.Generator) -> None:
        self._margin, self._generator, self._dimension = margin, generator, dimension
        self._runs = [chains.subset(margin, dimension, generator) for _ in range(2)]
        self._mixture: Mixture | None = None
        self.cloud = _pooled(self._runs)
        self._normals = self._centres = np.empty((0, dimension))
        seeds = np.vstack([self.cloud.failing().z, chains.far_chains(margin, dimension, generator)])
        if len(seeds):
            self._adapt(seeds)
        self.found = self.cloud.probability > FLOOR

    def _adapt(self, seeds: Array) -> None:
        generator = self._generator
        self._normals, points = geometry.normals(self._margin, seeds, generator)
        # A point's part along its gradient is the centre of its region, if that way leads there.
        reach = geometry.distances(self._margin, self._normals, zooms=1)
        along = self._normals * np.sum(self._normals * points, axis=1, keepdims=True)
        centres = np.where(np.isfinite(reach)[:, None], along, points)
        radii = np.minimum(reach, np.linalg.norm(points, axis=1))
        self._centres = centres[radii <= radii.min() + _BEYOND]
        basis = np.linalg.qr(self._normals.T)[0]
        if self._dimension <= _WHOLE:
            basis = np.eye(self._dimension)
        halves = [_points(run, basis, CORRELATION) for run in self._runs]
        for step in range(_ADAPTATIONS):
            self._mixture = Mixture.fit(basis, halves, self._centres, generator)
            drawn = [self.sample(), self.sample()]
            halves = [
                WeightedPoints(
                    *map(np.concatenate, zip(half, _points(new, basis, 1.0), strict=True))
                )
                for half, new in zip(halves, drawn, strict=True)
            ]
            cloud = _pooled(drawn)
            if step and _moment(cloud) <= _GOOD * cloud.probability**2:
                break
        if self._serves(cloud):
            self._mixture = Mixture.fit(basis, halves, self._centres, generator)
            self.cloud = cloud if cloud.probability > FLOOR else self.cloud
        else:
            self._mixture = None

    def _serves(self, drawn: Cloud) -> bool:
        """Whether importance sampling needs fewer evaluations than subset simulation.

        Its own samples cannot show where its density is too thin, and those of the chains can.
        """
        assert self._mixture is not None
        chained, p = self.cloud.failing(), max(drawn.probability, self.cloud.probability)
        if drawn.probability >= _MISSED * chained.probability:
            return True
        moment = max(_moment(drawn), float(chained.weights @ self._mixture.weights(chained.z)))
        levels = max(1.0, -np.log10(p))
        rival = (1 - p) / p if levels == 1 else 10 * CORRELATION * levels**2
        return bool(moment / p**2 - 1 < rival)

    def sample(self) -> Cloud:
        """A new cloud, independent of all others."""
        if self._mixture is None:
            return chains.subset(self._margin, self._dimension, self._generator)
        z = self._mixture.draw(_DRAWS, self._generator)
        return Cloud(z, self._margin(z), self._mixture.weights(z) / _DRAWS, _DRAWS)

    @property
    def independent(self) -> bool:
        """Whether the points within one cloud are independent too."""
        return self._mixture is not None

    def depth(self, share: float) -> float:
        """The margin that this share of the failures stay below; without any, the gap to one."""
        margins, weights = self.cloud.margins, self.cloud.weights
        known = (margins > 0) & np.isfinite(margins)
        if not (self.found and weights[known].any()):
            return -float(margins[margins < 0].max()) if (margins < 0).any() else 1e-100
        order = np.argsort(margins[known])
        sums = np.cumsum(weights[known][order])
        return float(margins[known][order][np.searchsorted(sums, share * sums[-1])])

    @property
    def scale(self) -> float:
        """The shift of the margin that would change the probability e times, at this rate."""
        return min(self.depth(share) / -math.log(1 - share) for share in _SHARES)

    def starts(self) -> Array:
        """Directions to seek the design point from."""
        failing = self.cloud.failing()
        near = self._centres[np.argsort(np.linalg.norm(self._centres, axis=1))[:_STARTS]]
        likeliest = failing.z[np.argsort(np.linalg.norm(failing.z, axis=1))[:2]]
        return np.vstack([near, likeliest, failing.weights @ failing.z / failing.probability])

    def importance(self) -> Array:
        """Each coordinate's share of the squared unit gradient, averaged over the regions."""
        failing = self.cloud.failing()
        owners = np.argmax(failing.z @ self._normals.T, axis=1)
        shares = np.bincount(owners, failing.weights, len(self._normals)) @ self._normals**2
        return shares / shares.sum()


def _pooled(clouds: list[Cloud]) -> Cloud:
    return Cloud(
        np.vstack([cloud.z for cloud in clouds]),
        np.concatenate([cloud.margins for cloud in clouds]),
        np.concatenate([cloud.weights for cloud in clouds]) / len(clouds),
        sum(cloud.cost for cloud in clouds),
    )


def _moment(cloud: Cloud) -> float:
    """The mean square of one independent point's estimate."""
    return float(np.sum(cloud.weights[cloud.margins > 0] ** 2) * cloud.cost)


def _points(cloud: Cloud, basis: Array, repeats: float) -> WeightedPoints:
    """A cloud's failing points, which count for less the more they repeat each other."""
    own = (cloud.margins > 0) & (cloud.weights > 1e-100)
    weights = cloud.weights[own]
    # Clipped, so that no single point draws the fit to itself.
    weights = weights.clip(0, weights.sum() / np.sqrt(max(1, len(weights))))
    return WeightedPoints(cloud.z[own] @ basis, weights / repeats, np.full(len(weights), repeats))
