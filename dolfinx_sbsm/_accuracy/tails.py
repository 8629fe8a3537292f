"""A declared output at all N samples, to find those where it is unlike the held-out ones.

An excess over a limit may be zero in every held-out sample, and a logarithm NaN in a few others.
"""

import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._common.arrays import Array, Batch, select, spans
from .._common.parallel import poll
from .._common.resources import require_memory
from .._inputs.sampling import PILOT_SAMPLES
from .._reduction.outputs import ReducedOutput, reduced_output
from .._reduction.screened import screened
from .._reduction.workspace import Workspace
from .._samples.sources import BLOCK, Source
from .indicator import FAR, USUAL
from .output_error import IN_TIME, pooled

_ENTRIES, _MOST_BLOCKS = 2**22, 32
_USUAL_VARIANCE = 0.1
"""The variance of a normal variable over the square of its usual range."""


@dataclass
class OutputTail:
    """What the reduced model gives for an output over all N samples.

    Attributes:
        values: At the last time point, or at all: (N, rows, width). For a field, its norm.
        variance: (rows, width), and NaN at the rows that were not looked at.
        outliers: The samples far outside the usual range, the furthest first.
        extremes: Those that come next.
        dominant: Whether those hold most of the variance.
        reader: What gave the values, if it reads every time point.
    """

    values: Array
    variance: Array
    outliers: Array
    extremes: Array
    dominant: bool
    reader: ReducedOutput | None = None

    def corrected(self, variance: Array) -> Array:
        """Return an estimated variance, replaced by that of all N samples where it is known."""
        return np.where(np.isnan(self.variance), variance, self.variance)


def output_tail(
    work: Workspace, reader: ReducedOutput, trials: Array, lam: Array, trusted: Array
) -> OutputTail | None:
    """Evaluate an output from the coefficients (N, trials) of all samples. Collective.

    A threshold may be passed at any time. Any other output is looked at only at the last.
    A field costs N × dofs, so it gives None unless it holds a threshold that few samples pass.
    """
    quantity, count, source, copies = (
        reader.quantity,
        len(lam),
        work.source,
        work.model.ensemble_comm,
    )
    comm, rows = quantity.V.mesh.comm, 1 if quantity.over_time else len(reader.rows)
    if not reader.thresholds and quantity.nodes:
        return None
    if not reader.thresholds and rows > 1:
        reader = reduced_output(quantity, reader.rows[-1:])
    first = source.representatives(trusted, PILOT_SAMPLES)
    pilot = source.take(first) if reader.random else _no_inputs(len(first)), lam[first]
    reader = screened(reader.on(trials), count, pilot, work.rtol)
    usual = np.nan_to_num(_read(reader, *pilot, trusted[first])[0], posinf=0, neginf=0)
    low, scores_of = _scoring(usual)
    if quantity.nodes and np.ptp(usual, axis=0).any() and not _dominant(scores_of(usual)):
        return None
    require_memory(comm, 16.0 * count * low.shape[1], "The declared outputs", "Declare fewer.")
    origin = 0 * low if quantity.nodes else low
    size = lam.shape[1] + low.size + reader.random * sum(source.dimensions)
    blocks = list(spans(count, BLOCK * int(np.clip(_ENTRIES // (BLOCK * size), 1, _MOST_BLOCKS))))

    def read(span: slice) -> tuple[Array, Array, Array, Array]:
        poll(comm)
        batch = source.rows(span) if reader.random else _no_inputs(len(lam[span]))
        y, nodal = _read(reader, batch, lam[span], trusted[span])
        good = np.isfinite(y) & trusted[span, None, None]
        change = np.where(good, y - origin, 0)
        sums = np.sum([good, change, change**2], axis=1)
        return y[:, -1:].copy(), np.where(trusted[span], scores_of(y), 0), sums, nodal

    shares = copies.share(len(blocks), lambda own: list(map(read, blocks[own])))
    columns = list(zip(*itertools.chain(*shares), strict=True))
    values, scores = map(np.concatenate, columns[:2])
    sums, nodal = (functools.reduce(np.add, column) for column in columns[2:])
    counts = np.maximum(sums[0], 1)
    mean_squared = (pooled(quantity, nodal**2) if quantity.nodes else sums[1] ** 2) / counts**2
    variance = np.full((rows, low.shape[1]), np.nan)
    variance[rows - len(low) :] = np.maximum(sums[2] / counts - mean_squared, 0)
    return _tail(values, variance, scores)


def tail_of(values: Array, rows: int, trusted: Array, source: Source) -> OutputTail:
    """Return the tail of a scalar from its values (N, some last rows, width) at all samples."""
    first = source.representatives(trusted, PILOT_SAMPLES)
    low, scores_of = _scoring(np.nan_to_num(values[first], posinf=0, neginf=0))
    scores, sums = np.empty(len(values)), np.zeros((3, *low.shape))
    for span in spans(len(values), _ENTRIES // 4 // low.size):
        good = np.isfinite(values[span]) & trusted[span, None, None]
        change = np.where(good, values[span] - low, 0)
        sums += [good.sum(axis=0), change.sum(axis=0), np.sum(change**2, axis=0)]
        scores[span] = np.where(trusted[span], scores_of(values[span]), 0)
    variance, (mean, square) = np.full((rows, low.shape[1]), np.nan), sums[1:] / sums[0].clip(1)
    variance[rows - len(low) :] = np.maximum(square - mean**2, 0)
    return _tail(values, variance, scores)


def _scoring(usual: Array) -> tuple[Array, Callable[[Array], Array]]:
    """Return the low end of some values' usual range, and what says how far others are outside."""
    low, high = np.quantile(usual, USUAL, axis=0)
    width = np.maximum(high - low, IN_TIME * (high - low).max(axis=0)) + 1e-150

    def scores_of(y: Array) -> Array:
        with np.errstate(all="ignore"):
            beyond = np.max(np.maximum(low - y, y - high) / width, axis=(1, 2))
        return np.nan_to_num(beyond, nan=np.inf, posinf=np.inf)

    return low, scores_of


def _tail(values: Array, variance: Array, scores: Array) -> OutputTail:
    outside, far = np.flatnonzero(scores > 0), np.count_nonzero(scores > FAR)
    outside = outside[np.argsort(-scores[outside], kind="stable")]
    return OutputTail(values, variance, outside[:far], outside[far:], _dominant(scores))


def _dominant(scores: Array) -> bool:
    far = scores[scores > FAR].clip(max=len(scores))
    return bool(far @ far > _USUAL_VARIANCE * len(scores))


def _read(reader: ReducedOutput, batch: Batch, lam: Array, trusted: Array) -> tuple[Array, Array]:
    """A scalar's values (n, rows, width); or a field's norms, and its sum over trusted samples."""
    quantity, norms, nodal = reader.quantity, [], np.zeros(1)
    with np.errstate(all="ignore"):
        if quantity.nodes is None:
            return quantity.finished(reader(batch, lam)), nodal
        for span in spans(len(lam), _ENTRIES // max(1, reader.work)):
            field = np.nan_to_num(reader(select(batch, span), lam[span]), posinf=0, neginf=0)
            norms.append(np.sqrt(pooled(quantity, field**2)))
            nodal = nodal + field[trusted[span]].sum(axis=0)
    return np.concatenate(norms), nodal


def _no_inputs(count: int) -> Batch:
    return [np.empty((count, 0))]
