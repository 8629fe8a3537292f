"""Complex vectors as real ones, in which each number is followed by its imaginary part.

All of the package but its calls of DOLFINx and PETSc works on such real views. `parts` is 2 where
the values are complex, and 1 where they are real, whatever type holds them.
"""

import numpy as np
import scipy.sparse

from .arrays import Array


def real_view(z: Array, parts: int, axis: int = 0) -> Array:
    """Return the real view of some numbers along an axis. It may share their memory."""
    if parts == 1:
        return z.real
    last = np.ascontiguousarray(np.moveaxis(z, axis, -1), dtype=complex)
    return np.moveaxis(last.view(float), -1, axis)


def scalars(x: Array, parts: int, axis: int = 0) -> Array:
    """The inverse of `real_view`."""
    if parts == 1:
        return x
    last = np.ascontiguousarray(np.moveaxis(x, axis, -1), dtype=float)
    return np.moveaxis(last.view(complex), -1, axis)


def real_indices(indices: Array, parts: int) -> Array:
    """Return where some numbers stand in a real view. The last axis grows."""
    if parts == 1:
        return indices
    both = 2 * indices[..., None] + np.arange(2, dtype=indices.dtype)
    return both.reshape(*indices.shape[:-1], 2 * indices.shape[-1])


def real_matrix(matrix: scipy.sparse.csr_matrix, parts: int) -> scipy.sparse.csr_matrix:
    """Return the matrix that acts on real views as a given one does on the numbers."""
    if parts == 1:
        return matrix.real.copy() if np.iscomplexobj(matrix) else matrix
    blocks = (matrix.real, np.eye(2)), (matrix.imag, np.array([[0.0, -1.0], [1.0, 0.0]]))
    both = (scipy.sparse.kron(a, scipy.sparse.coo_matrix(b), "csr") for a, b in blocks)
    return scipy.sparse.csr_matrix(sum(both))


def times_i(x: Array) -> Array:
    """Return the real views of some complex vectors (dofs, ...) times i."""
    return real_view(1j * scalars(x, 2), 2)


def variances(x: Array, parts: int, axis: int = 0) -> Array:
    """Return the variance of each number, from those of its parts."""
    return x if parts == 1 else scalars(x, 2, axis).real + scalars(x, 2, axis).imag
