"""Outputs that are zero, or not finite, in all but a few samples."""

import warnings
from types import SimpleNamespace

import cases
from plain import COMM, boundary_dofs, laplace, side

import numpy as np
import pytest
import scipy.stats
import ufl
from dolfinx import fem, mesh

import dolfinx_sbsm as sbsm
from dolfinx_sbsm import AccuracyWarning

CELLS, N, SPOT = 24, 3000, 0.3


def relative_error(values, truth):
    return np.sqrt(np.mean((values - truth) ** 2)) / truth.std()


@pytest.fixture(scope="module")
def wall():
    """A unit temperature drop over layers: each takes its share of the thermal resistance."""
    domain = mesh.create_unit_interval(COMM, CELLS)
    V, layers = (fem.functionspace(domain, e) for e in (("Lagrange", 1), ("DG", 0)))
    u, v = fem.Function(V), ufl.TestFunction(V)
    g = sbsm.KarhunenLoeveField(layers, sbsm.covariance.Matern(0.1, 1.5), 16)
    bcs = [fem.dirichletbc(x, boundary_dofs(V, side(0, x)), V) for x in (0.0, 1.0)]
    problem = sbsm.StochasticProblem(ufl.exp(0.6 * g) * laplace(u, v) * ufl.dx, u, bcs)
    plain = sbsm.Solver(problem).solve(N)
    owned = layers.dofmap.index_map.size_local
    order = np.argsort(np.concatenate(COMM.allgather(layers.tabulate_dof_coordinates()[:owned, 0])))
    modes = []
    for xi in np.eye(g.dimension):
        g.assign(xi)
        modes.append(np.concatenate(COMM.allgather(g.x.array[:owned]))[order])
    resistance = np.exp(-0.6 * plain.samples()[g] @ np.array(modes))
    slopes = resistance / resistance.mean(axis=1, keepdims=True)
    limit = fem.Constant(domain, 1.0)
    return SimpleNamespace(problem=problem, u=u, plain=plain, slopes=slopes, limit=limit)


def rare(wall, kind, share):
    """An output that is nonzero in a share of the samples, and its values."""
    excess = ufl.max_value(wall.u.dx(0) - wall.limit, 0)
    at_spot = wall.slopes[:, int(SPOT * CELLS)]
    decisive = wall.slopes.max(axis=1) if kind in ("integral", "peak") else at_spot
    wall.limit.value = limit = np.quantile(decisive, 1 - share)
    return {
        "point": lambda: (sbsm.Point(excess, SPOT), np.maximum(at_spot - limit, 0)),
        "integral": lambda: (excess * ufl.dx, np.maximum(wall.slopes - limit, 0).mean(axis=1)),
        "peak": lambda: (sbsm.Maximum(excess), np.maximum(decisive - limit, 0)),
        "indicator": lambda: (
            sbsm.Point(ufl.conditional(wall.u.dx(0) > wall.limit, 1.0, 0.0), SPOT),
            1.0 * (at_spot > limit),
        ),
    }[kind]()


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("kind", "share"),
    [("point", 0.008)]
    + [
        pytest.param(*case, marks=pytest.mark.long)
        for case in [("point", 0.0005), ("integral", 0.005), ("peak", 0.002), ("indicator", 0.02)]
    ],
)
def test_a_declared_output_meets_rtol_where_it_is_not_zero(wall, kind, share):
    output, truth = rare(wall, kind, share)
    solution = sbsm.Solver(wall.problem, outputs=[output], method="subspace").solve(N)
    assert (solution.method, solution.converged) == ("subspace", True)
    assert relative_error(solution.evaluate(output), truth) < 0.0125
    assert "does not vary" not in repr(solution)


@pytest.mark.long
@pytest.mark.parallel
@pytest.mark.parametrize("share", [0.003, 0.04])
def test_the_error_of_a_declared_field_is_measured_where_it_is_not_zero(wall, share):
    wall.limit.value = limit = np.quantile(wall.slopes.max(axis=1), 1 - share)
    excess, truth = ufl.max_value(wall.u.dx(0) - wall.limit, 0), np.maximum(wall.slopes - limit, 0)
    field = sbsm.Field(excess)
    solution = sbsm.Solver(wall.problem, 0.05, "subspace", outputs=[field]).solve(N)
    assert (solution.method, solution.converged) == ("subspace", True)
    with warnings.catch_warnings():  # single cells are not held to rtol
        warnings.simplefilter("ignore", AccuracyWarning)
        values = solution.evaluate(sbsm.Point(excess, (np.arange(CELLS)[:, None] + 0.5) / CELLS))
    true = np.sqrt(np.mean((values - truth) ** 2) / truth.var(axis=0).mean())
    assert true < 0.05
    assert solution.error(field) == pytest.approx(true, rel=0.5, abs=1e-9)


@pytest.mark.parallel
def test_a_query_measures_an_output_where_it_is_not_zero(wall):
    output, truth = rare(wall, "point", 0.003)
    solution = sbsm.Solver(wall.problem, 0.1, method="subspace").solve(N)
    with pytest.warns(AccuracyWarning, match="is off by"):
        true = relative_error(solution.evaluate(output), truth)
    assert true / 3 < solution.error(output) < 3 * true


