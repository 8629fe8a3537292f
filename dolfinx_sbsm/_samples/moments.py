"""Moments of many rows, accumulated a block at a time."""

from collections.abc import Iterable

import numpy as np

from .arrays import Array, spans


def blocks_of(rows: Array, kept: Array | None = None) -> Iterable[Array]:
    """An array in blocks of a few megabytes, perhaps only the rows that `kept` marks."""
    for span in spans(len(rows), 2**19 // max(1, rows.shape[1])):
        yield rows[span] if kept is None else rows[span][kept[span]]


def mean_and_covariance(blocks: Iterable[Array], width: int) -> tuple[Array, Array]:
    """Those of the finite rows, dividing by their number."""
    count, mean, scatter = 0, np.zeros(width), np.zeros((width, width))
    for block in blocks:
        if not np.isfinite(block.sum()):
            block = block[np.isfinite(block).all(axis=1)]
        if not len(block):
            continue
        own = block[0] + (block - block[0]).mean(axis=0)  # exact for a constant column
        centred, shift = block - own, own - mean
        share = len(block) / (count + len(block))
        scatter += centred.T @ centred + np.outer(shift, shift) * (count * share)
        mean += shift * share
        count += len(block)
    return (mean, scatter / count) if count else (mean * np.nan, scatter * np.nan)
