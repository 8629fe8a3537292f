"""Rows that are independent linear systems, each with its own matrix, as those of a sweep are."""

import numpy as np

from ..._common.arrays import Array, spans
from ..._common.real_view import real_view, scalars
from ..factors import inverses, solve_linear

_ENTRIES = 2**17
"""So many numbers of the matrices at a time stay in the cache until they are factorised."""
_ROUNDING = 1e-10


def solve_rows(terms: list[tuple[Array, Array]], lam: Array) -> None:
    """Solve Σ factor × matrix λ + load = 0 for the free λ, in place.

    Args:
        terms: Each term's factor at each row, and its matrices (n or 1, free, modes).
        lam: Shape (rows, n, modes), with the loads in the place of the free λ, and the given λ.
    """
    (rows, count, _), free = lam.shape, terms[0][1].shape[1]
    factors = np.column_stack([np.broadcast_to(np.ravel(factor), rows) for factor, _ in terms])
    matrices = np.stack(np.broadcast_arrays(*(x for _, x in terms)), axis=1)
    loads, matrices, given = lam[:, :, :free], matrices[..., :free], matrices[..., free:]
    for t in range(len(terms) * bool(given.size)):
        pushed = lam[:, :, free:].swapaxes(0, 1) @ given[:, t].mT
        loads += factors[:, t, None, None] * pushed.swapaxes(0, 1)
    parts = 1 + (lam.dtype == float and _is_complex(matrices))
    if parts == 2:  # in half the size, that takes half the operations
        matrices = matrices[..., ::2, ::2] + 1j * matrices[..., 1::2, ::2]
    size, right = free // parts, -scalars(loads, parts, 2)
    flat = np.ascontiguousarray(matrices).reshape(len(matrices), len(terms), -1)
    for span in spans(rows, _ENTRIES // free**2):
        for some in spans(count if len(flat) > 1 else 1, _ENTRIES // (free**2 * rows)):
            own = (factors[span] @ flat[some]).reshape(-1, size, size)
            if len(flat) == 1:
                right[span] = right[span] @ inverses(own).mT
                continue
            found = solve_linear(own, right[span, some].swapaxes(0, 1).reshape(-1, size))
            right[span, some] = found.reshape(-1, span.stop - span.start, size).swapaxes(0, 1)
    loads[:] = real_view(right, 2, 2) if parts == 2 else right  # which may hold a complex step


def _is_complex(matrices: Array) -> bool:
    """Whether some square matrices (n, terms, k, k) are those of complex ones, on real views."""
    if matrices.shape[-1] % 2:
        return False
    a, b, c, d = (matrices[..., i::2, j::2] for i in (0, 1) for j in (0, 1))
    gaps, sizes = (np.abs(x).max(axis=(2, 3)) for x in (np.abs(a - d) + np.abs(b + c), matrices))
    return bool(np.all(gaps <= _ROUNDING * sizes))
