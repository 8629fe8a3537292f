"""The choice between modes and full solves, from operation counts and the decay of the error."""

from typing import Any

from .._accuracy.report import Report
from .._common.progress import duration
from .._modes.reductor import Reductor
from .._reduction.workspace import ReducedModel

NO_SMALL_BASIS = "the solutions lie near no small space of modes"

_MIN_SECONDS = 1.5
"""Work of so few nominal seconds goes into modes in any case: they also serve `predict`."""
_LONG_JOB, _LONG_MULTIPLE = 200.0, 20
"""Full solves are not begun unasked if they exceed both these seconds and this × what is spent."""
_MAX_COST_SHARE = 0.5
"""The share of the cost of full solves that may be spent before giving up on the modes."""
_FORECAST_SHARE, _FORECAST_ROUNDS = 0.05, 4
"""A forecast alone decides once this share of that cost is spent, or after so many rounds."""
_FORECAST_SIZE = 8
"""Fewer modes than this say nothing of how the error decays."""
_DECAY_FACTOR = 1.25
"""The decay mostly steepens, so a forecast multiplies its power by this."""
_LEAST_SWEEPS, _LEAST_SOLVES, _CORRECTOR_SWEEPS = 150, 50, 5
"""The smallest basis takes so many sweeps, and so many full solves of so many sweeps each."""


class Budget:
    """Chooses between modes and full solves by nominal costs, which are the same on any machine.

    Args:
        allow_fallback: Whether the problem may be left to full solves.
    """

    def __init__(self, reductor: Reductor[Any], allow_fallback: bool) -> None:
        self._reductor, self._work, self._allow_fallback = reductor, reductor.work, allow_fallback

    @property
    def _full_cost(self) -> float:
        return self._work.source.count * self._work.costs.full_solve

    @property
    def _unasked(self) -> float:
        return max(_LONG_JOB, _LONG_MULTIPLE * self._work.costs.spent)

    @property
    def most_solves(self) -> int:
        """How many full solves may be begun without being asked for."""
        return int(self._unasked / self._work.costs.full_solve)

    def allows_full_solves(self) -> bool:
        """Return whether every sample may be solved in full, without being asked for."""
        return self._allow_fallback and self._full_cost <= self._unasked

    def advice(self) -> str:
        """Return the sentence that offers full solves, where they were too long a job to begin."""
        work = self._work
        seconds = work.comm.bcast(work.progress.clock(self._full_cost, work.costs.spent))
        return (
            f"Solving all {work.source.count:,} samples in full would take about "
            f"{duration(seconds)}: pass method='full' for that"
        )

    def rules_out_modes(self) -> bool:
        """Return whether full solves are the better way, before any mode is built."""
        costs = self._work.costs
        check = min(costs.full_solve, _CORRECTOR_SWEEPS * costs.sweep)
        check = check if self._work.solves.corrector else costs.full_solve
        least = _LEAST_SWEEPS * costs.sweep + _LEAST_SOLVES * check
        too_few = self._allow_fallback and least > max(_MIN_SECONDS, self._full_cost)
        return too_few or (not self._reductor.viable and self.allows_full_solves())

    def obstacle(self, model: ReducedModel, report: Report) -> str | None:
        """Return `NO_SMALL_BASIS` if going on with modes should cost more than full solves."""
        reductor, spent, full = self._reductor, self._work.costs.spent, self._full_cost
        if not self._allow_fallback:
            return None
        finished = report.bound <= self._work.rtol
        soon = left = self._cost(model, model.size if finished else reductor.next_size)
        if not finished:
            left = max(soon, self._cost(model, reductor.needed(_DECAY_FACTOR)))
        self._work.progress.expect(reductor.rounds[-1].error, spent, min(left, full))
        measured = model.size >= _FORECAST_SIZE or len(reductor.rounds) > _FORECAST_ROUNDS
        if spent + soon < _MIN_SECONDS or not measured:
            return None
        sure = spent > _FORECAST_SHARE * full or len(reductor.rounds) > _FORECAST_ROUNDS
        overspent = spent > _MAX_COST_SHARE * full and not finished
        return NO_SMALL_BASIS if soon > full or (sure and left > full) or overspent else None

    def _cost(self, model: ReducedModel, size: float) -> float:
        """The cost of growing a model to this size, and of solving it for every sample."""
        work, (before, last) = self._work, self._reductor.rounds[-2:]
        growth = max(1.0, min(size, work.solves.rows * work.space.global_size) / max(1, last.size))
        building = (last.spent - before.spent) * (growth > 1) * growth**1.5
        return building + work.source.count * model.seconds * growth**2
