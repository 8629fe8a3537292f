"""Means and probabilities, with intervals that cover the sampling and the surrogate's error."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._common.arrays import Array
from .._common.checks import positive_number, whole_number
from .._common.real_view import scalars
from .._outputs.statistics import Statistic
from .._statistics import estimators
from .._statistics.estimators import Estimate
from .data import SolutionData
from .query import Query

_FEW_HITS = 25
"""With fewer samples past a threshold, a small probability is uncertain by more than a fifth."""


class Limit(NamedTuple):
    """The event that one component of an output is above a threshold, or `below` it."""

    threshold: float
    below: bool
    component: int | None


def column_of(query: Query, component: int | None) -> int:
    """Which of an output's numbers is meant, where one is needed."""
    query.quantity.require_real("This query")
    shape = query.shaped(np.empty((1, query.times, query.quantity.width))).shape[1:]
    if (shape or component) and (
        len(shape) != 1 or query.times > 1 or component not in range(*shape)
    ):
        raise ValueError(
            f"The output has shape {shape} for each sample, and component={component} does not "
            "make it a scalar. Pass one point and one time, and component= for a vector."
        )
    return component or 0


def expectation(data: SolutionData, query: Query, full_solves: int, confidence: float) -> Estimate:
    """See `Solution.expectation`. Collective."""
    found = _mean(data, query, full_solves, confidence)
    if query.quantity.parts == 1:
        return found
    value, low, high = (scalars(x, 2, -1)[..., 0][()] for x in (found.value, found.low, found.high))
    return replace(found, value=value, low=low, high=high)


def _mean(
    data: SolutionData,
    query: Query,
    full_solves: int,
    confidence: float,
    mapped: Callable[[Array], Array] = np.asarray,
) -> Estimate:
    """Return the mean of a function of the output's values."""
    confidence = positive_number("confidence", confidence, below=1)
    full_solves = whole_number("full_solves", full_solves, least=0)
    values = mapped(query.shaped(query.values()))
    data.note_omissions()
    query.note_nonfinite(values, ", which the mean leaves out")
    finite = np.isfinite(values).reshape(len(values), -1)
    # A component that is finite in no sample has no mean, and takes no sample from the others.
    solved = np.flatnonzero(finite[:, finite.any(axis=0)].all(axis=1))
    if full_solves:
        chosen = np.sort(
            np.random.default_rng(1).choice(solved, min(full_solves, len(solved)), False)
        )
        corrections = mapped(query.in_full(chosen)) - values[chosen]
        return estimators.mean(values[solved], confidence, corrections, data.worth)
    query.check()
    plain, misfit = estimators.mean(values[solved], confidence, None, data.worth), query.misfit()
    if misfit is None or len(solved) < 2:
        return plain
    ours, truth = mapped(misfit.values), mapped(misfit.values + misfit.errors)
    return estimators.covering_mean(plain, replace(misfit, values=ours, errors=truth - ours))


def statistic(
    data: SolutionData, query: Query, wanted: Statistic, full_solves: int, confidence: float
) -> Estimate:
    """See `Solution.estimate`. Collective."""
    measure = wanted._measure
    if measure.kind == "probability":
        limit = Limit(measure.threshold, measure.sign < 0, wanted.component)
        return probability(data, query, limit, full_solves, confidence)
    column = column_of(query, wanted.component)
    values = query.values()[:, 0, column]
    known = values[np.isfinite(values)] if np.isfinite(values).any() else values
    number, term = measure.linearised(known, np.full(len(known), 1 / len(known)))
    tail = known[known >= number] if measure.tail else known

    def mapped(x: Array) -> Array:
        return number + term(x.reshape(len(x), -1)[:, column])

    found = _mean(data, query, full_solves, confidence, mapped)
    if measure.tail and not full_solves and (misfit := query.misfit()) is not None:
        # Few held-out samples lie in a tail, so their error is taken to grow in step out to it.
        own, far = misfit.component(column), (found.value - known.mean()) / (known.std() or 1)
        error = max(1, far) * np.sqrt(own.average(np.nan_to_num(own.errors) ** 2))
        low, high = np.hypot([found.value - found.low, found.high - found.value], error)
        found = replace(found, low=found.value - low, high=found.value + high)
    if len(tail) < _FEW_HITS < len(known):
        few = f"Only {len(tail)} of {len(known):,} samples lie in this tail. Use more samples."
        found = (
            replace(found, low=-np.inf, high=np.inf, note=few)
            if len(tail) < 3
            else replace(found, note=few)
        )
    return replace(found, value=float(found.value), low=float(found.low), high=float(found.high))


def probability(
    data: SolutionData, query: Query, limit: Limit, full_solves: int, confidence: float
) -> Estimate:
    """See `Solution.probability`. Collective."""
    confidence = positive_number("confidence", confidence, below=1)
    full_solves = whole_number("full_solves", full_solves, least=0)
    column, sign = column_of(query, limit.component), -1 if limit.below else 1
    margin = sign * (query.values()[:, 0, column] - limit.threshold)
    data.note_omissions()
    query.note_nonfinite(margin, "; the interval counts a NaN as either outcome")
    doubtful = np.zeros(len(margin), dtype=bool)
    if full_solves and np.isfinite(margin).any():
        chosen = np.sort(np.argsort(np.abs(margin))[: min(full_solves, np.isfinite(margin).sum())])
        exact = sign * (query.in_full(chosen).reshape(len(chosen), -1)[:, column] - limit.threshold)
        doubtful = np.abs(margin) < np.abs(exact - margin[chosen]).max()
        margin[chosen], doubtful[chosen] = exact, False
    hit = margin > 0
    least, most = np.sum(hit & ~doubtful), np.sum(hit | doubtful | np.isnan(margin))
    counts = data.worth * np.array([hit.sum(), least, most, len(hit)])
    estimate = estimators.proportion(counts[0], counts[1], counts[2], counts[3], confidence)
    known = int(np.sum(~np.isnan(margin)))
    estimate = replace(estimate, value=int(hit.sum()) / known if known else np.nan)
    if known and not full_solves and (misfit := query.misfit()) is not None:
        query.check()
        own = misfit.component(column)
        own = replace(own, values=sign * (own.values - limit.threshold), errors=sign * own.errors)
        estimate = estimators.covering_proportion(estimate, margin, own)
    if not known or hit.sum() >= _FEW_HITS or hit.mean() > 1 / _FEW_HITS:
        return estimate
    few = (
        f"Only {hit.sum()} of {len(hit):,} samples pass the threshold. For so small a probability, "
        + ("raise num_samples." if data.info.posterior else "use Solver.rare_event.")
    )
    return replace(estimate, note=f"{few} {estimate.note}".rstrip())
