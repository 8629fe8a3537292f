"""Sparse non-negative least squares, for the weights of an empirical cubature rule."""

import numpy as np
import scipy.linalg

from .._common.arrays import Array, spans

MOST_POINTS = 3000
_MOST_ROUNDS = 40
_GROWTH = 0.5
"""Each round offers this share of the points so far, of which some are dropped again."""
_IDLE_ROUNDS, _GAIN = 4, 0.95
"""The search ends after so many rounds that leave more than this share of the error."""
_MANY_POINTS = 500
"""An idle round counts once more for each so many points, and its rule is not worth its size."""
_ROUGH, _ROUGH_POINTS = 0.035, 8
"""A rule of this tolerance only guides the next modes, and ends at so many points for each."""
_RIDGE = 1e-12
_SEED = 1e-6
"""New weights start at this share of the largest, so that they reach zero one by one."""


def fit_weights(
    values: Array, tests: Array, targets: Array, held_out: int, tolerance: float
) -> tuple[Array, Array, float]:
    """Find w > 0 on few points q with Σ_q w_q Σ_c values[q, c, n] tests[q, c, k] ≈ targets[n, k].

    This is non-negative least squares by matching pursuit, a block of points at a time. Its matrix
    is never formed: each column is a sum of a few outer products.

    Args:
        values: Shape (candidates, components, states).
        tests: Shape (candidates, components, equations).
        targets: Shape (states, equations).
        held_out: This many leading states only measure the error.
        tolerance: The root-mean-square error per state to stop at.

    Returns:
        The points, their weights, and the error on the held-out states.
    """
    fitted, target = np.ascontiguousarray(values[:, :, held_out:]), targets[held_out:]
    overlaps = (fitted @ fitted.transpose(0, 2, 1)) * (tests @ tests.transpose(0, 2, 1))
    norms = np.sqrt(np.maximum(overlaps.sum(axis=(1, 2)), 0))
    inverse = np.divide(1.0, norms, out=np.zeros_like(norms), where=norms > 0)
    tests = tests * inverse[:, None, None]
    # Single precision serves to rank the points.
    sizes = np.abs(fitted).max(axis=2, keepdims=True)
    rough = (fitted / (sizes + 1e-300)).astype(np.float32), (tests * sizes).astype(np.float32)

    def correlations(misfit: Array) -> Array:
        return np.einsum("qck,qck->q", (_flat(fitted) @ misfit).reshape(tests.shape), tests)

    def rough_correlations(misfit: Array) -> Array:
        pulled = _flat(rough[0]) @ (misfit / (np.abs(misfit).max() or 1.0)).astype(np.float32)
        return np.einsum("qck,qck->q", pulled.reshape(tests.shape), rough[1])

    limit = min(len(values), target.size // 3, MOST_POINTS)
    if tolerance > _ROUGH and tests.shape[2] > 1:
        limit = min(limit, max(_MANY_POINTS, _ROUGH_POINTS * tests.shape[2]))
    # With fewer points than equations the Jacobian is singular, and the error stands still.
    least = min(limit, 2 * tests.shape[2])
    generator = np.random.default_rng(0)
    points, gram, gain = np.empty(0, dtype=int), np.empty((0, 0)), correlations(target)
    weights = np.empty(0)
    load, best, idle = gain.copy(), (points, weights, np.inf), 0
    for _ in range(_MOST_ROUNDS):
        # The very best points are neighbours that say the same thing: draw among the good ones.
        count = max(8, least // 2, int(_GROWTH * len(points)))
        new = np.argsort(-gain * generator.random(len(gain)) ** 2)[:count]
        if not len(new := new[gain[new] > 0]):
            break
        points = np.concatenate([points, new])
        cross = _products(fitted, tests, new, points)
        gram = np.vstack([np.hstack([gram, cross[:, : len(gram)].T]), cross])
        kept, weights = _positive_solution(gram, load[points], np.pad(weights, (0, len(new))))
        points, gram = points[kept], gram[np.ix_(kept, kept)]

        misfit = targets - _flat(values[points]).T @ _flat(tests[points] * weights[:, None, None])
        error = float(np.linalg.norm(misfit[:held_out]) / np.sqrt(held_out))
        gained = error < _GAIN * best[2]
        idle = 0 if gained else idle + 1 + len(points) // _MANY_POINTS
        if gained or (error < best[2] and len(points) <= _MANY_POINTS) or len(best[0]) < least:
            best = (points, weights * inverse[points], error)
        met = error <= tolerance and len(points) >= least
        if met or len(points) >= limit or (idle >= _IDLE_ROUNDS and len(points) > 2 * least):
            break
        gain = rough_correlations(misfit[held_out:])
        gain[points] = 0
    return best


def _flat(x: Array) -> Array:
    return x.reshape(x.shape[0] * x.shape[1], x.shape[2])


def _products(values: Array, tests: Array, some: Array, others: Array) -> Array:
    """The inner products of two sets of points' columns."""
    size, result = values.shape[1], np.empty((len(some), len(others)))
    right = [_flat(x[others].transpose(1, 0, 2)).T for x in (values, tests)]
    for span in spans(len(some), max(16, 2**18 // (size**2 * len(others)))):
        both = _flat(values[some[span]]) @ right[0]
        both *= _flat(tests[some[span]]) @ right[1]
        result[span] = both.reshape(-1, size**2, len(others)).sum(axis=1)
    return result


def _positive_solution(gram: Array, load: Array, start: Array) -> tuple[Array, Array]:
    """Solve the normal equations of unit columns for the points that keep a positive weight.

    As in Lawson and Hanson's method, the weights move from `start` towards the free solution, and
    only the first to reach zero is dropped. Dropping all that end negative stalls the search.
    """
    matrix = gram + _RIDGE * np.eye(len(gram))
    factor, indefinite = scipy.linalg.lapack.dpotrf(matrix)
    if indefinite:  # where a point's components cancel, their rounding exceeds the ridge
        matrix += (_RIDGE + 10 * abs(np.linalg.eigvalsh(gram)[0])) * np.eye(len(gram))
        factor = scipy.linalg.cholesky(matrix, check_finite=False)
    upper = scipy.linalg.lapack.dpotri(factor)[0]
    inverse = upper + np.triu(upper, 1).T
    free, weights = inverse @ load, start + _SEED * (start.max(initial=0) or load.max())
    kept, downdates, dropped = np.ones(len(load), dtype=bool), np.empty_like(gram), 0
    while len(negative := np.flatnonzero(kept & (free < 0))):
        shares = weights[negative] / (weights[negative] - free[negative])
        weights = np.maximum(weights + shares.min() * (free - weights), 0)
        j = negative[np.argmin(shares)]
        column = inverse[j] - downdates[:dropped, j] @ downdates[:dropped]
        pivot = max(column[j], 1.0)  # it is no less, but for rounding
        free -= column * (free[j] / pivot)
        downdates[dropped], kept[j], dropped = column / np.sqrt(pivot), False, dropped + 1
    points = np.flatnonzero(kept)
    while len(points):  # the downdates are too inexact to give the weights
        factor = scipy.linalg.cho_factor(matrix[np.ix_(points, points)], check_finite=False)
        weights = scipy.linalg.cho_solve(factor, load[points], check_finite=False)
        if weights.min() > 0:
            break
        points = points[weights > 0]
    return points, weights[: len(points)]
