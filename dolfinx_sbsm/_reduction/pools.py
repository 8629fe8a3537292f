"""The training set, and the samples that are held out to measure the error."""

import numpy as np

from .._common.arrays import Array, Batch, join, select
from .._inputs.sampling import PILOT_SAMPLES
from .._samples.sources import Drawn, Source

_FEW = 64
"""Up to this many of the user's samples are too few to split."""
_MOST_HELD_OUT = 4 * PILOT_SAMPLES
_LEAST_POOL = 128
"""With fewer drawn samples than this, the error is measured on a stream of its own."""


class Pools:
    """Splits the samples into those that train the modes and those that are held out.

    Drawn samples train on a random stream of their own. The user's samples are split at random,
    as nothing is known of their order or their distribution. The error is measured among the N
    samples where it can be, so that those solves are not lost.

    Attributes:
        in_training: Which of the user's samples may train the modes; None for drawn samples.
        outliers: Rare samples among the N that have joined the training set.
        outlier_weights: The weight of each outlier in a mean over all N.
    """

    def __init__(self, source: Source) -> None:
        self.source, self._next, self._round = source, 0, 0
        self._spent = np.empty(0, dtype=int)
        self.in_training: Array | None = None
        if not isinstance(source, Drawn):
            self._order = np.random.default_rng(0).permutation(source.count)
            self.in_training = np.ones(source.count, dtype=bool)
            if source.count > _FEW:
                self.in_training[self._order[: min(source.count // 2, _MOST_HELD_OUT)]] = False
        self._pilot = self._training(0, PILOT_SAMPLES)
        self.outliers, self.outlier_weights = select(self._pilot, slice(0)), np.empty(0)

    def _training(self, start: int, count: int) -> Batch:
        if isinstance(self.source, Drawn):
            return self.source.independent(1, start + count).rows(slice(start, start + count))
        assert self.in_training is not None
        own = self._order[self.in_training[self._order]]
        return self.source.take(own[(start + np.arange(min(count, len(own)))) % len(own)])

    def pilot(self, count: int = PILOT_SAMPLES) -> Batch:
        """The first training samples."""
        if self.in_training is not None or len(self._pilot[0]) < count:
            self._pilot = self._training(0, count)
        return [xi[:count] for xi in self._pilot]

    def pilot_with_outliers(self, count: int) -> Batch:
        """The first training samples between two copies of the outliers.

        A fit checks itself on the samples at one end, so outliers are both fitted and checked.
        """
        outliers = select(self.outliers, slice(count // 8))
        return join([outliers, self.pilot(count), outliers])

    def add_outliers(self, batch: Batch, weights: Array) -> None:
        """Train on these samples from now on, each with its weight in a mean over all N."""
        self.outliers = join([self.outliers, batch])
        self.outlier_weights = np.append(self.outlier_weights, weights)

    def fresh(self, count: int) -> Batch:
        """Training samples that were not handed out before, while there are any."""
        self._next += count
        return self._training(PILOT_SAMPLES + self._next - count, count)

    def held_out(self) -> tuple[Batch, Array]:
        """Samples that have not trained the modes, and their indices among the N, or -1."""
        source, self._round = self.source, self._round + 1
        if self.in_training is not None:
            own = np.random.default_rng(self._round).permutation(np.flatnonzero(~self.in_training))
            return source.take(own[:PILOT_SAMPLES]), own[:PILOT_SAMPLES]
        assert isinstance(source, Drawn)
        start = (self._round - 1) % max(1, source.count // PILOT_SAMPLES) * PILOT_SAMPLES
        own = np.setdiff1d(np.arange(start, min(start + PILOT_SAMPLES, source.count)), self._spent)
        if len(own) >= _LEAST_POOL:
            return source.take(own), own
        stream = source.independent(1 + self._round, PILOT_SAMPLES)
        return stream.rows(slice(0, PILOT_SAMPLES)), np.full(PILOT_SAMPLES, -1)

    def spend(self, indices: Array) -> None:
        """Note that these of the N samples now train the modes."""
        self._spent = np.union1d(self._spent, indices[indices >= 0])
        if self.in_training is not None:
            self.in_training[self._spent] = True

    @property
    def exhausted(self) -> bool:
        """Whether too few samples are left to measure with."""
        return self.in_training is not None and int(np.sum(~self.in_training)) < _FEW // 2
