"""`Solver.posterior` on bars whose readings have a closed form."""

from types import SimpleNamespace

import cases
from mpi4py import MPI
from plain import COMM, clamped, laplace

import matplotlib
import numpy as np
import pytest
import scipy.special
import scipy.stats
import ufl
from dolfinx import fem, mesh

import dolfinx_sbsm as sbsm
from dolfinx_sbsm import plot

matplotlib.use("Agg")
normal, X = scipy.stats.norm, np.array([0.125, 0.5, 0.875])
GAUGES, READINGS, NOISE = X[:, None], np.array([0.03, 0.05, 0.015]), np.array([4e-3, 8e-3, 4e-3])
UNITS = np.column_stack([X * (1 - X) / 2, X * (1 - X**2) / 6])
"""The displacements under the loads 1 and x."""


def bar(comm=COMM):
    domain = mesh.create_unit_interval(comm, 8)
    V = fem.functionspace(domain, ("Lagrange", 1))
    (u, v), x, bcs = cases.unknown(V), ufl.SpatialCoordinate(domain)[0], [clamped(V)]
    a, b = sbsm.RandomVariable(domain), sbsm.RandomVariable(domain)
    problem = sbsm.StochasticProblem((laplace(u, v) - (a + b * x) * v) * ufl.dx, u, bcs)
    return SimpleNamespace(**locals())


def agrees(updated, inputs, mean, std, evidence, method="subspace"):
    assert updated.converged and updated.method == method
    assert updated.effective_samples >= updated.num_samples / 2 and updated.likelihood_error < 0.1
    samples = np.hstack([updated.samples()[one] for one in inputs])
    assert np.all(abs(samples.mean(axis=0) - mean) < 0.1 * np.asarray(std))
    assert samples.std(axis=0) == pytest.approx(std, rel=0.1)
    assert updated.log_evidence == pytest.approx(evidence, abs=0.2)


def linear(A, values, noise):
    """The posterior's mean and std, and the log evidence."""
    covariance = A @ A.T + np.diag(noise**2)
    gain = np.linalg.solve(covariance, A).T
    evidence = scipy.stats.multivariate_normal(cov=covariance).logpdf(values)
    return gain @ values, np.sqrt(np.diag(np.eye(len(gain)) - gain @ A)), evidence


def by_quadrature(laws, logs, points=400):
    """The same for any log-likelihood of a few variables, at the middles of equal probabilities."""
    levels = (np.arange(points) + 0.5) / points
    grid = np.reshape(np.meshgrid(*(law.ppf(levels) for law in laws)), (len(laws), -1))
    values = logs(*grid[:, :, None]).sum(axis=1)
    weights = scipy.special.softmax(values)
    std = np.sqrt((grid - grid @ weights[:, None]) ** 2 @ weights)
    return grid @ weights, std, scipy.special.logsumexp(values) - np.log(len(values))


@pytest.fixture(scope="module")
def updated():
    own = bar()
    own.peak = sbsm.Maximum(own.u, name="peak")
    own.solver = sbsm.Solver(own.problem, outputs=[own.peak])
    own.solution = own.solver.posterior([GAUGES], READINGS, NOISE)
    return own


@pytest.mark.parallel
def test_a_linear_problem_and_its_file(updated, folder):
    solution = updated.solution
    agrees(solution, [updated.a, updated.b], *linear(UNITS, READINGS, NOISE))
    assert (
        solution.full_solves < 100 and "peak" in str(solution) and "readings" not in str(solution)
    )
    assert len(set(COMM.allgather(str(solution)))) == 1
    solution.save(folder / "posterior.h5")
    for problem in (None, updated.problem):
        loaded = sbsm.load(folder / "posterior.h5", COMM, problem)
        assert str(loaded) == str(solution) and loaded.log_evidence == solution.log_evidence
        assert loaded.expectation((0.5,)).low == pytest.approx(solution.expectation((0.5,)).low)


def test_intervals_use_the_effective_size(updated):
    solution = updated.solution
    given = updated.solver.solve(samples=solution.samples())
    assert given.effective_samples == 2000 and given.log_evidence is None
    wider = np.sqrt(2000 / solution.effective_samples)
    assert wider > 1.02
    for statistic in sbsm.Mean((0.5,)), sbsm.Std((0.5,)), sbsm.Probability((0.5,), 0.05):
        ours, theirs = (x.estimate(statistic) for x in (solution, given))
        assert ours.high - ours.low == pytest.approx(wider * (theirs.high - theirs.low), rel=5e-3)


