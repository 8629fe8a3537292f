"""The stages that an eigenproblem comes after, such as a preload, whose unknowns its forms hold."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import ufl
from dolfinx import fem

from .._common.arrays import Array, Batch
from .._common.cells import bounding_box
from .._common.spaces import fields_of
from .._discrete.forms import Forms
from .._discrete.model import FullModel
from .._inputs.modes import DenseModes
from .._results.fingerprint import Fingerprint
from .._samples.surrogate import Surrogate

type Reduce = Callable[[Batch, float], tuple[Array, Surrogate]]
"""Fits the stages at some samples to a tolerance, and gives their modes (dofs, r) and surrogate."""


class _Result(fem.Function):
    """A stage's unknown as a random field, whose ξ are the coefficients of the stage's modes."""

    _kind, _mean = "field", None

    def __init__(self, f: fem.Function, modes: Array) -> None:
        V = f.function_space
        super().__init__(V, name=f.name)
        self.dimension = modes.shape[1]
        size = V.dofmap.index_map.size_global * V.dofmap.index_map_bs
        self._modes = DenseModes(V.mesh.comm, len(modes), size, self.dimension)
        self._modes.values[:] = modes


@dataclass
class EarlierStages:
    """The frozen stages. In the forms a and m, their unknowns count as history variables.

    Attributes:
        dofs: For each of those variables, its dofs in the stages' solution.
    """

    model: FullModel
    dofs: list[Array]

    def on_modes(
        self, sides: Sequence[FullModel], modes: Array
    ) -> tuple[list[FullModel], list[Array]]:
        """Return the forms with those unknowns as further inputs, and the modes that each has."""
        posed, comm = sides[0].forms._posed, self.model.comm
        used = [np.any(comm.allgather(modes[dofs].any(axis=0)), axis=0) for dofs in self.dofs]
        columns = [np.flatnonzero(own) if own.any() else np.zeros(1, dtype=int) for own in used]
        fields = {
            f: _Result(f, modes[dofs][:, own])
            for f, dofs, own in zip(posed.history, self.dofs, columns, strict=True)
        }
        inputs, found = [*posed.inputs, *fields.values()], []
        for side in sides:
            own = side.forms._posed
            own = replace(own, form=ufl.replace(own.form, fields), inputs=inputs, history={})
            found.append(FullModel(Forms(own, side.forms.snapshot)))
        return found, columns

    def fingerprint(self, sample: Batch) -> Fingerprint:
        """Return the stages' fingerprint near a sample. Collective."""
        return Fingerprint.of(self.model, self._state, sample, np.ones((1, 1)))

    def matches(self, known: Fingerprint | None) -> bool:
        """Return whether these stages have a fingerprint. Collective."""
        return known is not None and known.matches(self.model, self._state)

    @property
    def _state(self) -> Array:
        return arbitrary(self.model.space.V)[None, :, None]


def arbitrary(V: fem.FunctionSpace) -> Array:
    """Return the dofs of a smooth function with small gradients, the same on any partition."""
    (low, high), whole = bounding_box(V.mesh), fem.Function(V)
    size = (high - low).max()
    for field in fields_of(V):
        phases = np.arange(1, field.value_size + 1)[:, None]

        def values(x: Array, phases: Array = phases) -> Array:
            y = (x[: len(low)] - low[:, None]) / size
            return 1e-3 * size * (2 + np.sin(phases + np.array([2.3, 1.7, 1.3])[: len(y)] @ y))

        fem.Function(field, whole.x).interpolate(values)
    whole.x.scatter_forward()
    return whole.x.array.real.copy()
