"""Time schemes as linear recurrences. A stationary problem is the recurrence of one row."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from .._common.arrays import Array

SCHEMES = {1: ("midpoint", "backward-euler"), 2: ("newmark", "central")}
"""The schemes for each order in time, the default first."""

_A, _B, _C, _X = np.eye(4)
_NONE = np.zeros(4)
_ONE_SIDED = 5
"""The time points in a one-sided difference. With four, it errs 11 times as much as inside."""


class ByRow(Protocol):
    """A space-time vector, or anything else that gives one row at a time."""

    def __getitem__(self, row: int, /) -> Array: ...


@dataclass(frozen=True)
class TimeStep:
    """One block x of a space-time vector, and the equation that determines it.

    Each recurrence carries three vectors (a, b, c) from row to row.

    Attributes:
        kind: "stage" where F = 0 determines x, else the initial data that does: "value", "rate".
            A stage that is solved once has "kept" at the later time points.
        stage: (u, Dt(u), Dt(u, 2)) in F, as combinations of (a, b, c, x): shape (3, 4).
        carry: The next (a, b, c), likewise.
        time: The time in F.
        level: The time at which x is u, or None where x is a time derivative.
        step: The length of time that the row stands for.
        differences: Some rows, and their weights in the Dt(u) and Dt(u, 2) that outputs see at
            this time point: shape (2, rows). None where outputs see the scheme's own rates.
    """

    kind: str
    stage: Array
    carry: Array
    time: float = 0.0
    level: float | None = 0.0
    step: float = 1.0
    differences: tuple[list[int], Array] | None = None


def _row(
    kind: str,
    stage: Sequence[Array],
    carry: Sequence[Array],
    time: float = 0.0,
    level: float | None = 0.0,
    step: float = 1.0,
) -> TimeStep:
    padded = [np.array([*m, _NONE, _NONE, _NONE][:3]) for m in (stage, carry)]
    return TimeStep(kind, padded[0], padded[1], time, level, step)


def make_rows(times: Array | None, scheme: str | None) -> list[TimeStep]:
    """The rows of a problem. Times without a scheme are load steps."""
    if times is None:
        return [_row("stage", [_X], [])]
    t = times.tolist()
    if scheme is None:
        return [_row("stage", [_X], [_X], time, time) for time in t]
    steps = np.diff(times)
    if np.ptp(steps) <= max(1e-9 * steps.mean(), 4 * np.spacing(np.abs(times).max())):
        steps[:] = steps.mean()  # equal to the last bit, so that one factorisation serves
    rows = [_row("value", [], [_X], t[0], t[0])]
    if scheme in SCHEMES[2]:
        rows.append(_row("rate", [], [_A, _X], t[0], None))
    if scheme == "newmark":  # (a, b, c) = (u, u', u''); the first stage finds u''(t_0)
        rows.append(_row("stage", [_A, _B, _X], [_A, _B, _X], t[0], None, steps[0]))
    for n, dt in enumerate(steps.tolist()):
        rate = (_X - _A) / dt
        if scheme == "backward-euler":
            stage, carry, time = [_X, rate], [_X], t[n + 1]
        elif scheme == "midpoint":
            stage, carry, time = [(_A + _X) / 2, rate], [_X], (t[n] + t[n + 1]) / 2
        elif scheme == "newmark":
            stage = carry = [_X, 2 * rate - _B, 4 * (rate - _B) / dt - _C]
            time = t[n + 1]
        else:  # central: (a, b) = (u, the rate over the step before)
            before = steps[n - 1] if n else 0.0
            span = before + dt
            stage = [_A, (before * rate + dt * _B) / span, 2 * (rate - _B) / span]
            carry, time = [_X, rate], t[n]
        rows.append(_row("stage", stage, carry, time, t[n + 1], dt))
    return rows


def static_rows(rows: Sequence[TimeStep], first: str, later: str) -> list[TimeStep]:
    """The rows of a stage with no `Dt` beside a scheme's: of these kinds at the time points."""
    return [
        _row("rate", [], [], row.time, None)
        if row.level is None
        else _row(later if j else first, [_X], [_X], row.level, row.level)
        for j, row in enumerate(rows)
    ]


