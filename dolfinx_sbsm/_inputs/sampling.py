"""From the arguments `num_samples`, `seed`, `sampler` and `samples` to a source of samples."""

import zlib
from collections.abc import Mapping, Sequence

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
import scipy.stats

from .._common.arrays import Array, Batch
from .._common.checks import real_array, whole_number
from .._common.parallel import collective_errors
from .._common.resources import require_memory
from .._samples.laws import is_discrete, to_normal
from .._samples.sources import SOURCES, Drawn, Given, Key, Source
from .correlation import copula_of
from .extras import extras_of, label, labels_of, with_extras
from .inputs import RandomInput

type Seed = (
    int
    | np.random.Generator
    | np.random.BitGenerator
    | np.random.SeedSequence
    | np.random.RandomState
)
type Samples = Mapping[RandomInput, npt.ArrayLike]

DEFAULT_SAMPLES = 100_000
PILOT_SAMPLES = 1024
"""The size of the pools that a solve trains and measures on."""


def make_source(
    comm: MPI.Comm,
    inputs: Sequence[RandomInput],
    num_samples: int | None,
    seed: Seed | None,
    sampler: str,
    samples: Samples | None,
    fixed: Mapping[Key, Array] = {},
) -> Source:
    """Check the arguments, and that every rank has the same. Collective."""
    size = 32.0 * PILOT_SAMPLES * sum(one.dimension for one in inputs)
    require_memory(comm, size, "The training samples", "Use fewer random dimensions.")
    seed = _as_number(comm, seed)
    with collective_errors(comm):
        if sampler not in SOURCES:
            raise ValueError(f"sampler must be one of {tuple(SOURCES)}, not {sampler!r}.")
        seed = whole_number("seed", seed, least=0)
        count = DEFAULT_SAMPLES if num_samples is None else whole_number("num_samples", num_samples)
        given = None if samples is None else _checked_samples(inputs, samples, fixed)
        if given and (sampler != "random" or num_samples not in (None, given.count)):
            raise ValueError("Pass either samples, or num_samples and a sampler, but not both.")
    if given:
        arrays = [*given.batch, *(given.spares[key] for key in sorted(given.spares))]
        if (
            comm.size > 1
            and len(set(comm.allgather(tuple(zlib.crc32(x.data) for x in arrays)))) > 1
        ):
            raise ValueError(
                "The samples differ between ranks. Every rank must pass the same arrays: seed "
                "your generator, or use comm.bcast."
            )
        return given
    if len(set(comm.allgather((count, seed, sampler)))) > 1:
        raise ValueError("num_samples, seed or sampler differ between ranks. Pass the same on all.")
    copula = copula_of(inputs)
    if len(set(comm.allgather(copula and (copula.members, copula.factor.round(12).tobytes())))) > 1:
        raise ValueError("correlation differs between ranks. Pass the same on all.")
    dimensions = [one.dimension for one in with_extras(inputs)]
    if sampler == "lhs":
        size = 32.0 * count * sum(dimensions)
        require_memory(comm, size, "This Latin hypercube", "Use sampler='sobol', which streams.")
    if sampler == "sobol" and sum(dimensions) > scipy.stats.qmc.Sobol.MAXDIM:
        raise ValueError(
            f"sampler='sobol' serves up to {scipy.stats.qmc.Sobol.MAXDIM} dimensions, and the "
            f"inputs have {sum(dimensions)}. Use sampler='random'."
        )
    if sampler == "sobol" and count > 2**30:
        raise ValueError("sampler='sobol' gives up to 2**30 samples. Use sampler='random'.")
    return draw(inputs, sampler, count, seed, fixed)


def draw(
    inputs: Sequence[RandomInput],
    sampler: str,
    count: int,
    seed: int,
    fixed: Mapping[Key, Array] = {},
) -> Drawn:
    """Samples of the inputs' distributions, from arguments that are known to be good."""
    laws, dimensions = [one.distribution for one in inputs], [one.dimension for one in inputs]
    kind = SOURCES[sampler]
    return kind(laws, dimensions, count, seed, 0, copula_of(inputs), fixed, labels_of(inputs))


def completed(inputs: Sequence[RandomInput], own: Batch, known: Mapping[str, Array]) -> Given:
    """Samples of the problem's own inputs and of the extras, which are drawn if not known."""
    batch, spares = list(own), dict(known)
    for one, key in zip(extras_of(inputs), labels_of(inputs), strict=True):
        if key not in spares:
            # A seed of the samples' own gives other samples other draws, and needs no storing.
            count, seed = len(own[0]), zlib.crc32(b"".join(xi[:4096].tobytes() for xi in own))
            drawn = Drawn([one.distribution], [one.dimension], count, seed, labels=[key])
            spares[key] = drawn.rows(slice(0, count))[0]
        batch.append(spares.pop(key))
    return Given(batch, spares)


