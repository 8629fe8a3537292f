"""The loop: survey the cheap model, check it where failure happens, refine it, then estimate."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.special

from ..._common.arrays import Array, Batch
from ..._samples.sources import Drawn
from ..mixture import moved
from ..response import Response, at_normal
from . import geometry
from .chains import FLOOR, subset
from .correction import Corrected, MarginError, estimate
from .survey import Survey

_FIRST_RTOL, _TIGHTER = 0.15, (0.1, 0.5)
"""The first model's rtol, and the bounds on each next one as a share of the last."""
_MOST_REFINEMENTS = 6
_PILOT = 20
"""So many full solves measure the reduced model's error near the threshold."""
_EXACT = 0.02
"""With this share of the error that would do, the first model needs no refinement."""
_SCATTER, _SCATTER_PER_COV = 0.3, 6.0
"""Within these shares of the margin's scale, the correction takes fewer solves than a refit."""
_PROGRESS = 0.7
"""Refining ends when it has twice left this share of the error, or more."""
_MOST_AXES, _PAST = 16, 1.5
"""Scalar inputs are probed in up to so many groups, this far in z past the reliability index."""
_TRAINING, _TRAINING_ENTRIES = (2048, 5000), 2**23
_ON_THE_WAY, _FOR_MISSES = 0.3, 0.2
"""The shares of the training samples between the centre and the regions, and at missed ones."""
_MOST_FAILURES, _DEEP = 0.95, 2.0
"""Samples need no accuracy beyond this multiple of the depth of that share of the failures."""
_SURELY = 4.0
"""A failure is missed if the cheap margin is this many times its scatter on the safe side."""
_FINEST = 1e-4
"""The scatter is taken as at least this share of the survey's scale."""
_SAFETY, _NEGLIGIBLE = 10.0, 1e-12
"""A bound is this multiple of a rough estimate, and one this small needs no better model."""


@dataclass(frozen=True)
class Event:
    """sign × (output - threshold) > 0, and how well its probability is wanted."""

    threshold: float
    sign: int
    cov: float
    confidence: float
    max_solves: int


@dataclass
class SearchResult:
    """An event's probability.

    Attributes:
        design_point: A batch of one, unless no failure was found.
        importance: Each input's share; empty likewise.
    """

    value: float
    low: float
    high: float
    converged: bool
    note: str
    design_point: Batch
    importance: list[float]


@dataclass
class _Check:
    """What full solves say of the cheap model.

    Attributes:
        excess: Its error over what will do.
        missed: Failing z that it takes for safe.
        lost: Whether it has no answer at samples that matter, and have one.
        bound: On the probability, if it shows no failure.
    """

    misfit: MarginError
    excess: float
    missed: Array
    lost: bool
    bound: float


