"""Samples that shape the modes, and samples kept apart to measure the error."""

import numpy as np

from .._common.arrays import Array, Batch
from .._inputs.sampling import PILOT_SAMPLES
from .._samples.sources import Drawn, Source

_FEW = 64
"""Up to this many of the user's samples are too few to split."""
_MOST_HELD_OUT = 4 * PILOT_SAMPLES
_LEAST_POOL = 128
"""With fewer drawn samples than this, the error is measured on a stream of its own."""


class Pools:
    """Drawn samples train on a stream of their own. The user's samples are split at random, as
    nothing is known of their order or their distribution.

    The error is measured among the N where it can be, so that those solves are not lost.

    Attributes:
        shaping: Which of the user's samples may shape the modes; None for drawn samples.
    """

    def __init__(self, source: Source) -> None:
        self._source, self._next, self._round = source, 0, 0
        self._spent = np.empty(0, dtype=int)
        self.shaping: Array | None = None
        if not isinstance(source, Drawn):
            self._order = np.random.default_rng(0).permutation(source.count)
            self.shaping = np.ones(source.count, dtype=bool)
            if source.count > _FEW:
                self.shaping[self._order[: min(source.count // 2, _MOST_HELD_OUT)]] = False
        self._pilot = self._training(0, PILOT_SAMPLES)

    def _training(self, start: int, count: int) -> Batch:
        if isinstance(self._source, Drawn):
            return self._source.independent(1, start + count).rows(slice(start, start + count))
        assert self.shaping is not None
        own = self._order[self.shaping[self._order]]
        return self._source.take(own[(start + np.arange(min(count, len(own)))) % len(own)])

    def pilot(self, count: int = PILOT_SAMPLES) -> Batch:
        """The first training samples."""
        if self.shaping is not None or len(self._pilot[0]) < count:
            self._pilot = self._training(0, count)
        return [xi[:count] for xi in self._pilot]

    def fresh(self, count: int) -> Batch:
        """Training samples that were not handed out before, while there are any."""
        self._next += count
        return self._training(PILOT_SAMPLES + self._next - count, count)

    def held_out(self) -> tuple[Batch, Array]:
        """Samples that have not shaped the modes, and their indices among the N, or -1."""
        source, self._round = self._source, self._round + 1
        if self.shaping is not None:
            own = np.random.default_rng(self._round).permutation(np.flatnonzero(~self.shaping))
            return source.take(own[:PILOT_SAMPLES]), own[:PILOT_SAMPLES]
        assert isinstance(source, Drawn)
        start = (self._round - 1) % max(1, source.count // PILOT_SAMPLES) * PILOT_SAMPLES
        own = np.setdiff1d(np.arange(start, min(start + PILOT_SAMPLES, source.count)), self._spent)
        if len(own) >= _LEAST_POOL:
            return source.take(own), own
        stream = source.independent(1 + self._round, PILOT_SAMPLES)
        return stream.rows(slice(0, PILOT_SAMPLES)), np.full(PILOT_SAMPLES, -1)

    def spend(self, indices: Array) -> None:
        """Note that these of the N samples now shape the modes."""
        self._spent = np.union1d(self._spent, indices[indices >= 0])
        if self.shaping is not None:
            self.shaping[self._spent] = True

    @property
    def exhausted(self) -> bool:
        """Whether too few samples are left to measure with."""
        return self.shaping is not None and int(np.sum(~self.shaping)) < _FEW // 2
