"""Whether an iterate solves its equation, judged in a way that no choice of units can move."""

import math
import sys
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from .._common.arrays import Array
from .._common.parallel import allreduce
from .space import Space

_TINY = sys.float_info.min
_LEAST_COUPLING = 1e-2
"""Some rows couple to another field by rounding alone. They count as this share of the most."""


@dataclass
class ConvergenceTest:
    """How far one Newton step has moved the solution and reduced the residual.

    Attributes:
        step: Its size over that of the iterate, in the field where that is largest.
        before: The residual before it, as a share of the terms that make up each row.
        after: Likewise, after it.
    """

    step: float
    before: float
    after: float

    @property
    def stalled(self) -> bool:
        """Whether the residual has not even halved."""
        return not self.after < 0.5 * self.before

    def within(self, error: float, residual: float) -> bool:
        """Whether the residual is that small, and the steps still to come sum to that little."""
        if self.after > residual or self.stalled:
            return self.after == 0
        return self.step * self.after <= error * (self.before - self.after)


class ResidualScaling:
    """Measures each field by its own largest dof, and each equation by its own terms. Collective.

    Row i of a residual is compared with Σ_j |A_ij| X_j, where X_j is the size of dof j's field.
    """

    def __init__(self, space: Space) -> None:
        self._space, fields = space, space.field[: space.owned]
        self._members: list[Array | slice] = [slice(space.owned)]
        if space.field_count > 1:
            self._members = [np.flatnonzero(fields == f) for f in range(space.field_count)]
        self._slots: Array | None = None
        self._sums = np.zeros((space.owned, space.field_count))

    def read(self, matrix: PETSc.Mat) -> None:
        """Store each row's sum Σ_j |A_ij| over the columns of each field."""
        space = self._space
        starts, columns, values = matrix.getValuesCSR()
        values, count = np.abs(values), space.field_count
        if count == 1:
            self._sums = np.add.reduceat(values, starts[:-1]).repeat(space.parts)[:, None]
            return
        if self._slots is None:  # the pattern never changes
            fields = space.comm.allgather(space.field[: space.owned : space.parts].astype(np.int16))
            self._slots = np.repeat(np.arange(len(starts) - 1) * count, np.diff(starts))
            self._slots += np.concatenate(fields)[columns]
        sums = np.bincount(self._slots, values, (len(starts) - 1) * count)
        self._sums = sums.reshape(-1, count).repeat(space.parts, axis=0)
        for f, rows in enumerate(self._members):
            sums = self._sums[rows]
            least = _LEAST_COUPLING * sums.max(axis=0, initial=0)
            least[f] = 0
            self._sums[rows] = np.maximum(sums, least)

    def _largest(self, local: Array) -> Array:
        return allreduce(self._space.comm, np.fmin(local, np.inf), MPI.MAX)  # NaN becomes infinity

    def sizes(self, *vectors: Array) -> Array:
        """The largest dof of each field of each vector: (vectors, fields)."""
        values = np.abs(vectors)
        return self._largest(np.array([values[:, m].max(1, initial=0) for m in self._members])).T

    def reach(self, sizes: Array) -> Array:
        """The size at which each field would matter in its own equations, if it is in them."""
        blocks = self._largest(np.array([self._sums[m].max(0, initial=0) for m in self._members]))
        own = np.diag(blocks)
        with np.errstate(all="ignore"):
            return np.where(own > 0, blocks @ sizes / own, sizes)

    def scaled(self, sizes: Array, *residuals: Array) -> Array:
        """Return this rank's rows of residuals, each over its terms at these field sizes."""
        with np.errstate(all="ignore"):
            rows = np.abs([r[: self._space.owned] for r in residuals])
            return rows / (self._sums @ sizes + _TINY)

    def shares(self, sizes: Array, *residuals: Array) -> list[float]:
        """The largest `scaled` row of each residual."""
        return self._largest(self.scaled(sizes, *residuals).max(1, initial=0)).tolist()

    def progress(
        self, start: Array, x: Array, step: Array, before: Array, after: Array
    ) -> ConvergenceTest:
        """Judge a step to x from its residuals. A field is at least as large as at the `start`."""
        first, last, moved = self.sizes(start, x, step).tolist()
        sizes = list(map(max, first, last))
        if math.inf in sizes:
            return ConvergenceTest(math.inf, math.inf, math.inf)
        largest = max(m / (size + _TINY) for m, size in zip(moved, sizes, strict=True))
        return ConvergenceTest(largest, *self.shares(np.array(sizes), before, after))
