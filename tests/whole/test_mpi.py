"""The suite's parallel tests under mpiexec, and what can only be seen from outside a process."""

import json
import os
import signal
import time

import launch
from plain import COMM

import numpy as np
import pytest

import dolfinx_sbsm as sbsm

pytestmark = [pytest.mark.launches, pytest.mark.ranks]
PYTEST = ("-m", "pytest", "-q", "-x", "-p", "no:cacheprovider")
STATISTICS = """
import json, cases, dolfinx_sbsm as sbsm
solution = sbsm.Solver(cases.elliptic(20, n=6).problem, 0.02).solve(600, seed=7)
values, (xi,) = solution.at((0.4, 0.3)), solution.samples([0, 255, 256, 599]).values()
if cases.COMM.rank == 0:
    print(json.dumps([xi.tolist(), values.tolist()]))
"""
INTERRUPTED = """
import os, signal, sys, cases, dolfinx_sbsm as sbsm
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job would ignore it
problem = cases.elliptic(modes=5000, n=6).problem
if cases.COMM.rank == 0:
    open(sys.argv[1] + ".pid", "w").write(str(os.getpid()))
try:
    sbsm.Solver(problem, 0.3).solve(2 * 10**7, checkpoint=sys.argv[1])
except KeyboardInterrupt:
    print("interrupted")
"""


@pytest.mark.parametrize("share", ["not long", pytest.param("long", marks=pytest.mark.long)])
def test_on_two_ranks(share):
    """One case of each parallel test, or with SBSM_ALL_CASES set, all of them."""
    cases = [] if os.environ.get("SBSM_ALL_CASES") else ["--first-cases"]
    chosen = ["tests", "-m", f"parallel and {share}", *cases]
    assert " passed" in launch.run(*PYTEST, *chosen, ranks=2, timeout=1800)


@pytest.mark.long
def test_on_three_ranks():
    """Fewer tests, as three ranks may have to share two cores."""
    chosen = [
        "tests/inputs/test_inputs.py::test_closed_form_eigenvalues",
        "tests/inputs/test_inputs.py::test_modes_do_not_depend_on_the_partition",
        "tests/problem/test_errors.py::test_samples_that_differ_between_ranks",
        "tests/driver/test_edge_cases.py::test_a_rank_that_owns_no_cells",
        "tests/driver/test_stationary.py::test_a_general_form_meets_rtol[robin]",
    ]
    assert "5 passed" in launch.run(*PYTEST, *chosen, ranks=3)


@pytest.mark.long
def test_one_seed_gives_the_same_samples_on_any_ranks():
    (xi, values), *others = (
        json.loads(launch.run("-c", STATISTICS, ranks=n).splitlines()[-1]) for n in (1, 2, 3)
    )
    for other_xi, other in others:
        assert other_xi == xi
        assert np.sqrt(np.mean(np.subtract(other, values) ** 2)) < 0.02 * np.std(values)


@pytest.mark.skipif(not os.path.exists("/proc/self/statm"), reason="reads Linux's memory figures")
@pytest.mark.long
def test_repeated_solves_leak_nothing():
    count = int(os.environ.get("SBSM_REPEATS", 20))
    process = launch.start(launch.ROOT / "tests" / "helpers" / "repeat.py", count, ranks=2)
    output = launch.finish(process, timeout=300 + count)
    print(output)
    assert process.returncode == 0
    growth = json.loads(output.splitlines()[-1])
    assert growth["communicators"] == 0
    assert growth["objects"] < 200
    assert growth["MiB"] < 30


@pytest.mark.parametrize("ranks", [pytest.param(1, marks=pytest.mark.long), 2])
def test_ctrl_c_stops_every_rank_and_keeps_the_checkpoint(ranks, tmp_path):
    path = tmp_path / "checkpoint.h5"
    process = launch.start("-c", INTERRUPTED, path, ranks=ranks)
    while process.poll() is None and not path.exists():
        time.sleep(0.05)
    os.kill(int(path.with_suffix(".h5.pid").read_text()), signal.SIGINT)  # one rank alone
    assert launch.finish(process, timeout=60).count("interrupted") == ranks
    checkpoint = sbsm.load(path, COMM)
    assert not checkpoint.converged
    assert checkpoint.at((0.5, 0.5)).mean() == pytest.approx(0.21, abs=0.01)
