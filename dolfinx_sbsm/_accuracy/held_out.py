"""The full solutions that a solution keeps, so that any later query can measure its own error."""

from dataclasses import dataclass, field

from mpi4py import MPI

import numpy as np

from .._common.arrays import Array, Batch, lincomb, select, spans
from .._discrete.factored import factored, largest_rows
from .._outputs.full_solves import Snapshots
from .._outputs.quantities import PointValues, Quantity
from .._reduction.marched.model import SpatialModes
from .errors import Weights

_STATE_ENTRIES = 2**22
_REST, _ROUNDING = 3e-3, 1e-9
"""What spatial modes leave of a solution is kept to these shares: of itself, or of the whole."""


@dataclass
class HeldOut:
    """Full solutions, each kept as its coefficients and its error in single precision.

    Attributes:
        coefficients: What the solution has, or would have, for these samples: (n, rank).
        errors: The full solutions less the expansion: (rows, dofs, n).
        spares: Their samples of extra inputs that are not in the batch, by their labels.
    """

    batch: Batch
    coefficients: Array
    weights: Weights
    errors: Array
    spares: dict[str, Array] = field(default_factory=dict, kw_only=True)

    @classmethod
    def of(
        cls, snapshots: Snapshots, coefficients: Array, weights: Weights, modes: Array
    ) -> "HeldOut":
        """Keep some snapshots as their differences from an expansion in `modes`."""
        errors = np.empty(snapshots.states.shape, np.float32)
        for span in spans(len(snapshots), max(8, _STATE_ENTRIES // max(1, modes[:, :, 0].size))):
            errors[:, :, span] = snapshots.states[:, :, span] - lincomb(modes, coefficients[span].T)
        return cls(snapshots.batch, coefficients, weights, errors)

    def read(self, quantity: Quantity, modes: Array, rows: list[int]) -> Array:
        """An output on the full solutions: (n, rows, width). Collective."""
        if isinstance(quantity, PointValues):  # linear, so no state need be built
            own, errors = (quantity.read(x, [], rows) for x in (modes, self.errors))
            return quantity.finished(np.tensordot(self.coefficients, own, 1) + errors)
        values, entries = [], len(modes) * quantity.V.mesh.comm.allreduce(modes.shape[1], MPI.MAX)
        for span in spans(len(self.coefficients), _STATE_ENTRIES // entries):
            states = lincomb(modes, self.coefficients[span].T) + self.errors[:, :, span]
            values.append(quantity.read(states, select(self.batch, span), rows))
        return quantity.finished(np.concatenate(values))


@dataclass
class HeldOutPaths(HeldOut):
    """Full solutions beside spatial modes: the projection of each, and the rest as a product.

    Attributes:
        errors: The vectors of those products, side by side: (1, dofs, sum of their ranks).
        courses: Their weights at each row: (rows, sum of their ranks).
        ends: Where each solution's vectors end.
        paths: The projections: (n, rows, modes).
    """

    courses: Array
    ends: Array
    paths: Array

    @classmethod
    def beside(
        cls,
        snapshots: Snapshots,
        coefficients: Array,
        weights: Weights,
        modes: SpatialModes,
        scales: Array,
    ) -> "HeldOutPaths":
        """Keep some factored snapshots. `scales` is as `row_scales` gives it. Collective."""
        paths, vectors, courses = [modes.projected(x) for x in snapshots.states], [], []
        for state, path in zip(snapshots.states, paths, strict=True):
            x = state.dense()
            least = _ROUNDING * largest_rows(modes.space, x)
            for span in spans(len(x), _STATE_ENTRIES // max(1, x.shape[1])):
                x[span] -= path[span] @ modes.vectors.T
            rest = factored(modes.space, x, scales, _REST, least)
            # A file cannot hold an empty array of vectors.
            vectors.append(np.pad(rest.vectors, [(0, 0), (0, 1)]).astype(np.float32))
            courses.append(np.pad(rest.weights, [(0, 0), (0, 1)]).astype(np.float32))
        ends = np.cumsum([x.shape[1] for x in vectors])
        parts = np.hstack(vectors)[None], np.hstack(courses), ends, np.array(paths)
        return cls(snapshots.batch, coefficients, weights, *parts)

    def read(self, quantity: Quantity, modes: Array, rows: list[int]) -> Array:
        values, owns = [], list(map(slice, [0, *self.ends], self.ends))
        if isinstance(quantity, PointValues):
            seen, errors = (quantity.read(x, [], [0])[:, 0] for x in (modes, self.errors))
            rests = [self.courses[rows, own] @ errors[own] for own in owns]
            return quantity.finished(self.paths[:, rows] @ seen + rests)
        for n, own in enumerate(owns):
            weights = np.hstack([self.paths[n], self.courses[:, own]])
            state = weights @ np.hstack([modes[0], self.errors[0, :, own]]).T
            values.append(quantity.read(state[..., None], select(self.batch, np.array([n])), rows))
        return quantity.finished(np.concatenate(values))
