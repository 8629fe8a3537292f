"""`method="full"`: solve every sample, and compress the solutions as they stream by."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from .._accuracy.errors import Weights
from .._accuracy.faults import solve_samples
from .._accuracy.output_error import pooled, spread_of
from .._common.arrays import Array, lincomb
from .._common.parallel import any_rank
from .._common.resources import require_memory
from .._discrete.space import Space
from .._inputs.sampling import support, typical
from .._modes.compression import Compression
from .._modes.goals import Goal, output_jacobians
from .._outputs.full_solves import FullSolves, Snapshots
from .._reduction.outputs import ReducedOutput
from .._reduction.signs import SignCheck
from .._samples.sources import Source
from .answer import Answer

_FOR_FIELDS = 0.4
"""The share of rtol to compress to if a Field is declared, as only its Jacobian guides the POD."""
_TRIED, _TRIALS, _TRIAL_SAMPLES = 0.5, 4, 48
"""A compression is tightened until a field is within this share of rtol on the first solutions."""
_SAVE_SECONDS, _SAVE_SHARE = 1.0, 0.1
"""Checkpoints are at least this far apart, and take at most this share of the time."""
_FIRST_SAVED = 16
"""The first solutions set the norm of the compression, so a checkpoint waits for so many."""


@dataclass
class Solved:
    """The first samples of a run, as an earlier run of full solves kept them.

    Attributes:
        functions: For u, or each eigenfunction: its modes, their coefficients and its error.
        values: Each scalar output by full solves.
    """

    functions: list[tuple[Array, Array, float]]
    values: list[Array]


class FullRun:
    """Solves the samples of a source in order, and can be stopped and resumed. Collective.

    Args:
        fields: The declared outputs that are fields, which rtol must hold for.
        held_out: How many of the solutions are kept whole, to measure the errors of queries.
    """

    def __init__(
        self,
        solves: FullSolves,
        source: Source,
        rtol: float,
        max_rank: int | None,
        fields: Sequence[ReducedOutput],
        held_out: int,
    ) -> None:
        self._solves, self._source, self._rtol, self._max_rank = solves, source, rtol, max_rank
        self._fields, self._values = fields, solves.allocate(source.count)
        self._chosen = np.sort(np.random.default_rng(0).permutation(source.count)[:held_out])
        self._solved, self._compressions = np.zeros(source.count, dtype=bool), list[Compression]()
        self._kept: Snapshots | None = None
        pilot = source.rows(slice(0, min(16, source.count)))
        self._signs = SignCheck(solves.model, typical(source), pilot, support(source))

    def solve(self, earlier: Solved | None, save: Callable[[Answer], None] | None) -> Answer:
        """Solve the samples after the `earlier` ones, and `save` those done from time to time."""
        solves, due, pending = self._solves, 0.0, list[Snapshots]()
        done = self._restore(earlier) if earlier else 0
        for snapshots in solves.stream(self._source, done, each=1 if save else None):
            pending.append(snapshots)
            held = sum(map(len, pending))
            ready = bool(save and (self._compressions or held >= _FIRST_SAVED))
            late = ready and any_rank(solves.model.comm, time.monotonic() > due)
            late = ready and any_rank(solves.model.ensemble_comm.comm, late)
            if late or held >= solves.width:
                self._add(Snapshots.joined(pending))
                pending.clear()
            if save and late:
                began = time.monotonic()
                save(self._answer(int(snapshots.indices[-1]) + 1, final=False))
                due = time.monotonic() + max(
                    _SAVE_SECONDS, (time.monotonic() - began) / _SAVE_SHARE
                )
        if pending:
            self._add(Snapshots.joined(pending))
        return self._answer(self._source.count, final=True)

    def _begin(self, first: Snapshots) -> None:
        space, limits = self._solves.model.space, (self._rtol, self._max_rank)
        self._compressions = [
            _compression(space, first, part, self._fields, *limits) for part in self._solves.parts
        ]

    def _add(self, snapshots: Snapshots) -> None:
        if not self._compressions:
            self._begin(snapshots)
        for compression, part in zip(self._compressions, self._solves.parts, strict=True):
            compression.add(snapshots.states[part])
        for table, values in zip(self._values, snapshots.values, strict=True):
            table[snapshots.indices] = values
        self._solved[snapshots.indices] = True
        chosen = np.isin(snapshots.indices, self._chosen)
        chosen[0] |= self._kept is None and not chosen.any()  # all that were chosen may fail
        if chosen.any():
            self._kept = snapshots[chosen] if self._kept is None else self._kept + snapshots[chosen]

    def _restore(self, earlier: Solved) -> int:
        """Take the earlier samples, and return how many there are."""
        solved = np.isfinite(earlier.functions[0][1][:, 0])
        count, indices = len(solved), np.flatnonzero(solved)
        for table, values in zip(self._values, earlier.values, strict=True):
            table[:count] = values
        self._solved[:count] = solved
        # A file holds the held-out solutions in single precision only, so they are solved again.
        held = np.union1d(np.intersect1d(self._chosen, indices), indices[:_TRIALS])
        self._kept = self._solves.solve(self._source.take(held), held)[0]
        self._kept.values = [table[self._kept.indices] for table in self._values]
        self._begin(self._kept)
        for compression, (modes, lam, error) in zip(
            self._compressions, earlier.functions, strict=True
        ):
            compression.restore(modes, lam[solved], error)
        return count

    def _answer(self, count: int, final: bool) -> Answer:
        """Return the answer for the first `count` samples."""
        comm, solved, kept = self._solves.model.comm, self._solved[:count], self._kept
        modes, lam, errors = zip(*(c.expansion(final) for c in self._compressions), strict=True)
        ranks = [x.shape[2] for x in modes]
        size = 16.0 * count * sum(ranks)  # `hstack` copies
        require_memory(comm, size, f"The coefficients of {count:,} samples", "Raise rtol.")
        table = np.full((count, sum(ranks)), np.nan)
        table[solved] = np.hstack(lam)
        faults = solve_samples(
            comm, self._source, lambda _, r: (table[r], solved[r]), self._signs, [table]
        )
        assert kept is not None
        if final and len(kept) > len(self._chosen):
            kept = kept[np.isin(kept.indices, self._chosen)]
        drawn = len(kept) if len(kept) < solved.sum() else 0
        weights = Weights(np.full(len(kept), 1 / len(kept)), drawn)
        obstacle = "the error stopped falling. Raise rtol, which is below what rounding allows"
        if max(ranks) == self._max_rank:
            obstacle = f"max_rank={self._max_rank} was reached. Raise max_rank, or rtol"
        return Answer(
            "full",
            list(modes),
            table,
            faults,
            max(ranks),
            max(errors),
            kept,
            weights,
            table[kept.indices],
            obstacle=obstacle,
            values=[values[:count] for values in self._values],
        )


def _compression(
    space: Space,
    first: Snapshots,
    part: slice,
    fields: Sequence[ReducedOutput],
    rtol: float,
    max_rank: int | None,
) -> Compression:
    """Return a compression that keeps each declared field within rtol on the first solutions."""
    states, few = first.states[part], first[np.arange(min(len(first), _TRIAL_SAMPLES))]
    truths = [field.quantity.read(few.states, few.batch, field.rows) for field in fields]
    goals = [Goal(f, spread_of(f.quantity, x), False) for f, x in zip(fields, truths, strict=True)]
    jacobians, tolerance = output_jacobians(goals, first), rtol * (_FOR_FIELDS if fields else 1)
    for _ in range(_TRIALS if fields else 0):
        trial = Compression(space, states, jacobians, tolerance, None)
        trial.add(states)
        modes, table, _ = trial.expansion()
        rebuilt, worst = lincomb(modes, table[: len(few)].T), 0.0
        for goal, truth in zip(goals, truths, strict=True):
            quantity = goal.output.quantity
            with np.errstate(invalid="ignore"):
                misfit = quantity.read(rebuilt, few.batch, goal.output.rows) - truth
            squares = np.nan_to_num(misfit, posinf=0, neginf=0) ** 2
            worst = max(worst, np.max(np.sqrt(pooled(quantity, squares.mean(axis=0))) / goal.scale))
        if worst <= _TRIED * rtol:
            break
        tolerance *= min(0.5, _FOR_FIELDS * rtol / worst)
    return Compression(space, states, jacobians, tolerance, max_rank)
