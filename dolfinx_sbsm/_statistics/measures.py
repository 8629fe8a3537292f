"""Statistics of weighted values, each as a number plus a mean, so that one interval serves all."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.special

from .._common.arrays import Array

type Linearised = tuple[float, Callable[[Array], Array]]
"""A statistic is this number plus the mean of that function, to first order in any change."""

_SMOOTHING = 0.2
"""A smooth quantile averages over this standard deviation of the logarithm of its tail."""


@dataclass(frozen=True)
class Measure:
    """A statistic of one real number.

    Attributes:
        kind: "mean", "std", "cvar" or "probability".
        tail: For a CVaR, the share of the largest values that it is the mean of.
        threshold: A probability is that of sign × (value - threshold) > 0.
    """

    kind: str
    tail: float = 0.0
    threshold: float = 0.0
    sign: int = 1

    def linearised(self, values: Array, weights: Array) -> Linearised:
        """Return any but a probability, about some values whose weights estimate means."""
        if self.kind == "cvar":
            order = np.argsort(-values)
            last = np.searchsorted(np.cumsum(weights[order]), self.tail * (1 - 1e-9))
            least = float(values[order[min(int(last), len(order) - 1)]])
            return least, lambda x: np.maximum(x - least, 0) / self.tail
        mean = float(values[0] + weights @ (values - values[0]))
        if self.kind == "mean":
            return mean, lambda x: x - mean
        std = float(np.sqrt(weights @ (values - mean) ** 2))
        return std / 2, lambda x: (x - mean) ** 2 / (2 * std or np.inf)

    def of(self, values: Array, weights: Array) -> float:
        """Return any but a probability, of such values."""
        number, term = self.linearised(values, weights)
        return number + float(weights @ term(values))


def quantile_shares(values: Array, weights: Array, tail: float) -> Array:
    """Return the share of each value in `smooth_quantile`."""
    order, shares = np.argsort(-values), np.empty(len(values))
    above = np.log(np.maximum(np.cumsum(weights[order]), 1e-300) / tail)
    shares[order] = np.diff(scipy.special.ndtr(above[:-1] / _SMOOTHING), prepend=0, append=1)
    return shares


def smooth_quantile(values: Array, weights: Array, tail: float) -> float:
    """Return what a share of the weight lies above, as a mean of the values near there."""
    return float(quantile_shares(values, weights, tail) @ values)
