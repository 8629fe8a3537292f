"""Markov chains that find the failure regions: subset simulation, and chains from far out."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._common.arrays import Array
from ..mixture import moved

type Margin = Callable[[Array], Array]
"""Maps z (n, dimension) to margins (n,)."""

FLOOR = 1e-16
"""A probability below this is given as zero, with a bound."""
_CHAINS, _LENGTH = 100, 10
"""Each level keeps a tenth of its samples, as the starts of the next one's chains."""
_ACCEPTANCE = 0.44
CORRELATION = 5.0
"""About this many samples of a chain are worth one that is independent."""
_PROBES, _FAR_CHAINS, _FAR_STEPS = 600, 48, 64
_WIDEST = 5.0
"""Probes have up to this many standard deviations."""
_REACH = 8.5
"""How far a probe goes along one axis: the z whose tail is below `FLOOR`."""


@dataclass
class Cloud:
    """A weighted sample of z, over which the sum of any function estimates its mean.

    Attributes:
        cost: The evaluations that it took.
    """

    z: Array
    margins: Array
    weights: Array
    cost: int

    @property
    def probability(self) -> float:
        """The estimated probability of a positive margin."""
        return float(self.weights[self.margins > 0].sum())

    def failing(self) -> "Cloud":
        """The points with a positive margin."""
        own = self.margins > 0
        return Cloud(self.z[own], self.margins[own], self.weights[own], self.cost)


def subset(
    margin: Margin, dimension: int, generator: np.random.Generator, tail: float | None = None
) -> Cloud:
    """Subset simulation, until a tenth of a level fails or its probability is below `FLOOR`.

    Given a `tail`, it goes on instead until a level holds that share of the largest margins.

    The cloud holds the last two levels, the last one last. Where margins tie, as on a plateau, the
    point that is farther out counts as nearer to failure.
    """
    count = _CHAINS * _LENGTH
    z = generator.standard_normal((count, dimension))
    cloud, step = Cloud(z, margin(z), np.full(count, 1 / count), count), 0.6
    while True:
        z, margins, weight = cloud.z[-count:], cloud.margins[-count:], cloud.weights[-1]
        reached = weight * _CHAINS <= tail if tail else np.count_nonzero(margins > 0) >= _CHAINS
        if reached or weight < FLOOR / 10:
            return cloud
        radii = np.einsum("nd,nd->n", z, z)
        rest, best = np.split(np.lexsort((radii, margins)), [-_CHAINS])
        level, radius = margins[rest[-1]], radii[rest[-1]]
        points, values = [z[rest], z[best]], [margins[rest], margins[best]]
        for _ in range(_LENGTH - 1):
            trial = moved(points[-1], step, generator)
            found = margin(trial)
            farther = np.einsum("nd,nd->n", trial, trial) > radius
            taken = (found > level) | (found == level) & farther
            points.append(np.where(taken[:, None], trial, points[-1]))
            values.append(np.where(taken, found, values[-1]))
            step = min(1.0, step * np.exp(0.5 * (taken.mean() - _ACCEPTANCE)))
        weights = np.repeat([weight, weight / _LENGTH], [len(rest), count])
        cloud = Cloud(np.vstack(points), np.concatenate(values), weights, cloud.cost + len(rest))


def far_chains(margin: Margin, dimension: int, generator: np.random.Generator) -> Array:
    """Failing points (n, dimension) in regions to which the margin's slope does not lead.

    Probes far out, in all directions and along single axes, start chains that stay failing, and so
    drift to the likeliest part of their own region.
    """
    z = generator.standard_normal((_PROBES, dimension))
    z[::2] *= np.linspace(1.5, _WIDEST, len(z[::2]))[:, None]
    axes = generator.permutation(2 * dimension)[np.arange(len(z[1::2])) % (2 * dimension)]
    z[np.arange(1, _PROBES, 2), axes // 2] = (-1.0) ** axes * np.linspace(_REACH, 4, len(axes))

    def fails(z: Array) -> Array:
        margins = margin(z)
        return (margins > 0) & np.isfinite(margins)

    z = _diverse(z[fails(z)], _FAR_CHAINS)
    steps = np.full((len(z), 1), 0.4)
    for _ in range(_FAR_STEPS if len(z) else 0):
        trial = moved(z, steps, generator)
        taken = fails(trial)
        z[taken] = trial[taken]
        steps = np.minimum(0.9, steps * np.exp(0.3 * (taken[:, None] - 0.3)))
    return z


def _diverse(z: Array, count: int) -> Array:
    """Up to so many points, in directions far from each other."""
    if len(z) <= count:
        return z
    norms = np.linalg.norm(z, axis=1)
    directions, chosen = z / norms[:, None], [int(np.argmin(norms))]
    nearest = np.full(len(z), -np.inf)
    while len(chosen) < count:
        nearest = np.maximum(nearest, directions @ directions[chosen[-1]])
        chosen.append(int(np.argmin(nearest)))
    return z[chosen]
