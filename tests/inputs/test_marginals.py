"""`field.with_marginal`, against SciPy's quantiles and plain DOLFINx solves."""

from plain import COMM, Case, clamped, integral, laplace, square

import basix.ufl
import numpy as np
import pytest
import scipy.special
import ufl
from dolfinx import fem, mesh
from scipy import stats
from ufl.algorithms import estimate_total_polynomial_degree

import dolfinx_sbsm as sbsm

INSIDE = np.array([[0.21, 0.33], [0.5, 0.5], [0.07, 0.8]])
KINDS = ["cubic", "linear", "quadrilaterals", "conditioned", "shifted", "cellwise", "quadrature"]
LAWS = {
    "lognormal": stats.lognorm(0.3, scale=2e11),
    "normal": stats.norm(2e11, 1e10),
    "weibull": stats.weibull_min(12, scale=3e8),
    "gamma": stats.gamma(0.5, scale=1e-12),
    "beta": stats.beta(2, 5, 0.1, 0.2),
    "uniform": stats.uniform(2, 2),
    "gumbel": stats.gumbel_r(10, 2),
    "truncated": stats.truncnorm(-3, 3, 30e9, 3e9),
    "bounded above": stats.weibull_max(2, 5),
    "triangular": stats.triang(0.3),
    "student": stats.t(4),
    "two peaks": stats.Mixture([stats.Normal(mu=-2), stats.Normal(mu=2, sigma=0.7)]),
}


def reader(expression, points=INSIDE):
    compiled = fem.Expression(expression, points, COMM)
    return lambda on: compiled.eval(on, np.arange(on.topology.index_map(2).size_local)).ravel()


def normal_score(law, x):
    above = law.sf(x) if hasattr(law, "sf") else law.ccdf(x)
    return np.where(above < 0.5, -scipy.special.ndtri(above), scipy.special.ndtri(law.cdf(x)))


def cases(names, quick):
    return [name if name in quick else pytest.param(name, marks=pytest.mark.long) for name in names]


@pytest.mark.parametrize("name", cases(LAWS, ["lognormal", "gamma", "gumbel", "truncated"]))
def test_the_law_holds_into_the_tails_and_the_support_beyond(name):
    law, (domain, Q) = LAWS[name], square(1)
    g = sbsm.RandomField(Q, [lambda x: 1e-3 * (1 + x[0])])
    k = g.with_marginal(law)
    read = reader(k, INSIDE[:1])

    def at(z):
        g.assign(z)
        return read(domain)[0]

    z = np.linspace(-6, 6, 241)
    error = np.abs(normal_score(law, np.array([at(one) for one in z])) - z).max()
    assert error < (2e-3 if name == "two peaks" else 3e-4)
    far = np.array([at(one) for one in np.sinh(np.linspace(-7, 7, 2001))])
    low, high = law.support()
    assert np.isfinite(far).all() and low <= far.min() and far.max() <= high
    assert np.all(np.diff(far) >= 0)
    assert estimate_total_polynomial_degree(k) <= 6


def fields(kind):
    cell = mesh.CellType.quadrilateral if kind == "quadrilaterals" else mesh.CellType.triangle
    domain, Q = square(4, {"cubic": 3, "quadrilaterals": 2}.get(kind, 1), cell_type=cell)
    kernel = sbsm.covariance.Exponential(0.5, separable=kind == "quadrilaterals")
    if kind == "conditioned":
        return domain, sbsm.KarhunenLoeveField(Q, kernel, 6, observations=([(0.5, 0.5)], [2.0]))
    if kind == "shifted":
        modes = [lambda x: 1 + x[0], lambda x: np.sin(5 * x[1])]
        return domain, sbsm.RandomField(Q, modes, stats.norm([1.0, -2.0], [0.5, 3.0]))
    if kind == "cellwise":
        Q = fem.functionspace(domain, ("DG", 0))
    if kind == "quadrature":
        element = basix.ufl.quadrature_element("triangle", points=INSIDE, weights=np.ones(3) / 6)
        Q = fem.functionspace(domain, element)
        return domain, sbsm.RandomField(Q, [lambda x: 1 + x[0], lambda x: np.sin(5 * x[1])])
    return domain, sbsm.KarhunenLoeveField(Q, kernel, 6)


