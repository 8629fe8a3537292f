"""The root-mean-square error of values over their standard deviation, from weighted samples."""

from dataclasses import dataclass

import numpy as np

from .._common.arrays import Array

MARGIN = 1.5
"""An error passes if it is this many standard errors below the tolerance."""
_NEARLY_ALL = 0.9
"""If the rare samples hold this share of the variance, the solved samples alone give it."""
_MOST_BIAS = 4
"""The surrogate's variance is trusted within this factor of that of the solved samples."""


@dataclass
class Weights:
    """The weights with which some solved samples stand for all samples.

    Attributes:
        values: The weight of each solved sample in a mean over all samples.
        drawn: This many leading samples were drawn at random; the rest stand for themselves.
    """

    values: Array
    drawn: int

    @property
    def shares(self) -> Array:
        """The weights, scaled to sum to one."""
        return self.values / self.values.sum()

    def variance(self, surrogate: Array, ours: Array, truth: Array) -> Array:
        """The surrogate's variance, corrected by what the solved samples show it to miss.

        `ours` and `truth` hold squared departures from their means: (n, ...).
        """
        direct = np.tensordot(self.shares, truth, 1)
        if not self.drawn:
            return direct
        corrected = np.nan_to_num(surrogate + np.tensordot(self.values, truth - ours, 1))
        rare = np.tensordot(self.values[self.drawn :], truth[self.drawn :], 1)
        corrected = np.clip(corrected, direct / _MOST_BIAS, _MOST_BIAS * direct)
        return np.where(rare > _NEARLY_ALL * direct, direct, corrected.clip(rare / 2))


@dataclass
class Error:
    """A relative RMS error, for the field, component or time point that is worst off.

    Attributes:
        value: The error over the standard deviation.
        spread: The standard error of value², relative to it.
        bound: The largest value that the uncertainty of the measurement leaves likely.
        shares: Each solved sample's part of value².
        each: The error of every entry.
        scale: What those are relative to; inf for one that does not vary.
    """

    value: float
    spread: float
    bound: float
    shares: Array
    each: Array
    scale: Array

    @classmethod
    def of(
        cls, squares: Array, scale: Array, weights: Weights, margin: float, least: float = 0.0
    ) -> "Error":
        """Return the error, from squared errors (n, ...) and the scale (...) of each entry.

        Args:
            margin: How many standard errors the bound lies above the value.
            least: The smallest standard deviation of one squared error over their mean.
        """
        with np.errstate(all="ignore"):
            relative = np.where(scale > 0, squares / scale**2, squares > 0)
        relative = np.nan_to_num(relative, nan=1.0, posinf=1e100).reshape(len(squares), -1)
        parts, drawn = np.minimum(relative, 1e100) * weights.values[:, None], weights.drawn
        means, deviations = parts.sum(axis=0), np.zeros(parts.shape[1])
        if drawn > 1:
            floor = least * parts[:drawn].mean(axis=0)
            deviations = np.maximum(parts[:drawn].std(axis=0, ddof=1), floor) * np.sqrt(drawn)
        worst = np.argmax(means)
        return cls(
            float(np.sqrt(means[worst])),
            float(deviations[worst] / (means[worst] or 1.0)),
            float(np.sqrt(np.max(means + margin * deviations))),
            parts[:, worst],
            np.sqrt(means).reshape(scale.shape),
            scale,
        )
