"""The one pass over all N samples, and full solves at those that are most likely to be wrong."""

from dataclasses import dataclass

import numpy as np

from .._common.arrays import Array, Batch, spans
from .._common.errors import SolverError
from .._inputs.sampling import PILOT_SAMPLES
from .._modes.norm import Norm
from .._modes.workspace import Approximation, Workspace
from .._samples.system import solve_chain
from .._statistics.moments import blocks_of, mean_and_covariance
from .._statistics.risk import Risk
from .errors import Weights
from .faults import Faults, require_room, solve_samples
from .measure import Comparison, Population, Report
from .solves import Checker, Solved
from .strangers import Watch
from .tails import OutputTail, output_tail
from .validation import Validation, is_dear

CENSUS = 32
"""Up to this many samples are all solved in full."""
_RANKED = (128, 4096)
"""The bounds on how many samples are ranked by risk: N / 16 between them."""
_FIRST, _PER_STRATUM = (8, 4), (32, 12)
"""Solves among the riskiest samples, and in a further stratum: where they are cheap, and dear."""
_PER_GROUP, _MOST_GROUPS = 3, 16
"""Solves in a group of strange samples. Further groups are merged."""
_OUTLIER_RANKS = (2, 16, 128, 1024)
"""An output's outliers are split into strata at these ranks, as their errors may fall steeply."""
_TELLING = 0.03
"""A stratum matters if it holds this share of the squared error, beyond four times its size."""
_WIDER = 4
"""Each stratum of the samples nearest to a jump reaches this many times as far as the last."""
_NEAR = 1.0
"""The modes' error cannot move a sample across a switch that is so many standard deviations off."""
_RUN = 32
"""A search among the samples ends after this many solves in a row have the same outcome."""


@dataclass
class Outcome:
    """All N samples, solved and checked.

    Attributes:
        table: λ, after a spare first column for d_0: (N, 1 + modes).
        tails: For each declared output, its values at all N, if they were worked out.
    """

    table: Array
    faults: Faults
    report: Report
    tails: list[OutputTail | None]


@dataclass
class _Stratum:
    """Samples, the most suspect first, that those among them which are solved stand for."""

    members: Array
    taken: Array


def final_pass(
    work: Workspace,
    checker: Checker,
    approximation: Approximation,
    validation: Validation | None,
    norm: Norm,
    most_solves: int,
    known: tuple[Array, Array] | None = None,
) -> Outcome:
    """Find λ for every sample, and measure the error of this very set. Collective.

    Args:
        validation: Stands for the ordinary samples. Without it, all are solved in full.
        most_solves: How many may go into settling which samples have a solution.
        known: λ and which samples are solved, where the method has them already.
    """
    source, count = work.source, work.source.count
    require_room(work.comm, count, approximation.size + 1)
    table = np.empty((count, 1 + approximation.size))
    groups = np.empty(count, dtype=np.int32)
    scores, gaps = np.empty(count, dtype=np.float32), np.empty((count, 2), dtype=np.float32)
    watch = Watch(work, approximation, checker.readers)

    def solve(batch: Batch, rows: slice) -> tuple[Array, ...]:
        lam, solved = (
            solve_chain(approximation.systems, batch) if known is None else (k[rows] for k in known)
        )
        whole = approximation.whole(lam if solved.all() else np.nan_to_num(lam, posinf=0, neginf=0))
        return whole, solved, *watch(batch, whole), watch.clearance(batch, whole)

    work.progress.phase(f"solving {count:,} samples on {approximation.size} modes")
    faults = solve_samples(
        work.comm,
        source,
        solve,
        work.signs,
        [table, groups, scores, gaps],
        report=lambda done: work.progress.count("samples", done, count),
        ensemble_comm=work.model.ensemble_comm,
    )
    work.costs.dense += count * sum(system.seconds for system in approximation.systems)
    work.progress.phase("checking the most extreme samples")
    audit = _Audit(work, checker, approximation, norm, table, faults, most_solves)
    if validation is None or count <= CENSUS:
        report = audit.census()
    else:
        report = audit.stratified(validation, groups, scores, gaps)
    faults.unsolved = np.flatnonzero(audit.unsolved)
    table[faults.unsolved] = np.nan
    for tail in filter(None, audit.tails):
        tail.values[faults.unsolved] = np.nan
    return Outcome(table, faults, report, audit.tails)


