"""F⁻¹(Φ(z)) for a continuous law, as one smooth and increasing formula with no branch."""

from dataclasses import dataclass, field

import numpy as np
import scipy.linalg
import scipy.optimize
from numpy.polynomial import chebyshev

from .._common.arrays import Array
from .._samples.laws import Law, from_normal

WIDTH = 6.0
"""A curve is in t = z / √(WIDTH² + z²), which stays in (-1, 1) however large z is."""
_REACH = 6.1
"""The fit holds out to this z, a probability of 5e-10."""
_TOLERANCE, _EXACT = 1e-5, 1e-7
"""The error in z at which a curve will do, for each step in it, and at which a line does."""
_DEGREE, _MOST_STEPS = 15, 24
_STEP_WIDTHS = (0.27, 0.09, 0.03, 0.01, 0.004)
_POINTS = 1200
_BEYOND = 1e-6
"""The weight of the points beyond the reach, which only keep the curve from running off."""
_MOST_RISE = 250.0
"""Beyond the reach y changes by at most this, so that e^y and its square stay finite."""
_LEAST_SLOPE = 0.02
"""The curve's slope is at least this share of the law's own."""


@dataclass
class Quantiles:
    """A law's value as a function of y, and y as a function of z.

    The value is low + scale e^y above a bound, high - scale e^-y below one,
    low + scale / (1 + e^-y) between two, and median + scale sinh(y) with none.

    Attributes:
        normal: The law is normal, and its value is median + scale z.
        roots: y = level + slope Π (t - root) + the steps. Without roots, y = level + slope z.
        steps: Rows (c, h, w), each of which adds w (t - c) / √(h² + (t - c)²).
        error: The largest distance from z to the z that belongs to the formula's value.
    """

    low: float
    high: float
    median: float
    scale: float
    normal: bool = False
    level: float = 0.0
    slope: float = 1.0
    roots: Array = field(default_factory=lambda: np.empty(0))
    steps: Array = field(default_factory=lambda: np.empty((0, 3)))
    error: float = 0.0

    def unbounded(self, x: Array) -> Array:
        """The y of some values."""
        if np.isinf(self.low) and np.isinf(self.high):
            return np.arcsinh((x - self.median) / self.scale)
        gaps = (x - self.low, self.high - x)
        above, below = (self.scale if np.isinf(gap).all() else gap for gap in gaps)
        return np.log(np.asarray(above / below))


def fitted(law: Law) -> Quantiles:
    """The formula of the lowest degree that is accurate, or else the most accurate."""
    t = chebyshev.chebpts1(_POINTS)
    z = WIDTH * t / np.sqrt(1 - t * t)
    inside = np.flatnonzero(np.abs(z) < _REACH)
    z, (low, high) = z[inside], (float(np.squeeze(end)) for end in law.support())
    x = from_normal(law, np.append(z, [-1.0, 0.0, 1.0])[:, None])[:, 0]
    x, (lower, median, upper) = x[:-3], x[-3:].tolist()
    fit = Quantiles(low, high, median, (upper - lower) / 2)
    if np.isfinite(high - low):
        fit.scale = high - low if low + (high - low) <= high else np.nextafter(high - low, 0)
    elif np.isfinite(low) or np.isfinite(high):
        fit.scale = min(median - low, high - median)
    elif np.allclose((x - median) / fit.scale, z, rtol=0, atol=_EXACT):
        fit.normal = True
        return fit
    else:
        fit.scale *= 5  # so that sinh bends only a heavy tail

    with np.errstate(all="ignore"):
        y = fit.unbounded(x)
        rounding = np.abs(fit.unbounded(x + 4 * np.spacing(x)) - y)  # large beside a bound
    known = np.isfinite(y) & (rounding < 0.01)
    inside, z, y, rounding = inside[known], z[known], y[known], rounding[known]
    if len(y) < 2 * _DEGREE or not y[-1] > y[0]:
        raise ValueError(
            "The quantiles of this distribution are not finite, or most of them round to one "
            "number. Check its parameters, or give it without loc and shift the result."
        )
    slopes = np.gradient(y, z)
    slopes = slopes.clip(1e-3 * np.median(slopes))
    units = slopes + rounding / _TOLERANCE  # the change of y that counts as a change of z by one
    line = np.polyfit(z, y, 1, w=1 / units)
    if np.all(np.abs(np.polyval(line, z) - y) < _EXACT * units + rounding):
        fit.slope, fit.level = line.tolist()
        return fit

    _fit_curve(fit, t, inside, z, y, units)
    return fit


