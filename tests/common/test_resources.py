"""A rank's share of memory and threads, and the requests that exceed it."""

import contextlib
import ctypes
import ctypes.util
import os
import resource
import threading
from pathlib import Path

import launch
from mpi4py import MPI
from plain import COMM, clamped

import numpy as np
import pytest
import scipy.stats
import ufl
from dolfinx import fem, mesh

import dolfinx_sbsm as sbsm
from dolfinx_sbsm._common import resources
from dolfinx_sbsm._reduction import sample_map
from dolfinx_sbsm._samples.sources import Given


@contextlib.contextmanager
def only(size):
    """Leave the process this many more bytes, so that a request that slips through fails fast."""
    used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    usual = resource.getrlimit(resource.RLIMIT_AS)
    resource.setrlimit(resource.RLIMIT_AS, (used + size, usual[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_AS, usual)


def rod(cells):
    V = fem.functionspace(mesh.create_unit_interval(COMM, cells), ("Lagrange", 1))
    k = sbsm.RandomVariable(V.mesh, scipy.stats.uniform(1, 1))
    return k, fem.Function(V), ufl.TrialFunction(V), ufl.TestFunction(V), [clamped(V)]


@pytest.mark.long
@pytest.mark.parallel
def test_a_request_that_cannot_fit_is_refused_in_plain_words():
    k, u, w, v, bcs = rod(40)
    F = (k * u.dx(0) * v.dx(0) - v) * ufl.dx
    problem = sbsm.StochasticProblem(F, u, bcs)
    eigen = sbsm.StochasticEigenproblem(k * w.dx(0) * v.dx(0) * ufl.dx, w * v * ufl.dx, bcs, 20)
    solution, full = (sbsm.Solver(problem, method=m).solve(50) for m in ("subspace", "full"))
    many, some = solution.predict(10**9), solution.predict(5 * 10**7)
    k2, u2, w2, v2, bcs2 = rod(20_000)
    a = k2 * w2.dx(0) * v2.dx(0) * ufl.dx
    spectrum = sbsm.StochasticEigenproblem(a, w2 * v2 * ufl.dx, bcs2, 15_000)
    F = (sbsm.Dt(u2) + k2 * u2) * v2 * ufl.dx
    transient = sbsm.StochasticProblem(F, u2, times=np.arange(20_000), initial=1.0)
    noise = sbsm.BrownianMotion(u2.function_space.mesh, 1, 10**9)
    points = np.linspace(0, 1, 300_000)[:, None]
    requests = [
        lambda: sbsm.Solver(eigen).solve(10**7),
        lambda: sbsm.Solver(eigen, method="full").solve(10**7),
        lambda: sbsm.monte_carlo(eigen, [sbsm.Eigenvalue(0)], 10**7),
        lambda: sbsm.Solver(spectrum).solve(2),
        lambda: sbsm.Solver(transient, method="full").solve(2),
        lambda: sbsm.monte_carlo(transient, [0.5], 2),
        lambda: many.field(k * u).quantile(0.5),
        lambda: many.quantile(0.5),
        lambda: many.samples(slice(None, None, 2)),
        lambda: many.at(0.5),
        lambda: some.expectation(0.5),
        lambda: some.probability(0.5, 0.1),
        lambda: solution.sobol_indices(0.5, num_samples=5 * 10**7),
        lambda: full.sobol_indices(0.5, num_samples=10**9),
        lambda: full.predict(10**9),
        lambda: sbsm.Solver(problem, outputs=[points[::1000]]).solve(3 * 10**5),
        lambda: solution.error(points),
        lambda: sbsm.StochasticProblem(F + noise * v2 * ufl.dx, u2, times=[0, 1]),
    ]
    for request in requests:
        with only(2**30), pytest.raises(MemoryError, match=r"and the limit is 0\.\d GiB"):
            request()


def test_some_samples_of_very_many_take_no_memory():
    k, u, _, v, bcs = rod(4)
    problem = sbsm.StochasticProblem((k * u.dx(0) * v.dx(0) - v) * ufl.dx, u, bcs)
    solution = sbsm.Solver(problem).solve(50)
    many, first = solution.predict(10**12, seed=0), solution.samples()[k]
    assert np.array_equal(many.samples([3, 0])[k], first[[3, 0]])
    assert np.array_equal(many.samples(-1)[k], many.samples(slice(10**12 - 1, None))[k])
    for indices in (slice(None, None, -7), first[:, 0] > 1.5, [-50, 49], range(5), []):
        assert np.array_equal(solution.samples(indices)[k], first[indices])
    for indices in (50, [-51], [0.5], [True]):
        with pytest.raises(IndexError, match="sample"):
            solution.samples(indices)


@pytest.mark.long
def test_values_that_fit_once_are_found_in_batches():
    k, u, _, v, bcs = rod(4)
    problem = sbsm.StochasticProblem((k * u.dx(0) * v.dx(0) - v) * ufl.dx, u, bcs)
    solution = sbsm.Solver(problem).solve(100_000)
    with only(2**28 + 2**27):
        values = solution.at(np.full((300, 1), 0.5))
    assert values[:, -1] == pytest.approx(1 / (8 * solution.samples()[k][:, 0]), rel=1e-3)


def shares_of_memory():
    """On two ranks of one machine, which a launcher may be made to call two."""
    for name in resources._LOCAL_SIZES:
        os.environ.pop(name, None)
    half = resources.memory_limit(MPI.COMM_SELF)
    for name, said in (("MPI_LOCALNRANKS", "1"), ("SLURM_STEP_TASKS_PER_NODE", "1(x2)")):
        os.environ[name] = said
        assert resources.memory_limit(MPI.COMM_SELF) == 2 * half
        del os.environ[name]
    os.environ["MPI_LOCALNRANKS"] = "1"
    resources.locate_ranks(COMM)  # as `ensemble=` does; a count outranks the launcher's word
    assert resources.memory_limit(MPI.COMM_SELF) == half


@pytest.mark.long
@pytest.mark.launches
def test_ranks_on_other_machines_take_none_of_this_ones_memory():
    script = "import test_resources; test_resources.shares_of_memory()"
    launch.run("-c", script, ranks=2, cwd=os.path.dirname(__file__))


def threads_of_workers():
    openmp, seen = ctypes.CDLL(ctypes.util.find_library("gomp")), {}
    assert openmp.omp_get_max_threads() == 4

    def work(batch, _):
        seen[threading.get_ident()] = openmp.omp_get_max_threads()
        return [2 * batch[0]]

    sample_map.cores = lambda comm: 2
    xi = np.arange(5000.0)[:, None]
    sample_map.map_samples(COMM, Given([xi]), work, [doubled := np.empty_like(xi)])
    assert np.array_equal(doubled, 2 * xi)
    assert threading.get_ident() not in seen
    assert set(seen.values()) == {1}
    assert openmp.omp_get_max_threads() == 4


@pytest.mark.long
@pytest.mark.launches
@pytest.mark.skipif(not ctypes.util.find_library("gomp"), reason="needs libgomp")
def test_the_thread_limit_reaches_workers_under_openmp():
    script = """import ctypes.util, os
os.environ["OMP_NUM_THREADS"] = "4"
ctypes.CDLL(ctypes.util.find_library("gomp"))
import test_resources
test_resources.threads_of_workers()"""
    launch.run("-c", script, cwd=os.path.dirname(__file__))
