"""Space-time modes of a marched solution, from a second POD: that of the paths λ(t)."""

from collections.abc import Iterator
from functools import cached_property

from mpi4py import MPI

import numpy as np

from .._common.arrays import Array, Batch, lincomb, select, spans
from .._common.basis import POD, Basis
from .._common.parallel import on_root
from .._samples.marched.system import MarchedPaths, MarchedSurrogate
from .._samples.schemes import time_weights
from .._statistics.risk import Risk
from .sample_set import SampleSet

_SHARE = 0.2
"""The share of rtol that the modes may leave out of the pilot samples' paths."""
_BLOCK, _BLOCK_ENTRIES, _OUTLIERS = (32, 256), 2**23, 128


class TimeModes:
    """Modes d_k(t) = Φ C_k(t) of unit norm, with the reference's first. Collective.

    They are worked out when first asked for, as only `rank`, `coefficients` and `mode` need them.

    Args:
        sample_set: The solution's own samples, whose outliers the modes also follow.
    """

    def __init__(self, sample_set: SampleSet, surrogate: MarchedSurrogate, rtol: float) -> None:
        self._surrogate, self.rtol = surrogate, rtol
        self._comm, self._source, self._last = sample_set.comm, sample_set.source, sample_set.table
        self._reference = surrogate.system.reference
        self._weights = time_weights(surrogate.system.schedule.rows)

    @cached_property
    def _found(self) -> tuple[Array, Array, float]:
        """C (rows, spatial modes, rank), the metric that makes them orthogonal, and `missed`."""
        return on_root(self._comm, self._pod)

    def _pod(self) -> tuple[Array, Array, float]:
        surrogate, reference, roots = self._surrogate, self._reference, np.sqrt(self._weights)
        size = int(np.clip(_BLOCK_ENTRIES // reference.size, *_BLOCK))
        empty = Basis(MPI.COMM_SELF, lambda a, b: a.T @ b, np.empty((reference.size, 0)))
        vectors, values, count, missed = empty.vectors, np.empty(0), 0, 0.0
        allowed, most, factor = (_SHARE * self.rtol) ** 2, surrogate.max_rank - self._leads, None

        def departures(batch: Batch) -> Array:
            nonlocal factor
            paths = MarchedPaths(surrogate.system, batch)
            lam = np.where(paths.solved[:, None], paths.at() - reference[:, None], 0)
            lam *= roots[:, None, None]
            factor = self._factor(lam) if factor is None else factor
            return lincomb(lam, factor).swapaxes(1, 2).reshape(reference.size, -1)

        def with_block(block: Array) -> tuple[Array, Array]:
            both = np.hstack([vectors * values, block])
            return empty.complement(both, most=most + size, discard=allowed * size / 8)

        for span in spans(len(surrogate.pilot[0]), size):
            block = departures(select(surrogate.pilot, span))
            kept = vectors[:, : min(most, POD(values**2, vectors).rank(allowed * count))]
            missed = float(np.sum((block - kept @ (kept.T @ block)) ** 2) / block.shape[1])
            count, (vectors, values) = count + block.shape[1], with_block(block)
            if missed <= 2 * allowed:
                break
        for some in self._outliers(size):
            scale = np.sqrt(count / len(self._last))
            vectors, values = with_block(departures(some) * scale)
        rank = POD(values**2, vectors).rank(allowed * count)
        if span.start == 0:  # no sample has been held out
            missed = float(np.sum(values[most:] ** 2) / count)
        assert factor is not None
        vectors = vectors[:, : min(rank, most)]
        vectors = vectors * np.sign(
            vectors[np.abs(vectors).argmax(axis=0), range(vectors.shape[1])]
        )
        shapes = np.linalg.pinv(factor).T @ vectors.reshape(*reference.shape, -1)
        shapes /= np.where(roots > 0, roots, 1.0)[:, None, None]
        return shapes, factor @ factor.T, float(np.sqrt(missed))

    def _outliers(self, size: int) -> Iterator[Batch]:
        """Yield the samples whose last λ is most unusual, so many at a time."""
        if self._source is not None:
            risk = Risk(np.nan_to_num(self._last[:: 1 + len(self._last) // 4096]))(self._last)
            order = np.argsort(-np.nan_to_num(risk), kind="stable")[:_OUTLIERS]
            yield from (self._source.take(order[span]) for span in spans(len(order), size))

    def _factor(self, lam: Array) -> Array:
        """Return a root of the L2 metric in which each field of some paths has a size of one."""
        gram, fields = self._surrogate.gram, self._surrogate.fields
        flat = lam - lam.mean(axis=1, keepdims=True) * (lam.shape[1] > 1)
        flat = flat.reshape(-1, len(gram))
        squares = np.bincount(fields, np.sum(flat @ gram * flat, axis=0))[fields] / max(
            1, lam.shape[1]
        )
        # A mode's size is of the order of its field's fluctuation, unless that is mere rounding.
        scales = 1 / np.sqrt(np.maximum(squares, 1e-4 * np.diag(gram)))
        values, axes = np.linalg.eigh(gram * np.outer(scales, scales))
        return axes * np.sqrt(values.clip(0))

    @cached_property
    def _leads(self) -> bool:
        return bool(self._reference.any())

    @cached_property
    def _norms(self) -> Array:
        """The L2 norms of the reference, if it leads, and of the POD modes."""
        shapes, gram = self._shapes, self._surrogate.gram
        squares = sum(
            w * np.sum(gram @ x * x, axis=0) for w, x in zip(self._weights, shapes, strict=True)
        )
        return np.where(squares > 0, np.sqrt(np.abs(squares)), 1.0)

    @cached_property
    def _first(self) -> int:
        return int(self._leads or not self._found[0].shape[2])

    @property
    def _shapes(self) -> Iterator[Array]:
        return map(self._unscaled, range(len(self._reference)))

    def _unscaled(self, row: int) -> Array:
        return np.hstack([self._reference[row, :, None][:, : self._first], self._found[0][row]])

    @property
    def rank(self) -> int:
        """The number of modes."""
        return self._first + self._found[0].shape[2]

    @property
    def missed(self) -> float:
        """The share of the fluctuation that they leave out of the pilot samples."""
        return self._found[2]

    def at(self, row: int) -> Array:
        """Return the modes at a row, in the spatial modes: (spatial modes, rank)."""
        return self._unscaled(row) / self._norms

    def products(self, lam: Array) -> Array:
        """Return the coefficients (n, rank) of paths (rows, n, spatial modes), less `offsets`."""
        shapes, metric, _ = self._found
        weighted = (lincomb(lam, metric) * self._weights[:, None, None]).swapaxes(0, 1)
        own = weighted.reshape(len(weighted), -1) @ shapes.reshape(self._reference.size, -1)
        return np.hstack([np.zeros((len(own), self._first)), own]) * self._norms

    def left_out(self, lam: Array, products: Array) -> Array:
        """Return what the modes miss of some paths, squared, over the variance: (n,)."""
        lam, own = lam - self._reference[:, None], (products + self.offsets) / self._norms
        squares = self._weights @ np.sum(lincomb(lam, self._found[1]) * lam, axis=2)
        return squares - np.sum(own[:, self._first :] ** 2, axis=1)

    @cached_property
    def offsets(self) -> Array:
        """The coefficients (rank,) that a path of zeros has."""
        offsets = -self.products(self._reference[:, None])[0]
        offsets[: self._first] = self._norms[: self._first]
        return offsets
