"""Full solves of a batch of samples, with one cache, one count and one rule for failures."""

import copy
import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import astuple, dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from .._common.arrays import Array, Batch, join, select, spans
from .._common.errors import SolverError, warn
from .._common.progress import Progress
from .._common.resources import require_memory
from .._discrete.counts import OperationCounts
from .._discrete.factored import Factored
from .._discrete.full import PetscOptions, SampleSolver
from .._discrete.model import FullModel
from .._discrete.stepping import full_solver
from .._samples.sources import Source
from .quantities import Quantity

_BLOCK, _BLOCK_ENTRIES = (8, 256), 2**22
"""The bounds on the samples that are solved as one batch, and the numbers that they may hold."""
_CACHED_ENTRIES = 2**24
_HOPELESS = 16
"""If this many samples fail before any succeeds, the fault is the problem's, not theirs."""
_NEWTON_STEPS = 4
"""The iterations that a nonlinear step is assumed to take, until some have been counted."""


@dataclass
class Snapshots:
    """Samples with their full solutions.

    Attributes:
        indices: Their places among the N samples, or -1.
        states: Shape (rows, dofs, n); or, where they are compressed, one `Factored` each: (n,).
        values: For each output, (n, its rows, its width).
    """

    batch: Batch
    indices: Array
    states: Array
    values: list[Array]

    def __len__(self) -> int:
        return len(self.indices)

    def __getitem__(self, index: Array) -> "Snapshots":
        batch, values = select(self.batch, index), select(self.values, index)
        return Snapshots(batch, self.indices[index], self.states[..., index], values)

    def __add__(self, other: "Snapshots") -> "Snapshots":
        return Snapshots.joined([self, other])

    @staticmethod
    def joined(parts: Sequence["Snapshots"]) -> "Snapshots":
        """Return the samples of several sets, in order."""
        return Snapshots(
            join([part.batch for part in parts]),
            np.concatenate([part.indices for part in parts]),
            np.concatenate([part.states for part in parts], axis=-1),
            join([part.values for part in parts]),
        )


class FullSolution(NamedTuple):
    """One sample's state (rows, dofs), and the values (rows, width) of each scalar output.

    Attributes:
        exact: False for an iterate that is only as accurate as a measurement of rtol needs.
        operations: What the solve took, as in `OperationCounts`, if it started from no guess.
    """

    state: Array | Factored
    values: list[Array]
    exact: bool = True
    operations: Array | None = None


type Attempt = FullSolution | SolverError


