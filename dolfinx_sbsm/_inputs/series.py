"""Known functions of time that a form holds like Constants."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import numpy.typing as npt
from dolfinx import fem
from dolfinx.mesh import Mesh

from .._common.arithmetic import SCALAR, CppConstant
from .._common.arrays import Array
from .._common.checks import flag, real_array
from .._common.parallel import collective_errors
from .._samples.schemes import TimeStep, clock


class _SeriesConstant(CppConstant):
    pass


class Series(fem.Constant):
    """A Constant that takes a known value at each row of a problem.

    Args:
        values: One for each row.
    """

    def __init__(self, mesh: Mesh, values: npt.ArrayLike) -> None:
        self._values = np.array(values, dtype=float)
        super().__init__(mesh, first := np.array(self._values[0], SCALAR))
        self._cpp_object = _SeriesConstant(first)

    def _table(self, rows: Sequence[TimeStep]) -> Array:
        """Return its values at each row's `time` and `level`: (2, rows, *shape)."""
        return np.stack([self._values] * 2)

    def _content(self) -> list[object]:
        """Return all that its values depend on."""
        return [self._values]


class TimeSeries(Series):
    """A measured record, usable in UFL like a `fem.Constant` that follows time. Collective.

    Args:
        mesh: The mesh of the problem.
        times: Increasing times that span the problem's, or a pandas Series with them as its index.
        values: A number, a vector or a tensor for each time.
        hold: Take the last value at or before t, in place of the line between two points.
    """

    def __init__(
        self,
        mesh: Mesh,
        times: npt.ArrayLike,
        values: npt.ArrayLike | None = None,
        hold: bool = False,
    ) -> None:
        if not isinstance(mesh, Mesh):
            raise TypeError(f"The first argument must be a dolfinx mesh, not {mesh!r}.")
        with collective_errors(mesh.comm):
            self._times, values = _checked(times, values)
            self._hold = flag("hold", hold)
        super().__init__(mesh, values)

    def _table(self, rows: Sequence[TimeStep]) -> Array:
        times, wanted = self._times, clock(rows)
        # A time point of the problem may miss one of the record by rounding.
        slack = min(1e-6 * np.diff(times).min(), 1e-9 * np.abs(times).max())
        slack = max(slack, 4 * np.spacing(np.abs(times).max()))
        if wanted.min() < times[0] - slack or wanted.max() > times[-1] + slack:
            raise ValueError(
                f"The problem's times run from {wanted.min():.9g} to {wanted.max():.9g}, outside "
                f"the record of a TimeSeries, which runs from {times[0]:.9g} to {times[-1]:.9g}. "
                "Extend the record, or shorten times."
            )
        before = np.searchsorted(times, wanted + slack, side="right").clip(1) - 1
        if self._hold:
            return self._values[before]
        before = np.minimum(before, len(times) - 2)
        share = ((wanted - times[before]) / (times[before + 1] - times[before])).clip(0, 1)
        share = share.reshape(*share.shape, *[1] * len(self.ufl_shape))
        return (1 - share) * self._values[before] + share * self._values[before + 1]

    def _content(self) -> list[object]:
        return [self._times, self._values, self._hold]


def _checked(given: Any, data: Any) -> tuple[Array, Array]:
    if data is None:
        if not hasattr(given, "to_numpy"):
            raise TypeError("TimeSeries needs times and values, or one pandas Series.")
        given, data = given.index, given
    if getattr(getattr(given, "dtype", None), "kind", "") in ("m", "M"):
        raise TypeError(
            "The times of a TimeSeries are dates or durations. Give numbers in the problem's unit "
            "of time, such as (index - index[0]).total_seconds()."
        )
    times = real_array("The times of a TimeSeries", given).copy()
    values = real_array("The values of a TimeSeries", data)
    if times.ndim != 1 or len(times) < 2 or values.shape[:1] != times.shape:
        raise ValueError(
            "The times and the values of a TimeSeries must have one length, of two or more. They "
            f"have the shapes {times.shape} and {values.shape}. Give one row for each time."
        )
    finite = np.isfinite(times) & np.isfinite(values.reshape(len(times), -1)).all(axis=1)
    if not finite.all():
        raise ValueError(
            f"A TimeSeries holds NaN or infinity, first at its point {np.argmin(finite)}. Drop "
            "such points, as dropna() does, or fill them."
        )
    if (np.diff(times) <= 0).any():
        n = int(np.argmax(np.diff(times) <= 0))
        raise ValueError(
            f"The times of a TimeSeries must be strictly increasing, and {times[n + 1]:.9g} at its "
            f"point {n + 1} follows {times[n]:.9g}. Sort the record, and drop repeated times."
        )
    return times, values


def is_series(cpp_object: object) -> bool:
    """Whether a C++ Constant belongs to a `TimeSeries`. A `fem.dirichletbc` keeps no more."""
    return isinstance(cpp_object, _SeriesConstant)
