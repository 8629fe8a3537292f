"""Find the cells that hold points, on meshes of any size and position."""

from typing import NamedTuple

import basix
import numpy as np
import numpy.typing as npt
from dolfinx import geometry
from dolfinx.mesh import Mesh

from .cells import bounding_box, cell_keys, coordinates, owned_cells
from .checks import holds_ufl, real_array
from .parallel import Array, collective_errors

_ON_CELL = 1e-9
"""A point this near to a cell, as a share of the mesh's size, is on it."""
_ON_FACET = 1e-8
"""Cells tie for a point that is this near to each, as a share of the cell's own width."""
_ON_CURVE = 0.02
"""A curved cell follows the true boundary only to about this share of its size."""
_OFF_SURFACE, _PAST_EDGE = 0.25, 0.1
"""The true curve or surface lies within these shares of a cell's size: across it, and along it."""
_BULGE = 0.25
"""A curved cell reaches beyond its nodes by less than this share of its size."""
_NEWTON_STEPS = 12
"""So many Newton steps invert the map of any cell that is fit to compute on."""


class Located(NamedTuple):
    """Points of a mesh, each with the cell that holds it.

    Attributes:
        x: Their coordinates, padded: (n, 3).
        several: Whether they were given as an array of points, and not as one point.
        cells: The local cell of each on the one rank that owns it, and -1 on the others.
        reference: Their coordinates in the reference cell, the same on every rank: (n, tdim).
        nearest: The points of the mesh that those stand for: (n, 3).
    """

    x: Array
    several: bool
    cells: Array
    reference: Array
    nearest: Array


def locate(mesh: Mesh, points: npt.ArrayLike) -> Located:
    """Find points. One on a facet gets the same cell whatever the partition. Collective.

    Near a curve or a surface in a space of higher dimension, it finds the mesh's nearest point.
    """
    comm, gdim, tdim = mesh.comm, coordinates(mesh).shape[1], mesh.topology.dim
    with collective_errors(comm):
        x, several = as_points(points, gdim)
    low, high = bounding_box(mesh)
    tolerance = _ON_CELL * (high - low).max() + 4 * np.spacing(np.abs([low, high]).max())
    mine = _candidates(mesh, x, tolerance)
    parts = comm.allgather((*mine, cell_keys(mesh, mine[1]), np.full(len(mine[1]), comm.rank)))
    which, cells, reference, miss, offset, keys, ranks = map(
        np.concatenate, zip(*parts, strict=True)
    )
    distance, least = np.linalg.norm(offset, axis=1), np.full(len(x), np.inf)
    np.minimum.at(least, which, distance)
    if np.isinf(least).any():
        outside = x[np.argmax(least)]
        point = tuple(outside[: 3 if outside[gdim:].any() else gdim].tolist())
        advice = (
            "Choose a point inside it; a curved boundary is meshed as a polygon."
            if tdim == gdim
            else f"The mesh is a {'curve' if tdim == 1 else 'surface'}: choose a point on it, or "
            f"within {_OFF_SURFACE:g} of a cell's size from it and not beyond its boundary."
        )
        raise ValueError(f"The point {point} is outside the mesh. {advice}")
    farther = (distance > least[which] + tolerance) & (tdim < gdim)
    order = np.lexsort((*keys.T[::-1], miss, farther, which))
    best = order[np.unique(which[order], return_index=True)[1]]
    cells = np.where(ranks[best] == comm.rank, cells[best], -1).astype(np.int32)
    return Located(x, several, cells, reference[best], x + offset[best])


