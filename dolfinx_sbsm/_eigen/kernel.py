"""Tell the zero eigenvalues of a from the small positive ones of a slender body.

Rounding in the assembled matrix hides the difference. The form itself, applied to a vector, does
not: it takes the strain first, so the energy of a rigid motion is the square of a rounding error.
"""

import numpy as np

from .._common.arrays import Array
from .matrices import Matrices, ShiftedFactors

ZERO = 2e-14
"""The matrix may not show the sign of an energy below this share of the vector's diagonal terms."""
_MOST, _SPARE, _STEPS = 32, 8, 3
"""The inverse iteration: the most doubtful vectors, further ones beside them, and its steps."""
_GAP = 1e-5
"""A vector of the kernel has less than this share of the energy of the first one outside it."""


def energies(matrices: Matrices, x: Array) -> Array:
    """The loaded a(x_i, x_j), by assembling the form's action and not its matrix. Collective."""
    a, actions = matrices.model.a, np.zeros((x.shape[1], matrices.space.size))
    for vector, out in zip(matrices.expanded(x)[0].T, actions, strict=True):
        a.load_state([vector])
        a.assemble_residual(out)
    forces = matrices.constraints.condensed(matrices.space.halo.gather(actions.T.copy()))
    gram = matrices.dot(x, forces[matrices.free])
    return (gram + gram.T) / 2


def near_zero(matrices: Matrices, factor: ShiftedFactors, count: int) -> tuple[int, Array]:
    """Among eigenvectors with an energy within `ZERO`, count those with none; return the positive.

    Collective.

    Args:
        factor: It holds the factors of `factor.below(0, ZERO)` for the loaded sample.
        count: How many eigenvalues are that near to zero.
    """
    if not count:
        return 0, np.empty((len(matrices.free), 0))
    root = np.sqrt(matrices.diagonal_sizes())[:, None]
    width = min(min(count, _MOST) + _SPARE, matrices.size)
    x = np.random.default_rng(matrices.comm.rank).normal(size=(len(root), width))
    for _ in range(_STEPS):
        x = _orthonormal(matrices, root * factor.solve(root * x))
    x = x / root
    x = x @ matrices.comm.bcast(np.linalg.eigh(energies(matrices, x))[1])
    # Those of the dense eigensolver would carry the rounding error of the largest.
    own = matrices.comm.bcast(np.diag(energies(matrices, x)))
    eps = np.finfo(float).eps
    rounding = min(eps, _GAP * own[own > eps].min(initial=np.inf))
    # The pivots gave the count, so those are the nearest, whichever side of ZERO each is on here.
    nearest = np.argsort(np.abs(own))[: min(count, _MOST)]
    positive = nearest[own[nearest] > rounding]
    return count - len(positive), x[:, positive]


def _orthonormal(matrices: Matrices, x: Array) -> Array:
    """Q of x = Q R, by Householder reflections on each rank and then of their stacked R."""
    q, r = np.linalg.qr(x)
    parts = matrices.comm.allgather(r)
    start = sum(map(len, parts[: matrices.comm.rank]))
    return q @ matrices.comm.bcast(np.linalg.qr(np.vstack(parts))[0])[start : start + len(r)]
