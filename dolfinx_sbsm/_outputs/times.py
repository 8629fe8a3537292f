"""Which rows of a space-time vector a `time=` argument names."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse
import ufl

from .._discrete.schemes import Row, levels, stages
from .._samples.arrays import Array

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
    if not np.size(time):
        raise ValueError("time is an empty sequence. Give at least one time point, or 'all'.")
    points = np.array([levels[j] for j in rows])
    found = []
    for wanted in np.ravel(time).astype(float):
        nearest = int(np.argmin(np.abs(points - wanted)))
        if not abs(points[nearest] - wanted) <= 1e-6 * np.diff(points).min():
            raise ValueError(
                f"time={wanted:g} is not one of the problem's time points, which run from "
                f"{points[0]:g} to {points[-1]:g}. The nearest is {float(points[nearest])!r}."
            )
        found.append(rows[nearest])
    return found


def rows_for(levels: Sequence[float | None], time: Time, over_time: bool) -> list[int]:
    """The rows that an output reads: for an extremum over time, all of them."""
    return rows_at(levels, ("all" if len(levels) > 1 else None) if over_time else time)


def _checked(time: Time) -> None:
    if isinstance(time, ufl.core.expr.Expr | ufl.Form) or hasattr(time, "expression"):
        raise TypeError(
            "This argument is a time point, and got UFL. For the statistics of an expression, use "
            "solution.field(expression)."
        )


def is_history(time: Time) -> bool:
    """Whether `time` asks for an axis of times."""
    _checked(time)
    return isinstance(time, str) or (time is not None and np.ndim(time) > 0)


def row_at(levels: Sequence[float | None], time: Time) -> int:
    """The row of one time."""
    if is_history(time):
        raise ValueError("This query takes one time point. Call it once for each.")
    return rows_at(levels, time)[0]


def stage_at(rows: Sequence[Row], j: int) -> int:
    """The row whose F speaks for time point j: that at its time, else that of its step."""
    staged = [k for k, row in enumerate(rows) if row.kind == "stage"]
    return next((k for k in staged if rows[k].time == rows[j].level), max(j, staged[0]))


class Mixing:
    """Combinations of the rows of a space-time vector.

    Attributes:
        used: The rows that take part.
        span: The same, as a slice where they are consecutive, which indexes without a copy.
        count: How many combinations there are.
    """

    @classmethod
    def of_rows(cls, count: int, wanted: Sequence[int]) -> "Mixing":
        """Some of `count` rows, as they are."""
        return cls(np.eye(count)[wanted])

    @classmethod
    def of(cls, rows: Sequence[Row], wanted: Sequence[int], order: int, level: bool) -> "Mixing":
        """u or a time derivative: at the rows' own time points (`level`), or where F is imposed."""
        if level and not order:
            return cls.of_rows(len(rows), wanted)
        states = (levels if level else stages)(rows, np.eye(len(rows)))
        found = {j: state[order] for j, state in states}
        return cls(np.array([found[j] for j in wanted]))

    def __init__(self, matrix: Array) -> None:
        self.used = np.flatnonzero(matrix.any(axis=0))
        self._matrix, self.count = matrix[:, self.used], len(matrix)
        consecutive = len(self.used) and np.ptp(self.used) == len(self.used) - 1
        self.span = slice(self.used[0], self.used[-1] + 1) if consecutive else self.used
        self._picks = np.array_equal(self._matrix, np.eye(len(matrix)))
        if np.count_nonzero(self._matrix) < _SPARSE * self._matrix.size:
            self._matrix = scipy.sparse.csr_matrix(self._matrix)

    def __call__(self, used: Array) -> Array:
        """x[self.used] -> (wanted, ...)."""
        if self._picks:
            return used
        mixed = self._matrix @ used.reshape(len(used), used[0].size)
        return mixed.reshape(len(mixed), *used.shape[1:])

    def transposed(self, x: Array) -> Array:
        """(wanted, ...) -> (used, ...)."""
        if self._picks:
            return x
        return (self._matrix.T @ x.reshape(len(x), x[0].size)).reshape(len(self.used), *x.shape[1:])