def _candidates(mesh: Mesh, x: Array, tolerance: float) -> tuple[Array, ...]:
    """Each pair of a point and an owned cell that may hold it, with what `_pull_back` gives."""
    tdim, owned = mesh.topology.dim, np.arange(owned_cells(mesh), dtype=np.int32)
    element = mesh.ufl_domain().ufl_coordinate_element().sub_elements[0].basix_element
    curved, embedded = element.degree > 1, tdim < coordinates(mesh).shape[1]
    dofmap = mesh.geometry.dofmaps[0]
    which = cells = np.empty(0, dtype=int)
    if len(owned) and len(x):
        padding = tolerance
        if reach := curved * _BULGE + embedded * _OFF_SURFACE:
            padding += reach * np.ptp(mesh.geometry.x[dofmap], axis=1).max()
        # A tree of all cells takes as long as a solve, so those beside all the points are left out.
        beside = (mesh.geometry.x < x.min(0) - padding, mesh.geometry.x > x.max(0) + padding)
        sides = np.packbits(np.hstack(beside), axis=1)[:, 0]
        owned = owned[np.bitwise_and.reduce(sides[dofmap[owned].T]) == 0]
    if len(owned) and len(x):
        tree = geometry.bb_tree(mesh, tdim, padding=padding, entities=owned)
        near = geometry.compute_collisions_points(tree, x)
        which, cells = np.repeat(np.arange(len(x)), np.diff(near.offsets)), near.array.copy()
    if not len(cells):
        return which, cells, np.empty((0, tdim)), np.empty(0), np.empty((0, 3))
    nodes = mesh.geometry.x[dofmap[cells]] - x[which, None]
    reference, miss, offset, across = _pull_back(element, nodes)
    distance, size = np.linalg.norm(offset, axis=1), np.ptp(nodes, axis=1).max(axis=1)
    if embedded:  # above a kink, a point is past the edge of both cells
        along = np.linalg.norm(offset - across, axis=1) - np.linalg.norm(across, axis=1)
        held = (distance <= _OFF_SURFACE * size) & (along <= _PAST_EDGE * size)
    else:
        held = distance <= tolerance + curved * _ON_CURVE * size
    return (
        which[held],
        cells[held],
        reference[held],
        (miss * (miss > _ON_FACET))[held],
        offset[held],
    )


def _pull_back(element: basix.finite_element.FiniteElement, nodes: Array) -> tuple[Array, ...]:
    """The point of each cell that stands for the origin.

    Returns:
        Its reference coordinates, how far they were moved to get into the cell, its position,
        and its position before that move.
    """
    cell = element.cell_type
    corners = basix.geometry(cell)
    X = np.tile(corners.mean(axis=0), (len(nodes), 1))
    for _ in range(_NEWTON_STEPS):
        mapped = np.einsum("dnk,nkg->ngd", element.tabulate(1, X)[..., 0], nodes)
        step = (np.linalg.pinv(mapped[:, :, 1:]) @ mapped[:, :, :1])[:, :, 0]
        X = np.clip(X - step, -0.5, 1.5)  # a cell's map may fold far outside it
        if np.abs(step).max() < _ON_CELL:
            break
    free, X = X, X.clip(0, 1)
    if cell == basix.CellType.pyramid:
        X[:, :2] = np.minimum(X[:, :2], 1 - X[:, 2:])
    elif cell not in (basix.CellType.quadrilateral, basix.CellType.hexahedron):
        simplex = X[:, :2] if cell == basix.CellType.prism else X
        simplex /= np.maximum(simplex.sum(axis=1, keepdims=True), 1)
    inside, before = (
        np.einsum("nk,nkg->ng", element.tabulate(0, Y)[0, :, :, 0], nodes) for Y in (X, free)
    )
    return X, np.abs(X - free).max(axis=1), inside, before


def as_points(points: npt.ArrayLike, dimension: int) -> tuple[Array, bool]:
    """(n, 3) coordinates, and whether several points were asked for."""
    if holds_ufl(points):
        raise TypeError(
            "Expected the coordinates of a point, and got a UFL expression. For an expression's "
            "value at a point use Point(expression, x), and for its integral a functional."
        )
    try:
        x = real_array("points", points)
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
