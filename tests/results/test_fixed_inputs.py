"""`predict(fixed=...)`, against closed forms and plain DOLFINx solves."""

from plain import COMM, Case, clamped, laplace, square

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy import stats

import dolfinx_sbsm as sbsm

CENTRE = (0.5, 0.5)


class Plate:
    """A load that hides a weak random conductivity."""

    def __init__(self, **timing):
        domain, V = square(8)
        self.load = sbsm.RandomVariable(domain, stats.norm(10, 3), name="load")
        self.g = sbsm.KarhunenLoeveField(V, sbsm.covariance.Matern(0.4, 2.5), 6, name="g")
        self.u, v = fem.Function(V), ufl.TestFunction(V)
        self.k = k = ufl.exp(0.01 * self.g)

        def form(u, rate, _):
            return (k * laplace(u, v) - self.load * v + (rate * v if timing else 0)) * ufl.dx

        self.case = Case(self.u, form, [clamped(V)], timing=timing)
        self.problem = self.case.problem


@pytest.mark.parallel
def test_errors_are_those_of_the_spread_that_is_left(folder):
    s = Plate()
    solution = sbsm.Solver(s.problem, rtol=0.02, outputs=[CENTRE]).solve(2000)
    held = solution.predict(2000, fixed={s.load: 16.0})
    samples = held.samples()
    assert np.all(samples[s.load] == 16.0)
    assert np.array_equal(samples[s.g], solution.predict(2000).samples()[s.g])

    truth = s.case.solve(held.samples(np.arange(60)))
    assert s.case.true_error(solution.predict(samples=samples), 60, truth) > 0.1
    error = s.case.true_error(held, 60, truth)
    assert held.method == "subspace" and held.converged and error < 0.025
    assert 0.5 < held.error_estimate / error < 2 and held.error(CENTRE) <= 0.02

    flux = sbsm.Point(s.k * s.u.dx(0), (0.2, 0.45))
    exact = sbsm.monte_carlo(s.problem, [flux], samples=held.samples(np.arange(200)))[:, 0]
    error = np.sqrt(np.mean((held.evaluate(flux)[:200] - exact) ** 2)) / exact.std()
    assert 0.5 < held.error(flux) / error < 2

    held.save(folder / "held.h5")
    again = sbsm.load(folder / "held.h5", COMM, s.problem)
    assert np.array_equal(again.samples()[s.g], samples[s.g])
    assert np.all(again.predict(10).samples()[s.load] == 16.0)
    indices = again.sobol_indices(CENTRE, num_samples=512)
    assert indices.total[s.load] == 0 and indices.total[s.g] > 0.8

    both = again.predict(100, fixed={s.g: np.ones(6)})
    assert both.converged and np.ptp(both.at(CENTRE)) < 1e-12
    one = sbsm.monte_carlo(s.problem, [CENTRE], samples=both.samples([0]))
    assert np.allclose(both.at(CENTRE), one, rtol=1e-8)


def test_a_fixed_field_with_many_samples_or_your_own():
    s, xi = Plate(), np.linspace(-2, 2, 6)
    solution = sbsm.Solver(s.problem).solve(1000)
    unit = sbsm.monte_carlo(s.problem, [CENTRE], samples={s.load: [1.0], s.g: [xi]}).item()
    many = solution.predict(2**17, sampler="sobol", fixed={s.g: xi})
    own = solution.predict(samples={s.load: np.linspace(5, 15, 200)}, fixed={s.g: xi})
    for held in (many, own):
        assert held.method == "subspace" and held.converged
        truth = unit * held.samples()[s.load][:, 0]
        assert np.sqrt(np.mean((held.at(CENTRE) - truth) ** 2)) < 0.0125 * truth.std()
    assert many.num_samples == 2**17 and abs(many.samples()[s.load].mean() - 10) < 1e-3


@pytest.mark.parametrize("method", ["subspace", "full"])
def test_marched_and_full_solutions(method, marching):
    kind = "marched" if method == "subspace" else "full"
    s, count = (Plate(times=np.linspace(0, 0.1, 6)), 500) if kind == "marched" else (Plate(), 40)
    held = sbsm.Solver(s.problem, 0.02, method).solve(count).predict(count, fixed={s.load: 2.0})
    assert held.method == method and ("marched" in repr(held)) == (kind == "marched")
    assert held.converged and s.case.true_error(held, 30) < 0.03


