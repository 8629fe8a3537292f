"""The default method: blocks of modes on training samples, until the measured error is met."""

from collections.abc import Callable

import numpy as np

from .._accuracy.audit import CENSUS, Outcome, final_pass, projection
from .._accuracy.measure import Report
from .._accuracy.solves import Checker, Solved
from .._accuracy.trim import trim
from .._accuracy.validation import AIM, Validation
from .._common.arrays import Array
from .._modes import goals
from .._modes.basis import Basis, Block, tails
from .._modes.norm import Norm
from .._modes.workspace import Approximation, Workspace
from .answer import Answer, History, leads, rank_of, reduced_answer
from .forecast import Forecast

_FIRST_BLOCK, _SMALLEST_BLOCK, _LARGEST_BLOCK = 16, 8, 96
_SURPLUS = 1.15
"""A block aims this far beyond the rank that is needed, which lets the final cut choose."""
_LEAP_ERROR, _LARGEST_LEAP = 0.4, 224
"""Above this error, an operator that is not random takes blocks that need no alternation."""
_IDLE_ROUNDS = 6
_MOST_FAILURES = 3
"""After so many passes that extreme samples have spoilt, the next is the last."""
_RESCALE = 1.0
"""The norm is renewed if the logarithm of a weight in it is off by this much."""
_BADLY_OFF = 0.5
"""An audited sample joins the training if its error is above this share of rtol."""
_WORTH_A_MODE = 0.07
"""What such samples lack becomes a mode if it costs this share of rtol over all N."""

_STALLED = (
    "the error stopped falling. Raise rtol, which may be below what rounding and the solver's "
    "tolerances allow"
)
_EXTREMES = "a few extreme samples keep a large error. Narrow the distributions, or raise rtol"
_TOO_DEAR = "the solutions lie near no small space of modes"


