"""`converged` speaks for all N samples: rare ones, other branches, and those with no solution."""

from cases import unknown
from plain import COMM, NEWTON, Case, boundary_dofs, clamped, laplace, largest, newton, side, square

import numpy as np
import pytest
import scipy.stats
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem
from ufl import dx

import dolfinx_sbsm as sbsm


def rod(cells, length=1.0):
    domain = mesh.create_interval(COMM, cells, [0, length])
    V = fem.functionspace(domain, ("Lagrange", 1))
    return domain, V, *unknown(V)


@pytest.mark.parallel
@pytest.mark.parametrize("kind", ["discrete", "threshold"])
def test_a_defect_in_a_handful_of_samples_is_in_the_answer(kind):
    domain, V, T, v = rod(20, 0.1)
    flux = sbsm.RandomVariable(domain, scipy.stats.uniform(9e3, 2e3))
    if kind == "discrete":
        cause = cracked = sbsm.RandomVariable(domain, scipy.stats.bernoulli(2e-4))
    else:
        cause = sbsm.RandomVariable(domain)
        cracked = ufl.conditional(cause > 3.55, 1.0, 0.0)
    x = ufl.SpatialCoordinate(domain)[0]
    k = 50 * (1 - 0.98 * cracked * ufl.conditional(abs(x - 0.045) < 0.005, 1, 0))
    F = k * laplace(T, v) * dx - flux * v * ufl.ds
    problem = sbsm.StochasticProblem(F, T, [clamped(V, side(0, 0))])
    solution = sbsm.Solver(problem).solve(50_000)

    xi = solution.samples()
    broken = xi[cause][:, 0] > (0.5 if kind == "discrete" else 3.55)
    exact = xi[flux][:, 0] / 50 * (0.1 + 0.01 * 49 * broken)
    assert solution.converged
    assert solution.method == "subspace"
    assert 3 < broken.sum() < 25
    assert np.sqrt(np.mean((solution.at([0.1]) - exact) ** 2)) < 0.0125 * exact.std()
    assert solution.probability([0.1], 50.0).value == pytest.approx(broken.mean())


@pytest.mark.long
def test_a_buckled_column_is_on_the_branch_that_load_steps_reach():
    domain, V, u, v = rod(24)
    load = sbsm.RandomVariable(domain, scipy.stats.uniform(3, 12))
    F = (laplace(u, v) + (2 * u**3 - load * u - 0.05) * v) * dx
    problem = sbsm.StochasticProblem(F, u, [clamped(V)])
    solution = sbsm.Solver(problem).solve(600)
    loads = solution.samples()[load][:, 0]
    in_full = sbsm.monte_carlo(problem, [[0.5]], 40)[:, 0]

    plain, steps, path = newton(F, u, [clamped(V)]), np.linspace(3, 15, 601), []
    for step in steps:
        load.assign(step)
        plain.solve()
        path.append(u.x.array.max())
    exact = np.interp(loads, steps, path)
    assert solution.converged
    assert solution.method == "subspace"
    assert np.abs(solution.at([0.5]) - exact).max() < 0.05 * exact.std()
    assert np.allclose(in_full, exact[:40], atol=2e-3)


@pytest.mark.long
@pytest.mark.parametrize("count", [200, pytest.param(300, marks=pytest.mark.parallel)])
def test_samples_without_a_solution_are_counted(count):
    """u + u² = z has no root below z = -1/4."""
    domain = mesh.create_unit_interval(COMM, 3)
    u, v = unknown(fem.functionspace(domain, ("DG", 0)))
    z = sbsm.RandomVariable(domain, scipy.stats.uniform(-0.35, 2))
    problem = sbsm.StochasticProblem((u + u**2 - z) * v * dx, u)
    with pytest.warns(sbsm.AccuracyWarning, match=rf"did not converge for \d+ of {count} samples"):
        solution = sbsm.Solver(problem).solve(count)
    assert solution.method == "subspace"
    xi, values = solution.samples()[z][:, 0], solution.at(0.5)
    rootless = xi < -0.25
    assert not solution.converged
    assert solution.unsolved_samples.tolist() == np.flatnonzero(rootless).tolist() != []
    assert np.isnan(values[rootless]).all()
    assert values[~rootless] == pytest.approx(np.sqrt(0.25 + xi[~rootless]) - 0.5, abs=1e-3)
    with pytest.warns(sbsm.AccuracyWarning, match="leaves out"):
        assert largest(solution.mean().x.array) == pytest.approx(np.nanmean(values))
    with pytest.warns(sbsm.AccuracyWarning, match="1 of 2 full solves did not converge"):
        full = sbsm.monte_carlo(problem, [0.5], samples={z: [2.0, -1.0]})
    assert full[:, 0] == pytest.approx([1, np.nan], nan_ok=True)


