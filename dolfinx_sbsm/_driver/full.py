"""`method="full"`: solve every sample, and compress the solutions as they stream by."""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np

from .._accuracy.errors import Weights
from .._accuracy.faults import solve_samples
from .._accuracy.output_error import pooled, spread_of
from .._accuracy.held_out import HeldOut
from .._common.arrays import Array, Batch, join, select
from .._common.errors import SolverError
from .._common.progress import Progress
from .._common.resources import require_memory
from .._discrete.full import FullSolver
from .._discrete.lockstep import Lockstep
from .._common.arrays import lincomb
from .._discrete.space import Space
from .._inputs.sampling import support, typical
from .._modes.compression import Compression
from .._modes.goals import Goal, output_jacobians_of
from .._outputs.monte_carlo import Stream
from .._reduction.outputs import ReducedOutput
from .._reduction.signs import SignCheck
from .._samples.sources import Source
from .answer import Answer

_BLOCK, _BLOCK_ENTRIES = (8, 256), 2**22
"""Solutions compressed at once: the more, the fewer needless modes, as far as memory allows."""
_HELD_OUT = 48
_FOR_FIELDS = 0.4
"""The share of rtol to compress to if a Field is declared, as only its slope guides the modes."""
_TRIED, _TRIALS = 0.5, 4
"""It is lowered, at most so often, until a field is within this share on the first solutions."""


def solve_all(
    full: FullSolver,
    source: Source,
    rtol: float,
    readers: Sequence[ReducedOutput],
    max_rank: int | None,
    progress: Progress,
    known: Mapping[int, Array],
    lockstep: Lockstep | None,
) -> Answer:
    """The answer by full solves, but for those that are `known` by index. Collective."""
    model, space, count = full.model, full.model.space, source.count
    fields = [reader for reader in readers if reader.quantity.nodes]
    exact = [None if reader in fields else _room_for(reader, count, full) for reader in readers]
    chosen = set(np.random.default_rng(0).permutation(count)[:_HELD_OUT].tolist())
    kept: dict[int, Array] = {}
    compression: Compression | None = None

    stream = Stream(full, source, progress, known, lockstep)
    for block in itertools.batched(stream, int(np.clip(_BLOCK_ENTRIES // space.entries, *_BLOCK))):
        indices, samples, solutions = zip(*block, strict=True)
        batch, states = join(samples), np.stack(solutions, axis=2)
        for reader, values in zip(readers, exact, strict=True):
            if values is not None:
                quantity = reader.quantity
                values[list(indices)] = quantity.finished(quantity.read(states, batch, reader.rows))
        kept |= {n: x.copy() for n, _, x in block if n in chosen}
        kept = kept or {indices[0]: solutions[0].copy()}  # all that were chosen may fail
        if compression is None:
            compression = _compression(space, fields, batch, states, rtol, max_rank)
        compression.add(states)
    if compression is None:
        raise SolverError(f"No sample has a solution. {stream.reason}")

    solved = np.ones(count, dtype=bool)
    solved[stream.failed] = False
    modes, coefficients, error = compression.finish()
    table = np.full((count, modes.shape[2]), np.nan)
    table[solved] = coefficients
    signs = SignCheck(
        model, typical(source), source.rows(slice(0, min(16, count))), support(source)
    )
    faults = solve_samples(model.comm, source, lambda _, r: (table[r], solved[r]), signs, [table])

    held = np.array(sorted(kept))
    errors = np.stack([kept[n] for n in held], axis=2) - lincomb(modes, table[held].T)
    weights = Weights(np.full(len(held), 1 / len(held)), len(held) * (len(held) < solved.sum()))
    held_out = HeldOut(source.take(held), table[held], weights, errors.astype(np.float32))
    obstacle = "the error stopped falling. Raise rtol, which is below what rounding allows"
    if modes.shape[2] == max_rank:
        obstacle = f"max_rank={max_rank} was reached. Raise max_rank, or rtol"
    return Answer(
        "full", modes, table, faults, error, held_out, None, count - len(known), obstacle, exact
    )


def _room_for(reader: ReducedOutput, count: int, full: FullSolver) -> Array:
    shape = (count, 1 if reader.quantity.over_time else len(reader.rows), reader.quantity.width)
    size = 8.0 * np.prod(shape, dtype=float)
    require_memory(full.model.comm, size, "The declared outputs", "Declare fewer, or lower N.")
    return np.full(shape, np.nan)


def _compression(
    space: Space,
    fields: Sequence[ReducedOutput],
    batch: Batch,
    states: Array,
    rtol: float,
    max_rank: int | None,
) -> Compression:
    """One whose tolerance, tried on the first solutions, keeps each declared field within rtol."""
    few = select(batch, slice(_HELD_OUT))
    truths = [r.quantity.read(states[:, :, :_HELD_OUT], few, r.rows) for r in fields]
    goals = [Goal(r, spread_of(r.quantity, x), False) for r, x in zip(fields, truths, strict=True)]
    output_jacobians, tolerance = (
        output_jacobians_of(goals, batch, states),
        rtol * (_FOR_FIELDS if fields else 1),
    )
    for _ in range(_TRIALS if fields else 0):
        trial = Compression(space, states, output_jacobians, tolerance, None)
        trial.add(states)
        modes, table, _ = trial.finish()
        rebuilt, worst = lincomb(modes, table[:_HELD_OUT].T), 0.0
        for goal, truth in zip(goals, truths, strict=True):
            quantity = goal.reader.quantity
            squares = np.nan_to_num(quantity.read(rebuilt, few, goal.reader.rows) - truth) ** 2
            worst = max(worst, np.max(np.sqrt(pooled(quantity, squares.mean(axis=0))) / goal.scale))
        if worst <= _TRIED * rtol:
            break
        tolerance *= min(0.5, _FOR_FIELDS * rtol / worst)
    return Compression(space, states, output_jacobians, tolerance, max_rank)