def with_differences(rows: Sequence[TimeStep]) -> list[TimeStep]:
    """Newmark's rows, whose outputs take their rates from differences of u.

    On a Dirichlet dof that moves, nothing damps Newmark's recurrence for the rates. A kink, a
    start that does not match, or a third derivative at the start leaves (-1)ⁿ in the velocity and
    n (-1)ⁿ in the acceleration, at any time step. u does not hold these, nor do its differences.
    """
    points = [j for j, row in enumerate(rows) if row.level is not None]
    times, result = np.array([rows[j].level for j in points]), list(rows)
    windows = [slice(n - 1, n + 2) for n in range(1, len(points) - 1)]
    for n, near in enumerate([slice(_ONE_SIDED), *windows, slice(-_ONE_SIDED, None)]):
        step = rows[points[max(n, 1)]].step
        s, used = (times[near] - times[n]) / step, points[near]
        # The polynomial in s through these values, and with only two, through the initial rate.
        conditions = np.vander(s, max(len(s), 3), increasing=True)
        if len(s) == 2:
            conditions, used = np.vstack([conditions, [0, 1 / step, 2 * s[0] / step]]), [*used, 1]
        weights = np.linalg.inv(conditions)[1:3] * [[1 / step], [2 / step**2]]
        result[points[n]] = replace(rows[points[n]], differences=(used, weights))
    return result


def clock(rows: Sequence[TimeStep]) -> Array:
    """The time in F at each row, and that of its time point: (2, rows)."""
    return np.array([(r.time, r.time if r.level is None else r.level) for r in rows]).T


def time_weights(rows: Sequence[TimeStep]) -> Array:
    """The trapezoid rule on the rows that hold u, summing to one."""
    levels = np.array([row.level for row in rows if row.level is not None])
    weights = np.zeros(len(rows))
    widths = np.convolve(abs(np.diff(levels)), [0.5, 0.5]) if len(levels) > 1 else np.ones(1)
    weights[[row.level is not None for row in rows]] = widths / widths.sum()
    return weights


def combine(matrix: Array, vectors: Sequence[Array | None]) -> list[Array | None]:
    """matrix @ vectors, where None is a zero vector. A result may be one of the inputs."""
    results = []
    for weights in matrix.tolist():
        result = None
        for weight, vector in zip(weights, vectors, strict=True):
            if weight and vector is not None:
                term = vector if weight == 1 else weight * vector
                result = term if result is None else result + term
        results.append(result)
    return results


def stages(rows: Sequence[TimeStep], x: ByRow) -> Iterator[tuple[int, list[Array | None]]]:
    """The index and (u, Dt(u), Dt(u, 2)) of each row where F is imposed."""
    state: list[Array | None] = [None] * 3
    for j, row in enumerate(rows):
        if row.kind == "stage":
            yield j, combine(row.stage, [*state, x[j]])
        state = combine(row.carry, [*state, x[j]])


def levels(rows: Sequence[TimeStep], x: Array) -> Iterator[tuple[int, list[Array | None]]]:
    """The index and (u, Dt(u), Dt(u, 2)) of each time point. All three are linear in x.

    The rates are those that F last saw, carried on by any acceleration. Under the midpoint rule
    that is the slope of the step that ends at the time point, or of the first step. Rows with
    `differences` take both rates from u instead, but for the initial rate, which is given.
    """
    if rows[0].differences:
        for j, row in enumerate(rows):
            if row.differences:
                used, weights = row.differences
                rate, acceleration = combine(weights, [x[k] for k in used])
                yield j, [x[j], rate if j else x[1], acceleration]
        return
    stream = stages(rows, x)
    (k, stage), ahead = next(stream), next(stream, None)
    for j, row in enumerate(rows):
        if row.level is None:
            continue
        while ahead and (ahead[0] <= j or rows[k].time < rows[ahead[0]].time <= row.level):
            (k, stage), ahead = ahead, next(stream, None)
        (rate,) = combine(np.array([[0, 1, row.level - rows[k].time]]), stage)
        yield j, [x[j], rate, stage[2]]
