"""What a search knows of a problem: an output by a cheap model, and by full solves."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from .._common.arrays import Array, Batch, spans
from .._samples.sources import Drawn

_ENTRIES = 2**22


class Response(Protocol):
    """An output of a problem. Its values (n, ...) are NaN where there is none."""

    def refine(self, batch: Batch, rtol: float) -> bool:
        """Make the cheap model accurate at samples like these. Returns whether it could."""

    def cheap(self, batch: Batch) -> Array:
        """Return the output by the cheap model."""

    def exact(self, batch: Batch) -> Array:
        """Return the output by full solves."""

    def full_solves(self) -> int:
        """Return how many full solves there have been."""


class Component:
    """One number of a response, as a response.

    Args:
        completed: Gives the response's batch for one of this one's.
        training: Does so for a fit.
    """

    def __init__(
        self,
        whole: Response,
        column: int,
        completed: Callable[[Batch], Batch] = list,
        training: Callable[[Batch], Batch] = list,
    ) -> None:
        self._whole, self._column = whole, column
        self._completed, self._training = completed, training

    def refine(self, batch: Batch, rtol: float) -> bool:
        """See `Response`."""
        return self._whole.refine(self._training(batch), rtol)

    def cheap(self, batch: Batch) -> Array:
        """See `Response`."""
        return self._whole.cheap(self._completed(batch))[:, self._column]

    def exact(self, batch: Batch) -> Array:
        """See `Response`."""
        return self._whole.exact(self._completed(batch))[:, self._column]

    def full_solves(self) -> int:
        """See `Response`."""
        return self._whole.full_solves()


def at_normal(model: Callable[[Batch], Array], source: Drawn, z: Array) -> Array:
    """Return a model's values at standard normal coordinates, a part of them at a time."""
    parts = spans(len(z), _ENTRIES // z.shape[1])
    values = [model(source.from_normal(z[span])) for span in parts]
    return np.concatenate(values) if values else np.empty(0)
