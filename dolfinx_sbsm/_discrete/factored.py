"""A solution over all rows as a product of two thin matrices, so that long ones fit in memory."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._common.arrays import Array, spans
from .._common.basis import Basis
from .._common.parallel import allreduce
from .._samples.schemes import TimeStep
from .space import Space

_BLOCK = 64
_RESOLVED = 1e-5
"""One pass of `Basis.extend` reaches this share of the vectors that it is given."""


@dataclass(eq=False)
class Factored:
    """The state whose row j is `vectors @ weights[j]`, plus that of an origin if there is one.

    Attributes:
        vectors: Shape (dofs, k).
        weights: Shape (rows, k).
    """

    vectors: Array
    weights: Array
    origin: Factored | None = None

    def dense(self, rows: slice = slice(None)) -> Array:
        """Return some rows of the state: (rows, dofs)."""
        x = self.weights[rows] @ self.vectors.T
        if self.origin is not None:
            x += self.origin.dense(rows)
        return x


def row_scales(rows: list[TimeStep]) -> Array:
    """Return for each row the power of a time step that gives it the units of u."""
    powers = [0 if row.level is not None else 1 + (row.kind == "stage") for row in rows]
    return rows[-1].step ** np.array(powers, dtype=float)


def factored(space: Space, x: Array, scales: Array, tolerance: float, least: Array) -> Factored:
    """Compress a state (rows, dofs), which is overwritten. Collective.

    Args:
        scales: As `row_scales` gives them.
        tolerance: The error in a row of each field, relative to the field's largest row.
        least: For each field, a Euclidean norm that its largest row is taken to have at least.
    """
    x *= scales[:, None]
    units = np.maximum(largest_rows(space, x), least)
    units = np.where(units > 0, units, 1.0)[space.field]
    x /= units

    def inner(a: Array, b: Array) -> Array:
        return allreduce(space.comm, a[: space.owned].T @ b[: space.owned])

    basis = Basis(space.comm, inner, np.empty((space.size, 0)))
    # Each block is spread over all rows, so that the first finds most of the vectors.
    blocks = -(-len(x) // _BLOCK)
    for first in range(blocks):
        for _ in range(1 + (tolerance < _RESOLVED)):
            block = np.ascontiguousarray(x[first::blocks].T)
            basis.extend(block, discard=tolerance**2 * block.shape[1] / 4)
    return Factored(basis.vectors * units[:, None], basis.project(x.T) / scales[:, None])


def largest_rows(space: Space, x: Array) -> Array:
    """Return for each field the largest Euclidean norm of its rows in a state. Collective."""
    member = 1.0 * (space.field[: space.owned, None] == np.arange(space.field_count))
    squares = [x[span, : space.owned] ** 2 @ member for span in spans(len(x), _BLOCK)]
    return np.sqrt(allreduce(space.comm, np.concatenate(squares)).max(axis=0))
