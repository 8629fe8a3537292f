"""The search for small probabilities, on formulas whose tails are known."""

import math
from dataclasses import dataclass

import numpy as np
import pytest
import scipy.stats

from dolfinx_sbsm._samples.sources import Drawn
from dolfinx_sbsm._statistics.rare.search import Event, Search

NORMAL, UNIFORM, tail = scipy.stats.norm(), scipy.stats.uniform(), scipy.stats.norm.sf


@dataclass
class Formula:
    """A response whose cheap model has a biased, rough error of `unit` × rtol, or `least`."""

    function: object
    unit: float
    least: float = 0.0
    solves: int = 0

    def refine(self, batch, rtol):
        self.error = max(self.unit * rtol, self.least)
        self.solves += 50
        return True

    def cheap(self, batch):
        x = np.hstack(batch)
        return self.function(x) + self.error * (0.5 + np.sin(40 * x[:, -1] + 9 * x[:, 0]))

    def exact(self, batch):
        self.solves += len(batch[0])
        return self.function(np.hstack(batch))

    def full_solves(self):
        return self.solves


def search(response, law, dimension, threshold, seed=0, max_solves=2000):
    event = Event(threshold, 1, 0.05, 0.95, max_solves)
    return Search(response, Drawn([law], [dimension], 1, seed), event).run()


def total(x):
    return x.sum(axis=1)


def either(x):
    """The likelier region is flat until it is near, so no slope leads there."""
    return np.maximum(x[:, 0] - 5, 20 * (x[:, 1] - 4.8))


def slow(*case):
    return pytest.param(*case, marks=pytest.mark.long)


@pytest.mark.parametrize(
    ("function", "unit", "law", "dimension", "threshold", "expected"),
    [
        (either, 1, NORMAL, 10, 0, tail(5) + tail(4.8)),
        slow(total, 0.3, UNIFORM, 10, 9, 1 / math.factorial(10)),
        (lambda x: np.maximum(total(x) - 45, 0), 0, NORMAL, 100, 0, tail(4.5)),
        slow(total, 1, NORMAL, 4, -1, tail(-0.5)),
        (total, 0, UNIFORM, 4, -1, 1),
        slow(lambda x: np.linalg.norm(x, axis=1), 1, NORMAL, 10, 7, scipy.stats.chi(10).sf(7)),
        slow(lambda x: x[:, :30].max(axis=1), 1, NORMAL, 40, 5, 30 * tail(5)),
        slow(lambda x: abs(total(x) + 3), 30, NORMAL, 900, 156, tail(5.1) + tail(5.3)),
        slow(total, 5, scipy.stats.expon(), 50, 95, scipy.stats.gamma(50).sf(95)),
    ],
)
def test_a_known_tail(function, unit, law, dimension, threshold, expected):
    found = search(Formula(function, unit), law, dimension, threshold)
    assert found.converged
    assert found.value == pytest.approx(expected, rel=0.15, abs=0)
    assert found.low <= found.value <= found.high < 1.25 * found.low


def test_a_model_that_stays_poor_is_reported():
    found = search(Formula(total, 1, least=0.8), NORMAL, 4, 10, max_solves=200)
    assert not found.converged
    assert "max_solves" in found.note
    assert found.low < tail(5) < found.high


@pytest.mark.long
def test_the_interval_covers_the_error_of_a_biased_model():
    runs = [search(Formula(total, 1, least=0.1), NORMAL, 4, 10, seed) for seed in range(30)]
    assert np.mean([run.low <= tail(5) <= run.high for run in runs]) >= 0.9
    assert np.mean([run.value for run in runs]) == pytest.approx(tail(5), rel=0.025, abs=0)
