"""Values at points."""

import math
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem, geometry

from .._common.parallel import together, total
from .._common.spaces import cell_dofs, fields_of
from .._samples.arrays import Array


class Probe:
    """Evaluates dof vectors of V at some points. Collective.

    Attributes:
        shape: That of one vector's values: ([points], [components]).
    """

    def __init__(self, V: Any, points: Any) -> None:
        mesh, self._comm = V.mesh, V.mesh.comm
        with together(self._comm):
            x, several = _as_points(points, mesh.geometry.dim)
        width = math.prod(V.value_shape)
        self.shape = (len(x),) * several + (width,) * bool(V.value_shape)
        self._flat = (len(x), width)

        dimension = mesh.topology.dim
        owned = np.arange(mesh.topology.index_map(dimension).size_local, dtype=np.int32)
        cells = np.full(len(x), -1, dtype=np.int32)
        if len(owned):
            padding = 1e-9 * np.ptp(mesh.geometry.x, axis=0).max()
            tree = geometry.bb_tree(mesh, dimension, padding=padding, entities=owned)
            candidates = geometry.compute_collisions_points(tree, x)
            for i, point in enumerate(x):
                near = candidates.links(i)
                distances = geometry.squared_distance(
                    mesh, dimension, near, np.tile(point, (len(near), 1))
                )
                near = near[distances <= padding**2]
                if len(near):  # on a facet, the same cell whatever the partition
                    cells[i] = near[np.argmin(mesh.topology.original_cell_index[near])]
        labels = np.full(len(x), np.iinfo(np.int64).max)
        labels[cells >= 0] = mesh.topology.original_cell_index[cells[cells >= 0]]
        lowest = total(self._comm, labels.copy(), MPI.MIN)
        outside = np.flatnonzero(lowest == np.iinfo(np.int64).max)
        if len(outside):
            first = tuple(x[outside[0], : mesh.geometry.dim].tolist())
            raise ValueError(
                f"The point {first} is outside the mesh. "
                "Choose a point inside it; a curved boundary is meshed as a polygon."
            )
        self._mine = np.flatnonzero(labels == lowest)
        self._dofs = cell_dofs(V)[cells[self._mine]]

        unit = fem.Function(V)
        fields = [fem.Function(field, unit.x) for field in fields_of(V)]
        self._basis = np.empty((len(self._mine), width, self._dofs.shape[1]))
        for basis, i, dofs in zip(self._basis, self._mine.tolist(), self._dofs, strict=True):
            for k, dof in enumerate(dofs):
                unit.x.array[dof] = 1
                basis[:, k] = np.concatenate(
                    [np.ravel(f.eval(x[i : i + 1], cells[i : i + 1])) for f in fields]
                )
                unit.x.array[dof] = 0

    def __call__(self, vectors: Array) -> Array:
        """(dofs, n) -> (n, *shape), on every rank."""
        values = np.zeros((*self._flat, vectors.shape[1]))
        values[self._mine] = self._basis @ vectors[self._dofs]
        return np.moveaxis(total(self._comm, values), 2, 0).reshape(-1, *self.shape)


def _as_points(points: Any, dimension: int) -> tuple[Array, bool]:
    """(n, 3) coordinates, and whether several points were asked for."""
    try:
        x = np.array(points, dtype=float)
    except (TypeError, ValueError):
        raise TypeError(f"Expected a point or an array of points, not {points!r}.") from None
    if dimension == 1 and x.ndim == 1 and len(x) > 1 and not (len(x) == 3 and not x[1:].any()):
        x = x[:, None]
    several, x = x.ndim == 2, np.atleast_2d(x)
    if x.ndim > 2 or not x.size or x.shape[1] not in (dimension, 3) or not np.isfinite(x).all():
        raise ValueError(
            f"A point on this mesh is {dimension} finite coordinates, and several points are an "
            f"array of shape (n, {dimension}). Got {points!r}."
        )
    return np.pad(x, ((0, 0), (0, 3 - x.shape[1]))), several
