"""A declared output at all N samples, to find those where it is unlike the held-out ones.

An excess over a limit may be zero in every held-out sample, and a logarithm NaN in a few others.
"""

from dataclasses import dataclass

import numpy as np

from .._common.parallel import poll
from .._common.resources import require_memory
from .._inputs.sampling import PILOT_SAMPLES
from .._reduction.outputs import Reader, reader_of
from .._reduction.screened import screened
from .._samples.arrays import Array, Batch, spans
from .._samples.sources import BLOCK, Source
from .gauge import IN_TIME
from .strangers import FAR, USUAL

_ENTRIES = 2**22
_USUAL_VARIANCE = 0.1
"""The variance of a normal variable over the square of its usual range."""


@dataclass
class OutputTail:
    """What the reduced model gives for a scalar output over all N samples.

    Attributes:
        values: At the last time point: (N, 1, width).
        variance: (rows, width), and NaN at the rows that were not looked at.
        outliers: The samples far outside the usual range, the furthest first.
        dominant: Whether those hold most of the variance.
    """

    values: Array
    variance: Array
    outliers: Array
    dominant: bool

    @classmethod
    def of(
        cls, reader: Reader, trials: Array, source: Source, lam: Array, trusted: Array, rtol: float
    ) -> "OutputTail":
        """From the coefficients (N, trials) of the first N samples of a source. Collective.

        A threshold may be passed at any time. Any other output is looked at only at the last.
        """
        quantity, count = reader.quantity, len(lam)
        comm, rows = quantity.V.mesh.comm, 1 if quantity.over_time else len(reader.rows)
        require_memory(comm, 8.0 * count * quantity.width, "The declared outputs", "Declare fewer.")
        if rows > 1 and not reader.thresholds:
            reader = reader_of(quantity, reader.rows[-1:])
        first = np.flatnonzero(trusted[: 4 * PILOT_SAMPLES])[:PILOT_SAMPLES]
        pilot = source.take(first) if reader.random else _no_inputs(len(first)), lam[first]
        reader = screened(reader.on(trials), count, pilot, rtol)
        usual = np.nan_to_num(quantity.finished(reader(*pilot)), posinf=0, neginf=0)
        low, high = np.quantile(usual, USUAL, axis=0)
        width = np.maximum(high - low, IN_TIME * (high - low).max(axis=0)) + 1e-150

        values, scores = np.empty((count, 1, quantity.width)), np.empty(count)
        sums = np.zeros((3, *low.shape))
        size = lam.shape[1] + low.size + reader.random * sum(source.dimensions)
        for span in spans(count, BLOCK * max(1, _ENTRIES // (BLOCK * size))):
            poll(comm)
            batch = source.rows(span) if reader.random else _no_inputs(len(lam[span]))
            with np.errstate(all="ignore"):
                y = quantity.finished(reader(batch, lam[span]))
                scores[span] = np.max(np.maximum(low - y, y - high) / width, axis=(1, 2))
                good = np.isfinite(y) & trusted[span, None, None]
                change = np.where(good, y - low, 0)
                sums += np.sum([good, change, change**2], axis=1)
            values[span] = y[:, -1:]
        mean, square = sums[1:] / np.maximum(sums[0], 1)
        variance = np.full((rows, quantity.width), np.nan)
        variance[rows - len(low) :] = np.maximum(square - mean**2, 0)
        scores[np.isnan(scores)] = np.inf
        outliers = np.flatnonzero(trusted & (scores > FAR))
        outliers = outliers[np.argsort(-scores[outliers], kind="stable")]
        dominant = np.sum(scores[outliers].clip(max=count) ** 2) > _USUAL_VARIANCE * count
        return cls(values, variance, outliers, bool(dominant))

    def corrected(self, variance: Array) -> Array:
        """The variance that some pilot samples give, with that of all N wherever it is known."""
        return np.where(np.isnan(self.variance), variance, self.variance)


def _no_inputs(count: int) -> Batch:
    return [np.empty((count, 0))]
