"""`method="full"`: solve every sample, and compress each eigenfunction as it streams by."""

import itertools
from collections.abc import Mapping

import numpy as np

from .._accuracy.errors import Weights
from .._accuracy.faults import solve_samples
from .._common.progress import Progress
from .._modes.compression import Compression
from .._outputs.monte_carlo import Solves
from .._reduction.signs import SignCheck
from .._samples.sources import Source
from .answer import Answer, Checks, require_room_for_eigenpairs
from .full import Eigensolver, Pairs, ReferencePairs

_BLOCK, _BLOCK_ENTRIES = (8, 256), 2**22
"""Samples compressed at once: the more, the fewer needless modes, as far as memory allows."""
_HELD_OUT = 24


def solve_all(
    full: Eigensolver,
    reference: ReferencePairs,
    source: Source,
    signs: SignCheck,
    limits: tuple[float, int | None],
    progress: Progress,
    known: Mapping[int, Pairs],
) -> Answer:
    """By full eigensolves, but for those `known`. The limits are rtol and max_rank. Collective."""
    matrices, count = full.matrices, source.count
    space, values = matrices.space, np.full((count, full.wanted), np.nan)
    chosen = set(np.random.default_rng(0).permutation(count)[:_HELD_OUT].tolist())
    kept: dict[int, Pairs] = {}
    compressions: list[Compression] = []
    progress.phase("solving every sample in full")

    stream = Solves(full.solve, matrices.model.a.ensemble_comm, source, progress, known)
    size = int(np.clip(_BLOCK_ENTRIES // (space.entries * full.wanted), *_BLOCK))
    for block in itertools.batched(stream, size):
        found = {n: full.oriented(pairs, reference) for n, _, pairs in block}
        values[list(found)] = [pairs.values for pairs in found.values()]
        kept |= {n: pairs for n, pairs in found.items() if n in chosen}
        kept = kept or dict([next(iter(found.items()))])  # all that were chosen may fail
        for k in range(full.wanted):
            states = matrices.expanded(np.stack([p.vectors[:, k] for p in found.values()], axis=1))
            if k == len(compressions):
                compressions.append(Compression(space, states, [], *limits))
            compressions[k].add(states)

    solved = np.isfinite(values[:, 0])
    modes, coefficients, _ = zip(*(c.finish() for c in compressions), strict=True)
    width = sum(x.shape[2] for x in modes)
    require_room_for_eigenpairs(space.comm, count, full.wanted, 2 * width)  # `hstack` copies
    table = np.full((count, width + full.wanted), np.nan)
    table[solved] = np.hstack([*coefficients, values[solved]])
    faults = solve_samples(space.comm, source, lambda _, r: (table[r], solved[r]), signs, [table])
    held = np.array(sorted(kept))
    checks = Checks(source.take(held), [kept[n] for n in held])
    weights = Weights(np.full(len(held), 1 / len(held)), len(held) * (len(held) < solved.sum()))
    rank = max(x.shape[2] for x in modes)
    return Answer("full", list(modes), table, faults, checks, weights, table[held], rank)
