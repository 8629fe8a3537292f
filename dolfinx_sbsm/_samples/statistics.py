"""Estimators with confidence intervals."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.stats

from .arrays import Array


@dataclass(frozen=True)
class Estimate:
    """A value with its confidence interval. Each is a float, or an array for a vector output."""

    value: Any
    low: Any
    high: Any
    confidence: float

    def __float__(self) -> float:
        return float(self.value)

    def __str__(self) -> str:
        value, low, high = (
            np.array2string(np.asarray(x), precision=6) for x in (self.value, self.low, self.high)
        )
        return f"{value} ({100 * self.confidence:g}% interval {low} to {high})"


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
