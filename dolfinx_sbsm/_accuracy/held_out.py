"""The full solutions that a solution keeps, so that any later query can measure its own error."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from .._common.arrays import Array, Batch, lincomb, select, spans
from .._outputs.full_solves import Snapshots
from .._outputs.quantities import PointValues, Quantity
from .errors import Weights

_STATE_ENTRIES = 2**22


@dataclass
class HeldOut:
    """Full solutions, each kept as its coefficients and its error in single precision.

    Attributes:
        coefficients: What the solution has, or would have, for these samples: (n, rank).
        errors: The full solutions less the expansion: (rows, dofs, n).
    """

    batch: Batch
    coefficients: Array
    weights: Weights
    errors: Array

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
