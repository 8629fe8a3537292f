"""Whether going on with the modes still pays, from operation counts and the decay of the error."""

import math
from dataclasses import dataclass

import numpy as np

from .._accuracy.validation import AIM
from .._common.progress import duration
from .._modes.workspace import Approximation, Workspace

_TRIFLE = 1.5
"""Work of so few nominal seconds goes into modes in any case: they also serve `predict`."""
_LONG_JOB, _LONG_MULTIPLE = 200.0, 20
"""Full solves are not begun unasked if they exceed both these seconds and this × what is spent."""
_STAKE = 0.5
"""The share of the cost of full solves that may be spent before giving up on the modes."""
_PATIENCE, _ROUNDS = 0.05, 4
"""A forecast alone decides once this share of that cost is spent, or after so many rounds."""
_DECAY = (0.5, 3.0)
"""The error falls as rank^-p, with p fitted between these. It is one until it can be fitted."""
_HOPE = 1.25
"""The decay mostly steepens, so a forecast multiplies p by this."""
_STALLED = 0.9
_LEAST_SWEEPS = 150
"""Even the smallest basis, with its measurement, takes about this many sweeps and full solves."""
_LEAST_SOLVES = 50


@dataclass
class _Round:
    size: int
    error: float
    spent: float


class Forecast:
    """Costs are nominal seconds, so the same seed makes the same choice on any machine."""

    def __init__(self, work: Workspace) -> None:
        self._work, self._rounds = work, [_Round(0, math.inf, work.costs.spent)]
        self.idle = 0

    @property
    def full_cost(self) -> float:
        """That of solving every sample."""
        return self._work.source.count * self._work.costs.full_solve

    @property
    def unasked(self) -> float:
        """The most that may be begun without being asked for."""
        return max(_LONG_JOB, _LONG_MULTIPLE * self._work.costs.spent)

    def declined(self) -> str:
        """For the warning, where full solves are too long a job."""
        seconds = self._work.progress.clock(self.full_cost, self._work.costs.spent)
        return (
            f"Solving all {self._work.source.count:,} samples in full would take about "
            f"{duration(self._work.comm.bcast(seconds))}: pass method='full' for that"
        )

    def too_few_samples(self) -> bool:
        """Whether the samples cost less to solve than any basis does to build."""
        costs = self._work.costs
        least = _LEAST_SWEEPS * costs.sweep + _LEAST_SOLVES * min(costs.full_solve, 5 * costs.sweep)
        return least > _TRIFLE and self.full_cost < least

    def note(self, size: int, error: float) -> None:
        """Add a measurement. `idle` counts the rounds without progress, double without growth."""
        best, before = min(r.error for r in self._rounds), self._rounds[-1].size
        self.idle = 0 if error < _STALLED * best else self.idle + 1 + (size <= 1.1 * before)
        # A glance at a few samples is noisy, and more modes do not make the error larger.
        self._rounds.append(_Round(size, min(error, 1.5 * best), self._work.costs.spent))

    def needed(self, hope: float = 1.0) -> float:
        """The number of modes at which the error should meet the tolerance."""
        last, decay = self._rounds[-1], 1.0
        earlier = [r for r in self._rounds[1:] if 0 < r.size < 0.8 * last.size]
        if earlier and earlier[-1].error > 0 < last.error:
            decay = math.log(earlier[-1].error / last.error) / math.log(
                last.size / earlier[-1].size
            )
        growth = max(1.0, last.error / (AIM * self._work.rtol))
        return last.size * min(1e3, growth ** (1 / (hope * float(np.clip(decay, *_DECAY)))))

    def _cost(self, approximation: Approximation, size: float) -> float:
        """Of growing to this size and passing over the samples."""
        work, (before, last) = self._work, self._rounds[-2:]
        growth = max(
            1.0, min(size, len(work.model.rows) * work.space.global_size) / max(1, last.size)
        )
        each = sum(system.seconds for system in approximation.systems)
        building = (last.spent - before.spent) * (growth > 1) * growth**1.5
        return building + work.source.count * each * growth**2

    def pays(self, approximation: Approximation, next_size: int) -> bool:
        """Whether to go on, to `next_size` modes at first, rather than solve every sample."""
        spent, full = self._work.costs.spent, self.full_cost
        soon = self._cost(approximation, next_size)
        finished = next_size == approximation.size
        left = soon if finished else max(soon, self._cost(approximation, self.needed(_HOPE)))
        self._work.progress.expect(self._rounds[-1].error, spent, min(left, full))
        if spent + soon < _TRIFLE:
            return True
        sure = spent > _PATIENCE * full or len(self._rounds) > _ROUNDS
        return not (
            soon > full or (sure and left > full) or (spent > _STAKE * full and not finished)
        )