class Subspace:
    """Alternates between a block of modes and all λ of the training samples. Collective.

    Args:
        may_yield: Whether it may leave the problem to full solves.
        checkpoint: Is given each approximation with its error.
    """

    def __init__(
        self,
        work: Workspace,
        checker: Checker,
        history: History,
        max_rank: int,
        may_yield: bool,
        checkpoint: Callable[[Approximation, float], None],
    ) -> None:
        self._work, self._checker, self._history = work, checker, history
        self._may_yield, self._checkpoint, self._forecast = may_yield, checkpoint, Forecast(work)
        self._max_rank, self._limit = max_rank, max_rank - leads(work)
        # Modes beyond the limit are cut at the end, and improve the ones that stay.
        self._working = self._limit + max(_SMALLEST_BLOCK, self._limit // 4)
        self._energy, self._scales = 0.0, np.empty(0)
        self._failures = 0

    def solve(self, start: tuple[Array, Array] | None) -> Answer | None:
        """The answer, or None where full solves are the better way to it.

        Args:
            start: Earlier modes, each as large as its λ, and the fluctuation of each field.
        """
        work, forecast, rtol = self._work, self._forecast, self._work.rtol
        if self._may_yield and forecast.too_few_samples():
            return None
        basis, held_out = self._begin(start), np.nan
        while not work.pools.exhausted:
            validation = Validation(work, self._checker, basis.approximation, basis.norm)
            report = validation.measure(rtol)
            held_out = report.u.value
            self._record(report.worst.value)
            self._checkpoint(basis.approximation, report.worst.value)
            forecast.note(basis.size, report.bound)

            obstacle, failures = self._obstacle(report), self._failures
            if obstacle and self._yields():
                return None
            if obstacle or report.bound <= rtol:
                ending = self._finish(validation, obstacle)
                if isinstance(ending, Answer):
                    return ending
                report = ending
            work.pools.spend(report.solved.indices)
            del validation
            self._enrich(report, self._failures > failures)
        return self._census(basis.approximation, held_out)

    def _finish(self, validation: Validation, obstacle: str | None) -> Answer | Report:
        """Trim the modes and pass over all samples. Gives the report of whatever fails."""
        work, rtol, audited = self._work, self._work.rtol, None
        validation.measure()
        while True:
            approximation, report = trim(work, self._basis, validation, self._limit, audited)
            if not obstacle and report.bound > rtol:
                return report
            held_out, outcome = report.u.value, self._pass(approximation, validation)
            if not outcome.report.within(rtol) and work.source.count <= CENSUS:
                return self._census(approximation, held_out)
            if obstacle or outcome.report.within(rtol):
                return self._answer(approximation, outcome, held_out, obstacle)
            report, again = outcome.report, audited is None
            del approximation, outcome
            # The modes that were trimmed off may be all that the extreme samples lack.
            audited = validation.beside(report)
            if not (again and audited.report().within(AIM * rtol)):
                self._failures += 1
                self._serve_extremes(report)
                return report

    def _begin(self, start: tuple[Array, Array] | None) -> Basis:
        work = self._work
        self._basis = basis = Basis(work, bool(self._checker.readers))
        self._record(np.nan, shown=leads(work))
        if start is not None:
            norm = Norm(work.space, work.weights(start[1]))
            basis.extend([Block(start[0], self._working)], work.rtol, norm, least=0.0)
        if not (basis.size or work.pools.exhausted):
            block = basis.mode_step(_FIRST_BLOCK)
            basis.extend([Block(block.vectors, min(_FIRST_BLOCK, self._working))], 1.0)
            basis.scout()
        return basis

    def _obstacle(self, report: Report) -> str | None:
        """Why the loop should end with this round, whether the error is met or not."""
        basis, passes = self._basis, report.bound <= self._work.rtol
        if self._may_yield:
            size = basis.size + (not passes) * self._block_size(report, audited=False)
            if not self._forecast.pays(basis.approximation, size):
                return _TOO_DEAR
        if self._failures >= _MOST_FAILURES:
            return _EXTREMES
        # Modes that pass only beyond the limit are no progress.
        stalled = self._forecast.idle >= (_IDLE_ROUNDS if basis.size <= self._limit else 1)
        if basis.size >= self._working or (stalled and (not passes or basis.size > self._limit)):
            return self._stopped(basis.size)
        return None

    def _stopped(self, size: int) -> str:
        if size >= self._limit:
            return f"max_rank={self._max_rank} was reached. Raise max_rank, or rtol"
        return _STALLED

    def _yields(self) -> bool:
        return self._may_yield and self._forecast.full_cost <= self._forecast.unasked

    def _pass(self, approximation: Approximation, validation: Validation | None) -> Outcome:
        work = self._work
        most = int(self._forecast.unasked / work.costs.full_solve)
        return final_pass(work, self._checker, approximation, validation, self._basis.norm, most)

    def _serve_extremes(self, report: Report) -> None:
        """Train on the audited samples that are badly off."""
        weights, solved = report.weights, report.solved
        bad = report.worst.shares > weights.values * (_BADLY_OFF * self._work.rtol) ** 2
        bad[: weights.drawn] = False
        self._basis.serve(solved[bad].batch, weights.values[bad])

    def _goals(self, report: Report) -> list[goals.Goal]:
        return report.goals(list(self._checker.readers), self._work.rtol)

    def _leaps(self, report: Report) -> bool:
        """Where the operator is not random, one solve per sample gives its error exactly."""
        model = self._work.model
        return report.u.value > _LEAP_ERROR and model.linear and not model.random_operator

    def _block_size(self, report: Report, audited: bool) -> int:
        work, size = self._work, self._basis.size
        # The ordinary samples have passed, or the first adjoint solutions may well be enough.
        early = len(self._history) <= 2 and report.u.value <= work.rtol
        if audited or (early and goals.has_adjoints(work, self._basis, self._goals(report))):
            return max(1, min(_SMALLEST_BLOCK, self._working - size))
        most = np.clip(size, 2 * _FIRST_BLOCK, _LARGEST_BLOCK)
        most = min(3 * size, _LARGEST_LEAP) if self._leaps(report) else most
        # Half as many again come from the errors of the full solves.
        wanted = (_SURPLUS * self._forecast.needed() - size) / (1 if self._leaps(report) else 1.5)
        count = np.clip(wanted, max(_SMALLEST_BLOCK, most // 4), most)
        return max(1, int(min(count, self._working - size)))

    def _enrich(self, report: Report, audited: bool) -> None:
        """Add a block of modes, what the full solves show to be missing, and adjoint solutions."""
        work, basis, solved = self._work, self._basis, report.solved
        count, leap = self._block_size(report, audited), self._leaps(report)
        error, wanted = min(report.worst.value, 1.0), self._goals(report)
        if audited:  # an output may have no slope at the ordinary samples
            solved = solved[np.argsort(-report.worst.shares, kind="stable")]
        norm = self._better_norm(report, wanted, solved)
        if self._forecast.idle:
            basis.refine()
        blocks = goals.adjoints(
            work, basis, norm or basis.norm, wanted, solved.batch, solved.states
        )
        blocks.append(basis.mode_step(count, not leap, norm))
        if not leap:
            errors = report.errors(np.float64) * np.sqrt(report.weights.values)
            blocks.append(Block(errors, max(_SMALLEST_BLOCK, count // 2, len(basis.extremes[0]))))
        # Under a high contrast, λ depends on steep modes that are negligible in L2.
        least = _WORTH_A_MODE * work.rtol if audited and self._failures < _MOST_FAILURES else None
        basis.extend(blocks, error, norm, least, drop=not basis.refined)

    def _better_norm(self, report: Report, wanted: list[goals.Goal], solved: Solved) -> Norm | None:
        """One with the sizes that the fields and the outputs now show, if those were far off."""
        work, basis = self._work, self._basis
        weights = work.weights(report.fluctuation)
        scales = np.array([np.max(1 / goal.scale**2) + 1e-300 for goal in wanted])
        focus = None
        if not basis.galerkin and report.worst is not report.u:
            errors = report.errors(np.float64) * np.sqrt(report.weights.values)
            focus = goals.focus_of(work, wanted, solved.batch, solved.states, errors)
        if len(scales) == len(self._scales) and focus is None:
            change = np.append(weights / basis.norm.weights, scales / self._scales)
            if np.all(np.abs(np.log(change)) < _RESCALE):
                return None
        self._scales = scales
        energy = goals.energy_matrix(work, solved.states) if wanted and basis.galerkin else None
        output_jacobians = goals.output_jacobians_of(wanted, solved.batch, solved.states)
        focus = basis.norm.focus if focus is None else focus
        return Norm(work.space, weights, energy, output_jacobians, focus)

    def _record(self, error: float, shown: bool = True) -> None:
        """Add a step, with ε_global from E‖u‖² as the pilot samples give it."""
        work, basis, approximation = self._work, self._basis, self._basis.approximation
        energy = work.space.squares(approximation.states(basis.means[None])).sum()
        energy += np.diag(approximation.grams.sum(axis=0)) @ (basis.energies - basis.means**2)
        if shown:
            change = (energy - self._energy) / (energy or 1.0)
            self._history.record(rank_of(work, approximation), change, error, 1 + bool(basis.size))
        self._energy = energy

    def _answer(
        self, approximation: Approximation, outcome: Outcome, held_out: float, obstacle: str | None
    ) -> Answer:
        if obstacle and self._may_yield:
            obstacle += f". {self._forecast.declined()}"
        error = float(np.maximum(held_out, outcome.report.u.value))
        count = self._checker.count
        return reduced_answer(
            "subspace", self._work, approximation, outcome, error, count, obstacle
        )

    def _census(self, approximation: Approximation, held_out: float) -> Answer:
        """Solve each of few samples in full, and add the modes that this set needs."""
        work, basis = self._work, self._basis
        outcome = self._pass(approximation, None)
        report, solved = outcome.report, outcome.report.solved
        if not report.within(work.rtol) or approximation.size > self._limit:
            departures = (solved.states - work.reference.state) / np.sqrt(len(solved))
            norm = Norm(
                work.space, work.weights(np.sqrt(work.space.squares(departures).sum(axis=1)))
            )
            basis.extend([Block(departures, len(solved))], 0.1 * work.rtol, norm, 0.0, drop=False)
            lam = projection(basis.approximation, solved.states, norm)
            # One or two samples have next to no fluctuation, and are then reproduced whole.
            share = np.min(norm.weights / work.weights(report.fluctuation)) * (not solved.values)
            needed = np.count_nonzero(tails(np.mean(lam**2, axis=0)) > share * (work.rtol / 2) ** 2)
            size = min(self._limit, max(int(needed), approximation.size), basis.size)
            modes = basis.approximation.modes[:, :, :size].copy()
            approximation = work.approximation(modes, basis.leading(size))
            known = np.zeros((work.source.count, size)), np.zeros(work.source.count, dtype=bool)
            known[0][solved.indices], known[1][solved.indices] = lam[:, :size], True
            outcome = final_pass(
                work, self._checker, approximation, None, norm, len(known[1]), known
            )
        self._record(outcome.report.u.value)
        self._may_yield = False
        return self._answer(approximation, outcome, held_out, self._stopped(approximation.size))
