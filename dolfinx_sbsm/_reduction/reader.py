"""The interface of an output on the modes."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Self

import numpy as np

from .._common.arrays import Array, Batch, lincomb, select
from .._outputs.quantities import Pointwise, Quantity
from .._samples.marched.outputs import PathOutput
from .._samples.marched.schedule import Rows
from .._surrogate.outputs import ArrayOutput
from .._symbolic.graph import Node
from .output_jacobian import OutputJacobian
from .tiles import SpaceTimePoints

_REACH = 2.0
"""A node may hold an extremum if this multiple of its spread would close its smallest gap to it."""
_SCREENING_WORK = 2**29
"""Points × samples to spend on finding the nodes that may hold an extremum."""


class ReducedOutput(ABC):
    """An output at some time points, as a function of ξ and λ. Every method is collective.

    Attributes:
        random: Whether it holds a random input itself.
        linear: Whether its derivative in u is the same at every state.
        thresholds: Whether it holds a conditional, a maximum or a minimum that varies.
        work: The points at which each sample is evaluated, beyond what tensors cover.
    """

    random, linear, thresholds, work = False, True, False, 0

    def __init__(self, quantity: Quantity, rows: Sequence[int]) -> None:
        self.quantity, self.rows = quantity, list(rows)

    @property
    def times(self) -> int:
        """The rows of its values and its Jacobian, before any extremum over time."""
        return len(self.rows)

    def on(self, modes: Array) -> Self:
        """A copy that reads Σ λ_k modes[:, :, k]."""
        other = copy.copy(self)
        other.modes = modes
        other._project()
        return other

    modes: Array

    def _project(self) -> None:
        """Do all that does not depend on the samples."""
        return

    @abstractmethod
    def __call__(self, batch: Batch, lam: Array) -> Array:
        """Return the output's values (n, rows, width), for samples and their coefficients."""

    @property
    def effort(self) -> int:
        """What one sample costs in all, as a number of points."""
        return self.work

    def state(self, batch: Batch, lam: Array) -> Array:
        """Return the state (rows, dofs, 1) of the first of some samples."""
        return lincomb(self.modes, lam[:1].T)

    def expressions(self) -> list[tuple[SpaceTimePoints, list[Node]]]:
        """What the output evaluates, and at which points."""
        return []

    def jacobian(self, state: Array, sample: Batch) -> OutputJacobian:
        """The derivative in u at one state (rows, dofs, 1), for an output that can be declared."""
        raise NotImplementedError

    def shortened(self, batch: Batch, lam: Array, accuracy: float) -> Self:
        """A copy that visits few points, and is within accuracy × the std at samples like these."""
        return self

    def arrays(self) -> ArrayOutput | PathOutput:
        """The output as NumPy arrays that need no mesh, whole on every rank."""
        raise NotImplementedError


class NodalOutput(ReducedOutput):
    """An expression at nodes: all its values, or the extreme one."""

    quantity: Pointwise
    _nodes: list[Node]
    _count: int

    @abstractmethod
    def part(self, nodes: Array) -> Self:
        """A copy for some of this rank's nodes, in ascending order."""

    @abstractmethod
    def blocks(self, batch: Batch, lam: Array) -> Iterator[tuple[slice, Rows, slice, Array]]:
        """Yield some nodes, places among the rows, samples, and the values there. Not collective.

        The values have the shape (nodes, rows, samples, components).
        """

    def at_nodes(self, batch: Batch, lam: Array) -> Array:
        """Return the values (n, rows, this rank's nodes, components). Not collective."""
        values = np.empty((len(lam), len(self.rows), self._count, len(self._nodes)))
        for nodes, rows, span, block in self.blocks(batch, lam):
            values[span, rows, nodes] = block.transpose(2, 1, 0, 3)
        return values

    def __call__(self, batch: Batch, lam: Array) -> Array:
        sign, shape = self.quantity.sign, (len(lam), len(self.rows))
        if not sign:
            return self.quantity.gathered(self.at_nodes(batch, lam))
        extreme, peak = np.maximum if sign > 0 else np.minimum, np.full((*shape, 1), -sign * np.inf)
        for _, rows, span, block in self.blocks(batch, lam):
            own = extreme.reduce(block, axis=0).transpose(1, 0, 2)
            peak[span, rows] = extreme(peak[span, rows], own)
        return self.quantity.gathered(peak[:, :, None])

    def shortened(self, batch: Batch, lam: Array, accuracy: float) -> Self:
        sign, few = self.quantity.sign, slice(max(64, _SCREENING_WORK // max(1, self.work)))
        if not sign:
            return self
        # Over time, a node matters only if it can hold the extremum of all rows.
        same, batch, lam = self.quantity.over_time == sign, select(batch, few), lam[few]
        peak = self(batch, lam)
        peak = np.broadcast_to(self.quantity.finished(peak) if same else peak, peak.shape)
        shape = (self._count, len(self.rows))
        least, sums, squares = np.full(shape, np.inf), np.zeros(shape), np.zeros(shape)
        for nodes, rows, span, block in self.blocks(batch, lam):
            gap = sign * (peak[span, rows, 0].T - block[..., 0])
            least[nodes, rows] = np.minimum(least[nodes, rows], gap.min(axis=2))
            sums[nodes, rows] += gap.sum(axis=2)
            squares[nodes, rows] += np.einsum("prn,prn->pr", gap, gap)
        spread = np.sqrt(np.maximum(squares / len(lam) - (sums / len(lam)) ** 2, 0))
        far = least > _REACH * spread + 1e-12 * np.abs(peak).max()
        return self.part(np.flatnonzero(~far.all(axis=1)))
