"""A statistic as a smooth function of the design, and its estimate from fresh samples."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ..._common.arrays import Array, Batch
from ..._samples.sources import Drawn
from .. import estimators
from ..estimators import Estimate
from ..measures import Measure, quantile_shares, smooth_quantile
from ..mixture import moved
from ..rare.chains import Cloud, subset
from ..rare.search import Event, Search
from ..rare.survey import Survey
from ..response import Response, at_normal

CONFIDENCE, _STANDARD_ERRORS = 0.95, 2.0
"""The level of an interval, whose half is about so many standard errors. A design aims that far
inside its limit."""
_COV = 0.03
_PLAIN, _CLOUDS, _SOLVES = 1000, 16, 24
"""The samples of a cloud for a moment, and the clouds and full solves of an estimate."""
_NEGLIGIBLE = 0.01
_FIXED = 400
"""The samples that an optimiser sees. They give the slopes, and a larger cloud gives the level."""
_RAREST, _COVERED = 1e-12, 30.0
"""The least probability that is told from zero, and the factor in one that a cloud spans."""
_ACCURACY = 0.1, 0.02
"""The cheap model's error that will do: over a tail's scale, and over a standard deviation."""
_UNANSWERED = (
    "Too many samples have no solution, a negative leading coefficient, or an output that is not "
    "finite. Bound the inputs."
)


class Criterion:
    """The objective, or a constraint: sense × (statistic - limit) ≤ 0.

    The statistic is taken over samples that stay fixed as the design moves. A probability is
    replaced by the quantile that has its limit above it, which has a slope however far off it is.

    Attributes:
        column: Which of the response's numbers it is of.
        error: The standard error of the last estimate, in the units of `excess`.
    """

    def __init__(
        self,
        measure: Measure,
        column: int,
        source: Drawn,
        generator: np.random.Generator,
        limit: float | None = None,
        sense: int = 1,
    ) -> None:
        self._flipped = measure.kind == "probability" and limit is not None and limit > 0.5
        if self._flipped and limit is not None:  # the opposite event holds the threshold itself
            threshold = float(np.nextafter(measure.threshold, measure.sign * np.inf))
            measure = replace(measure, sign=-measure.sign, threshold=threshold)
            limit, sense = 1 - limit, -sense
        self._measure, self._limit, self._sense, self.column = measure, limit, sense, column
        self._source, self._generator, self._dimension = source, generator, sum(source.dimensions)
        self._chance, self._tail = measure.kind == "probability", measure.tail
        if self._chance and limit is not None:
            self._tail = limit * (1 - sense * _STANDARD_ERRORS * _COV)
        self._shift = self.error = 0.0

    def _values(self, model: Callable[[Batch], Array], z: Array) -> Array:
        measure = self._measure
        return measure.sign * (at_normal(model, self._source, z) - measure.threshold)

    def _known(self, values: Array) -> Array:
        """Return the values, with a sample that has none as worse than any."""
        known = values[np.isfinite(values)]
        if not len(known):
            return np.full(len(values), self._sense * 1e100)
        worst = known.mean() + 2 * self._sense * np.ptp(known)
        return np.where(np.isfinite(values), values, worst)

    def _sampler(self, response: Response, rough: bool = False) -> Callable[[], Cloud]:
        """Return what draws clouds of the values, from where they matter at one design.

        Args:
            rough: One cloud will do, which may miss a failure region that matters little here.
        """
        generator, size = self._generator, self._dimension

        def values(z: Array) -> Array:
            return np.nan_to_num(self._values(response.cheap, z), nan=np.inf, posinf=np.inf)

        def plain() -> Cloud:
            z = generator.standard_normal((_PLAIN // 2, size))
            return Cloud(z := np.vstack([z, -z]), values(z), np.full(_PLAIN, 1 / _PLAIN), _PLAIN)

        if self._chance and self._limit is None:
            self._tail = float(np.clip(subset(values, size, generator).probability, _RAREST, 0.5))
        if not self._tail or self._tail > 0.1:
            return plain
        cloud = subset(values, size, generator, self._tail)
        if rough:
            return lambda: cloud
        level = smooth_quantile(self._known(cloud.margins), cloud.weights, self._tail)
        survey = Survey(lambda z: values(z) - level, size, generator)
        if not survey.found:  # the values do not vary there
            return plain
        return lambda: replace(drawn := survey.sample(), margins=drawn.margins + level)

    def place(self, response: Response, rough: bool) -> None:
        """Fix a few samples where they matter, at the design of a response."""
        self._cloud = cloud = self._sampler(response, rough)()
        count = _FIXED if np.any(cloud.margins != cloud.margins[0]) else 2
        some = self._generator.permutation(len(cloud.z))[:count]
        if len(cloud.z) == _PLAIN:  # they come in opposite pairs
            some = np.append(some[::2] % (_PLAIN // 2), some[::2] % (_PLAIN // 2) + _PLAIN // 2)
        self._z, self._weights = cloud.z[some], cloud.weights[some] * len(cloud.z) / count
        whole = self._statistic(cloud.margins, self._tail, cloud.weights)
        self._shift = whole - self._statistic(cloud.margins[some], self._tail)

    def _statistic(self, values: Array, tail: float, weights: Array | None = None) -> float:
        values, weights = self._known(values), self._weights if weights is None else weights
        if self._chance:
            return smooth_quantile(values, weights, tail)
        return self._measure.of(values, weights)

    def excess(self, response: Response) -> float:
        """Return how far a design is past what is aimed for, in the output's units."""
        self._latest = self._known(self._values(response.cheap, self._z))
        value = self._statistic(self._latest, self._tail)
        if self._chance or self._limit is None:
            return self._sense * (value + self._shift)
        return self._sense * (value + self._shift - self._limit) + _STANDARD_ERRORS * self.error

    def changes(self, near: Sequence[Response]) -> Array:
        """Return the change of the last `excess` at some designs close by, to first order."""
        values, shares, term = self._latest, self._weights, np.asarray
        if self._chance:
            shares = quantile_shares(values, shares, self._tail)
        else:
            number, term = self._measure.linearised(values, shares)  # type: ignore[assignment]
        if self._measure.tail:  # the least value of the tail makes up its weight
            shares, term = shares * (values > number) / self._tail, np.asarray
            shares[np.argmin(np.abs(values - number))] = 1 - shares.sum()
        # Only the few samples with a share need solving.
        some = shares > _NEGLIGIBLE * shares.max()
        moved = np.array([self._values(response.cheap, self._z[some]) for response in near])
        changes = np.nan_to_num(term(moved) - term(values[some]), posinf=0, neginf=0)
        return self._sense * changes @ shares[some] / shares[some].sum()

    def training(self, count: int) -> Array:
        """Return some z that a model must be accurate at: near the tail, and on the way there."""
        if not self._tail:
            return self._generator.standard_normal((count, self._dimension))
        cloud, generator = self._cloud, self._generator
        order = np.argsort(-cloud.margins)
        reach = max(_SOLVES, np.searchsorted(np.cumsum(cloud.weights[order]), 3 * self._tail))
        steps = np.where(generator.random(count) < 0.2, generator.random(count), 0.3)
        return moved(cloud.z[generator.choice(order[:reach], count)], steps[:, None], generator)

    @property
    def tolerance(self) -> float:
        """The error of the cheap model that will do, or inf if nothing is known of that."""
        values, weights = self._known(self._cloud.margins), self._cloud.weights
        if not self._tail:
            return _ACCURACY[1] * float(values.std()) or np.inf
        near, far = (smooth_quantile(values, weights, self._tail / n) for n in (1, np.e))
        return _ACCURACY[0] * (far - near) if far > near and np.ptp(values) else np.inf

    def estimate(self, response: Response, rtol: float, max_solves: int) -> tuple[Estimate, str]:
        """Return the statistic by fresh samples and full solves, and why it is unsure, if it is.

        Args:
            rtol: That of the cheap model's last fit.
        """
        if not self._chance:
            self._found, doubt = self._corrected(response)
            return self._found, doubt
        measure = self._measure
        event = Event(measure.threshold, measure.sign, _COV, CONFIDENCE, max_solves)
        found = Search(response, self._source, event, self._generator).run(rtol)
        self._found = own = Estimate(found.value, found.low, found.high, CONFIDENCE, found.note)
        worst = found.high if self._sense > 0 else found.low
        sure = self._limit is not None and self._sense * (worst - self._limit) <= 0
        if self._flipped:
            own = replace(own, value=1 - own.value, low=1 - own.high, high=1 - own.low)
        if self._cloud.weights[np.isinf(self._cloud.margins)].sum() > self._tail / 2 and not sure:
            return own, _UNANSWERED
        return own, "" if sure or found.converged else found.note

    def _corrected(self, response: Response) -> tuple[Estimate, str]:
        """Return the cheap model's estimate, with its mean error at some full solves added."""
        draw, generator = self._sampler(response), self._generator
        clouds = [draw() for _ in range(_CLOUDS)]
        values = np.concatenate([cloud.margins for cloud in clouds])
        weights = np.concatenate([cloud.weights for cloud in clouds]) / _CLOUDS
        lost, values = weights[np.isinf(values)].sum(), self._known(values)
        number, term = self._measure.linearised(values, weights)
        owners = np.repeat(np.arange(_CLOUDS), [len(cloud.z) for cloud in clouds])
        means = number + _CLOUDS * np.bincount(owners, weights * term(values))
        if self._tail:
            weights = weights * (values >= smooth_quantile(values, weights, min(1, 2 * self._tail)))
        chosen = generator.choice(
            len(values), _SOLVES if np.ptp(values) else 2, p=weights / weights.sum()
        )
        exact = self._values(response.exact, np.vstack([cloud.z for cloud in clouds])[chosen])
        changes = weights.sum() * np.nan_to_num(term(exact) - term(values[chosen]))
        doubt = _UNANSWERED if lost > 1e-3 * (self._tail or 1) or np.isnan(exact).any() else ""
        found = estimators.mean(means, CONFIDENCE, changes)
        value, low, high = map(float, (found.value, found.low, found.high))
        return Estimate(value, low, high, CONFIDENCE, doubt), doubt

    @property
    def met(self) -> bool:
        """Whether the last estimate is within the limit."""
        return self._limit is None or self._sense * (self._found.value - self._limit) <= 0

    def calibrate(self, response: Response) -> None:
        """Shift the statistic of the fixed samples to the last estimate, at its design."""
        found = self._found
        statistic = partial(self._statistic, self._values(response.cheap, self._z))
        if not self._chance:
            self._shift = found.value - statistic(self._tail)
            self.error = (found.high - found.low) / (2 * _STANDARD_ERRORS)
            return
        least, most = self._tail / _COVERED, min(0.9, self._tail * _COVERED)
        shift = -statistic(float(np.clip(found.value, least, most)))
        # Beyond what the samples cover, an estimate only bounds the shift.
        shift = min(shift, self._shift) if found.value < least else shift
        self._shift = max(shift, self._shift) if found.value > most else shift
        self.error = statistic(self._tail * (1 - _COV)) - statistic(self._tail)
