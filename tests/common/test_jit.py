"""A form that another process has begun to compile, and does not finish in time."""

import launch

import pytest

SCRIPT = """
import pathlib
cache = pathlib.Path.cwd() / "cache"
from plain import COMM, clamped, laplace, square, fem, np, sbsm, ufl

def values():
    domain, V = square(2)
    u, v, k = fem.Function(V), ufl.TestFunction(V), sbsm.RandomVariable(domain)
    problem = sbsm.StochasticProblem((u - k) * v * ufl.dx, u)
    return sbsm.monte_carlo(problem, [sbsm.Point(2 * u, (0.3, 0.4))], samples={k: [1.0, 3.0]})

values()
COMM.barrier()
if COMM.rank == 0:  # FFCx now takes each form for one that is being compiled
    marks = list(cache.glob("*.cached"))
    assert len(marks) >= 3
    for mark in marks:
        mark.unlink()
COMM.barrier()
assert np.allclose(values().ravel(), [2, 6])
COMM.barrier()
assert not list(cache.glob("private*"))
"""


@pytest.mark.long
@pytest.mark.launches
@pytest.mark.parametrize("ranks", [1, 2])
def test_a_solve_outlasts_ffcxs_wait_for_another_process(ranks, tmp_path):
    (tmp_path / "dolfinx_jit_options.json").write_text('{"timeout": 1, "cache_dir": "cache"}')
    launch.run("-c", SCRIPT, ranks=ranks, cwd=tmp_path)
