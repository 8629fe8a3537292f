"""A solution's samples and coefficients: held in memory, or worked out again when asked for."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np

from .._accuracy.faults import Faults, require_room, solve_samples
from .._common.errors import warn
from .._common.parallel import deferred_interrupts, poll, total
from .._common.resources import require_memory
from .._reduction.signs import SignCheck
from .._samples.arrays import Array, Batch, spans
from .._samples.moments import mean_and_covariance
from .._samples.sources import BLOCK, Drawn, Source
from .._samples.surrogate import Surrogate

_HELD_ENTRIES = 2**24


class Ensemble:
    """N samples with their coefficients. Every method is collective.

    Attributes:
        source: The samples, or None where a file was loaded without its problem.
        outside: How many samples lie far outside those that built the modes.
        recipe: How a loaded file describes the samples, kept for saving them again.
    """

    recipe: dict[str, Any] | None = None

    def __init__(self, comm: MPI.Comm, source: Source | None, table: Array, faults: Faults) -> None:
        self.comm, self.source, self.faults, self.outside = comm, source, faults, 0
        self._table: Array | None = table
        self.count, self.rank = table.shape

    @property
    def table(self) -> Array:
        """All coefficients: (N, rank), read-only."""
        if self._table is None:
            require_room(self.comm, self.count, self.rank)
            self._table = self.map(lambda _, lam: lam, (self.rank,))
        self._table.flags.writeable = False
        return self._table

    def rows(self, span: slice) -> Array:
        """The coefficients of consecutive samples."""
        return self.table[span]

    def samples(self) -> Source:
        """The source of the samples."""
        if self.source is None:
            raise ValueError(
                "The samples cannot be drawn again. Load the file with its problem, "
                "load(path, comm, problem), and the NumPy version that it was solved with."
            )
        return self.source

    def spans(self, with_samples: bool = False) -> Iterator[slice]:
        """The samples, in spans that are cheap to hold."""
        width = self.rank + (sum(self.samples().dimensions) if with_samples else 0)
        with deferred_interrupts(self.comm):
            for span in spans(self.count, BLOCK * max(1, 2**22 // (BLOCK * width))):
                poll(self.comm)
                yield span

    def map(
        self,
        work: Callable[[Batch, Array], Array],
        shape: tuple[int, ...],
        with_samples: bool = False,
    ) -> Array:
        """work(samples, coefficients) for every sample: (N, *shape)."""
        size = 8.0 * self.count * np.prod(shape, dtype=float)
        require_memory(self.comm, size, "These values", "Ask for fewer samples, points or times.")
        values = np.empty((self.count, *shape))
        for span in self.spans(with_samples):
            lam = self.rows(span)
            values[span] = work(
                self.samples().rows(span) if with_samples else [np.empty((len(lam), 0))], lam
            )
        return values

    @cached_property
    def moments(self) -> tuple[Array, Array]:
        """The mean and covariance of the coefficients."""
        return mean_and_covariance(map(self.rows, self.spans()), self.rank)


class Prediction(Ensemble):
    """An ensemble at new samples. A large one keeps no coefficients."""

    def __init__(
        self, comm: MPI.Comm, source: Source, surrogate: Surrogate, signs: SignCheck
    ) -> None:
        self.comm, self.source, self._surrogate, self._signs = comm, source, surrogate, signs
        self.count, self.rank = source.count, len(surrogate.leading) + len(surrogate.scales)
        self._table, self._seen = None, 0
        none = np.empty(0, dtype=int)
        self.faults, self.outside = Faults(none, none), 0
        self._familiar = surrogate.drawn and isinstance(source, Drawn)
        if self.count * self.rank <= _HELD_ENTRIES:
            self._table = self.map(lambda _, lam: lam, (self.rank,))

    def rows(self, span: slice) -> Array:
        if self._table is not None:
            return self._table[span]
        lam, outside = np.empty((span.stop - span.start, self.rank)), []

        def solve(batch: Batch, _: slice) -> tuple[Array, Array]:
            if not self._familiar:
                outside.append(np.count_nonzero(self._surrogate.envelope.far_outside(batch)))
            return self._surrogate.solve(batch)

        faults = solve_samples(self.comm, self.samples(), solve, self._signs, lam, span.start)
        lam[faults.unsolved - span.start] = np.nan
        if span.start <= self._seen < span.stop:  # the first pass takes stock
            self._seen, known = span.stop, self.faults
            self.faults = Faults(
                np.union1d(known.unsolved, faults.unsolved),
                np.union1d(known.negative, faults.negative),
                known.more or faults.more,
            )
            self.outside += int(total(self.comm, sum(outside)))
            if self._seen == self.count:
                self._announce()
        return lam

    def _announce(self) -> None:
        self.faults.announce(self.count)
        if self.outside:
            warn(
                f"{self.outside} of {self.count} samples lie far outside those that built the "
                "modes, so error_estimate does not hold for them. Solve again with such samples."
            )
