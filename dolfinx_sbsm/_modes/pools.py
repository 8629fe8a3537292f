"""Samples that shape the modes, and samples kept apart to measure the error."""

import numpy as np

from .._inputs.sampling import PILOT_SAMPLES
from .._samples.arrays import Array, Batch
from .._samples.sources import Drawn, Source


class Pools:
    """Samples that shape the modes, and samples kept apart to measure the error.

    Drawn samples get two streams of their own. The user's samples are split at random, as
    nothing is known of their order or their distribution.

    Attributes:
        shaping: Which of the user's samples may shape the modes; None for drawn samples.
    """

    SIZE = PILOT_SAMPLES
    FEW = 64
    """Up to this many of the user's samples are too few to split."""

    def __init__(self, source: Source) -> None:
        self._source, self._next, self._round = source, 0, 0
        self.shaping: Array | None = None
        if not isinstance(source, Drawn):
            self._order = np.random.default_rng(0).permutation(source.count)
            self.shaping = np.ones(source.count, dtype=bool)
            if source.count > self.FEW:
                self.shaping[self._order[: min(source.count // 2, 4 * self.SIZE)]] = False
        self._pilot = self._training(0, self.SIZE)

    def _training(self, start: int, count: int) -> Batch:
        if isinstance(self._source, Drawn):
            return self._source.independent(1, start + count).rows(slice(start, start + count))
        assert self.shaping is not None
        own = self._order[self.shaping[self._order]]
        return self._source.take(own[(start + np.arange(min(count, len(own)))) % len(own)])

    def pilot(self, count: int = SIZE) -> Batch:
        """The first training samples."""
        if self.shaping is not None or len(self._pilot[0]) < count:
            self._pilot = self._training(0, count)
        return [xi[:count] for xi in self._pilot]

    def fresh(self, count: int) -> Batch:
        """Training samples that were not handed out before, while there are any."""
        self._next += count
        return self._training(self.SIZE + self._next - count, count)

    def held_out(self) -> tuple[Batch, Array]:
        """Samples that have not shaped the modes, and their indices if they are the user's."""
        self._round += 1
        if isinstance(self._source, Drawn):
            stream = self._source.independent(1 + self._round, self.SIZE)
            return stream.rows(slice(0, self.SIZE)), np.full(self.SIZE, -1)
        assert self.shaping is not None
        own = np.random.default_rng(self._round).permutation(np.flatnonzero(~self.shaping))
        return self._source.take(own[: self.SIZE]), own[: self.SIZE]

    def spend(self, indices: Array) -> None:
        """Note that these of the user's samples now shape the modes."""
        if self.shaping is not None:
            self.shaping[indices[indices >= 0]] = True

    @property
    def exhausted(self) -> bool:
        """Whether too few samples are left to measure with."""
        return self.shaping is not None and int(np.sum(~self.shaping)) < self.FEW // 2
