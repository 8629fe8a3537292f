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
    """Evaluates dof vectors of V at some points. Collective.

    Attributes:
        x: The points: (n, 3).
        shape: That of one vector's values: ([points], [components]).
    """

    def __init__(self, V: fem.FunctionSpace, points: npt.ArrayLike) -> None:
        self._comm = V.mesh.comm
        self.x, several, cells, _, x = locate(V.mesh, points)
        shapes = [tuple(field.value_shape) for field in shown_fields(V)]
        width = sum(map(math.prod, shapes))
        self.shape = (len(x),) * several + (width,) * (shapes != [()])
        self._flat = (len(x), width)
        self._mine = np.flatnonzero(cells >= 0)
        self._dofs = cell_dofs(V)[cells[self._mine]]

        self._basis = np.zeros((len(self._mine), width, self._dofs.shape[1]))
        if V.ufl_element().has_custom_quadrature:  # the value at the nearest of its points
            own = nearest(V.mesh, cells[self._mine], x[self._mine], V.element.interpolation_points)
            for basis, first in zip(self._basis, width * own, strict=True):
                basis[:, first : first + width] = np.eye(width)
            return
        unit = fem.Function(V)
        fields = [fem.Function(field, unit.x) for field in shown_fields(V)]
        for basis, i, dofs in zip(self._basis, self._mine.tolist(), self._dofs, strict=True):
            for k, dof in enumerate(dofs):
                unit.x.array[dof] = 1
                basis[:, k] = np.concatenate(
                    [np.ravel(f.eval(x[i : i + 1], cells[i : i + 1])) for f in fields]
                )
                unit.x.array[dof] = 0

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