class _Audit:
    def __init__(
        self,
        work: Workspace,
        checker: Checker,
        approximation: Approximation,
        norm: Norm,
        table: Array,
        faults: Faults,
        most_solves: int,
    ) -> None:
        self._work, self._checker, self._approximation = work, checker, approximation
        self._table, lam = table, table[:, 1:]
        self.tails: list[OutputTail | None] = [None] * len(checker.readers)
        self._norm, self._lam, self._last = norm, lam, checker.count + most_solves
        self.unsolved, self._posed = np.zeros(len(lam), dtype=bool), np.ones(len(lam), dtype=bool)
        self.unsolved[faults.unsolved], self._posed[faults.negative] = True, False
        self._generator = np.random.default_rng(checker.count)
        self._risk = Risk(lam[: _RANKED[1]])
        self._rescued = self._search(np.flatnonzero(self.unsolved & self._posed), until=False)
        self._solved: Solved | None = None
        self._strata: list[_Stratum] = []

    @property
    def _trusted(self) -> Array:
        return self._posed & ~self.unsolved

    def _solve(self, indices: Array) -> Solved:
        """Solve in full. A sample with no λ gets the nearest, and one with no solution loses it."""
        approximation, lam = self._approximation, self._lam
        batch, guesses = self._work.source.take(indices), approximation.states(lam[indices])
        solved, found = self._checker.solve(batch, indices, guesses, self._norm)
        lacking = self.unsolved[solved.indices]
        lam[solved.indices[lacking]] = projection(
            approximation, solved.states[:, :, lacking], self._norm
        )
        self.unsolved[indices] = ~found
        return solved

    def _search(self, order: Array, until: bool) -> Array:
        """Solve in turn until a run of samples all have a solution, or none. Gives the solved."""
        done = np.empty(0, dtype=int)
        for span in spans(len(order), _RUN):
            solved = self._solve(order[span])
            done = np.append(done, solved.indices)
            if len(solved) == until * len(order[span]) or self._checker.count > self._last:
                break
        return done

    def _hunt(self) -> None:
        """A failed solve is evidence: the samples whose λ is nearest to its own may fail too."""
        failed, weights = self._checker.failed, np.sqrt(self._risk.weights)
        marks = (
            self._work.coefficients(self._approximation.systems, failed)[0][-8 * _RUN :] * weights
        )
        distances = [
            np.min(np.sum(marks**2, axis=1) - 2 * (block * weights) @ marks.T, axis=1)
            + np.sum((block * weights) ** 2, axis=1)
            for block in blocks_of(self._lam)
        ]
        order = np.argsort(np.concatenate(distances), kind="stable")
        self._search(order[self._trusted[order]], until=True)
        if len(self._checker.failed[0]) > len(failed[0]) and self._checker.count <= self._last:
            self._hunt()

    def _draw(self, stratum: _Stratum, count: int) -> None:
        """Solve more of a stratum, evenly through its order."""
        left = stratum.members[~np.isin(stratum.members, stratum.taken)]
        if count := min(count, len(left)):
            new = left[
                ((np.arange(count) + self._generator.random()) * len(left) / count).astype(int)
            ]
            solved, stratum.taken = self._solve(new), np.append(stratum.taken, new)
            self._solved = solved if self._solved is None else self._solved + solved

    @property
    def _covered(self) -> Array:
        return np.concatenate([np.empty(0, dtype=int), *(s.members for s in self._strata)])

    def _add(self, members: Array, count: int) -> _Stratum:
        members = members[~np.isin(members, self._covered)]
        self._strata.append(_Stratum(members, np.empty(0, dtype=int)))
        self._draw(self._strata[-1], count)
        return self._strata[-1]

    def _population(self) -> Population:
        trusted, lam = self._trusted, self._lam
        first = np.flatnonzero(trusted[: 4 * PILOT_SAMPLES])[:PILOT_SAMPLES]
        batch = self._work.source.take(first if self._checker.readers else first[:0])
        covariance = mean_and_covariance(blocks_of(lam, trusted), lam.shape[1])[1]
        population = Population(self._checker, self._approximation, batch, lam[first], covariance)
        population.spreads = [
            (tail.corrected(variance) if tail else variance, rounding)
            for tail, (variance, rounding) in zip(self.tails, population.spreads, strict=True)
        ]
        return population

    def _output_strata(self) -> list[_Stratum]:
        """Evaluate the declared outputs at all N, and solve some of the samples that stand out."""
        work, trials, strata = self._work, self._approximation.trials, []
        for i, reader in enumerate(self._checker.readers):
            work.progress.phase(f"evaluating the {reader.quantity.label}")
            tail = output_tail(reader, trials, work.source, self._table, self._trusted, work.rtol)
            self.tails[i] = tail
            if tail:
                parts = np.split(tail.outliers, _OUTLIER_RANKS)
                each = _PER_STRATUM[is_dear(work)] // 2 if tail.dominant else _PER_GROUP - 1
                strata += [self._add(part, each) for part in parts if len(part)]
        return strata

    def _weights(self) -> Array:
        """Of the solved samples, in a mean over all that are trusted."""
        assert self._solved is not None
        weights = np.zeros(len(self._solved))
        for stratum in self._strata:
            own = np.isin(self._solved.indices, stratum.taken)
            weights[own] = len(stratum.members) / max(1, len(stratum.taken))
        return weights / max(1, self._trusted.sum())

    def census(self) -> Report:
        """The error over every sample."""
        self._add(np.flatnonzero(self._trusted), len(self._lam))
        if not self._solved:
            raise SolverError(
                "No sample is well posed and has a solution. Keep the leading coefficients "
                "positive, narrow the distributions, or put a better guess in u."
            )
        lam, weights = self._lam[self._solved.indices], Weights(self._weights(), 0)
        return Comparison(self._work, self._population(), self._solved, lam, weights).report()

    def stratified(
        self, validation: Validation, groups: Array, scores: Array, gaps: Array
    ) -> Report:
        """The error, with strata for the samples that the held-out ones cannot speak for."""
        work, dear, free = self._work, is_dear(self._work), self._trusted
        free[self._rescued] = False
        special = [self._add(self._rescued, _PER_STRATUM[dear]), *self._output_strata()]
        for members in _grouped(np.flatnonzero(free & (groups >= 0)), groups, scores):
            merged = len(np.unique(groups[members])) > 1
            self._add(members[:1], 1)
            special.append(self._add(members[1:], _PER_STRATUM[dear] if merged else _PER_GROUP - 1))
        ranked, risk = _riskiest(self._risk, self._lam, free & (groups < 0))
        size = _FIRST[dear]
        recent = [self._add(ranked[:size], size)]
        # One sample beyond a switch that few pass may be much of an output's variance.
        reaches = _FIRST[dear], (_PER_STRATUM if self._checker.readers else _FIRST)[dear]
        edges = []
        for gap, reach in zip(gaps.T, reaches, strict=True):
            near = np.flatnonzero(free & (gap < _NEAR))
            near = near[np.argsort(gap[near], kind="stable")]
            edges.append((near, reach, self._add(near[:reach], reach)))
        held, ratios = validation.solved, validation.weights.values
        lam = work.coefficients(self._approximation.systems, held.batch)[0]
        population, failures = None, 0
        while True:
            if len(self._checker.failed[0]) > failures:
                self._hunt()
                population, failures = None, len(self._checker.failed[0])
            population = population or self._population()
            ordinary = ~np.isin(held.indices, self._covered)
            if risk.any():
                ordinary &= self._risk(lam) < risk[:size].min()
            solved, own = self._solved or held[np.empty(0, dtype=int)], np.empty(0)
            if self._solved:
                own = self._weights()
            weights = Weights(
                np.append(ratios * (ordinary if ordinary.any() else 1), own), len(held)
            )
            both = np.vstack([lam, self._lam[solved.indices]])
            report = Comparison(work, population, held + solved, both, weights).report()

            def telling(
                strata: list[_Stratum], least: float = _TELLING, report: Report = report
            ) -> bool:
                here = np.isin(report.solved.indices, np.concatenate([s.taken for s in strata]))
                here[: report.weights.drawn] = False
                usual = least + 4 * report.weights.values[here].sum()
                return any(
                    error.shares[here].sum() > usual * max(error.value, work.rtol) ** 2
                    for error in [report.u, *report.outputs]
                )

            wanting = [stratum for stratum in special if telling([stratum])]
            special = [stratum for stratum in special if not any(stratum is w for w in wanting)]
            for stratum in wanting:
                self._draw(stratum, _PER_STRATUM[dear] - len(stratum.taken))
            # However few the nearest to a jump are, if they are off then so are the next.
            astray = [edge for edge in edges if edge[1] < len(edge[0]) and telling([edge[2]], 0.0)]
            edges = [
                (near, _WIDER * reach, self._add(near[reach : _WIDER * reach], _PER_STRATUM[dear]))
                for near, reach, _ in astray
            ]
            # While the last two strata of risk still matter, the next, twice as wide, may too.
            if size < len(ranked) and telling(recent):
                recent = [recent[-1], self._add(ranked[size : 2 * size], _PER_STRATUM[dear])]
                size *= 2
            elif not (wanting or astray):
                return report


