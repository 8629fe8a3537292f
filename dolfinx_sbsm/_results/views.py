"""`solution.field(...)`: the statistics of an expression, node by node."""

import math
import os
from collections.abc import Callable, Iterator, Sequence

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
import scipy.sparse
from dolfinx import fem

from .._common.arrays import Array, Batch, select, spans
from .._common.errors import NOT_FINITE_ADVICE, warn
from .._common.parallel import allreduce
from .._common.resources import require_memory
from .._outputs.nodes import drawable
from .._outputs.probe import Probe
from .._outputs.quantities import Pointwise, Quantity, points_label
from .._outputs.times import Time, row_at
from .._reduction.outputs import ReducedPointwise, reduced_output
from .._reduction.reader import ReconstructedOutput, ReducedOutput
from . import export
from .data import SolutionData
from .fields import checked_index, checked_level, one_number
from .query import Query

_ReducedField = ReducedPointwise | ReconstructedOutput
_HELD_VALUES = 2**25
"""Samples × nodes that a quantile holds at once."""


class FieldView:
    """The statistics of a `Field` over the samples. Every method is collective.

    Each works as the `Solution` method of its name does, and warns if the field's measured error
    is large. Each passes over all samples at all nodes, a block at a time. A statistic is NaN, with
    a warning, wherever the value of some solved sample is not finite.
    """

    def __init__(self, data: SolutionData, quantity: Pointwise) -> None:
        self._data, self._quantity, self._nodes = data, quantity, quantity.where
        self._shape = (len(self._nodes.kept), int(np.prod(quantity.shape)))
        self._query = Query(data, quantity, None)
        self._moments: dict[int, tuple[Array, Array, Array]] = {}

    def _reduced_at(self, time: Time) -> _ReducedField:
        if self._query.rows != [row_at(self._data.expansion.levels, time)]:
            self._query = self._query.at(time)
        self._query.check()
        reduced = self._query.reduced
        assert isinstance(reduced, _ReducedField)
        return reduced

    def _blocks(self, reduced: _ReducedField, lost: Array) -> Iterator[tuple[slice, slice, Array]]:
        """Nodes, positions among the solved samples, and values (nodes, samples, components).

        A value that is not finite is given as zero, and counted in `lost` (nodes, components).
        """
        done = 0
        for batch, lam in self._data.sample_set.solved(reduced.random):
            for nodes, span, block in reduced.blocks(batch, lam):
                values = block[:, 0]
                if not (finite := np.isfinite(values)).all():
                    lost[nodes] += np.sum(~finite, axis=1)
                    values = np.where(finite, values, 0)
                yield nodes, slice(done + span.start, done + span.stop), values
            done += len(lam)

    def _function(self, values: Array, lost: Array, name: str, count: int) -> fem.Function:
        """A statistic of `count` samples, which is NaN where any of their values were lost."""
        parts = self._nodes.comm.allgather((lost.any(axis=1).sum(), len(lost), lost.max(initial=0)))
        (bad, nodes, _), most = np.sum(parts, axis=0), np.max(parts, axis=0)[2]
        if bad:
            warn(
                f"The {self._quantity.label} is not finite (NaN or inf) at {bad:,} of {nodes:,} "
                f"nodes, in up to {most:,} of {count:,} samples, so its {name} is NaN there. "
                f"{NOT_FINITE_ADVICE}"
            )
        return self._nodes.function(np.where(lost, np.nan, values), name)

    @property
    def _count(self) -> int:
        return self._data.sample_set.count - len(self._data.sample_set.faults.unsolved)

    def _averaged(
        self, reduced: _ReducedField, of: Callable[[slice, Array], Array], count: int
    ) -> tuple[Array, Array]:
        """The means of `count` sums over the samples, and how many values each has lost."""
        sums, lost = np.zeros((count, *self._shape)), np.zeros(self._shape, dtype=int)
        for nodes, _, values in self._blocks(reduced, lost):
            sums[:, nodes] += of(nodes, values)
        self._data.note_omissions()
        return sums / self._count, lost

    def _mean_and_variance(self, time: Time) -> tuple[Array, Array, Array]:
        reduced = self._reduced_at(time)
        if reduced.rows[0] not in self._moments:
            batch, lam = self._data.sample_set.first(64, reduced.random)
            first = reduced(select(batch, slice(1)), lam[:1]).reshape(self._shape)
            first = np.where(np.isfinite(first), first, 0)

            def sums(nodes: slice, values: Array) -> Array:
                change = values - first[nodes, None]
                return np.array([change.sum(axis=1), np.einsum("pnc,pnc->pc", change, change)])

            (mean, square), lost = self._averaged(reduced, sums, 2)
            self._moments = {reduced.rows[0]: (first + mean, np.maximum(square - mean**2, 0), lost)}
        return self._moments[reduced.rows[0]]

    def mean(self, time: float | None = None) -> fem.Function:
        """The mean over the samples."""
        mean, _, lost = self._mean_and_variance(time)
        return self._function(mean, lost, "mean", self._count)

    def variance(self, time: float | None = None) -> fem.Function:
        """The variance of each component, dividing by N."""
        _, variance, lost = self._mean_and_variance(time)
        return self._function(variance, lost, "variance", self._count)

    def std(self, time: float | None = None) -> fem.Function:
        """The standard deviation of each component."""
        _, variance, lost = self._mean_and_variance(time)
        return self._function(np.sqrt(variance), lost, "std", self._count)

    def exceedance(self, threshold: float, time: float | None = None) -> fem.Function:
        """The share of the samples in which each component is above the threshold."""
        threshold = one_number("threshold", threshold)
        reduced = self._reduced_at(time)
        shares, lost = self._averaged(reduced, lambda _, x: (x > threshold).sum(axis=1), 1)
        return self._function(shares[0], lost, "exceedance", self._count)

    def quantile(self, q: float, time: float | None = None) -> fem.Function:
        """The q-quantile of each component, as `np.quantile` defines it."""
        q, reduced, result = checked_level(q), self._reduced_at(time), np.empty(self._shape)
        size = 8.0 * self._data.sample_set.count * self._shape[1]
        require_memory(self._nodes.comm, size, "A quantile at one node", "Use fewer samples.")
        most, lost = self._nodes.comm.allreduce(len(result), MPI.MAX), np.zeros(self._shape, int)
        for span in spans(most, _HELD_VALUES // (self._data.sample_set.count * self._shape[1])):
            some = np.arange(len(result))[span]
            held = np.empty((len(some), self._shape[1], self._data.sample_set.count))
            for nodes, samples, values in self._blocks(reduced.part(some), lost[span]):
                held[nodes, :, samples] = values.transpose(0, 2, 1)
            result[some] = np.quantile(held[:, :, : self._count], q, axis=2, overwrite_input=True)
        self._data.note_omissions()
        return self._function(result, lost, "quantile", self._count)

    def realization(self, n: int, time: float | None = None) -> fem.Function:
        """The field in sample n."""
        sample_set, reduced = self._data.sample_set, self._reduced_at(time)
        n = checked_index("sample", n, sample_set.count)
        values = reduced(*sample_set.at(slice(n, n + 1), reduced.random))
        values = values.reshape(self._shape)
        lost = ~np.isfinite(values) & (n not in sample_set.faults.unsolved)
        return self._function(values, 1 * lost, f"sample_{n}", 1)

    def at(self, point: npt.ArrayLike, time: Time = None) -> Array:
        """Each sample's value of the interpolant: (N, [times], [points], [components])."""
        return Query(
            self._data, _Interpolated(self._quantity, point), time, _ReducedInterpolant
        ).answer()

    def export(self, path: str | os.PathLike[str]) -> None:
        """Write the mean and the std at every time point, to a .pvd or .xdmf file."""
        self._data.require_unmoved()
        levels = self._data.expansion.levels

        def frame(level: float) -> list[tuple[str, fem.Function]]:
            time = level if len(levels) > 1 else None
            return [(f.name, drawable(f)) for f in (self.mean(time), self.std(time))]

        assert self._nodes.space is not None
        space = drawable(fem.Function(self._nodes.space)).function_space
        export.write_functions(path, space, ((t, frame(t)) for t in levels if t is not None))


class _Interpolated(Quantity):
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
        """Interpolate values (n, rows, used nodes, components) to (n, rows, width). Collective."""
        where, lead = self.field.where, values.shape[:2]
        flat = values[..., where.components].reshape(math.prod(lead), self._weights.shape[1])
        return allreduce(where.comm, (self._weights @ flat.T).T.reshape(*lead, self.width))

    def read(self, x: Array, batch: Batch, rows: Sequence[int]) -> Array:
        values = self.field.read(x, batch, rows)
        shape = (len(self.field.where.kept), int(np.prod(self.field.shape)))
        return self.combined(values.reshape(*values.shape[:2], *shape)[:, :, self.used])


class _ReducedInterpolant(ReducedOutput):
    quantity: _Interpolated

    def _project(self) -> None:
        whole = reduced_output(self.quantity.field, self.rows)
        assert isinstance(whole, _ReducedField)
        self._part, self.random = whole.on(self.modes).part(self.quantity.used), whole.random

    def __call__(self, batch: Batch, lam: Array) -> Array:
        return self.quantity.combined(self._part.at_nodes(batch, lam))
