"""Which rows of a space-time vector a `time=` argument names."""

from collections.abc import Sequence
from typing import Any

import numpy as np


def rows_at(levels: Sequence[float | None], time: Any) -> list[int]:
    """The rows of one time, of several, of "all", or (for None) of the last."""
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


def is_history(time: Any) -> bool:
    """Whether `time` asks for an axis of times."""
    return isinstance(time, str) or np.ndim(time) > 0


def row_at(levels: Sequence[float | None], time: Any) -> int:
    """The row of one time."""
    if is_history(time):
        raise ValueError("This query takes one time point. Call it once for each.")
    return rows_at(levels, time)[0]
