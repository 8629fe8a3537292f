"""Which rows of a space-time vector a `time=` argument names."""

import math
from collections.abc import Sequence

import numpy as np
import scipy.sparse
import ufl

from .._common.arrays import Array
from .._samples.schemes import TimeStep, levels, stages

type Time = float | Sequence[float] | Array | str | None

_SPARSE = 0.1
"""Below this share of non-zeros, a sparse product beats a dense one."""


def rows_at(levels: Sequence[float | None], time: Time) -> list[int]:
    """The rows of one time, of several, of "all", or (for None) of the last."""
    _checked(time)
    rows = [j for j, level in enumerate(levels) if level is not None]
    if time is None:
        return rows[-1:]
    if len(levels) == 1:
        raise ValueError("time= was given, and the problem is stationary. Leave it out.")
    if isinstance(time, str):
        if time != "all":
            raise ValueError(
                f"time must be a number, a sequence of numbers or 'all', not {time!r}."
            )
        return rows
    rows.sort(key=lambda j: levels[j] or 0.0)  # a sweep's values may be in any order
    points = np.array([levels[j] for j in rows])
    wanted = np.ravel(time).astype(float)
    nearest = np.searchsorted((points[1:] + points[:-1]) / 2, wanted)
    for i in np.flatnonzero(~(np.abs(points[nearest] - wanted) <= 1e-6 * np.diff(points).min())):
        raise ValueError(
            f"time={wanted[i]:g} is not one of the problem's time points, which run from "
            f"{points[0]:g} to {points[-1]:g}. The nearest is {float(points[nearest[i]])!r}."
        )
    if not len(wanted):
        raise ValueError("time is empty. Pass at least one of the problem's time points.")
    return [rows[i] for i in nearest]


def rows_for(levels: Sequence[float | None], time: Time, over_time: bool) -> list[int]:
    """The rows that an output reads: for an extremum over time, all of them."""
    return rows_at(levels, ("all" if len(levels) > 1 else None) if over_time else time)


def _checked(time: Time) -> None:
    if isinstance(time, ufl.core.expr.Expr | ufl.Form) or hasattr(time, "expression"):
        raise TypeError(
            "This argument is a time point, and got UFL. For the statistics of an expression, use "
            "solution.field(expression)."
        )


def has_time_axis(time: Time) -> bool:
    """Whether `time` asks for an axis of times."""
    _checked(time)
    return isinstance(time, str) or (time is not None and np.ndim(time) > 0)


def row_at(levels: Sequence[float | None], time: Time) -> int:
    """The row of one time."""
    if has_time_axis(time):
        raise ValueError("This query takes one time point. Call it once for each.")
    return rows_at(levels, time)[0]


def stage_at(rows: Sequence[TimeStep], j: int) -> int:
    """The row whose F speaks for time point j: that at its time, else that of its step."""
    # It is at most two rows on: past the initial value and the initial rate.
    staged = [k for k in range(j, min(j + 3, len(rows))) if rows[k].kind == "stage"]
    return next((k for k in staged if rows[k].time == rows[j].level), staged[0])


def stencil_matrix(rows: Sequence[TimeStep], order: int, level: bool) -> scipy.sparse.csr_matrix:
    """Return the matrix (rows, rows) that maps a space-time vector to u or a time derivative.

    Args:
        order: The order of the derivative; 0 for u.
        level: Take it at each row's time point, as outputs do, and not at its stage, as F does.
    """
    count = len(rows)
    if level and not order:
        return scipy.sparse.identity(count, format="csr")
    columns, weights = [np.empty(0, dtype=int)] * count, [np.empty(0)] * count
    # Row j of this view is the j-th unit vector: a dense identity would not fit for many steps.
    units = np.lib.stride_tricks.sliding_window_view(np.eye(1, 2 * count - 1, count - 1)[0], count)
    for j, state in (levels if level else stages)(rows, units[::-1]):
        if (own := state[order]) is not None:
            columns[j] = np.flatnonzero(own)
            weights[j] = own[columns[j]]
    parts = np.concatenate(weights), np.concatenate(columns), np.cumsum([0, *map(len, columns)])
    return scipy.sparse.csr_matrix(parts, (count, count))


class TimeStencil:
    """Combinations of the rows of a space-time vector.

    Attributes:
        used: The rows that take part.
        span: The same, as a slice where they are consecutive, which indexes without a copy.
        count: How many combinations there are.
    """

    @classmethod
    def of_rows(cls, count: int, wanted: Sequence[int]) -> "TimeStencil":
        """Return the stencil that picks some of `count` rows, as they are."""
        parts = np.ones(len(wanted)), wanted, np.arange(len(wanted) + 1)
        return cls(scipy.sparse.csr_matrix(parts, (len(wanted), count)))

    @classmethod
    def of(
        cls, rows: Sequence[TimeStep], wanted: Sequence[int], order: int, level: bool
    ) -> "TimeStencil":
        """u or a time derivative: at the rows' own time points (`level`), or where F is imposed."""
        return cls(stencil_matrix(rows, order, level)[list(wanted)])

    def __init__(self, matrix: scipy.sparse.csr_matrix) -> None:
        self.used, columns = np.unique(matrix.indices, return_inverse=True)
        self.count, shape = matrix.shape[0], (matrix.shape[0], len(self.used))
        self._matrix = scipy.sparse.csr_matrix((matrix.data, columns, matrix.indptr), shape)
        consecutive = len(self.used) and np.ptp(self.used) == len(self.used) - 1
        self.span = slice(self.used[0], self.used[-1] + 1) if consecutive else self.used
        self._picks = (
            np.array_equal(matrix.indptr, np.arange(self.count + 1))
            and np.array_equal(columns, np.arange(self.count))
            and bool((matrix.data == 1).all())
        )
        if matrix.nnz >= _SPARSE * math.prod(shape):
            self._matrix = self._matrix.toarray()

    def __call__(self, used: Array) -> Array:
        """Combine the rows x[self.used] of a vector into the wanted values: (wanted, ...)."""
        if self._picks:
            return used
        mixed = self._matrix @ used.reshape(len(used), used[0].size)
        return mixed.reshape(self.count, *used.shape[1:])

    def transposed(self, x: Array) -> Array:
        """Apply the transpose of the stencil: (wanted, ...) -> (used, ...)."""
        if self._picks:
            return x
        return (self._matrix.T @ x.reshape(len(x), x[0].size)).reshape(len(self.used), *x.shape[1:])
