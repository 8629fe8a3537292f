"""Values at points."""

import math

import numpy as np
import numpy.typing as npt
import scipy.sparse
from dolfinx import fem

from .._common.arrays import Array
from .._common.parallel import allreduce
from .._common.points import locate
from .._common.spaces import cell_dofs, shown_fields
from .nodes import nearest


class Probe:
    """Evaluates real views of the dofs of V at some points. Collective.

    Attributes:
        x: The points: (n, 3).
        shape: That of one vector's values: ([points], [components], [parts]).
    """

    def __init__(self, V: fem.FunctionSpace, points: npt.ArrayLike, parts: int = 1) -> None:
        self._comm = V.mesh.comm
        self.x, several, cells, _, x = locate(V.mesh, points)
        shapes = [tuple(field.value_shape) for field in shown_fields(V)]
        width = sum(map(math.prod, shapes))
        self.shape = (len(x),) * several + (width,) * (shapes != [()]) + (2,) * (parts == 2)
        self._flat = (len(x), width * parts)
        self._mine = np.flatnonzero(cells >= 0)
        self._dofs = cell_dofs(V, parts)[cells[self._mine]]
        self._basis = np.kron(_basis(V, cells[self._mine], x[self._mine], width), np.eye(parts))

    def matrix(self, dofs: int) -> scipy.sparse.csr_matrix:
        """This rank's part of the map from its dofs to the values, in flat order."""
        count, width = self._flat
        rows = self._mine[:, None, None] * width + np.arange(width)[:, None]
        where = tuple(
            np.broadcast_to(a, self._basis.shape).ravel() for a in (rows, self._dofs[:, None])
        )
        return scipy.sparse.csr_matrix((self._basis.ravel(), where), (count * width, dofs))

    def __call__(self, vectors: Array) -> Array:
        """Return the values (n, *shape) of dof vectors (dofs, n), on every rank."""
        values = np.zeros((*self._flat, vectors.shape[1]))
        values[self._mine] = self._basis @ vectors[self._dofs]
        return np.moveaxis(allreduce(self._comm, values), 2, 0).reshape(-1, *self.shape)


def _basis(V: fem.FunctionSpace, cells: Array, x: Array, width: int) -> Array:
    """The values of each cell's basis functions at its point: (points, width, dofs)."""
    dofs = cell_dofs(V)[cells]
    values = np.zeros((len(cells), width, dofs.shape[1]))
    if V.ufl_element().has_custom_quadrature:  # the value at the nearest of its points
        own = nearest(V.mesh, cells, x, V.element.interpolation_points)
        for basis, first in zip(values, width * own, strict=True):
            basis[:, first : first + width] = np.eye(width)
        return values
    unit = fem.Function(V)
    fields = [fem.Function(field, unit.x) for field in shown_fields(V)]
    for i, basis in enumerate(values):
        for k, dof in enumerate(dofs[i]):
            unit.x.array[dof] = 1
            found = [np.ravel(f.eval(x[i : i + 1], cells[i : i + 1])) for f in fields]
            basis[:, k], unit.x.array[dof] = np.concatenate(found).real, 0
    return values
