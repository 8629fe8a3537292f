"""Many small matrices, factorised once for several solves each."""

import numpy as np
import scipy.linalg

from .arrays import Array

_LOOPED = 28
"""From this size on, one LAPACK call for each matrix beats NumPy's batched inverse."""


def solve_linear(matrices: Array, loads: Array) -> Array:
    """Solve (n, k, k) systems for (n, k) loads. A singular one gives NaN."""
    return _regular(np.broadcast_to(matrices, (*loads.shape, loads.shape[1])), loads[:, :, None])[
        :, :, 0
    ]


def _regular(matrices: Array, loads: Array) -> Array:
    try:
        return np.linalg.solve(matrices, loads)
    except np.linalg.LinAlgError:
        regular = np.abs(np.linalg.slogdet(matrices)[0]) == 1
        result = np.full(loads.shape, np.nan)
        result[regular] = np.linalg.solve(matrices[regular], loads[regular])
        return result


class Factors:
    """Those of (n, k, k) matrices, in their precision. A singular one gives NaN or infinity."""

    def __init__(self, matrices: Array) -> None:
        self._inverses = None
        if (size := matrices.shape[1]) < _LOOPED:
            self._inverses = _regular(matrices, np.broadcast_to(np.eye(size), matrices.shape))
        else:  # LAPACK sees the transposes
            factorize, self._solve = scipy.linalg.get_lapack_funcs(("getrf", "getrs"), (matrices,))
            self._factors = [factorize(matrix.T)[:2] for matrix in matrices]
            self._dtype = matrices.dtype

    def solve(self, loads: Array, some: Array) -> Array:
        """For loads (len(some), k) of the matrices `some`."""
        if self._inverses is not None:
            return (self._inverses[some] @ loads[:, :, None])[:, :, 0]
        pairs = zip(some.tolist(), loads.astype(self._dtype), strict=True)
        results = [self._solve(*self._factors[i], load, 1)[0] for i, load in pairs]
        return np.array(results, dtype=float).reshape(loads.shape)
