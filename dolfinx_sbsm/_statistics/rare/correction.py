"""The estimate: the cheap model at many samples, corrected by the exact one at the doubtful.

Each sample fails with a chance π by the cheap model and what is known of its error. Full solves at
samples that are drawn in proportion to their doubt estimate the mean of (fails - π). The sum is
unbiased however wrong π is: a poor cheap model only widens the interval.
"""

from dataclasses import dataclass

import numpy as np
import scipy.special

from ..._common.arrays import Array
from .chains import Cloud, Margin
from .survey import Survey

_SAMPLING = 0.55
"""The share of `cov` that sampling aims for; the correction takes the rest."""
_MOST_EVALUATIONS = 1_500_000
_GROUPS, _LEAST_GROUPS = 25, 24
"""A cloud of independent points counts as so many estimates, and a variance needs so many."""
_WIDER = 1.5
"""A sample's side of the threshold is in doubt within this multiple of the measured scatter."""
_SURE = 0.01
"""The least weight for drawing a sample to solve, however far it is from the threshold."""
_SOLVES = 24
"""Full solves are made in batches of at least this many."""


@dataclass
class MarginError:
    """The exact margin less the cheap one near the threshold: its mean, and its scatter."""

    bias: float
    scatter: float

    def chances(self, margins: Array, width: float = 1.0) -> Array:
        """Return each point's chance of failing. A margin of zero is an atom, as of max(x, 0)."""
        chances = scipy.special.ndtr((margins + self.bias) / (width * self.scatter))
        return np.where(np.isfinite(margins) & (margins != 0), chances, 0.0)


@dataclass
class Corrected:
    """Probabilities of failing, and of having no answer.

    Attributes:
        sampling: The standard error of the first from the number of samples.
        correction: That from the number of full solves.
    """

    value: float
    unanswered: float
    sampling: float
    correction: float

    @property
    def error(self) -> float:
        """The whole standard error."""
        return float(np.hypot(self.sampling, self.correction))


class _Tally:
    """Sums over the clouds so far, and independent draws of their points by doubt.

    Attributes:
        groups: Independent estimates of both probabilities.
        facts: For each draw its weight over its doubt, π, and whether it has no cheap answer.
    """

    def __init__(
        self, survey: Survey, misfit: MarginError, room: int, rng: np.random.Generator
    ) -> None:
        self._survey, self._misfit, self._generator = survey, misfit, rng
        self.groups, self.cost, self._clouds = np.empty((0, 2)), 0, 0
        self._doubt = self._variance = 0.0
        self.z, self.facts = np.empty((room, survey.cloud.z.shape[1])), np.empty((room, 3))

    def add(self, cloud: Cloud) -> None:
        weights, lost = cloud.weights, np.isinf(cloud.margins)
        chances, wide = (self._misfit.chances(cloud.margins, w) for w in (1.0, _WIDER))
        count = _GROUPS if self._survey.independent else 1
        parts = (weights * np.array([chances, lost])).reshape(2, count, -1)
        self.groups = np.vstack([self.groups, count * parts.sum(axis=2).T])

        usual = self._survey.cloud.probability / len(weights)
        doubts = weights * np.where(lost, 0.5, np.sqrt(wide * (1 - wide)))
        doubts += _SURE * np.where(cloud.margins > 0, weights, np.minimum(weights, usual)) + 1e-300
        self._variance += float(np.sum(weights / doubts * weights * chances * (1 - chances)))
        self._doubt += doubts.sum()
        self.cost, self._clouds = self.cost + cloud.cost, self._clouds + 1
        slots = np.flatnonzero(self._generator.random(len(self.z)) * self._doubt <= doubts.sum())
        new = self._generator.choice(len(doubts), len(slots), p=doubts / doubts.sum())
        self.z[slots] = cloud.z[new]
        self.facts[slots] = np.column_stack([weights / doubts, chances, lost])[new]

    @property
    def error(self) -> float:
        """The standard error of sampling. If all samples agree, one more might not."""
        spread = self.groups[:, 0].std(ddof=1) / np.sqrt(len(self.groups))
        return float(np.hypot(spread, self.groups[:, 0].mean() / self.cost))

    def corrected(self, exact: Array) -> Corrected:
        """Return the probabilities, corrected by the exact margins at the first draws."""
        ratios, chances, lost = self.facts[: len(exact)].T
        doubt, unanswered = self._doubt / self._clouds, np.isinf(exact)
        terms = (
            doubt * ratios * np.array([((exact > 0) & ~unanswered) - chances, unanswered - lost])
        )
        value, missing = np.clip(self.groups.mean(axis=0) + terms.mean(axis=1), 0, 1)
        # A few solves may by luck show less variance than the misfit implies.
        variance = max(terms[0].var(ddof=1), doubt * self._variance / self._clouds)
        return Corrected(value, missing, self.error, float(np.sqrt(variance / len(exact))))


def estimate(
    survey: Survey,
    misfit: MarginError,
    exact: Margin,
    cov: float,
    most_solves: int,
    generator: np.random.Generator,
) -> Corrected:
    """Sample, then solve, until the standard error is `cov` of the value or a budget is spent."""
    tally = _Tally(survey, misfit, max(most_solves, _SOLVES), generator)
    while len(tally.groups) < _LEAST_GROUPS or (
        tally.error > _SAMPLING * cov * tally.groups.mean(axis=0).sum()
        and tally.cost < _MOST_EVALUATIONS
    ):
        tally.add(survey.sample())
    margins = np.empty(0)
    while True:
        count = len(margins) + max(_SOLVES, len(margins) // 4)
        margins = np.append(margins, exact(tally.z[len(margins) : count]))
        result = tally.corrected(margins)
        met = result.error <= cov * max(result.value, result.unanswered)
        if met or result.correction < result.sampling / 2 or len(margins) == len(tally.z):
            return result
