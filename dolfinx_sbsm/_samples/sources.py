"""Where samples come from. Each source serves any range of its rows, in any order."""

import copy
import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.special
import scipy.stats

from .._common.arrays import Array, Batch, select, spans
from .laws import (
    Copula,
    Law,
    from_normal,
    is_discrete,
    location_and_scale,
    split_shift,
    to_normal,
    variates,
)

BLOCK = 256
"""Rows that share a generator. Changing it changes every seed's samples."""

type Key = int | str
"""Names an input: one of the problem's own by its place, and an extra one by its label."""


@dataclass(frozen=True)
class Purpose:
    """What a fit to some samples is for. The defaults are those of `Solver.solve`.

    Attributes:
        demand: If given, the samples only stand for so many that a search will try. The search
            checks its results itself, so the fit takes few full solves and seeks no outliers.
        sparing: Whether to be as sparing with full solves as for a large problem.
        patience: Modes are kept up to this multiple of the cost of full solves.
        most_modes: The fit stops at so many modes, with whatever error that leaves.
        cancellation: The outputs' spread over what it would be if the ξ varied as much, but
            independently. The errors of a coefficient do not cancel so.
        smooth: Whether differences of λ will be taken, which single precision would spoil.
    """

    demand: int | None = None
    sparing: bool = False
    patience: float = 1.0
    most_modes: int | None = None
    cancellation: float = math.inf
    smooth: bool = False

    @property
    def provisional(self) -> bool:
        """Whether the samples only stand for others."""
        return self.demand is not None


