"""The error estimator: a reduced model against full solves, at held-out samples and at all N."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from .._common.arrays import Array, Batch
from .._inputs.sampling import PILOT_SAMPLES
from .._reduction.approximation import Approximation, EquationWorkspace
from .._reduction.workspace import ReducedModel, Workspace
from .._statistics.moments import blocks_of, mean_and_covariance
from .faults import Faults, require_room, solve_samples
from .indicator import OutlierIndicator
from .measure import EquationComparison, Spread
from .outliers import OutlierSearch, Ranking
from .report import Comparator, Report
from .tails import OutputTail, output_tail
from .validation import Validation

type Observe = Callable[[Batch], Sequence[Array]]
"""Gives λ for a batch, which samples are solved, and perhaps more."""

FEW_SAMPLES = 32
"""Up to this many samples are all solved in full."""
_MOST_GROUPS = 16
"""Groups of outliers beyond this many are merged."""
_OUTPUT_STRATA = (2, 16, 128, 1024)
"""An output's outliers are split into strata at these ranks, as their errors may fall steeply."""
_EXTREMES = (2, 8)
"""The first strata of the samples that come next, if the outliers are fewer."""
_NEAR = 1.0
"""The modes' error cannot move a sample across a switch that is so many standard deviations off."""


@dataclass
class Coefficients:
    """The λ of all N samples, and what an `OutlierIndicator` says of each.

    Attributes:
        table: As `ReducedModel.whole` gives them.
        observed: Whatever else the estimator has read in the same pass.
    """

    table: Array
    faults: Faults
    groups: Array
    scores: Array
    distances: Array
    observed: list[Array]


@dataclass
class Outcome:
    """A reduced model's λ for all N samples, and their error.

    Attributes:
        table: As `ReducedModel.whole` gives them, with NaN for an unsolved sample.
        tails: For each declared output, its values at all N, if they were worked out.
        held_out_error: The error at samples that did not train the modes, or NaN.
        obstacle: Why the loop ended with this model whatever its error, if it did.
    """

    model: ReducedModel
    table: Array
    faults: Faults
    report: Report
    tails: Sequence[OutputTail | None]
    held_out_error: float = np.nan
    obstacle: str | None = None


class ErrorEstimator[Model: ReducedModel](ABC):
    """Measures the error of reduced models by full solves. Collective.

    A kind of problem says how a model is compared with full solutions, and which further samples
    are suspect.

    Attributes:
        least_solves: The held-out solves for a measurement that may pass.
    """

    least_solves = 32

    def __init__(self, work: Workspace) -> None:
        self.work = work

    @abstractmethod
    def _comparator(
        self,
        model: Model,
        batch: Batch,
        lam: Array,
        blocks: Iterable[Array],
        tails: Sequence[OutputTail | None] = (),
    ) -> Comparator:
        """Return the comparator whose errors are relative to the spread of these samples.

        Args:
            blocks: The λ of these or more samples, a block at a time.
        """

    @abstractmethod
    def _indicator(self, model: Model) -> OutlierIndicator:
        """Return the indicator of the inputs and switches that the model may not have seen."""

    @abstractmethod
    def _extremes(
        self, model: Model, found: Coefficients, search: OutlierSearch
    ) -> tuple[list[Ranking], Sequence[OutputTail | None]]:
        """Return the rankings of the samples with extreme outputs, and those outputs' tails."""

    def validate(self, model: Model) -> Validation[Model]:
        """Return the model's validation on new held-out samples, with no solve made yet."""
        comparator = partial(self._comparator, model)
        return Validation(self.work, model, comparator, self.least_solves)

    def _observer(self, model: Model) -> tuple[list[Array], Observe]:
        """Return tables for more than λ at all N samples, and what gives all for a batch."""
        return [], model.solve

    def solve_all(self, model: Model, known: tuple[Array, Array] | None = None) -> Coefficients:
        """Solve for the λ of every sample.

        Args:
            known: λ and which samples are solved, to take in place of the model's own.
        """
        work, count, indicator = self.work, self.work.source.count, self._indicator(model)
        require_room(work.comm, count, model.lead + model.width)
        table, groups = np.empty((count, model.lead + model.width)), np.empty(count, np.int32)
        scores, distances = np.empty(count, np.float32), np.empty((count, 2), np.float32)
        observed, observe = self._observer(model) if known is None else ([], None)

        def solve(batch: Batch, rows: slice) -> tuple[Array, ...]:
            lam, solved, *more = observe(batch) if observe else (k[rows] for k in known or ())
            lam = model.whole(lam if solved.all() else np.nan_to_num(lam, posinf=0, neginf=0))
            distance = indicator.distance_to_discontinuity(batch, lam)
            return lam, solved, *indicator(batch, lam), distance, *more

        work.progress.phase(f"solving {count:,} samples on {model.size} modes")
        faults = solve_samples(
            work.comm,
            work.source,
            solve,
            work.signs,
            [table, groups, scores, distances, *observed],
            report=lambda done: work.progress.count("samples", done, count),
            ensemble_comm=work.model.ensemble_comm,
            seconds=model.seconds,
        )
        work.costs.dense += count * model.seconds
        return Coefficients(table, faults, groups, scores, distances, observed)

    def check(
        self,
        model: Model,
        found: Coefficients,
        validation: Validation[Model] | None,
        most_solves: int,
    ) -> Outcome:
        """Measure the error over all N samples, with full solves at their outliers.

        Args:
            validation: Speaks for the ordinary samples. Without it, all are solved in full.
            most_solves: How many may go into settling which samples have a solution.
        """
        work, table, faults = self.work, found.table, found.faults
        work.progress.phase("checking the most extreme samples")
        lam = table[:, model.lead :]
        search = OutlierSearch(work, model, lam, faults, most_solves)
        tails: Sequence[OutputTail | None] = ()

        def comparator() -> Comparator:
            first = work.source.representatives(search.trusted, PILOT_SAMPLES)
            blocks = blocks_of(lam, search.trusted)
            return self._comparator(model, work.source.take(first), lam[first], blocks, tails)

        if validation is None or len(lam) <= FEW_SAMPLES:
            report = search.every_sample(comparator)
        else:
            rankings, tails = self._extremes(model, found, search)
            rankings += _indicated(found, search, bool(tails))
            report = search.stratified(validation, rankings, comparator)
        faults.unsolved = np.flatnonzero(search.unsolved)
        table[faults.unsolved] = np.nan
        for tail in filter(None, tails):
            tail.values[faults.unsolved] = np.nan
        return Outcome(model, table, faults, report, tails)


