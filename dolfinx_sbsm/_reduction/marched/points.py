"""This rank's points of a domain, from which expressions on any modes and subset are made."""

from collections.abc import Callable, Sequence

from mpi4py import MPI

import numpy as np
import scipy.sparse

from ..._common.arrays import Array
from ..._samples.marched.points import NodalHistory, PointExpressions, Sparse, U, owner
from ..._symbolic import graph
from ..._symbolic.graph import Node, Symbol
from ..points import Points

type Maps = dict[Symbol, scipy.sparse.csr_matrix]
"""For each symbol, the map from dofs or nodes to its values at some points."""


class LocalPoints:
    """The maps and data of some symbols.

    Args:
        live: For each chunk, the points that count; None for all.
    """

    def __init__(
        self, points: Points, symbols: Sequence[Symbol], live: list[Array] | None = None
    ) -> None:
        self._forms, self._history = points.forms, points.history
        chunks = list(points.chunks())
        kept: Sequence[Array | slice] = live or [slice(None) for _ in chunks]
        pairs = list(zip(chunks, kept, strict=True))
        self.weights = np.concatenate([[], *(chunk.weights[index] for chunk, index in pairs)])
        self.count = len(self.weights)
        self.data = {
            s: np.concatenate([[], *(chunk.datum(s)[index] for chunk, index in pairs)])
            for s in symbols
            if s.kind == "data"
        }
        self.maps: Maps = {
            s: scipy.sparse.vstack(
                [
                    scipy.sparse.csr_matrix((0, points.width(s))),
                    *(chunk.on_dofs(s)[index] for chunk, index in pairs),
                ],
                "csr",
            )
            for s in symbols
            if s.kind in ("u", "field", "history", "test", "unit")
        }

    def tests(self, s: Symbol, vectors: Array, index: Array | slice = slice(None)) -> Array:
        """Return the weighted test functions (points, vectors) at some of the points."""
        return self.weights[index, None] * (self.maps[s][index] @ vectors)

    def integrals(self, s: Symbol, vectors: Array, values: Array) -> Array:
        """Return this rank's integrals (n, vectors) of values (points, n) times test functions."""
        return (self.maps[s].T @ (self.weights[:, None] * values)).T @ vectors

    def expressions(
        self,
        nodes: list[Node],
        basis: Array,
        index: Array | None = None,
        narrowed: Callable[[Maps], Maps] | None = None,
    ) -> PointExpressions:
        """Return some graphs at some of the points, on the modes `basis`. Collective.

        Args:
            narrowed: For an update, gives its maps from the history on the nodes that are followed.
        """
        index = np.arange(self.count) if index is None else index
        symbols = graph.symbols_of(nodes)
        maps = {s: self.maps[s][index] for s in symbols if s in self.maps}
        reads = {s: maps.pop(s) for s in symbols if s.kind == "history"}
        history: list[NodalHistory] = []
        if narrowed:
            reads = narrowed(reads)
        elif self._history:
            reads, history = self._history.followed(reads, basis)
        bases = {}
        for key in sorted({owner(s) for s in maps}):
            own = [s for s in maps if owner(s) == key]
            dofs = np.unique(np.concatenate([maps[s].indices for s in own]))
            maps |= {s: maps[s][:, dofs] for s in own}
            bases[key] = basis[dofs] if key == U else self._forms.inputs[key]._modes.rows(dofs)
        tables: dict[Symbol, Array | Sparse] = {s: Sparse.of(x) for s, x in (maps | reads).items()}
        tables |= {s: self.data[s][index] for s in symbols if s.kind == "data"}
        return PointExpressions(nodes, len(index), tables, bases, history)


def gathered(comm: MPI.Comm, own: PointExpressions) -> PointExpressions:
    """Return expressions at the points of all ranks, in their order. Collective."""
    return (own if comm.size == 1 else PointExpressions.joined(comm.allgather(own))).compacted()
