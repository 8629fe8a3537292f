"""The data of a solution that does not depend on which samples it is evaluated at."""

from dataclasses import dataclass
from typing import Any

import basix.ufl
import numpy as np
from dolfinx import fem

from .._common.progress import Step
from .._common.spaces import fields_of
from .._samples.arrays import Array
from .._samples.surrogate import Surrogate
from .fingerprint import Fingerprint


@dataclass
class Facts:
    """How a solve went."""

    method: str
    rtol: float
    converged: bool
    error_estimate: float
    history: list[Step]


@dataclass
class Expansion:
    """The modes, and the means to find their coefficients.

    Attributes:
        modes: Shape (rows, local dofs, rank), each of unit norm.
        levels: The time at which each row is u, or None.
    """

    V: Any
    modes: Array
    levels: list[float | None]
    surrogate: Surrogate
    fingerprint: Fingerprint

    def function(self, values: Array, name: str, space: Any = None) -> fem.Function:
        """A Function with these dof values."""
        function = fem.Function(self.V if space is None else space, name=name)
        function.x.array[:] = values
        return function

    def nodal(self, row: int) -> tuple[Any, Array]:
        """A space whose dofs are point values, and the modes (dofs, rank) in it.

        A variance or a quantile of other dofs, such as fluxes through facets, is not that of u.
        """
        V, fields = self.V, fields_of(self.V)
        if all(field.element.interpolation_ident for field in fields):
            return V, self.modes[row]
        elements = [
            basix.ufl.element(
                "DG",
                V.mesh.basix_cell(),
                f.ufl_element().embedded_superdegree,
                shape=tuple(f.value_shape) or None,
            )
            for f in fields
        ]
        W = fem.functionspace(
            V.mesh, basix.ufl.mixed_element(elements) if len(fields) > 1 else elements[0]
        )
        source, target = fem.Function(V), fem.Function(W)
        modes = np.empty((len(target.x.array), self.modes.shape[2]))
        for k in range(modes.shape[1]):
            source.x.array[:] = self.modes[row, :, k]
            for field, nodal in zip(fields, fields_of(W), strict=True):
                fem.Function(nodal, target.x).interpolate(fem.Function(field, source.x))
            target.x.scatter_forward()
            modes[:, k] = target.x.array
        return W, modes
