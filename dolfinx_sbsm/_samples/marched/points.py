"""Expressions at some points of the mesh, with the history variables that they read there."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import cast

import numpy as np
import scipy.sparse

from ..._common.arrays import Array, Batch, spans
from ..._symbolic import graph, kernel
from ..._symbolic.graph import Node, Symbol
from .schedule import Index, Instant, Instants, Rows, View

U = -1
"""The key of u's modes among the `bases`. That of a field is its number."""
_STEADY = frozenset({"field", "variable", "data"})
_ALWAYS_DENSE = 2**16
"""Tables of so few numbers are kept dense, as a sparse product has more overhead."""
_BLOCK_ENTRIES = 2**18
"""Points × rows × samples that are evaluated at once, so that the temporaries stay in the cache."""


@dataclass(eq=False)
class Sparse:
    """A matrix in compressed rows, as arrays that a file can hold."""

    data: Array
    indices: Array
    indptr: Array
    width: int

    @classmethod
    def of(cls, matrix: scipy.sparse.spmatrix) -> Sparse:
        """Wrap one of SciPy's matrices."""
        rows = scipy.sparse.csr_matrix(matrix)
        return cls(rows.data, rows.indices, rows.indptr, rows.shape[1])

    @cached_property
    def matrix(self) -> scipy.sparse.csr_matrix:
        """SciPy's matrix."""
        shape = len(self.indptr) - 1, self.width
        return scipy.sparse.csr_matrix((self.data, self.indices, self.indptr), shape)

    @property
    def is_identity(self) -> bool:
        """Whether it changes nothing."""
        square = len(self.indptr) - 1 == self.width == len(self.data)
        ordered = square and np.array_equal(self.indices, self.indptr[:-1])
        return ordered and np.allclose(self.data, 1, rtol=1e-12, atol=0)


def trimmed(table: Array) -> tuple[slice, Array]:
    """Return the range of a table's columns that are not zero, as one field's modes, and those."""
    used = np.flatnonzero(table.any(axis=0))
    span = slice(used[0], used[-1] + 1) if len(used) else slice(0)
    return span, np.ascontiguousarray(table[:, span])


def owner(s: Symbol) -> int:
    """Return the key of the modes that a symbol of u or of a field is a combination of."""
    return U if s.kind == "u" else s.number


@dataclass(eq=False)
class NodalHistory:
    """Scalar history variables at the nodes that they share.

    Attributes:
        starts: The first values (nodes,) of each, by its number.
        updates: Their next values, in that order.
    """

    starts: dict[int, Array]
    updates: PointExpressions


@dataclass(eq=False)
class PointExpressions:
    """Some graphs at `count` points.

    Attributes:
        tables: For a datum, its values. For u or a field, its modes (points, modes), or a map from
            the dofs of `bases`. For a history variable, a map from its nodes, unless those are
            these points.
        bases: The modes (dofs, modes) of u and of the fields.
        history: The variables that the graphs read, and those that their updates read.
    """

    nodes: list[Node]
    count: int
    tables: dict[Symbol, Array | Sparse]
    bases: dict[int, Array]
    history: list[NodalHistory] = field(default_factory=list)

    @classmethod
    def joined(cls, parts: Sequence[PointExpressions]) -> PointExpressions:
        """Return the same graphs at the points of all parts, which are not `compacted`."""
        first, tables = parts[0], dict[Symbol, Array | Sparse]()
        for s in first.tables:
            own = [part.tables[s] for part in parts]
            maps = [table.matrix for table in own if isinstance(table, Sparse)]
            tables[s] = Sparse.of(scipy.sparse.block_diag(maps)) if maps else np.concatenate(own)  # type: ignore[arg-type]
        history = [
            NodalHistory(
                {k: np.concatenate([one.starts[k] for one in same]) for k in same[0].starts},
                cls.joined([one.updates for one in same]),
            )
            for same in zip(*(part.history for part in parts), strict=True)
        ]
        bases = {key: np.concatenate([part.bases[key] for part in parts]) for key in first.bases}
        return cls(first.nodes, sum(part.count for part in parts), tables, bases, history)

    def compacted(self) -> PointExpressions:
        """Return a copy with dense tables where those take fewer operations."""
        tables, bases = dict(self.tables), {}
        for key, basis in self.bases.items():
            own = [s for s in tables if s.kind in ("u", "field") and owner(s) == key]
            rows = len(own) * self.count
            if rows <= 2 * len(basis) or rows * basis.shape[1] <= _ALWAYS_DENSE:
                tables |= {s: self.dense(s) for s in own}
            else:
                bases[key] = basis
        for s, table in self.tables.items():
            if s.kind == "history" and isinstance(table, Sparse) and table.is_identity:
                del tables[s]
        history = [replace(one, updates=one.updates.compacted()) for one in self.history]
        return PointExpressions(self.nodes, self.count, tables, bases, history)

    def dense(self, s: Symbol) -> Array:
        """Return the modes (points, modes) of a symbol of u or of a field."""
        table = self.tables[s]
        return table.matrix @ self.bases[owner(s)] if isinstance(table, Sparse) else table

    def times(self, key: int | Symbol, lam: Array) -> Array:
        """Return a basis or a dense table times λ (modes, n)."""
        if key not in self._trimmed:
            table = self.bases[key] if isinstance(key, int) else self.tables[key]
            self._trimmed[key] = trimmed(cast(Array, table))
        used, table = self._trimmed[key]
        return table @ lam[used]

    @cached_property
    def _trimmed(self) -> dict[int | Symbol, tuple[slice, Array]]:
        return {}

    @cached_property
    def hoisted(self) -> tuple[list[Node], list[Node]]:
        """The parts that do not change in time, and the graphs with part i as the field -1 - i."""
        steady: dict[Node, Node] = {}

        def named(node: Node, new: Node) -> Node:
            if not (node.kinds and node.kinds <= _STEADY and node.kinds != {"variable"}):
                return new
            return steady.setdefault(node, graph.symbol(Symbol("field", -1 - len(steady))))

        def visit(node: Node, args: list[Node]) -> Node:
            if not args or node.kinds <= _STEADY:
                return node
            return graph.apply(node.op, *map(named, node.args, args))

        nodes = list(map(named, self.nodes, graph.fold(self.nodes, visit)))
        return list(steady), nodes

    @property
    def symbols(self) -> set[Symbol]:
        """All that the graphs and the updates read."""
        own = set(graph.symbols_of(self.nodes))
        return own.union(*(one.updates.symbols for one in self.history))

    @cached_property
    def work(self) -> tuple[float, float]:
        """The multiplications by modes, and the other operations, for one sample at one row."""
        tables = [t for s, t in self.tables.items() if s.kind == "u"]
        products = sum(t.size for t in tables if isinstance(t, np.ndarray))
        products += self.bases[U].size if U in self.bases else 0
        entries = sum(len(t.data) for t in self.tables.values() if isinstance(t, Sparse))
        return products, entries + self.count * (len(tables) + len(graph.ordered(self.nodes)) / 8)