def _fit_curve(fit: Quantiles, t: Array, known: Array, z: Array, y: Array, units: Array) -> None:
    """Raise the degree, and then add steps where a kink or a second peak of the law needs them."""
    own = t[known]
    rise = np.interp(t, own, np.gradient(y, own).clip(0))
    target = np.interp(t, own, y) + rise * (t - t.clip(own[0], own[-1]))  # on along the tangent
    weights = np.where(np.isin(t, own), 1, _BEYOND) / np.interp(t, own, units)
    least = np.append(_LEAST_SLOPE * np.diff(target), [y[0] - _MOST_RISE, -y[-1] - _MOST_RISE])
    # The centres are lopsided, so that rounding does not choose between mirror images.
    choice = np.array([(c, h) for h in _STEP_WIDTHS for c in np.arange(-0.8, 0.8, 0.47 * h)])
    candidates = weights[:, None] * _basis(t, 0, choice)[:, 1:]
    dense, steps, fit.error = np.linspace(-1, 1, 8 * _POINTS), choice[:0], np.inf
    for degree in (*range(3, _DEGREE, 2), *[_DEGREE] * (1 + _MOST_STEPS)):
        basis = _basis(t, degree, steps)
        q, r = np.linalg.qr(weights[:, None] * basis)
        free = q.T @ (weights * target)
        rows = np.vstack([np.diff(basis, axis=0), basis[0], -basis[-1]])
        series = _constrained(r, free, rows, least)
        ours = basis[known] @ series  # in a gap of the law, any value has the same z
        error = np.minimum(abs(ours - y) / units, abs(np.interp(ours, y, z, -9, 9) - z)).max()
        if error < fit.error and np.all(np.diff(_basis(dense, degree, steps) @ series) > 0):
            # As a product, the polynomial is as stable as Clenshaw's sum, and its UFL is a tree.
            fit.level, fit.slope = series[0].item(), series[degree].item() * 2.0 ** (degree - 1)
            fit.roots = chebyshev.chebroots([0, *series[1 : degree + 1]])
            fit.steps, fit.error = np.column_stack([steps, series[degree + 1 :]]), float(error)
        if fit.error < _TOLERANCE * (1 + len(steps)):
            return
        if degree == _DEGREE:
            new = candidates - q @ (q.T @ candidates)
            gains = ((weights * target - q @ free) @ new) ** 2 / (np.sum(new**2, axis=0) + 1e-12)
            steps = np.vstack([steps, choice[gains.argmax()]])


def _basis(t: Array, degree: int, steps: Array) -> Array:
    offsets = t[:, None] - steps[:, 0]
    return np.hstack([chebyshev.chebvander(t, degree), offsets / np.hypot(offsets, steps[:, 1])])


def _constrained(r: Array, free: Array, rows: Array, least: Array) -> Array:
    """The x that minimises ‖r x - free‖ with rows x ≥ least, by Lawson and Hanson's method."""
    rows = scipy.linalg.solve_triangular(r, rows.T, trans="T")
    dual, last = np.vstack([rows, least - free @ rows]), np.eye(len(free) + 1)[-1]
    dual /= np.linalg.norm(dual, axis=0)
    left = dual @ scipy.optimize.nnls(dual, last, maxiter=100 * len(least))[0] - last
    return scipy.linalg.solve_triangular(r, free - left[:-1] / left[-1])
