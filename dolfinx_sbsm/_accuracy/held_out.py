"""The full solutions that a solution keeps, so that any later query can measure its own error."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from .._common.arrays import Array, Batch, select, spans
from .._common.arrays import lincomb
from .._outputs.quantities import PointValues, Quantity
from .errors import Weights
from .measure import Report

_STATE_ENTRIES = 2**22


@dataclass
class HeldOut:
    """Each is kept as its coefficients and its error, which single precision holds well enough.

    Attributes:
        coefficients: Those that the solution has or would have for them: (n, rank).
        errors: The full solutions less the expansion: (rows, dofs, n).
    """

    batch: Batch
    coefficients: Array
    weights: Weights
    errors: Array

    @classmethod
    def of(cls, report: Report, coefficients: Array) -> "HeldOut":
        """The samples of a measurement."""
        return cls(report.solved.batch, coefficients, report.weights, report.errors(np.float32))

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
