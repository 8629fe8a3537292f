"""The sampler of a posterior, on formulas whose evidence is known by quadrature."""

import numpy as np
import pytest
import scipy.stats

from dolfinx_sbsm._samples.sources import Drawn
from dolfinx_sbsm._statistics.posterior.chains import CHAINS, Chains, effective_size
from dolfinx_sbsm._statistics.posterior.likelihood import Likelihood
from dolfinx_sbsm._statistics.posterior.tempering import Tempering

normal = scipy.stats.norm


class Formula:
    """Readings in units of their noise. The cheap model is off by `error`, whatever is asked."""

    def __init__(self, function, error=0.0, most=np.inf):
        self.function, self.error, self.most, self.tried = function, error, most, 0

    def refine(self, batch, rtol):
        return True

    def cheap(self, batch):
        self.tried += len(batch[0])
        return self.exact(batch) + self.error * np.sin(9 * batch[0][:, -1:])

    def exact(self, batch):
        return self.function(batch[0])

    def finish(self, batch):
        return np.arange(40), np.full(40, 1 / 40), self.exact(batch)[:40]

    def exhausted(self):
        return "Spent." if self.tried > self.most else ""

    def obstacle(self):
        return ""

    def say(self, text):
        pass


def sampled(formula, values, dimension):
    source = Drawn([normal()], [dimension], 1, 0)
    likelihood = Likelihood(np.array(values), source, lambda z: np.ones((len(z), 1)), dimension)
    return Tempering(formula, likelihood).run(2000)


def test_two_modes_of_unlike_widths_get_their_weights():
    def kinked(z):
        return 100 * np.where(z[..., :1] > 0, z[..., :1], -8 * z[..., :1])

    found = sampled(Formula(kinked), [100.0], 5)
    masses = np.array([normal.pdf(1) / 100, normal.pdf(1 / 8) / 800])
    assert not found.note and found.effective_samples >= 1000
    assert np.mean(found.z[:, 0] > 0) == pytest.approx(masses[0] / masses.sum(), abs=0.035)
    assert found.log_evidence == pytest.approx(np.log(masses.sum()), abs=0.15)


def test_hundreds_of_inputs_of_which_few_are_informed():
    A = np.random.default_rng(0).standard_normal((4, 300))
    values, covariance = A[:, 0] * 15, A @ A.T + np.eye(4)
    found = sampled(Formula(lambda z: z @ A.T), values, 300)
    assert not found.note and found.worst is None
    assert abs(found.z.mean(axis=0) - A.T @ np.linalg.solve(covariance, values)).max() < 0.15
    assert (found.z @ A.T).std(axis=0) == pytest.approx(1, rel=0.1)
    evidence = scipy.stats.multivariate_normal(cov=covariance).logpdf(values)
    assert found.log_evidence == pytest.approx(evidence, abs=0.2)


def test_corrected_moves_keep_a_thin_curved_posterior_and_cross_it():
    def height(z):
        return 0.1 * np.sum(z[:, 1:] ** 2, axis=1, keepdims=True)

    def model(z):
        residuals = 300 * (z[:, :1] - height(z))
        return residuals, -(residuals[:, 0] ** 2) / 2

    # Beside the first, the coordinates have the prior's density times that of their height.
    generator = np.random.default_rng(0)
    z = generator.standard_normal((40_000, 9))
    z = z[generator.random(len(z)) < np.exp(-(height(z)[:, 0] ** 2) / 2)]
    variance, z = z[:, 1:].var(), z[:2000]
    z[:, :1] = height(z) + z[:, :1] / 300
    chains, sizes = Chains(model, generator), []
    for _ in range(2):  # the first moves are plain, and hardly get on
        z, logs = chains.run(z, model(z)[1], np.full(2000, 1 / 2000), 1.0, 8, 8)
        sizes.append(effective_size(z))
    assert sizes[1] > 2.5 * sizes[0]
    assert z[:, 1:].var() == pytest.approx(variance, rel=0.05)
    assert logs.mean() == pytest.approx(-0.5, abs=0.08)


def test_the_effective_size_of_independent_and_of_stuck_chains():
    values = np.random.default_rng(0).standard_normal((8 * CHAINS, 2))
    assert effective_size(values) == pytest.approx(8 * CHAINS, rel=0.2)
    values[:, 1] = np.tile(values[:CHAINS, 1], 8)
    assert effective_size(values) == pytest.approx(CHAINS, rel=0.01)


def test_a_model_that_stays_wrong_is_reported():
    found = sampled(Formula(lambda z: 10 * z[:, :1], error=0.4), [3.0], 2)
    assert found.likelihood_error == pytest.approx(0.3, rel=0.4)
    assert "error of" in found.note


def test_spent_evaluations_are_reported():
    found = sampled(Formula(lambda z: 300 * (z[:, 1:] - z[:, :1] ** 2), most=5000), [0.0], 2)
    assert "have not mixed" in found.note and found.note.endswith("Spent.")
