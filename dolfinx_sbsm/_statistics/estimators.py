"""Estimators with confidence intervals."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.interpolate
import scipy.special
import scipy.stats

from .._common.arrays import Array

type Numbers = float | Array

_FREE, _CURVATURE = 3.0, 0.3
"""The priors of the error's line and of its curvature, as multiples of its scatter."""
_GROWTH = 0.15
"""The prior of the change in the scatter's logarithm, per standard deviation of the value."""
_REACH = 4.0
"""The scatter's growth is followed for so many standard deviations, and a skewness up to this."""
_TAILS = 2.0
"""Errors have long tails, so this many of them tell as much of their scatter as one normal one."""
_SKEW = 1.1
"""Errors are skewed, so Student's interval for their mean needs this factor."""
_LOPSIDED = 0.35
"""Each unit of skewness stretches a tail near 1% by this share, as Cornish and Fisher have it."""
_LEAST_GAP = 0.01
"""A standard deviation of the values counts as at least this share of the held-out ones' range."""
_DRAWS, _GROUPS, _ROUNDING = 1000, 30, 1e-12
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


def mean(
    values: Array, confidence: float, corrections: Array | None = None, worth: float = 1.0
) -> Estimate:
    """The mean of values, plus that of corrections (full solve less value) at a few samples.

    Args:
        worth: The share of an independent value that each is worth.
    """
    parts = [values] if corrections is None else [values, corrections]
    centre = sum(part.mean(axis=0) for part in parts)
    if min(map(len, parts)) < 2:
        return Estimate(centre, centre - np.inf, centre + np.inf, confidence)
    variances = [part.var(axis=0, ddof=1) / len(part) for part in parts]
    variances[0] = variances[0] / worth
    variance = sum(variances)
    with np.errstate(all="ignore"):  # Welch's degrees of freedom
        degrees = 1 / sum(
            (v / variance) ** 2 / (len(p) - 1) for v, p in zip(variances, parts, strict=True)
        )
    half = _quantile(confidence, np.nan_to_num(degrees, nan=1.0)) * np.sqrt(variance)
    return Estimate(centre, centre - half, centre + half, confidence)


def proportion(hits: float, least: float, most: float, count: float, confidence: float) -> Estimate:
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
        """Return the misfit of one component of the output."""
        values, errors = (x.reshape(len(x), -1)[:, index] for x in (self.values, self.errors))
        return Misfit(values, errors, self.shares)

    @property
    def count(self) -> float:
        """The number of equally weighted samples that these are worth."""
        return float(1 / np.sum(self.shares**2))

    def average(self, x: Array) -> Array:
        """The weighted mean of something (n, ...)."""
        return np.tensordot(self.shares, x, 1)


def _widened(plain: Estimate, low: Numbers, high: Numbers, misfit: Misfit) -> Estimate:
    """An estimate with another interval, which says why if that is much wider."""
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
    half = np.hypot(plain.high - plain.value, _SKEW * _quantile(plain.confidence, degrees) * spread)
    low = np.minimum(plain.low, plain.value + bias - half)
    return _widened(plain, low, np.maximum(plain.high, plain.value + bias + half), misfit)


def covering_proportion(plain: Estimate, margins: Array, misfit: Misfit) -> Estimate:
    """The interval for the share of positive margins, widened by the surrogate's error."""
    ours, errors = np.nan_to_num(misfit.values), np.nan_to_num(misfit.errors)
    moving = margins[np.isfinite(margins) & (margins != 0)]  # a tie is an atom, as of max(x, 0)
    tied, low, high = ours == 0, plain.low, plain.high
    if not errors.any():
        # Solutions that all sit on one value say nothing about the samples that leave it.
        if not np.ptp(ours) and np.any(margins != ours[0]):
            unseen = 1 - (1 - plain.confidence) ** (1 / len(ours))
            unseen = min(unseen, float(np.mean(margins != ours[0])))
            low, high = low - unseen, high + unseen
    elif len(moving) and errors[~tied].any():
        share = len(moving) / len(margins)
        free = Misfit(ours[~tied], errors[~tied], misfit.shares[~tied] / misfit.shares[~tied].sum())
        tail = (1 - plain.confidence) / 2
        least, middle, most = share * np.quantile(_true_shares(moving, free), [tail, 0.5, 1 - tail])
        low = min(low, middle - np.hypot(middle - least, plain.value - low))
        high = max(high, middle + np.hypot(most - middle, high - plain.value))
    if (missed := misfit.count * float(misfit.average(tied & (errors > 0)))) > 0:
        high += proportion(missed, missed, missed, misfit.count, plain.confidence).high
    return _widened(plain, float(max(low, 0.0)), float(min(high, 1.0)), misfit)


