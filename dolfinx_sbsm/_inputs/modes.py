"""Storage for a field's modes: the (local dofs, M) matrix Φ."""

from abc import ABC, abstractmethod
from functools import cached_property

from mpi4py import MPI

import numpy as np

from .._common.arrays import Array, spans
from .._common.resources import require_memory

DOUBLE_ENTRIES = 2**26
"""Modes with more entries, on all ranks, are kept in single precision or as a product."""


class Modes(ABC):
    """The matrix Φ (dofs, M) of a random field's modes, served a block at a time."""

    shape: tuple[int, int]

    @abstractmethod
    def rows(self, dofs: Array | slice) -> Array:
        """Return the rows Φ[dofs]."""

    def rough_rows(self, dofs: Array) -> Array:
        """Φ[dofs], in single precision if that is cheaper."""
        return self.rows(dofs)

    def combine(self, xi: Array) -> Array:
        """Φ ξᵀ: (n, M) -> (dofs, n), in double precision."""
        values = np.empty((self.shape[0], len(xi)))
        for span in spans(self.shape[0], 2**18 // self.shape[1]):
            values[span] = self.rows(span) @ xi.T
        return values

    @cached_property
    def peaks(self) -> Array:
        """Each mode's largest magnitude on this rank."""
        peaks = np.zeros(self.shape[1])
        for span in spans(self.shape[0], 2**18 // self.shape[1]):
            np.maximum(peaks, np.abs(self.rows(span)).max(axis=0), out=peaks)
        return peaks


class DenseModes(Modes):
    """Φ as one array, which its maker fills. Collective."""

    def __init__(self, comm: MPI.Comm, dofs: int, global_dofs: int, count: int) -> None:
        dtype = np.dtype(np.float32 if global_dofs * count > DOUBLE_ENTRIES else np.float64)
        require_memory(
            comm,
            dofs * count * dtype.itemsize,
            f"{count} modes of this field",
            "Use fewer modes, a coarser space for the field, or more machines.",
        )
        self.shape = (dofs, count)
        self.values = np.zeros(self.shape, dtype)

    def rows(self, dofs: Array | slice) -> Array:
        return self.values[dofs]


class ProductModes(Modes):
    """Φ[i, j] = scale[j] Π_a tables[a][nodes[a][i], orders[a][j]], for dofs on a grid."""

    def __init__(
        self, tables: list[Array], nodes: list[Array], orders: list[Array], scale: Array
    ) -> None:
        self._tables, self._nodes, self._orders, self._scale = tables, nodes, orders, scale
        self._factors = [t[:, order] for t, order in zip(tables, orders, strict=True)]
        self._factors[0] *= scale
        self._factors = [np.ascontiguousarray(factor) for factor in self._factors]
        self.shape = (len(nodes[0]), len(scale))

    def rows(self, dofs: Array | slice) -> Array:
        return self._product(dofs, np.float64)

    def rough_rows(self, dofs: Array) -> Array:
        return self._product(dofs, np.float32)

    def _product(self, dofs: Array | slice, dtype: type) -> Array:
        first, *others = (nodes[dofs] for nodes in self._nodes)
        rows: Array = np.empty((len(first), self.shape[1]), dtype)
        for span in spans(len(rows), max(1, 2**15 // self.shape[1])):  # stays in cache
            block = self._factors[0][first[span]]
            for factor, nodes in zip(self._factors[1:], others, strict=True):
                block *= factor[nodes[span]]
            rows[span] = block
        return rows

    def combine(self, xi: Array) -> Array:
        values = np.empty((len(xi), self.shape[0]))
        position = np.ravel_multi_index(self._nodes, [max(1, len(t)) for t in self._tables])
        for row, sample in zip(values, xi, strict=True):
            grid = np.zeros([table.shape[1] for table in self._tables])
            grid[tuple(self._orders)] = sample * self._scale
            for table in self._tables:
                grid = np.tensordot(grid, table, (0, 1))
            np.take(grid, position, out=row)
        return values.T

    @cached_property
    def peaks(self) -> Array:
        return np.prod([np.abs(f).max(axis=0, initial=0) for f in self._factors], axis=0)