def test_modes_that_cannot_meet_rtol_there_warn():
    s = Plate()
    solution = sbsm.Solver(s.problem, rtol=0.05, max_rank=2).solve(500)
    with pytest.warns(sbsm.AccuracyWarning, match="max_rank=2"):
        held = solution.predict(500, fixed={s.load: 10.0})
    assert solution.converged and not held.converged and held.error_estimate > 0.05


def joined(laws, correlation):
    domain, V = square(2)
    inputs = [sbsm.RandomVariable(domain, law, name=name) for name, law in laws.items()]
    u, v = fem.Function(V), ufl.TestFunction(V)
    pairs = {(inputs[i], inputs[j]): rho for (i, j), rho in correlation.items()}
    problem = sbsm.StochasticProblem((u - sum(inputs)) * v * ufl.dx, u, correlation=pairs)
    return sbsm.Solver(problem).solve(500), inputs


@pytest.mark.parametrize("sampler", ["random", "lhs"])
def test_a_copula_gives_the_conditional_law(sampler):
    laws = {"a": stats.norm(1, 2), "b": stats.lognorm(0.5), "c": stats.norm()}
    solution, (a, b, c) = joined(laws, {(0, 1): 0.8, (1, 2): -0.5, (0, 2): -0.2})
    held = solution.predict(40_000, sampler=sampler, fixed={b: np.exp(0.5 * 1.5)})
    x, y = held.samples()[a][:, 0], held.samples()[c][:, 0]
    assert np.allclose([x.mean(), y.mean()], [1 + 2 * 0.8 * 1.5, -0.5 * 1.5], atol=0.02)
    assert np.allclose(np.cov(x, y), [[4 * 0.36, 2 * 0.2], [2 * 0.2, 0.75]], atol=0.03)
    assert held.method == "subspace" and np.allclose(held.at(CENTRE), x + y + np.exp(0.75))


@pytest.mark.parallel
def test_an_eigenproblem():
    domain, V = square(6)
    k, rho = (sbsm.RandomVariable(domain, stats.uniform(1, 1)) for _ in range(2))
    x, u, v = ufl.SpatialCoordinate(domain), ufl.TrialFunction(V), ufl.TestFunction(V)
    a, m = k * laplace(u, v) * ufl.dx, (1 + 0.1 * rho * x[0]) * u * v * ufl.dx
    problem = sbsm.StochasticEigenproblem(a, m, [clamped(V)], 2)
    held = sbsm.Solver(problem, method="subspace").solve(500).predict(500, fixed={k: 1.9})
    outputs = [sbsm.Eigenvalue(0), sbsm.Eigenvalue(1)]
    exact = sbsm.monte_carlo(problem, outputs, samples=held.samples(np.arange(30)))
    assert held.method == "subspace" and held.converged and np.all(held.samples()[k] == 1.9)
    assert np.all(np.abs(held.eigenvalues[:30] - exact).mean(axis=0) < 0.01 * exact.std(axis=0))


@pytest.mark.parallel
def test_bad_keys_and_values_are_refused():
    laws = {"a": stats.uniform(0, 1), "b": stats.poisson(3), "c": stats.norm()}
    solution, (a, b, c) = joined(laws, {(0, 1): 0.5})
    for fixed, kind, words in [
        ([c], TypeError, "must be a dict"),
        ({"c": 1.0}, ValueError, "key c, which is not an input"),
        ({sbsm.RandomVariable(a._mesh, name="d"): 1.0}, ValueError, "key d"),
        ({c: [1.0, 2.0]}, ValueError, r"1 finite number.*shape \(2,\)"),
        ({c: np.nan}, ValueError, "finite"),
        ({a: 2.0}, ValueError, "inside the support"),
        ({b: 2.0}, ValueError, "continuous"),
        *[({c: COMM.rank}, ValueError, "between ranks")] * (COMM.size > 1),
    ]:
        with pytest.raises(kind, match=words):
            solution.predict(10, fixed=fixed)
    with pytest.raises(ValueError, match="both samples and fixed"):
        solution.predict(samples=solution.samples(), fixed={c: 0.0})
