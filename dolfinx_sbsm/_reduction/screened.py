"""An output at very many samples: few points for the ordinary ones, and all for the rest."""

import numpy as np

from .._samples.arrays import Array, Batch, select
from .outputs import Reader

_REACH = 1.5
"""A sample is ordinary within this multiple of the pilot samples' range in every coordinate."""
_WATCHED_DIMENSION = 64
"""The ξ of a wider input are not compared: no one of them moves an output much."""


class Screened(Reader):
    """A reader with a shortcut that was fitted to some pilot samples. Collective."""

    def __init__(self, whole: Reader, batch: Batch, lam: Array, accuracy: float) -> None:
        super().__init__(whole.quantity, whole.rows)
        self._whole, self._short = whole, whole.shortened(batch, lam, accuracy)
        self.random, self.work, self.modes = whole.random, self._short.work, whole.modes
        coordinates = self._coordinates(batch, lam)
        low, high = coordinates.min(axis=0), coordinates.max(axis=0)
        self._centre = (low + high) / 2
        self._radius = _REACH * (high - low) / 2 + 1e-12 * np.abs(self._centre)

    def _coordinates(self, batch: Batch, lam: Array) -> Array:
        narrow = [xi for xi in batch if self.random and xi.shape[1] <= _WATCHED_DIMENSION]
        return np.hstack([lam, *narrow])

    def __call__(self, batch: Batch, lam: Array) -> Array:
        values = self._short(batch, lam)
        odd = (np.abs(self._coordinates(batch, lam) - self._centre) > self._radius).any(axis=1)
        if odd.any():
            values[odd] = self._whole(select(batch, odd), lam[odd])
        return values
