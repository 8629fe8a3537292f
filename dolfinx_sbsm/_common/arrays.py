"""Array types and the few tensor operations that every stage shares."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import numpy.typing as npt

type Array = npt.NDArray[Any]
type Batch = list[Array]
"""Samples of a problem's inputs: one (n, dimension) array per input."""


def select(batch: Batch, index: Array | slice) -> Batch:
    """Some rows of a batch."""
    return [xi[index] for xi in batch]


def join(batches: Sequence[Batch]) -> Batch:
    """The rows of several batches, in order."""
    return [np.concatenate(parts) for parts in zip(*batches, strict=True)]


def spans(count: int, size: int) -> Iterator[slice]:
    """Consecutive slices of at most `size` that cover `count` items."""
    size = max(1, size)
    return (slice(start, min(start + size, count)) for start in range(0, count, size))


def lincomb(x: Array, matrix: Array) -> Array:
    """Return x @ matrix for vectors x of shape (..., n), as one matrix product."""
    flat = x.reshape(math.prod(x.shape[:-1]), x.shape[-1])
    return (flat @ matrix).reshape(*x.shape[:-1], matrix.shape[1])


def row_products(factors: Sequence[Array]) -> Array:
    """The Khatri-Rao product: (..., a), (..., b), ... -> (..., a * b * ...)."""
    product = factors[0]
    for factor in factors[1:]:
        product = product[..., :, None] * factor[..., None, :]
        product = product.reshape(*product.shape[:-2], product.shape[-2] * product.shape[-1])
    return product
