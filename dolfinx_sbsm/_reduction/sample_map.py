"""One pass over samples, in chunks that are split over ranks and threads."""

import time
from collections.abc import Callable, Sequence
from functools import partial

from mpi4py import MPI

import numpy as np

from .._common.arrays import Array, Batch, spans
from .._common.parallel import any_rank, collective_errors, poll
from .._common.resources import cores, thread_pool
from .._discrete.ensemble import EnsembleComm
from .._samples.sources import BLOCK, Given, Source

_ROUND = 32 * BLOCK
"""The samples that each copy of an ensemble solves between two exchanges."""


def chunk_size(source: Source) -> int:
    """Rows that fit in cache, in whole blocks of the generators."""
    return BLOCK * int(np.clip(2048 // sum(source.dimensions), 1, 16))


def map_samples(
    comm: MPI.Comm,
    source: Source,
    work: Callable[[Batch, slice], Sequence[Array]],
    out: Sequence[Array],
    start: int = 0,
    report: Callable[[int], None] | None = None,
    ensemble_comm: EnsembleComm | None = None,
    seconds: float = 0.0,
) -> None:
    """Fill `out`, on every rank, with `work` at the samples from `start` on. Collective.

    Args:
        work: Maps a batch, and its rows in `out`, to one array for each of `out`.
        report: Called now and then with the number of samples done.
        ensemble_comm: The copies of the problem that share the samples out.
        seconds: The nominal cost of one sample. Dear ones go in smaller chunks.
    """
    most = min(chunk_size(source), BLOCK * max(1, int(1 / (BLOCK * seconds + 1e-9))))
    if ensemble_comm is None or ensemble_comm.comm.size == 1:
        return _over_ranks(comm, source, work, out, start, report, most)

    def share(offset: int, own: slice) -> tuple[slice, list[Array]]:
        def shifted(batch: Batch, rows: slice) -> Sequence[Array]:
            return work(batch, slice(span.start + rows.start, span.start + rows.stop))

        span = slice(offset + own.start, offset + own.stop)
        parts = [target[span] for target in out]
        _over_ranks(comm, source, shifted, parts, start + span.start, None, most)
        return span, parts

    unit = 1 if isinstance(source, Given) else BLOCK
    for rows in spans(len(out[0]), _ROUND * ensemble_comm.comm.size):
        for span, parts in ensemble_comm.share(
            rows.stop - rows.start, partial(share, rows.start), unit
        ):
            for target, part in zip(out, parts, strict=True):
                target[span] = part
        if report:
            report(rows.stop)


def _over_ranks(
    comm: MPI.Comm,
    source: Source,
    work: Callable[[Batch, slice], Sequence[Array]],
    out: Sequence[Array],
    start: int,
    report: Callable[[int], None] | None,
    most: int,
) -> None:
    count, threads = len(out[0]), comm.allreduce(cores(comm), MPI.MIN)
    size = min(most, BLOCK * -(-count // (BLOCK * comm.size * threads)))

    def fill(rows: slice) -> None:
        batch = source.compact_rows(slice(start + rows.start, start + rows.stop))
        for target, values in zip(out, work(batch, rows), strict=True):
            target[rows] = values

    done, chunks = 0, threads
    with thread_pool(threads) as pool:
        while done < count:
            began = time.monotonic()
            share = size * min(chunks, -(-(count - done) // (size * comm.size)))
            edges = np.minimum(done + share * np.arange(comm.size + 1), count)
            first, last = edges[comm.rank : comm.rank + 2].tolist()
            mine = [slice(first + s.start, first + s.stop) for s in spans(last - first, size)]
            with collective_errors(comm):
                list(pool.map(fill, mine) if threads > 1 and source.threaded else map(fill, mine))
            for target in out if comm.size > 1 else ():
                block = target[done : edges[-1]].reshape(-1).view(np.uint8)
                comm.Allgatherv(
                    MPI.IN_PLACE, [block, (np.diff(edges) * target[:1].nbytes).tolist()]
                )
            done = int(edges[-1])
            poll(comm)
            # Rounds of about a second keep Ctrl-C prompt and messages few.
            if not any_rank(comm, time.monotonic() - began > 0.5):
                chunks *= 2
            if report:
                report(done)
