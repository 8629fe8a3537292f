"""The interface of an output on the modes, and the slow implementation that serves any output."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Self

import numpy as np
import scipy.sparse

from .._common.arrays import Array, Batch, lincomb, select, spans
from .._outputs.quantities import Quantity, UflQuantity
from .._outputs.times import TimeStencil
from .._surrogate.outputs import ArrayOutput
from .._symbolic.graph import Node
from .output_jacobian import OutputJacobian
from .tiles import SpaceTimePoints

_STATE_ENTRIES = 2**22
"""The numbers in the full states that are built at once."""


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

    def expressions(self) -> list[tuple[SpaceTimePoints, list[Node]]]:
        """What the output evaluates, and at which points."""
        return []

    def jacobian(self, state: Array, sample: Batch) -> OutputJacobian:
        """The derivative in u at one state (rows, dofs, 1), for an output that can be declared."""
        raise NotImplementedError

    def shortened(self, batch: Batch, lam: Array, accuracy: float) -> Self:
        """A copy that visits few points, and is within accuracy × the std at samples like these."""
        return self

    def arrays(self) -> ArrayOutput:
        """The output as NumPy arrays that need no mesh, whole on every rank."""
        raise NotImplementedError


class ReconstructedOutput(ReducedOutput):
    """Reconstructs each sample's full state for DOLFINx to read.

    It serves outputs of internal variables whose updates cannot be evaluated point by point.
    """

    quantity: UflQuantity
    random = True

    def __init__(self, quantity: UflQuantity, rows: Sequence[int]) -> None:
        super().__init__(quantity, rows)
        self.work = len(quantity.model.rows) * quantity.model.space.global_size
        self._some: Array | slice = slice(None)

    def _pieces(self, batch: Batch, lam: Array) -> Iterator[tuple[slice, Array]]:
        for span in spans(len(lam), _STATE_ENTRIES // self.work):
            states = lincomb(self.modes, lam[span].T)
            yield span, self.quantity.read(states, select(batch, span), self.rows)

    def __call__(self, batch: Batch, lam: Array) -> Array:
        values = np.empty((len(lam), len(self.rows), self.quantity.width))
        for span, piece in self._pieces(batch, lam):
            values[span] = piece
        return values

    def part(self, nodes: Array) -> Self:
        """For a field, a copy whose `blocks` hold some of this rank's nodes."""
        other = copy.copy(self)
        other._some = nodes
        return other

    def blocks(self, batch: Batch, lam: Array) -> Iterator[tuple[slice, slice, Array]]:
        """For a field: nodes, samples, and the values (nodes, rows, samples, components)."""
        size = math.prod(self.quantity.shape)
        for span, piece in self._pieces(batch, lam):
            values = piece.reshape(*piece.shape[:2], piece.shape[2] // size, size)[:, :, self._some]
            yield slice(0, values.shape[2]), span, values.transpose(2, 1, 0, 3)

    def at_nodes(self, batch: Batch, lam: Array) -> Array:
        """Return a field's values: (n, rows, this rank's nodes, components)."""
        pieces = [values for _, _, values in self.blocks(batch, lam)]
        return np.concatenate(pieces, axis=2).transpose(2, 1, 0, 3)

    def jacobian(self, state: Array, sample: Batch) -> OutputJacobian:
        shape = (len(self.rows) * self.quantity.width, len(self.rows) * state.shape[1])
        pieces = [(TimeStencil.of_rows(len(state), self.rows), scipy.sparse.csr_matrix(shape))]
        return OutputJacobian(pieces, shared=self.quantity.nodes is None)
