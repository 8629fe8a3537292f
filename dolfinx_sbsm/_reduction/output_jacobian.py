"""An output's derivative in u, as a sparse map from space-time vectors to its values."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse

from .._common.arrays import Array, Batch
from .._common.parallel import allreduce
from .._discrete.space import Space
from .._outputs.times import TimeStencil
from .._symbolic import graph
from .._symbolic.graph import Node, Symbol
from .tiles import Tile


@dataclass
class OutputJacobian:
    """An output's derivative S in u: a sum of sparse matrices, each after a time stencil.

    Attributes:
        shared: Every rank has all the values, which are sums over the ranks. Otherwise each has
            those at its own nodes.
    """

    pieces: list[tuple[TimeStencil, scipy.sparse.csr_matrix]]
    shared: bool

    @property
    def size(self) -> int:
        """The number of values."""
        return self.pieces[0][1].shape[0]

    @cached_property
    def _compact(self) -> list[tuple[TimeStencil, Array | slice, scipy.sparse.csr_matrix]]:
        """Each matrix restricted to the dofs that it reads, which are few for a local output."""
        pieces: list[tuple[TimeStencil, Array | slice, scipy.sparse.csr_matrix]] = []
        for stencil, matrix in self.pieces:
            size = matrix.shape[1] // stencil.count
            dofs = np.unique(matrix.indices % size) if matrix.nnz else np.empty(0, dtype=int)
            if 2 * len(dofs) > size:
                pieces.append((stencil, slice(None), matrix))
            elif len(dofs):
                columns = (size * np.arange(stencil.count)[:, None] + dofs).ravel()
                pieces.append((stencil, dofs, matrix[:, columns]))
        return pieces

    def apply(self, space: Space, x: Array) -> Array:
        """S x: (rows, dofs, n) -> (values, n). Collective."""
        values = np.zeros((self.size, x.shape[2]))
        for stencil, dofs, matrix in self._compact:
            values += matrix @ stencil(x[stencil.span][:, dofs]).reshape(matrix.shape[1], -1)
        return allreduce(space.comm, values) if self.shared else values

    def add_transposed(self, out: Array, values: Array) -> None:
        """Add this rank's part of Sᵀ values, not yet summed over ghosts."""
        for stencil, dofs, matrix in self._compact:
            shape = stencil.count, matrix.shape[1] // stencil.count, out.shape[2]
            pulled = stencil.transposed((matrix.T @ values).reshape(shape))
            for j, row in zip(stencil.used, pulled, strict=True):
                out[j, dofs] += row


def partials_at(
    tile: Tile, nodes: Sequence[Node], sample: Batch
) -> Iterator[tuple[int, Symbol, Array]]:
    """Yield (i, s, d nodes[i] / d s) at a tile's one state, each of shape (points, rows).

    Where there is no derivative, as for a norm at zero, it is taken as zero.
    """
    partials = graph.partials(nodes)
    values = tile.values([node for _, _, node in partials], sample, np.ones((1, 1)))
    for (i, s, _), derivative in zip(partials, values, strict=True):
        yield i, s, np.nan_to_num(derivative[:, :, 0], posinf=0, neginf=0)