@pytest.mark.long
def test_samples_past_a_fold_have_no_value():
    domain, V, u, v = rod(32)
    load = sbsm.RandomVariable(domain, scipy.stats.uniform(0, 3.6))
    problem = sbsm.StochasticProblem((laplace(u, v) - load * ufl.exp(u) * v) * dx, u, [clamped(V)])
    with pytest.warns(sbsm.AccuracyWarning):
        solution = sbsm.Solver(problem, rtol=0.2).solve(600)
    assert solution.method == "subspace"
    loads, fold = solution.samples()[load][:, 0], 3.513830719  # Bratu's, in one dimension
    given = np.isfinite(solution.at([0.5]))
    assert not solution.converged
    assert np.count_nonzero(loads > fold + 0.005) > 5
    assert not given[loads > fold + 0.005].any()
    assert given[loads < fold - 0.02].all()
    assert np.array_equal(solution.unsolved_samples, np.flatnonzero(~given))


def test_a_switch_that_turns_on_another_is_nonlinear():
    domain, _, T, v = rod(8)
    boost = sbsm.RandomVariable(domain, scipy.stats.uniform(5, 30))
    heat = 300 + ufl.conditional(T > 280, 20, 0) + ufl.conditional(T > 310, boost, 0)
    problem = sbsm.StochasticProblem((laplace(T, v) + (T - heat) * v) * dx, T)
    solution = sbsm.Solver(problem).solve(300)
    exact = 320 + solution.samples()[boost][:, 0]
    assert solution.converged
    assert solution.method == "subspace"
    assert np.allclose(solution.at([0.3]), exact, atol=0.05)
    assert np.allclose(sbsm.monte_carlo(problem, [[0.3]], 20)[:, 0], exact[:20])


@pytest.mark.long
def test_a_thin_viscous_layer_leaves_no_sample_unsolved():
    domain, V, u, v = rod(200, 2.0)
    inflow = sbsm.RandomVariable(domain, scipy.stats.uniform(1, 0.1))
    F = (0.05 * laplace(u, v) + u * u.dx(0) * v) * dx
    left, right = (boundary_dofs(V, side(0, x)) for x in (0, 2))
    u.interpolate(lambda x: 1 - x[0])
    bcs = [sbsm.dirichletbc(inflow, left, V), fem.dirichletbc(-1.0, right, V)]
    solution = sbsm.Solver(sbsm.StochasticProblem(F, u, bcs)).solve(2000)
    assert solution.converged
    assert solution.method == "subspace"
    assert not len(solution.unsolved_samples)

    value = fem.Constant(domain, 0.0)
    plain = NonlinearProblem(
        F,
        u,
        bcs=[fem.dirichletbc(value, left, V), bcs[1]],
        petsc_options=NEWTON | {"snes_rtol": 1e-9},
        petsc_options_prefix="layer_",
    )
    u.interpolate(lambda x: -np.tanh(10 * (x[0] - 1.85)))
    inflows, misfits, states = solution.samples()[inflow][:, 0], [], []
    for n in np.argsort(-inflows)[:-40:10]:
        value.value = inflows[n]
        states.append(plain.solve().x.array.copy())
        misfits.append(solution.realization(n).x.array - states[-1])
    assert np.linalg.norm(misfits) < 0.015 * np.linalg.norm(states - np.mean(states, axis=0))


def rough(modes):
    """Few dofs under a fine rule, so that the quadrature and not the rank limits the error."""
    _, V = square(5, cell_type=mesh.CellType.quadrilateral)
    shapes = [lambda x, k=k: np.cos(k * x[0] + k**2) * np.sin(7 * k * x[1] + 1) for k in modes]
    g, (u, v) = sbsm.RandomField(V, shapes), unknown(V)
    return Case(
        u, lambda u, *_: (ufl.exp(0.6 * g) * laplace(u, v) - v) * dx(degree=8), [clamped(V)]
    )


@pytest.mark.parametrize("rtol", [1e-2, 1e-3, 1e-5])
@pytest.mark.long
def test_a_tighter_rtol_is_met_when_the_modes_span_every_dof(rtol):
    case = rough(range(1, 16))
    solution = sbsm.Solver(case.problem, rtol, method="subspace").solve(400)
    assert solution.converged
    assert solution.method == "subspace"
    assert case.true_error(solution, 400) < 1.25 * rtol


def test_a_rank_just_beyond_max_rank_ends_with_a_warning():
    domain, V, u, v = rod(2)
    k = sbsm.RandomVariable(domain, scipy.stats.uniform(1, 1))
    problem = sbsm.StochasticProblem((k * laplace(u, v) - v) * dx, u, [clamped(V)])
    with pytest.warns(sbsm.AccuracyWarning, match="max_rank=1"):
        assert not sbsm.Solver(problem, max_rank=1).solve(2000).converged


def test_a_prediction_in_which_every_sample_is_ill_posed_says_so():
    domain, V, u, v = rod(4)
    k = sbsm.RandomVariable(domain, scipy.stats.norm(10, 1))
    problem = sbsm.StochasticProblem((k * laplace(u, v) - v) * dx, u, [clamped(V)])
    solution = sbsm.Solver(problem).solve(200)
    with pytest.warns(sbsm.AccuracyWarning):
        predicted = solution.predict(samples={k: [[-3.0], [-2.0]]})
    assert predicted.ill_posed_samples.tolist() == [0, 1]
