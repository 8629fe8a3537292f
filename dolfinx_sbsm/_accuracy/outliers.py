"""The error over all N samples, by stratified full solves among those most likely to be wrong.

The held-out samples speak for the ordinary ones. Each ranking of suspect samples is cut into
strata, and a stratum that holds much of the error gets more solves, or opens the next.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._common.arrays import Array, join, spans
from .._outputs.full_solves import Snapshots
from .._reduction.workspace import ReducedModel, Workspace
from .._statistics.moments import blocks_of
from .._statistics.risk import Risk
from .errors import Weights
from .faults import Faults
from .report import Comparator, Report
from .validation import Validation, none_solved

_RANKED = (128, 4096)
"""The bounds on how many samples are ranked by risk: N / 16 between them."""
_GROWTH = 4
"""Each stratum of an open-ended ranking reaches this many times as far as the last."""
_SIGNIFICANT, _USUAL = 0.03, 4
"""A stratum is significant if it holds this share of the squared error, beyond this multiple of
its share of the samples."""
_RUN = 32
"""A search among the samples ends after this many solves in a row have the same outcome."""


@dataclass
class Ranking:
    """Samples that the held-out ones cannot speak for, the most suspect first.

    Attributes:
        ends: Where its first strata end.
        solves: The full solves that each of those starts with.
        complete: Whether the rest is one more stratum. If not, the rest counts as ordinary until
            the stratum before it proves significant.
        reach: A stratum with less than this share of the samples is judged as if it had that
            share, as its errors say something of the samples after it.
    """

    members: Array
    ends: Sequence[int]
    solves: int
    complete: bool = False
    reach: float = 0.0


@dataclass
class _Stratum:
    """Samples whose error is estimated from those of them that are `solved`."""

    ranking: Ranking
    end: int
    members: Array
    solved: Array


class OutlierSearch:
    """Full solves among the N samples. Collective.

    A sample that has no λ gets the projection of its full solution, and one that has no full
    solution loses its λ.

    Args:
        lam: The λ of all N samples, which it corrects in place.
        most_solves: How many may go into settling which samples have a solution.

    Attributes:
        unsolved: Which samples have no λ.
        rescued: The indices of those that had none at first, and have a full solution.
        per_stratum: The solves for a stratum that is significant.
    """

    def __init__(
        self, work: Workspace, model: ReducedModel, lam: Array, faults: Faults, most_solves: int
    ) -> None:
        self._work, self._model, self._lam = work, model, lam
        self._last_solve = work.solves.count + most_solves
        self.first, self.per_stratum = (4, 12) if work.expensive else (8, 32)
        self.unsolved, self._posed = np.zeros(len(lam), dtype=bool), np.ones(len(lam), dtype=bool)
        self.unsolved[faults.unsolved], self._posed[faults.negative] = True, False
        self._generator = np.random.default_rng(work.solves.count)
        self._risk = Risk(lam[work.source.representatives(np.ones(len(lam), bool), _RANKED[1])])
        self._snapshots: Snapshots | None = None
        self._strata: list[_Stratum] = []
        self.rescued = self._search(np.flatnonzero(self.unsolved & self._posed), until=False)

    @property
    def trusted(self) -> Array:
        """Which samples are well posed and have a λ."""
        return self._posed & ~self.unsolved

    def every_sample(self, comparator: Callable[[], Comparator]) -> Report:
        """Return the error over every sample, each solved in full."""
        self._open(Ranking(np.flatnonzero(self.trusted), (), len(self._lam), complete=True))
        if not self._snapshots:
            raise none_solved()
        lam, weights = self._lam[self._snapshots.indices], Weights(self._weights(), 0)
        return comparator()(self._snapshots, lam, weights).report()

    def stratified(
        self,
        validation: Validation[Any],
        rankings: Sequence[Ranking],
        comparator: Callable[[], Comparator],
    ) -> Report:
        """Return the error over all samples, with strata for these rankings and for the risk of λ.

        Args:
            comparator: Makes the comparator for the samples that are `trusted` by then.
        """
        work, held_out = self._work, validation.snapshots
        rescued = Ranking(self.rescued, (), self.per_stratum, complete=True)
        undecided = self._open(rescued) + self._open(*rankings)
        eligible = self.trusted
        eligible[self._covered] = False
        ranked, risk = _riskiest(self._risk, self._lam, eligible)
        by_risk = Ranking(ranked, [self.first], self.first)
        undecided += self._open(by_risk)
        lam = work.coefficients(self._model, held_out.batch)[0]
        compare, failures = None, 0
        while True:
            if len(work.solves.failed) > failures:
                self._search_failures()
                compare, failures = None, len(work.solves.failed)
            compare = compare or comparator()
            ordinary = ~np.isin(held_out.indices, self._covered)
            if risk.any():
                end = max(stratum.end for stratum in self._strata if stratum.ranking is by_risk)
                ordinary &= self._risk(lam) < risk[:end].min()
            own = self._snapshots or held_out[np.empty(0, dtype=int)]
            weights = validation.weights.values * (ordinary if ordinary.any() else 1)
            report = compare(
                held_out + own,
                np.vstack([lam, self._lam[own.indices]]),
                Weights(np.append(weights, self._weights()), len(held_out)),
            ).report()
            significant = [s for s in undecided if self._is_significant(s, report)]
            if not significant:
                return report
            undecided = [
                *(
                    s
                    for s in undecided
                    if s.ranking.complete and all(s is not t for t in significant)
                ),
                *(following for stratum in significant for following in self._refine(stratum)),
            ]

    def _is_significant(self, stratum: _Stratum, report: Report) -> bool:
        here = np.isin(report.snapshots.indices, stratum.solved)
        here[: report.weights.drawn] = False
        share = report.weights.values[here].sum()
        usual = share * (_USUAL + _SIGNIFICANT / (max(share, stratum.ranking.reach) or 1.0))
        return any(
            error.shares[here].sum() > usual * max(error.value, self._work.rtol) ** 2
            for error in [report.u, *report.outputs]
        )

    def _refine(self, stratum: _Stratum) -> Iterator[_Stratum]:
        """Solve more of a significant stratum, or yield the next one of an open-ended ranking."""
        if stratum.ranking.complete:
            self._draw(stratum, self.per_stratum - len(stratum.solved))
        elif stratum.end < len(stratum.ranking.members):
            yield self._add(stratum.ranking, stratum.end, _GROWTH * stratum.end, self.per_stratum)

    def _open(self, *rankings: Ranking) -> list[_Stratum]:
        """Add the first strata of the rankings, and return them.

        A sample in several goes to the one in which it is most likely to be solved.
        """
        cuts = []
        for ranking in rankings:
            ends = [*ranking.ends, len(ranking.members)] if ranking.complete else ranking.ends
            cuts += [(ranking, start, end) for start, end in zip([0, *ends], ends, strict=False)]
        cuts.sort(key=lambda cut: max(1, len(cut[0].members[cut[1] : cut[2]]) / cut[0].solves))
        return [self._add(ranking, start, end, ranking.solves) for ranking, start, end in cuts]

    def _add(self, ranking: Ranking, start: int, end: int, solves: int) -> _Stratum:
        members = ranking.members[start:end]
        members = members[~np.isin(members, self._covered)]
        self._strata.append(stratum := _Stratum(ranking, end, members, np.empty(0, dtype=int)))
        self._draw(stratum, solves)
        return stratum

    def _draw(self, stratum: _Stratum, count: int) -> None:
        """Solve more of a stratum, evenly through its order."""
        left = stratum.members[~np.isin(stratum.members, stratum.solved)]
        if (count := min(count, len(left))) > 0:
            places = (np.arange(count) + self._generator.random()) * len(left) / count
            indices = left[places.astype(int)]
            new, stratum.solved = self._solve(indices), np.append(stratum.solved, indices)
            self._snapshots = new if self._snapshots is None else self._snapshots + new

    @property
    def _covered(self) -> Array:
        return np.concatenate([np.empty(0, dtype=int), *(s.members for s in self._strata)])

    def _weights(self) -> Array:
        """The weight of each solved sample in a mean over all that are trusted."""
        indices = self._snapshots.indices if self._snapshots else np.empty(0, dtype=int)
        weights = np.zeros(len(indices))
        for stratum in self._strata:
            own = np.isin(indices, stratum.solved)
            weights[own] = len(stratum.members) / max(1, len(stratum.solved))
        return weights / max(1, self.trusted.sum())

    def _solve(self, indices: Array) -> Snapshots:
        model, lam = self._model, self._lam
        batch, guesses = self._work.source.take(indices), model.states(lam[indices])
        snapshots, found = self._work.solves.solve(batch, indices, guesses)
        if (lacking := self.unsolved[snapshots.indices]).any():
            lam[snapshots.indices[lacking]] = model.project(snapshots[lacking])
        self.unsolved[indices] = ~found
        return snapshots

    def _search(self, order: Array, until: bool) -> Array:
        """Solve in turn until a run of samples all have a solution, or none; return the solved."""
        done = np.empty(0, dtype=int)
        for span in spans(len(order), _RUN):
            found = self._solve(order[span]).indices
            done = np.append(done, found)
            if len(found) == until * len(order[span]) or self._work.solves.count > self._last_solve:
                break
        return done

    def _search_failures(self) -> None:
        """Solve the samples whose λ is nearest to that of a failed solve: they may fail too."""
        solves, weights, known = self._work.solves, np.sqrt(self._risk.weights), 0
        while known < len(solves.failed) and (not known or solves.count <= self._last_solve):
            known, failed = len(solves.failed), join(solves.failed[-8 * _RUN :])
            marks = self._work.coefficients(self._model, failed)[0] * weights
            distances = [
                np.min(np.sum(marks**2, axis=1) - 2 * (block * weights) @ marks.T, axis=1)
                + np.sum((block * weights) ** 2, axis=1)
                for block in blocks_of(self._lam)
            ]
            order = np.argsort(np.concatenate(distances), kind="stable")
            self._search(order[self.trusted[order]], until=True)


def _riskiest(risk_of: Risk, lam: Array, eligible: Array) -> tuple[Array, Array]:
    """Return the samples of the highest risk, and that risk, descending."""
    most = int(np.clip(len(lam) // 16, *_RANKED))
    indices, risk = np.empty(0, dtype=int), np.empty(0)
    for span in spans(len(lam), 2**14):
        values = risk_of(lam[span])
        new = np.flatnonzero(eligible[span] & (values > (risk[-1] if len(risk) == most else -1)))
        indices, risk = np.append(indices, span.start + new), np.append(risk, values[new])
        order = np.argsort(-risk, kind="stable")[:most]
        indices, risk = indices[order], risk[order]
    return indices, risk
