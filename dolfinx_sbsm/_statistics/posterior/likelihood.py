"""Readings with Gaussian noise, against a model's values for them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.stats

from ..._common.arrays import Array, Batch
from ..._samples.sources import Drawn
from ..response import at_normal

_UNLIKELY = 1e-5
"""Readings are unexplained if a true model would leave such a misfit with this probability."""
_LEAST_FREEDOM = 0.2
"""A residual's variance counts as at least this, as the estimate of a smaller one is noise."""


@dataclass
class Likelihood:
    """The density of some readings, given z.

    Attributes:
        values: The readings (m,), in units in which all have the same noise.
        source: Maps the first coordinates of z to the model's inputs.
        factor: Gives each z that standard deviation (n, 1), which may be a further coordinate.
    """

    values: Array
    source: Drawn
    factor: Callable[[Array], Array]
    dimension: int

    def inputs(self, z: Array) -> Batch:
        """Return the model's inputs."""
        return self.source.from_normal(z[:, : sum(self.source.dimensions)])

    def residuals(self, model: Callable[[Batch], Array], z: Array) -> Array:
        """Return a model's values less the readings, over their noise: (n, m)."""
        values = at_normal(model, self.source, z[:, : sum(self.source.dimensions)])
        return self.scaled(values, z)

    def scaled(self, values: Array, z: Array) -> Array:
        """Return the residuals of values (n, m) that are already known."""
        with np.errstate(all="ignore"):
            return (values - self.values) / self.factor(z)

    def logs(self, residuals: Array, z: Array) -> Array:
        """Return the log-likelihoods (n,), with -inf where the model has no value."""
        with np.errstate(all="ignore"):
            widths = len(self.values) * np.log(self.factor(z)[:, 0] * np.sqrt(2 * np.pi))
            logs = -np.sum(residuals**2, axis=1) / 2 - widths
        return np.where(np.isfinite(logs), logs, -np.inf)


def unexplained(residuals: Array, z: Array) -> tuple[int, float] | None:
    """Return the worst reading and its mean residual, if posterior samples cannot explain all.

    For a linear model, the mean of ‖r‖² + ‖z‖² less the dimension is χ² with one degree for each
    reading, and a reading's mean residual has a variance of one less that of the residual.
    """
    count, means = residuals.shape[1], residuals.mean(axis=0)
    squares = np.sum(residuals**2, axis=1) + np.sum(z**2, axis=1) - z.shape[1]
    misfit = squares.mean() - 4 * squares.std() / np.sqrt(len(z))
    scores = np.abs(means) / np.sqrt(np.maximum(1 - residuals.var(axis=0), _LEAST_FREEDOM))
    alone = scores.max() > scipy.stats.norm.isf(_UNLIKELY / count)
    if alone or misfit > scipy.stats.chi2.isf(_UNLIKELY, count):
        return int(scores.argmax()), float(means[scores.argmax()])
    return None
