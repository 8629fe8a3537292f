"""One view of SciPy's two kinds of distribution, and what sampling needs from them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import numpy.typing as npt
import scipy.special
import scipy.stats

from .._common.arrays import Array

type Law = Any
"""A frozen `scipy.stats` distribution or a `Modern`. SciPy has no public type for the first."""

_LEAST_TAILS = 2.0**-53, 2.0**-46
"""The smallest tail for which 1 - p differs from 1, and one with a margin for rounding."""
_CIRCULAR = type(scipy.stats.vonmises), type(scipy.stats.wrapcauchy)
"""The laws whose `rvs` wraps samples into one turn, though their `ppf`, `cdf` and `mean` do not."""


class Modern:
    """One of SciPy's newer distributions, such as `Normal()`, with the methods of a frozen one."""

    def __init__(self, law: Any) -> None:
        self.law, self.ppf, self.isf, self.sf = law, law.icdf, law.iccdf, law.ccdf
        self.std, self.var = law.standard_deviation, law.variance

    @staticmethod
    def fits(law: object) -> bool:
        """Whether this is such a distribution."""
        return not isinstance(law, type) and all(hasattr(law, n) for n in ("icdf", "sample"))

    def rvs(self, size: tuple[int, int], random_state: np.random.Generator) -> Array:
        """Samples of shape (n, dimension)."""
        each = np.size(self.law.support()[0]) > 1  # one set of parameters for each ξ
        return np.reshape(self.law.sample(size[0] if each else size, rng=random_state), size)

    def __getattr__(self, name: str) -> Any:
        if name == "law":  # a copy is asked for methods before it has any state
            raise AttributeError(name)
        return getattr(self.law, name)

    def __repr__(self) -> str:
        return repr(self.law)


def is_discrete(law: Law) -> bool:
    """Whether the distribution has separate values."""
    if isinstance(law, Modern):
        return any(kind.__name__ == "DiscreteDistribution" for kind in type(law.law).__mro__)
    return isinstance(getattr(law, "dist", law), scipy.stats.rv_discrete)


def is_standard_normal(law: Law) -> bool:
    """Whether the distribution is N(0, 1), in whatever form it was given."""
    z = np.array([[-3.0], [-1.0], [0.5], [2.0]])
    return bool(np.allclose(law.ppf(scipy.special.ndtr(z)), z, rtol=1e-9, atol=0))


def location_and_scale(law: Law) -> tuple[float, float] | None:
    """Return the location and scale of a normal or uniform law, which are drawn fast, or None."""
    if type(getattr(law, "dist", None)) not in (type(scipy.stats.uniform), type(scipy.stats.norm)):
        return None
    given = dict(zip(("loc", "scale"), law.args, strict=False)) | law.kwds
    location, scale = given.get("loc", 0.0), given.get("scale", 1.0)
    return None if np.ndim(location) or np.ndim(scale) else (float(location), float(scale))


def split_shift(law: Law) -> tuple[Law, npt.ArrayLike]:
    """A discrete distribution without its `loc`, and that `loc`, which `rvs` would round away."""
    if not isinstance(getattr(law, "dist", None), scipy.stats.rv_discrete):
        return law, 0.0
    shapes, keywords = law.dist.numargs, dict(law.kwds)
    shift = law.args[shapes] if len(law.args) > shapes else keywords.pop("loc", 0.0)
    return (law.dist(*law.args[:shapes], **keywords), shift) if np.any(shift) else (law, 0.0)


def variates(law: Law, size: tuple[int, ...], generator: np.random.Generator) -> Array:
    """Pseudo-random samples of the distribution that `ppf` describes."""
    if isinstance(getattr(law, "dist", None), _CIRCULAR):
        unwrapped = scipy.stats.rv_continuous.rvs
        return unwrapped(law.dist, *law.args, **law.kwds, size=size, random_state=generator)
    return law.rvs(size=size, random_state=generator)


def from_normal(law: Law, z: Array) -> Array:
    """The values with the same probability below them as the standard normal z (n, dimension)."""
    if (affine := location_and_scale(law)) and law.dist.name == "norm":
        return affine[0] + affine[1] * z

    def quantiles(least: float) -> Array:
        tail = np.maximum(scipy.special.ndtr(-np.abs(z)), least)
        with np.errstate(all="ignore"):
            return np.where(z < 0, law.ppf(tail), law.isf(tail))

    # SciPy takes some quantiles from 1 - p, and gives infinity or a value outside the support
    # where that fails. The farthest quantile that it can give stands in for those.
    values, (low, high) = quantiles(np.finfo(float).tiny), law.support()
    for least in _LEAST_TAILS:
        if (valid := np.isfinite(values) & (low <= values) & (values <= high)).all():
            break
        values = np.where(valid, values, quantiles(least))
    return values


def to_normal(law: Law, x: Array) -> Array:
    """The inverse of `from_normal`, for a continuous law. It is infinite outside the support."""
    below, above = law.cdf(x), law.sf(x)
    return np.where(below < above, scipy.special.ndtri(below), -scipy.special.ndtri(above))


@dataclass(frozen=True)
class Copula:
    """A Gaussian copula over some scalar inputs.

    Attributes:
        members: Their places among the inputs, ascending.
        factor: The lower Cholesky factor of their correlations.
        mean: That of their normals, which is not zero once some are known.
    """

    members: tuple[int, ...]
    factor: Array
    mean: Array | float = 0.0

    def mixed(self, z: Array) -> Array:
        """Correlated standard normals from independent ones: (n, members)."""
        # BLAS would round by the batch's size.
        return np.einsum("ik,nk->ni", self.factor, z) + self.mean

    def given(self, normals: Mapping[int, float]) -> "Copula":
        """The conditional law of the other members, given the normals of these."""
        known, matrix = np.isin(self.members, list(normals)), self.factor @ self.factor.T
        gains = np.linalg.solve(matrix[np.ix_(known, known)], matrix[known]).T
        free, factor = np.ix_(~known, ~known), np.zeros_like(matrix)
        factor[free] = np.linalg.cholesky((matrix - gains @ matrix[known])[free])
        return Copula(self.members, factor, gains @ [normals[i] for i in sorted(normals)])
