"""Moments of many rows, accumulated a block at a time."""

from collections.abc import Iterable

import numpy as np

from .._common.arrays import Array, spans


def blocks_of(rows: Array, kept: Array | None = None) -> Iterable[Array]:
    """An array in cache-sized blocks, perhaps only the rows that `kept` marks."""
    for span in spans(len(rows), max(2048, 2**16 // max(1, rows.shape[1]))):
        yield rows[span] if kept is None else rows[span][kept[span]]


def mean_and_covariance(blocks: Iterable[Array], width: int) -> tuple[Array, Array]:
    """Return the mean and the covariance of the finite rows, dividing by their number."""
    count, mean, scatter = 0, np.zeros(width), np.zeros((width, width))
    for block in blocks:
        if not np.isfinite(block.sum()):
            block = block[np.isfinite(block).all(axis=1)]
        if not len(block):
            continue
        centred = block - block[0]  # exactly zero for a constant column
        offset = np.full(len(block), 1 / len(block)) @ centred
        centred -= offset
        shift = block[0] + offset - mean
        share = len(block) / (count + len(block))
        scatter += centred.T @ centred + np.outer(shift, shift) * (count * share)
        mean += shift * share
        count += len(block)
    return (mean, scatter / count) if count else (mean * np.nan, scatter * np.nan)
