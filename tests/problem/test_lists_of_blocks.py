"""Blocks that share a space, lists of equations, and time loops that were written by hand."""

from types import SimpleNamespace

from plain import COMM, boundary_dofs, side

import numpy as np
import pytest
import scipy.stats
import ufl
from dolfinx import fem, mesh
from ufl import dx

import dolfinx_sbsm as sbsm
from dolfinx_sbsm import StochasticProblem

pytestmark = pytest.mark.parallel
K = np.array([1.2, 1.9])


@pytest.fixture
def s():
    domain = mesh.create_unit_interval(COMM, 8)
    V = fem.functionspace(domain, ("Lagrange", 2))
    a, b, w, v = fem.Function(V), fem.Function(V), ufl.TrialFunction(V), ufl.TestFunction(V)
    k = sbsm.RandomVariable(domain, scipy.stats.uniform(1, 1))
    left, right = (boundary_dofs(V, side(0, x)) for x in (0, 1))
    feed, drain = fem.dirichletbc(1.0, left, V), fem.dirichletbc(0.0, right, V)
    species = [(a.dx(0) * v.dx(0) + k * a * v) * dx, (b.dx(0) * v.dx(0) - k * a * v) * dx]
    return SimpleNamespace(**locals())


def at(problem, s, *points):
    return sbsm.monte_carlo(problem, list(points), samples={s.k: K})


def test_blocks_in_one_space_have_their_own_conditions(s):
    """a'' = k a with a(0) = k, and b'' = -k a with b(1) = 0."""
    feed = sbsm.dirichletbc(s.k, s.left, s.V)
    problem = StochasticProblem(s.species, [s.a, s.b], [[feed], [s.drain]])
    values, root = at(problem, s, 0.0, 1.0), np.sqrt(K)
    end = K / np.cosh(root)
    exact = [K, end - K + K * root * np.tanh(root), end, 0 * K]
    assert values == pytest.approx(np.transpose(exact), abs=1e-5)
    solution = sbsm.Solver(problem, 1e-3, method="subspace").solve(100)
    k = solution.samples()[s.k][:, 0]
    assert solution.at(1.0)[:, 0] == pytest.approx(k / np.cosh(np.sqrt(k)), abs=1e-3)


def test_a_flat_list_on_a_shared_space_warns_and_holds_every_block(s):
    with pytest.warns(sbsm.AccuracyWarning, match=r"share a space.*bcs=\[\["):
        flat = StochasticProblem(s.species, [s.a, s.b], [s.feed])
    nested = StochasticProblem(s.species, [s.a, s.b], [[s.feed], (s.feed,)])
    for problem in (flat, nested):
        assert at(problem, s, 0.0) == pytest.approx(np.ones((2, 2)))


def test_lists_of_conditions_that_are_refused(s):
    for bcs in ([[s.feed]], [[s.feed], s.drain], [[s.feed], [], []]):
        with pytest.raises(ValueError, match="or 2 list"):
            StochasticProblem(s.species, [s.a, s.b], bcs)
    foreign = fem.dirichletbc(0.0, s.right, s.V.clone())
    with pytest.raises(ValueError, match=r"another space than u\[1\]"):
        StochasticProblem(s.species, [s.a, s.b], [[s.feed], [foreign]])
