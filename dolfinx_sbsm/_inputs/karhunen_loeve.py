"""Random fields given by their covariance."""

import numpy as np
import numpy.typing as npt
from dolfinx import fem

from .._common.checks import positive_number, whole_number
from .._common.errors import warn
from .._common.parallel import collective_errors
from .._common.resources import blas_threads, cores
from .._samples.laws import Law, is_standard_normal
from ..covariance import Exponential
from . import nystrom, resolution, separable
from .inputs import RandomField, check_space, checked_distribution
from .kernels import CovModel, Kernel, as_kernel, lengths_of
from .kriging import Kriging, Observations
from .nodes import FieldNodes

_MOST_OFFSET = 0.25
"""The mean of ξ may be this many standard deviations from zero, as that of a fitted law is."""


class KarhunenLoeveField(RandomField):
    """Σ ξ_j √μ_j φ_j(x), over the leading eigenpairs of a covariance. Collective.

    Args:
        Q: A scalar Lagrange or DG space that holds the φ_j.
        covariance: A kernel of `dolfinx_sbsm.covariance`, a GSTools model, or a callable that maps
            points x (n, gdim) and y (m, gdim) to an (n, m) matrix.
        num_modes: The number of terms.
        variance_fraction: Instead of `num_modes`, keep the fewest terms that hold this share
            of the variance.
        distribution: That of each ξ_j, not of the field's values. It should have a mean of zero,
            and is standard normal when left out. The field has the given covariance times this
            distribution's variance.
        observations: (points, values) to condition a Gaussian field on. The field is then the
            conditional mean plus the expansion of the conditional covariance.
        noise: The standard deviation of the error in the values: one number, or one for each.
        name: A label.

    Attributes:
        eigenvalues: The μ_j, descending.
        variance_fraction: The share of the variance that the terms hold.
    """

    def __init__(
        self,
        Q: fem.FunctionSpace,
        covariance: Kernel | CovModel,
        num_modes: int | None = None,
        variance_fraction: float | None = None,
        distribution: Law = None,
        *,
        observations: Observations | None = None,
        noise: npt.ArrayLike = 0.0,
        name: str | None = None,
    ) -> None:
        check_space(Q)
        if (num_modes is None) == (variance_fraction is None):
            raise ValueError("Give exactly one of num_modes and variance_fraction.")
        if num_modes is not None:
            num_modes = whole_number("num_modes", num_modes)
        else:
            variance_fraction = positive_number("variance_fraction", variance_fraction, below=1)
        if observations is None and np.any(noise):
            raise ValueError("noise is the error of observations. Give them too, or leave it out.")
        if observations is not None and not is_standard_normal(
            checked_distribution(distribution, num_modes or 1)
        ):
            raise ValueError(
                "observations need a Gaussian field with standard normal ξ. Leave distribution "
                "out, and observe the field before it is transformed, as log k for k = exp(g)."
            )
        nodes = FieldNodes(Q)
        kernel = as_kernel(covariance, len(nodes.low))
        size = num_modes, variance_fraction
        with blas_threads(cores(nodes.comm)):
            kriging = None if observations is None else Kriging(nodes, kernel, observations, noise)
            product = isinstance(kernel, Exponential) and bool(kernel.separable)
            product &= type(kernel).__call__ is Exponential.__call__  # not a subclass's own formula
            if product and not kriging and nodes.fill_box():  # right at the dofs at any length
                resolved = True
                expansion = separable.expand(nodes, lengths_of(kernel, len(nodes.low)), *size)
            else:
                expansion = nystrom.expand(nodes, kernel, *size, kriging)
                resolved = resolution.check_spacing(nodes, kernel)
            self.eigenvalues, modes, variance = expansion
            if resolved:
                resolution.check_aliasing(nodes, modes, self.eigenvalues)
        self.variance_fraction = float(np.sum(self.eigenvalues) / variance)
        self._set_up(Q, modes, distribution, name)
        _warn_unless_centred(self.distribution, self.name)
        if kriging:
            self._mean = fem.Function(Q, name=f"mean of {self.name}")
            with collective_errors(nodes.comm):
                self._mean.x.array[:] = kriging.mean(nodes.x)

    def mode(self, k: int) -> fem.Function:
        """φ_k, counted from zero. The modes are orthonormal in L2. Collective."""
        if whole_number("k", k, least=0) >= self.dimension:
            raise IndexError(
                f"There is no mode {k}: they are numbered from 0 to {self.dimension - 1}."
            )
        mode, k = fem.Function(self.function_space, name=f"mode_{k}"), int(k)
        if self.eigenvalues[k] > 0:
            unit = np.eye(1, self.dimension, k) / np.sqrt(self.eigenvalues[k])
            mode.x.array[:] = self._modes.combine(unit)[:, 0]
        return mode

    def mean(self) -> fem.Function:
        """The field at ξ = 0: the conditional mean, or zero with no observations. Collective."""
        mean = fem.Function(self.function_space, name="mean")
        if self._mean is not None:
            mean.x.array[:] = self._mean.x.array
        return mean


def _warn_unless_centred(law: Law, name: str) -> None:
    """Warn of a law that is not centred on zero: it was likely meant for the field's values."""
    with np.errstate(all="ignore"):
        centre, spread, (low, high) = law.mean(), law.std(), law.support()
    if np.ptp(np.nan_to_num(centre)):  # a mean for each ξ, as after a calibration
        return
    if not np.isfinite(spread).all():
        spread = law.ppf(0.75) - law.ppf(0.25)
    if not np.isfinite(centre).all():
        centre = law.median()
    if np.any((np.abs(centre) > _MOST_OFFSET * spread) | (low >= 0) | (high <= 0)):
        warn(
            f"The distribution of {name} is centred on {np.mean(centre):.3g}, not on zero. It is "
            "the law of each ξ_j in Σ ξ_j √μ_j φ_j(x), not of the field's values, so the field's "
            "mean follows the sum of the modes. Leave distribution out, and transform the field g "
            "in the form: mean + std * g is Gaussian, and median * ufl.exp(s * g) is lognormal."
        )
