"""`solution.field(...)`: the statistics of an expression, node by node."""

import math
import os
from collections.abc import Callable, Iterator, Sequence

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
import scipy.sparse
from dolfinx import fem

from .._common.parallel import total
from .._common.resources import require_memory
from .._outputs.nodes import drawable
from .._outputs.probe import Probe
from .._outputs.quantities import Pointwise, Quantity, points_label
from .._outputs.times import Time, row_at
from .._reduction.outputs import PointwiseReader, reader_of
from .._reduction.reader import Reader, Replayed
from .._samples.arrays import Array, Batch, select, spans
from . import export
from .fields import checked_index, checked_level, one_number
from .query import Body, Query

_FieldReader = PointwiseReader | Replayed
_HELD_VALUES = 2**25
"""Samples × nodes that a quantile holds at once."""


class FieldView:
    """The statistics of a `Field` over the samples. Every method is collective.

    Each works as the `Solution` method of its name does, and warns if the field's measured error
    is large. Each passes over all samples at all nodes, a block at a time.
    """

    def __init__(self, body: Body, quantity: Pointwise) -> None:
        self._body, self._quantity, self._nodes = body, quantity, quantity.where
        self._shape = (len(self._nodes.kept), int(np.prod(quantity.shape)))
        self._query = Query(body, quantity, None)
        self._moments: dict[int, tuple[Array, Array]] = {}

    def _reader(self, time: Time) -> _FieldReader:
        if self._query.rows != [row_at(self._body.expansion.levels, time)]:
            self._query = self._query.at(time)
        self._query.check()
        reader = self._query.reader
        assert isinstance(reader, _FieldReader)
        return reader

    def _blocks(self, reader: _FieldReader) -> Iterator[tuple[slice, slice, Array]]:
        """Nodes, positions among the solved samples, and values (nodes, samples, components)."""
        done = 0
        for batch, lam in self._body.ensemble.solved(reader.random):
            for nodes, span, values in reader.blocks(batch, lam):
                yield nodes, slice(done + span.start, done + span.stop), values[:, 0]
            done += len(lam)

    @property
    def _count(self) -> int:
        return self._body.ensemble.count - len(self._body.ensemble.faults.unsolved)

    def _averaged(self, reader: _FieldReader, of: Callable[[slice, Array], Array]) -> Array:
        sums: Array | None = None
        for nodes, _, values in self._blocks(reader):
            part = of(nodes, values)
            sums = np.zeros((*part.shape[:-2], *self._shape)) if sums is None else sums
            sums[..., nodes, :] += part
        self._body.note_omissions()
        return np.zeros((2, *self._shape)) if sums is None else sums / self._count

    def _mean_and_variance(self, time: Time) -> tuple[Array, Array]:
        reader = self._reader(time)
        if reader.rows[0] not in self._moments:
            batch, lam = self._body.ensemble.first(64, reader.random)
            first = reader(select(batch, slice(1)), lam[:1]).reshape(self._shape)

            def sums(nodes: slice, values: Array) -> Array:
                change = values - first[nodes, None]
                return np.array([change.sum(axis=1), np.einsum("pnc,pnc->pc", change, change)])

            mean, square = self._averaged(reader, sums)
            self._moments = {reader.rows[0]: (first + mean, np.maximum(square - mean**2, 0))}
        return self._moments[reader.rows[0]]

    def mean(self, time: float | None = None) -> fem.Function:
        """The mean over the samples."""
        return self._nodes.function(self._mean_and_variance(time)[0], "mean")

    def variance(self, time: float | None = None) -> fem.Function:
        """The variance of each component, dividing by N."""
        return self._nodes.function(self._mean_and_variance(time)[1], "variance")

    def std(self, time: float | None = None) -> fem.Function:
        """The standard deviation of each component."""
        return self._nodes.function(np.sqrt(self._mean_and_variance(time)[1]), "std")

    def exceedance(self, threshold: float, time: float | None = None) -> fem.Function:
        """The share of the samples in which each component is above the threshold."""
        threshold = one_number("threshold", threshold)
        shares = self._averaged(self._reader(time), lambda _, x: (x > threshold).sum(axis=1)[None])
        return self._nodes.function(shares[0], "exceedance")

    def quantile(self, q: float, time: float | None = None) -> fem.Function:
        """The q-quantile of each component, as `np.quantile` defines it."""
        q, reader, result = checked_level(q), self._reader(time), np.empty(self._shape)
        size = 8.0 * self._body.ensemble.count * self._shape[1]
        require_memory(self._nodes.comm, size, "A quantile at one node", "Use fewer samples.")
        most = self._nodes.comm.allreduce(len(result), MPI.MAX)
        for span in spans(most, _HELD_VALUES // (self._body.ensemble.count * self._shape[1])):
            some = np.arange(len(result))[span]
            held = np.empty((len(some), self._shape[1], self._body.ensemble.count))
            for nodes, samples, values in self._blocks(reader.part(some)):
                held[nodes, :, samples] = values.transpose(0, 2, 1)
            result[some] = np.quantile(held[:, :, : self._count], q, axis=2, overwrite_input=True)
        self._body.note_omissions()
        return self._nodes.function(result, "quantile")

    def realization(self, n: int, time: float | None = None) -> fem.Function:
        """The field in sample n."""
        ensemble, reader = self._body.ensemble, self._reader(time)
        n = checked_index("sample", n, ensemble.count)
        values = reader(*ensemble.at(slice(n, n + 1), reader.random))
        return self._nodes.function(values[0, 0], f"sample_{n}")

    def at(self, point: npt.ArrayLike, time: Time = None) -> Array:
        """Each sample's value of the interpolant: (N, [times], [points], [components])."""
        return Query(self._body, _Probed(self._quantity, point), time, _ProbedReader).answer()

    def export(self, path: str | os.PathLike[str]) -> None:
        """Write the mean and the std at every time point, to a .pvd or .xdmf file."""
        self._body.require_unmoved()
        levels = self._body.expansion.levels

        def frame(level: float) -> list[tuple[str, fem.Function]]:
            time = level if len(levels) > 1 else None
            return [(f.name, drawable(f)) for f in (self.mean(time), self.std(time))]

        assert self._nodes.space is not None
        space = drawable(fem.Function(self._nodes.space)).function_space
        export.write_functions(path, space, ((t, frame(t)) for t in levels if t is not None))


class _Probed(Quantity):
    """A field's interpolant at points, as a combination of its values at a few nodes."""

    def __init__(self, field: Pointwise, points: npt.ArrayLike) -> None:
        nodes, W = field.where, field.where.space
        assert W is not None
        probe, index_map, block = Probe(W, points), W.dofmap.index_map, W.dofmap.index_map_bs
        self.field, self.V, self.shape = field, field.V, probe.shape
        self.label = f"{field.label} at {points_label(points)}"
        size = (index_map.size_local + index_map.num_ghosts) * block
        # A point's cell may read nodes that another rank keeps, so every rank sees all weights.
        matrix = probe.matrix(size).tocoo()
        mine = index_map.local_to_global((matrix.col // block).astype(np.int32))
        parts = nodes.comm.allgather((matrix.data, matrix.row, mine, matrix.col % block))
        weights, rows, blocks, components = map(np.concatenate, zip(*parts, strict=True))
        blocks = blocks - index_map.local_range[0]
        own = (blocks >= 0) & (blocks < index_map.size_local) & (weights != 0)
        self.used, columns = np.unique(np.argsort(nodes.places)[blocks[own]], return_inverse=True)
        self._weights = scipy.sparse.csr_matrix(
            (weights[own], (rows[own], columns * block + components[own])),
            (self.width, len(self.used) * block),
        )

    def combined(self, values: Array) -> Array:
        """(n, rows, the used nodes, components) -> (n, rows, width). Collective."""
        where, lead = self.field.where, values.shape[:2]
        flat = values[..., where.components].reshape(math.prod(lead), self._weights.shape[1])
        return total(where.comm, (self._weights @ flat.T).T.reshape(*lead, self.width))

    def read(self, x: Array, batch: Batch, rows: Sequence[int]) -> Array:
        values = self.field.read(x, batch, rows)
        shape = (len(self.field.where.kept), int(np.prod(self.field.shape)))
        return self.combined(values.reshape(*values.shape[:2], *shape)[:, :, self.used])


class _ProbedReader(Reader):
    quantity: _Probed

    def _project(self) -> None:
        whole = reader_of(self.quantity.field, self.rows)
        assert isinstance(whole, _FieldReader)
        self._part, self.random = whole.on(self.modes).part(self.quantity.used), whole.random

    def __call__(self, batch: Batch, lam: Array) -> Array:
        return self.quantity.combined(self._part.at_nodes(batch, lam))
