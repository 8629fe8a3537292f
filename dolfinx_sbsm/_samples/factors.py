"""Many small matrices, factorised once for several solves each."""

import ctypes
import functools
from pathlib import Path

import numpy as np

from .._common.arrays import Array
from .._symbolic.compiler import call, compiled

_FEWEST_ENTRIES = 2**12
"""With fewer entries than this in all the matrices, compiled code gains nothing."""
_VECTOR_BYTES = 32
_GROWTH = 30.0
"""A pivot of this multiple of its diagonal entry shows that the matrix needs pivoting."""


def solve_linear(matrices: Array, loads: Array) -> Array:
    """Solve (n, k, k) systems for (n, k) loads. A singular one gives NaN."""
    return _regular(np.broadcast_to(matrices, (*loads.shape, loads.shape[1])), loads[:, :, None])[
        :, :, 0
    ]


def inverses(matrices: Array) -> Array:
    """Invert (n, k, k) matrices, in their precision. A singular one gives NaN."""
    identity = np.eye(matrices.shape[1], dtype=matrices.dtype)
    return _regular(matrices, np.broadcast_to(identity, matrices.shape))


def _regular(matrices: Array, loads: Array) -> Array:
    try:
        return np.linalg.solve(matrices, loads)
    except np.linalg.LinAlgError:
        regular = np.abs(np.linalg.slogdet(matrices)[0]) == 1
        result = np.full(loads.shape, np.nan)
        result[regular] = np.linalg.solve(matrices[regular], loads[regular])
        return result


@functools.cache
def _library(single: bool) -> ctypes.CDLL | None:
    source = Path(__file__).with_suffix(".c").read_text()
    return compiled(f"#define REAL {'float' if single else 'double'}\n{source}", fused=True)


class Factors:
    """LU factors of (n, k, k) matrices, in their precision. A singular one gives NaN or infinity.

    At these sizes LAPACK spends most of its time on overhead, so compiled code takes several
    matrices at once. NumPy's inverse serves those that need pivoting, and all without a compiler.
    """

    def __init__(self, matrices: Array) -> None:
        (count, size), self._matrices = matrices.shape[:2], matrices
        self._library = None
        self._pivots, self._inverted = np.empty((count, size)), np.ones(count, dtype=bool)
        if matrices.size >= _FEWEST_ENTRIES:
            self._library = _library(matrices.dtype == np.float32)
        if self._library:
            lanes = _VECTOR_BYTES // matrices.itemsize
            self._table = np.empty((-(-count // lanes), size, size, lanes), matrices.dtype)
            whole = np.ascontiguousarray(matrices)
            call(self._library, "factorize", count, size, whole, self._table)
            self._pivots = self._table.diagonal(0, 1, 2).reshape(-1, size)[:count]
            limits = _GROWTH * np.abs(matrices.diagonal(0, 1, 2))
            self._inverted = ~np.all((np.abs(self._pivots) < limits) & (self._pivots != 0), axis=1)
        rest = matrices[self._inverted]
        self._inverses = _regular(rest, np.broadcast_to(np.eye(size), rest.shape))
        self._places = np.cumsum(self._inverted) - 1

    def solve(self, loads: Array, some: Array) -> Array:
        """Solve for loads (len(some), k) with the matrices `some`, which ascend."""
        x = np.array(loads, float, order="C")
        if self._library:
            call(self._library, "solve", *x.shape, self._table, some.astype(np.int64), x)
        if (own := self._inverted[some]).any():
            x[own] = (self._inverses[self._places[some[own]]] @ loads[own, :, None])[:, :, 0]
        return x

    def negatives(self, some: Array, symmetric: bool) -> Array:
        """How many eigenvalues are negative; unless `symmetric`, whether that number is odd."""
        counts, own = np.count_nonzero(self._pivots[some] < 0, axis=1), self._inverted[some]
        rest = np.nan_to_num(self._matrices[some[own]], posinf=0, neginf=0)
        if symmetric:
            counts[own] = np.count_nonzero(np.linalg.eigvalsh(rest) < 0, axis=1)
            return counts
        counts[own] = np.linalg.slogdet(rest)[0] < 0
        return counts % 2
