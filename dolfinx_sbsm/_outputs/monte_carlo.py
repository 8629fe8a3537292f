"""Full solves at sample after sample, and their outputs."""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

from mpi4py import MPI

import numpy as np

from .._common.arrays import Array, Batch, join, select, spans
from .._common.errors import NOT_FINITE_ADVICE, SolverError, warn
from .._common.progress import Progress
from .._common.resources import require_memory
from .._discrete.ensemble import EnsembleComm
from .._discrete.full import FullSolver, full_solver
from .._discrete.lockstep import Lockstep
from .._discrete.model import FullModel
from .._inputs.sampling import typical
from .._samples.sources import BLOCK, Source
from .quantities import Quantity
from .times import Time, rows_for

type PetscOptions = tuple[Mapping[str, object] | None, str | None]
"""The options, and their prefix."""

_SHARE = 8
"""The samples that each copy of an ensemble solves between two exchanges."""
_HOPELESS = 16
"""If this many samples fail before any succeeds, the fault is the problem's, not theirs."""


def solve_outputs(
    model: FullModel,
    quantities: Sequence[Quantity],
    source: Source,
    time: Time,
    petsc: PetscOptions,
    progress: Progress,
    ensemble: MPI.Comm | None = None,
) -> Array:
    """The outputs for each sample: (N, times, columns). Collective."""
    levels = [row.level for row in model.rows]
    rows = [rows_for(levels, time, bool(quantity.over_time)) for quantity in quantities]
    ends = np.cumsum([quantity.width for quantity in quantities])
    shape = (source.count, len(rows_for(levels, time, False)), ends[-1])
    size = 8.0 * np.prod(shape, dtype=float)
    require_memory(model.comm, size, "These outputs", "Ask for fewer samples or outputs.")
    values = np.full(shape, np.nan)
    with model.shared(ensemble), full_solver(model, *petsc, typical(source)) as full:

        def outputs(sample: Batch) -> Array:
            x, row = full.solve(full.equation(sample))[:, :, None], np.empty(shape[1:])
            for quantity, own, end in zip(quantities, rows, ends, strict=True):
                read = quantity.finished(quantity.read(x, sample, own))
                row[:, end - quantity.width : end] = read[0]
            return row

        full.check_loads(source)
        solves = Solves(outputs, model.ensemble_comm, source, progress, strict=model.linear)
        for n, _, row in solves:
            values[n] = row
    solves.announce()
    for quantity, own in zip(quantities, np.split(values, ends[:-1], axis=2), strict=True):
        if count := np.sum(~np.isfinite(own).all(axis=(1, 2))) - len(solves.failed):
            warn(
                f"The {quantity.label} is not finite (NaN or inf) in {count:,} of "
                f"{source.count:,} samples. {NOT_FINITE_ADVICE}"
            )
    return values


class Solves[T]:
    """The index, the batch of one and the solution of each sample that has one. Collective.

    Args:
        known: Solutions that are there already, by index.
        strict: Whether any sample that fails is an error.
        lockstep: Solves what samples it can first, many at a time.

    Attributes:
        failed: The indices that have no solution.
        reason: Why the first of them failed.
    """

    def __init__(
        self,
        solve: Callable[[Batch], T],
        ensemble_comm: EnsembleComm,
        source: Source,
        progress: Progress,
        known: Mapping[int, T] = {},
        strict: bool = False,
        lockstep: Lockstep | None = None,
    ) -> None:
        self._solve, self._team, self._source, self._progress = (
            solve,
            ensemble_comm,
            source,
            progress,
        )
        self._known, self._strict, self._lockstep = known, strict, lockstep
        self.failed: list[int] = []
        self.reason = ""

    def __iter__(self) -> Iterator[tuple[int, Batch, T]]:
        count, copies = self._source.count, self._team.comm.size
        each = self._lockstep.width if self._lockstep else _SHARE if copies > 1 else 1
        for span in spans(count, BLOCK * copies):
            batch = self._source.rows(span)
            samples = [
                (span.start + i, select(batch, slice(i, i + 1))) for i in range(len(batch[0]))
            ]
            for some in itertools.batched(samples, copies * each):
                shares = self._team.share(len(some), partial(self._attempts, some))
                for (n, sample), found in zip(some, itertools.chain(*shares), strict=True):
                    if isinstance(found, SolverError):
                        self._note(n, found)
                    else:
                        yield n, sample, found
                    self._progress.count("full solves", n + 1, count)

    def _attempts(self, samples: Sequence[tuple[int, Batch]], own: slice) -> list[T | SolverError]:
        found: list[T | SolverError] = []
        known: dict[int, Any] = {n: self._known[n] for n, _ in samples[own] if n in self._known}
        new = {n: sample for n, sample in samples[own] if n not in known}
        if new and self._lockstep and self._lockstep.usable:
            x, solved = self._lockstep.solve(join(list(new.values())))
            known |= {n: x[:, :, i] for i, n in enumerate(new) if solved[i]}
        for n, sample in samples[own]:
            try:
                found.append(known[n] if n in known else self._solve(sample))
            except SolverError as error:
                found.append(SolverError(str(error)))
        return found

    def _note(self, n: int, error: SolverError) -> None:
        self.failed.append(n)
        self.reason = self.reason or str(error)
        hopeless = len(self.failed) == n + 1 == min(self._source.count, _HOPELESS)
        if self._strict or hopeless:
            raise SolverError(f"Sample {n}: {error}")

    def announce(self) -> None:
        """Warn of the samples that failed."""
        if self.failed:
            warn(
                f"{len(self.failed)} of {self._source.count} full solves did not converge, and "
                f"give NaN. {self.reason}"
            )


class Stream(Solves[Array]):
    """Full solves of a problem, whose solutions have shape (rows, dofs)."""

    def __init__(
        self,
        full: FullSolver,
        source: Source,
        progress: Progress,
        known: Mapping[int, Array] = {},
        lockstep: Lockstep | None = None,
    ) -> None:
        def solve(sample: Batch) -> Array:
            return full.solve(full.equation(sample))

        super().__init__(
            solve, full.model.ensemble_comm, source, progress, known, full.model.linear, lockstep
        )
