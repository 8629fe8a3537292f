"""Modes and test functions at the points of space and time, a tile at a time."""

import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any

import numpy as np
import scipy.sparse

from .._common.arrays import Array, Batch, spans
from .._common.parallel import allreduce
from .._common.progress import beat
from .._outputs.times import TimeStencil, stencil_matrix
from .._symbolic import graph, kernel
from .._symbolic.graph import Node, Symbol
from .points import Chunk, Points

_TILE_ENTRIES = 2**20
"""The numbers in one table of a tile: enough to hide Python's overhead, and near the cache."""


@dataclass(eq=False)
class SpaceTimePoints:
    """Quadrature or output points in space, at some time steps.

    Attributes:
        level: Evaluate at the rows' own time points (for data and outputs), not where F is.
        live: For each chunk, the points that count; None for all.
        size: How many there are on all ranks.
        matrices: The `stencil_matrix` of each order, which copies for other rows share.
    """

    points: Points
    rows: Sequence[int]
    level: bool
    live: list[Array] | None = None
    size: int = -1
    matrices: dict[int, scipy.sparse.csr_matrix] = field(default_factory=dict)
    _stencils: dict[int, TimeStencil] = field(default_factory=dict, init=False)

    @property
    def count(self) -> int:
        """The points of space and time on all ranks."""
        return (self.points.count if self.live is None else self.size) * len(self.rows)

    def stencil(self, order: int) -> TimeStencil:
        """How a time derivative of u at these rows follows from a space-time vector."""
        if order not in self._stencils:
            if order not in self.matrices:
                self.matrices[order] = stencil_matrix(self.points.forms.rows, order, self.level)
            self._stencils[order] = TimeStencil(self.matrices[order][list(self.rows)])
        return self._stencils[order]

    def unmixed(self, rows: Sequence[int]) -> "SpaceTimePoints":
        """Return the points at some rows, for modes that hold u and its rates row by row."""
        other, count = replace(self, rows=rows), len(self.points.forms.unknowns)
        size = count * len(rows)
        other._stencils = {
            o: TimeStencil.of_rows(size, range(o, size, count)) for o in range(count)
        }
        return other

    def only(self, live: list[Array]) -> "SpaceTimePoints":
        """Return the domain of some points of each chunk. Collective."""
        size = int(allreduce(self.points.mesh.comm, sum(map(len, live))))
        return replace(self, live=live, size=size)

    def support(self, nodes: Sequence[Node]) -> "SpaceTimePoints":
        """Return the points less the entities where data, such as an indicator, zeroes them."""
        if not any("data" in node.kinds for node in nodes):
            return self
        live, each = [], len(self.points.reference)
        for chunk in self.points.chunks():
            zero = np.logical_and.reduce(graph.zeros(nodes, chunk.datum, chunk.size))
            live.append(np.flatnonzero(np.repeat(~zero.reshape(-1, each).all(axis=1), each)))
        return self.only(live)

    def tiles(
        self, trials: Array, tests: Array, width: int = 0, larger: int = 1
    ) -> Iterator["Tile"]:
        """This rank's tiles, `larger` times the usual size.

        `width` is how many numbers the caller keeps per point.
        """
        each, start = len(self.points.reference), 0
        entries = each * len(self.rows) * max(trials.shape[2], tests.shape[2], width, 1)
        for i, chunk in enumerate(self.points.chunks()):
            index = np.arange(chunk.size) if self.live is None else self.live[i]
            for span in spans(len(index), each * max(1, larger * _TILE_ENTRIES // entries)):
                beat()
                own = slice(start + span.start, start + span.stop)
                yield Tile(self, chunk, index[span], own, trials, tests)
            start += len(index)

    def shared[T](self, work: Callable[[Iterator["Tile"]], T], *shape: Any) -> list[T]:
        """Return the `work` of each copy of an ensemble on its share of `tiles(*shape)`."""
        copies = self.points.forms.ensemble_comm
        count = sum(1 for _ in self.tiles(*shape)) if copies.comm.size > 1 else sys.maxsize
        return copies.share(
            count, lambda own: work(islice(self.tiles(*shape), own.start, own.stop))
        )


def _combined(table: Array, weights: Array) -> Array:
    return (table.reshape(-1, table.shape[2]) @ weights.T).reshape(*table.shape[:2], -1)


def _compact(operator: scipy.sparse.csr_matrix) -> tuple[scipy.sparse.csr_matrix, Array]:
    """An operator without its empty columns, and those that are left."""
    used = np.zeros(operator.shape[1], dtype=bool)
    used[operator.indices] = True
    position = (np.cumsum(used, dtype=np.int32) - 1)[operator.indices]
    shape = (operator.shape[0], np.count_nonzero(used))
    compact = scipy.sparse.csr_matrix((operator.data, position, operator.indptr), shape)
    return compact, np.flatnonzero(used)


class Tile:
    """Some points of a chunk, at all the domain's rows. Arrays broadcast to (points, rows, ...).

    Attributes:
        span: Where its points stand among this rank's points of the domain.
    """

    def __init__(
        self,
        domain: SpaceTimePoints,
        chunk: Chunk,
        index: Array,
        span: slice,
        trials: Array,
        tests: Array,
    ) -> None:
        self.domain, self.span, self.shape = domain, span, (len(index), len(domain.rows))
        self._chunk, self._index = chunk, index
        self._forms, self._when = domain.points.forms, (int(domain.level), domain.rows)
        self.trials, self.tests = trials, tests
        self._operators: dict[Symbol, scipy.sparse.csr_matrix] = {}
        self._tables: dict[tuple[Symbol, int], Array] = {}
        self._cells: dict[Symbol, tuple[Array, Array] | None] = {}
        self._weighted: dict[Symbol, Array] = {}
        self._fields: dict[tuple[Symbol, bool], tuple[scipy.sparse.csr_matrix, Array]] = {}

    @property
    def steady(self) -> bool:
        """Whether the modes have one row."""
        return len(self.trials) == len(self.tests) == 1

    @property
    def weights(self) -> Array:
        """The quadrature weights: (points, 1)."""
        return self._chunk.weights[self._index, None]

    def operator(self, s: Symbol) -> scipy.sparse.csr_matrix:
        """The map from dofs to a symbol at the points."""
        if s not in self._operators:
            whole = self._chunk.operator(s)
            self._operators[s] = whole if self.shape[0] == whole.shape[0] else whole[self._index]
        return self._operators[s]

    def by_cell(self, s: Symbol) -> tuple[Array, Array] | None:
        """Return `operator` as values (cells, points, k) and dofs (cells, k), if it is one."""
        if s not in self._cells:
            matrix, each = self.operator(s), len(self.domain.points.reference)
            widths, self._cells[s] = np.diff(matrix.indptr), None
            if not (self.shape[0] % each or np.ptp(widths)):
                shape = self.shape[0] // each, each, widths[0]
                dofs = matrix.indices.reshape(shape)
                if (dofs == dofs[:, :1]).all():
                    self._cells[s] = matrix.data.reshape(shape), dofs[:, 0]
        return self._cells[s]

    def repeats(self, s: Symbol) -> int:
        """How many points in a row share a value of u or a test function, as for grad of P1."""
        step = self._chunk.repeats(s)
        return 1 if self.domain.points.weights is None else step

    def field(self, s: Symbol, rough: bool = False) -> tuple[scipy.sparse.csr_matrix, Array]:
        """The map from a field's nodes to a symbol, and its modes there: (nodes, M).

        Rough modes may be in single precision.
        """
        if (s, rough) not in self._fields:
            operator, used = _compact(self.operator(s))
            modes, nodes = self._forms.inputs[s.number]._modes, self._chunk.nodes(s.number)[used]
            table = (
                modes.rough_rows(nodes) if rough else modes.rows(nodes).astype(float, copy=False)
            )
            self._fields[s, rough] = operator, table
        return self._fields[s, rough]

    def table(self, s: Symbol, step: int = 1) -> Array:
        """A symbol's values (points, rows), or those of its modes (points, rows, modes).

        For u or a test function, `step` takes only every so many points.
        """
        if (s, step) not in self._tables:
            self._tables[s, step] = self._table(s, step)
        return self._tables[s, step]

    def _table(self, s: Symbol, step: int) -> Array:
        match s.kind:
            case "data":
                return self._chunk.datum(s)[self._index, None]
            case "time":
                return self._forms.series[s.number][self._when][None]
            case "process":
                return self._forms.tables[s.number][self._when][None]
            case "field":
                operator, modes = self.field(s)
                return (operator @ modes)[:, None]
        operator = self.operator(s) if step == 1 else self.operator(s)[::step]
        vectors = self.trials if s.kind == "u" else self.tests
        if len(vectors) == 1:
            return (operator @ vectors[0])[:, None]
        operator, dofs = _compact(operator)
        if s.kind == "u":
            stencil = self.domain.stencil(s.number)
            block = stencil(vectors[np.ix_(stencil.used, dofs)])
        else:
            block = vectors[np.ix_(self.domain.rows, dofs)]
        shape = (len(block), block.shape[2])
        flat = block.transpose(1, 0, 2).reshape(len(dofs), shape[0] * shape[1])
        return (operator @ flat).reshape(operator.shape[0], *shape)

    def values(self, nodes: Sequence[Node], batch: Batch, lam: Array) -> list[Array]:
        """Some nodes for n samples and their λ: (points, rows, n) each."""

        def value(s: Symbol) -> Array:
            match s.kind:
                case "data" | "time":
                    return self.table(s)[:, :, None]
                case "variable":
                    return batch[s.number][:, 0]
                case "field":
                    operator, modes = self.field(s)
                    return (operator @ (modes @ batch[s.number].T))[:, None]
                case "u":
                    step = self.repeats(s)
                    combined = _combined(self.table(s, step), lam)
                    return combined if step == 1 else np.repeat(combined, step, axis=0)
            return _combined(self.table(s), batch[s.number])

        return [np.broadcast_to(f, (*self.shape, len(lam))) for f in kernel.evaluate(nodes, value)]

    def tested(self, test: Symbol, values: Array) -> Array:
        """∫ values × each test function: (points, rows, n) -> (n, tests)."""
        if (step := self.repeats(test)) > 1:
            table, weights = self.table(test, step), self.weights.reshape(-1, 1, step)
            values = (weights @ values.reshape(len(table), step, -1)).reshape(-1, *values.shape[1:])
        else:
            if test not in self._weighted:
                self._weighted[test] = self.table(test) * self.weights[:, :, None]
            table = self._weighted[test]
        return values.reshape(-1, values.shape[2]).T @ table.reshape(-1, table.shape[2])

    def extract(self, symbols: Sequence[Symbol], flat: Array) -> list[Array]:
        """The weights, then each symbol's table, at some flat indices into (points, rows)."""
        point, row = np.divmod(flat, self.shape[1])
        kept, point = np.unique(self._index[point], return_inverse=True)
        few = Tile(self.domain, self._chunk, kept, self.span, self.trials, self.tests)
        tables = [few.weights, *map(few.table, symbols)]
        return [np.broadcast_to(t, few.shape + t.shape[2:])[point, row] for t in tables]


def extract_tables(
    domain: SpaceTimePoints,
    trials: Array,
    tests: Array,
    width: int,
    chosen: list[Array],
    symbols: Sequence[Symbol],
) -> tuple[dict[Symbol, Array], Array]:
    """The tables and weights at the chosen points of each tile, on every rank. Collective."""
    symbols = [s for s in symbols if s.kind != "variable"]
    tiles = zip(domain.tiles(trials, tests, width), chosen, strict=True)
    pieces = [tile.extract(symbols, flat) for tile, flat in tiles if len(flat)]
    pieces = [piece for part in domain.points.mesh.comm.allgather(pieces) for piece in part]
    weights, *tables = (np.concatenate(column) for column in zip(*pieces, strict=True))
    return dict(zip(symbols, tables, strict=True)), weights


def by_tile(
    domain: SpaceTimePoints, trials: Array, tests: Array, width: int, flat: Array
) -> list[Array]:
    """Sorted indices into this rank's (points, rows), as `extract_tables` takes them."""
    rows = len(domain.rows)
    ends = [
        (tile.span.start * rows, tile.span.stop * rows)
        for tile in domain.tiles(trials, tests, width)
    ]
    return [flat[slice(*np.searchsorted(flat, pair))] - pair[0] for pair in ends]
