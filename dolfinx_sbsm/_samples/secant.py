"""Broyden's method for many systems at once, each a row of an array."""

from collections.abc import Callable

import numpy as np

from .._common.arrays import Array

type Solve = Callable[[Array, Array], Array]
"""Maps a row for each of some samples, and their indices, to a correction for each."""
type Dots = Callable[[Array, Array], Array]

_MOST_STEPS = 60
_KEPT = 0.6
"""The steps have converged only if they contract by this factor."""
_SLACK = 2.0
"""Secant steps speed up, so they may lag behind the rate that they need by this factor."""
_SMALLEST_GAIN, _LARGEST_GAIN, _SLOWEST = 1e-5, 1e-2, 0.85
"""Bounds on the contraction that is required: over all expected steps, and for one step."""
_LONGEST = 10.0
"""A secant step of this multiple of the first has diverged."""


def dots(x: Array, y: Array) -> Array:
    """The inner product of each pair of rows."""
    return np.einsum("nk,nk->n", x, y)


def lengths(x: Array, dots: Dots = dots) -> Array:
    """The norm of each row; infinite if it holds NaN."""
    return np.fmin(np.sqrt(dots(x, x)), np.inf)


def iterate(
    correction: Solve,
    lam: Array,
    active: Array,
    taken: list[Array],
    raw: Array,
    tolerance: float,
    expected_steps: float,
    dots: Dots = dots,
    fastest: float = 1.0,
) -> Array:
    """Broyden steps, while they are on course to converge in about `expected_steps` of them.

    The update's pivot is the factor by which it changes the Jacobian's determinant. The steps end
    if that turns negative, so they do not converge on an unstable root.

    Args:
        lam: Its rows `active` become the iterates of the smallest correction.
        taken: The steps that led there.
        raw: The correction there.
        dots: The inner product, where a row is spread over ranks.
        fastest: The last step is taken to leave at least this share of its length.

    Returns:
        The samples that have converged.
    """
    x, least, found = lam[active], lengths(raw, dots), [active[:0]]
    squares = [dots(step, step) for step in taken]
    rate = np.clip(tolerance / least, _SMALLEST_GAIN, _LARGEST_GAIN) ** (1 / expected_steps)
    allowed, rate = _SLACK * least, np.minimum(rate, _SLOWEST)
    for _ in range(_MOST_STEPS):
        # The update of the inverse, in the form that needs only the steps.
        for before, after, square in zip(taken, taken[1:], squares, strict=False):
            raw += after * (dots(raw, before) / square)[:, None]
        pivot = 1 - dots(raw, taken[-1]) / squares[-1] if taken else np.ones(len(x))
        step = raw / pivot[:, None]
        square = dots(step, step)
        going: Array = pivot > 0
        if taken:
            # What a step leaves is about its length times the rate of the last steps.
            rates = np.sqrt(np.max(np.divide([*squares, square][1:][-2:], squares[-2:]), axis=0))
            left = np.clip(rates / (1 - rates.clip(max=0.5)), fastest, 1) ** 2 * square
            ends = going & (left <= tolerance**2) & (square <= _KEPT**2 * squares[-1])
            lam[active[ends]] = x[ends] - step[ends]
            found.append(active[ends])
            going &= ~ends & (least <= allowed) & (square < _LONGEST**2 * squares[0])
        if not going.any():
            break
        taken, squares, allowed = [*taken, step], [*squares, square], allowed * rate
        if not going.all():
            active, x, least, allowed, rate = (a[going] for a in (active, x, least, allowed, rate))
            taken, squares = ([a[going] for a in arrays] for arrays in (taken, squares))
        x = x - taken[-1]
        raw = correction(x, active)
        better = (size := lengths(raw, dots)) < least
        lam[active[better]], least[better] = x[better], size[better]
    return np.concatenate(found)
