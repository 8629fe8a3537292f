"""The error, measured by full solves at samples that did not shape the modes.

Errors gather in few samples, so those are drawn more often than the rest and weighted down.
"""

import numpy as np

from .._common.arrays import Array, select
from .._common.errors import SolverError
from .._modes.norm import Norm
from .._modes.workspace import Approximation, Workspace
from .._statistics import risk
from .._statistics.moments import blocks_of, mean_and_covariance
from .errors import Weights
from .measure import Comparison, Population, Report
from .solves import Checker, Solved

AIM = 0.92
"""The share of rtol to aim for, which leaves room for the uncertainty of the measurement."""
_GLANCE = 8
"""Solves that show whether the error is far above the tolerance."""
_FAR_ABOVE = 1.4
_FOLLOWED = 0.1
_LEAST = (48, 32)
"""Solves for a measurement that may pass: where they are cheap, and where they are dear."""
_DEAR_ENTRIES, _DEAR_ROWS = 2**17, 50
_LEAST_POOL = 192
_MOST, _MOST_ENTRIES = 256, 2**26
_SPREAD = (0.22, 0.4)
"""The standard error of u's squared error that will do: near rtol, and far below it."""


def is_dear(work: Workspace) -> bool:
    """Whether full solves are worth being sparing with."""
    rows = len(work.model.rows)
    return rows * work.space.global_size > _DEAR_ENTRIES or rows > _DEAR_ROWS


class Validation:
    """Full solves at held-out samples, as many as the measurement needs. Collective.

    Attributes:
        solved: The samples solved so far, some perhaps more than once.
    """

    def __init__(
        self, work: Workspace, checker: Checker, approximation: Approximation, norm: Norm
    ) -> None:
        self._work, self._checker, self._approximation, self._norm = (
            work,
            checker,
            approximation,
            norm,
        )
        work.progress.phase(f"measuring the error of {approximation.size} modes")
        pool, origins = work.pools.held_out()
        count = work.pool_size(approximation.systems, _LEAST_POOL)
        good = np.flatnonzero(work.admissible(select(pool, slice(count))))
        self._pool, self._origins = select(pool, good), origins[good]
        self._lam, solved = work.coefficients(approximation.systems, self._pool)
        covariance = mean_and_covariance(blocks_of(self._lam), approximation.size)[1]
        self._population = Population(checker, approximation, self._pool, self._lam, covariance)
        self._chances = risk.chances(self._lam, solved)
        self._generator = np.random.default_rng(checker.count)
        self._drawn, self._failures = np.empty(0, dtype=int), 0
        self.solved: Solved
        self._comparison: Comparison | None = None

    @property
    def weights(self) -> Weights:
        """Those of the solved samples."""
        ratios = 1 / (self._chances[self._drawn] * len(self._chances))
        return Weights(ratios / len(ratios), len(ratios))

    def _extend(self, count: int) -> None:
        drawn = risk.draw(self._chances, count, self._generator)
        distinct, position = np.unique(drawn, return_inverse=True)
        guesses = self._approximation.states(self._lam[distinct])
        batch, origins = select(self._pool, distinct), self._origins[distinct]
        # The first few show whether the modes follow the branch that the full solves take.
        ordinary = bool(len(self._drawn)) and self.report().u.value < _FOLLOWED
        solved, found = self._checker.solve(batch, origins, guesses, self._norm, ordinary)
        position, drawn = (np.cumsum(found) - 1)[position[found[position]]], drawn[found[position]]
        self._failures += count - len(drawn)
        if self._failures >= max(_GLANCE, 3 * (len(self._drawn) + len(drawn)) + 1):
            raise SolverError(
                f"The full solve diverged for {self._failures} of the samples tried. The problem "
                "may have no solution there: narrow the distributions, or put a better guess in u."
            )
        self.solved = self.solved + solved[position] if len(self._drawn) else solved[position]
        self._drawn, self._comparison = np.concatenate([self._drawn, drawn]), None

    def report(self, lam: Array | None = None) -> Report:
        """The error so far, or that of other λ for the solved samples in the same modes."""
        if self._comparison is None:
            self._comparison = Comparison(
                self._work, self._population, self.solved, self._lam[self._drawn], self.weights
            )
        return self._comparison.report(lam)

    def beside(self, report: Report) -> Comparison:
        """These modes against the full solutions of another measurement."""
        lam = self._work.coefficients(self._approximation.systems, report.solved.batch)[0]
        return Comparison(self._work, self._population, report.solved, lam, report.weights)

    def measure(self, tolerance: float = np.inf) -> Report:
        """Solve a few dozen samples, or only a handful if they are far above the tolerance."""
        least = _LEAST[is_dear(self._work)]
        while (count := len(self._drawn)) < least:
            self._extend(least - count if count >= _GLANCE else _GLANCE)
            glanced = _GLANCE <= len(self._drawn) < least
            if glanced and (report := self.report()).worst.value > _FAR_ABOVE * tolerance:
                return report
        report = self.report()
        # Where only its uncertainty fails a measurement, solves cost less than another block.
        while report.worst.value <= AIM * tolerance < AIM * report.bound and self.sharpen(report):
            report = self.report()
        return report

    def sharpen(self, report: Report) -> bool:
        """Solve more samples if u's error on these is too uncertain. Returns whether it did."""
        error, count = report.u, len(self._drawn)
        far_below = error.value * (1 + 3 * error.spread) < self._work.rtol / 2
        most = np.clip(_MOST_ENTRIES // self._work.space.entries, _LEAST[0], _MOST)
        if count >= most or error.spread <= _SPREAD[far_below]:
            return False
        self._extend(count // 2)
        return True
