"""Where errors gather: in the samples whose λ is unusual, above all in the last modes."""

import numpy as np

from .._common.arrays import Array
from .moments import blocks_of

_LEADING = 0.25
"""The weight of the first half of the modes, which the basis resolves best."""
_EVEN = 0.5
"""The share of the draws that ignore the risk, which bounds every importance weight by two."""


class Risk:
    """A squared distance from the usual λ of some samples.

    Attributes:
        weights: Of each mode in it.
    """

    def __init__(self, lam: Array) -> None:
        self._centre = np.median(lam, axis=0)
        # A mean square would let one wild sample hide the others.
        spread = np.quantile(np.abs(lam - self._centre), 0.9, axis=0) ** 2
        self.weights = np.divide(1.0, spread, out=np.zeros_like(spread), where=spread > 0)
        self.weights[: len(spread) // 2] *= _LEADING

    def __call__(self, lam: Array) -> Array:
        return np.concatenate([(b - self._centre) ** 2 @ self.weights for b in blocks_of(lam)])


def chances(lam: Array, solved: Array | None = None) -> Array:
    """The probabilities to draw some samples with. An unsolved one has the highest."""
    risk = Risk(lam)(lam)
    if solved is not None:
        risk[~solved] = risk.max()
    risk = risk if risk.any() else np.ones(len(risk))
    return _EVEN / len(risk) + (1 - _EVEN) * risk / risk.sum()


def draw(chances: Array, count: int, generator: np.random.Generator) -> Array:
    """Indices, some perhaps repeated, evenly through the order of risk: that steadies a few."""
    order = np.argsort(chances, kind="stable")
    marks = (np.arange(count) + generator.random(count)) / count
    return order[np.searchsorted(np.cumsum(chances[order]), marks).clip(0, len(order) - 1)]


def subset(lam: Array, count: int, generator: np.random.Generator) -> tuple[Array, Array]:
    """At most `count` distinct samples in random order, and their weights in a mean over all."""
    if len(lam) <= count:
        return np.arange(len(lam)), np.full(len(lam), 1 / len(lam))
    odds = chances(lam)
    indices, repeats = np.unique(draw(odds, count, generator), return_counts=True)
    order = generator.permutation(len(indices))
    return indices[order], (repeats / (count * len(lam) * odds[indices]))[order]