class Search:
    """Finds the probability of an event, for inputs that are drawn as `source` draws them."""

    def __init__(
        self,
        response: Response,
        source: Drawn,
        event: Event,
        generator: np.random.Generator | None = None,
    ) -> None:
        self._response, self._source, self._event = response, source, event
        self._generator = generator or np.random.default_rng(source.seed)
        self._dimension = sum(source.dimensions)
        self._training = int(np.clip(_TRAINING_ENTRIES // self._dimension, *_TRAINING))

    def _margins(self, model: Callable[[Batch], Array], z: Array) -> Array:
        values, event = at_normal(model, self._source, z), self._event
        # Rounded, so that the noise of rounding does not break the ties of a plateau.
        fraction, exponent = np.frexp(event.sign * (values - event.threshold))
        return np.where(np.isfinite(values), np.ldexp(fraction.round(9), exponent), np.inf)

    def _cheap(self, z: Array) -> Array:
        return self._margins(self._response.cheap, z)

    def _exact(self, z: Array) -> Array:
        return self._margins(self._response.exact, z)

    @property
    def _solves_left(self) -> int:
        return self._event.max_solves - self._response.full_solves()

    def run(self, fitted: float | None = None) -> SearchResult:
        """Refine until the cheap model is good enough, or no longer improves.

        Args:
            fitted: The rtol to which the cheap model is already fitted near the event, if it is.
        """
        response, generator, rtol = self._response, self._generator, fitted or _FIRST_RTOL
        if not fitted:
            ordinary = generator.standard_normal((self._training, self._dimension))
            response.refine(self._source.from_normal(ordinary), rtol)
        cost, best, stalls, alarms = response.full_solves(), np.inf, 0, None
        for done in range(_MOST_REFINEMENTS + 1):
            survey = Survey(self._cheap, self._dimension, generator)
            alarms = self._alarms(survey) if alarms is None else alarms
            check = self._check(survey, alarms)
            stalls += check.excess > _PROGRESS * best
            best = min(best, check.excess)
            spent = done == _MOST_REFINEMENTS or stalls > 1 or self._solves_left < 2 * cost
            # A model that has seen no failure may be wrong in a region that it has not found.
            if spent or check.excess <= (1 if done or fitted or not survey.found else _EXACT):
                break
            rtol *= float(np.clip(0.5 / check.excess, *_TIGHTER))
            if not response.refine(self._source.from_normal(self._near(survey, check)), rtol):
                break
        return self._estimate(survey, check) if survey.found else _nothing(check)

    def _alarms(self, survey: Survey) -> Array:
        """Failing z, by full solves at the extremes of the scalar inputs.

        A rare value of one can switch on something that the cheap model has never seen.
        """
        ends, sizes = np.cumsum(self._source.dimensions), np.array(self._source.dimensions)
        axes = ends[sizes == 1] - 1
        index = -scipy.special.ndtri(np.clip(survey.cloud.probability, FLOOR, 0.5))
        z = np.zeros((min(len(axes), _MOST_AXES), self._dimension))
        z[np.arange(len(axes)) % _MOST_AXES, axes] = index + _PAST * survey.found
        z = np.vstack([z, -z])
        margins = self._exact(z)
        return z[(margins > 0) & np.isfinite(margins)]

    def _check(self, survey: Survey, alarms: Array) -> _Check:
        """Full solves near the threshold in every region, or at the points nearest to it."""
        margins, scale, cov = survey.cloud.margins, survey.scale, self._event.cov
        known, unknown = np.flatnonzero(np.isfinite(margins)), np.flatnonzero(np.isinf(margins))
        near = known[np.argsort(np.abs(margins[known]))[: max(_PILOT, len(known) // 8)]]
        past = np.flatnonzero((margins > 0) & (margins < 2 * scale))
        pools = ((near, _PILOT * 3 // 4), (past, _PILOT // 4), (unknown, _PILOT // 4))
        chosen = np.concatenate([self._generator.permutation(pool)[:n] for pool, n in pools])
        ours, exact = margins[chosen], self._exact(survey.cloud.z[chosen])
        both = np.isfinite(ours) & np.isfinite(exact)
        errors = exact[both] - ours[both] if both.any() else np.zeros(1)
        bias, scatter = float(errors.mean()), float(errors.std(ddof=len(errors) > 1))
        excess = max(scatter / min(_SCATTER, _SCATTER_PER_COV * cov), abs(bias)) / scale
        bound = 1.0
        if not survey.found:
            allowance = 2 * float(np.abs(errors).max())
            bound = self._bound(allowance) if allowance > scale else _SAFETY * FLOOR
            excess = allowance / scale * (bound > _NEGLIGIBLE)
        lost = np.count_nonzero(np.isinf(ours) & np.isfinite(exact)) > _PILOT // 8
        lost &= survey.cloud.weights[unknown].sum() > cov * survey.cloud.probability / 2
        missed = alarms[self._cheap(alarms) + bias <= -_SURELY * scatter]
        misfit = MarginError(bias, max(scatter, _FINEST * scale))
        return _Check(
            misfit, max(excess, 2.0 * (lost or len(missed) > 0)), missed, bool(lost), bound
        )

    def _near(self, survey: Survey, check: _Check) -> Array:
        """Samples to refine at: about the threshold, on the way there, and at missed failures."""
        cloud, generator, count = survey.cloud, self._generator, self._training
        deep = _DEEP * survey.depth(_MOST_FAILURES) + abs(check.misfit.bias)

        def useful(margins: Array) -> Array:
            wanted = (margins <= deep) | np.isinf(margins) & check.lost
            return np.flatnonzero(wanted if wanted.any() else ~wanted)

        anchors = cloud.z[generator.choice(useful(cloud.margins), count)]
        steps = np.where(generator.random(count) < _ON_THE_WAY, generator.random(count), 0.15)
        z = moved(anchors, steps[:, None], generator)
        z = z[generator.choice(kept := useful(self._cheap(z)), count, len(kept) < count)]
        if len(check.missed):
            some = int(_FOR_MISSES * count)
            z[:some] = generator.choice(check.missed, some) * generator.uniform(0.5, 1, (some, 1))
            z[:some] += generator.standard_normal((some, self._dimension))
        return generator.permutation(z)

    def _bound(self, allowance: float) -> float:
        """Return a bound on the probability that the cheap model comes this near to failing."""
        cloud = subset(lambda z: self._cheap(z) + allowance, self._dimension, self._generator)
        return min(1.0, _SAFETY * max(cloud.probability, FLOOR))

    def _estimate(self, survey: Survey, check: _Check) -> SearchResult:
        event, ends = self._event, np.cumsum(self._source.dimensions)
        point = self._design_point(survey)
        result = estimate(
            survey, check.misfit, self._exact, event.cov, self._solves_left, self._generator
        )
        half, value = scipy.special.ndtri(0.5 + event.confidence / 2) * result.error, result.value
        # The estimate is skewed as a logarithm is, unless it is very uncertain.
        low = value * np.exp(-half / value) if half < value else 0.0
        high = value * np.exp(half / value) if half < value else value + 2 * half
        note = self._shortfall(result, check)
        return SearchResult(
            float(value),
            float(low),
            1.0 if len(check.missed) else min(1.0, float(high + result.unanswered)),
            not note,
            note,
            self._source.from_normal(point[None]),
            [float(part.sum()) for part in np.split(survey.importance(), ends[:-1])],
        )

    def _design_point(self, survey: Survey) -> Array:
        """Return the cheap model's design point, corrected by one full solve there."""
        starts = survey.starts()
        point = geometry.design_point(self._cheap, starts)
        if point is None:
            return starts[-2]
        exact, ours = (float(model(point[None])[0]) for model in (self._exact, self._cheap))
        if point.any() and np.isfinite(exact + ours):
            direction = point[None] / np.linalg.norm(point)
            (reach,) = geometry.distances(lambda z: self._cheap(z) + exact - ours, direction)
            return reach * direction[0] if np.isfinite(reach) else point
        return point

    def _shortfall(self, result: Corrected, check: _Check) -> str:
        """Why the estimate has not converged, if it has not."""
        wanted = self._event.cov * result.value
        if len(check.missed):
            return (
                "Full solves fail at extreme values of an input, where the reduced model does "
                "not, so a failure region is left out. Raise max_solves or max_rank."
            )
        if result.unanswered > wanted:
            return (
                f"With a probability of about {result.unanswered:.2g}, the problem has no solution "
                "or a leading coefficient of F is negative. That is in `high`, and not in `value`. "
                "If it is not failure, bound the inputs."
            )
        if result.error <= wanted and result.value:
            return ""
        reached = f"{result.error / result.value:.2g}" if result.value else "infinite"
        cause = (
            "the reduced model stays inaccurate near the threshold. Raise max_solves or cov"
            if result.correction > result.sampling
            else "the budget of samples is spent. Raise cov"
        )
        return f"The coefficient of variation is {reached}, above cov={self._event.cov:g}: {cause}."


def _nothing(check: _Check) -> SearchResult:
    """Return the result where nothing fails: a probability of zero, with a bound."""
    high = 1.0 if len(check.missed) else check.bound
    note = f"No failure was found, down to a probability of {high:.1g}."
    if check.excess > 1:
        note = (
            "No failure was found, but full solves show that the reduced model is too far off near "
            "the threshold to rule one out. Raise max_solves or max_rank."
        )
    return SearchResult(0.0, 0.0, high, check.excess <= 1, note, [], [])
