"""From the arguments `num_samples`, `seed`, `sampler` and `samples` to a source of samples."""

import zlib
from collections.abc import Mapping, Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.stats

from .._checks import whole_number
from .._parallel import together
from .._resources import require_memory
from .._samples.arrays import Array, Batch
from .._samples.sources import SOURCES, Drawn, Given, Source

DEFAULT_SAMPLES = 100_000


def make_source(
    comm: MPI.Comm, inputs: Sequence[Any], num_samples: Any, seed: Any, sampler: str, samples: Any
) -> Source:
    """Check the arguments, and that every rank has the same. Collective."""
    size = 32.0 * Pools.SIZE * sum(one.dimension for one in inputs)
    require_memory(comm, size, "The training samples", "Use fewer random dimensions.")
    if seed is None:
        seed = comm.bcast(int(np.random.default_rng().integers(2**62)))
    with together(comm):
        if sampler not in SOURCES:
            raise ValueError(f"sampler must be one of {tuple(SOURCES)}, not {sampler!r}.")
        seed = whole_number("seed", seed, least=0)
        count = DEFAULT_SAMPLES if num_samples is None else whole_number("num_samples", num_samples)
        batch = None if samples is None else _checked_samples(inputs, samples)
        if batch is not None and (sampler != "random" or num_samples not in (None, len(batch[0]))):
            raise ValueError("Pass either samples, or num_samples and a sampler, but not both.")
    if batch is not None:
        if (
            comm.size > 1
            and len(set(comm.allgather(tuple(zlib.crc32(xi.data) for xi in batch)))) > 1
        ):
            raise ValueError(
                "The samples differ between ranks. Every rank must pass the same arrays: seed "
                "your generator, or use comm.bcast."
            )
        return Given(batch)
    if len(set(comm.allgather((count, seed, sampler)))) > 1:
        raise ValueError("num_samples, seed or sampler differ between ranks. Pass the same on all.")
    laws, dimensions = [one.distribution for one in inputs], [one.dimension for one in inputs]
    if sampler == "lhs":
        size = 32.0 * count * sum(dimensions)
        require_memory(comm, size, "This Latin hypercube", "Use sampler='sobol', which streams.")
    if sampler == "sobol" and sum(dimensions) > scipy.stats.qmc.Sobol.MAXDIM:
        raise ValueError(
            f"sampler='sobol' serves up to {scipy.stats.qmc.Sobol.MAXDIM} dimensions, and the "
            f"inputs have {sum(dimensions)}. Use sampler='random'."
        )
    return SOURCES[sampler](laws, dimensions, count, seed)


def _checked_samples(inputs: Sequence[Any], samples: Any) -> Batch:
    if not isinstance(samples, Mapping):
        raise TypeError("samples must be a dict {input: array of shape (N, input.dimension)}.")
    given = {id(key): value for key, value in samples.items()}
    batch = []
    for one in inputs:
        if id(one) not in given:
            raise ValueError(
                f"samples is missing the input {one.name}. Give an array of shape "
                f"(N, {one.dimension}) for it, and one for each of problem.inputs."
            )
        if np.iscomplexobj(given[id(one)]):
            raise TypeError(f"The samples of {one.name} are complex. They must be real.")
        xi = np.array(given.pop(id(one)), dtype=float, order="C")
        if xi.ndim == 1 and one.dimension == 1:
            xi = xi[:, None]
        if xi.ndim != 2 or xi.shape[1] != one.dimension or not len(xi):
            raise ValueError(
                f"The samples of {one.name} have shape {xi.shape}. They must have shape "
                f"(N, {one.dimension}), one row per sample."
            )
        bad = np.flatnonzero(~np.isfinite(xi).all(axis=1))
        if len(bad):
            raise ValueError(
                f"The samples of {one.name} hold NaN or infinity in {len(bad)} rows, the first "
                f"being row {bad[0]}. Drop or fill those rows."
            )
        batch.append(xi)
    if given:
        raise ValueError("samples has a key that is not one of problem.inputs. Leave it out.")
    if len({len(xi) for xi in batch}) > 1:
        raise ValueError(
            f"The samples have different numbers of rows: {[len(xi) for xi in batch]}. Give every "
            "input the same N."
        )
    return batch


def support(source: Source) -> list[tuple[Array, Array]]:
    """Bounds on each input's ξ."""
    if isinstance(source, Drawn):
        return [law.support() for law in source.laws]
    return [(xi.min(axis=0), xi.max(axis=0)) for xi in source.rows(slice(0, source.count))]


def typical(source: Source) -> Batch:
    """The mean input, or the median where there is no mean: a batch of one."""
    if not isinstance(source, Drawn):
        return [xi.mean(axis=0, keepdims=True) for xi in source.rows(slice(0, source.count))]
    means = (np.where(np.isfinite(law.mean()), law.mean(), law.median()) for law in source.laws)
    return [np.full((1, d), mean) for d, mean in zip(source.dimensions, means, strict=True)]


class Pools:
    """Samples that shape the modes, and samples kept apart to measure the error.

    Drawn samples get two streams of their own. The user's samples are split at random, as
    nothing is known of their order or their distribution.

    Attributes:
        shaping: Which of the user's samples may shape the modes; None for drawn samples.
    """

    SIZE = 1024
    FEW = 64
    """Up to this many of the user's samples are too few to split."""

    def __init__(self, source: Source) -> None:
        self._source, self._next, self._round = source, 0, 0
        self.shaping: Array | None = None
        if not isinstance(source, Drawn):
            self._order = np.random.default_rng(0).permutation(source.count)
            self.shaping = np.ones(source.count, dtype=bool)
            if source.count > self.FEW:
                self.shaping[self._order[: min(source.count // 2, 4 * self.SIZE)]] = False
        self._pilot = self._training(0, self.SIZE)

    def _training(self, start: int, count: int) -> Batch:
        if isinstance(self._source, Drawn):
            return self._source.independent(1, start + count).rows(slice(start, start + count))
        assert self.shaping is not None
        own = self._order[self.shaping[self._order]]
        return self._source.take(own[(start + np.arange(min(count, len(own)))) % len(own)])

    def pilot(self, count: int = SIZE) -> Batch:
        """The first training samples."""
        if self.shaping is not None or len(self._pilot[0]) < count:
            self._pilot = self._training(0, count)
        return [xi[:count] for xi in self._pilot]

    def fresh(self, count: int) -> Batch:
        """Training samples that were not handed out before, while there are any."""
        self._next += count
        return self._training(self.SIZE + self._next - count, count)

    def held_out(self) -> tuple[Batch, Array]:
        """Samples that have not shaped the modes, and their indices if they are the user's."""
        self._round += 1
        if isinstance(self._source, Drawn):
            stream = self._source.independent(1 + self._round, self.SIZE)
            return stream.rows(slice(0, self.SIZE)), np.full(self.SIZE, -1)
        assert self.shaping is not None
        own = np.random.default_rng(self._round).permutation(np.flatnonzero(~self.shaping))
        return self._source.take(own[: self.SIZE]), own[: self.SIZE]

    def spend(self, indices: Array) -> None:
        """Note that these of the user's samples now shape the modes."""
        if self.shaping is not None:
            self.shaping[indices[indices >= 0]] = True

    @property
    def exhausted(self) -> bool:
        """Whether too few samples are left to measure with."""
        return self.shaping is not None and int(np.sum(~self.shaping)) < self.FEW // 2
