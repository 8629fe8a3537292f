"""Random fields given by their covariance."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._common.checks import positive_number, whole_number
from .._common.resources import blas_threads, cores
from .._samples.arrays import Array
from ..covariance import Exponential
from . import nystrom, separable
from .inputs import RandomField, check_space
from .nodes import Nodes


class KarhunenLoeveField(RandomField):
    """Σ ξ_j √μ_j φ_j(x), over the leading eigenpairs of a covariance. Collective.

    Args:
        Q: A scalar Lagrange or DG space that holds the φ_j.
        covariance: A kernel of `dolfinx_sbsm.covariance`, or a callable that maps points
            x (n, gdim) and y (m, gdim) to an (n, m) matrix.
        num_modes: The number of terms.
        variance_fraction: Instead of `num_modes`, keep the fewest terms that hold this share
            of the variance.
        distribution: That of each ξ_j; standard normal when left out. The field has the given
            covariance times this distribution's variance.
        name: A label.

    Attributes:
        eigenvalues: The μ_j, descending.
        variance_fraction: The share of the variance that the terms hold.
    """

    def __init__(
        self,
        Q: Any,
        covariance: Callable[[Array, Array], Array],
        num_modes: int | None = None,
        variance_fraction: float | None = None,
        distribution: Any = None,
        *,
        name: str | None = None,
    ) -> None:
        check_space(Q)
        if not callable(covariance) or isinstance(covariance, type):
            raise TypeError(
                "covariance must be a kernel, such as covariance.Exponential(0.5), or a callable "
                "(x, y) -> matrix."
            )
        if (num_modes is None) == (variance_fraction is None):
            raise ValueError("Give exactly one of num_modes and variance_fraction.")
        if num_modes is not None:
            num_modes = whole_number("num_modes", num_modes)
        else:
            variance_fraction = positive_number("variance_fraction", variance_fraction, below=1)
        nodes = Nodes(Q)
        with blas_threads(cores(nodes.comm)):
            if isinstance(covariance, Exponential) and covariance.separable and nodes.fill_box():
                lengths = covariance._lengths(nodes.x.shape[1])
                expansion = separable.expand(nodes, lengths, num_modes, variance_fraction)
            else:
                expansion = nystrom.expand(nodes, covariance, num_modes, variance_fraction)
        self.eigenvalues, modes, variance = expansion
        self.variance_fraction = float(np.sum(self.eigenvalues) / variance)
        self._set_up(Q, modes, distribution, name)
