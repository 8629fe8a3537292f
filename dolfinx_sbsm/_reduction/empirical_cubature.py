"""Empirical cubature: choose few of a term's quadrature points, and new positive weights."""

import math
from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from .._common.arrays import Array
from .._common.parallel import allreduce, on_root
from .nnls import fit_weights

CANDIDATES = 6000
"""The points that a rule is chosen from. A domain of no more may be kept whole."""
ALWAYS_WHOLE = 200
JACOBIAN_ERROR = 0.1
"""The error allowed in each column of the (preconditioned) Jacobian."""
_TOLERATED = 3
"""The fit's metric overrates its error, so a rule within this multiple of the aim is kept."""
_USELESS = 0.7
"""A rule that misses this share of the fluctuation gives way to all points, if those fit."""
_SPACINGS = 8
_ROUGH = 0.2


class Conditions(NamedTuple):
    """Σ_q w_q Σ_c values[q, c, n] tests[q, c, k] ≈ targets[n, k], as `fit_weights` takes them."""

    values: Array
    tests: Array
    targets: Array
    held_out: int


def state_count(equations: int, error: float = 0.0, linear: bool = False) -> int:
    """Return how many states to fit a rule to, for a model whose error should be about `error`.

    That makes about 24,000 conditions in all. A rough rule needs fewer, and so does a linear form.
    """
    return int(np.clip(24000 // equations, 192, 320)) // (3 if error > _ROUGH else 1 + linear)


def jitter(count: int, size: int, accuracy: float) -> Array:
    """Return perturbations (count, size) for the λ of the states that a rule is fitted to.

    At true solutions the terms of F cancel, so a rule with no points would fit them.
    """
    noise = np.random.default_rng(0).standard_normal((count, size))
    return noise * accuracy / (JACOBIAN_ERROR * math.sqrt(size))


def empirical_cubature[T](
    comm: MPI.Comm,
    importance: Array,
    gather: Callable[[Array], T],
    conditions: Callable[[T], Conditions | None],
    tolerance: float,
    all_fit: Callable[[T], bool] = lambda _: False,
) -> tuple[T, Array | None, float]:
    """Fit a rule to candidate points that are drawn by their importance. Collective.

    Args:
        importance: How much each of this rank's points adds to the term's variation.
        gather: Given sorted indices of this rank's points, returns the candidates of all ranks.
        conditions: Returns what a rule on some candidates must reproduce. It runs on rank 0.
        tolerance: The root-mean-square error to aim for.
        all_fit: Given some candidates, returns whether all the points would fit in memory.

    Returns:
        The candidates; the factor of each one's weight, or None to keep them as they are; and the
        error at the held-out states.
    """
    count, every = int(allreduce(comm, len(importance))), np.arange(len(importance))
    whole = count <= CANDIDATES
    candidates = gather(every if whole else _systematic_sample(comm, importance))
    if count <= ALWAYS_WHOLE:
        return candidates, None, 0.0

    def fit() -> tuple[Array, float]:
        if (wanted := conditions(candidates)) is None:
            return np.empty(0), np.inf
        points, weights, error = fit_weights(*wanted, tolerance)
        factors = np.zeros(len(wanted.values))
        factors[points] = weights
        return factors, error

    factors, error = on_root(comm, fit)
    if whole and (error > _TOLERATED * tolerance or 2 * np.count_nonzero(factors) > count):
        return candidates, None, 0.0
    if error > _USELESS > tolerance and all_fit(candidates):
        return gather(every), None, 0.0
    return candidates, factors, error


def _systematic_sample(comm: MPI.Comm, importance: Array) -> Array:
    """Return the points at which the running importance passes a multiple of some spacing.

    The spacing gives about `CANDIDATES` points, even if a few have most of the importance.
    """
    spacing = float(allreduce(comm, importance.sum())) / CANDIDATES or 1.0
    for _ in range(_SPACINGS):
        count = float(allreduce(comm, np.minimum(importance / spacing, 1).sum()))
        spacing *= count / CANDIDATES or 1.0
    return np.flatnonzero(np.diff(np.floor(0.5 + np.cumsum(importance) / spacing), prepend=0))