class PointValues:
    """Point expressions for a batch. Its history moves on with each call of `advance`."""

    def __init__(self, points: PointExpressions, batch: Batch) -> None:
        self.points, self._count = points, len(batch[0])
        steady, self.nodes = points.hoisted
        fields = {key: basis @ batch[key].T for key, basis in points.bases.items() if key != U}

        def value(s: Symbol) -> Array:
            if s.kind == "variable":
                return batch[s.number][:, 0]
            table = points.tables[s]
            if isinstance(table, Sparse):
                return table.matrix @ fields[s.number]
            return table[:, None] if s.kind == "data" else table @ batch[s.number].T

        self._steady = graph.evaluate(steady, value)
        self._updates = [PointValues(one.updates, batch) for one in points.history]
        self.state = {k: x[:, None] for one in points.history for k, x in one.starts.items()}

    def __call__(
        self,
        instant: Instant,
        index: Index = slice(None),
        nodes: Sequence[Node] | None = None,
        state: dict[int, Array] | None = None,
    ) -> list[Array]:
        """Return the graphs, or other hoisted ones, for some samples: (points, rows, n) each."""
        points, history = self.points, self.state if state is None else state
        count = self._count if isinstance(index, slice) else len(index)
        slots: dict[int, Array] = {}

        def value(s: Symbol) -> Array:
            if s.kind in ("signal", "variable"):
                return instant.signal(s)
            table = points.tables.get(s)
            if s.kind == "u":
                if s.number not in slots:
                    lam = instant.slot(s.number)
                    lam = lam.reshape(-1, lam.shape[2]).T
                    slots[s.number] = points.times(U, lam) if U in points.bases else lam
                own = slots[s.number]
                product = table.matrix @ own if isinstance(table, Sparse) else points.times(s, own)
                return product.reshape(points.count, len(instant.rows), count)
            own = history[s.number] if s.kind == "history" else self._steady[-1 - s.number]
            own = own if own.shape[1] == 1 or isinstance(index, slice) else own.take(index, 1)
            return (table.matrix @ own if isinstance(table, Sparse) else own)[:, None]

        shape = points.count, len(instant.rows), count
        values = kernel.evaluate(self.nodes if nodes is None else nodes, value)
        return [np.broadcast_to(f, shape) for f in values]

    def advance(self, instant: Instant) -> None:
        """Update the history variables, all at once, with what one row reads."""
        self.state = {
            k: values[:, 0]
            for one, updates in zip(self.points.history, self._updates, strict=True)
            for k, values in zip(one.starts, updates(instant, state=self.state), strict=True)
        }

    def visit(self, instants: Instants, rows: Rows, view: View) -> Iterator[Array]:
        """Yield places among `rows`, a block at a time, while the history is that of their rows."""
        rows, done = np.asarray(rows), 0
        if not self._updates:
            size = _BLOCK_ENTRIES // max(1, self.points.count * self._count)
            yield from (np.arange(span.start, span.stop) for span in spans(len(rows), size))
            return
        for place in np.argsort(rows, kind="stable"):
            end = rows[place] + (view == "level")
            for j in done + np.flatnonzero(instants.schedule.updating[done:end]):
                self.advance(instants.at([int(j)], "update"))
            done = end
            yield place[None]
