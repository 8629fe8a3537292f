"""On a fine mesh, a surrogate is right where an output is unlike what it is in most samples."""

from types import SimpleNamespace

from plain import COMM

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import dolfinx_sbsm as sbsm

pytestmark = [pytest.mark.long, pytest.mark.filterwarnings("ignore:The .* is off by")]
CELLS = 4200  # more points than a surrogate keeps as a rule
XI = np.array([[0.3, -0.8], [3.4, 0.0], [-1.0, 3.6], [3.3, 3.1], [2.001, -2.0]])


@pytest.fixture(scope="module")
def line():
    """u = a (1 - x) + b x, which two modes hold exactly."""
    domain = mesh.create_unit_interval(COMM, CELLS)
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)[0]
    a, b = sbsm.RandomVariable(domain), sbsm.RandomVariable(domain)
    problem = sbsm.StochasticProblem((u - a * (1 - x) - b * x) * v * ufl.dx, u)
    solution = sbsm.Solver(problem, method="subspace", progress=False).solve(2000)
    assert solution.method == "subspace"
    return SimpleNamespace(**locals())


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("form", "exact"),
    [
        (lambda u: ufl.max_value(u - 2, 0), lambda u: np.maximum(u - 2, 0)),
        (lambda u: 1 + ufl.tanh(20 * (u - 2)), lambda u: 1 + np.tanh(20 * (u - 2))),
    ],
    ids=["threshold", "smooth"],
)
def test_an_integral_that_is_seldom_far_from_zero(form, exact, line):
    model = line.solution.surrogate([form(line.u) * ufl.dx(degree=1)])
    middles = (np.arange(CELLS) + 0.5) / CELLS
    expected = exact(XI @ [1 - middles, middles]).mean(axis=1)
    assert model(XI)[:, 0] == pytest.approx(expected, abs=1e-3)


@pytest.mark.parallel
def test_a_maximum_that_moves_when_a_rare_condition_holds(line):
    x, nodes = line.x, np.linspace(0, 1, CELLS + 1)
    bump = ufl.conditional(abs(line.a - 2.001) < 1e-6, 900 * x * (1 - x), 0)
    model = line.solution.surrogate([sbsm.Maximum(line.u + 100 * x + bump)])
    bumps = np.outer(XI[:, 0] == 2.001, 900 * nodes * (1 - nodes))
    expected = (XI @ [1 - nodes, nodes] + 100 * nodes + bumps).max(axis=1)
    assert model(XI)[:, 0] == pytest.approx(expected, rel=1e-6)
