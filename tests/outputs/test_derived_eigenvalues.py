"""Frequencies and gaps, against dense eigensolves of plain DOLFINx matrices."""

import pickle
from functools import cache

from plain import COMM, clamped, laplace
from spectra import membrane, plain_eigenvalues, problem_of

import numpy as np
import pytest
import scipy.stats
import ufl
from dolfinx import fem, mesh

import dolfinx_sbsm as sbsm
from dolfinx_sbsm import Derived, Eigenvalue

FREQUENCY = Derived(lambda x: np.sqrt(x) / (2 * np.pi), Eigenvalue(0), name="frequency")
RATIO = (Eigenvalue(2) - Eigenvalue(1)) / Eigenvalue(0)


@cache
def solved():
    s = membrane()
    s.problem = problem_of(s)
    s.solution = sbsm.Solver(s.problem, outputs=[FREQUENCY, RATIO]).solve(1000)
    assert (s.solution.method, s.solution.converged) == ("subspace", True)
    s.samples = s.solution.samples(np.arange(30))
    x = plain_eigenvalues(s, s.samples)
    s.exact = np.column_stack([np.sqrt(x[:, 0]) / (2 * np.pi), (x[:, 2] - x[:, 1]) / x[:, 0]])
    return s


@pytest.mark.parallel
def test_declared_outputs_meet_rtol():
    s = solved()
    for output, exact in zip((FREQUENCY, RATIO), s.exact.T, strict=True):
        values = s.solution.evaluate(output)
        assert np.sqrt(np.mean((values[:30] - exact) ** 2)) < 0.015 * exact.std()
        assert 0 < s.solution.error(output) <= 0.01
        for solves in (0, 4):
            mean = s.solution.expectation(output, full_solves=solves)
            assert mean.value == pytest.approx(values.mean(), abs=0.02 * values.std())
        chance = s.solution.probability(output, np.quantile(values, 0.9))
        assert chance.low < 0.1 < chance.high
    assert "frequency:" in repr(s.solution)
    assert sbsm.monte_carlo(s.problem, [FREQUENCY, RATIO], 3) == pytest.approx(s.exact[:3])


def test_a_declared_output_gets_the_modes_that_it_needs():
    s = solved()
    phase = Derived(lambda x: np.sin(x / 300), Eigenvalue(2))
    declared = sbsm.Solver(s.problem, method="subspace", outputs=[phase]).solve(1000)
    assert (declared.method, declared.converged) == ("subspace", True)
    assert declared.error(phase) <= 0.01 < s.solution.error(phase)


def test_a_surrogate_of_a_gap():
    s = solved()
    function, xi = pickle.loads(pickle.dumps(s.solution.surrogate([RATIO]))), s.samples[s.g]
    assert np.std(function(xi)[:, 0] - s.exact[:, 1]) < 0.015 * s.exact[:, 1].std()
    steps = 1e-5 * np.eye(xi.shape[1])
    slopes = (function(xi[0] + steps) - function(xi[0] - steps)) / 2e-5
    assert function.jacobian(xi[0]) == pytest.approx(slopes.T, abs=1e-6)


def test_a_rare_frequency_and_its_sobol_indices():
    domain = mesh.create_unit_interval(COMM, 8)
    V = fem.functionspace(domain, ("Lagrange", 2))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    k, m = (sbsm.RandomVariable(domain, scipy.stats.lognorm(s)) for s in (0.08, 0.06))
    problem = sbsm.StochasticEigenproblem(
        k * laplace(u, v) * ufl.dx, m * u * v * ufl.dx, [clamped(V)]
    )
    # The frequency is √(k / m) / 2, whose logarithm has a standard deviation of 0.05.
    event = sbsm.Solver(problem).rare_event(FREQUENCY, np.exp(-0.2) / 2, below=True, cov=0.1)
    assert event.value == pytest.approx(scipy.stats.norm.sf(4), rel=0.3)
    indices = sbsm.Solver(problem).solve(300).sobol_indices(FREQUENCY, num_samples=4000)
    assert (indices.total[k], indices.total[m]) == pytest.approx((0.64, 0.36), abs=0.05)
