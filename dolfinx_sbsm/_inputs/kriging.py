"""A Gaussian field conditioned on measurements: simple kriging about a mean of zero."""

import numpy as np
import numpy.typing as npt
import scipy.linalg
import scipy.spatial

from .._common.arrays import Array, spans
from .._common.checks import real_array
from .._common.parallel import collective_errors, on_root
from .._common.points import as_points, locate
from .._common.resources import require_memory
from .kernels import Kernel, evaluate
from .nodes import FieldNodes

type Observations = tuple[npt.ArrayLike, npt.ArrayLike]

_ROUNDING = 1e-12
"""Below this share of the largest, an eigenvalue of the observations' covariance is rounding."""
_SAME_POINT = 1e-9
"""Points this near, as a share of the mesh's size, are one."""
_MISFIT = 1e-3
"""The mean may miss an exact observation by this many standard deviations, or shares of it."""


class Kriging:
    """Conditions a Gaussian field: its mean is W(x) z, its covariance C - W Wᵀ. Collective."""

    def __init__(
        self, nodes: FieldNodes, kernel: Kernel, observations: Observations, noise: npt.ArrayLike
    ) -> None:
        comm, self._kernel = nodes.comm, kernel
        with collective_errors(comm):
            self._points, values, noise = _checked(observations, noise, nodes.x.shape[1])
        if len(set(comm.allgather(np.column_stack([self._points, values, noise]).tobytes()))) > 1:
            raise ValueError("The observations differ between ranks. Pass all of them on each.")
        try:
            locate(nodes.space.mesh, self._points)
        except ValueError as error:
            raise ValueError(f"An observation cannot be used. {error}") from None
        _check_repeats(self._points[noise == 0], values[noise == 0], max(nodes.high - nodes.low))
        require_memory(comm, 32.0 * len(values) ** 2, "Kriging", "Use fewer observations.")
        self._whitening, self._z = on_root(comm, lambda: self._factor(values, noise))

    def _factor(self, values: Array, noise: Array) -> tuple[Array, Array]:
        matrix = evaluate(self._kernel, self._points, self._points) + np.diag(noise**2)
        scale = np.sqrt(np.abs(np.diag(matrix)))
        scale[scale == 0] = scale.max() or 1.0
        eigenvalues, vectors = scipy.linalg.eigh(matrix / np.outer(scale, scale))
        kept = eigenvalues > _ROUNDING * eigenvalues[-1]
        vectors, white = vectors[:, kept], values / scale
        misfit = np.abs(white - vectors @ (vectors.T @ white))
        if misfit.max() > _MISFIT * max(1.0, np.abs(white).max()):
            raise ValueError(
                "No field with this covariance has these exact values: the observations near "
                f"{tuple(self._points[misfit.argmax()].tolist())} differ by more than it allows "
                "over so short a distance. Give their noise, or use a rougher kernel."
            )
        whitening = vectors / np.sqrt(eigenvalues[kept]) / scale[:, None]
        return whitening, values @ whitening

    def explained(self, x: Array) -> Array:
        """Return W(x), the part of the field that the observations explain: (n, observations)."""
        return evaluate(self._kernel, x, self._points) @ self._whitening

    def mean(self, x: Array) -> Array:
        """The conditional mean at points."""
        values = np.empty(len(x))
        for span in spans(len(x), 2**20 // len(self._points)):
            values[span] = self.explained(x[span]) @ self._z
        return values


def _checked(
    observations: Observations, noise: npt.ArrayLike, dimension: int
) -> tuple[Array, Array, Array]:
    if not isinstance(observations, tuple | list) or len(observations) != 2:
        raise TypeError(
            f"observations must be a pair (points, values), of shapes (n, {dimension}) and (n,)."
        )
    points = real_array("The observations' points", observations[0])
    values = real_array("The observed values", observations[1]).ravel()
    if not len(values):
        raise ValueError("observations holds no values. Leave it out.")
    if dimension == 1 and points.size == len(values):
        points = points.reshape(-1, 1)
    points = as_points(points, dimension)[0]
    if len(points) != len(values):
        raise ValueError(
            f"observations has {len(points)} points and {len(values)} values. Give one row of "
            "coordinates for each value."
        )
    if points[:, dimension:].any():
        raise ValueError(f"An observation is outside the mesh, which has {dimension} coordinates.")
    if len(bad := np.flatnonzero(~np.isfinite(values))):
        raise ValueError(f"Observation {bad[0]} is masked, NaN or infinite. Leave it out.")
    noise = real_array("noise", noise).ravel()
    if len(noise) not in (1, len(values)) or not ((noise >= 0) & np.isfinite(noise)).all():
        raise ValueError(
            "noise is a standard deviation: one finite number that is not negative, or one for "
            "each observation."
        )
    return points[:, :dimension].copy(), values, np.broadcast_to(noise, values.shape)


def _check_repeats(points: Array, values: Array, size: float) -> None:
    for i, j in sorted(scipy.spatial.KDTree(points).query_pairs(_SAME_POINT * size)):
        if abs(values[i] - values[j]) > _SAME_POINT * np.abs(values).max():
            raise ValueError(
                f"Two exact observations at the same point {tuple(points[i].tolist())} have "
                f"different values, {values[i]} and {values[j]}. Give their noise, or keep one."
            )
