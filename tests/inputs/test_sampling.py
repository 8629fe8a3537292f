"""Distributions, seeds, correlations and the user's own samples, as sources of samples."""

import copy

from plain import COMM, square

import numpy as np
import pytest
from scipy import stats

import dolfinx_sbsm as sbsm
from dolfinx_sbsm._inputs.correlation import correlate
from dolfinx_sbsm._inputs.sampling import make_source, support, typical
from dolfinx_sbsm._inputs.sketch import same_sketch, sketch

SAMPLERS = ["random", "sobol", "lhs"]
modern = pytest.mark.skipif(not hasattr(stats, "Binomial"), reason="needs SciPy 1.16")


@pytest.fixture
def space():
    return square(1)[1]


def drawn(inputs, count=8192, seed=0, sampler="random"):
    source = make_source(COMM, inputs, count, seed, sampler, None)
    return np.hstack(source.rows(slice(0, count)))


def test_seeds_give_the_samples_of_the_first_release(space):
    laws = [stats.norm(1, 2), stats.uniform(), stats.gamma(2), stats.poisson(40, loc=3)]
    inputs = [sbsm.RandomVariable(space.mesh, law) for law in laws]
    then = [
        [-3.04743316933, 0.897303798633, 2.29845041518, 41.0],
        [-1.38168383978, 0.422969972249, 0.715547673768, 43.0],
        [2.65548464869, 0.701795881414, 1.28023504164, 54.0],
    ]
    for sampler, row in zip(SAMPLERS, then, strict=True):
        assert drawn(inputs, 300, 5, sampler)[-1] == pytest.approx(row, rel=1e-9)


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_a_shifted_discrete_distribution_keeps_its_values(sampler, space):
    table = stats.rv_discrete(values=([0, 1], [0.7, 0.3]))
    for law in (stats.bernoulli(0.3, loc=0.5), stats.binom(1, 0.3, 0.5), table(loc=0.5)):
        xi = drawn([sbsm.RandomVariable(space.mesh, law)], sampler=sampler)
        assert np.unique(xi).tolist() == [0.5, 1.5]
        assert xi.mean() == pytest.approx(0.8, abs=0.02)


@modern
@pytest.mark.parametrize("sampler", SAMPLERS)
def test_scipys_newer_distributions(sampler, space):
    mixture = stats.Mixture([stats.Normal(mu=-1), stats.Normal(mu=3)], weights=[0.75, 0.25])
    laws = [stats.truncate(stats.Normal(), lb=0), stats.Binomial(n=4, p=0.5), mixture]
    inputs = [sbsm.RandomVariable(space.mesh, law) for law in laws]
    inputs.append(sbsm.RandomProcess(space.mesh, [np.sin, np.cos], stats.Normal(mu=[1.0, 5.0])))
    xi, means = drawn(inputs, 2048, sampler=sampler), [np.sqrt(2 / np.pi), 2, 0, 1, 5]
    assert xi.mean(axis=0) == pytest.approx(means, abs=0.12)
    assert xi.std(axis=0) == pytest.approx([np.sqrt(1 - 2 / np.pi), 1, 2, 1, 1], rel=0.06)
    source = make_source(COMM, inputs, 1, 0, sampler, None)
    assert source.discrete == [False, True, False, False]
    assert np.hstack(typical(source))[0] == pytest.approx(means, abs=1e-6)
    assert support(source)[1] == (0, 4)
    assert copy.copy(inputs[1].distribution).mean() == 2


@pytest.mark.parallel
@pytest.mark.parametrize(
    "make", [np.random.default_rng, np.random.SeedSequence, np.random.PCG64, np.random.RandomState]
)
def test_a_generator_is_a_seed(make, space):
    inputs = [sbsm.RandomVariable(space.mesh)]
    first, again, other = (drawn(inputs, 5, make(n)) for n in (0, 0, 1))
    assert np.array_equal(first, again)
    assert not np.any(first == other)
    generator = np.random.default_rng()  # another on each rank
    first, second = (drawn(inputs, 5, generator) for _ in range(2))
    assert np.array_equal(first, COMM.bcast(first))
    assert not np.any(first == second)


def test_gaps_in_samples_are_refused(space):
    k = sbsm.RandomVariable(space.mesh)
    masked = np.ma.masked_equal([1, 2, -9999], -9999)
    for xi in (masked, list(masked), list(masked[:, None]), [[x] for x in masked], [1, 2, None]):
        with pytest.raises(ValueError, match="first being row 2"):
            make_source(COMM, [k], None, 0, "random", {k: xi})
    with pytest.raises(TypeError, match="dates or durations"):
        make_source(COMM, [k], None, 0, "random", {k: np.array([1, "NaT"], "timedelta64[s]")})
    with pytest.raises(ValueError, match="a gap"):
        k.assign(masked[2:])
    with pytest.raises(ValueError, match="masked at some points"):
        sbsm.RandomField(space, [lambda x: np.ma.masked_less(x[0], 2)])
    whole = make_source(COMM, [k], None, 0, "random", {k: masked[:2]})
    assert whole.rows(slice(0, 2))[0].tolist() == [[1], [2]]