class Source(ABC):
    """N samples of a problem's inputs."""

    count: int
    dimensions: tuple[int, ...]
    threaded = True
    """Whether several threads may read it at once."""
    purpose = Purpose()

    @property
    def demand(self) -> int:
        """How many samples a model that is fitted to these will be solved for."""
        return self.purpose.demand or self.count

    @abstractmethod
    def rows(self, span: slice) -> Batch:
        """Consecutive samples. Callers do not write to them."""

    def compact_rows(self, span: slice) -> Batch:
        """The same values as `rows`, in single precision where that loses nothing."""
        return self.rows(span)

    def representatives(self, eligible: Array, count: int) -> Array:
        """Return the indices of up to `count` eligible samples that are like all of them."""
        indices = np.flatnonzero(eligible)
        return indices[:: max(1, -(-len(indices) // count))]  # the user's may be sorted

    def head(self, count: int) -> "Source":
        """The first samples, as a source of their own."""
        return Given(self.rows(slice(0, count)))

    def take(self, indices: Array) -> Batch:
        """The samples with the given indices."""
        batch = [np.empty((len(indices), d)) for d in self.dimensions]
        order = np.argsort(indices, kind="stable")
        blocks = indices[order] // BLOCK
        for here in np.split(order, np.flatnonzero(np.diff(blocks)) + 1) if len(order) else ():
            first, last = int(indices[here[0]]), int(indices[here[-1]])
            for out, xi in zip(batch, self.rows(slice(first, last + 1)), strict=True):
                out[here] = xi[indices[here] - first]
        return batch


class Given(Source):
    """Samples held in memory.

    Attributes:
        spares: Those of extra inputs that are not in the batch, by their labels.
    """

    def __init__(
        self, batch: Batch, spares: Mapping[str, Array] = {}, purpose: Purpose = Source.purpose
    ) -> None:
        self.batch, self.spares, self.purpose = batch, dict(spares), purpose
        self.count = len(batch[0])
        self.dimensions = tuple(xi.shape[1] for xi in batch)

    def rows(self, span: slice) -> Batch:
        return select(self.batch, span)

    def take(self, indices: Array) -> Batch:
        return select(self.batch, indices)


class Drawn(Source):
    """Pseudo-random samples. Sample n depends on the seed and the stream alone.

    Attributes:
        discrete: Which inputs have separate values.
        correlated: Whether a copula joins some inputs that vary.
        fixed: The ξ (dimension,) of the inputs that are held.
        labels: Those of the last inputs, which only outputs hold. They are pseudo-random with any
            sampler, so that they change no sample of the others.
        wrapped: Whether circular distributions are wrapped, as in the samples of older files.
    """

    sampler = "random"
    wrapped = False

    def __init__(
        self,
        laws: Sequence[Law],
        dimensions: Sequence[int],
        count: int,
        seed: int,
        stream: int = 0,
        copula: Copula | None = None,
        fixed: Mapping[Key, Array] = {},
        labels: Sequence[str] = (),
    ) -> None:
        self.laws, self.dimensions, self.copula = list(laws), tuple(dimensions), copula
        self.count, self.seed, self.stream = count, seed, stream
        self.discrete, self.fixed = list(map(is_discrete, laws)), dict(fixed)
        self.labels, self._own = labels, len(laws) - len(labels)
        self.keys: list[Key] = [*range(self._own), *labels]
        self._joined = copula.members if copula else ()
        known = {i: to_normal(laws[i], fixed[i]).item() for i in self._joined if i in fixed}
        self._mixing = copula.given(known) if copula and known else copula
        self.correlated = bool(self._mixing and np.tril(self._mixing.factor, -1).any())
        self._affine = list(map(location_and_scale, laws))
        self._unshifted = list(map(split_shift, laws))
        self._dtypes = list(map(_dtype, laws, dimensions))

    def representatives(self, eligible: Array, count: int) -> Array:
        return np.flatnonzero(eligible[: 4 * count])[:count]  # the first are cheap to draw

    def head(self, count: int) -> Source:
        first = copy.copy(self)
        first.count = count
        return first

    def independent(self, stream: int, count: int) -> "Drawn":
        """Other samples of the same distributions and correlations."""
        joined = self.copula, self.fixed, self.labels
        return Drawn(self.laws, self.dimensions, count, self.seed, stream, *joined)

    def typical(self) -> Batch:
        """The mean input, with the median where the mean is not known: a batch of one."""
        means = (np.where(np.isfinite(law.mean()), law.mean(), law.median()) for law in self.laws)
        batch = [np.full((1, d), mean) for d, mean in zip(self.dimensions, means, strict=True)]
        if self._mixing is self.copula:
            return self._held(batch)
        return self._join([0 * xi if i in self._joined else xi for i, xi in enumerate(batch)])

    def from_normal(self, z: Array) -> Batch:
        """The samples at independent standard normal coordinates: (n, sum of the dimensions).

        It holds far into both tails. An input that is correlated also depends on the coordinates
        of the earlier inputs that are.
        """
        return self._join(
            [
                column if i in self._joined else from_normal(law, column)
                for i, (law, column) in enumerate(zip(self.laws, self._split(z), strict=True))
            ]
        )

    def _split(self, points: Array) -> Batch:
        return np.split(points, np.cumsum(self.dimensions)[:-1], axis=1)

    def _join(self, batch: Batch) -> Batch:
        """Turn the independent standard normals of the copula's members into their samples."""
        if self._mixing:
            z = self._mixing.mixed(np.hstack([batch[i] for i in self._joined]))
            for k, i in enumerate(self._joined):
                batch[i] = from_normal(self.laws[i], z[:, k : k + 1])
        return self._held(batch)

    def _held(self, batch: Batch) -> Batch:
        return [
            np.tile(self.fixed[key], (len(xi), 1)) if key in self.fixed else xi
            for key, xi in zip(self.keys, batch, strict=True)
        ]

    def rows(self, span: slice) -> Batch:
        return [xi.astype(float, copy=False) for xi in self.compact_rows(span)]

    def compact_rows(self, span: slice) -> Batch:
        return self._join([self._variates(i, span) for i in range(len(self.laws))])

    def _variates(self, i: int, span: slice) -> Array:
        first, last = span.start // BLOCK, -(-span.stop // BLOCK)
        xi: Array = np.empty(((last - first) * BLOCK, self.dimensions[i]), self._dtypes[i])
        for block in range(first, last):
            self._fill(xi[(block - first) * BLOCK :][:BLOCK], i, block)
        return xi[span.start - first * BLOCK : span.stop - first * BLOCK]

    def _fill(self, out: Array, i: int, block: int) -> None:
        name = self.keys[i]
        place = (i, block) if isinstance(name, int) else (2**31, block, *name.encode())
        key = np.random.SeedSequence(self.seed, spawn_key=(self.stream, *place))
        generator = np.random.Generator(np.random.SFC64(key))
        (law, shift), affine = self._unshifted[i], self._affine[i]
        if i in self._joined:
            generator.standard_normal(out=out)
            return
        if affine is None:
            if self.wrapped:
                out[:] = law.rvs(size=out.shape, random_state=generator) + shift
            else:
                out[:] = variates(law, out.shape, generator) + shift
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

    @property
    def _width(self) -> int:
        return sum(self.dimensions[: self._own])

    def _from_unit_cube(self, points: Array, span: slice) -> Batch:
        columns = self._split(points.clip(2.0**-53, 1 - 2.0**-53))[: self._own]
        batch = [
            scipy.special.ndtri(p) if i in self._joined else self.laws[i].ppf(p)
            for i, p in enumerate(columns)
        ]
        return self._join(
            batch + [self._variates(i, span) for i in range(self._own, len(self.laws))]
        )


class Sobol(Drawn):
    """A scrambled Sobol' sequence."""

    sampler = "sobol"
    threaded = False

    @cached_property
    def _engine(self) -> scipy.stats.qmc.Sobol:
        return scipy.stats.qmc.Sobol(self._width, seed=np.random.default_rng(self.seed))

    def compact_rows(self, span: slice) -> Batch:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The balance properties")  # true of a chunk only
            if self._engine.num_generated > span.start:
                self._engine.reset()
            if self._engine.num_generated < span.start:
                self._engine.fast_forward(int(span.start - self._engine.num_generated))
            points = self._engine.random(int(span.stop - span.start))
        return self._from_unit_cube(points + 2.0**-31, span)  # the centre of each 30-bit cell


class LatinHypercube(Drawn):
    """A Latin hypercube. Every row depends on N, so the design is held whole."""

    sampler = "lhs"
    head = Source.head

    @cached_property
    def _points(self) -> Array:
        generator = np.random.default_rng(self.seed)
        engine = scipy.stats.qmc.LatinHypercube(self._width, seed=generator)
        return engine.random(self.count)

    def compact_rows(self, span: slice) -> Batch:
        return self._from_unit_cube(self._points[span], span)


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


def _dtype(law: Law, dimension: int) -> type:
    """A field's many ξ are drawn in single precision, which halves the cost of a pass."""
    affine = location_and_scale(law)
    coarse = affine and dimension >= 64 and abs(affine[0]) <= affine[1] and 1e-9 < affine[1] < 1e9
    return np.float32 if coarse else np.float64
