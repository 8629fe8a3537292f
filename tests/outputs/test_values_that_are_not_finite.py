"""Fields and full solves count and report their NaNs and infinities."""

from functools import cache

from plain import COMM

import numpy as np
import pytest
import scipy.stats
import ufl
from dolfinx import fem, mesh

import dolfinx_sbsm as sbsm


@cache
def ramp():
    """u = k + x - 1/2 with k in (0, 1), which is negative in some samples where x < 1/2."""
    domain = mesh.create_unit_interval(COMM, 3)
    V, x = fem.functionspace(domain, ("Lagrange", 1)), ufl.SpatialCoordinate(domain)[0]
    u, k = fem.Function(V), sbsm.RandomVariable(domain, scipy.stats.uniform(0, 1))
    problem = sbsm.StochasticProblem((u - k - x + 0.5) * ufl.TestFunction(V) * ufl.dx, u)
    solution = sbsm.Solver(problem).solve(200)
    return problem, solution, u, solution.samples()[k]


@pytest.mark.parallel
def test_a_statistic_of_a_field_is_nan_where_a_sample_is_and_says_so():
    _, solution, u, k = ramp()
    view = solution.field(sbsm.Field(ufl.sqrt(u), u.function_space))
    with np.errstate(invalid="ignore"):
        exact = np.sqrt(k + u.function_space.tabulate_dof_coordinates()[:, 0] - 0.5)
    above = np.where(np.isnan(exact), np.nan, exact > 0.7)
    for statistic, expected in [
        (view.mean, exact.mean(axis=0)),
        (view.std, exact.std(axis=0)),
        (lambda: view.quantile(0.9), np.quantile(exact, 0.9, axis=0)),
        (lambda: view.exceedance(0.7), above.mean(axis=0)),
    ]:
        message = f"not finite .* at 2 of 4 nodes, in up to {np.sum(k < 0.5)} of 200 samples"
        with pytest.warns(sbsm.AccuracyWarning, match=message):
            assert statistic().x.array == pytest.approx(expected, rel=1e-6, nan_ok=True)
    with pytest.warns(sbsm.AccuracyWarning, match="at 2 of 4 nodes"):
        view.realization(int(k.argmin()))
    assert view.at(0.9) == pytest.approx(
        0.3 * np.sqrt(k[:, 0] + 1 / 6) + 0.7 * np.sqrt(k[:, 0] + 0.5)
    )


@pytest.mark.parallel
def test_monte_carlo_counts_the_samples_that_are_not_finite():
    problem, _, u, k = ramp()
    outputs = [0.0, sbsm.Point(ufl.sqrt(u), 0.0, name="root")]
    with pytest.warns(
        sbsm.AccuracyWarning, match=f"root is not finite .* {np.sum(k[:20] < 0.5)} of"
    ):
        values = sbsm.monte_carlo(problem, outputs, 20)
    assert np.array_equal(np.isnan(values[:, 1]), k[:20, 0] < 0.5)


@pytest.mark.parallel
def test_an_error_says_that_it_leaves_out_what_is_not_finite():
    problem, solution, u, _ = ramp()
    field = sbsm.Field(ufl.sqrt(u), u.function_space)
    with pytest.warns(sbsm.AccuracyWarning, match="not finite .* that measure its error"):
        solution.error(field)
    with pytest.warns(sbsm.AccuracyWarning, match="not finite"):
        declared = sbsm.Solver(problem, outputs=[field]).solve(200)
    assert "does not vary" not in str(declared)
