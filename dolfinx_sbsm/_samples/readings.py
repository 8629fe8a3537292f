"""Outputs as small arrays: functions of ξ and the coefficients that need no mesh."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from .arrays import Array, Batch
from .gradients import Gradient, Term, at_points, value_of
from .graph import Node, Symbol
from .smooth import width_of


@dataclass
class Reading(ABC):
    """A table of numbers for each sample, of which an output is all or the extreme ones.

    Attributes:
        shape: The table's: (time points, numbers at each).
        signs: Along each of its axes, 1 or -1 to take the largest or smallest, else 0.
    """

    shape: tuple[int, int]
    signs: tuple[int, int]

    @property
    def size(self) -> int:
        """How many values the output has."""
        return int(np.prod(np.where(self.signs, 1, self.shape)))

    @property
    @abstractmethod
    def width(self) -> int:
        """About how many numbers one sample needs at once."""

    @abstractmethod
    def _table(self, batch: Batch, lam: Array) -> Array:
        """Shape (n, product of `shape`)."""

    @abstractmethod
    def _pull(self, gradient: Gradient, lam: Array, weights: Array, by_lam: Array) -> None:
        """Add the derivatives of weights (n, m, product of `shape`) · the table."""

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
        """Shape (n, size)."""
        table = self._table(batch, lam)
        return np.take_along_axis(table, self._chosen(table), 1) if any(self.signs) else table

    def gradient(self, batch: Batch, lam: Array) -> tuple[Gradient, Array]:
        """The derivatives in ξ at fixed coefficients, and in those: (n, size, rank)."""
        table = self._table(batch, lam)
        weights = 1.0 * (self._chosen(table)[:, :, None] == np.arange(table.shape[1]))
        gradient = Gradient.zero(batch, self.size)
        by_lam = np.zeros((len(lam), self.size, lam.shape[1]))
        self._pull(gradient, lam, weights, by_lam)
        return gradient, by_lam


@dataclass
class Linear(Reading):
    """The table is `matrix` times the coefficients."""

    matrix: Array

    @property
    def width(self) -> int:
        return len(self.matrix)

    def _table(self, batch: Batch, lam: Array) -> Array:
        return lam @ self.matrix.T

    def _pull(self, gradient: Gradient, lam: Array, weights: Array, by_lam: Array) -> None:
        by_lam += weights @ self.matrix


@dataclass
class Sums(Reading):
    """Terms, each with the places in the table that its equations add to."""

    terms: list[tuple[Array, Term]]

    @property
    def width(self) -> int:
        return max([self.shape[0] * self.shape[1], *(width_of(term) for _, term in self.terms)])

    def _table(self, batch: Batch, lam: Array) -> Array:
        table = np.zeros((len(lam), self.shape[0] * self.shape[1]))
        for places, term in self.terms:
            table[:, places] += value_of(term, batch, lam)
        return table

    def _pull(self, gradient: Gradient, lam: Array, weights: Array, by_lam: Array) -> None:
        for places, term in self.terms:
            gradient.add(term, lam, weights[:, :, places], by_lam)


@dataclass
class Values(Reading):
    """The components of an expression, at points that are ordered by time first."""

    nodes: list[Node]
    tables: dict[Symbol, Array]

    @property
    def width(self) -> int:
        return self.shape[0] * self.shape[1] * (1 + len(self.tables))

    def _table(self, batch: Batch, lam: Array) -> Array:
        count = len(self.nodes)
        table = np.empty((len(lam), self.shape[0] * self.shape[1]))
        for c, values in enumerate(at_points(self.nodes, self.tables, batch, lam)):
            table[:, c::count] = values
        return table

    def _pull(self, gradient: Gradient, lam: Array, weights: Array, by_lam: Array) -> None:
        each = [weights[:, :, c :: len(self.nodes)] for c in range(len(self.nodes))]
        gradient.add_nodes(self.nodes, self.tables, lam, each, by_lam)