def _grouped(strange: Array, groups: Array, scores: Array) -> list[Array]:
    """The members of each group, the strangest first. The least strange groups are merged."""
    strange = strange[np.argsort(-scores[strange], kind="stable")]
    labels, first = np.unique(groups[strange], return_index=True)
    labels = labels[np.argsort(first)][:_MOST_GROUPS]
    members = [strange[groups[strange] == label] for label in labels]
    rest = strange[~np.isin(groups[strange], labels)]
    return [*members, rest] if len(rest) else members


def _riskiest(risk_of: Risk, lam: Array, eligible: Array) -> tuple[Array, Array]:
    """The samples of the highest risk, and that risk, descending. Nothing of length N."""
    most = int(np.clip(len(lam) // 16, *_RANKED))
    indices, risk = np.empty(0, dtype=int), np.empty(0)
    for span in spans(len(lam), 2**14):
        values = risk_of(lam[span])
        new = np.flatnonzero(eligible[span] & (values > (risk[-1] if len(risk) == most else -1)))
        indices, risk = np.append(indices, span.start + new), np.append(risk, values[new])
        order = np.argsort(-risk, kind="stable")[:most]
        indices, risk = indices[order], risk[order]
    return indices, risk


def projection(approximation: Approximation, x: Array, norm: Norm) -> Array:
    """The λ (n, modes) that come closest to some space-time vectors. Collective."""
    if not (x.shape[2] and approximation.size):
        return np.zeros((x.shape[2], approximation.size))
    weighted = norm.apply(approximation.modes)
    gram = norm.space.dot(weighted, approximation.modes)
    moments = norm.space.dot(weighted, x - approximation.offset * approximation.origin)
    return np.linalg.lstsq(gram, moments)[0].T
