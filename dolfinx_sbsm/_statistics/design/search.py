"""The loop: optimise on the cheap model, refit it about the optimum, and check by full solves."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Protocol

import numpy as np
import scipy.optimize
import scipy.stats

from ..._common.arrays import Array, Batch
from ..._samples.sources import Drawn
from ..estimators import Estimate
from ..response import Component, Response
from .criterion import Criterion

_FIRST_RTOL, _LEAST_RTOL = 0.05, 1e-3
_TRAINING, _STARTS = 2048, 16
_RADIUS, _SHRINKING, _REACH = 0.1, 0.4, 2.5
"""The half-width of a fit's box in the unit cube, its factor where no rtol would serve so wide a
one, and the multiple of it that an optimum is sought within."""
_MOST_FITS, _MOST_PLACINGS, _MOST_CHECKS = 8, 4, 5
_SETTLED = 0.03
"""Samples that were placed this near to a design serve it."""
_STEP, _TOLERANCE, _ITERATIONS = 1e-3, 2e-5, 30
"""The step of a difference in the unit cube, and the optimiser's limits."""
_SLACK = 3.0
"""An active constraint may end this many standard errors further inside than was aimed for."""


class Designing(Response, Protocol):
    """The outputs of all statistics, for batches that hold the design too."""

    def cost(self, design: Array) -> float:
        """Return the objective, if it is a function of the design alone."""

    def say(self, text: str) -> None:
        """Begin a phase of the progress."""


@dataclass
class Space:
    """The designs, as points x of the unit cube. Positive bounds have a logarithmic scale.

    Attributes:
        bounds: Shape (2, variables).
        place: Where the design stands among the inputs of a batch.
    """

    bounds: Array
    place: int

    def _scaled(self, design: Array) -> Array:
        return np.log(design, out=design.astype(float), where=self.bounds[0] > 0)

    def point(self, design: Array) -> Array:
        """Return the x of the nearest design within the bounds."""
        low, high = self._scaled(self.bounds)
        return (self._scaled(design.clip(*self.bounds)) - low) / np.where(high > low, high - low, 1)

    def design(self, x: Array) -> Array:
        """Return the designs at some points."""
        low, high = self._scaled(self.bounds)
        scaled = low + x * (high - low)
        inside = np.exp(scaled, out=scaled, where=self.bounds[0] > 0).clip(*self.bounds)
        return np.select([x < 1e-9, x > 1 - 1e-9], list(self.bounds), inside)

    def completed(self, batch: Batch, x: Array) -> Batch:
        """Return samples of the random inputs with one design, or with one each."""
        designs = np.broadcast_to(self.design(x), (len(batch[0]), x.shape[-1]))
        return [*batch[: self.place], *designs.T[:, :, None].copy(), *batch[self.place :]]


@dataclass
class Optimum:
    """A design, with an estimate of the objective if that is a statistic, and of each constraint.

    Attributes:
        missed: The constraints that it does not meet.
        feasible: Whether the cheap model has some design meet them all.
        doubt: Why it may not be the best, or its estimates may be off, or "".
    """

    design: Array
    objective: Estimate | float
    constraints: list[Estimate]
    missed: list[int]
    feasible: bool
    doubt: str


