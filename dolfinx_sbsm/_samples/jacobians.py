"""A cubature rule's Jacobians: Σ derivative × test function × mode, over its terms and points."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from .._common.arrays import Array, spans
from .packed import PACKED_FROM, Packing, is_symmetric

_KEPT_ENTRIES = 2**25
_BLOCK_ENTRIES = 2**20
_FEWEST_SAMPLES = 24
"""Fewer samples than this are summed one by one, which is faster than forming all products."""


class Jacobians:
    """Sums a cubature rule's Jacobian over its points, for many samples at once.

    Args:
        tests: Per output, its weighted test functions: (points, equations).
        uses: For each derivative, the outputs that have it, each with its modes (points, modes).
    """

    def __init__(
        self, tests: Sequence[Array], uses: Sequence[Sequence[tuple[int, Array]]], dtype: type
    ) -> None:
        self._tests: Array = np.stack(tests).astype(dtype)
        cast: dict[int, Array] = {
            id(table): table.astype(dtype) for own in uses for _, table in own
        }
        self._uses = [[(c, cast[id(table)]) for c, table in own] for own in uses]
        self._shape = tests[0].shape[1], uses[0][0][1].shape[1]
        blocks = list(spans(len(tests[0]), _BLOCK_ENTRIES // math.prod(self._shape)))
        symmetric = len(tests[0]) * len(uses) >= PACKED_FROM and all(
            is_symmetric(self._products(i, block)) for i in range(len(uses)) for block in blocks
        )
        self._packing = Packing(self._shape, symmetric)
        self._fits = len(uses) * len(tests[0]) * self._packing.size <= _KEPT_ENTRIES

    def _products(self, i: int, points: slice) -> Array:
        tests = np.stack([self._tests[c, points] for c, _ in self._uses[i]], axis=2)
        return tests @ np.stack([table[points] for _, table in self._uses[i]], axis=1)

    @cached_property
    def _table(self) -> Array:
        points = self._tests.shape[1]
        table = np.empty((len(self._uses), points, self._packing.size), self._tests.dtype)
        for i, own in enumerate(table):
            for span in spans(points, _BLOCK_ENTRIES // self._packing.size):
                own[span] = self._packing.pack(self._products(i, span))
        return table.reshape(-1, self._packing.size)

    def __call__(self, partials: Array) -> Array:
        """Return the Jacobians (n, equations, modes), from derivatives (n, derivatives, points)."""
        if self._fits and len(partials) >= _FEWEST_SAMPLES:
            return self._packing.unpack(partials.reshape(len(partials), -1) @ self._table)
        return self._pushed(partials)

    @cached_property
    def _stacks(self) -> tuple[Array, Array, list[tuple[int, int, int]]]:
        """The tests and the distinct modes by point, and each (derivative, output, modes)."""
        tables = {id(table): table for own in self._uses for _, table in own}
        places = [
            (i, c, list(tables).index(id(table)))
            for i, own in enumerate(self._uses)
            for c, table in own
        ]
        tests = self._tests.transpose(2, 1, 0).reshape(self._shape[0], -1)
        return tests, np.stack(list(tables.values()), axis=1), places

    def _pushed(self, partials: Array) -> Array:
        """Multiply the modes by each point's derivatives, and those products by the tests."""
        (tests, modes, places), (outputs, points) = self._stacks, self._tests.shape[:2]
        result = np.empty((len(partials), *self._shape), partials.dtype)
        for span in spans(len(partials), _BLOCK_ENTRIES // self._tests.size):
            own = partials[span].transpose(1, 2, 0)
            tangents = np.zeros((points, outputs, own.shape[2], modes.shape[1]), partials.dtype)
            for i, c, s in places:
                tangents[:, c, :, s] += own[i]
            pushed = tangents.reshape(points, -1, modes.shape[1]) @ modes
            block = tests @ pushed.reshape(points * outputs, -1)
            result[span] = block.reshape(len(tests), -1, modes.shape[2]).swapaxes(0, 1)
        return result
