"""Covariances as the KL expansion calls them, whoever wrote them."""

from collections.abc import Callable
from typing import Protocol, runtime_checkable

import numpy as np
from scipy.spatial.distance import cdist

from .._common.arrays import Array
from .._common.checks import real_array
from .._common.errors import warn
from ..covariance import _Kernel

type Kernel = Callable[[Array, Array], Array]


@runtime_checkable
class CovModel(Protocol):
    """What is used of a GSTools covariance model."""

    dim: int
    nugget: float

    def isometrize(self, pos: Array) -> Array:
        """Points (dim, n), turned and scaled so that the model is isotropic."""

    def covariance(self, r: Array) -> Array:
        """The covariance at these distances."""


def as_kernel(covariance: Kernel | CovModel, dimension: int) -> Kernel:
    """The user's covariance as a kernel on points with this many coordinates."""
    if isinstance(covariance, type) or not (
        callable(covariance) or isinstance(covariance, CovModel)
    ):
        raise TypeError(
            "covariance must be a kernel, such as covariance.Exponential(0.5), a GSTools model, "
            "or a callable (x, y) -> matrix."
        )
    if not isinstance(covariance, CovModel):
        return covariance
    model = covariance
    if getattr(model, "latlon", False) or getattr(model, "temporal", False):
        raise ValueError(
            "The GSTools model is in latitude and longitude, or in time. Give one in the mesh's "
            "own coordinates."
        )
    if model.dim < dimension:
        raise ValueError(
            f"The GSTools model has dim={model.dim}, and the mesh has {dimension} coordinates. "
            f"Make it with dim={dimension}."
        )
    if model.nugget:
        warn(
            f"The model's nugget of {model.nugget:g} is white noise, which no modes hold, so the "
            "field leaves it out. Set nugget=0; if it is measurement error, pass its root as noise."
        )

    def isotropic(x: Array) -> Array:
        return model.isometrize(np.pad(x, ((0, 0), (0, model.dim - dimension))).T).T

    return lambda x, y: model.covariance(cdist(isotropic(x), isotropic(y)))


def lengths_of(kernel: Kernel, dimension: int) -> Array:
    """The correlation length along each axis, or ones where it is not known."""
    return kernel._lengths(dimension) if isinstance(kernel, _Kernel) else np.ones(dimension)


def evaluate(kernel: Kernel, x: Array, y: Array) -> Array:
    """The matrix of covariances, checked."""
    matrix = real_array("The covariance's values", kernel(x, y))
    if matrix.shape != (len(x), len(y)) or not np.isfinite(matrix.sum()):
        raise ValueError(
            f"The covariance must map points of shapes {x.shape} and {y.shape} to a finite matrix "
            f"of shape {(len(x), len(y))}. It gave shape {matrix.shape}, or NaN or infinite values."
        )
    return matrix