def _keys(inputs: Sequence[RandomInput]) -> dict[int, Key]:
    """For the id of each input, its key."""
    keys: list[Key] = [*range(len(inputs) - len(labels_of(inputs))), *labels_of(inputs)]
    return dict(zip(map(id, inputs), keys, strict=True))


def checked_fixed(
    comm: MPI.Comm, inputs: Sequence[RandomInput], fixed: Samples | None
) -> dict[Key, Array]:
    """The argument `fixed` of `predict`. Collective."""
    places, copula, held = _keys(inputs), copula_of(inputs), {}
    with collective_errors(comm):
        if not isinstance(fixed, Mapping | None):
            raise TypeError(f"fixed must be a dict {{input: value}}, not a {type(fixed).__name__}.")
        for one, value in (fixed or {}).items():
            if (i := places.get(id(one))) is None:
                raise ValueError(
                    f"fixed has the key {getattr(one, 'name', one)!s:.40}, which is not an input "
                    "of this solution. Use the keys of solution.samples(). One that only an "
                    "output holds is among them once that output is declared or asked for."
                )
            held[i] = xi = real_array(f"The fixed value of {one.name}", value).flatten()
            if xi.size != one.dimension or not np.isfinite(xi).all():
                raise ValueError(
                    f"fixed takes {one.dimension} finite number(s) for {one.name}, its ξ as assign "
                    f"takes them, and got an array of shape {np.shape(value)}, or a gap in it."
                )
            law = one.distribution
            if (
                copula
                and i in copula.members
                and (is_discrete(law) or np.isinf(to_normal(law, xi)).any())
            ):
                raise ValueError(
                    f"{one.name} is correlated with other inputs, whose law is known only at a "
                    "value inside the support of a continuous distribution. Fix it at one, or "
                    "give its value in samples=."
                )
    if len(set(comm.allgather(frozenset((i, xi.tobytes()) for i, xi in held.items())))) > 1:
        raise ValueError("fixed differs between ranks. Pass the same on all.")
    return held


def _as_number(comm: MPI.Comm, seed: Seed | None) -> int:
    """One number from a generator, which moves on as it does in SciPy. Rank 0's holds for all."""
    if isinstance(seed, np.random.RandomState):
        return comm.bcast(int(seed.randint(2**62, dtype=np.int64)))
    if isinstance(
        seed, np.random.Generator | np.random.BitGenerator | np.random.SeedSequence | None
    ):
        return comm.bcast(int(np.random.default_rng(seed).integers(2**62)))
    return seed


def _checked_samples(
    inputs: Sequence[RandomInput], samples: Samples, fixed: Mapping[Key, Array]
) -> Given:
    if not isinstance(samples, Mapping):
        raise TypeError("samples must be a dict {input: array of shape (N, input.dimension)}.")
    keys, own, arrays = _keys(inputs), with_extras(inputs), dict[Key, Array]()
    for i, one in enumerate(own):
        if i not in fixed and not any(one is key for key in samples):
            raise ValueError(
                f"samples is missing the input {one.name}. Give an array of shape "
                f"(N, {one.dimension}) for it, and one for each of problem.inputs."
            )
    for one, values in samples.items():
        if not isinstance(one, RandomInput) or one._mesh is not own[0]._mesh:
            raise ValueError("samples has a key that is not one of problem.inputs. Leave it out.")
        if (key := keys.get(id(one), label(one, own))) in fixed:
            raise ValueError(f"{one.name} is in both samples and fixed. Leave it out of one.")
        arrays[key] = _checked_array(one, values)
    counts = [len(xi) for xi in arrays.values()]
    if len(set(counts)) > 1:
        raise ValueError(
            f"The samples have different numbers of rows: {counts}. Give every input the same N."
        )
    arrays |= {key: np.tile(xi, (max(counts, default=1), 1)) for key, xi in fixed.items()}
    extras = {key: xi for key, xi in arrays.items() if isinstance(key, str)}
    return completed(inputs, [arrays[i] for i in range(len(own))], extras)


def _checked_array(one: RandomInput, values: npt.ArrayLike) -> Array:
    xi = np.array(real_array(f"The samples of {one.name}", values), order="C")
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
            f"being row {bad[0]}. Masked values and NA count as NaN. Drop or fill those rows."
        )
    return xi


def support(source: Source) -> list[tuple[Array, Array]]:
    """Bounds on each input's ξ."""
    if isinstance(source, Drawn):
        held = {key: (xi, xi) for key, xi in source.fixed.items()}
        pairs = zip(source.keys, source.laws, strict=True)
        return [held.get(key) or law.support() for key, law in pairs]
    return [(xi.min(axis=0), xi.max(axis=0)) for xi in source.rows(slice(0, source.count))]


def typical(source: Source) -> Batch:
    """The mean input, or the median where there is no mean: a batch of one."""
    if isinstance(source, Drawn):
        return source.typical()
    return [xi.mean(axis=0, keepdims=True) for xi in source.rows(slice(0, source.count))]
