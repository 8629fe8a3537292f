"""Where samples come from. Each source serves any range of its rows, in any order."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.stats

from .arrays import Array, Batch, select, spans

BLOCK = 256
"""Rows that share a generator. Changing it changes every seed's samples."""


class Source(ABC):
    """N samples of a problem's inputs."""

    count: int
    dimensions: tuple[int, ...]
    threaded = True
    """Whether several threads may read it at once."""

    @abstractmethod
    def rows(self, span: slice) -> Batch:
        """Consecutive samples. Callers do not write to them."""

    def compact_rows(self, span: slice) -> Batch:
        """The same values as `rows`, in single precision where that loses nothing."""
        return self.rows(span)

    def take(self, indices: Array) -> Batch:
        """The samples with the given indices."""
        blocks = indices // BLOCK
        batch = [np.empty((len(indices), d)) for d in self.dimensions]
        for block in np.unique(blocks).tolist():
            here = blocks == block
            rows = self.rows(slice(block * BLOCK, block * BLOCK + indices[here].max() % BLOCK + 1))
            for out, xi in zip(batch, rows, strict=True):
                out[here] = xi[indices[here] % BLOCK]
        return batch


class Given(Source):
    """Samples held in memory."""

    def __init__(self, batch: Batch) -> None:
        self.batch = batch
        self.count = len(batch[0])
        self.dimensions = tuple(xi.shape[1] for xi in batch)

    def rows(self, span: slice) -> Batch:
        return select(self.batch, span)

    def take(self, indices: Array) -> Batch:
        return select(self.batch, indices)


class Drawn(Source):
    """Independent pseudo-random samples. Sample n depends on the seed and the stream alone."""

    sampler = "random"

    def __init__(
        self, laws: Sequence[Any], dimensions: Sequence[int], count: int, seed: int, stream: int = 0
    ) -> None:
        self.laws, self.dimensions = list(laws), tuple(dimensions)
        self.count, self.seed, self.stream = count, seed, stream
        self._affine = [_location_and_scale(law) for law in laws]
        self._dtypes = list(map(_dtype, laws, dimensions))

    def independent(self, stream: int, count: int) -> "Drawn":
        """Other samples of the same distributions."""
        return Drawn(self.laws, self.dimensions, count, self.seed, stream)

    def rows(self, span: slice) -> Batch:
        return [xi.astype(float, copy=False) for xi in self.compact_rows(span)]

    def compact_rows(self, span: slice) -> Batch:
        first, last = span.start // BLOCK, -(-span.stop // BLOCK)
        shapes = [((last - first) * BLOCK, d) for d in self.dimensions]
        batch: Batch = list(map(np.empty, shapes, self._dtypes))
        for i, xi in enumerate(batch):
            for block in range(first, last):
                self._fill(xi[(block - first) * BLOCK :][:BLOCK], i, block)
        return select(batch, slice(span.start - first * BLOCK, span.stop - first * BLOCK))

    def _fill(self, out: Array, i: int, block: int) -> None:
        key = np.random.SeedSequence(self.seed, spawn_key=(self.stream, i, block))
        generator = np.random.Generator(np.random.SFC64(key))
        law, affine = self.laws[i], self._affine[i]
        if affine is None:
            out[:] = law.rvs(size=out.shape, random_state=generator)
            return
        if out.dtype == np.float32 and law.dist.name == "norm":
            _box_muller(generator, out.reshape(-1))
        elif out.dtype == np.float32:  # two from each 64 random bits, and never on a bound
            bits = generator.bit_generator.random_raw(out.size // 2).view(np.int32)
            step = affine[1] * 2.0**-32 * (1 - 2.0**-22)
            np.multiply(bits.reshape(out.shape), step, out=out, dtype=np.float32)
            affine = (affine[0] + affine[1] / 2, 1.0)
        elif law.dist.name == "uniform":
            generator.random(out=out)
        else:
            generator.standard_normal(out=out)
        if affine[1] != 1:
            out *= affine[1]
        if affine[0] != 0:
            out += affine[0]

    def _from_unit_cube(self, points: Array) -> Batch:
        points = points.clip(2.0**-53, 1 - 2.0**-53)
        columns = np.split(points, np.cumsum(self.dimensions)[:-1], axis=1)
        return [law.ppf(p) for law, p in zip(self.laws, columns, strict=True)]


class Sobol(Drawn):
    """A scrambled Sobol' sequence."""

    sampler = "sobol"
    threaded = False

    def __init__(self, laws: Sequence[Any], dimensions: Sequence[int], count: int, seed: int):
        super().__init__(laws, dimensions, count, seed)
        self._engine = scipy.stats.qmc.Sobol(sum(dimensions), seed=np.random.default_rng(seed))

    def compact_rows(self, span: slice) -> Batch:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The balance properties")  # true of a chunk only
            if self._engine.num_generated > span.start:
                self._engine.reset()
            if self._engine.num_generated < span.start:
                self._engine.fast_forward(int(span.start - self._engine.num_generated))
            points = self._engine.random(int(span.stop - span.start))
        return self._from_unit_cube(points + 2.0**-31)  # the centre of each 30-bit cell


class LatinHypercube(Drawn):
    """A Latin hypercube. Every row depends on N, so the design is held whole."""

    sampler = "lhs"

    def __init__(self, laws: Sequence[Any], dimensions: Sequence[int], count: int, seed: int):
        super().__init__(laws, dimensions, count, seed)
        engine = scipy.stats.qmc.LatinHypercube(sum(dimensions), seed=np.random.default_rng(seed))
        self._points = engine.random(count)

    def compact_rows(self, span: slice) -> Batch:
        return self._from_unit_cube(self._points[span])


SOURCES = {kind.sampler: kind for kind in (Drawn, Sobol, LatinHypercube)}


def _box_muller(generator: np.random.Generator, out: Array) -> None:
    """Standard normals up to ±6.5. In single precision, twice as fast as NumPy's own."""
    for span in spans(len(out), 2**15):  # stays in cache
        first, second = out[span].reshape(2, -1)
        bits = generator.bit_generator.random_raw(len(first)).view(np.int32).reshape(2, -1)
        radius = np.abs(np.multiply(bits[0] | 1, 2.0**-31, dtype=np.float32))  # in (0, 1]
        np.log(radius, out=radius)
        radius *= -2
        np.sqrt(radius, out=radius)
        np.multiply(bits[1], np.pi * 2.0**-31, out=second, dtype=np.float32)
        np.cos(second, out=first)
        np.sin(second, out=second)
        first *= radius
        second *= radius


def _dtype(law: Any, dimension: int) -> type:
    """A field's many ξ are drawn in single precision, which halves the cost of a pass."""
    affine = _location_and_scale(law)
    coarse = affine and dimension >= 64 and abs(affine[0]) <= affine[1] and 1e-9 < affine[1] < 1e9
    return np.float32 if coarse else np.float64


def _location_and_scale(law: Any) -> tuple[float, float] | None:
    """For the two distributions that NumPy draws far faster than `rvs` does."""
    name = getattr(getattr(law, "dist", None), "name", None)
    if name not in ("uniform", "norm"):
        return None
    given = dict(zip(("loc", "scale"), law.args, strict=False)) | law.kwds
    location, scale = given.get("loc", 0.0), given.get("scale", 1.0)
    return None if np.ndim(location) or np.ndim(scale) else (float(location), float(scale))
