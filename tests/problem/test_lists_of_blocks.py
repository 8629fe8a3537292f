"""Blocks that share a space, lists of equations, and time loops that were written by hand."""

from types import SimpleNamespace

from plain import COMM, boundary_dofs, side

import numpy as np
import pytest
import scipy.stats
import ufl
from dolfinx import fem, mesh
from ufl import ds, dx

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


@pytest.mark.long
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


@pytest.mark.parametrize("order", [1, -1])
def test_a_list_of_equations_is_solved_as_one_after_the_other(s, order):
    """a = k (1 - x), and then b' = a with b(0) = 0."""
    stiffness, fixed = s.w.dx(0) * s.v.dx(0), fem.dirichletbc(0.0, s.left, s.V)
    F = [
        stiffness * dx == s.k * s.v * ds,
        (1 + s.a) * stiffness * dx == (1 + s.a) * s.a * s.v.dx(0) * dx,
    ]
    problem = StochasticProblem(F[::order], [s.a, s.b][::order], [[s.drain], [fixed]][::order])
    assert at(problem, s, sbsm.Point(s.b, 1.0))[:, 0] == pytest.approx(K / 2)


def test_a_pair_of_forms_is_an_equation(s):
    problem = StochasticProblem((s.w.dx(0) * s.v.dx(0) * dx, s.k * s.v * ds), s.a, [s.drain])
    assert at(problem, s, 0.0)[:, 0] == pytest.approx(K)


def test_an_equation_that_holds_its_own_unknown_is_refused(s):
    mass = s.w * s.v * dx
    with pytest.raises(ValueError, match=r"both u and a TrialFunction.*history="):
        StochasticProblem([mass == s.k * s.v * dx, mass == s.b * s.v * dx], [s.a, s.b])


@pytest.mark.long
def test_a_step_that_reads_a_later_unknown_warns(s):
    mass, old = s.w * s.v * dx, fem.Function(s.V)
    F = [mass == (s.k + old) * s.v * dx, mass == 2 * s.a * s.v * dx]
    timing = {"times": [1, 2], "history": {old: s.b}}
    assert at(StochasticProblem(F, [s.a, s.b], **timing), s, 0.5) == pytest.approx(
        np.outer(K, [3, 6])
    )
    with pytest.warns(sbsm.AccuracyWarning, match="unknown of a later one"):
        StochasticProblem(F[::-1], [s.b, s.a], **timing)


@pytest.mark.long
def test_the_advice_for_a_hand_written_loop_gives_its_answer(s):
    """Three backward Euler steps of a' = -a, from a = k."""
    old, t, times = fem.Function(s.V), fem.Constant(s.domain, 0.0), [0.1, 0.2, 0.3]

    def step(old):
        return ((s.a - old) / 0.1 + s.a) * s.v * dx

    with pytest.raises(ValueError, match=r"pass history=\{u_old: u\}"):
        StochasticProblem(s.k * step(old), s.a, times=times)
    with pytest.raises(ValueError, match=r"history starts from.*initial=\{u_old: value\}"):
        StochasticProblem(step(old), s.a, times=times, history={old: s.a}, initial=s.k)
    named = StochasticProblem(step(old), s.a, times=times, history={old: s.a}, initial={old: s.k})
    assert at(named, s, 0.5)[:, 0] == pytest.approx(K / 1.1**3)
    F = step(ufl.conditional(t <= times[0], s.k, old))
    problem = StochasticProblem(F, s.a, times=times, t=t, history={old: s.a})
    assert at(problem, s, 0.5)[:, 0] == pytest.approx(K / 1.1**3)


def test_a_newton_step_in_place_of_the_residuals_warns(s):
    mass = s.w * s.v * dx
    loads = [(s.k - s.a) * s.v * dx, (s.a - s.b) * s.v * dx]
    with pytest.warns(sbsm.AccuracyWarning, match="Newton step"):
        StochasticProblem(([[mass, None], [-mass, mass]], loads), [s.a, s.b])


def test_a_block_as_the_boundary_value_of_another_warns(s):
    with pytest.warns(sbsm.AccuracyWarning, match="does not follow the solution"):
        StochasticProblem(s.species, [s.a, s.b], [[s.feed], [fem.dirichletbc(s.a, s.right)]])
