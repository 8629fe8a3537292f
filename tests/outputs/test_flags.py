"""Text or a time in the place of a flag is refused, and not taken for True."""

from plain import square

import numpy as np
import pytest
import ufl
from dolfinx import fem

import dolfinx_sbsm as sbsm


@pytest.mark.parametrize("wrong", ["peak", "False", 0.5])
def test_only_true_or_false_is_a_flag(wrong):
    domain, V = square(1)
    u, k, point = fem.Function(V), sbsm.RandomVariable(domain), (0.5, 0.5)
    problem = sbsm.StochasticProblem((u - k) * ufl.TestFunction(V) * ufl.dx, u)
    solution = sbsm.Solver(problem).solve(10)
    for message, call in [
        ("over_time of Maximum.*name=", lambda: sbsm.Maximum(u, wrong)),
        ("over_time of Minimum.*time=", lambda: sbsm.Minimum(u, wrong)),
        ("separable", lambda: sbsm.covariance.Exponential(1.0, wrong)),
        ("below", lambda: solution.probability(point, 0.0, below=wrong)),
        ("below", lambda: sbsm.Solver(problem).rare_event(point, 0.0, below=wrong)),
        ("progress", lambda: sbsm.Solver(problem, progress=wrong).solve(10)),
        ("progress", lambda: sbsm.monte_carlo(problem, [point], 1, progress=wrong)),
    ]:
        with pytest.raises(TypeError, match=message):
            call()
    assert [sbsm.Maximum(u, given).over_time for given in (np.True_, 1, 0)] == [True, True, False]
