"""What changes from step to step and is uniform in space: rates, linear history, and signals.

A slot is a vector of coefficients that the forms read. Slots 0, 1 and 2 hold u and its rates. Any
further slot holds a part of a history variable that is linear in u.

A signal is a number: a known function of time, a process, or the share of a history variable's
first value that is left in it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple, Protocol

import numpy as np

from ..._common.arrays import Array, Batch, lincomb
from ..._symbolic import graph
from ..._symbolic.graph import Node, Symbol
from ..schemes import TimeStep, clock, levels, make_rows, stages, with_differences

RATES = 3
"""The slots of u and its rates, and the vectors that a time scheme carries."""
TIME, PROCESS, SHARE = range(3)
"""The `component` of a "signal" symbol. Its `number` says which one of that kind."""

type View = Literal["stage", "update", "level"]
"""Who reads a row: F; the history's update or a stage with no `Dt`, at the new time and the old
history; or an output."""
type Rows = Sequence[int] | Array
type Index = Array | slice
type Signal = Callable[[Symbol], Array]
"""Gives a signal or a random variable at some rows, which broadcasts to (rows, n)."""


def signal(kind: int, number: int = 0) -> Node:
    """Return the graph of one signal."""
    return graph.symbol(Symbol("signal", number, component=kind))


class Instant(NamedTuple):
    """All that a form reads at some rows.

    Attributes:
        slot: Gives a slot's coefficients: (rows, n, modes).
    """

    rows: Rows
    slot: Callable[[int], Array]
    signal: Signal


class Paths(Protocol):
    """The λ(t) of some samples."""

    def at(self, rows: Rows | None = None, seen: Array | None = None) -> Array:
        """Return λ (rows, n, modes), or its products with the rows of `seen`. None is every row."""
        ...


@dataclass(eq=False)
class Schedule:
    """The steps of a problem.

    Attributes:
        differences: Whether outputs take their rates from differences of u.
        processes: For each process, its modes at each row's stage and time point: (2, rows, M).
        updates: For each slot of a history variable, its next value as {slot: factor}.
        decays: For each share, its next value as {share: factor}.
        shares: Their first values.
        series: The time, and other known functions of it, at those two moments: (2, rows) each.
    """

    times: Array
    scheme: str | None
    differences: bool
    processes: dict[int, Array]
    updates: list[dict[int, Node]]
    decays: list[dict[int, Node]]
    shares: Array
    series: list[Array]

    def __post_init__(self) -> None:
        self.series = self.series or [clock(self.rows)]

    @cached_property
    def rows(self) -> list[TimeStep]:
        """The rows of a state."""
        rows = make_rows(self.times, self.scheme)
        return with_differences(rows) if self.differences else rows

    @cached_property
    def updating(self) -> Array:
        """Which rows end with an update of the history."""
        return np.array([row.kind == "stage" and row.level is not None for row in self.rows])

    @property
    def independent(self) -> bool:
        """Whether no row reads another, as in a sweep."""
        return not (self.scheme or self.updates)

    @property
    def slots(self) -> int:
        """How many slots there are."""
        return RATES + len(self.updates)

    def stage(self, j: int, view: View = "stage") -> Array:
        """Return the slots of row j, as combinations of the carried vectors and of its unknown."""
        matrix = self._widened(self.rows[j].stage)
        if view != "stage":
            matrix[0] = np.eye(self.slots + 1)[-1]
        return matrix

    def carry(self, j: int, signals: "Signals") -> Array:
        """Return the next carried vectors, likewise: (n or 1, slots, slots + 1)."""
        matrix = self._widened(self.rows[j].carry)[None]
        if not (self.updates and self.updating[j]):
            return matrix
        own = signals.factors(self.updates, self.slots, j) @ self.stage(j, "update")
        top = np.broadcast_to(matrix[:, :RATES], (len(own), RATES, self.slots + 1))
        return np.concatenate([top, own], axis=1)

    def _widened(self, scheme: Array) -> Array:
        matrix = np.eye(self.slots, self.slots + 1)
        matrix[:RATES, :RATES], matrix[:RATES, -1] = scheme[:, :RATES], scheme[:, -1]
        return matrix


def carried(matrix: Array, vectors: Array) -> Array:
    """Combine vectors (k, n, modes) by a matrix for all samples, or for each: (1 or n, m, k)."""
    if len(matrix) == 1:
        return (matrix[0] @ vectors.reshape(len(vectors), -1)).reshape(-1, *vectors.shape[1:])
    return (matrix @ vectors.swapaxes(0, 1)).swapaxes(0, 1)


class Signals:
    """The signals of a batch."""

    def __init__(self, schedule: Schedule, batch: Batch) -> None:
        self.schedule, self.batch = schedule, batch
        self._processes: dict[tuple[int, int], Array] = {}
        self._factors: dict[int, Array] = {}

    def at(self, rows: Rows, view: View, index: Index = slice(None)) -> Signal:
        """Return the signals of some samples at some rows."""
        when = int(view != "stage")

        def value(s: Symbol) -> Array:
            if s.kind == "variable":
                return self.batch[s.number][index, :1].T
            if s.component == TIME:
                return self.schedule.series[s.number][when, rows, None]
            if s.component == PROCESS:
                table = self._process(s.number, when)[rows]
            else:
                table = self._shares[np.add(rows, view == "level"), :, s.number]
            return table if table.shape[1] == 1 else table[:, index]

        return value

    def _process(self, number: int, when: int) -> Array:
        if (number, when) not in self._processes:
            modes = self.schedule.processes[number][when]
            self._processes[number, when] = modes @ self.batch[number].T
        return self._processes[number, when]

    def factors(self, updates: list[dict[int, Node]], width: int, j: int) -> Array:
        """Return the factors of some updates at row j, as matrices (n or 1, updates, width)."""
        if (known := self._factors.get(id(updates))) is not None:
            return known
        places = [(i, k) for i, own in enumerate(updates) for k in own]
        nodes = [updates[i][k] for i, k in places]
        values = np.broadcast_arrays(
            np.ones((1, 1)), *graph.evaluate(nodes, self.at([j], "update"))
        )
        matrices = np.zeros((values[0].shape[1], len(updates), width), np.result_type(*values))
        for (i, k), value in zip(places, values[1:], strict=True):
            matrices[:, i, k] = value[0]
        if not graph.symbols_of(nodes, "signal"):
            self._factors[id(updates)] = matrices
        return matrices

    @cached_property
    def _shares(self) -> Array:
        """The shares before each row, and after the last: (rows + 1, n or 1, shares)."""
        schedule = self.schedule
        shares = [schedule.shares[None, :, None]]
        for j, updating in enumerate(schedule.updating):
            last = shares[-1]
            moves = updating and last.any()
            shares.append(self.factors(schedule.decays, last.shape[1], j) @ last if moves else last)
        shape = shares[-1].shape
        return np.array([np.broadcast_to(share, shape) for share in shares])[..., 0]


class Instants:
    """What the forms read along some paths. Each slot is worked out when it is first read."""

    def __init__(self, schedule: Schedule, batch: Batch, paths: Paths) -> None:
        self.schedule, self.paths, self.signals = schedule, paths, Signals(schedule, batch)
        self._tables: dict[tuple[int, bool], Array] = {}

    def at(self, rows: Rows, view: View, index: Index = slice(None)) -> Instant:
        """Return what some samples read at some rows."""

        def slot(k: int) -> Array:
            if k >= RATES:
                return self._history[np.add(rows, view == "level"), k - RATES][:, index]
            if k == 0 and view != "stage":
                return self.paths.at(rows)[:, index]
            return self._rate(k, view == "level")[rows][:, index]

        return Instant(rows, slot, self.signals.at(rows, view, index))

    def _rate(self, order: int, level: bool) -> Array:
        if (order, level) not in self._tables:
            lam = self.paths.at()
            self._tables[order, level] = table = np.zeros_like(lam)
            for j, state in (levels if level else stages)(self.schedule.rows, lam):
                table[j] = 0 if state[order] is None else state[order]
        return self._tables[order, level]

    @cached_property
    def _history(self) -> Array:
        """The history's slots before each row, and after the last: (rows + 1, slots, n, modes)."""
        schedule, lam = self.schedule, self.paths.at()
        table = np.zeros((len(lam) + 1, len(schedule.updates), *lam.shape[1:]), lam.dtype)
        state = np.zeros((schedule.slots + 1, *lam.shape[1:]), lam.dtype)
        for j, x in enumerate(lam):
            state[-1] = x
            state[:-1] = carried(schedule.carry(j, self.signals), state)
            table[j + 1] = state[RATES:-1]
        return table


@dataclass
class KnownPaths:
    """Paths that are held whole.

    Attributes:
        lam: Shape (rows, n, modes).
    """

    lam: Array

    def at(self, rows: Rows | None = None, seen: Array | None = None) -> Array:
        """See `Paths`."""
        lam = self.lam
        if rows is not None:
            consecutive = np.array_equal(rows, rows[0] + np.arange(len(rows)))
            lam = lam[rows[0] : rows[-1] + 1] if consecutive else lam[rows]
        return lam if seen is None else lincomb(lam, seen.T)
