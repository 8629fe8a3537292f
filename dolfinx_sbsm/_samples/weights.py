"""Empirical cubature: few points with positive weights that reproduce given integrals."""

import numpy as np
import scipy.linalg

from .arrays import Array

MOST_POINTS = 3000
_MOST_ROUNDS = 60


def fit_weights(
    values: Array, tests: Array, targets: Array, held_out: int, tolerance: float
) -> tuple[Array, Array, float]:
    """Find w > 0 on few points q with Σ_q w_q Σ_c values[q, n, c] tests[q, c, k] ≈ targets[n, k].

    This is non-negative least squares by matching pursuit, a block of points at a time.

    Args:
        values: Shape (candidates, states, components).
        tests: Shape (candidates, components, equations).
        targets: Shape (states, equations).
        held_out: This many leading states only measure the error.
        tolerance: The root-mean-square error per state to stop at.

    Returns:
        The points, their weights, and the error on the held-out states.
    """
    fitted, target = values[:, held_out:], targets[held_out:].ravel()
    overlaps = (fitted.transpose(0, 2, 1) @ fitted) * (tests @ tests.transpose(0, 2, 1))
    norms = np.sqrt(np.maximum(overlaps.sum(axis=(1, 2)), 0))
    inverse = np.divide(1.0, norms, out=np.zeros_like(norms), where=norms > 0)
    by_component = np.ascontiguousarray(fitted.transpose(0, 2, 1)).reshape(-1, fitted.shape[1])
    limit = min(len(values), len(target) // 3, MOST_POINTS)
    generator = np.random.default_rng(0)

    points, weights = np.empty(0, dtype=int), np.empty(0)
    columns, gram = np.empty((0, len(target))), np.empty((0, 0))
    best = (points, weights, np.inf)
    since_best = 0
    # With fewer points than equations the Jacobian is singular, and the error stands still.
    least = min(limit, 2 * tests.shape[2])
    for _ in range(_MOST_ROUNDS):
        if len(points) >= limit or (since_best >= 6 and len(points) > 2 * least):
            break
        misfit = (target - weights @ columns).reshape(fitted.shape[1], -1)
        gain = np.sum((by_component @ misfit).reshape(tests.shape) * tests, axis=(1, 2)) * inverse
        gain[points] = 0
        # The very best points are neighbours that say the same thing: draw among the good ones.
        block = max(8, least // 2, len(points) // 3)
        new = np.argsort(-gain * generator.random(len(gain)))[:block]
        new = new[gain[new] > 0]
        if not len(new):
            break
        added = (fitted[new] @ tests[new]).reshape(len(new), -1) * inverse[new, None]
        cross = columns @ added.T
        gram = np.block([[gram, cross], [cross.T, added @ added.T]])
        points, columns = np.concatenate([points, new]), np.vstack([columns, added])
        kept, weights = _positive_solution(gram, columns @ target)
        points, columns, gram = points[kept], columns[kept], gram[np.ix_(kept, kept)]

        scaled = weights * inverse[points]
        integral = np.tensordot(
            values[points, :held_out], tests[points] * scaled[:, None, None], ((0, 2), (0, 1))
        )
        error = float(np.linalg.norm(integral - targets[:held_out]) / np.sqrt(held_out))
        since_best = 0 if error < 0.97 * best[2] else since_best + 1
        if error < best[2] or len(best[0]) < least:
            best = (points, scaled, error)
        if error <= tolerance and len(points) >= least:
            break
    return best


def _positive_solution(gram: Array, load: Array) -> tuple[Array, Array]:
    """Solve the normal equations, dropping points until every weight is positive."""
    kept = np.arange(len(load))
    while True:
        matrix = gram[np.ix_(kept, kept)] + 1e-12 * np.eye(len(kept))
        factor = scipy.linalg.cho_factor(matrix, overwrite_a=True, check_finite=False)
        weights = scipy.linalg.cho_solve(factor, load[kept], check_finite=False)
        if (weights > 0).all():
            return kept, weights
        kept = kept[weights > 0]