def test_what_needs_independent_samples_is_refused(updated):
    with pytest.raises(ValueError, match="readings have made those of a posterior dependent"):
        updated.solution.sobol_indices((0.5,))
    with pytest.raises(ValueError, match="this is a posterior"):
        updated.solution.predict(100)
    again = updated.solution.predict(samples=updated.solution.samples(range(9)))
    assert again.log_evidence is None
    assert again.at((0.5,)) == pytest.approx(updated.solution.at((0.5,))[:9])


def test_a_prior_is_drawn_beside_its_posterior(updated):
    before, after = updated.solver.solve(2000).at((0.5,)), updated.solution.at((0.5,))
    lines = plot.pdf(after, prior=before).lines
    assert [line.get_label() for line in lines] == ["prior", "posterior"]
    assert lines[1].get_ydata().max() > 10 * lines[0].get_ydata().max()


def test_two_modes():
    own, law = bar(), normal(-0.4, 1)
    c = sbsm.RandomVariable(own.domain, law)
    F = ((0.5 + c**2) * laplace(own.u, own.v) - own.v) * ufl.dx
    solution = sbsm.Solver(sbsm.StochasticProblem(F, own.u, own.bcs)).posterior(
        [(0.5,)], 0.06, 3e-3
    )
    exact = by_quadrature([law], lambda c: normal.logpdf(0.06, 1 / (4 + 8 * c**2), 3e-3), 10**5)
    agrees(solution, [c], *exact)


def test_a_missing_reading_and_a_bias_that_only_the_gauges_hold():
    own = bar()
    bias = sbsm.RandomVariable(own.domain)
    gauges = [sbsm.Point(own.u + 0.01 * bias, GAUGES), (0.25,)]
    solution = sbsm.Solver(own.problem).posterior(gauges, [*READINGS, np.nan], [*NOISE, np.nan])
    A = np.column_stack([UNITS, np.full(3, 0.01)])
    agrees(solution, [own.a, own.b, bias], *linear(A, READINGS, NOISE))


@pytest.mark.long
@pytest.mark.parallel
def test_a_marched_problem_with_unknown_noise(marching):
    """u is uniform, so backward Euler gives (1 + k Δt)⁻ⁿ."""
    own, laws = bar(), [scipy.stats.lognorm(0.3), scipy.stats.lognorm(0.7, scale=0.02)]
    k, noise = (sbsm.RandomVariable(own.domain, law) for law in laws)
    F = ((sbsm.Dt(own.u) + k * own.u) * own.v + laplace(own.u, own.v)) * ufl.dx
    times = np.linspace(0, 2, 21)
    problem = sbsm.StochasticProblem(F, own.u, [], times, initial=1.0, scheme="backward-euler")
    steps = np.arange(2, 21, 2)
    values = 1.12**-steps + 0.03 * np.random.default_rng(0).standard_normal(10)
    solver = sbsm.Solver(problem, method="subspace")
    solution = solver.posterior([(0.5,)], values, noise, times[steps])
    exact = by_quadrature(laws, lambda k, s: normal.logpdf(values, (1 + k / 10) ** -steps, s))
    agrees(solution, [k, noise], *exact)
    assert "marched" in str(solution)
    ax = plot.band(solution, (0.5,), prior=solver.solve(200))
    assert "90% of the prior" in ax.get_legend_handles_labels()[1]


