"""An output at very many samples: few points for the ordinary ones, and all for the rest."""

import numpy as np

from .._inputs.sampling import PILOT_SAMPLES
from .._samples.arrays import Array, Batch, select
from .outputs import Reader

_EXACT_WORK = 5e6
"""Up to this many points × samples, an output is evaluated at all its points."""
_SHORTCUT = 0.05
"""The share of rtol that fewer points may use up."""
_REACH = 1.5
"""A sample is ordinary within this multiple of the pilot samples' range in every coordinate."""
_WATCHED_DIMENSION = 64
"""The ξ of a wider input are not compared: no one of them moves an output much."""
_CHECKED = 32
"""At least this many of the least ordinary samples are evaluated at all points."""


def screened(reader: Reader, count: int, pilot: tuple[Batch, Array], rtol: float) -> Reader:
    """The reader for so many samples: with a shortcut, if one pays. Collective."""
    many = count >= reader.pilots * PILOT_SAMPLES and reader.work * count > _EXACT_WORK
    if many and reader.quantity.nodes is None:
        return Screened(reader, *pilot, _SHORTCUT * rtol)
    return reader


class Screened(Reader):
    """A reader with a shortcut that was fitted to some pilot samples. Collective.

    The shortcut is checked on the samples least like those, and on ever more of them while it fails.
    """

    def __init__(self, whole: Reader, batch: Batch, lam: Array, accuracy: float) -> None:
        super().__init__(whole.quantity, whole.rows)
        self._whole, self._short = whole, whole.shortened(batch, lam, accuracy)
        self.random, self.work, self.modes = whole.random, self._short.work, whole.modes
        values = np.nan_to_num(self.quantity.finished(self._short(batch, lam)), posinf=0, neginf=0)
        self._allowed = accuracy**2 * values.var(axis=0).max(axis=0)
        coordinates = self._coordinates(batch, lam, values)
        low, high = coordinates.min(axis=0), coordinates.max(axis=0)
        self._centre = (low + high) / 2
        self._radius = (high - low) / 2 + 1e-12 * np.abs(self._centre) + 1e-300

    def _coordinates(self, batch: Batch, lam: Array, values: Array) -> Array:
        narrow = [xi for xi in batch if self.random and xi.shape[1] <= _WATCHED_DIMENSION]
        return np.hstack([lam, *narrow, values.reshape(len(lam), -1)])

    def __call__(self, batch: Batch, lam: Array) -> Array:
        values, finished = self._short(batch, lam), self.quantity.finished
        with np.errstate(all="ignore"):
            offsets = np.abs(self._coordinates(batch, lam, finished(values)) - self._centre)
            distances = np.nan_to_num(np.max(offsets / self._radius, axis=1), nan=np.inf)
        order = np.argsort(-distances, kind="stable")
        start, stop = 0, int(np.sum(distances > _REACH)) + _CHECKED
        while len(some := order[start:stop]):
            exact = self._whole(select(batch, some), lam[some])
            with np.errstate(all="ignore"):
                errors = np.nansum((finished(exact) - finished(values[some])) ** 2, axis=0)
            values[some] = exact
            if np.all(errors <= self._allowed * len(lam) / 4):
                break
            start, stop = stop, 2 * stop
        return values