def line(cells):
    """u = a + b x."""
    domain = mesh.create_unit_interval(COMM, cells)
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, v = fem.Function(V), ufl.TestFunction(V)
    a, b = sbsm.RandomVariable(domain), sbsm.RandomVariable(domain)
    bcs = [sbsm.dirichletbc(a + x * b, boundary_dofs(V, side(0, x)), V) for x in (0.0, 1.0)]
    return sbsm.StochasticProblem(laplace(u, v) * ufl.dx, u, bcs), u, a, b


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (lambda u: u + 1e3 * ufl.max_value(u - 4.6, 0), lambda u: u + 1e3 * np.maximum(u - 4.6, 0)),
        pytest.param(lambda u: ufl.exp(4 * u), lambda u: np.exp(4 * u), marks=pytest.mark.long),
    ],
)
def test_an_integral_is_right_in_its_tail_at_very_many_samples(ours, theirs):
    problem, u, a, b = line(300)
    solution, J = sbsm.Solver(problem).solve(20_000), ours(u) * ufl.dx(degree=1)
    assert solution.method == "subspace"
    xi = solution.samples()
    truth = theirs(xi[a] + xi[b] * (np.arange(300) + 0.5) / 300).mean(axis=1)
    assert relative_error(solution.evaluate(J), truth) < 1e-3


@pytest.mark.long
@pytest.mark.parallel
def test_a_declared_logarithm_is_finite_wherever_the_full_solution_is_positive():
    domain = mesh.create_unit_interval(COMM, 48)
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, v = fem.Function(V), ufl.TestFunction(V)
    k = sbsm.RandomVariable(domain, scipy.stats.lognorm(0.5, scale=90))
    F = (laplace(u, v) + k * u * v) * ufl.dx
    source = fem.dirichletbc(1.0, boundary_dofs(V, side(0, 0)), V)
    problem, far_end = sbsm.StochasticProblem(F, u, [source]), sbsm.Point(ufl.ln(u), 1.0)
    solution = sbsm.Solver(problem, outputs=[far_end], method="subspace").solve(10_000)
    assert (solution.method, solution.converged) == ("subspace", True)
    # The three-term recurrence of the discrete equation is solved by a hyperbolic cosine.
    s = solution.samples()[k][:, 0] / 48**2
    truth = -np.log(np.cosh(48 * np.arccosh((1 + s / 3) / (1 - s / 6))))
    assert relative_error(solution.evaluate(far_end), truth) < 0.0125


@pytest.mark.parallel
def test_values_that_are_not_finite_are_counted_and_left_out():
    problem, u, a, _ = line(4)
    solution, root = sbsm.Solver(problem).solve(2000), sbsm.Point(ufl.sqrt(u + 1), 0.0)
    shifted = solution.samples()[a][:, 0] + 1
    values, said = np.sqrt(shifted[shifted > 0]), f"in {np.sum(shifted < 0)} of 2,000 samples"
    with pytest.warns(AccuracyWarning, match=said):
        solution.evaluate(root)
    with pytest.warns(AccuracyWarning, match=said):
        assert solution.expectation(root).value == pytest.approx(values.mean())
    with pytest.warns(AccuracyWarning, match=said):
        chance = solution.probability(root, 1.0)
    assert chance.value == pytest.approx(np.mean(values > 1))
    assert chance.low < np.sum(values > 1) / 2000 < 1 - np.sum(values <= 1) / 2000 < chance.high
    with pytest.warns(AccuracyWarning, match="Sobol indices leave out"):
        solution.sobol_indices(root, num_samples=256)


@pytest.mark.parallel
def test_an_output_that_is_never_finite_is_not_called_constant():
    problem, u, _, _ = line(4)
    never = sbsm.Point(ufl.sqrt(-1 - u**2), 0.0)
    with pytest.warns(AccuracyWarning, match="not finite .* in 200 of 200 samples"):
        solution = sbsm.Solver(problem, outputs=[never]).solve(200)
    assert "does not vary" not in repr(solution)
    with pytest.warns(AccuracyWarning, match="not finite"):
        chance = solution.probability(never, 0.0)
    assert (np.isnan(chance.value), chance.low, chance.high) == (True, 0, pytest.approx(1))


@pytest.mark.parallel
def test_a_probability_leaves_unsolved_samples_out_of_both_counts():
    domain = mesh.create_unit_interval(COMM, 2)
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, v = fem.Function(V), ufl.TestFunction(V)
    u.x.array[:] = 1.0
    a = sbsm.RandomVariable(domain)
    problem = sbsm.StochasticProblem((laplace(u, v) + (u**2 - a) * v) * ufl.dx, u)
    with pytest.warns(AccuracyWarning, match="did not converge for 2 of 8"):
        solution = sbsm.Solver(problem, method="full").solve(
            samples={a: [-1.0, -2.0, 1, 2, 3, 5, 6, 7]}
        )
    with pytest.warns(AccuracyWarning, match="leaves out 2 unsolved"):
        assert solution.probability(0.5, 2.0).value == 0.5


@pytest.mark.long
def test_full_solves_keep_few_held_out_solutions():
    solution = sbsm.Solver(line(4)[0], method="full").solve(400)
    assert len(solution._data.expansion.held_out.coefficients) == 48


@pytest.mark.long
def test_the_order_of_the_users_samples_does_not_make_outliers():
    case = cases.cubic()
    drawn = sbsm.Solver(case.problem).solve(8000).samples()
    order = np.argsort(next(iter(drawn.values()))[:, 0])
    solver, point = sbsm.Solver(case.problem, outputs=[(0.4, 0.5)]), (0.4, 0.5)
    solution = solver.solve(samples={one: xi[order] for one, xi in drawn.items()})
    assert (solution.method, solution.converged) == ("subspace", True)
    assert solution.full_solves < 1.5 * solver.solve(samples=drawn).full_solves
    exact = sbsm.monte_carlo(case.problem, [point], samples=solution.samples(slice(0, None, 80)))
    assert relative_error(solution.at(point)[::80], exact[:, 0]) < 0.0125