class FullSolves(ABC):
    """Solves batches of samples in full, shared over the copies of an ensemble. Collective.

    Args:
        rows: The rows of a state.
        shapes: The (rows, width) of each scalar output.

    Attributes:
        parts: The rows of a state that make up each function, to be compressed on its own.
        entries: The numbers in one state, on an average rank.
        count: The solves so far, failed ones included.
        failed: The samples that have no solution, each a batch of one.
        reason: Why the first of them failed.
    """

    parts: Sequence[slice] = (slice(None),)
    corrector: Callable[[Batch, Array], tuple[Array, Array]] | None = None
    """Maps a batch and guesses to solutions (n, rows, dofs), and which of them have converged."""
    compress: Callable[[Array | Factored], Factored] | None = None
    """Compresses a state (rows, dofs) that `solve` is about to keep, and may overwrite it."""
    strict = False
    """Whether a sample of a stream that fails is an error."""

    def __init__(
        self, model: FullModel, progress: Progress, rows: int, shapes: list[tuple[int, int]]
    ) -> None:
        self.model, self.progress, self.rows, self.shapes = model, progress, rows, shapes
        self.count, self.failed, self.reason = 0, list[Batch](), ""
        self.entries = rows * -(-model.space.global_size // model.comm.size)
        self._cache: dict[bytes, FullSolution] = {}
        self._counted, self._operations = 0, np.zeros(3)
        self._done = self._total = 0

    @abstractmethod
    def _attempts(self, batch: Batch, guesses: Array | None, trusted: bool) -> Iterator[Attempt]:
        """Solve each sample of a batch on this copy of the problem."""

    @abstractmethod
    def _assumed(self) -> OperationCounts:
        """What one solve should take, before any has been counted."""

    @property
    def operations(self) -> OperationCounts:
        """What one solve takes on average, where there is no guess."""
        if not self._counted:
            return self._assumed()
        return OperationCounts(*np.round(self._operations / self._counted).astype(int).tolist())

    def solve(
        self,
        batch: Batch,
        indices: Array | None = None,
        guesses: Array | None = None,
        trusted: bool = False,
    ) -> tuple[Snapshots, Array]:
        """Return the snapshots of the samples that have a solution, and which those are (n,).

        Args:
            indices: The samples' places among the N, if they have any.
            guesses: Approximate states (rows, dofs, n), which are overwritten.
            trusted: Whether the guesses are known to lie on the right branch of solutions.
        """
        count = len(batch[0])
        self._done, self._total = 0, count
        indices = np.full(count, -1) if indices is None else indices
        return self._snapshots(batch, indices, guesses, trusted, self.rows, keep=True)

    def stream(
        self, source: Source, start: int = 0, states: bool = True, each: int | None = None
    ) -> Iterator[Snapshots]:
        """Yield the snapshots of the samples from `start` on in blocks, without keeping them.

        Args:
            states: Whether their states are wanted. Their values are those of the scalar outputs.
            each: The samples that each copy of an ensemble solves for a block; `width` if None.
        """
        self._done, self._total, solved = start, source.count, start
        size = (each or self.width) * self.model.ensemble_comm.comm.size
        edges = [start, *range(start + min(size, _HOPELESS), source.count, size), source.count]
        for first, last in itertools.pairwise(edges if start < source.count else ()):
            batch, indices = source.rows(slice(first, last)), np.arange(first, last)
            snapshots, found = self._snapshots(batch, indices, None, False, self.rows * states)
            solved += len(snapshots)
            hopeless = not solved and last >= min(_HOPELESS, source.count)
            if hopeless or (self.strict and not found.all()):
                raise SolverError(f"Sample {indices[~found][0] if solved else 0}: {self.reason}")
            if len(snapshots):
                yield snapshots

    def allocate(self, count: int) -> list[Array]:
        """Return, for each scalar output, NaN of shape (count, rows, width)."""
        size = 16.0 * count * sum(rows * width for rows, width in self.shapes)  # callers copy them
        require_memory(self.model.comm, size, "These outputs", "Ask for fewer samples or outputs.")
        return [np.full((count, *shape), np.nan) for shape in self.shapes]

    def values(self, source: Source) -> list[Array]:
        """Return each scalar output at every sample, with NaN and a warning where a solve fails."""
        tables = self.allocate(source.count)
        for snapshots in self.stream(source, states=False):
            for table, values in zip(tables, snapshots.values, strict=True):
                table[snapshots.indices] = values
        if self.failed:
            warn(
                f"{len(self.failed)} of {source.count} full solves did not converge, and give "
                f"NaN. {self.reason}"
            )
        return tables

    @property
    def width(self) -> int:
        """How many states are cheap to hold at once."""
        least = min(_BLOCK[0], max(1, 8 * _BLOCK_ENTRIES // self.entries))
        return int(np.clip(_BLOCK_ENTRIES // self.entries, least, _BLOCK[1]))

    def kept(self, snapshots: Snapshots) -> Snapshots:
        """Return some earlier snapshots with their states as `solve` would give them now."""
        if self.compress is None:
            return snapshots
        states = np.empty(len(snapshots), dtype=object)
        for n in range(len(snapshots)):
            states[n] = self.compress(copy.copy(snapshots.states[..., n][()]))
        return replace(snapshots, states=states)

    def _snapshots(
        self,
        batch: Batch,
        indices: Array,
        guesses: Array | None,
        trusted: bool,
        rows: int,
        keep: bool = False,
    ) -> tuple[Snapshots, Array]:
        count, compress = len(indices), self.compress if keep else None
        states = guesses if guesses is not None else np.empty(count, dtype=object)
        if guesses is None and not compress:
            states = np.empty((rows, self.model.space.size, count))
        values, found = [np.empty((count, *shape)) for shape in self.shapes], np.ones(count, bool)
        keys = [_key(batch, n) if keep or self._cache else b"" for n in range(count)]
        known = [(n, self._cache[key]) for n, key in enumerate(keys) if key in self._cache]
        new = np.setdiff1d(np.arange(count), [n for n, _ in known])
        attempts = self._new(batch, new, guesses, trusted, rows, compress)
        for n, attempt in itertools.chain(known, attempts):
            if isinstance(attempt, SolverError):
                found[n], self.reason = False, self.reason or str(attempt)
                self.failed.append(select(batch, np.array([n])))
                continue
            if compress:
                attempt = attempt._replace(state=compress(attempt.state))
                states[n] = attempt.state
            else:
                x = attempt.state
                states[:, :, n] = x.dense(slice(rows)) if isinstance(x, Factored) else x[:rows]
            for table, own in zip(values, attempt.values, strict=True):
                table[n] = own
            room = compress or len(self._cache) * self.entries < _CACHED_ENTRIES
            if keep and attempt.exact and room:
                self._cache[keys[n]] = attempt
        snapshots = Snapshots(batch, indices, states, values)
        return (snapshots if found.all() else snapshots[found]), found

    def _new(
        self,
        batch: Batch,
        places: Array,
        guesses: Array | None,
        trusted: bool,
        rows: int,
        compress: Callable[[Array | Factored], Factored] | None,
    ) -> Iterator[tuple[int, Attempt]]:
        """Solve the samples at some places of a batch. Each copy of an ensemble takes a share."""
        ensemble_comm, copies = self.model.ensemble_comm, self.model.ensemble_comm.comm.size

        def share(some: Array, own: slice) -> list[Attempt]:
            attempts: list[Attempt] = []
            near = None if guesses is None else guesses[:, :, some[own]]
            for attempt in self._attempts(select(batch, some[own]), near, trusted):
                if isinstance(attempt, FullSolution) and not rows:
                    attempt = attempt._replace(state=np.empty((0, self.model.space.size)))
                elif isinstance(attempt, FullSolution) and compress:
                    attempt = attempt._replace(state=compress(attempt.state))
                attempts.append(attempt)
                self._done = min(self._done + copies, self._total)
                self.progress.count("full solves", self._done, self._total)
            return attempts

        for span in spans(len(places), self.width * copies):
            some = places[span]
            attempts = list(itertools.chain(*ensemble_comm.share(len(some), partial(share, some))))
            self._note([a for a in attempts if isinstance(a, FullSolution)], guesses is not None)
            self.count += len(some)
            yield from zip(some.tolist(), attempts, strict=True)

    def _note(self, solutions: list[FullSolution], guessed: bool) -> None:
        """Learn from a batch, which every copy of an ensemble sees whole."""
        counts = [found.operations for found in solutions if found.operations is not None]
        self._counted, self._operations = self._counted + len(counts), sum(counts, self._operations)
        if guessed and sum(found.exact for found in solutions) > max(1, len(solutions) / 2):
            self.corrector = None  # it fails for most samples


def _key(batch: Batch, n: int) -> bytes:
    return np.concatenate([xi[n] for xi in batch], dtype=float).tobytes()


def _read(quantity: Quantity, snapshots: Snapshots, rows: list[int]) -> Array:
    if snapshots.states.ndim > 1:
        return quantity.read(snapshots.states, snapshots.batch, rows)
    values = np.empty((len(snapshots), len(rows), quantity.width))
    for n, state in enumerate(snapshots.states):
        values[n] = quantity.read(
            state.dense()[..., None], select(snapshots.batch, np.array([n])), rows
        )
    return values


class EquationSolves(FullSolves):
    """The full solves of F(u) = 0.

    Args:
        outputs: Each output with the rows that it is read at.
    """

    def __init__(
        self,
        full: SampleSolver,
        progress: Progress,
        outputs: Sequence[tuple[Quantity, list[int]]] = (),
    ) -> None:
        self.full, self._outputs = full, outputs
        self.strict = full.model.linear and not full.model.iterates
        shapes = [(1 if q.over_time else len(rows), q.width) for q, rows in outputs if not q.nodes]
        super().__init__(full.model, progress, len(full.model.rows), shapes)

    def solve(
        self,
        batch: Batch,
        indices: Array | None = None,
        guesses: Array | None = None,
        trusted: bool = False,
    ) -> tuple[Snapshots, Array]:
        snapshots, found = super().solve(batch, indices, guesses, trusted)
        scalars = iter(snapshots.values)
        snapshots.values = [
            q.finished(_read(q, snapshots, r)) if q.nodes else next(scalars)
            for q, r in self._outputs
        ]
        return snapshots, found

    def _attempts(self, batch: Batch, guesses: Array | None, trusted: bool) -> Iterator[Attempt]:
        model, corrected = self.model, np.zeros(len(batch[0]), dtype=bool)
        if self.corrector and guesses is not None:
            states, corrected = self.corrector(batch, guesses)
        # A solve from the mean input's solution exposes a guess that is on another branch.
        near = guesses if trusted and model.steady_state and not model.linear else None
        for n, done in enumerate(corrected):
            sample = select(batch, slice(n, n + 1))
            values = self._read(states[n], sample) if done else []
            # An output such as ln(u) may fail by the iterate's small error alone.
            if done and all(np.isfinite(value).all() for value in values):
                yield FullSolution(states[n], values, exact=False)
                continue
            before = astuple(model.operations)
            start = None if near is None else near[:, :, n].copy()
            try:
                x = self.full.solution(sample, start)
            except SolverError as error:
                yield SolverError(str(error))
                continue
            operations = np.subtract(astuple(model.operations), before) if near is None else None
            yield FullSolution(x, self._read(x, sample), True, operations)

    def _read(self, x: Array, sample: Batch) -> list[Array]:
        outputs = [(quantity, rows) for quantity, rows in self._outputs if not quantity.nodes]
        return [q.finished(q.read(x[:, :, None], sample, rows))[0] for q, rows in outputs]

    def _assumed(self) -> OperationCounts:
        model, rows = self.model, len(self.model.rows) * len(self.model.solved)
        if not model.linear:
            return OperationCounts(*[_NEWTON_STEPS * rows] * 3)
        matrices = int(model.random_operator) if model.steady_operator else rows
        return OperationCounts(rows, matrices, rows)


@contextmanager
def equation_solves(
    model: FullModel,
    petsc: PetscOptions,
    centre: Batch | None,
    progress: Progress,
    outputs: Sequence[tuple[Quantity, list[int]]] = (),
) -> Iterator[EquationSolves]:
    """Open the full solves of F(u) = 0, on the branch of the input `centre`. Collective."""
    with full_solver(model, *petsc, centre) as full:
        yield EquationSolves(full, progress, outputs)
