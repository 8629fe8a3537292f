"""History variables: Functions that each sample updates after each step."""

from collections.abc import Mapping, Sequence

import numpy as np
from dolfinx import fem
from ufl.classes import Expr

from .._common.arrays import Array
from .._common.real_view import real_view
from .data import Interpolant, Prescription

type HistoryValues = list[Array]
"""One sample's history at one time: the dofs of each variable."""
type Copy = tuple[Array, Array]
"""An array, and the entries of it that a variable takes."""


class History:
    """The history variables of a problem, of which there may be none. Collective.

    Args:
        copies: For each variable, where its update is copied from, or None to interpolate it.

    Attributes:
        functions: Their placeholders. Number k has the role ("history", k).
        starts: What each holds before the first step.
        updates: What each becomes after a step, in the placeholders.
    """

    def __init__(
        self,
        functions: Sequence[fem.Function],
        starts: Sequence[fem.Function],
        updates: Sequence[Expr],
        roles: Mapping[Expr, tuple[str, int]],
        copies: Sequence[Copy | None],
        parts: int,
    ) -> None:
        self.functions, self.starts, self.updates, self._parts = functions, starts, updates, parts
        self._sources = [
            copy
            or Interpolant(
                Prescription(update, np.arange(len(f.x.array)), f.function_space),
                f.copy(),
                roles,
                parts,
            )
            for f, update, copy in zip(functions, updates, copies, strict=True)
        ]
        self._arrays = [real_view(f.x.array, parts) for f in functions]

    def start(self) -> HistoryValues:
        """The values before the first step."""
        return [real_view(f.x.array, self._parts) for f in self.starts]

    def load(self, memory: HistoryValues) -> None:
        """Put values into the placeholders."""
        for target, values in zip(self._arrays, memory, strict=True):
            target[: len(values)] = values  # the space of a constraint has further ghosts

    def update(self) -> HistoryValues:
        """Update all history placeholders at once, and return their new values."""
        memory = [np.empty(array.shape) for array in self._arrays]
        for source, values in zip(self._sources, memory, strict=True):
            if isinstance(source, Interpolant):
                source.set(values)
            else:
                values[:] = source[0][source[1]]
        self.load(memory)
        for f in self.functions:
            f.x.scatter_forward()
        return [array.copy() for array in self._arrays]