def _true_shares(margins: Array, misfit: Misfit) -> Array:
    """Draws of the share of margins that are truly positive, as far as the misfit tells it.

    On a scale where the values are standard normal, the error is a parabola in the value plus a
    skewed scatter that may grow with it. Each draw takes its coefficients from their posterior.
    """
    scores = _normal_scale(margins, misfit)
    z, generator, count = scores(misfit.values), np.random.default_rng(0), misfit.count
    errors, limit = scores(misfit.values + misfit.errors) - z, scores(np.zeros(1))
    groups, shares = _grouped(scores(np.sort(margins)), int(np.sum(margins < 0)))

    growth = _GROWTH * generator.standard_normal((_DRAWS, 1))
    weights = count * misfit.shares * np.exp(-2 * growth * z.clip(-_REACH, _REACH))
    A, prior = _parabolas(z), 1 / np.square([_FREE, _FREE, _CURVATURE])
    covariance = np.linalg.inv((weights[:, None] * A.T) @ A + np.diag(prior))
    best = (covariance @ ((weights * errors) @ A)[:, :, None])[:, :, 0]
    left = errors - best @ A.T
    squares = np.sum(weights * left**2, axis=1) + best**2 @ prior + _ROUNDING**2
    chance = _TAILS * generator.chisquare(max(count - 2, 1) / _TAILS, _DRAWS)
    scatter = np.sqrt(squares / chance)[:, None]
    noise = np.linalg.cholesky(covariance) @ generator.standard_normal((_DRAWS, 3, 1))
    shifted = groups + (best + scatter * noise[:, :, 0]) @ _parabolas(groups).T - limit

    skewness = np.sum(weights**1.5 * left**3, axis=1) * np.sqrt(count) / squares**1.5
    skewness += np.sqrt(6 / count) * generator.standard_normal(_DRAWS)
    longer = -_LOPSIDED * skewness.clip(-_REACH, _REACH)[:, None] * np.sign(shifted)
    spread = scatter * np.exp(growth * groups.clip(-_REACH, _REACH) + longer)
    return scipy.special.ndtr(shifted / spread) @ shares


def _parabolas(z: Array) -> Array:
    return np.column_stack([np.ones(len(z)), z, z**2 - 1])


def _grouped(ordered: Array, cut: int) -> tuple[Array, Array]:
    """The means and shares of groups of sorted values, which are small near a cut and the ends."""
    count = len(ordered)
    steps = np.append(0, np.geomspace(1, count, _GROUPS).astype(int))
    ends = np.unique(np.r_[cut - steps, cut + steps, steps, count - steps].clip(0, count))
    return np.add.reduceat(ordered, ends[:-1]) / np.diff(ends), np.diff(ends) / count


def _normal_scale(values: Array, misfit: Misfit) -> Callable[[Array], Array]:
    """An increasing map under which the values, blurred by their error, are about normal."""
    levels, sizes = np.linspace(-2.0, 2.0, 5), np.abs(misfit.errors)
    blur = max(np.median(sizes[sizes > 0]), _LEAST_GAP * np.ptp(misfit.values))
    gaps = np.hypot(np.diff(np.quantile(values, scipy.special.ndtr(levels))), blur)
    knots = np.r_[0, np.cumsum(gaps)] - gaps[:2].sum()
    line, centre = scipy.interpolate.make_interp_spline(knots, levels, k=1), np.median(values)
    return lambda x: line(x - centre)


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
