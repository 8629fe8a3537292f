"""An output at very many samples: few points for the ordinary ones, and all for the rest."""

import numpy as np

from .._common.arrays import Array, Batch, select
from .._inputs.sampling import PILOT_SAMPLES
from .outputs import ReducedOutput

_EXACT_WORK = 5e6
"""Up to this many points × samples, an output is evaluated at all its points."""
_FEWEST_SAMPLES, _MOST_WORK = 4 * PILOT_SAMPLES, 2e9
"""So it is for fewer samples than this, up to that many points × samples."""
SHORTCUT = 0.05
"""The share of rtol that fewer points may use up."""
_REACH = 1.5
"""A sample is ordinary within this multiple of the pilot samples' range in every coordinate."""
_WATCHED_DIMENSION = 64
"""The ξ of an input with more dimensions are not compared: none moves an output much."""
_CHECKED = 32
"""At least this many of the least ordinary samples are evaluated at all points."""


def pays_to_shorten(reduced: ReducedOutput, count: int) -> bool:
    """Return whether an output at `count` samples repays the choice of fewer points."""
    many = count >= _FEWEST_SAMPLES or reduced.work * count > _MOST_WORK
    return many and reduced.work * count > _EXACT_WORK and reduced.quantity.nodes is None


def screened(
    reduced: ReducedOutput, count: int, pilot: tuple[Batch, Array], rtol: float
) -> ReducedOutput:
    """The output to evaluate at `count` samples: on fewer points, if that pays. Collective."""
    if pays_to_shorten(reduced, count):
        return Screened(reduced, *pilot, SHORTCUT * rtol)
    return reduced


class Screened(ReducedOutput):
    """An output with a shortcut, a subset of its points fitted to pilot samples. Collective.

    The shortcut is checked on the samples with the most extreme coordinates or values, and on twice
    as many for as long as it fails there.
    """

    def __init__(self, whole: ReducedOutput, batch: Batch, lam: Array, accuracy: float) -> None:
        super().__init__(whole.quantity, whole.rows)
        self._whole, self._short = whole, whole.shortened(batch, lam, accuracy)
        self.random, self.work, self.modes = whole.random, self._short.work, whole.modes
        values = np.nan_to_num(self.quantity.finished(self._short(batch, lam)), posinf=0, neginf=0)
        # The std of a long tail would allow errors as large as the ordinary values.
        least, self._usual, most = np.quantile(values, [0.05, 0.5, 0.95], axis=0)
        self._spread = np.minimum(values.std(axis=0), most - least).max(axis=0)
        self._accuracy, coordinates = accuracy, self._coordinates(batch, lam)
        low, high = coordinates.min(axis=0), coordinates.max(axis=0)
        self._centre = (low + high) / 2
        self._radius = (high - low) / 2 + 1e-12 * np.abs(self._centre) + 1e-300

    @property
    def effort(self) -> int:
        return self._short.effort

    def state(self, batch: Batch, lam: Array) -> Array:
        return self._whole.state(batch, lam)

    def _coordinates(self, batch: Batch, lam: Array) -> Array:
        narrow = [xi for xi in batch if self.random and xi.shape[1] <= _WATCHED_DIMENSION]
        return np.hstack([lam, *narrow])

    def __call__(self, batch: Batch, lam: Array) -> Array:
        values, finished = self._short(batch, lam), self.quantity.finished
        with np.errstate(all="ignore"):
            far = np.max(np.abs(self._coordinates(batch, lam) - self._centre) / self._radius, 1)
            odd = np.max(np.abs(finished(values) - self._usual) / (self._spread + 1e-300), (1, 2))
        ranks = np.minimum(_ranks(far), _ranks(odd))
        order, outside = np.argsort(np.where(far > _REACH, -1, ranks), kind="stable"), far > _REACH
        start, stop = 0, int(outside.sum()) + _CHECKED
        while len(some := order[start:stop]):
            exact = self._whole(select(batch, some), lam[some])
            with np.errstate(all="ignore"):
                errors = np.nansum((finished(exact) - finished(values[some])) ** 2, axis=0)
            values[some] = exact
            if np.all(errors <= (self._accuracy * self._spread) ** 2 * len(lam) / 4):
                break
            start, stop = stop, 2 * stop
        return values


def _ranks(sizes: Array) -> Array:
    """Return the place of each value in descending order, NaN first."""
    return np.argsort(np.argsort(-np.nan_to_num(sizes, nan=np.inf), kind="stable"))