def test_gaps_in_pandas_samples_are_refused(space):
    pd, k = pytest.importorskip("pandas"), sbsm.RandomVariable(space.mesh)
    column = pd.Series([1, 2, pd.NA], dtype="Int64")
    for xi in (column, column.to_frame(), column.astype(object), column.array):
        with pytest.raises(ValueError, match="first being row 2"):
            make_source(COMM, [k], None, 0, "random", {k: xi})
        assert make_source(COMM, [k], None, 0, "random", {k: xi[:2]}).count == 2


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_a_copula_keeps_the_margins_and_sets_the_correlations(sampler, space):
    laws = [stats.lognorm(0.5), stats.norm(), stats.uniform(2, 3), stats.gumbel_r()]
    a, b, c, d = inputs = [sbsm.RandomVariable(space.mesh, law) for law in laws]
    joined = correlate(inputs, {(c, a): 0.7, (a, d): -0.4})
    source = make_source(COMM, joined, 8192, 0, sampler, None)
    assert source.correlated
    expected = np.array([[1, 0, 0.7, -0.4], [0, 1, 0, 0], [0.7, 0, 1, 0], [-0.4, 0, 0, 1]])
    z = np.random.default_rng(0).normal(size=(8192, 4))
    every = slice(0, 8192)
    for batch in (
        source.rows(every),
        source.independent(1, 8192).rows(every),
        source.from_normal(z),
    ):
        scores = [stats.norm.ppf(law.cdf(xi[:, 0])) for law, xi in zip(laws, batch, strict=True)]
        assert min(stats.kstest(score, "norm").pvalue for score in scores) > 1e-3
        assert np.corrcoef(scores) == pytest.approx(expected, abs=0.035)
    indices = np.array([700, 3, 701, 3])
    assert np.array_equal(np.hstack(source.take(indices)), np.hstack(source.rows(every))[indices])
    assert not same_sketch(sketch(joined), sketch(correlate(inputs, {(c, a): 0.7, (a, d): -0.41})))
    assert not same_sketch(sketch(joined), sketch(correlate(inputs, {(c, a): 0.7, (b, d): -0.4})))
    assert np.array_equal(drawn(correlate(inputs, {(a, b): 0.0}), 9), drawn(inputs, 9))


def test_bad_correlations_are_refused(space):
    a, b, c, stranger = (sbsm.RandomVariable(space.mesh, name=name) for name in "abcs")
    g = sbsm.RandomField(space, [lambda x: x[0]])
    for correlation, kind, message in [
        ({(a, b): 0.9, (b, c): 0.9}, ValueError, "matrix of a, b, c is not positive definite"),
        ({(a, b): 1.0}, ValueError, "strictly between"),
        ({(a, b): np.nan}, ValueError, "strictly between"),
        ({(a, b): 0.1, (b, a): 0.2}, ValueError, "two different"),
        ({(a, a): 0.5}, ValueError, "with itself"),
        ({(a, stranger): 0.5}, ValueError, "s, which is not in the problem"),
        ({(a, g): 0.5}, TypeError, "joins RandomVariables"),
        ({a: 0.5}, TypeError, "a pair"),
        ({(a, b): "high"}, TypeError, "must be a number"),
        (np.eye(3), TypeError, "must be a dict"),
    ]:
        with pytest.raises(kind, match=message):
            correlate([a, b, c, g], correlation)


def test_normal_coordinates_reach_far_into_both_tails(space):
    laws = [stats.norm(1, 2), stats.lognorm(0.5), stats.expon(), stats.uniform(-1, 1)]
    laws += [stats.bernoulli(1e-12, loc=0.5), stats.poisson(3)]
    source = make_source(
        COMM, [sbsm.RandomVariable(space.mesh, d) for d in laws], 1, 0, "random", None
    )
    z = np.array([-12.0, -7.5, 0, 6.5, 7.5, 12])
    xi = np.hstack(source.from_normal(np.tile(z[:, None], 6))).T
    assert xi[0] == pytest.approx(1 + 2 * z)
    assert xi[1] == pytest.approx(np.exp(0.5 * z), rel=1e-10)
    assert xi[2] == pytest.approx(-stats.norm.logsf(z), rel=1e-10, abs=0)
    assert xi[3] == pytest.approx(-stats.norm.sf(z), abs=1e-15)
    assert xi[4].tolist() == [0.5] * 4 + [1.5] * 2
    assert np.isfinite(xi[5]).all()
    assert xi[5, 3] == np.argmax(stats.poisson(3).sf(np.arange(99)) <= stats.norm.sf(6.5))
