"""The choice between modes and full solves, from operation counts and the decay of the error."""

from typing import Any

from .._accuracy.report import Report
from .._accuracy.validation import Validation
from .._common.progress import duration
from .._discrete.model import FullModel
from .._modes.reductor import Reductor
from .._outputs.full_solves import FullSolves
from .._reduction.costs import Costs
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
_SHORT_ROWS, _SHORT_ENTRIES = 256, 2**16
"""Beyond so many rows, or rows × dofs, marching is never much slower than space-time modes."""
_MARCHING_SOLVES, _STEP_SECONDS = 70, (1.5e-5, 4e-7)
"""The full solves of a marched model, and a sample's step on it: in general, and if linear."""
_LEAST_SOLVES, _CORRECTOR_SWEEPS = 50, 5
"""The smallest basis takes so many full solves, which a corrector does in so many sweeps each."""


def has_shared_modes(model: FullModel) -> bool:
    """Return whether all stages can share their λ: if PETSc has their Jacobian, a triangle."""
    if not (model.forms.stages and model.holomorphic):
        return model.holomorphic
    reads = any(stage.moving_boundary for stage in model.solved)
    return len(model.rows) == 1 and not (model.iterates or reads)


def is_short(model: FullModel) -> bool:
    """Return whether a problem in time is small enough for space-time modes to be worth a try."""
    rows = len(model.rows)
    return rows <= _SHORT_ROWS and rows * model.space.global_size <= _SHORT_ENTRIES


def marching_seconds(solves: FullSolves, count: int) -> float:
    """Return the nominal cost of a usual marched model, and of so many samples on it."""
    model = solves.model
    step = _STEP_SECONDS[model.linear and model.steady_operator]
    return _MARCHING_SOLVES * Costs(solves, True).full_solve + count * len(model.rows) * step


def unasked(spent: float) -> float:
    """Return the nominal seconds of the longest job that is begun without being asked for."""
    return max(_LONG_JOB, _LONG_MULTIPLE * spent)


class Budget:
    """Chooses between modes and full solves by nominal costs, which are the same on any machine.

    Args:
        allow_fallback: Whether the problem may be left to full solves.
        rival: The nominal seconds of another method, if one stands by. It is then what the modes
            must beat, and they give way to it at any obstacle.
    """

    def __init__(self, reductor: Reductor[Any], allow_fallback: bool, rival: float | None) -> None:
        self._reductor, self._work, self._rival = reductor, reductor.work, rival
        self._allow_fallback = allow_fallback or rival is not None
        self._patience = self._work.purpose.patience

    @property
    def _full_cost(self) -> float:
        return self._rival or self._work.source.demand * self._work.costs.full_solve

    @property
    def _unasked(self) -> float:
        return unasked(self._work.costs.spent)

    @property
    def most_solves(self) -> int:
        """How many full solves may be begun without being asked for."""
        return int(self._unasked / self._work.costs.full_solve)

    def allows_full_solves(self) -> bool:
        """Return whether the rival, or else full solves, may take over without being asked for."""
        return self._allow_fallback and bool(self._rival or self._full_cost <= self._unasked)

    def gives_way(self) -> bool:
        """Return whether an obstacle hands the problem to the rival, or to full solves."""
        return self.allows_full_solves() and bool(self._rival or not self._work.purpose.most_modes)

    def affords_pass(self, model: ReducedModel) -> bool:
        """Return whether a first pass over all samples costs less than another round would."""
        work = self._work
        first = not (self._reductor.failed_passes or work.purpose.sparing)
        return first and work.source.count * model.seconds <= 2 * work.costs.spent

    def advice(self) -> str:
        """Return the sentence that offers full solves, where they were too long a job to begin."""
        work = self._work
        seconds = work.comm.bcast(work.progress.clock(self._full_cost, work.costs.spent))
        return (
            f"Solving all {work.source.demand:,} samples in full would take about "
            f"{duration(seconds)}: pass method='full' for that"
        )

    def rules_out_modes(self) -> bool:
        """Return whether full solves are the better way, before any mode is built."""
        costs = self._work.costs
        check = min(costs.full_solve, _CORRECTOR_SWEEPS * costs.sweep)
        check = check if self._work.solves.corrector else costs.full_solve
        least = self._reductor.least_sweeps * costs.sweep + _LEAST_SOLVES * check
        too_few = self._allow_fallback and self._patience == 1
        too_few &= least > max(_MIN_SECONDS, self._full_cost)
        return too_few or (not self._reductor.viable and self.allows_full_solves())

    def obstacle(self, validation: Validation[Any], report: Report) -> str | None:
        """Return `NO_SMALL_BASIS` if going on with modes should cost more than full solves."""
        reductor, spent, full = self._reductor, self._work.costs.spent, self._full_cost
        if not self._allow_fallback:
            return None
        full *= 1 if self._rival else self._patience
        model, finished = validation.model, report.bound <= self._work.rtol
        soon = left = self._cost(model, model.size if finished else reductor.next_size)
        if not finished:
            left = max(soon, self._cost(model, reductor.needed(_DECAY_FACTOR)))
            if self.allows_full_solves():  # each sample that the model leaves unsolved takes one
                left += validation.unsolved * self._work.source.demand * self._work.costs.full_solve
        self._work.progress.expect(reductor.rounds[-1].error, spent, min(left, full))
        measured = model.size >= _FORECAST_SIZE or len(reductor.rounds) > _FORECAST_ROUNDS
        if spent + soon < _MIN_SECONDS or not measured:
            return None
        # Two rounds show how the error decays, so a third need not be risked.
        risked = spent + self._building(reductor.next_size) * (len(reductor.rounds) > 2)
        sure = risked > _FORECAST_SHARE * full or len(reductor.rounds) > _FORECAST_ROUNDS
        overspent = spent > _MAX_COST_SHARE * full and not finished
        return NO_SMALL_BASIS if soon > full or (sure and left > full) or overspent else None

    def _cost(self, model: ReducedModel, size: float) -> float:
        """The cost of growing a model to this size, and of solving it for every sample."""
        samples = self._work.source.demand * model.seconds
        return self._building(size) + samples * self._growth(size) ** 2

    def _building(self, size: float) -> float:
        (before, last), growth = self._reductor.rounds[-2:], self._growth(size)
        return (last.spent - before.spent) * (growth > 1) * growth**1.5

    def _growth(self, size: float) -> float:
        most = self._work.solves.rows * self._work.space.global_size
        return max(1.0, min(size, most) / max(1, self._reductor.rounds[-1].size))
