"""Run a search on rank 0 alone, so that no difference in rounding can part the ranks."""

from collections.abc import Callable
from functools import partial
from typing import Any, cast

from mpi4py import MPI

from .._common.parallel import collective_errors, on_root, poll


class _Leader:
    """Rank 0's view of an object whose methods are collective: it tells the others of each call.

    Attributes:
        busy: Whether a call is under way. An error in one is raised on every rank.
    """

    def __init__(self, comm: MPI.Comm, shared: object) -> None:
        self._comm, self._shared, self.busy = comm, shared, False

    def __getattr__(self, name: str) -> Callable[..., Any]:
        return partial(self._lead, name)

    def _lead(self, name: str, *arguments: object) -> Any:
        if self._comm.size > 1:
            self._comm.bcast((name, arguments))
        return self.follow(name, arguments)

    def follow(self, name: str, arguments: tuple[object, ...]) -> Any:
        """Take this rank's part in a call."""
        self.busy = True
        poll(self._comm)
        result = getattr(self._shared, name)(*arguments)
        self.busy = False
        return result


def led[S, T](comm: MPI.Comm, shared: S, work: Callable[[S], T]) -> T:
    """Return `work(shared)` of rank 0, whose calls of `shared` all ranks make. Collective."""
    leader = _Leader(comm, shared)
    if comm.rank:
        while call := comm.bcast(None):
            leader.follow(*call)
        return cast(T, on_root(comm, lambda: None))
    try:
        result = work(cast(S, leader))
    except Exception:
        if not leader.busy:
            comm.bcast(None)
            with collective_errors(comm):
                raise
        raise
    comm.bcast(None)
    return on_root(comm, lambda: result)
