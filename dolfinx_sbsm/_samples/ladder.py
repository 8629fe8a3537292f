"""First guesses and preconditioners, from a few solutions along the inputs that matter most.

A load mostly decides how much has yielded, bent or touched, and with that the Jacobian.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._common.arrays import Array, Batch
from .secant import Solve

_LEVELS = np.array([0.3, 0.6, 0.9, 1.2, 1.6, 2.0, 2.5, 3.1])
"""The rungs on either side of the centre, in standard deviations."""
_NOISE = 3.0
"""An input counts if its correlation is above this many standard errors."""
_EXPLAINED = 0.4
"""The least share of the leading λ's variance that the direction must explain."""


@dataclass
class Ladder:
    """Inputs along one line through the centre.

    Attributes:
        weights: A sample's height is its product with these, a batch of one.
        rungs: The inputs, by ascending height. The centre is the middle one.
    """

    weights: Batch
    rungs: Batch

    @classmethod
    def along(cls, centre: Batch, batch: Batch, response: Array) -> Ladder | None:
        """In the direction that some samples show a response (n,) to follow, if they show one."""
        xi, ranks = np.hstack(batch), np.argsort(np.argsort(response))
        spread = np.where(xi.std(axis=0) > 0, xi.std(axis=0), 1.0)
        z = (xi - xi.mean(axis=0)) / spread
        correlations = (ranks - ranks.mean()) @ z / (len(z) * (ranks.std() or 1.0))
        correlations[np.abs(correlations) < _NOISE / np.sqrt(len(z))] = 0
        if correlations @ correlations < _EXPLAINED:
            return None
        unit = correlations / np.linalg.norm(correlations)
        levels = np.concatenate([-_LEVELS[::-1], [0], _LEVELS])[:, None]
        rungs = np.hstack(centre) + levels * unit * spread
        rungs = rungs.clip(np.minimum(xi.min(axis=0), rungs[len(_LEVELS)]), None)
        rungs = rungs.clip(None, np.maximum(xi.max(axis=0), rungs[len(_LEVELS)]))
        ends = np.cumsum([x.shape[1] for x in batch])[:-1]
        return cls(np.split((unit / spread)[None], ends, axis=1), np.split(rungs, ends, axis=1))

    def _heights(self, batch: Batch) -> Array:
        return np.sum([xi @ w[0] for xi, w in zip(batch, self.weights, strict=True)], axis=0)

    def rung_of(self, batch: Batch) -> Array:
        """The last that a walk from the centre to each sample passes, to stay on its branch."""
        levels = self._heights(self.rungs)
        below = np.searchsorted(levels, self._heights(batch), "right") - 1
        return below + (below < len(levels) // 2)


@dataclass
class Guide:
    """The λ (rungs, unknowns) and the preconditioners at a ladder's rungs, or at one input."""

    starts: Array
    preconditioners: Array
    ladder: Ladder | None = None

    def __call__(self, batch: Batch) -> tuple[Array, Solve]:
        """The first guesses of some samples, and their preconditioner."""
        rungs = self.ladder.rung_of(batch) if self.ladder else np.zeros(len(batch[0]), dtype=int)

        def precondition(residuals: Array, some: Array) -> Array:
            if self.ladder is None:
                return residuals @ self.preconditioners[0]
            steps, own = np.empty_like(residuals), rungs[some]
            for k in np.unique(own):
                steps[own == k] = residuals[own == k] @ self.preconditioners[k]
            return steps

        return self.starts[rungs], precondition
