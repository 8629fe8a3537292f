"""The reductor: what builds a basis, projects the problem on it, and enriches it."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._accuracy.report import Report
from .._accuracy.validation import AIM, Validation
from .._common.arrays import Array, select
from .._outputs.full_solves import Snapshots
from .._reduction.workspace import ReducedModel, Workspace
from .._samples.surrogate import Surrogate

MOST_FAILED_PASSES = 3
"""After outliers have failed so many passes over all N samples, the next is the last."""
_IDLE_ROUNDS, _STALLED = 6, 0.9
"""The loop ends after so many rounds that leave this share of the best error so far."""
_DECAY = (0.5, 3.0)
"""The error falls as size^-p, with p fitted between these. It is one until it can be fitted."""
_TRAINED_ON = 0.5
"""An outlier joins the training set if its error is above this share of rtol."""


@dataclass
class Start:
    """What an earlier fit hands on to the next.

    Attributes:
        functions: For u, or for each eigenfunction: its modes (rows, dofs, rank), and their
            coefficients at some samples (n, rank); or one row of spatial modes, and
            paths (n, rows, rank).
        snapshots: Full solutions that were made since.
    """

    functions: list[tuple[Array, Array]]
    snapshots: Snapshots | None = None


class Expanded(NamedTuple):
    """A reduced model as a solution keeps it.

    Attributes:
        modes: For u, or for each eigenfunction: (rows, dofs, its rank).
        table: Their coefficients, side by side.
    """

    modes: list[Array]
    table: Array
    surrogate: Surrogate


class Round(NamedTuple):
    """The size and the error of one round's model, and the nominal seconds spent until then."""

    size: int
    error: float
    spent: float


class Reductor[Model: ReducedModel](ABC):
    """Builds the reduced models of one fit, each from a richer basis. Collective.

    Attributes:
        method: The name that a solution gives it.
        limit: The most modes of the final model.
        rounds: The measurements so far, after a first entry for no modes.
        idle: The rounds since the error last fell; one in which the basis hardly grew counts twice.
        failed_passes: How often the outliers among all N samples have failed a model.
        failed_check: The last check of those outliers that a model has failed.
    """

    failed_check: Report | None = None
    method = "subspace"
    least_sweeps = 150
    """The smallest basis takes so many sweeps with a known factorisation, beside full solves."""
    viable = True
    """False if full solves are known to be the better way, before any mode is built."""
    unfinished = False
    """True if the method has a stopping rule of its own, which it has not met."""

    def __init__(self, work: Workspace, max_rank: int) -> None:
        self.work, self.max_rank, self.limit = work, max_rank, max_rank
        self.rounds = [Round(0, math.inf, work.costs.spent)]
        self.idle = self.failed_passes = 0

    @abstractmethod
    def reduce(self) -> Model:
        """Return the problem projected on the basis. The first call builds the first basis."""

    @abstractmethod
    def _extend(self, report: Report) -> None:
        """Add modes for what a report shows the model to lack."""

    @abstractmethod
    def span(self, model: Model, report: Report) -> Model | None:
        """Return a model whose modes hold all the snapshots of a report, if the method can."""

    @abstractmethod
    def expanded(self, model: Model, table: Array, error: float) -> Expanded:
        """Return a model's modes, coefficients and surrogate.

        Args:
            table: As `model.whole` gives it. It may be overwritten.
            error: The error at samples that did not train the modes, or NaN.
        """

    def diagnose(self, validation: Validation[Model], report: Report) -> None:
        """Find what a validated model lacks, given a report that it or a cut of it has failed."""
        return

    def enrich(self, report: Report) -> None:
        """Train on the samples of a report that has failed, and extend the basis."""
        pools, weights = self.work.pools, report.weights
        pools.spend(report.snapshots.indices)
        if report.has_outliers:
            failed = report.worst.shares > weights.values * (_TRAINED_ON * self.work.rtol) ** 2
            failed[: weights.drawn] = False
            pools.add_outliers(select(report.snapshots.batch, failed), weights.values[failed])
            self.failed_passes += 1
        self._extend(report)

    def measure(self, validation: Validation[Model]) -> Report:
        """Measure a model's error, and note it as a round."""
        report, size = validation.measure(self.work.rtol), validation.model.size
        best, before = min(r.error for r in self.rounds), self.rounds[-1].size
        stalled = report.bound >= _STALLED * best
        self.idle = self.idle + 1 + (size <= 1.1 * before) if stalled else 0
        # A few solves give a noisy error, and more modes do not make it larger.
        self.rounds.append(Round(size, min(report.bound, 1.5 * best), self.work.costs.spent))
        self.record(size, report.worst.value)
        return report

    def record(self, size: int, error: float) -> None:
        """Add a step to the solution's history."""
        self.work.progress.record(size, np.nan, error, 1)

    def rank(self, model: Model) -> int:
        """Return the rank that the user sees."""
        return model.size

    def truncate(self, validation: Validation[Model]) -> tuple[Model, Report]:
        """Return the cheapest model on a validated model's modes that passes, and its error."""
        return validation.model, validation.measure()

    def needed(self, steepening: float = 1.0) -> float:
        """Return the size at which the error should meet the tolerance, by its decay so far.

        Args:
            steepening: Multiplies the fitted power of the decay.
        """
        last, power = self.rounds[-1], 1.0
        earlier = [r for r in self.rounds[1:] if 0 < r.size < 0.8 * last.size]
        if earlier and earlier[-1].error > 0 < last.error:
            fall, growth = earlier[-1].error / last.error, last.size / earlier[-1].size
            power = float(np.clip(math.log(fall) / math.log(growth), *_DECAY))
        excess = max(1.0, last.error / (AIM * self.work.rtol))
        return last.size * min(1e3, excess ** (1 / (steepening * power)))

    @property
    def next_size(self) -> int:
        """About how many modes the next round would have."""
        return math.ceil(min(self.needed(), 2 * self.rounds[-1].size))

    @property
    def most_modes(self) -> int:
        """The size at which the basis stops growing."""
        return self.limit

    def obstacle(self, report: Report) -> str | None:
        """Return why this round must be the last, whether or not its error is met."""
        size, passes = self.rounds[-1].size, report.bound <= self.work.rtol
        if self.failed_passes >= MOST_FAILED_PASSES:
            return (
                "a few extreme samples keep a large error. Narrow the distributions, or raise rtol"
            )
        # Modes that pass only beyond the limit are no progress.
        stalled = self.idle >= (_IDLE_ROUNDS if size <= self.limit else 1)
        if size >= self.most_modes or (stalled and (not passes or size > self.limit)):
            return self.shortfall(size)
        return None

    def shortfall(self, size: int) -> str:
        """Return why a model of this size that cannot grow may miss the tolerance."""
        if size >= self.limit:
            return f"max_rank={self.max_rank} was reached. Raise max_rank, or rtol"
        return (
            "the error stopped falling. Raise rtol, which may be below what rounding and the "
            "solver's tolerances allow"
        )
