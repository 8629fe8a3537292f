"""The Jacobians of the reduced terms, against closed forms."""

from plain import COMM, boundary_dofs, side

import numpy as np
import pytest
import scipy.stats
import ufl
from dolfinx import fem, mesh

import dolfinx_sbsm as sbsm
from dolfinx_sbsm._samples.terms import Cubature
from dolfinx_sbsm._symbolic import graph
from dolfinx_sbsm._symbolic.graph import Symbol

# Each is (f, f', a state). At small arguments, f' is zero or vanishes beside 1.
LAWS = {
    "underflow": (
        lambda x: graph.apply("exp", graph.number(-1e4) / x) * 1e7,
        lambda x: 1e11 * np.exp(-1e4 / x) / x**2,
        600.0,
    ),
    "high power": (lambda x: graph.apply("power", x, 40.0), lambda x: 40 * x**39, 1.01),
    "saturation": (
        lambda x: graph.apply("tanh", x - 300.0),
        lambda x: np.cosh(x - 300) ** -2,
        300.5,
    ),
}


@pytest.mark.parametrize("name", LAWS)
def test_derivatives_that_agree_at_small_values_are_kept_apart(name):
    law, derivative, state = LAWS[name]
    u = graph.symbol(Symbol("u"))
    tests = [np.array([[1.0, 0.0]]), np.array([[0.0, 1.0]])]
    rule = Cubature([u + law(u), u - law(u)], tests, {Symbol("u"): np.ones((1, 1))}, np.zeros(2))
    jacobian = rule.linearize({}, np.array([[state]]))[1]
    assert jacobian.ravel() == pytest.approx([1 + derivative(state), 1 - derivative(state)])


@pytest.mark.long
def test_the_surrogate_of_an_arrhenius_reaction_has_the_slope_of_full_solves():
    domain = mesh.create_unit_interval(COMM, 6)
    V = fem.functionspace(domain, ("Lagrange", 1, (2,)))
    w, v = fem.Function(V), ufl.TestFunction(V)
    w.x.array[:] = np.resize([700.0, 1.0], len(w.x.array))
    factor = sbsm.RandomVariable(domain, scipy.stats.uniform(0.7, 0.6))
    burnt = 3e7 * factor * w[1] * ufl.exp(-1.2e4 / w[0])
    F = (ufl.inner(ufl.grad(w), ufl.grad(v)) + burnt * (v[1] - 25 * v[0])) * ufl.dx(degree=2)
    inlet = fem.dirichletbc(np.array([700.0, 1.0]), boundary_dofs(V, side(0, 0)), V)
    problem, outlet = sbsm.StochasticProblem(F, w, [inlet]), [(1.0,)]
    solution = sbsm.Solver(problem, 1e-3, "subspace").solve(300)
    assert solution.method == "subspace"
    below, above = sbsm.monte_carlo(problem, outlet, samples={factor: [1.099, 1.101]})
    partials = solution.surrogate(outlet).jacobian([1.1])[:, 0]
    assert partials == pytest.approx((above - below) / 0.002, rel=0.01)


def test_a_jacobian_that_is_unsymmetric_at_one_point_is_not_taken_for_symmetric():
    u, modes = graph.symbol(Symbol("u")), np.random.default_rng(0).normal(size=(100, 3))
    tests = modes.copy()
    tests[1] = 5, 0, -5
    rule = Cubature([u * u], [tests], {Symbol("u"): modes}, np.zeros(3))
    jacobians = rule.linearize({}, np.ones((50, 3)))[1]
    assert jacobians[0] == pytest.approx(tests.T * (2 * modes.sum(axis=1)) @ modes)
