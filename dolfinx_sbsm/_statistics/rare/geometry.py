"""The directions in which failure lies, and its most likely point, by differences of the margin."""

import numpy as np

from ..._common.arrays import Array, spans
from .chains import Margin

_EVALUATIONS, _COUNTS = 24_000, (8, 48)
"""The budget for the gradients that look for regions, and the bounds on their number."""
_WIDE, _NARROW = 0.25, 0.05
"""Steps in z: one that mostly crosses a jump beside a failing point, and one for a true slope."""
_ENTRIES = 2**21
_FARTHEST, _GRID, _ZOOMS = 12.0, 16, 4
"""A ray is searched this far, on a grid that is refined so many times."""
_DESIGN_STEPS, _SETTLED = 12, 1e-4


def _changes(margin: Margin, z: Array, steps: Array) -> Array:
    """The margin's change for a step along each axis in turn; zero where there is no answer."""
    values = []
    for span in spans(len(z), _ENTRIES // len(z)):
        axes = np.arange(span.start, span.stop)
        points = np.tile(z, (len(axes) + 1, 1))
        points[np.arange(len(axes)), axes] += steps[axes]
        found = margin(points)
        found = np.where(np.isfinite(found), found, np.nan)
        values.append(np.nan_to_num(found[:-1] - found[-1]))
    return np.concatenate(values)


def _unit(x: Array) -> Array:
    return x / (np.linalg.norm(x) or 1.0)


def normals(margin: Margin, z: Array, generator: np.random.Generator) -> tuple[Array, Array]:
    """Unit gradients at some failing points, each next one where the others explain least.

    Returns:
        The gradients (k, dimension), and their points.
    """
    dimension = z.shape[1]
    explained, found, chosen = np.zeros(len(z)), [], []
    for k in range(min(len(z), int(np.clip(_EVALUATIONS // dimension, *_COUNTS)))):
        # Every other one is ordinary, so that stray points cannot use up the budget.
        n = int(np.argmin(explained) if k % 2 else generator.integers(len(z)))
        steps = np.where(z[n] > 0, -_WIDE, _WIDE)
        normal = _unit(_changes(margin, z[n], steps) / steps)
        if not normal.any():  # on a plateau, only the point itself says where it is
            normal = _unit(z[n] * (np.abs(z[n]) >= min(np.abs(z[n]).max(), _usual(dimension))))
        found.append(normal)
        chosen.append(n)
        explained = np.maximum(explained, z @ normal)
        explained[n] = np.inf
    return np.array(found), z[chosen]


def _usual(dimension: int) -> float:
    """About the largest of so many standard normals."""
    return float(np.sqrt(2 * np.log(dimension)))


def distances(margin: Margin, directions: Array, zooms: int = _ZOOMS) -> Array:
    """How far along each unit direction the margin first turns positive; inf if it does not."""
    low, width = np.zeros(len(directions)), _FARTHEST
    for zoom in range(zooms):
        width /= _GRID
        some = np.flatnonzero(np.isfinite(low))
        radii = low[some, None] + width * np.arange(1, _GRID + 1)
        points = (radii[:, :, None] * directions[some, None]).reshape(-1, directions.shape[1])
        failing = margin(points).reshape(radii.shape) > 0
        otherwise = _GRID - 1 if zoom else np.inf
        low[some] += width * np.where(failing.any(axis=1), failing.argmax(axis=1), otherwise)
    return low + width


def design_point(margin: Margin, starts: Array) -> Array | None:
    """The failing z of least norm that is found from the best of some directions."""
    if margin(np.zeros((1, starts.shape[1])))[0] > 0:
        return np.zeros(starts.shape[1])
    directions, best, point = np.array([_unit(z) for z in starts]), np.inf, None
    steps = np.full(starts.shape[1], _NARROW)
    for _ in range(_DESIGN_STEPS):
        reach = distances(margin, directions)
        if not reach.min() < (1 - _SETTLED) * best:
            break
        best, direction = reach.min(), directions[np.argmin(reach)]
        point = best * direction
        # At the design point the gradient is parallel to z (Hasofer and Lind).
        slope = _unit(_changes(margin, point, steps) - _changes(margin, point, -steps))
        directions = np.array([_unit(direction + t * (slope - direction)) for t in (1, 0.5, 0.2)])
    return point
