"""Estimators with confidence intervals."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.special
import scipy.stats

from .arrays import Array

_CURVATURE = 0.3
"""A line misses the error's mean by about this share of its size, per standard deviation."""
_SCATTER = (0.7, 1.4)
"""The factors within which the error's scatter near a threshold is known."""
_NOTICEABLE = 1.5


@dataclass(frozen=True)
class Estimate:
    """A value with its confidence interval. Each is a float, or an array for a vector output.

    Attributes:
        note: Why the interval is wider than the number of samples would make it, if it is.
    """

    value: Any
    low: Any
    high: Any
    confidence: float
    note: str = ""

    def __float__(self) -> float:
        return float(self.value)

    def __str__(self) -> str:
        value, low, high = (
            np.array2string(np.asarray(x), precision=6) for x in (self.value, self.low, self.high)
        )
        return f"{value} ({100 * self.confidence:g}% interval {low} to {high}) {self.note}".rstrip()


def _quantile(confidence: float, degrees: Any = np.inf) -> Any:
    return scipy.stats.t.ppf(0.5 + confidence / 2, np.maximum(degrees, 1))


def mean(values: Array, confidence: float, corrections: Array | None = None) -> Estimate:
    """The mean of values, plus that of corrections (full solve less value) at a few samples."""
    parts = [values] if corrections is None else [values, corrections]
    centre = sum(part.mean(axis=0) for part in parts)
    if min(map(len, parts)) < 2:
        return Estimate(centre, centre - np.inf, centre + np.inf, confidence)
    variances = [part.var(axis=0, ddof=1) / len(part) for part in parts]
    variance = sum(variances)
    with np.errstate(all="ignore"):  # Welch's degrees of freedom
        degrees = 1 / sum(
            (v / variance) ** 2 / (len(p) - 1) for v, p in zip(variances, parts, strict=True)
        )
    half = _quantile(confidence, np.nan_to_num(degrees, nan=1.0)) * np.sqrt(variance)
    return Estimate(centre, centre - half, centre + half, confidence)


def proportion(hits: int, least: int, most: int, count: int, confidence: float) -> Estimate:
    """Wilson's interval, for a number of hits that is itself only known to lie in a range."""
    z = _quantile(confidence)

    def limit(successes: Any, sign: int) -> Any:
        root = np.sqrt(successes * (count - successes) / count + z**2 / 4)
        return np.clip((successes + z**2 / 2 + sign * z * root) / (count + z**2), 0, 1)

    return Estimate(
        hits / count, float(limit(least, -1) * (least > 0)), float(limit(most, 1)), confidence
    )


@dataclass
class Misfit:
    """A surrogate's values (n, ...) at held-out samples, the truth less those, and their shares."""

    values: Array
    errors: Array
    shares: Array

    def component(self, index: int) -> "Misfit":
        """That of one column."""
        values, errors = (x.reshape(len(x), -1)[:, index] for x in (self.values, self.errors))
        return Misfit(values, errors, self.shares)

    @property
    def count(self) -> float:
        """The number of equally weighted samples that these are worth."""
        return float(1 / np.sum(self.shares**2))

    def average(self, x: Array) -> Array:
        """The weighted mean of something (n, ...)."""
        return np.tensordot(self.shares, x, 1)


def _widened(plain: Estimate, centre: Any, below: Any, above: Any, misfit: Misfit) -> Estimate:
    """Join a sampling interval with a corrected centre and its own uncertainty."""
    low = np.minimum(plain.value, centre) - np.hypot(plain.value - plain.low, below)
    high = np.maximum(plain.value, centre) + np.hypot(plain.high - plain.value, above)
    note = ""
    if np.any(high - low > _NOTICEABLE * (plain.high - plain.low)):
        note = (
            f"The surrogate's error, known from {len(misfit.shares)} full solves, widens this "
            "interval. Declare the output with outputs=, or pass full_solves=."
        )
    return Estimate(plain.value, low, high, plain.confidence, note)


def covering_mean(plain: Estimate, misfit: Misfit) -> Estimate:
    """The interval of a mean, widened by the surrogate's bias and the uncertainty of that."""
    errors = np.nan_to_num(misfit.errors)
    bias, degrees = misfit.average(errors), misfit.count - 1
    spread = np.sqrt(misfit.average((errors - bias) ** 2) / max(degrees, 1))
    half = _quantile(plain.confidence, degrees) * spread
    return _widened(plain, plain.value + bias, half, half, misfit)


def covering_proportion(plain: Estimate, margins: Array, misfit: Misfit) -> Estimate:
    """The interval for the share of positive margins, widened by the surrogate's error.

    Near zero, the error is taken as normal about its regression on the margin.
    """
    x, errors, count = np.nan_to_num(misfit.values), np.nan_to_num(misfit.errors), misfit.count
    size = float(np.sqrt(misfit.average(errors**2)))
    if not size:
        return plain
    centre, bias = misfit.average(x), misfit.average(errors)
    variance = misfit.average((x - centre) ** 2) + (_CURVATURE * size) ** 2
    slope = misfit.average((x - centre) * errors) / variance
    scatter = errors - bias - slope * (x - centre)
    nearest = np.argsort(np.abs(x))[: max(8, len(x) // 5)]
    square: Any = max(
        misfit.average(scatter**2) * count / max(count - 2, 1), np.mean(scatter[nearest] ** 2)
    )
    spread, distance = (
        max(float(np.sqrt(square)), 1e-3 * size),
        min(float(abs(centre) / np.sqrt(variance)), 4.0),
    )
    half = _quantile(plain.confidence, count - 2) * spread * np.sqrt((1 + distance**2) / count)
    half = np.hypot(half, _CURVATURE * size * max(1, distance))
    moving = margins[np.isfinite(margins) & (margins != 0)]  # a tie is an atom, as of max(x, 0)

    def share(shift: float, factor: float) -> float:
        scores = (moving + bias - slope * centre + shift) / (factor * spread)
        return float(scipy.special.ndtr(scores).sum() / len(margins))

    middle = share(0.0, 1.0)
    below = middle - min(share(-half, factor) for factor in _SCATTER)
    above = max(share(half, factor) for factor in _SCATTER) - middle
    wide = _widened(plain, middle, below, above, misfit)
    return replace(wide, low=max(float(wide.low), 0.0), high=min(float(wide.high), 1.0))


def sobol(a: Array, b: Array, mixed: Array, confidence: float) -> tuple[Estimate, Estimate]:
    """The first-order index (Saltelli's estimator) and the total index (Jansen's).

    Args:
        a: The output at one set of samples.
        b: At an independent set.
        mixed: At the first set, with one input taken from the second.
    """
    centre = (a.mean() + b.mean()) / 2
    squares = ((a - centre) ** 2 + (b - centre) ** 2) / 2

    def ratio(terms: Array) -> Estimate:
        index = terms.mean() / squares.mean()
        error = (
            (terms - index * squares).std() / squares.mean() / np.sqrt(len(a))
        )  # the delta method
        half = _quantile(confidence) * error
        return Estimate(float(index), float(index - half), float(index + half), confidence)

    return ratio((b - centre) * (mixed - a)), ratio((a - mixed) ** 2 / 2)
