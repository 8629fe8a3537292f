"""Full solves at sample after sample, and their outputs."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from .._common.errors import SolverError, warn
from .._common.progress import Progress
from .._common.resources import require_memory
from .._discrete.full import FullSolver, full_solver
from .._discrete.model import Model
from .._inputs.sampling import typical
from .._samples.arrays import Array, Batch, select, spans
from .._samples.sources import BLOCK, Source
from .quantities import Quantity
from .times import Time, rows_for

type PetscOptions = tuple[Mapping[str, object] | None, str | None]
"""The options, and their prefix."""

_HOPELESS = 16
"""If this many samples fail before any succeeds, the fault is the problem's, not theirs."""


def solve_outputs(
    model: Model,
    quantities: Sequence[Quantity],
    source: Source,
    time: Time,
    petsc: PetscOptions,
    progress: Progress,
) -> Array:
    """The outputs for each sample: (N, times, columns). Collective."""
    levels = [row.level for row in model.rows]
    rows = [rows_for(levels, time, bool(quantity.over_time)) for quantity in quantities]
    ends = np.cumsum([quantity.width for quantity in quantities])
    shape = (source.count, len(rows_for(levels, time, False)), ends[-1])
    size = 8.0 * np.prod(shape, dtype=float)
    require_memory(model.comm, size, "These outputs", "Ask for fewer samples or outputs.")
    values = np.full(shape, np.nan)
    with full_solver(model, *petsc, typical(source)) as full:
        full.check_loads(source)
        stream = Stream(full, source, progress)
        for n, sample, x in stream:
            for quantity, own, end in zip(quantities, rows, ends, strict=True):
                read = quantity.read(x[:, :, None], sample, own)
                values[n, :, end - quantity.width : end] = quantity.finished(read)[0]
    if stream.failed:
        warn(
            f"{len(stream.failed)} of {source.count} full solves did not converge, and give NaN. "
            + stream.reason
        )
    return values


class Stream:
    """The index, the batch of one and the solution (rows, dofs) of each sample. Collective.

    Args:
        known: Solutions that are there already, by index.

    Attributes:
        failed: The indices that have no solution.
        reason: Why the first of them failed.
    """

    def __init__(
        self, full: FullSolver, source: Source, progress: Progress, known: Mapping[int, Array] = {}
    ) -> None:
        self._full, self._source, self._progress, self._known = full, source, progress, known
        self.failed: list[int] = []
        self.reason = ""

    def __iter__(self) -> Iterator[tuple[int, Batch, Array]]:
        full, count = self._full, self._source.count
        for span in spans(count, BLOCK):
            batch = self._source.rows(span)
            for n in range(span.start, span.stop):
                sample = select(batch, slice(n - span.start, n - span.start + 1))
                try:
                    x = self._known[n] if n in self._known else full.solve(full.equation(sample))
                except SolverError as error:
                    self._note(n, error)
                else:
                    yield n, sample, x
                self._progress.count("full solves", n + 1, count)

    def _note(self, n: int, error: SolverError) -> None:
        self.failed.append(n)
        self.reason = self.reason or str(error)
        hopeless = len(self.failed) == n + 1 == min(self._source.count, _HOPELESS)
        if self._full.model.linear or hopeless:
            raise SolverError(f"Sample {n}: {error}") from None
