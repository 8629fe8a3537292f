"""A matrix for each sample, as a weighted sum of the same many."""

import numpy as np

from .._common.arrays import Array

PACKED_FROM = 64
"""In a sum of fewer matrices, unpacking a triangle takes longer than summing the other one."""
_SYMMETRIC = 30
"""Matrices are symmetric if they are within this multiple of their precision."""


def is_symmetric(matrices: Array) -> bool:
    """Whether all of (count, k, l) are, as the products with two random vectors show."""
    if matrices.shape[1] != matrices.shape[2]:
        return False
    x, y = np.random.default_rng(0).standard_normal((2, matrices.shape[1])).astype(matrices.dtype)
    one, other = (matrices @ x) @ y, (matrices @ y) @ x
    limit = _SYMMETRIC * np.finfo(matrices.dtype).eps * np.sqrt(len(x))
    return bool(np.abs(one - other).max() <= limit * np.abs(one).max())


class Packing:
    """Flattens matrices of one shape; symmetric ones to a triangle, which halves the work."""

    def __init__(self, shape: tuple[int, ...], symmetric: bool) -> None:
        self._shape, self._symmetric = shape, symmetric
        places = np.arange(shape[0] * shape[1]).reshape(shape)
        self._kept, self._places = np.unique(
            np.minimum(places, places.T) if symmetric else places, return_inverse=True
        )
        self.size = len(self._kept)

    def pack(self, matrices: Array) -> Array:
        """Return the matrices flattened: (count, size)."""
        flat = matrices.reshape(len(matrices), -1)
        return flat.take(self._kept, axis=1) if self._symmetric else flat

    def unpack(self, flat: Array) -> Array:
        """The inverse of `pack`."""
        flat = flat.take(self._places.ravel(), axis=1, mode="clip") if self._symmetric else flat
        return flat.reshape(len(flat), *self._shape)
