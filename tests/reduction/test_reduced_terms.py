"""The ways in which a term that is no polynomial is reduced, each against plain DOLFINx."""

import cases
from plain import COMM, Case, clamped, laplace, side, square

import basix.ufl
import numpy as np
import pytest
import scipy.stats
import ufl
from dolfinx import fem, mesh
from ufl import dx

import dolfinx_sbsm as sbsm
from dolfinx_sbsm._reduction.tensors import PolynomialTerm
from dolfinx_sbsm._results.solution import data_of


@pytest.mark.parallel
def test_a_smooth_lognormal_coefficient_is_interpolated():
    domain, V = square(16)
    g, (u, v) = cases.smooth_field(domain, 6, 1.0, None), cases.unknown(V)
    case = Case(u, lambda u, *_: (1e-9 * ufl.exp(0.3 * g) * laplace(u, v) - v) * dx, [clamped(V)])
    solution = sbsm.Solver(case.problem).solve(5000)
    assert solution.method == "subspace"
    assert not data_of(solution).expansion.surrogate.systems[0].cubatures
    assert case.true_error(solution) < 0.0125


@pytest.mark.parallel
def test_a_history_is_followed_on_the_modes_and_saved(folder):
    """A bar is loaded past its yield stress, which varies along it, and is unloaded."""
    E, H, peak, cells = 200e9, 20e9, 400e6, 12
    domain = mesh.create_unit_interval(COMM, cells)
    V, t = fem.functionspace(domain, ("Lagrange", 1)), fem.Constant(domain, 0.0)
    u, v = cases.unknown(V)
    Q = fem.functionspace(domain, basix.ufl.quadrature_element("interval", degree=2))
    plastic, hardened, measure = fem.Function(Q), fem.Function(Q), dx(degree=2)
    level, slope = (sbsm.RandomVariable(domain, scipy.stats.uniform(a, 6e7)) for a in (2.5e8, 0))
    trial = E * (u.dx(0) - plastic)
    limit = level + slope * ufl.SpatialCoordinate(domain)[0] + H * hardened
    slip = ufl.max_value(abs(trial) - limit, 0) / (E + H)
    pull = peak * (1 - abs(1 - t)) * v * ufl.ds
    problem = sbsm.StochasticProblem(
        (trial - E * slip * ufl.sign(trial)) * v.dx(0) * measure - pull,
        u,
        [clamped(V, side(0, 0))],
        times=[0.5, 1.0, 1.5],
        t=t,
        history={plastic: plastic + slip * ufl.sign(trial), hardened: hardened + slip},
    )
    solution = sbsm.Solver(problem, method="subspace").solve(3000)
    assert solution.method == "subspace"
    solution.save(folder / "bar.h5")
    for found in (solution, sbsm.load(folder / "bar.h5", COMM, problem).predict(500, seed=1)):
        xi = found.samples()
        exact = peak / 2 / E + (peak - xi[level] - xi[slope] / 2)[:, 0] / H
        assert found.converged
        assert np.sqrt(np.mean((found.at([1.0]) - exact) ** 2)) < 0.0125 * exact.std()


@pytest.mark.parallel
def test_many_points_to_a_dof_are_projected_through_sparse_matrices(monkeypatch):
    domain, V = square(8, degree=2)
    g, (u, v) = cases.smooth_field(domain, 12, 0.5, None), cases.unknown(V)

    def form(u, *_):
        return (ufl.exp(0.5 * g) * (laplace(u, v) + 3 * u.dx(0) * v) - v) * dx(degree=10)

    case, calls, original = Case(u, form, [clamped(V)]), [], PolynomialTerm._add_assembled
    monkeypatch.setattr(
        PolynomialTerm, "_add_assembled", lambda *given: calls.append(original(*given))
    )
    solution = sbsm.Solver(case.problem, method="subspace").solve(2000)
    assert solution.method == "subspace"
    assert COMM.allreduce(len(calls))
    assert case.true_error(solution, 50) < 0.0125