@pytest.mark.long
@pytest.mark.parametrize("kind", ["eigenvalue", "stages"])
def test_other_kinds_of_problem(kind):
    own, law = bar(), scipy.stats.lognorm(0.3)
    k, (u, v), w = sbsm.RandomVariable(own.domain, law), (own.u, own.v), ufl.TrialFunction(own.V)
    first = sbsm.Stage((k * laplace(u, v) - v) * ufl.dx, u, own.bcs)
    if kind == "stages":
        square = fem.Function(own.V)
        stages = [first, sbsm.Stage((square - k**2 * u) * v * ufl.dx, square)]
        problem, output, unit = sbsm.StochasticProblem(stages), sbsm.Point(square, (0.5,)), 1 / 8
    else:
        problem = sbsm.StochasticEigenproblem(k * laplace(w, v) * ufl.dx, w * v * ufl.dx, own.bcs)
        output, unit = sbsm.Eigenvalue(0), 384 * (1 - np.cos(np.pi / 8)) / (2 + np.cos(np.pi / 8))
    solution = sbsm.Solver(problem, method="subspace").posterior([output], [1.4 * unit], unit / 20)
    exact = by_quadrature([law], lambda k: normal.logpdf(1.4 * unit, k * unit, unit / 20), 10**4)
    agrees(solution, [k], *exact)


@pytest.mark.long
def test_a_lognormal_field_against_weighted_full_solves():
    own = bar()
    g = sbsm.KarhunenLoeveField(own.V, sbsm.covariance.Matern(0.3), 4)
    F = (ufl.exp(g) * laplace(own.u, own.v) - own.v) * ufl.dx
    problem, values = sbsm.StochasticProblem(F, own.u, own.bcs), [0.08, 0.15, 0.04]
    xi = normal.ppf(scipy.stats.qmc.Sobol(4, seed=0).random(2**13))
    logs = normal.logpdf(sbsm.monte_carlo(problem, [GAUGES], samples={g: xi}), values, 0.02).sum(1)
    weights, evidence = scipy.special.softmax(logs), scipy.special.logsumexp(logs) - 13 * np.log(2)
    exact = weights @ xi, np.sqrt(weights @ (xi - weights @ xi) ** 2), evidence
    agrees(sbsm.Solver(problem, method="subspace").posterior([GAUGES], values, 0.02), [g], *exact)
    with pytest.warns(sbsm.AccuracyWarning) as caught:
        poor = sbsm.Solver(problem, max_rank=2).posterior([GAUGES], values, 0.02)
    assert not poor.converged and poor.likelihood_error > 0.1
    assert any("posterior has not converged" in str(w.message) for w in caught)
    assert "max_rank=2 was reached" in str(poor)


@pytest.mark.long
@pytest.mark.parallel
def test_full_solves_shared_by_an_ensemble():
    own = bar(MPI.COMM_SELF)
    solver = sbsm.Solver(own.problem, method="full", ensemble=COMM)
    solution = solver.posterior([GAUGES], READINGS, 20 * NOISE)
    agrees(solution, [own.a, own.b], *linear(UNITS, READINGS, 20 * NOISE), "full")
    assert solution.full_solves > 5000 and solution.likelihood_error < 1e-9


def test_readings_that_the_model_cannot_explain(updated):
    x = np.arange(1, 8) / 8
    values = x * (1 - x) / 2 + 0.05 * (x == 0.625)
    with pytest.warns(sbsm.AccuracyWarning, match=r"cannot explain.*values\[4\].*reads 0\.167"):
        updated.solver.posterior([x[:, None]], values, 4e-3, num_samples=100)
    with pytest.warns(sbsm.AccuracyWarning, match="far out in their tails"):
        updated.solver.posterior([(0.5,)], [1.0], 0.03, num_samples=100)


@pytest.mark.parallel
def test_bad_arguments(updated):
    def refused(match, outputs=(GAUGES,), values=READINGS, noise=0.01, **options):
        with pytest.raises((TypeError, ValueError), match=match):
            updated.solver.posterior(outputs, values, noise, **options)

    refused(r"shape \(2,\), and these outputs give \(3,\)", values=[1, 2])
    refused("finite readings", values=[np.nan] * 3)
    refused("finite readings", values=[0, 0, np.inf])
    refused("must be real", values=[1j, 0, 0])
    for noise in (0, -1, [0.1, 0, 0.1], np.nan):
        refused("noise must be positive", noise=noise)
    refused("noise has shape", noise=[1, 1])
    refused("not always positive", noise=sbsm.RandomVariable(updated.domain))
    refused("unless it is one RandomVariable", noise=2 * updated.a)
    refused("no Field", [sbsm.Field(updated.u)])
    refused("must list what was read", [])
    refused("stationary", time=1.0)
    refused("num_samples", num_samples=0)
    if COMM.size > 1:
        refused("differ between ranks", values=READINGS + COMM.rank)
