"""The samples follow the distribution that the user meant, or the user is told."""

from plain import COMM, square

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy import stats

import dolfinx_sbsm as sbsm
from dolfinx_sbsm._inputs.sampling import draw
from dolfinx_sbsm._samples.laws import from_normal
from dolfinx_sbsm._samples.sources import Drawn

KERNEL = sbsm.covariance.Exponential(1.0, separable=True)


@pytest.fixture
def space():
    return square(2)[1]


@pytest.mark.parametrize("sampler", ["random", "sobol", "lhs"])
@pytest.mark.parametrize(
    "law",
    [
        stats.vonmises(2, loc=-3),
        stats.vonmises(kappa=8, loc=180, scale=20),
        stats.vonmises_line(2, 5, 3),
        stats.wrapcauchy(0.4, loc=-np.pi),
    ],
    ids=lambda law: law.dist.name,
)
def test_every_sampler_draws_a_circular_law_unwrapped(law, sampler, space):
    source = draw([sbsm.RandomVariable(space.mesh, law)], sampler, 64, 0)
    assert stats.kstest(source.rows(slice(0, 64))[0][:, 0], law.cdf).pvalue > 0.01


@pytest.mark.long
def test_a_file_keeps_the_samples_that_it_was_solved_for(space, folder, monkeypatch):
    u, v = fem.Function(space), ufl.TestFunction(space)
    angle = sbsm.RandomVariable(space.mesh, stats.vonmises(4, loc=2.5))
    problem = sbsm.StochasticProblem((u - angle) * v * ufl.dx, u)
    sbsm.Solver(problem).solve(200).save(folder / "new.h5")
    with monkeypatch.context() as earlier:  # releases that wrapped, and did not record it
        earlier.setattr(Drawn, "wrapped", True)
        old = sbsm.Solver(problem).solve(200)
        first = [old.samples([0])[angle]]
        old._data.sample_set.recipe = {"sampler": "random", "seed": 0, "first": first}
        old.save(folder / "old.h5")
    for name, wrapped in (("new.h5", False), ("old.h5", True)):
        loaded = sbsm.load(folder / name, COMM, problem)
        angles = loaded.samples()[angle][:, 0]
        assert angles == pytest.approx(loaded.at((0.5, 0.5)), abs=1e-5)
        assert (angles.max() <= np.pi) == wrapped


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("law", [stats.alpha(3.57), stats.mielke(10.4, 4.6), stats.levy_l()])
def test_far_quantiles_stay_in_the_support(law):
    z = np.array([-12.0, -9, -6, 0, 6, 9, 12])
    values, (low, high) = from_normal(law, z[:, None])[:, 0], law.support()
    assert np.all(np.isfinite(values) & (low <= values) & (values <= high))
    assert law.cdf(values) == pytest.approx(stats.norm.cdf(z), abs=1e-12)


def test_a_law_whose_quantiles_contradict_its_cdf_is_told(space):
    class Shifted(type(stats.logistic)):
        def cdf(self, x, *args, **kwds):
            return super().cdf(x - 1, *args, **kwds)

    with pytest.warns(sbsm.AccuracyWarning, match="not the inverse of its cdf"):
        sbsm.RandomVariable(space.mesh, Shifted(name="shifted")())


@pytest.mark.parametrize(
    "law",
    [
        stats.lognorm(0.1, scale=2e11),
        stats.lognorm(2.5, scale=1e-12),  # its mean is a small share of its deviation
        stats.norm(-20, 3),
        stats.uniform(0, 1),
        stats.cauchy(50, 1),
        stats.poisson(3),
    ],
    ids=lambda law: law.dist.name,
)
def test_a_law_for_the_values_of_a_field_is_told_from_one_for_its_coordinates(law, space):
    with pytest.warns(sbsm.AccuracyWarning, match="of modulus is centred on .* not of the field's"):
        sbsm.KarhunenLoeveField(space, KERNEL, 2, distribution=law, name="modulus")


def test_centred_coordinates_are_quiet(space):
    laws = [stats.uniform(-1, 2), stats.gamma(2, loc=-2), stats.t(1), stats.norm(0.05, 1.1)]
    laws += [stats.bernoulli(0.5, loc=-0.5), stats.norm([1.2, -0.7], 0.1)]
    for law in laws:
        assert sbsm.KarhunenLoeveField(space, KERNEL, 2, distribution=law).distribution is law


def test_a_subclass_of_the_separable_kernel_keeps_its_own_formula():
    class Scaled(sbsm.covariance.Exponential):
        def __call__(self, x, y):
            return 9 * super().__call__(x, y)

    space = square(8)[1]
    unit, scaled = (sbsm.KarhunenLoeveField(space, k, 1) for k in (KERNEL, Scaled(1.0, True)))
    assert scaled.eigenvalues == pytest.approx(9 * unit.eigenvalues, rel=0.02)


@pytest.mark.parametrize("nu", [100, 300, 500, 1000, 1e4])
def test_a_very_smooth_matern_kernel_is_nearly_the_squared_exponential(nu):
    r = np.linspace(0, 40, 801)[:, None]
    values = sbsm.covariance.Matern(1.0, nu)(r, r[:1])
    assert values == pytest.approx(np.exp(-(r**2) / 2), abs=0.3 / nu)
    assert np.linalg.eigvalsh(sbsm.covariance.Matern(1.0, nu)(r[:150], r[:150]))[0] > -1e-9


def test_the_two_formulas_of_the_matern_kernel_meet():
    r = np.linspace(0, 8, 81)[:, None]
    below, above = (sbsm.covariance.Matern(1.0, nu)(r, r[:1]) for nu in (100, 100 + 1e-9))
    assert above == pytest.approx(below, abs=1e-7)
