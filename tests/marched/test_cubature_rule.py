"""The cubature rule of a marched model."""

import cases
from plain import clamped, square

import numpy as np
import pytest
import ufl
from dolfinx import fem

import dolfinx_sbsm as sbsm
from dolfinx_sbsm._reduction import empirical_cubature
from dolfinx_sbsm._reduction.marched.cubature import Remainder


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::dolfinx_sbsm.AccuracyWarning")
def test_a_rule_that_cannot_meet_its_tolerance_still_covers_the_domain(monkeypatch):
    """The stress is all of F, so it integrates to zero at each solution, as with no weights."""
    domain = square(16)[0]
    V, t = fem.functionspace(domain, ("Lagrange", 1)), fem.Constant(domain, 0.0)
    (u, v), plastic = cases.unknown(V), fem.Function(fem.functionspace(domain, ("DG", 0, (2,))))
    limit, trial = 0.2 * ufl.exp(0.15 * cases.smooth_field(domain, 3)), ufl.grad(u) - plastic
    size = ufl.sqrt(ufl.dot(trial, trial) + 1e-12)
    flow = 0.8 * ufl.max_value(size - limit, 0) * trial / size
    F = (ufl.dot(trial - flow, ufl.grad(v)) - t * v) * ufl.dx(degree=1)
    history = {plastic: plastic + flow}
    problem = sbsm.StochasticProblem(F, u, [clamped(V)], [0.5, 1.0], t, history=history)

    shares, fitted = [], Remainder.fitted

    def watched(self, basis, tests, *arguments):
        rule, error = fitted(self, basis, tests, *arguments)
        shares.append(np.abs(rule.tests).sum() / np.abs(self.rule(basis, tests).tests).sum())
        return rule, error

    monkeypatch.setattr(Remainder, "fitted", watched)
    monkeypatch.setattr(empirical_cubature, "CANDIDATES", 250)  # of 512 points: too few
    sbsm.Solver(problem, 0.003, "subspace", max_rank=70).solve(300, seed=1)
    assert len(shares) > 1
    assert min(shares) > 0.7  # it is a fifth if such a rule is not fitted again
