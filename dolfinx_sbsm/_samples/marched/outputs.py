"""Outputs along paths: functions of ξ and λ(t) that need no mesh."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..._common.arrays import Array, Batch
from ..formula import Formula
from .forms import Form, FormValues
from .points import PointExpressions, PointValues
from .schedule import Instants, Paths, Rows, Schedule, View


@dataclass(eq=False)
class PathOutput(ABC):
    """An output at some rows.

    Attributes:
        width: Its numbers at each row.
        over_time: 1 or -1 if only their largest or smallest value in time is wanted, else 0.
    """

    rows: Array
    width: int
    over_time: int

    @property
    def size(self) -> int:
        """How many values the output has."""
        return self.width * (1 if self.over_time else len(self.rows))

    @abstractmethod
    def table(self, batch: Batch, paths: Paths) -> Array:
        """Return the numbers at every row: (n, rows, width)."""

    def values(self, batch: Batch, paths: Paths) -> Array:
        """Return the output's values: (n, rows or 1, width)."""
        table, sign = self.table(batch, paths), self.over_time
        return sign * np.max(sign * table, axis=1, keepdims=True) if sign else table


@dataclass(eq=False)
class PathProbe(PathOutput):
    """An output that is `matrix` (width, modes) times λ."""

    matrix: Array

    def table(self, batch: Batch, paths: Paths) -> Array:
        return paths.at(self.rows, self.matrix).swapaxes(0, 1)


@dataclass(eq=False)
class PathComposite(PathOutput):
    """A formula of other outputs. If it has one value for all times, its table has one row."""

    formula: Formula
    parts: list[PathOutput]

    def table(self, batch: Batch, paths: Paths) -> Array:
        return self.formula([part.values(batch, paths) for part in self.parts])


@dataclass(eq=False)
class PathIntegrals(PathOutput):
    """An output whose numbers are forms of one equation each.

    Attributes:
        staged: They are read where F is imposed, and not at the time points.
    """

    schedule: Schedule
    staged: bool
    forms: list[Form]

    @property
    def view(self) -> View:
        """How the forms read a row."""
        return "stage" if self.staged else "level"

    def table(self, batch: Batch, paths: Paths) -> Array:
        instants = Instants(self.schedule, batch, paths)
        table = np.zeros((len(self.rows), len(batch[0]), self.width), np.result_type(float, *batch))
        for c, form in enumerate(self.forms):
            FormValues(form, batch).add_along(
                table[:, :, c : c + 1], instants, self.rows, self.view
            )
        return table.swapaxes(0, 1)


@dataclass(eq=False)
class PathValues(PathOutput):
    """An expression at points.

    Attributes:
        places: Where each point stands among the output's.
        sign: 1 or -1 for the largest or smallest value at the points, else 0.
    """

    schedule: Schedule
    points: PointExpressions
    places: Array
    sign: int

    def blocks(self, batch: Batch, paths: Paths) -> Iterator[tuple[Rows, Array]]:
        """Yield places among the rows, and the values there: (points, rows, n, components)."""
        instants, own = Instants(self.schedule, batch, paths), PointValues(self.points, batch)
        for places in own.visit(instants, self.rows, "level"):
            values = own(instants.at(self.rows[places], "level"))
            yield places, values[0][..., None] if len(values) == 1 else np.stack(values, axis=3)

    def table(self, batch: Batch, paths: Paths) -> Array:
        shape = len(batch[0]), len(self.rows), self.width // len(self.points.nodes), -1
        table = np.empty((*shape[:2], self.width), np.result_type(float, *batch))
        for rows, block in self.blocks(batch, paths):
            if self.sign:
                table[:, rows] = (np.max if self.sign > 0 else np.min)(block, axis=0).swapaxes(0, 1)
            else:
                table.reshape(shape)[:, np.c_[rows], self.places] = block.transpose(2, 1, 0, 3)
        return table
