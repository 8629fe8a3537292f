"""What this rank may use of its machine: cores and memory."""

import functools
import math
import os
import re
import resource
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path

from mpi4py import MPI

import threadpoolctl

from . import cgroups

_USABLE = 0.8
"""This share of the memory leaves room for Python, the libraries and temporaries."""
_LOCAL_SIZES = (
    "OMPI_COMM_WORLD_LOCAL_SIZE",
    "MPI_LOCALNRANKS",
    "MV2_COMM_WORLD_LOCAL_SIZE",
    "PALS_LOCAL_SIZE",
    "SLURM_STEP_TASKS_PER_NODE",
)
"""Where launchers say how many ranks they started on this machine."""

_placement = {"seen": 0, "most": 0}
"""The ranks of the largest communicator seen so far, and the most of them on one machine."""


def locate_ranks(comm: MPI.Comm) -> None:
    """Note how these ranks are spread over machines. Collective."""
    machines = Counter(comm.allgather(MPI.Get_processor_name()))
    if comm.size >= _placement["seen"]:
        _placement.update(seen=comm.size, most=max(machines.values()))


def _ranks_per_machine(comm: MPI.Comm) -> int:
    """The most ranks of the job on one machine; equal on every copy of an ensemble. Collective."""
    locate_ranks(comm)
    # Ranks that were never seen cannot be asked where they are, and may share these machines.
    return _placement["most"] * max(1, MPI.COMM_WORLD.size // _placement["seen"])


def _ranks_here(comm: MPI.Comm) -> int:
    """Return the ranks on this machine, by the launcher's count if some are unseen. Collective."""
    most = _ranks_per_machine(comm)
    for name in _LOCAL_SIZES if _placement["seen"] < MPI.COMM_WORLD.size else ():
        # Slurm lists all machines, as in "8(x3),7".
        if counts := re.findall(r"(?:^|,)(\d+)", os.environ.get(name, "")):
            return max(1, *map(int, counts))
    return most


def cores(comm: MPI.Comm) -> int:
    """This rank's share of the cores, or fewer if OMP_NUM_THREADS says so. Collective."""
    machine = int(min(os.cpu_count() or 1, cgroups.limits().cores))
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else machine
    wanted = os.environ.get("OMP_NUM_THREADS", "")
    # Copies of an ensemble must round alike, so each gets the same number of threads.
    share = machine // _ranks_per_machine(comm)
    return max(1, min(allowed, share, int(wanted) if wanted.isdigit() else machine))


@functools.cache
def _libraries() -> threadpoolctl.ThreadpoolController:
    return threadpoolctl.ThreadpoolController()


def blas_threads(count: int) -> AbstractContextManager[object]:
    """Limit BLAS and OpenMP to `count` threads, never raising a limit that is already lower."""
    above = [one["filepath"] for one in _libraries().info() if (one["num_threads"] or 0) > count]
    return _libraries().select(filepath=above).limit(limits=count)


@contextmanager
def thread_pool(count: int) -> Iterator[ThreadPoolExecutor]:
    """Workers in which BLAS runs on one thread, as it does meanwhile in the caller."""
    # OpenMP keeps a limit for each thread, so each worker sets its own, which ends with it.
    with (
        blas_threads(1),
        ThreadPoolExecutor(count, initializer=blas_threads, initargs=(1,)) as pool,
    ):
        yield pool


def _left_under_ulimit() -> float:
    """The bytes that `ulimit -v` and `ulimit -d` leave to this process."""
    left = math.inf
    for kind, column in ((resource.RLIMIT_AS, 0), (resource.RLIMIT_DATA, 5)):
        if (limit := resource.getrlimit(kind)[0]) > 0:
            with suppress(OSError):
                pages = int(Path("/proc/self/statm").read_text().split()[column])
                limit -= pages * resource.getpagesize()
            left = min(left, max(limit, 0))
    return left


def memory_limit(comm: MPI.Comm) -> float:
    """The bytes that a rank may use: 80% of the smallest share of a machine. Collective."""
    machine = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    share = min(machine, cgroups.limits().memory) / _ranks_here(comm)
    return _USABLE * comm.allreduce(min(share, _left_under_ulimit()), MPI.MIN)


def require_memory(comm: MPI.Comm, size: float, what: str, mend: str) -> None:
    """Raise `MemoryError` on every rank if some rank has no room for `size` bytes. Collective."""
    size, limit = comm.allreduce(size, MPI.MAX), memory_limit(comm)
    if size > limit:
        raise MemoryError(
            f"{what} would take {size / 2**30:.1f} GiB of memory on one rank, and the limit is "
            f"{limit / 2**30:.1f} GiB (80% of its share of the machine or container, or of what "
            f"ulimit leaves). {mend}"
        )
