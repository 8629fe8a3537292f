"""An approximation against full solutions: the error of u, and of each declared output."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from .._common.arrays import Array, Batch, select, spans
from .._common.arrays import lincomb
from .._modes.goals import Goal
from .._modes.workspace import Approximation, Workspace
from .._reduction.outputs import ReducedOutput
from .errors import Error, Weights
from .output_error import FINAL_SHARE, OutputError
from .solves import Checker, Solved

_MARGIN = 1.5
"""The error of u passes if it is this many standard errors below the tolerance."""


@dataclass
class Report:
    """A measurement.

    Attributes:
        u: √(E‖u - u_r‖² / E‖u - E u‖²), for the field that is worst off.
        outputs: The error of each declared output.
        fluctuation: √E‖u - E u‖² for each field.
        lam: The solved samples' λ.
        errors: Gives u - u_r for each solved sample, in some precision.
    """

    u: Error
    outputs: list[Error]
    fluctuation: Array
    solved: Solved
    weights: Weights
    lam: Array
    errors: Callable[[type], Array]

    @property
    def worst(self) -> Error:
        """The measurement with the largest error."""
        return max([self.u, *self.outputs], key=lambda error: error.value)

    @property
    def bound(self) -> float:
        """The largest bound."""
        return max(error.bound for error in [self.u, *self.outputs])

    def within(self, rtol: float) -> bool:
        """Whether every error, as measured, meets the tolerance."""
        return self.u.value <= rtol and all(e.value <= FINAL_SHARE * rtol for e in self.outputs)

    def goals(self, readers: list[ReducedOutput], rtol: float) -> list[Goal]:
        """The declared outputs, for the modes to serve."""
        pairs = zip(readers, self.outputs, strict=True)
        return [
            Goal(r, np.where(e.scale > 0, e.scale, np.inf), e.bound <= rtol, e.each)
            for r, e in pairs
        ]


class Population:
    """An approximation's spread over many samples, which errors are relative to. Collective.

    Args:
        batch: Ordinary samples.
        lam: Their λ.
        covariance: That of λ, over these or more samples.
    """

    def __init__(
        self,
        checker: Checker,
        approximation: Approximation,
        batch: Batch,
        lam: Array,
        covariance: Array,
    ) -> None:
        self.approximation, whole = approximation, approximation.whole(lam)
        self.variance = np.einsum("fkl,kl->f", approximation.grams, covariance)
        self.gauges = [
            OutputError(reader.on(approximation.trials), partial(_exact, checker, reader, batch))
            for reader in checker.readers
        ]
        self.spreads = [(g.variance(batch, whole), g.rounding(batch, whole)) for g in self.gauges]


def _exact(checker: Checker, reader: ReducedOutput, batch: Batch, count: int) -> Array:
    """An output at the first samples that have a solution."""
    values: list[Array] = []
    for n in range(min(len(batch[0]), 4 * count)):
        sample = select(batch, slice(n, n + 1))
        if len(values) < count and (x := checker.exactly(sample)) is not None:
            values.append(reader.quantity.read(x[:, :, None], sample, reader.rows))
    return reader.quantity.finished(np.concatenate(values))


class Comparison:
    """Full solutions beside an approximation at their λ. Collective."""

    def __init__(
        self, work: Workspace, population: Population, solved: Solved, lam: Array, weights: Weights
    ) -> None:
        self._work, self._population, self._approximation = (
            work,
            population,
            population.approximation,
        )
        self.solved, self._lam, self._weights = solved, lam, weights
        space, truth = work.space, solved.states
        average = lincomb(truth, weights.shares[:, None])
        self._squares, about = np.zeros((2, space.field_count, len(lam)))
        for span in self._spans:
            self._squares[:, span] = space.squares(self._errors(lam, span))
            about[:, span] = space.squares(truth[:, :, span] - average)
        offsets = lam - weights.shares @ lam
        own = self._squared(offsets)
        self._fluctuation = np.sqrt(weights.variance(population.variance, own.T, about.T))

    @property
    def _spans(self) -> list[slice]:
        return list(spans(len(self._lam), max(8, 2**20 // self._work.space.entries)))

    def _errors(self, lam: Array, span: slice) -> Array:
        return self.solved.states[:, :, span] - self._approximation.states(lam[span])

    def _all_errors(self, lam: Array, dtype: type) -> Array:
        errors: Array = np.empty(self.solved.states.shape, dtype)
        for span in self._spans:
            errors[:, :, span] = self._errors(lam, span)
        return errors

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
        """The measurement, or that of other λ in all the modes or in the first."""
        squares, solved, weights = self._squares, self.solved, self._weights
        whole = self._approximation.whole(self._lam if lam is None else lam)
        if lam is not None:
            change = self._lam - whole[:, 1:]
            squares = squares + 2 * np.einsum("fnk,nk->fn", self._cross, change)
            squares = np.maximum(squares + self._squared(change), 0)
        units = self._work.reference.units(self._fluctuation)
        population = self._population
        outputs = [
            gauge.error(truth, gauge.values(solved.batch, whole), weights, *spread)
            for gauge, spread, truth in zip(
                population.gauges, population.spreads, solved.values, strict=True
            )
        ]
        return Report(
            Error.of(squares.T, units, weights, _MARGIN),
            outputs,
            self._fluctuation,
            solved,
            weights,
            self._lam if lam is None else lam,
            partial(self._all_errors, whole[:, 1:]),
        )
