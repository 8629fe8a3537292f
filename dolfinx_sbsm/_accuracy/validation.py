"""The error, measured by full solves at samples that did not train the modes.

Errors gather in few samples, so this is importance sampling: samples with an unusual λ are drawn
more often than the rest, and weighted down.
"""

from collections.abc import Callable, Iterable

import numpy as np

from .._common.arrays import Array, Batch, select
from .._common.errors import SolverError
from .._outputs.full_solves import Snapshots
from .._reduction.workspace import ReducedModel, Workspace
from .._statistics import risk
from .._statistics.moments import blocks_of
from .errors import Weights
from .report import HEAVY_TAIL, Comparator, Comparison, Report

AIM = 0.92
"""The share of rtol to aim for, which leaves room for the uncertainty of the measurement."""
_FIRST_SOLVES = 8
_FAR_ABOVE = 0.4
"""The first solves end a measurement if they foretell a bound this share above the tolerance."""
_SAME_BRANCH = 0.1
"""Below this error, the reduced model follows the same branch as the full solves."""
_MOST_SOLVES, _MOST_ENTRIES = (48, 256), 2**26
"""The most solves of a measurement lie between these, by the numbers that they may hold."""
_SPREAD = 0.22
"""The relative standard error of the squared error that will do near rtol."""


class Validation[Model: ReducedModel]:
    """Full solves at held-out samples, as many as the measurement needs. Collective.

    Args:
        comparator: Makes the model's `Comparator` from ordinary samples, their λ, and that in
            blocks.
        least: The solves for a measurement that may pass.

    Attributes:
        snapshots: The samples solved so far, some perhaps more than once.
        unsolved: The share of the held-out samples for which the model has no solution.
    """

    snapshots: Snapshots

    def __init__(
        self,
        work: Workspace,
        model: Model,
        comparator: Callable[[Batch, Array, Iterable[Array]], Comparator],
        least: int,
    ) -> None:
        self._work, self.model, self._least = work, model, least
        self._most = int(np.clip(_MOST_ENTRIES // work.solves.entries, *_MOST_SOLVES))
        if work.purpose.provisional:
            self._least = self._most = _FIRST_SOLVES
        work.progress.phase(f"measuring the error of {model.size} modes")
        pool, indices = work.pools.held_out()
        good = np.flatnonzero(work.admissible(select(pool, slice(work.pool_size(model)))))
        if not len(good):
            raise none_solved()
        self._pool, self._indices = select(pool, good), indices[good]
        self._lam, solved = work.coefficients(model, self._pool)
        self.unsolved = 1 - float(np.mean(solved))
        self._compare = comparator(self._pool, self._lam, blocks_of(self._lam))
        self._chances = risk.chances(self._lam, solved)
        self._generator = np.random.default_rng(work.solves.count)
        self._drawn, self._failures = np.empty(0, dtype=int), 0
        self._comparison: Comparison | None = None

    @property
    def weights(self) -> Weights:
        """The importance weights of the snapshots."""
        ratios = 1 / (self._chances[self._drawn] * len(self._chances))
        return Weights(ratios / len(ratios), len(ratios))

    def _extend(self, count: int) -> None:
        drawn = risk.draw(self._chances, count, self._generator)
        distinct, position = np.unique(drawn, return_inverse=True)
        trusted = bool(len(self._drawn)) and self.report().u.value < _SAME_BRANCH
        new, found = self._work.solves.solve(
            select(self._pool, distinct),
            self._indices[distinct],
            self.model.states(self._lam[distinct]),
            trusted,
        )
        position, drawn = (np.cumsum(found) - 1)[position[found[position]]], drawn[found[position]]
        self._failures += count - len(drawn)
        if self._failures >= max(_FIRST_SOLVES, 3 * (len(self._drawn) + len(drawn)) + 1):
            raise SolverError(
                f"The full solve diverged for {self._failures} of the samples tried. The problem "
                "may have no solution there: narrow the distributions, or put a better guess in u. "
                f"{self._work.solves.reason}"
            )
        self.snapshots = self.snapshots + new[position] if len(self._drawn) else new[position]
        self._drawn, self._comparison = np.concatenate([self._drawn, drawn]), None

    def report(self, model: ReducedModel | None = None) -> Report:
        """Return the error so far, or that of another model on the same modes or the first."""
        if self._comparison is None:
            self._comparison = self._compare(self.snapshots, self._lam[self._drawn], self.weights)
        lam = None if model is None else self._work.coefficients(model, self.snapshots.batch)[0]
        return self._comparison.report(lam)

    def measure(self, tolerance: float = np.inf) -> Report:
        """Solve a few dozen samples, or only a handful if they are far above the tolerance."""
        while (count := len(self._drawn)) < self._least:
            self._extend(min(max(count, _FIRST_SOLVES), self._least - count))
            if _FIRST_SOLVES <= (count := len(self._drawn)) < self._least:
                report, share = self.report(), np.sqrt(count / self._least)
                foretold = max(
                    np.sqrt((1 - share) * error.value**2 + share * error.bound**2)
                    for error in [report.u, *report.outputs]
                )
                if foretold > (1 + _FAR_ABOVE * _FIRST_SOLVES / count) * tolerance:
                    return report
        report = self.report()
        # Where only u's uncertainty fails a measurement, solves cost less than more modes.
        while report.worst.value <= AIM * tolerance < AIM * report.bound and self.sharpen(report):
            report = self.report()
        return report

    def sharpen(self, report: Report) -> bool:
        """Solve more samples if the error in this report is too uncertain, and say if it was."""
        if self.settles(report):
            return False
        self._extend(min(len(self._drawn) // 2, self._most - len(self._drawn)))
        return True

    def settles(self, report: Report) -> bool:
        """Return whether the error in a report is certain enough, or no more solves may be made."""
        spread = report.u.spread
        far_below = report.u.value * (1 + 3 * spread) * max(1, spread / HEAVY_TAIL)
        return spread <= _SPREAD or far_below <= self._work.rtol or len(self._drawn) >= self._most

    def recheck(self, earlier: Report) -> Comparison:
        """Return this model's comparison with the full solutions of an earlier report."""
        lam = self._work.coefficients(self.model, earlier.snapshots.batch)[0]
        return self._compare(earlier.snapshots, lam, earlier.weights)


def none_solved() -> SolverError:
    """Return the error for a problem in which no sample can be used."""
    return SolverError(
        "No sample is well posed and has a solution. Keep the leading coefficients positive, as "
        "ufl.exp(g) does, narrow the distributions, or put a better guess in u."
    )
