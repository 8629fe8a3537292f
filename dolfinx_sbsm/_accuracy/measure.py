"""An approximation against full solutions: the error of u, and of each declared output."""

from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np

from .._common.arrays import Array, Batch, lincomb, select, spans
from .._outputs.full_solves import FullSolves, Snapshots
from .._reduction.approximation import Approximation, EquationWorkspace
from .errors import MARGIN, Error, Weights
from .output_error import OutputError
from .report import Comparison, Report
from .tails import OutputTail


class Spread:
    """An approximation's variance over many samples, which errors are relative to. Collective.

    Args:
        batch: Ordinary samples.
        lam: Their λ.
        covariance: The covariance of λ, over these or more samples.
        tails: For each declared output, its values at all N samples, if those are known.

    Attributes:
        variance: The variance of each field of u.
        outputs: For each declared output: its error's measure, its variance and its rounding.
    """

    def __init__(
        self,
        work: EquationWorkspace,
        approximation: Approximation,
        batch: Batch,
        lam: Array,
        covariance: Array,
        tails: Sequence[OutputTail | None],
    ) -> None:
        self.work, self.approximation, whole = work, approximation, approximation.whole(lam)
        self.variance = np.einsum("fkl,kl->f", approximation.grams, covariance)
        self.outputs = []
        for i, output in enumerate(work.outputs):
            measure = OutputError(
                output.on(approximation.trials), partial(exact_values, work.solves, i, batch)
            )
            variance = known_variance(tails[i] if tails else None, measure, batch, whole)
            self.outputs.append((measure, variance, measure.rounding(batch, whole)))


def known_variance(
    tail: OutputTail | None, measure: OutputError, batch: Batch, lam: Array
) -> Array:
    """Return an output's variance over all N samples where that is known, else over some."""
    if tail is None:
        return measure.variance(batch, lam)
    unknown = np.isnan(tail.variance)
    return np.where(unknown, measure.variance(batch, lam) if unknown.any() else 0, tail.variance)


def exact_values(solves: FullSolves, output: int, batch: Batch, count: int) -> Array:
    """Return a declared output at the first `count` samples that have a solution."""
    for tried in (count, 4 * count):
        values = solves.solve(select(batch, slice(tried)))[0].values[output]
        if len(values) >= count:
            break
    return values[:count]


class EquationComparison(Comparison):
    """Full solutions of F(u) = 0 beside an approximation at their λ. Collective."""

    def __init__(self, spread: Spread, solved: Snapshots, lam: Array, weights: Weights) -> None:
        self._work, self._spread, self._approximation = spread.work, spread, spread.approximation
        self.snapshots, self._lam, self._weights, work = solved, lam, weights, spread.work
        space, truth = work.space, solved.states
        average = lincomb(truth, weights.shares[:, None])
        self._squares, about = np.zeros((2, space.field_count, len(lam)))
        for span in self._spans:
            self._squares[:, span] = space.squares(self._errors(lam, span))
            about[:, span] = space.squares(truth[:, :, span] - average)
        offsets = lam - weights.shares @ lam
        own = self._squared(offsets)
        self._fluctuation = np.sqrt(weights.variance(spread.variance, own.T, about.T))

    @property
    def _spans(self) -> list[slice]:
        return list(spans(len(self._lam), max(8, 2**20 // self._work.space.entries)))

    def _errors(self, lam: Array, span: slice) -> Array:
        return self.snapshots.states[:, :, span] - self._approximation.states(lam[span])

    def _squared(self, lam: Array) -> Array:
        """‖Σ λ_k d_k‖² in each field: (fields, n)."""
        return np.einsum("fnl,nl->fn", lam @ self._approximation.grams, lam)

    @cached_property
    def _cross(self) -> Array:
        """The errors' inner products with the modes in each field: (fields, n, modes)."""
        space, modes = self._work.space, self._approximation.modes
        pieces = []
        for span in self._spans:
            errors = self._errors(self._lam, span)
            pieces.append(
                [space.inner(modes, errors, unit).T for unit in np.eye(space.field_count)]
            )
        return np.concatenate(pieces, axis=1)

    def report(self, lam: Array | None = None) -> Report:
        squares, solved, weights = self._squares, self.snapshots, self._weights
        whole = self._approximation.whole(self._lam if lam is None else lam)
        if lam is not None:
            change = self._lam - whole[:, 1:]
            squares = squares + 2 * np.einsum("fnk,nk->fn", self._cross, change)
            squares = np.maximum(squares + self._squared(change), 0)
        units = self._work.reference.units(self._fluctuation)
        outputs = [
            measure.error(truth, measure.values(solved.batch, whole), weights, variance, rounding)
            for (measure, variance, rounding), truth in zip(
                self._spread.outputs, solved.values, strict=True
            )
        ]
        error = Error.of(squares.T, units * self._work.slack, weights, MARGIN)
        lam = self._lam if lam is None else lam
        return Report(error, outputs, self._fluctuation, solved, weights, lam)
