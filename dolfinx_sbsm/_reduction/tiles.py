"""Modes and test functions at the points of space and time, a tile at a time."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from .._discrete.schemes import stages
from .._samples import graph
from .._samples.arrays import Array, Batch
from .._samples.graph import Node, Symbol
from .points import Chunk, Points

_TILE_ENTRIES = 2**21


@dataclass
class Domain:
    """Points in space at some rows in time.

    Attributes:
        level: Evaluate at the rows' own time points (for data and functionals), not where F is.
    """

    points: Points
    rows: Sequence[int]
    level: bool

    @property
    def count(self) -> int:
        """The points of space and time on all ranks."""
        return self.points.count * len(self.rows)

    def tiles(self, trials: Array, tests: Array, width: int = 0) -> Iterator["Tile"]:
        """This rank's tiles. `width` is how many numbers the caller keeps per point."""
        forms = self.points.forms
        extent = max(trials.shape[1], min(self.points.count, 8192))
        size = max(1, _TILE_ENTRIES // (extent * max(trials.shape[2], tests.shape[2], width, 1)))
        stream = ((j, [trials[j]]) for j in self.rows) if self.level else stages(forms.rows, trials)
        for block in itertools.batched(stream, size):
            rows = [j for j, _ in block]
            orders = zip(*(stage[: len(forms.unknowns)] for _, stage in block), strict=True)
            values = [_side_by_side(order) for order in orders]
            weights = _side_by_side([tests[j] for j in rows])
            for chunk in self.points.chunks():
                yield Tile(self, chunk, rows, values, weights)


def _side_by_side(arrays: Sequence[Array | None]) -> Array:
    assert arrays[0] is not None
    return np.ascontiguousarray(arrays[0]) if len(arrays) == 1 else np.hstack(arrays)  # type: ignore[arg-type]


def _combined(table: Array, weights: Array) -> Array:
    return (table.reshape(-1, table.shape[2]) @ weights.T).reshape(*table.shape[:2], -1)


class Tile:
    """A chunk of points at a block of rows. Arrays broadcast to (points, rows, ...)."""

    def __init__(
        self, domain: Domain, chunk: Chunk, rows: list[int], trials: list[Array], tests: Array
    ) -> None:
        self.chunk, self.shape = chunk, (chunk.size, len(rows))
        self.weights = chunk.weights[:, None]
        self._forms, self._when = domain.points.forms, (int(domain.level), rows)
        self._trials, self._tests = trials, tests
        self._tables: dict[Symbol, Array] = {}
        self._weighted: dict[Symbol, Array] = {}
        self._thinned: dict[Symbol, Array] = {}
        self._modes: dict[tuple[int, bool], Array] = {}

    def field_modes(self, number: int, rough: bool = False) -> Array:
        """A field's modes at this tile's nodes: (nodes, M). Rough ones may be single precision."""
        if (number, rough) not in self._modes:
            modes, nodes = self._forms.inputs[number]._modes, self.chunk.nodes(number)
            self._modes[number, rough] = (
                modes.rough_rows(nodes) if rough else modes.rows(nodes).astype(float, copy=False)
            )
        return self._modes[number, rough]

    def table(self, s: Symbol) -> Array:
        """A symbol's values (points, rows), or those of its modes (points, rows, modes)."""
        if s not in self._tables:
            self._tables[s] = self._table(s)
        return self._tables[s]

    def _table(self, s: Symbol) -> Array:
        match s.kind:
            case "data":
                return self.chunk.datum(s)[:, None]
            case "time":
                return self._forms.moments[self._when][None]
            case "process":
                return self._forms.tables[s.number][self._when][None]
            case "field":
                return (self.chunk.operator(s) @ self.field_modes(s.number))[:, None]
        vectors = self._trials[s.number] if s.kind == "u" else self._tests
        return (self.chunk.operator(s) @ vectors).reshape(*self.shape, -1)

    def _distinct(self, s: Symbol) -> Array:
        """`table(s)` of u or a test function, without the points that repeat a value."""
        if s not in self._thinned:
            self._thinned[s] = np.ascontiguousarray(self.table(s)[:: self.chunk.repeats(s)])
        return self._thinned[s]

    def coefficient(self, node: Node) -> Array:
        """A deterministic node times the quadrature weights: (points, rows)."""
        return np.broadcast_to(graph.evaluate([node], self.table)[0] * self.weights, self.shape)

    def values(self, nodes: Sequence[Node], batch: Batch, lam: Array) -> list[Array]:
        """Some nodes for n samples and their λ: (points, rows, n) each."""

        def value(s: Symbol) -> Array:
            match s.kind:
                case "data" | "time":
                    return self.table(s)[:, :, None]
                case "variable":
                    return batch[s.number][:, 0]
                case "field":
                    at_nodes = self.field_modes(s.number) @ batch[s.number].T
                    return (self.chunk.operator(s) @ at_nodes)[:, None]
                case "u":
                    combined, step = _combined(self._distinct(s), lam), self.chunk.repeats(s)
                    return combined if step == 1 else np.repeat(combined, step, axis=0)
            return _combined(self.table(s), batch[s.number])

        return [np.broadcast_to(f, (*self.shape, len(lam))) for f in graph.evaluate(nodes, value)]

    def tested(self, test: Symbol, values: Array) -> Array:
        """∫ values × each test function: (points, rows, n) -> (n, tests)."""
        if (step := self.chunk.repeats(test)) > 1:
            table, weights = self._distinct(test), self.weights.reshape(-1, 1, step)
            values = (weights @ values.reshape(len(table), step, -1)).reshape(-1, *values.shape[1:])
        else:
            if test not in self._weighted:
                self._weighted[test] = self.table(test) * self.weights[:, :, None]
            table = self._weighted[test]
        return values.reshape(-1, values.shape[2]).T @ table.reshape(-1, table.shape[2])

    def extract(self, s: Symbol, flat: Array) -> Array:
        """`table(s)` at some of the tile's points, given as flat indices."""
        point, row = np.divmod(flat, self.shape[1])
        if s.kind == "field":
            return self.chunk.operator(s)[point] @ self.field_modes(s.number)
        table = self.table(s)
        return np.broadcast_to(table, self.shape + table.shape[2:])[point, row]


def extract_tables(
    domain: Domain,
    trials: Array,
    tests: Array,
    width: int,
    chosen: list[Array],
    symbols: Sequence[Symbol],
) -> tuple[dict[Symbol, Array], Array]:
    """The tables and weights at the chosen points of each tile, on every rank. Collective."""
    symbols = [s for s in symbols if s.kind != "variable"]
    pieces = []
    for tile, flat in zip(domain.tiles(trials, tests, width), chosen, strict=True):
        if len(flat):
            weights = tile.weights[flat // tile.shape[1], 0]
            pieces.append([weights, *(tile.extract(s, flat) for s in symbols)])
    pieces = [piece for part in domain.points.mesh.comm.allgather(pieces) for piece in part]
    weights, *tables = (np.concatenate(column) for column in zip(*pieces, strict=True))
    return dict(zip(symbols, tables, strict=True)), weights
