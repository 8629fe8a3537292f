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
from .._common.real_view import real_view, scalars, variances
from .._common.resources import require_memory
from .._outputs.nodes import drawable
from .._outputs.probe import Probe
from .._outputs.quantities import Pointwise, Quantity, checked_rows, points_label
from .._outputs.times import Time, row_at, rows_for
from .._reduction.reader import NodalOutput, ReducedOutput
from .._samples.marched.schedule import Rows
from . import export
from .data import SolutionData
from .fields import checked_index, checked_level, one_number
from .query import Query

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
        self._moments: dict[int, list[Array]] = {}

    def _reduced_at(self, time: Time) -> NodalOutput:
        if self._query.rows != [row_at(self._data.expansion.levels, time)]:
            self._query = self._query.at(time)
        self._query.check()
        reduced = self._query.reduced
        assert isinstance(reduced, NodalOutput)
        return reduced

    def _blocks(
        self, reduced: NodalOutput, lost: Array
    ) -> Iterator[tuple[slice, Rows, slice, Array]]:
        """Yield `NodalOutput.blocks` for all solved samples, with their positions among those.

        A value that is not finite becomes zero, and is counted in `lost` (nodes, rows, components).
        """
        done = 0
        for batch, lam in self._data.sample_set.solved(reduced.random):
            for nodes, rows, span, values in reduced.blocks(batch, lam):
                if not (finite := np.isfinite(values)).all():
                    lost[nodes, rows] += np.sum(~finite, axis=2)
                    values = np.where(finite, values, 0)
                yield nodes, rows, slice(done + span.start, done + span.stop), values
            done += len(lam)

    def _function(self, values: Array, lost: Array, name: str, count: int) -> fem.Function:
        """A statistic of `count` samples, which is NaN where any of their values were lost.

        For the "std", the values are those of the variance.
        """
        found = self._nodes.comm.allgather((lost.any(axis=1).sum(), len(lost), lost.max(initial=0)))
        (bad, nodes, _), most = np.sum(found, axis=0), np.max(found, axis=0)[2]
        if bad:
            warn(
                f"The {self._quantity.label} is not finite (NaN or inf) at {bad:,} of {nodes:,} "
                f"nodes, in up to {most:,} of {count:,} samples, so its {name} is NaN there. "
                f"{NOT_FINITE_ADVICE}"
            )
        values, parts = np.where(lost, np.nan, values), self._quantity.parts
        if name in ("variance", "std"):
            values = variances(values, parts, -1)
            return self._nodes.function(np.sqrt(values) if name == "std" else values, name)
        return self._nodes.function(scalars(values, parts, -1), name)

    @property
    def _count(self) -> int:
        return self._data.sample_set.count - len(self._data.sample_set.faults.unsolved)

    def _averaged(
        self, reduced: NodalOutput, of: Callable[[slice, Rows, Array], Array], count: int
    ) -> tuple[Array, Array]:
        """The means of `count` sums over the samples, and how many values each has lost."""
        shape = self._shape[0], len(reduced.rows), self._shape[1]
        sums, lost = np.zeros((count, *shape)), np.zeros(shape, dtype=np.int32)
        for nodes, rows, _, values in self._blocks(reduced, lost):
            sums[:, nodes, rows] += of(nodes, rows, values)
        self._data.note_omissions()
        return sums / self._count, lost

    def _find_moments(self, reduced: NodalOutput) -> None:
        """Work out the mean, the variance and the lost values at each of some rows, in one pass."""
        batch, lam = self._data.sample_set.first(64, reduced.random)
        first = reduced.at_nodes(select(batch, slice(1)), lam[:1])[0].swapaxes(0, 1)
        first = np.where(np.isfinite(first), first, 0)

        def sums(nodes: slice, rows: Rows, values: Array) -> Array:
            change = values - first[nodes, rows, None]
            return np.array([change.sum(axis=2), np.einsum("prnc,prnc->prc", change, change)])

        (mean, square), lost = self._averaged(reduced, sums, 2)
        found = first + mean, np.maximum(square - mean**2, 0), lost
        self._moments = {j: [x[:, i] for x in found] for i, j in enumerate(reduced.rows)}

    def _mean_and_variance(self, time: Time) -> list[Array]:
        reduced = self._reduced_at(time)
        if reduced.rows[0] not in self._moments:
            self._find_moments(reduced)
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
        return self._function(variance, lost, "std", self._count)

    def exceedance(self, threshold: float, time: float | None = None) -> fem.Function:
        """The share of the samples in which each component is above the threshold."""
        self._quantity.require_real("exceedance")
        threshold = one_number("threshold", threshold)
        reduced = self._reduced_at(time)
        shares, lost = self._averaged(reduced, lambda *block: np.sum(block[2] > threshold, 2), 1)
        return self._function(shares[0, :, 0], lost[:, 0], "exceedance", self._count)

    def quantile(self, q: float, time: float | None = None) -> fem.Function:
        """The q-quantile of each component, as `np.quantile` defines it."""
        self._quantity.require_real("quantile")
        q, reduced, result = checked_level(q), self._reduced_at(time), np.empty(self._shape)
        size = 8.0 * self._data.sample_set.count * self._shape[1]
        require_memory(self._nodes.comm, size, "A quantile at one node", "Use fewer samples.")
        most, lost = self._nodes.comm.allreduce(len(result), MPI.MAX), np.zeros(self._shape, int)
        for span in spans(most, _HELD_VALUES // (self._data.sample_set.count * self._shape[1])):
            some = np.arange(len(result))[span]
            held = np.empty((len(some), self._shape[1], self._data.sample_set.count))
            for nodes, _, samples, values in self._blocks(reduced.part(some), lost[span, None]):
                held[nodes, :, samples] = values[:, 0].transpose(0, 2, 1)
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
        quantity, reader = _Interpolated(self._quantity, point), self._data.expansion.reader
        return Query(
            self._data,
            quantity,
            time,
            lambda _, rows: _ReducedInterpolant(quantity, reader(quantity.field, rows)),
        ).answer()

    def export(self, path: str | os.PathLike[str]) -> None:
        """Write the mean and the std at every time point, to a .pvd or .xdmf file."""
        self._data.require_unmoved()
        levels, comm = self._data.expansion.levels, self._nodes.comm
        rows, checked = rows_for(levels, None, True), checked_rows(self._quantity, levels)
        size = _HELD_VALUES // (4 * max(1, comm.allreduce(self._quantity.width, MPI.MAX)))

        def frames() -> Iterator[tuple[float, export.Frame]]:
            self._query.at([levels[j] for j in checked] if len(levels) > 1 else None).check()  # type: ignore[misc]
            for span in spans(len(rows), size):
                reduced = self._data.expansion.reader(self._quantity, rows[span])
                assert isinstance(reduced, NodalOutput)
                self._find_moments(reduced)
                for j, (mean, variance, lost) in self._moments.items():
                    both = zip([mean, variance], ["mean", "std"], strict=True)
                    found = [self._function(x, lost, name, self._count) for x, name in both]
                    yield levels[j] or 0.0, [(f.name, drawable(f)) for f in found]

        assert self._nodes.space is not None
        shown = drawable(fem.Function(self._nodes.space)).function_space
        export.write_functions(path, shown, frames(), self._quantity.parts)


class _Interpolated(Quantity):
    """A field's interpolant at points, as a combination of its values at a few nodes."""

    def __init__(self, field: Pointwise, points: npt.ArrayLike) -> None:
        nodes, W = field.where, field.where.space
        assert W is not None
        probe, index_map, block = Probe(W, points), W.dofmap.index_map, W.dofmap.index_map_bs
        self.field, self.V, self.parts = field, field.V, field.parts
        self.shape = probe.shape + (2,) * (self.parts == 2)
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
            (self.width // self.parts, len(self.used) * block),
        )

    def combined(self, values: Array) -> Array:
        """Interpolate values (n, rows, used nodes, components) to (n, rows, width). Collective."""
        where, lead = self.field.where, values.shape[:2]
        values = scalars(values, self.parts, -1)[..., where.components]
        found = self._weights @ values.reshape(math.prod(lead), self._weights.shape[1]).T
        return allreduce(where.comm, real_view(found, self.parts).T.reshape(*lead, self.width))

    def read(self, x: Array, batch: Batch, rows: Sequence[int]) -> Array:
        values = self.field.read(x, batch, rows)
        shape = (len(self.field.where.kept), int(np.prod(self.field.shape)))
        return self.combined(values.reshape(*values.shape[:2], *shape)[:, :, self.used])


class _ReducedInterpolant(ReducedOutput):
    quantity: _Interpolated

    def __init__(self, quantity: _Interpolated, field: ReducedOutput) -> None:
        super().__init__(quantity, field.rows)
        assert isinstance(field, NodalOutput)
        self._part, self.random = field.part(quantity.used), field.random

    def state(self, batch: Batch, lam: Array) -> Array:
        return self._part.state(batch, lam)

    def __call__(self, batch: Batch, lam: Array) -> Array:
        return self.quantity.combined(self._part.at_nodes(batch, lam))
