"""Copies of one problem that share out the solves and the samples: `ensemble=`."""

import hashlib
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import astuple, fields

from mpi4py import MPI

import numpy as np

from .._common.arrays import Array
from .._common.parallel import collective_errors, deferred_interrupts, portable
from .._common.resources import locate_ranks
from .counts import OperationCounts


def check_ensemble(ensemble: object) -> MPI.Comm | None:
    """Return the argument `ensemble`, if it is a communicator or None."""
    if ensemble is None or (isinstance(ensemble, MPI.Intracomm) and ensemble != MPI.COMM_NULL):
        return ensemble
    raise TypeError(f"ensemble must be a communicator, such as MPI.COMM_WORLD, not {ensemble!r}.")


def agreed[T](seed: T | None, ensemble: MPI.Comm | None) -> T | int | None:
    """Return the seed, or for None one drawn for all copies. Collective over the ensemble."""
    if ensemble is None:
        return seed
    drawn = ensemble.bcast(int(np.random.default_rng().integers(2**63)))
    return drawn if seed is None else seed


@contextmanager
def preparing(ensemble: MPI.Comm | None) -> Iterator[None]:
    """A block in which each copy works alone, and all raise what one raises. Collective."""
    if ensemble is not None:
        locate_ranks(ensemble)
    with collective_errors(MPI.COMM_SELF if ensemble is None else ensemble):
        yield


def require_copies(ensemble: MPI.Comm, comm: MPI.Comm, digests: Mapping[str, bytes]) -> None:
    """Refuse an ensemble whose copies differ in any of these. Collective over the ensemble.

    Args:
        comm: The ranks of this copy.
        digests: A hash of each part of this rank's share of the copy, by its name in the message.
    """
    shares = comm.allgather(digests)
    whole = {name: hashlib.sha256(b"".join(s[name] for s in shares)).digest() for name in digests}
    copies = ensemble.allgather(whole)
    for name in copies[0]:
        if others := [
            rank for rank, copy in enumerate(copies) if copy.get(name) != copies[0][name]
        ]:
            raise ValueError(
                "The ranks of ensemble do not hold copies of one problem with the same samples: "
                f"ranks 0 and {others[0]} differ in the {name}. Make the same mesh, on COMM_SELF "
                "or on equal sub-communicators, and pass the same data and arguments on each. To "
                "solve a different problem on each rank, leave ensemble out."
            )


class EnsembleComm:
    """Joins the ranks that hold the same part of each copy. They repeat what is not shared.

    Attributes:
        comm: Those ranks; without an ensemble, this one alone.
    """

    def __init__(self, operations: OperationCounts) -> None:
        self.comm: MPI.Comm = MPI.COMM_SELF
        self._operations = operations
        self._parted: BaseException | None = None

    @contextmanager
    def joined(self, ensemble: MPI.Comm | None, comm: MPI.Comm) -> Iterator[None]:
        """Work with the other copies, and raise on all what one raises. Collective over them.

        Args:
            comm: The ranks of this copy.
        """
        if ensemble is None:
            yield
            return
        # The key puts the copies in one order in every such communicator.
        self.comm = ensemble_comm = ensemble.Split(comm.rank, comm.bcast(ensemble.rank))
        try:
            with deferred_interrupts(ensemble_comm), self._meeting("end"):
                yield
        finally:
            self.comm, self._parted = MPI.COMM_SELF, None
            ensemble_comm.Free()

    @contextmanager
    def _meeting(self, step: Hashable) -> Iterator[None]:
        """Run a block, wait for the other copies, and raise on all what any has raised.

        Every exchange between copies begins so. One that fails between two exchanges goes on to
        its last, where it meets the others at whichever they have reached, and all stop.
        """
        comm = self.comm
        failure: BaseException | None = None
        try:
            yield
        except (Exception, KeyboardInterrupt) as error:
            failure = error
        if self._parted is None:
            steps, reports = zip(*comm.allgather((step, portable(failure))), strict=True)
            failure = failure or next((report for report in reports if report), None)
            if len(set(steps)) > 1:
                self._parted = failure or RuntimeError(
                    "The copies of ensemble have taken different steps, as rounding differs "
                    "between them. Run them on one kind of machine, with the same libraries and "
                    "number of threads, or leave ensemble out."
                )
        if failure := failure or self._parted:
            raise failure

    def first[T](self, work: Callable[[], T]) -> T:
        """Run `work` on the first copy, and give all its result or its error."""
        if self.comm.size == 1:
            return work()
        first = not self.comm.rank
        with self._meeting("first"), self._alone():
            results = [work()] if first else []
        return self.comm.bcast(results)[0]

    @contextmanager
    def _alone(self) -> Iterator[None]:
        """A block that not all copies run, so that what it calls is not shared again."""
        comm, self.comm = self.comm, MPI.COMM_SELF
        try:
            yield
        finally:
            self.comm = comm

    def share[T](self, count: int, work: Callable[[slice], T], unit: int = 1) -> list[T]:
        """Give each copy a slice of some items, in whole units, and return all their `work`."""
        comm, operations = self.comm, self._operations
        if comm.size == 1 or count <= unit:
            return [work(slice(0, count))]
        edges = np.minimum(
            -(-np.arange(comm.size + 1) * -(-count // unit) // comm.size) * unit, count
        )
        mine, before = (
            slice(*edges[comm.rank : comm.rank + 2].tolist()),
            np.array(astuple(operations)),
        )
        with self._meeting((count, unit)), self._alone():
            results = [work(mine)] if mine.start < mine.stop else []
        # Every copy counts all the work, so that all forecast alike.
        counts = before + comm.allreduce(np.array(astuple(operations)) - before)
        for counter, value in zip(fields(operations), counts.tolist(), strict=True):
            setattr(operations, counter.name, value)
        return [result for part in comm.allgather(results) for result in part]

    def columns(self, count: int, work: Callable[[slice], Array]) -> Array:
        """Return `count` space-time vectors, of which each copy makes a share by `work`."""
        parts = self.share(count, work)
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=2)
