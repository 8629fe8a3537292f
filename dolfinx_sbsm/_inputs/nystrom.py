"""The KL expansion of any covariance on any mesh, without a dofs × dofs matrix.

The kernel's eigenvectors on a few thousand landmarks, extended to every dof, give a low-rank
kernel C ≈ E Eᵀ. Its Galerkin eigenproblem, C M φ = μ φ, is then that of the small matrix Eᵀ M E.
"""

import numpy as np
import scipy.linalg

from .._common.arrays import Array, spans
from .._common.errors import warn
from .._common.parallel import allreduce, collective_errors, on_root
from .._common.resources import require_memory
from .kernels import Kernel, evaluate, lengths_of
from .kriging import Kriging
from .modes import DenseModes, Modes
from .nodes import FieldNodes

_LANDMARKS = 3000
_LANDMARKS_PER_MODE = 12
_MOST_LANDMARKS = 12000
_TIE = 1e-7
"""Eigenvalues closer than this, relatively, are one repeated eigenvalue."""
_LEAST_SEEN = 0.85
"""If the dofs hold less than this share of the landmarks' variance, it sags between landmarks."""
_LEAST_LEFT = 1e-11
"""If observations leave less than this share of the variance, what is left is rounding."""


def expand(
    nodes: FieldNodes,
    kernel: Kernel,
    count: int | None,
    fraction: float | None,
    kriging: Kriging | None,
) -> tuple[Array, Modes, float]:
    """The eigenvalues, the modes √μ φ and the total variance. Collective."""
    comm = nodes.comm
    if count and count > nodes.count:
        raise ValueError(
            f"num_modes is {count}, and the space has only {nodes.count} dofs. Use fewer modes, "
            "a finer mesh or a higher degree."
        )
    wanted = max(
        _LANDMARKS, min(_LANDMARKS_PER_MODE * (count or 0), _MOST_LANDMARKS), 2 * (count or 0)
    )
    size = min(wanted, nodes.count)
    require_memory(comm, 32.0 * size**2, f"The eigenproblem for {count} modes", "Use fewer modes.")
    points, weights = _landmarks(nodes, kernel, wanted)
    if count and count > len(points):
        raise ValueError(
            f"num_modes is {count}, and the space has only {len(points)} distinct points. Use "
            "fewer modes, a finer mesh or a higher degree."
        )
    with collective_errors(comm):
        known = kriging.explained(points) if kriging else np.empty((len(points), 0))
    extension, coarse, variance = on_root(
        comm, lambda: _coarse_modes(kernel, points, weights, known, count, fraction, nodes.count)
    )
    require_memory(
        comm,
        12.0 * len(nodes.x) * extension.shape[1],
        "Building the modes",
        "Use fewer modes, a coarser space for the field, or more machines.",
    )
    factor = np.empty((len(nodes.x), extension.shape[1]))
    known = known.T @ extension
    with collective_errors(comm):
        for span in spans(len(nodes.x), 512):
            x = nodes.x[span]
            blocks = [evaluate(kernel, x[rows], points) for rows in spans(len(x), 16)]  # in cache
            factor[span] = np.vstack(blocks) @ extension
            if kriging:
                factor[span] -= kriging.explained(x) @ known

    gram = np.zeros((factor.shape[1],) * 2)
    moments = np.zeros((factor.shape[1], 16))
    generator = np.random.default_rng(0)
    waves = generator.normal(0, 6, (nodes.x.shape[1], 16)) / np.max(nodes.high - nodes.low)
    for span in spans(len(nodes.x), 4096):
        weighted = nodes.mass[span] @ factor
        gram += factor[span].T @ weighted
        moments += weighted.T @ np.cos((nodes.x[span] - nodes.low) @ waves + np.arange(16))
    gram, moments = allreduce(comm, gram), allreduce(comm, moments)
    eigenvalues, rotation = on_root(comm, lambda: _canonical(gram, moments))

    if count is None:
        assert fraction is not None
        count = int(np.searchsorted(np.cumsum(eigenvalues), fraction * variance)) + 1
        if count > len(eigenvalues):
            raise ValueError(
                f"variance_fraction={fraction} cannot be reached: the modes that can be resolved "
                f"here hold {eigenvalues.sum() / variance:.4f}. Ask for less, refine the mesh, or "
                "give num_modes."
            )
    modes = DenseModes(comm, len(nodes.x), nodes.count, count)
    for span in spans(len(nodes.x), 4096):
        modes.values[span] = factor[span] @ rotation[:, :count]
    seen = float(allreduce(comm, np.einsum("i,ij,ij->", nodes.weights, modes.values, modes.values)))
    if len(points) < nodes.count and seen < _LEAST_SEEN * coarse[:count].sum():
        warn(
            f"The correlation length is too short for the {len(points)} landmarks that the modes "
            "are built on, so the field's variance has peaks and gaps, and variance_fraction does "
            f"not hold. More modes bring more landmarks, up to {_MOST_LANDMARKS}. On a box, "
            "Exponential(length, separable=True) needs none."
        )
    return eigenvalues[:count], modes, variance