@pytest.mark.parallel
@pytest.mark.parametrize("kind", cases(KINDS, ["cubic", "conditioned", "shifted"]))
def test_the_field_is_standardised_between_its_nodes(kind):
    (domain, g), law = fields(kind), LAWS["gamma"]
    read, ours = reader(g), reader(g.with_marginal(law))
    centre, spread = g.distribution.mean() * np.ones(g.dimension), g.distribution.std()

    def at(z):
        g.assign(centre + spread * z)
        return read(domain)

    mean = at(np.zeros(g.dimension))
    sigma = np.sqrt(sum((at(unit) - mean) ** 2 for unit in np.eye(g.dimension)))
    z = (at(np.random.default_rng(0).normal(size=g.dimension)) - mean) / sigma
    assert np.allclose(normal_score(law, ours(domain)), z, rtol=0, atol=2e-4)


@pytest.mark.parametrize("name", ["lognormal", "weibull"])
def test_a_point_with_no_variance_has_the_median(name):
    domain, Q = square(2)
    vertices = np.array([[0.0, 0.0], [1.0, 0.0], [0.0, 1.0]])
    g = sbsm.RandomField(Q, [lambda x: np.maximum(x[0] - 0.5, 0)])
    g.assign(3.0)
    values = reader(g.with_marginal(LAWS[name]), vertices)(domain)
    still = reader(ufl.SpatialCoordinate(domain)[0], vertices)(domain) <= 0.5
    assert np.allclose(values[still], LAWS[name].median(), rtol=1e-5)
    assert np.allclose(values[~still], LAWS[name].ppf(scipy.special.ndtr(3)), rtol=1e-5)
    assert np.isfinite(integral(g.with_marginal(LAWS[name]) * ufl.dx))


def conduction(V, k):
    v = ufl.TestFunction(V)
    return Case(fem.Function(V), lambda u, *_: (k * laplace(u, v) - v) * ufl.dx, [clamped(V)])


@pytest.mark.parallel
@pytest.mark.parametrize(
    "law",
    [
        stats.gamma(11, scale=2e10),
        pytest.param(stats.beta(3, 3, 1e-12, 4e-12), marks=pytest.mark.long),
        pytest.param(stats.gumbel_r(10, 1.5), marks=pytest.mark.long),
    ],
)
def test_it_is_reduced_as_well_as_an_exponential(law, folder):
    _, V = square(10)
    g = sbsm.KarhunenLoeveField(V, sbsm.covariance.Matern(0.5, 2.5), 5)
    case = conduction(V, g.with_marginal(law))
    solution = sbsm.Solver(case.problem).solve(5000)
    lognormal = sbsm.Solver(conduction(V, ufl.exp(0.3 * g)).problem).solve(5000)
    assert solution.method == "subspace" and solution.converged
    assert solution.rank <= 1.5 * lognormal.rank
    assert case.true_error(solution, 40) < 0.015
    solution.save(folder / "marginal.h5")
    again = sbsm.load(folder / "marginal.h5", COMM, conduction(V, g.with_marginal(law)).problem)
    assert np.array_equal(again.coefficients, solution.coefficients)


@pytest.mark.parallel
def test_unsuitable_fields_and_laws_are_refused():
    domain, Q = square(2)
    g, law = sbsm.RandomField(Q, [lambda x: 1 + x[0]]), stats.gamma(3)
    vectors = fem.functionspace(domain, ("Lagrange", 1, (2,)))
    uniform = sbsm.RandomField(Q, [lambda x: 1 + x[0]], stats.uniform(-1, 2))
    for field, given, kind, words in [
        (uniform, law, ValueError, "Gaussian field"),
        (sbsm.RandomField(vectors, [lambda x: x[:2]]), law, ValueError, "scalar field"),
        (sbsm.RandomField(Q, [lambda x: 0 * x[0]]), law, ValueError, "zero everywhere"),
        (g, stats.poisson(3), ValueError, "continuous"),
        (g, stats.gamma, TypeError, "frozen"),
        (g, stats.gamma([2, 3]), ValueError, "parameters"),
        (g, stats.uniform(1e20, 1), ValueError, "round to one number"),
    ]:
        with pytest.raises(kind, match=words):
            field.with_marginal(given)
    comb = stats.rv_histogram((np.arange(41) % 2 == 0, np.arange(42.0)), density=False)
    with pytest.warns(sbsm.AccuracyWarning, match="follows this distribution only"):
        g.with_marginal(comb)