class DesignSearch:
    """Minimises a statistic, or else the response's `cost`, within some constraints.

    Args:
        source: Draws the random inputs.
        rtol: The loosest tolerance of a fit about an optimum.
    """

    def __init__(
        self,
        response: Designing,
        source: Drawn,
        space: Space,
        criteria: tuple[Criterion | None, Sequence[Criterion]],
        rtol: float,
        max_solves: int,
    ) -> None:
        self._response, self._source, self._space = response, source, space
        self._objective, self._constraints = criteria
        self._criteria = [c for c in (self._objective, *self._constraints) if c]
        self._loosest, self._max_solves, self._radius = rtol, max_solves, _RADIUS
        self._generator, self._rtol = np.random.default_rng([source.seed, 1]), rtol
        self._slopes, self._feasible = np.ones(1 + len(self._constraints)), True

    def _scattered(self, batch: Batch, x: Array, radius: float) -> Batch:
        """Return samples of the random inputs, each with a design in a box about x."""
        box = np.maximum(x - radius, 0), np.minimum(x + radius, 1)
        return self._space.completed(batch, self._generator.uniform(*box, (len(batch[0]), len(x))))

    def _at(self, criterion: Criterion, x: Array) -> Response:
        """Return a criterion's output at one design."""
        return Component(
            self._response,
            criterion.column,
            lambda batch: self._space.completed(batch, x),
            lambda batch: self._scattered(batch, x, self._radius / 2),
        )

    def _values(self, x: Array) -> Array:
        """Return the objective, and then each constraint's excess."""
        cost = [] if self._objective else [self._response.cost(self._space.design(x))]
        return np.array([*cost, *(c.excess(self._at(c, x)) for c in self._criteria)])

    def _place(self, x: Array, rough: bool) -> None:
        for criterion in self._criteria:
            criterion.place(self._at(criterion, x), rough)

    def run(self, start: Array) -> Optimum:
        """Search all designs on a rough model, and then those near the best on better ones."""
        z = self._generator.standard_normal((_TRAINING, sum(self._source.dimensions)))
        x = np.full(len(start), 0.5)
        self._response.refine(self._scattered(self._source.from_normal(z), x, 0.5), _FIRST_RTOL)
        self._response.say("searching all designs")
        x, doubt = self._settled(self._best_start(x, self._space.point(start)), 1.0), ""
        for _ in range(_MOST_FITS):
            enough, last = self._refit(x), x
            self._response.say(f"searching near {self._space.design(x)}")
            x = self._settled(x, _REACH * self._radius)
            if inside := np.abs(x - last).max() <= self._radius:
                if enough or self._radius < _SETTLED:
                    break
                self._radius *= _SHRINKING
        if not inside:
            doubt = "The search has not settled. Narrow the bounds about this design, and repeat."
        return self._checked(x, doubt)

    def _best_start(self, centre: Array, given: Array) -> Array:
        self._place(centre, True)
        spread = scipy.stats.qmc.Sobol(len(centre), seed=self._generator).random(_STARTS)
        points = np.vstack([given, centre, spread])
        values = np.array([self._values(x) for x in points])
        sizes = np.median(np.abs(values[:, 1:]), axis=0) + 1e-300
        return points[np.lexsort((values[:, 0], np.max(values[:, 1:] / sizes, 1, initial=0)))[0]]

    def _refit(self, x: Array) -> bool:
        """Fit about a design, and return whether that could be as accurate as it should."""
        z = np.vstack([c.training(_TRAINING // len(self._criteria) + 1) for c in self._criteria])
        batch = self._source.from_normal(self._generator.permutation(z))
        batch = self._scattered(batch, x, self._radius)
        spreads = np.ma.masked_invalid(self._response.cheap(batch)).std(axis=0).filled(0) + 1e-300
        needed = min(c.tolerance / spreads[c.column] for c in self._criteria)
        self._rtol = min(self._loosest, max(needed, _LEAST_RTOL))
        self._response.refine(batch, self._rtol)
        return needed >= _LEAST_RTOL

    def _settled(self, x: Array, reach: float) -> Array:
        """Return the optimum near x, with the samples placed anew while it moves far."""
        box = np.maximum(x - reach, 0), np.minimum(x + reach, 1)
        for _ in range(_MOST_PLACINGS):
            self._place(last := x, reach == 1)
            x = self._optimum(x, *box)
            if np.abs(x - last).max() < _SETTLED:
                break
        return x

    def _optimum(self, start: Array, low: Array, high: Array) -> Array:
        """Return the optimum in a box for the fixed samples, or the design nearest to feasible."""
        values = lru_cache(1)(lambda key: self._values(np.frombuffer(key)))

        @cache
        def slopes(key: bytes) -> Array:
            x, first = np.frombuffer(key), values(key)  # which each criterion now has as its last
            near = x + np.diag(steps := np.where(x + _STEP > 1, -_STEP, _STEP))
            changes = [c.changes([self._at(c, y) for y in near]) for c in self._criteria]
            if not self._objective:
                costs = np.array([self._response.cost(y) for y in self._space.design(near)])
                changes.insert(0, costs - first[0])
            return np.array(changes) / steps

        # In these units, each function changes by about one across the cube.
        sizes = np.linalg.norm(slopes(start.tobytes()), axis=1)
        first = values(start.tobytes())
        self._slopes = sizes = np.maximum(sizes, 1e-9 * np.abs(first) + 1e-300)
        origin = np.append(first[0] / sizes[0], np.full(len(first) - 1, -2 * _TOLERANCE))

        def scaled(x: Array) -> Array:
            return np.clip(values(x[: len(start)].tobytes()) / sizes - origin, -1e6, 1e6)

        def jacobian(x: Array) -> Array:
            return slopes(x[: len(start)].tobytes()) / sizes[:, None]

        if (worst := scaled(start)[1:].max(initial=0)) > _TOLERANCE:
            # The last variable bounds every excess.
            ones = np.ones((len(first), 1))
            start = _slsqp(
                lambda y: np.append(y[-1], scaled(y)[1:] - y[-1]),
                lambda y: np.vstack([np.eye(len(y))[-1], np.hstack([jacobian(y), -ones])[1:]]),
                np.append(start, worst),
                (np.append(low, 0), np.append(high, np.inf)),
            )[:-1]
        self._feasible = bool(scaled(start)[1:].max(initial=0) <= _STEP)
        return _slsqp(scaled, jacobian, start, (low, high)) if self._feasible else start

    def _checked(self, x: Array, doubt: str) -> Optimum:
        """Estimate the constraints afresh, and correct the design by that, until they hold."""
        best: tuple[Array, Optimum] | None = None
        for attempt in range(_MOST_CHECKS):
            self._response.say(f"checking the design {self._space.design(x)}")
            active = self._values(x)[1:] > -_STEP * self._slopes[1:]
            found = [self._estimate(c, x) for c in self._constraints]
            missed = [i for i, c in enumerate(self._constraints) if not c.met]
            if best is None or best[1].missed or not missed:
                why = doubt or next((why for _, why in found if why), "")
                estimates = [estimate for estimate, _ in found]
                best = x, Optimum(self._space.design(x), 0.0, estimates, missed, True, why)
            for constraint in self._constraints:
                constraint.calibrate(self._at(constraint, x))
            allowed = (
                _SLACK * np.array([c.error for c in self._constraints]) + _STEP * self._slopes[1:]
            )
            slack = active & (self._values(x)[1:] < -allowed)
            spent = self._response.full_solves() > self._max_solves
            if not (missed or slack.any()) or spent or attempt + 1 == _MOST_CHECKS:
                break
            last, reach = x, self._radius
            x = self._optimum(x, np.maximum(x - reach, 0), np.minimum(x + reach, 1))
            if not self._feasible and np.abs(x - last).max() < _SETTLED:
                break
        assert best is not None
        x, optimum = best
        optimum.feasible = self._feasible
        if self._objective:
            optimum.objective, why = self._estimate(self._objective, x)
            optimum.doubt = optimum.doubt or why
        else:
            optimum.objective = self._response.cost(optimum.design)
        return optimum

    def _estimate(self, criterion: Criterion, x: Array) -> tuple[Estimate, str]:
        return criterion.estimate(self._at(criterion, x), self._rtol, self._max_solves)


def _slsqp(
    values: Callable[[Array], Array],
    jacobian: Callable[[Array], Array],
    start: Array,
    box: tuple[Array, Array],
) -> Array:
    """Minimise the first of some values, with none of the others positive."""
    tried = [start]
    limits = {"type": "ineq", "fun": lambda x: -values(x)[1:], "jac": lambda x: -jacobian(x)[1:]}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Values in x were outside bounds")
        found = scipy.optimize.minimize(
            lambda x: values(x)[0],
            start,
            method="SLSQP",
            jac=lambda x: jacobian(x)[0].copy(),
            bounds=scipy.optimize.Bounds(*box),
            constraints=[limits] if len(values(start)) > 1 else [],
            callback=lambda x: tried.append(x.clip(*box)),
            options={"ftol": _TOLERANCE, "maxiter": _ITERATIONS},
        )
    if found.success:
        return np.asarray(found.x.clip(*box))
    # At a kink it may end on a worse design than it has seen.
    return min(tried, key=lambda x: values(x)[0] + 100 * values(x)[1:].max(initial=0))