def _landmarks(nodes: FieldNodes, kernel: Kernel, most: int) -> tuple[Array, Array]:
    """The centroids and weights of the dofs in each box of a grid, whatever the partition."""
    dimension = nodes.x.shape[1]
    lengths = lengths_of(kernel, dimension)
    scaled = (nodes.x - nodes.low) / lengths
    extent = np.max((nodes.high - nodes.low) / lengths)

    def boxes(width: float) -> Array:
        index = np.floor(scaled / width + 0.0137).astype(np.int64)  # no dof sits on a wall
        return index @ (2**20) ** np.arange(dimension)

    def too_many(width: float) -> bool:
        mine = np.unique(boxes(width))[: most + 1]
        return len(np.unique(np.concatenate(nodes.comm.allgather(mine)))) > most

    fine, coarse = extent * np.pi / 2**21, 2 * extent
    if too_many(fine):
        while coarse > 1.02 * fine:
            middle = np.sqrt(fine * coarse)
            fine, coarse = (middle, coarse) if too_many(middle) else (fine, middle)
        fine = coarse

    def sums(keys: Array, rows: Array) -> tuple[Array, Array]:
        unique, box = np.unique(keys, return_inverse=True)
        return unique, np.column_stack([np.bincount(box, c, len(unique)) for c in rows.T])

    rows = np.column_stack([nodes.weights, nodes.x * nodes.weights[:, None]])
    keys, parts = zip(*nodes.comm.allgather(sums(boxes(fine), rows)), strict=True)
    rows = sums(np.concatenate(keys), np.concatenate(parts))[1]
    return rows[:, 1:] / rows[:, :1], rows[:, 0]


def _coarse_modes(
    kernel: Kernel,
    points: Array,
    weights: Array,
    known: Array,
    count: int | None,
    fraction: float | None,
    dofs: int,
) -> tuple[Array, Array, float]:
    """Return the map from the landmarks to the modes, their eigenvalues, and the total variance.

    C is the kernel less known knownᵀ, the part that observations explain.
    """
    root = np.sqrt(weights)
    matrix = evaluate(kernel, points, points) * root * root[:, None]
    variance, size = float(np.trace(matrix)), len(points)
    try:
        if np.abs(matrix - matrix.T).max() > 1e-8 * np.abs(matrix).max():
            raise np.linalg.LinAlgError
        scipy.linalg.cholesky(matrix + 1e-9 * variance * np.eye(size), overwrite_a=True)
    except np.linalg.LinAlgError:
        raise ValueError(
            "The covariance is not symmetric and positive semi-definite on this mesh (or it is "
            "zero), so no random field has it. Check its formula, or use a kernel of "
            "dolfinx_sbsm.covariance."
        ) from None
    known = known * root[:, None]
    explained = float(np.sum(known**2))
    if explained:
        matrix -= known @ known.T
        if (variance := variance - explained) < _LEAST_LEFT * explained:
            raise ValueError(
                "The observations fix the field at every dof, so nothing of it is random. Give "
                "their noise, or interpolate them into a Function."
            )
    # Spare vectors let the mesh's own mass matrix correct the landmarks' weights.
    spare = 2.0 if dofs <= 20 * size else 1.25
    kept = size if count is None or size <= 1000 else min(size, int(spare * count) + 24)
    subset = None if kept > size // 4 else (size - kept - 8, size - 1)
    values, vectors = scipy.linalg.eigh(matrix, subset_by_index=subset, overwrite_a=True)
    values, vectors = values[::-1], vectors[:, ::-1]
    if count is None and size > 1000:
        assert fraction is not None
        needed = np.searchsorted(np.cumsum(values), (0.25 + 0.75 * fraction) * variance)
        kept = min(size, int(spare * needed) + 24)
    while kept < len(values) and values[kept] > values[kept - 1] * (1 - _TIE):
        kept += 1
    values, vectors = values[:kept], vectors[:, :kept]
    resolved = values > 1e-14 * max(values[0], explained)
    scale = np.where(resolved, 1 / np.sqrt(np.where(resolved, values, 1)), 0)
    return vectors * root[:, None] * scale, values, variance


def _canonical(gram: Array, moments: Array) -> tuple[Array, Array]:
    """Eigenpairs, with signs and the basis of each eigenspace fixed by moments in space."""
    values, vectors = scipy.linalg.eigh(gram)
    values, vectors = np.maximum(values[::-1], 0), vectors[:, ::-1].copy()
    starts = np.flatnonzero(values[1:] < values[:-1] * (1 - _TIE)) + 1
    for group in np.split(np.arange(len(values)), starts):
        q, r = np.linalg.qr(vectors[:, group].T @ moments, mode="complete")
        q[:, : min(r.shape)] *= np.where(np.diag(r) < 0, -1, 1)
        vectors[:, group] = vectors[:, group] @ q
    return values, vectors
