"""A few numbers that tell one set of random inputs from another, and samples that span them."""

from collections.abc import Sequence

import numpy as np
import scipy.special

from .._common.arrays import Array, Batch
from .._samples.laws import is_discrete
from .correlation import copula_of
from .inputs import RandomInput

_LEVELS = np.array([1.1e-6, 1.3e-3, 0.1103, 0.4307, 0.7109, 0.9701, 1 - 1.3e-3, 1 - 1.1e-6])
"""The quantile levels of a sketch: tails and bulk, and no step of a likely discrete law."""
_FAR = 6.0
"""This many standard deviations lie beyond any sample that a solve will draw."""
_SAME = 1e-7
"""Releases of SciPy agree on a quantile to this share of the distribution's width."""


def sketch(inputs: Sequence[RandomInput]) -> list[Array]:
    """What `same_sketch` compares: each input's dimension, quantiles and steps; the copula."""
    arrays = [np.array([one.dimension for one in inputs], dtype=float)]
    for one in inputs:
        quantiles = one.distribution.ppf(_LEVELS[:, None])
        weights = np.linspace(1, 2, quantiles.shape[1])  # each ξ may have its own parameters
        arrays.append(np.average(quantiles, 1, weights))
        if is_discrete(one.distribution):
            # Just above each value, which a shift may have rounded.
            above = quantiles + 4 * np.spacing(np.abs(quantiles).max())
            arrays.append(np.average(one.distribution.cdf(above), 1, weights))
    if copula := copula_of(inputs):
        arrays += [np.array(copula.members, dtype=float), copula.factor.ravel() + 2]  # off zero
    return arrays


def same_sketch(first: Sequence[Array], second: Sequence[Array]) -> bool:
    """Whether two sketches are of the same inputs."""
    return [a.shape for a in first] == [b.shape for b in second] and all(
        np.allclose(a, b, rtol=1e-13, atol=_SAME * np.abs(a - np.median(a)))
        for a, b in zip(first, second, strict=True)
    )


def spanning(inputs: Sequence[RandomInput], sample: Batch) -> Batch:
    """Three samples: this one with each discrete ξ between its values, a low and a high one."""
    batch = []
    for i, (one, xi) in enumerate(zip(inputs, sample, strict=True)):
        discrete = is_discrete(one.distribution)
        reach = _FAR if discrete else _FAR / np.sqrt(one.dimension)  # a field sums its ξ
        low, high = (one.distribution.ppf(scipy.special.ndtr(z)) for z in (-reach, reach))
        share = 0.5 + 0.3 * np.sin(1.0 + i + np.arange(one.dimension))
        between = low + share * (high - low) if discrete else xi[0]
        rows = np.array(np.broadcast_arrays(between, low, high))
        batch.append(np.where(np.isfinite(rows), rows, xi[0]))
    return batch
