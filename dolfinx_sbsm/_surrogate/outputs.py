"""Outputs as small arrays: functions of ξ and the coefficients that need no mesh."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from .._common.arrays import Array, Batch, select, spans
from .._samples.formula import Formula
from .._symbolic.graph import Node, Symbol
from .gradients import Gradient, Term, at_points, value_of
from .smooth import width_of

_ENTRIES = 2**19
"""The numbers that a term may hold for a chunk of samples, so that they stay in the cache."""
_VALUES_AT_ONCE = 128
"""So many values are differentiated together, at a cost in the square of their number."""
STEP = 1e-40
"""f(ξ + i h) is f(ξ) + i h f'(ξ) to rounding for so small an h, and no difference is taken."""


@dataclass
class ArrayOutput(ABC):
    """An output on the modes: a table of numbers for each sample, or the table's extrema.

    Attributes:
        shape: The shape of the table: (time points, numbers at each).
        signs: For each axis of the table, 1 or -1 to take the largest or smallest, else 0.
    """

    shape: tuple[int, int]
    signs: tuple[int, int]

    @property
    def final_shape(self) -> list[int]:
        """The shape of the table once the extrema are taken."""
        return [1 if sign else count for sign, count in zip(self.signs, self.shape, strict=True)]

    @property
    def size(self) -> int:
        """How many values the output has."""
        return math.prod(self.final_shape)

    @property
    @abstractmethod
    def width(self) -> int:
        """About how many numbers one sample needs at once."""

    @abstractmethod
    def table(self, batch: Batch, lam: Array) -> Array:
        """Return all the output's numbers, before any extremum: (n, product of `shape`)."""

    @abstractmethod
    def _pull(self, gradient: Gradient, lam: Array, chosen: Array, by_lam: Array) -> None:
        """Add the derivatives of the table's entries at the chosen places (n, m)."""

    def _chosen(self, table: Array) -> Array:
        """Where each value stands in the table: (n, size)."""
        table = table.reshape(len(table), *self.shape)
        places = np.broadcast_to(np.arange(table[0].size).reshape(self.shape), table.shape)
        for axis in (2, 1):
            if sign := self.signs[axis - 1]:
                best = np.argmax(sign * table, axis=axis, keepdims=True)
                table, places = (np.take_along_axis(x, best, axis) for x in (table, places))
        return places.reshape(len(table), -1)

    def values(self, batch: Batch, lam: Array) -> Array:
        """Return the output's values (n, size)."""
        table = self.table(batch, lam)
        return np.take_along_axis(table, self._chosen(table), 1) if any(self.signs) else table

    def gradient(self, batch: Batch, lam: Array) -> tuple[Gradient, Array]:
        """The derivatives in ξ at fixed coefficients, and in those: (n, size, rank)."""
        chosen, gradient = self._chosen(self.table(batch, lam)), Gradient.zero(batch, self.size)
        by_lam = np.zeros((len(lam), self.size, lam.shape[1]))
        for span in spans(self.size, _VALUES_AT_ONCE):
            part = Gradient(batch, [xi[:, span] for xi in gradient.xi])
            self._pull(part, lam, chosen[:, span], by_lam[:, span])
        return gradient, by_lam


@dataclass
class Linear(ArrayOutput):
    """An output that is `matrix` times the coefficients."""

    matrix: Array

    @classmethod
    def of(cls, parts: Array, over_time: int) -> "Linear":
        """Return the output, from each coefficient's part: (time points, numbers, coefficients)."""
        return cls(parts.shape[:2], (over_time, 0), parts.reshape(-1, parts.shape[2]).copy())

    @property
    def width(self) -> int:
        return len(self.matrix)

    def table(self, batch: Batch, lam: Array) -> Array:
        return lam @ self.matrix.T

    def _pull(self, gradient: Gradient, lam: Array, chosen: Array, by_lam: Array) -> None:
        by_lam += self.matrix[chosen]


@dataclass
class Sums(ArrayOutput):
    """An output that is a sum of terms, each with the places in the table that it adds to."""

    terms: list[tuple[Array, Term]]

    @property
    def width(self) -> int:
        return max([self.shape[0] * self.shape[1], *(width_of(term) for _, term in self.terms)])

    def table(self, batch: Batch, lam: Array) -> Array:
        table = np.zeros((len(lam), self.shape[0] * self.shape[1]))
        for places, term in self.terms:
            for span in spans(len(lam), max(32, _ENTRIES // width_of(term))):
                table[span, places] += value_of(term, select(batch, span), lam[span])
        return table

    def _pull(self, gradient: Gradient, lam: Array, chosen: Array, by_lam: Array) -> None:
        for places, term in self.terms:
            if (weights := chosen[:, :, None] == places).any():
                gradient.add(term, lam, 1.0 * weights, by_lam)


@dataclass
class Values(ArrayOutput):
    """The components of an expression, at points that are ordered by time first."""

    nodes: list[Node]
    tables: dict[Symbol, Array]

    @property
    def width(self) -> int:
        return self.shape[0] * self.shape[1] * (1 + len(self.tables))

    def table(self, batch: Batch, lam: Array) -> Array:
        count = len(self.nodes)
        table = np.empty((len(lam), self.shape[0] * self.shape[1]))
        for c, values in enumerate(at_points(self.nodes, self.tables, batch, lam)):
            table[:, c::count] = values
        return table

    def _pull(self, gradient: Gradient, lam: Array, chosen: Array, by_lam: Array) -> None:
        count = len(self.nodes)
        points = np.unique(chosen // count)
        each = [1.0 * (chosen[:, :, None] == points * count + c) for c in range(count)]
        tables = {s: table[points] for s, table in self.tables.items()}
        gradient.add_nodes(self.nodes, tables, lam, each, by_lam)


@dataclass
class Combined(ArrayOutput):
    """A formula of other outputs."""

    formula: Formula
    parts: list[ArrayOutput]

    @property
    def width(self) -> int:
        return sum(part.width for part in self.parts)

    def _combined(self, values: list[Array]) -> Array:
        pairs = zip(values, self.parts, strict=True)
        table = self.formula([x.reshape(-1, *part.final_shape) for x, part in pairs])
        return table.reshape(len(table), math.prod(self.shape))

    def table(self, batch: Batch, lam: Array) -> Array:
        return self._combined([part.values(batch, lam) for part in self.parts])

    def _pull(self, gradient: Gradient, lam: Array, chosen: Array, by_lam: Array) -> None:
        """Take a complex step through the formula in each ξ and each coefficient."""
        targets = [*gradient.xi, by_lam]
        ends = np.cumsum([target.shape[2] for target in targets])
        for span in spans(len(lam), _ENTRIES // (ends[-1] * sum(p.size for p in self.parts))):
            batch, near = select(gradient.batch, span), []
            for part in self.parts:
                direct, own = part.gradient(batch, lam[span])
                slopes = np.concatenate([*direct.xi, own], axis=2).swapaxes(1, 2)
                near.append(part.values(batch, lam[span])[:, None] + 1j * STEP * slopes)
            slopes = self._combined(near).imag.reshape(len(near[0]), ends[-1], -1) / STEP
            slopes = np.take_along_axis(slopes.swapaxes(1, 2), chosen[span, :, None], axis=1)
            for target, own in zip(targets, np.split(slopes, ends[:-1], axis=2), strict=True):
                target[span] += own
