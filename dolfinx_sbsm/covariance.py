"""Covariance kernels of unit variance, with the conventions of scikit-learn.

A kernel maps points x (n, gdim) and y (m, gdim) to the (n, m) matrix of covariances. Below, r is
the distance between two points after each axis is divided by its `length`.
"""

import math
from collections.abc import Sequence

import numpy as np
import scipy.special
from scipy.spatial.distance import cdist

from ._common.arrays import Array
from ._common.checks import flag, positive_number

__all__ = ["Exponential", "Matern", "SquaredExponential"]

_LARGEST_BESSEL_ORDER = 100
"""Above this, K_nu overflows at distances that matter."""


class _Kernel:
    def __init__(self, length: float | Sequence[float]) -> None:
        values = np.ravel(length).tolist()
        self.length = np.array([positive_number("length", value) for value in values])

    def _lengths(self, dimension: int) -> Array:
        if len(self.length) not in (1, dimension):
            raise ValueError(
                f"length has {len(self.length)} entries and the points have {dimension} axes. "
                "Give one number, or one per axis."
            )
        return np.broadcast_to(self.length, dimension)

    def _distance(self, x: Array, y: Array, metric: str = "euclidean") -> Array:
        lengths = self._lengths(np.shape(x)[1])
        return cdist(x / lengths, y / lengths, metric)


class Exponential(_Kernel):
    """exp(-r), or exp(-Σ |x_i - y_i| / length_i) if `separable`."""

    def __init__(self, length: float | Sequence[float], separable: bool = False) -> None:
        super().__init__(length)
        self.separable = flag("separable", separable)

    def __call__(self, x: Array, y: Array) -> Array:
        """The covariance of each point of x with each point of y."""
        return np.exp(-self._distance(x, y, "cityblock" if self.separable else "euclidean"))


class SquaredExponential(_Kernel):
    """exp(-r² / 2)."""

    def __call__(self, x: Array, y: Array) -> Array:
        """The covariance of each point of x with each point of y."""
        return np.exp(-0.5 * self._distance(x, y, "sqeuclidean"))


class Matern(_Kernel):
    """2^(1 - nu) / Γ(nu) · s^nu K_nu(s), with s = √(2 nu) r. nu = inf is `SquaredExponential`."""

    def __init__(self, length: float | Sequence[float], nu: float = 1.5) -> None:
        super().__init__(length)
        self.nu = nu if nu == math.inf else positive_number("nu", nu)

    def __call__(self, x: Array, y: Array) -> Array:
        """The covariance of each point of x with each point of y."""
        nu, s = self.nu, self._distance(x, y)
        if nu == math.inf:
            return np.exp(-0.5 * s * s)
        if nu > _LARGEST_BESSEL_ORDER:
            # The mean of exp(-r² / 2w) for w ~ Gamma(nu, 1 / nu), by the trapezoidal rule in log w.
            logs = np.arange(-8, 9) / math.sqrt(nu)
            weights = scipy.special.softmax(nu * (logs - np.expm1(logs)))
            pairs = zip(weights, np.exp(-logs), strict=True)
            return np.asarray(sum(weight * np.exp(-0.5 * rate * s * s) for weight, rate in pairs))
        s *= -math.sqrt(2 * nu)
        if nu in (0.5, 1.5, 2.5):
            decay = np.exp(s)
            if nu > 1:
                decay *= np.subtract(1, s, out=s) if nu == 1.5 else 1 - s + s * s / 3
            return decay
        s = -s
        with np.errstate(all="ignore"):
            scale = (1 - nu) * math.log(2) - math.lgamma(nu) + nu * np.log(s) - s
            values = np.exp(scale) * scipy.special.kve(nu, s)
        # Near zero K_nu overflows; the series' first terms hold there.
        return np.where(
            np.isfinite(values) & (values > 0) | (s > nu), values, 1 - s * s / max(4 * nu - 4, 1)
        )
