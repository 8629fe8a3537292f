"""Keeping ranks in step: sums, shared errors, Ctrl-C and ghost values."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt

from .errors import SolverError
from .progress import beat

type Array = npt.NDArray[Any]

_interrupted = threading.Event()


def allreduce(comm: MPI.Comm, local: Any, op: MPI.Op = MPI.SUM) -> Array:
    """Reduce an array over the ranks, in place if it is contiguous. Collective."""
    values = np.asarray(local, order="C")
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, values, op)
    return values


def any_rank(comm: MPI.Comm, flag: Any) -> bool:
    """Whether the flag is set on some rank. Collective."""
    return bool(comm.allreduce(bool(flag), MPI.LOR)) if comm.size > 1 else bool(flag)


@contextmanager
def collective_errors(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank what a block without communication raises on any. Collective."""
    failure: Exception | None = None
    try:
        yield
    except Exception as error:
        failure = error
    if not any_rank(comm, failure is not None):
        return
    reports = comm.allgather(portable(failure))
    raise failure or next(report for report in reports if report)


def portable(failure: BaseException | None) -> BaseException | None:
    """An error of like kind and text that can be sent to another rank, whatever this one holds."""
    if failure is None:
        return None
    kinds = (c for c in type(failure).__mro__ if c is SolverError or c.__module__ == "builtins")
    # The subclasses of UnicodeError take more than a text.
    kind = UnicodeError if isinstance(failure, UnicodeError) else next(kinds)
    return kind(str(failure))


def on_root[T](comm: MPI.Comm, work: Callable[[], T]) -> T:
    """Run `work` on rank 0, and share its result or its error. Collective."""
    with collective_errors(comm):
        result = work() if comm.rank == 0 else None
    return comm.bcast(result) if comm.size > 1 else result  # type: ignore[return-value]


@contextmanager
def deferred_interrupts(comm: MPI.Comm, alone: bool = False) -> Iterator[None]:
    """Hold Ctrl-C until the next `poll`, so that no rank leaves while another waits for it.

    A single rank holds it only with `alone`.
    """
    if (comm.size == 1 and not alone) or threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGINT, lambda *_: _interrupted.set())
    try:
        yield
        poll(comm)
    except KeyboardInterrupt:
        _interrupted.clear()  # it may have come from another copy of an ensemble
        raise
    finally:
        signal.signal(signal.SIGINT, previous or signal.SIG_DFL)


def poll(comm: MPI.Comm) -> None:
    """Raise `KeyboardInterrupt` on every rank if one has had Ctrl-C. Collective.

    Every long loop calls it, so it also keeps the progress lines coming.
    """
    beat()
    if any_rank(comm, _interrupted.is_set()):
        _interrupted.clear()
        raise KeyboardInterrupt


class Halo:
    """Ghost updates for many vectors at once, which DOLFINx offers for one at a time."""

    _TAG = 7211

    def __init__(self, comm: MPI.Comm, index_map: Any, block_size: int) -> None:
        def unrolled(blocks: Array) -> Array:
            return (blocks[:, None] * block_size + np.arange(block_size)).ravel()

        self.comm = comm
        owners, ghosts = np.asarray(index_map.owners), np.asarray(index_map.ghosts)
        wanted = comm.alltoall([ghosts[owners == rank] for rank in range(comm.size)])
        self._shared = {
            rank: unrolled(indices - index_map.local_range[0])
            for rank, indices in enumerate(wanted)
            if len(indices)
        }
        self._ghosts = {
            rank: unrolled(index_map.size_local + np.flatnonzero(owners == rank))
            for rank in np.unique(owners).tolist()
        }

    def share(self, x: Array) -> Array:
        """Copy owners' values to their ghosts, in place. Shape (dofs, ...). Collective."""
        for index, values in self._exchange(x, self._shared, self._ghosts):
            x[index] = values
        return x

    def gather(self, x: Array) -> Array:
        """Sum each dof's local contributions, in place, ghosts included. Collective."""
        for index, values in self._exchange(x, self._ghosts, self._shared):
            x[index] += values
        return self.share(x)

    def _exchange(
        self, x: Array, send: dict[int, Array], receive: dict[int, Array]
    ) -> list[tuple[Array, Array]]:
        if not send and not receive:
            return []
        outgoing = {rank: np.ascontiguousarray(x[index]) for rank, index in send.items()}
        incoming = {r: np.empty((len(i), *x.shape[1:]), x.dtype) for r, i in receive.items()}
        requests = [self.comm.Irecv(data, rank, self._TAG) for rank, data in incoming.items()]
        requests += [self.comm.Isend(data, rank, self._TAG) for rank, data in outgoing.items()]
        MPI.Request.Waitall(requests)
        return [(receive[rank], data) for rank, data in incoming.items()]
