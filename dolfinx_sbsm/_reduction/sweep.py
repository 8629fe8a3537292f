"""One pass over samples, in chunks that are split over ranks and threads."""

import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor

from mpi4py import MPI

import numpy as np

from .._common.parallel import anywhere, poll, together
from .._common.resources import blas_threads, cores
from .._samples.arrays import Array, Batch, spans
from .._samples.sources import BLOCK, Source


def chunk_size(source: Source) -> int:
    """Rows that fit in cache, in whole blocks of the generators."""
    return BLOCK * int(np.clip(2048 // sum(source.dimensions), 1, 16))


def sweep(
    comm: MPI.Comm,
    source: Source,
    work: Callable[[Batch, slice], Sequence[Array]],
    out: Sequence[Array],
    start: int = 0,
    report: Callable[[int], None] | None = None,
) -> None:
    """Fill `out`, on every rank, with `work` at the samples from `start` on. Collective.

    Args:
        work: Maps a batch, and its rows in `out`, to one array for each of `out`.
        report: Called now and then with the number of samples done.
    """
    count, threads = len(out[0]), comm.allreduce(cores(comm), MPI.MIN)
    size = min(chunk_size(source), BLOCK * -(-count // (BLOCK * comm.size * threads)))

    def fill(rows: slice) -> None:
        batch = source.compact_rows(slice(start + rows.start, start + rows.stop))
        for target, values in zip(out, work(batch, rows), strict=True):
            target[rows] = values

    done, chunks = 0, threads
    with blas_threads(1), ThreadPoolExecutor(threads) as pool:
        while done < count:
            began = time.monotonic()
            share = size * min(chunks, -(-(count - done) // (size * comm.size)))
            edges = np.minimum(done + share * np.arange(comm.size + 1), count)
            first, last = edges[comm.rank : comm.rank + 2].tolist()
            mine = [slice(first + s.start, first + s.stop) for s in spans(last - first, size)]
            with together(comm):
                list(pool.map(fill, mine) if threads > 1 and source.threaded else map(fill, mine))
            for target in out if comm.size > 1 else ():
                block = target[done : edges[-1]].reshape(-1).view(np.uint8)
                comm.Allgatherv(
                    MPI.IN_PLACE, [block, (np.diff(edges) * target[:1].nbytes).tolist()]
                )
            done = int(edges[-1])
            poll(comm)
            # Rounds of about a second keep Ctrl-C prompt and messages few.
            if not anywhere(comm, time.monotonic() - began > 0.5):
                chunks *= 2
            if report:
                report(done)
