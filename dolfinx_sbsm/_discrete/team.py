"""Copies of one problem that share out the solves and the samples: `ensemble=`."""

import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import astuple, fields

from mpi4py import MPI

import numpy as np

from .._common.parallel import anywhere, together
from .._samples.arrays import Array
from .space import Space
from .tally import Tally


def check_ensemble(ensemble: object) -> MPI.Comm | None:
    """The argument, if it is a communicator or None."""
    if ensemble is None or (isinstance(ensemble, MPI.Intracomm) and ensemble != MPI.COMM_NULL):
        return ensemble
    raise TypeError(f"ensemble must be a communicator, such as MPI.COMM_WORLD, not {ensemble!r}.")


def agreed[T](seed: T | None, ensemble: MPI.Comm | None) -> T | int | None:
    """The seed; where one is to be drawn, one for all copies."""
    if seed is not None or ensemble is None:
        return seed
    return ensemble.bcast(int(np.random.default_rng().integers(2**63)))


class Team:
    """The ranks that hold the same part of each copy. All do the same, but where they share.

    Attributes:
        comm: Those ranks; without an ensemble, this one alone.
    """

    def __init__(self, tally: Tally) -> None:
        self.comm: MPI.Comm = MPI.COMM_SELF
        self._tally = tally

    @contextmanager
    def joined(
        self, ensemble: MPI.Comm | None, space: Space, digest: Callable[[], Array]
    ) -> Iterator[None]:
        """Work with the other copies. Collective over the ensemble.

        Args:
            digest: Numbers that are equal for equal problems and samples.
        """
        if ensemble is None:
            yield
            return
        self.comm = ensemble.Split(space.comm.rank, ensemble.rank)
        try:
            arrays = space.V.mesh.geometry.x, space.V.dofmap.list, digest()
            marks = [space.comm.size, *(zlib.crc32(np.ascontiguousarray(a).data) for a in arrays)]
            differ = any(other != marks for other in self.comm.allgather(marks))
            if anywhere(space.comm, anywhere(ensemble, differ)):
                raise ValueError(
                    "The ranks of ensemble do not hold copies of one problem with the same "
                    "samples. Make the same mesh, on COMM_SELF or on equal sub-communicators, "
                    "and pass the same data, num_samples and seed on each."
                )
            yield
        finally:
            self.comm.Free()
            self.comm = MPI.COMM_SELF

    def share[T](self, count: int, work: Callable[[slice], T], unit: int = 1) -> list[T]:
        """`work` on consecutive shares of some items, in whole units. Each copy does one."""
        comm, tally = self.comm, self._tally
        if comm.size == 1 or count <= unit:
            return [work(slice(0, count))]
        edges = np.minimum(
            -(-np.arange(comm.size + 1) * -(-count // unit) // comm.size) * unit, count
        )
        mine, before = slice(*edges[comm.rank : comm.rank + 2].tolist()), np.array(astuple(tally))
        self.comm = MPI.COMM_SELF  # what a share calls is not shared again
        try:
            with together(comm):
                results = [work(mine)] if mine.start < mine.stop else []
        finally:
            self.comm = comm
        # Every copy counts all the work, so that all forecast alike.
        counts = before + comm.allreduce(np.array(astuple(tally)) - before)
        for counter, value in zip(fields(tally), counts.tolist(), strict=True):
            setattr(tally, counter.name, value)
        return [result for part in comm.allgather(results) for result in part]

    def columns(self, count: int, work: Callable[[slice], Array]) -> Array:
        """Space-time vectors that `work` makes for some of `count` columns."""
        parts = self.share(count, work)
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=2)
