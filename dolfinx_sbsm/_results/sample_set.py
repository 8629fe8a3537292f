"""A solution's samples and coefficients: held in memory, or worked out again when asked for."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, cast

from mpi4py import MPI

import numpy as np

from .._accuracy.faults import Faults, require_room, solve_samples
from .._common.arrays import Array, Batch, select, spans
from .._common.errors import warn
from .._common.parallel import deferred_interrupts, poll
from .._common.resources import require_memory
from .._reduction.signs import SignCheck
from .._samples.sources import BLOCK, Drawn, Source
from .._samples.surrogate import Surrogate
from .._statistics.moments import mean_and_covariance

if TYPE_CHECKING:
    from .in_time import SharedCoefficients

_HELD_ENTRIES = 2**24
"""A prediction with more coefficients than this streams its samples."""


@dataclass
class Declared:
    """The values of a declared scalar output, which need not be worked out again.

    Attributes:
        signature: The output's, which with `truth` tells whether a query is for it.
        values: Shape (N, rows, width).
        truth: At the held-out samples, by full solves.
        ours: At those, as `values` are found.
        errors: At each row.
        constant: Which of its numbers do not vary.
        functions: Its Python functions, as `Composite` has them. No file can hold these.
    """

    functions = cast(Sequence[object], ())

    signature: str
    rows: list[int]
    values: Array
    truth: Array
    ours: Array
    errors: Array
    constant: Array


class SampleSet:
    """N samples with their coefficients. Every method is collective.

    Attributes:
        source: The samples, or None where a file was loaded without its problem.
        outside: How many samples lie far outside those that built the modes.
        recipe: How a loaded file describes the samples, kept for saving them again.
    """

    recipe: dict[str, Any] | None = None
    declared: Sequence[Declared] = ()
    in_time: "SharedCoefficients | None" = None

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

    @property
    def fixed(self) -> dict[int | str, Array]:
        """The inputs that its drawn samples hold fixed, even if they cannot be drawn again."""
        if isinstance(self.source, Drawn):
            return self.source.fixed
        return (self.recipe or {}).get("fixed", {})

    def spans(self, with_samples: bool = False, values: int = 0) -> Iterator[slice]:
        """The samples, in spans that are cheap to hold with that many values for each."""
        width = self.rank + values + (sum(self.samples().dimensions) if with_samples else 0)
        with deferred_interrupts(self.comm):
            for span in spans(self.count, BLOCK * max(1, 2**22 // (BLOCK * width))):
                poll(self.comm)
                yield span

    def at(self, span: slice, with_samples: bool) -> tuple[Batch, Array]:
        """Consecutive samples, or a batch that stands in for them, and their coefficients."""
        lam = self.rows(span)
        return self.samples().rows(span) if with_samples else [np.empty((len(lam), 0))], lam

    def solved(self, with_samples: bool) -> Iterator[tuple[Batch, Array]]:
        """Batches of the samples that have coefficients."""
        return (_finite(*self.at(span, with_samples)) for span in self.spans(with_samples))

    def first(self, count: int, with_samples: bool) -> tuple[Batch, Array]:
        """Return the first samples and their coefficients, less the unsolved ones."""
        return _finite(*self.at(slice(0, min(count, self.count)), with_samples))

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
        for span in self.spans(with_samples, math.prod(shape)):
            values[span] = work(*self.at(span, with_samples))
        return values

    @cached_property
    def moments(self) -> tuple[Array, Array]:
        """The mean and covariance of the coefficients."""
        return mean_and_covariance(map(self.rows, self.spans()), self.rank)


def _finite(batch: Batch, lam: Array) -> tuple[Batch, Array]:
    good = np.isfinite(lam).all(axis=1)
    return (batch, lam) if good.all() else (select(batch, good), lam[good])


class Prediction(SampleSet):
    """A sample set at new samples. A large one keeps no coefficients."""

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
        lam, far = (
            np.empty((span.stop - span.start, self.rank)),
            np.empty(span.stop - span.start, bool),
        )

        def solve(batch: Batch, _: slice) -> tuple[Array, ...]:
            outside = not self._familiar and self._surrogate.envelope.far_outside(batch)
            return *self._surrogate.solve(batch), np.asarray(outside)

        faults = solve_samples(
            self.comm, self.samples(), solve, self._signs, [lam, far], span.start
        )
        lam[faults.unsolved - span.start] = np.nan
        if span.start <= self._seen < span.stop:  # the first pass takes stock
            self.outside += int(far[self._seen - span.start :].sum())
            self._seen, known = span.stop, self.faults
            self.faults = Faults(
                np.union1d(known.unsolved, faults.unsolved),
                np.union1d(known.negative, faults.negative),
                known.more or faults.more,
            )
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
