"""The error, measured by full solves at samples that did not shape the modes.

Errors gather in few samples, so those are drawn more often than the rest and weighted down.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._common.errors import SolverError
from .._discrete.space import times
from .._samples.arrays import Array, Batch, select, spans
from .._samples.moments import blocks_of, mean_and_covariance
from .run import Approximation, Run

_MARGIN = 1.5
"""A measurement passes if it is this many standard errors below the tolerance."""


@dataclass
class Report:
    """A measurement, for the field that is worst off.

    Attributes:
        error: √(E‖u - u_r‖² / E‖u - E u‖²).
        spread: The standard error of error², relative to it.
        bound: The largest over the fields of `error`, raised by its uncertainty.
        fluctuation: √E‖u - E u‖² for each field.
        shares: Each solved sample's part of error².
        errors: Gives u - u_r for each solved sample, times the root of its weight in the mean.
    """

    error: float
    spread: float
    bound: float
    fluctuation: Array
    shares: Array
    errors: Callable[[], Array]


def compare(
    run: Run,
    approximation: Approximation,
    truth: Array,
    lam: Array,
    weights: Array,
    covariance: Array,
    drawn: int,
) -> Report:
    """Measure the approximation at λ against full solutions.

    Args:
        weights: Each sample's weight in a mean over all samples.
        covariance: That of λ over all samples.
        drawn: This many leading samples were drawn at random; the rest stand for themselves.
    """
    space, shares = run.space, weights / weights.sum()
    average = times(truth, shares[:, None])
    squares, about = np.zeros((2, space.field_count, len(lam)))
    for span in spans(len(lam), max(8, 2**20 // space.entries)):
        squares[:, span] = space.squares(truth[:, :, span] - run.states(approximation, lam[span]))
        about[:, span] = space.squares(truth[:, :, span] - average)
    squares *= weights

    # The variance of the approximation, corrected by what the solved samples show it to miss.
    grams, offsets = approximation.grams, lam - shares @ lam
    own = np.einsum("nk,fkl,nl->fn", offsets, grams, offsets, optimize=True)
    variance = np.einsum("fkl,kl->f", grams, covariance) + (about - own) @ weights
    direct = about @ shares
    fluctuation = np.sqrt(np.clip(variance, direct / 4, 4 * direct) if drawn else direct)

    units = run.reference.units(fluctuation)[:, None] ** 2
    squares = np.divide(
        squares, units, out=np.where(squares > 0, 1.0, 0.0) * weights, where=units > 0
    )
    means = squares.sum(axis=1)
    deviations = squares[:, :drawn].std(axis=1, ddof=1) * np.sqrt(drawn) if drawn > 1 else 0 * means
    worst = np.argmax(means)
    return Report(
        float(np.sqrt(means[worst])),
        float(deviations[worst] / (means[worst] or 1.0)),
        float(np.sqrt(np.max(means + _MARGIN * deviations))),
        fluctuation,
        squares[worst],
        lambda: (truth - run.states(approximation, lam)) * np.sqrt(weights),
    )


class Risk:
    """How unusual a sample's λ is, above all in the last modes: a guide to where errors are."""

    def __init__(self, lam: Array) -> None:
        self._centre = np.median(lam, axis=0)
        # A mean square would let one wild sample hide the others.
        spread = np.quantile(np.abs(lam - self._centre), 0.9, axis=0) ** 2
        self._weights = np.divide(1.0, spread, out=np.zeros_like(spread), where=spread > 0)
        self._weights[: len(spread) // 2] *= 0.25

    def __call__(self, lam: Array) -> Array:
        return np.concatenate(
            [(block - self._centre) ** 2 @ self._weights for block in blocks_of(lam)]
        )


class Validation:
    """Full solves at held-out samples, as many as the measurement needs. Collective.

    Attributes:
        batch: The samples solved so far, some perhaps more than once.
        origins: Their indices among the user's samples, or -1.
        truth: Their solutions.
        ratios: Their importance weights, of mean one.
        unsolvable: How many other samples had no full solution.
    """

    def __init__(self, run: Run, approximation: Approximation, weights: Array) -> None:
        self._run, self._approximation, self._weights = run, approximation, weights
        pool, origins = run.pools.held_out()
        good = run.admissible(pool)
        self._pool, self._origins = (
            (pool, origins) if good.all() else (select(pool, good), origins[good])
        )
        self._lam, solved = run.coefficients(approximation.systems, self._pool)
        self._covariance = mean_and_covariance(blocks_of(self._lam), approximation.size)[1]
        risk = Risk(self._lam)(self._lam)
        risk[~solved] = risk.max()
        risk = risk if risk.any() else np.ones(len(risk))
        self._chances = 0.5 / len(risk) + 0.5 * risk / risk.sum()
        self._generator = np.random.default_rng(len(run.history))
        self._drawn = np.empty(0, dtype=int)
        self.truth = run.space.zeros(0)
        self.unsolvable = 0

    @property
    def batch(self) -> Batch:
        return select(self._pool, self._drawn)

    @property
    def origins(self) -> Array:
        return self._origins[self._drawn]

    @property
    def ratios(self) -> Array:
        return 1 / (self._chances[self._drawn] * len(self._chances))

    def _extend(self, count: int) -> None:
        run = self._run
        # Evenly through the pool in the order of risk, which steadies a small sample.
        order = np.argsort(self._chances, kind="stable")
        marks = (np.arange(count) + self._generator.random(count)) / count
        drawn = order[
            np.minimum(np.searchsorted(np.cumsum(self._chances[order]), marks), len(order) - 1)
        ]
        distinct, position = np.unique(drawn, return_inverse=True)
        truth = run.states(self._approximation, self._lam[distinct])
        found = run.solve_in_full(select(self._pool, distinct), truth, self._weights)[position]
        self.unsolvable += int(np.count_nonzero(~found))
        if self.unsolvable > max(7, 3 * (len(self._drawn) + found.sum())):
            raise SolverError(
                f"The full solve diverged for {self.unsolvable} of the samples tried. The problem "
                "may have no solution there: narrow the distributions, or put a better guess in u."
            )
        self._drawn = np.concatenate([self._drawn, drawn[found]])
        self.truth = np.concatenate([self.truth, truth[:, :, position[found]]], axis=2)

    def report(self, lam: Array | None = None) -> Report:
        """The error so far, or that of other λ for the solved samples in the same modes."""
        lam = self._lam[self._drawn] if lam is None else lam
        count = len(self._drawn)
        return compare(
            self._run,
            self._approximation,
            self.truth,
            lam,
            self.ratios / count,
            self._covariance,
            count,
        )

    def measure(self, tolerance: float = np.inf) -> Report:
        """Solve a few dozen samples, or only a handful if they are far above the tolerance."""
        least = 32 if self._run.costly else 48
        while len(self._drawn) < least:
            self._extend(least - len(self._drawn) if len(self._drawn) >= 8 else 8)
            if 8 <= len(self._drawn) < least and (report := self.report()).error > 1.4 * tolerance:
                return report
        return self.report()

    def sharpen(self, report: Report) -> bool:
        """Solve more samples if a report on these is too uncertain. Returns whether it did."""
        far_below = report.error * (1 + 3 * report.spread) < self._run.rtol / 2
        count, most = len(self._drawn), np.clip(2**26 // self._run.space.entries, 48, 256)
        if count >= most or report.spread <= (0.4 if far_below else 0.22):
            return False
        self._extend(count // 2)
        return True
