"""The error estimator of an eigenproblem, whose tolerance is on the eigenvalues."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from .._accuracy.errors import MARGIN, Error, Weights
from .._accuracy.estimator import Coefficients, ErrorEstimator
from .._accuracy.indicator import OutlierIndicator
from .._accuracy.outliers import OutlierSearch, Ranking
from .._accuracy.report import Comparator, Comparison, Report
from .._accuracy.tails import OutputTail
from .._common.arrays import Array, Batch
from .._outputs.full_solves import Snapshots
from .._outputs.quantities import Quantity
from .._reduction.sample_map import map_samples
from .._reduction.workspace import Workspace
from .functions import ReducedEigenproblem
from .outputs import of_eigenvalues

CONSTANT = 1e-9
"""An eigenvalue whose std is below this share of its size does not vary: that is rounding."""
_LEAST_SPREAD = 1.5
"""The standard deviation of an eigenvalue's squared error is at least this × its mean."""
_REACH = 1e-3
"""The most extreme sample speaks for this share of the samples, those nearly as extreme."""


def scale_of(std: Array, mean: Array) -> Array:
    """Return what the errors of eigenvalues are relative to: their std, unless that is none."""
    return np.maximum(std, 1e3 * CONSTANT * np.abs(mean))


def derived_scale(quantity: Quantity, values: Array) -> Array:
    """Return `scale_of` a derived output (width,), from some samples' eigenvalues (n, count)."""
    found = np.ma.masked_invalid(of_eigenvalues(quantity, values)[:, 0])
    return scale_of(*(np.ma.filled(f(axis=0), 0.0) for f in (found.std, found.mean)))


def derived_error(
    quantity: Quantity, scale: Array, truth: Array, ours: Array, weights: Weights
) -> Error:
    """Return a derived output's error, from full and reduced eigenvalues (n, count)."""
    truth, ours = (of_eigenvalues(quantity, x)[:, 0] for x in (truth, ours))
    same = (truth == ours) | np.isnan(truth) & np.isnan(ours)
    misfit = np.subtract(truth, ours, out=np.zeros_like(truth), where=~same)
    return Error.of(misfit**2, scale, weights, MARGIN, _LEAST_SPREAD)


@dataclass
class EigenvalueComparison(Comparison):
    """Full eigensolves beside the rows of a table, whose last columns are the eigenvalues.

    Attributes:
        derived: Each declared output that is derived from those, with its scale.
    """

    scale: Array
    derived: list[tuple[Quantity, Array]]
    snapshots: Snapshots
    lam: Array
    weights: Weights

    def report(self, lam: Array | None = None) -> Report:
        lam = self.lam if lam is None else lam
        ours, truth = lam[:, -len(self.scale) :], self.snapshots.values[0][:, 0]
        ours = np.where(ours > 0, ours, np.nan)
        error = Error.of((ours - truth) ** 2, self.scale, self.weights, MARGIN, _LEAST_SPREAD)
        outputs = [derived_error(*pair, truth, ours, self.weights) for pair in self.derived]
        return Report(error, outputs, self.scale, self.snapshots, self.weights, lam)


class EigenEstimator(ErrorEstimator[ReducedEigenproblem]):
    """Measures the error of each eigenvalue, relative to its standard deviation."""

    def __init__(self, work: Workspace, derived: Sequence[Quantity] = ()) -> None:
        super().__init__(work)
        self._derived = derived
        self.least_solves = 16 if work.expensive else 48

    def _comparator(
        self,
        model: ReducedEigenproblem,
        batch: Batch,
        lam: Array,
        blocks: Iterable[Array],
        tails: Sequence[OutputTail | None] = (),
    ) -> Comparator:
        values = lam[:, -len(model.functions) :]
        values = values[values[:, 0] > 0] if values.any() else np.ones((1, values.shape[1]))
        scale = scale_of(values.std(axis=0), values.mean(axis=0))
        derived = [(quantity, derived_scale(quantity, values)) for quantity in self._derived]
        return partial(EigenvalueComparison, scale, derived)

    def _indicator(self, model: ReducedEigenproblem) -> OutlierIndicator:
        return OutlierIndicator(self.work, model, (), lambda: self.work.space.zeros(1))

    def _extremes(
        self, model: ReducedEigenproblem, found: Coefficients, search: OutlierSearch
    ) -> tuple[list[Ranking], Sequence[OutputTail | None]]:
        """Rank by each scalar input and each eigenvalue, from both ends.

        A mode that the basis lacks, as of a part that is rarely soft, shows first there.
        """
        source, trusted, table = self.work.source, np.flatnonzero(search.trusted), found.table
        scalars = [i for i, dimension in enumerate(source.dimensions) if dimension == 1]
        inputs = np.empty((len(scalars), source.count))
        if scalars:
            map_samples(
                self.work.comm, source, lambda xi, _: [xi[i][:, 0] for i in scalars], list(inputs)
            )
        values = table[:, -len(model.functions) :].T
        most = search.first * (1 if self.work.expensive else 3)
        ends = [*_ends(inputs, trusted)[:most], *_ends(values, trusted)[: search.first]]
        return [Ranking(members, [1], 1, reach=_REACH) for members in ends], ()


def _ends(columns: Array, trusted: Array) -> list[Array]:
    """Return the trusted samples at each end of some columns (k, N), the longest tail first."""
    ends = []
    for column in columns:
        x = column[trusted] - np.median(column[trusted])
        for side in (x, -x):
            top = np.argsort(-side, kind="stable")[: min(int(1 / _REACH), len(x) // 2 + 1)]
            if side[top[0]] > side[top[-1]]:  # else the end is a common value
                ends.append((side[top[0]] / x.std(), trusted[top]))
    return [members for _, members in sorted(ends, key=lambda end: -end[0])]