def output_rankings(
    tails: Sequence[OutputTail | None], search: OutlierSearch, linear: bool
) -> list[Ranking]:
    """Return the rankings of the samples in which an output is extreme.

    Unless the problem is `linear`, its tails may touch or yield where the model cannot see it.
    """
    rankings = []
    for tail in filter(None, tails):
        solves = search.per_stratum // 2 if tail.dominant else 2
        rankings.append(Ranking(tail.outliers, _OUTPUT_STRATA, solves, complete=True))
        if not (linear or len(tail.outliers) >= _EXTREMES[-1]):
            rankings.append(Ranking(tail.extremes, _EXTREMES, 2))
    return rankings


def _indicated(found: Coefficients, search: OutlierSearch, outputs: bool) -> list[Ranking]:
    """Return a ranking for each group of outliers, and for the samples nearest to a jump."""
    outliers = np.flatnonzero(search.trusted & (found.groups >= 0))
    outliers = outliers[np.argsort(-found.scores[outliers], kind="stable")]
    groups = found.groups[outliers]
    labels, first = np.unique(groups, return_index=True)
    labels = labels[np.argsort(first)][:_MOST_GROUPS]
    rankings = [Ranking(outliers[groups == label], [1], 2, complete=True) for label in labels]
    rankings.append(Ranking(outliers[~np.isin(groups, labels)], [1], search.per_stratum, True))
    # One sample beyond a switch that few pass may be much of an output's variance.
    sizes = search.first, search.per_stratum if outputs else search.first
    for distance, size in zip(found.distances.T, sizes, strict=True):
        near = np.flatnonzero(search.trusted & (distance < _NEAR))
        near = near[np.argsort(distance[near], kind="stable")]
        rankings.append(Ranking(near, [size], size, reach=np.inf))
    return rankings


class EquationEstimator(ErrorEstimator[Approximation]):
    """Measures the error of u and of the declared outputs, for F(u) = 0."""

    work: EquationWorkspace

    def __init__(self, work: EquationWorkspace) -> None:
        super().__init__(work)
        # Later queries measure their errors on these solves too, so more are made if cheap.
        large = work.expensive and not work.purpose.sparing
        self.least_solves = 24 if large else 48 if work.model.linear and not work.expensive else 32

    def _comparator(
        self,
        model: Approximation,
        batch: Batch,
        lam: Array,
        blocks: Iterable[Array],
        tails: Sequence[OutputTail | None] = (),
    ) -> Comparator:
        covariance = mean_and_covariance(blocks, model.width)[1]
        return partial(EquationComparison, Spread(self.work, model, batch, lam, covariance, tails))

    def _indicator(self, model: Approximation) -> OutlierIndicator:
        return OutlierIndicator(self.work, model, self.work.outputs, lambda: model.trials)

    def _extremes(
        self, model: Approximation, found: Coefficients, search: OutlierSearch
    ) -> tuple[list[Ranking], Sequence[OutputTail | None]]:
        work, table, tails = self.work, found.table, []
        for output in work.outputs:
            work.progress.phase(f"evaluating the {output.quantity.label}")
            tail = output_tail(work, output, model.trials, table, search.trusted)
            tails.append(tail)
        return output_rankings(tails, search, work.model.linear), tails
