"""What this rank may use of its machine: cores and memory."""

import functools
import os
import resource
from contextlib import AbstractContextManager

from mpi4py import MPI

import threadpoolctl

from . import cgroups

_USABLE = 0.8
"""This share of the memory leaves room for Python, the libraries and temporaries."""


def _ranks_here(comm: MPI.Comm) -> int:
    name = MPI.Get_processor_name()
    # Ranks outside `comm` use the machine too, and cannot be asked where they are.
    return comm.allgather(name).count(name) * max(1, MPI.COMM_WORLD.size // comm.size)


def cores(comm: MPI.Comm) -> int:
    """This rank's share of the cores, or fewer if OMP_NUM_THREADS says so. Collective."""
    machine = int(min(os.cpu_count() or 1, cgroups.limits().cores))
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else machine
    wanted = os.environ.get("OMP_NUM_THREADS", "")
    share = min(allowed, machine // _ranks_here(comm), int(wanted) if wanted.isdigit() else machine)
    return max(1, share)


@functools.cache
def _libraries() -> threadpoolctl.ThreadpoolController:
    return threadpoolctl.ThreadpoolController().select(user_api="blas")


def blas_threads(count: int) -> AbstractContextManager[object]:
    """Limit BLAS to `count` threads, never raising a limit that is already lower."""
    current = [library["num_threads"] for library in _libraries().info()]
    return _libraries().limit(limits=min(count, max(current, default=1)))


def memory_limit(comm: MPI.Comm) -> float:
    """The bytes that a rank may use: 80% of the smallest share of a machine. Collective."""
    machine = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    limit = min(machine, cgroups.limits().memory) / _ranks_here(comm)
    if (address_space := resource.getrlimit(resource.RLIMIT_AS)[0]) > 0:
        limit = min(limit, address_space)
    return _USABLE * comm.allreduce(limit, MPI.MIN)


def require_memory(comm: MPI.Comm, size: float, what: str, mend: str) -> None:
    """Raise `MemoryError` on every rank if some rank has no room for `size` bytes. Collective."""
    size, limit = comm.allreduce(size, MPI.MAX), memory_limit(comm)
    if size > limit:
        raise MemoryError(
            f"{what} would take {size / 2**30:.1f} GiB of memory on one rank, and the limit is "
            f"{limit / 2**30:.1f} GiB (80% of its share of the machine or container). {mend}"
        )
