"""The solution file. docs/file-format.md describes it."""

from __future__ import annotations

import itertools
import math
import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

from mpi4py import MPI

import numpy as np

from .._common.arithmetic import COMPLEX_BUILD, NEEDS_COMPLEX_BUILD
from .._common.arrays import Array
from .._common.errors import warn
from .._common.parallel import Halo, collective_errors, on_root, poll
from .._common.resources import require_memory
from .._common.spaces import showing, shown_parts
from .._discrete.forms import Forms
from .._discrete.model import FullModel
from .._format.codec import VERSION
from .._format.migrations import upgraded
from .._inputs.extras import with_extras
from .._inputs.sampling import draw
from .._samples.sources import Drawn, Given, Source
from . import schema
from .data import SolutionData
from .drafts import hdf5_draft
from .expansion import Expansion, SolveInfo
from .extras import regrouped
from .fingerprint import probed
from .layout import Layout, gathered
from .older_files import solved_models
from .sample_set import SampleSet
from .schema import FORMAT, RECORDS
from .spectrum import Eigenexpansion

if TYPE_CHECKING:
    import h5py

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_UNREADABLE = (OSError, KeyError, RuntimeError, OverflowError, UnicodeError)
"""What h5py raises for a damaged file."""


def _reading(raw: BinaryIO) -> h5py.File:
    """Open HDF5 through a Python file, so that it takes no lock and minds none of a viewer's."""
    import h5py  # 13 MiB on every rank, which a run that loads nothing need not hold

    return h5py.File(raw, "r")


def is_hdf5(path: Path) -> bool:
    """Whether there is a file that begins as HDF5 does, whole or not."""
    with suppress(FileNotFoundError), path.open("rb") as raw:
        return raw.read(len(_SIGNATURE)) == _SIGNATURE
    return False


def holds_export(path: Path) -> bool:
    """Whether a file is known to be the data of an .xdmf file. One that cannot be read is not."""
    with suppress(*_UNREADABLE), path.open("rb") as raw, _reading(raw) as file:
        return "Mesh" in file and set(file) <= {"Mesh", "Function"}
    return False


def checked_path(path: str | os.PathLike[str], name: str = "path") -> Path:
    """An argument that names a file."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"{name} must be the name of a file, not a {type(path).__name__}.")
    return Path(path)


def check_writable(comm: MPI.Comm, path: str | os.PathLike[str]) -> None:
    """Refuse a path that cannot be written, before any work is done. Collective."""

    def check() -> None:
        target = checked_path(path)
        target = target.resolve() if target.is_symlink() else target
        if target.is_dir():
            raise IsADirectoryError(f"{target} is a folder. Give the name of a file.")
        if target.exists() and not target.is_file():
            raise FileExistsError(f"{target} is a device or a pipe. Give the name of a file.")
        if not target.parent.is_dir():
            raise FileNotFoundError(f"The folder {target.parent} does not exist. Create it first.")
        if not os.access(target.parent, os.W_OK):
            raise PermissionError(f"The folder {target.parent} is not writable. Choose another.")
        if target.exists() and not os.access(target, os.W_OK):
            raise PermissionError(f"{target} is read-only. Choose another name.")
        index = target.with_suffix(".xdmf")
        if (
            target.suffix == ".h5"
            and os.path.isfile(index)
            and f">{target.name}:".encode() in index.read_bytes()
            and holds_export(target)
        ):
            raise FileExistsError(f"{target} holds the data of {index.name}. Choose another name.")

    on_root(comm, check)


def save(path: str | os.PathLike[str], data: SolutionData) -> None:
    """Write through rank 0, one mode at a time. Collective."""
    if data.model:  # `load` is given the problem, which knows of no extra input
        data = regrouped(data, with_extras(data.model.forms.inputs))
    expansion, info, sample_set = data.expansion, data.info, data.sample_set
    comm, V = sample_set.comm, expansion.V
    check_writable(comm, path)
    with expansion.on_own_mesh():
        layout = Layout.of(V)
    rows, _, rank = expansion.modes.shape
    block = V.dofmap.index_map_bs * expansion.parts
    owned, size = V.dofmap.index_map.size_local * block, V.dofmap.index_map.size_global * block

    vectors, held_out = {"modes": expansion.modes}, expansion.held_out
    if held_out is not None:
        vectors["errors"], held_out = held_out.errors, replace(held_out, errors=np.empty(0))

    # Marching again takes the samples, which cannot be drawn without the problem.
    recipe = sample_set.recipe or _describe(sample_set.samples())
    needed = expansion.marched and "given" not in recipe
    first = sample_set.samples().compact_rows(slice(0, 1)) if needed else []

    def begin(file: h5py.File) -> None:
        file.attrs["format"], file.attrs["version"] = FORMAT, VERSION
        for name, array in vectors.items():
            chunks = (1, 1, min(size, 2**20)) if size > 2**14 else (1, rows, size)
            shape = (array.shape[2], rows, size)
            file.create_dataset(name, shape, array.dtype, chunks=chunks, fletcher32=True)
        block = (min(sample_set.count, max(1, 2**17 // rank)), rank)
        file.create_dataset(
            "coefficients", (sample_set.count, rank), float, chunks=block, fletcher32=True
        )
        for i, xi in enumerate(first):
            count, width = sample_set.count, xi.shape[1]
            block = min(count, max(1, 2**17 // width)), width
            file.create_dataset(f"xi/{i}", (count, width), xi.dtype, chunks=block, fletcher32=True)
        schema.write(file, "layout", RECORDS["Layout"].take_apart(layout))
        schema.write(file, "levels", expansion.levels)
        schema.write(file, "surrogate", expansion.surrogate)
        schema.write(file, "fingerprint", expansion.fingerprint)
        schema.write(file, "blocks", list(expansion.blocks))
        file.attrs["shown"] = shown_parts(expansion.V) or 0
        file.attrs["parts"], file.attrs["swept"] = expansion.parts, expansion.swept
        schema.write(file, "held_out", held_out)
        if isinstance(expansion, Eigenexpansion):
            schema.write(file, "spectrum", expansion.spectrum)
        schema.write(file, "declared", list(sample_set.declared))
        schema.write(file, "samples", recipe)

    def put(name: str, where: int | slice, values: Array) -> None:
        write(lambda file: file[name].write_direct(np.ascontiguousarray(values), dest_sel=where))
        poll(comm)

    with hdf5_draft(comm, on_root(comm, lambda: Path(path).resolve())) as write:
        write(begin)
        for name, array in vectors.items():
            for k in range(array.shape[2]):
                put(name, np.s_[k], gathered(comm, array[:, :owned, k].T).T)
        for span in sample_set.spans(bool(first)):
            put("coefficients", span, sample_set.rows(span))
            for i, xi in enumerate(sample_set.samples().compact_rows(span) if first else ()):
                put(f"xi/{i}", span, xi)
        # A streamed prediction knows its faults only now.
        outcome = {"facts": info, "faults": sample_set.faults, "outside": sample_set.outside}
        write(lambda file: schema.write(file, "outcome", outcome))


def save_checkpoint(path: str | os.PathLike[str], data: SolutionData) -> None:
    """Save on one copy of an ensemble, and warn on all if that fails: the solve must go on."""
    ensemble_comm = data.problem.ensemble_comm
    try:
        ensemble_comm.first(lambda: save(path, data))
    except OSError as error:
        warn(f"The checkpoint was not saved, and the solve goes on. {error}", UserWarning)


def _describe(source: Source) -> dict[str, Any]:
    if isinstance(source, Drawn):
        recipe = {"sampler": source.sampler, "seed": source.seed, "wrapped": source.wrapped}
        return recipe | {"fixed": source.fixed, "first": source.rows(slice(0, 1))}
    assert isinstance(source, Given)
    return {"given": source.batch, "spares": source.spares}


def _source(description: dict[str, Any], count: int, forms: Forms | None) -> Source | None:
    later = upgraded("samples", description, ["wrapped", "fixed", "spares"])
    if "given" in description:
        return Given(description["given"], later["spares"])
    if forms is None:
        return None
    source = draw(forms.inputs, description["sampler"], count, description["seed"], later["fixed"])
    source.wrapped = later["wrapped"]
    # NumPy and SciPy do not promise the same draws in every release. The last digit of a
    # single-precision draw may also depend on the processor.
    same = all(
        np.allclose(new, old, rtol=1e-9, atol=1e-6 * np.abs(old).max() * (new.dtype == np.float32))
        for new, old in zip(source.compact_rows(slice(0, 1)), description["first"], strict=True)
    )
    return source if same else None


def _same_inputs(description: dict[str, Any], forms: Forms | None) -> bool:
    """Whether the samples have the shape of a problem's inputs, if there is a problem."""
    shapes = [xi.shape[1] for xi in description.get("first") or description["given"]]
    return forms is None or shapes == [one.dimension for one in forms.inputs]


def _require_chunks(name: str, item: Any) -> None:
    """Raise if a dataset's index of chunks is damaged, which checksums do not cover.

    HDF5 reads a chunk that it does not list as zeros, and crashes on one listed as empty.
    """
    if not getattr(item, "chunks", None) or not hasattr(item.id, "chunk_iter"):  # HDF5 before 1.14
        return
    listed: list[Any] = []
    item.id.chunk_iter(listed.append)
    checksum = 4 * item.fletcher32
    found = sorted(chunk.chunk_offset for chunk in listed if chunk.size > checksum)
    starts = [range(0, n, step) for n, step in zip(item.shape, item.chunks, strict=True)]
    if len(found) != math.prod(map(len, starts)) or found != list(itertools.product(*starts)):
        raise OSError(f"part of {name} is missing")


@contextmanager
def _opened(path: Path, raw: BinaryIO) -> Iterator[h5py.File]:
    foreign = ValueError(
        f"{path} is not a dolfinx_sbsm solution file. Pass a file that Solution.save wrote."
    )
    raw.seek(0)
    if not _SIGNATURE.startswith(raw.read(len(_SIGNATURE))):
        raise foreign
    try:
        with _reading(raw) as file:
            if str(file.attrs.get("format")) != FORMAT:
                raise foreign
            if file.attrs["version"] > VERSION:
                raise ValueError(
                    f"{path} has format version {file.attrs['version']}, which is newer than the "
                    f"version {VERSION} that this release reads. Upgrade dolfinx_sbsm."
                )
            yield file
    except _UNREADABLE as error:
        raise OSError(
            f"{path} is truncated or damaged ({error}). Copy it again, or save the solution again."
        ) from None


def load(
    path: str | os.PathLike[str],
    comm: MPI.Comm,
    model: FullModel | None,
    m: FullModel | None = None,
) -> tuple[Expansion, SolveInfo, SampleSet, Sequence[FullModel]]:
    """Read on every rank, mode by mode. An eigenproblem has `model` for a, and m. Collective.

    The models are given back with the quadrature rules that the file was solved with.
    """
    # The file stays open, as a running solve may replace its checkpoint between two readings.
    with ExitStack() as stack:
        with collective_errors(comm):
            raw = stack.enter_context(checked_path(path).open("rb"))
        if len(set(comm.allgather(os.fstat(raw.fileno()).st_size))) > 1:
            raise OSError(
                f"The ranks see different files as {path}. Pass one name on all, and try again if "
                "the file is being replaced."
            )
        return _load(Path(path), raw, comm, model, m)


def _load(
    path: Path, raw: BinaryIO, comm: MPI.Comm, model: FullModel | None, m: FullModel | None
) -> tuple[Expansion, SolveInfo, SampleSet, Sequence[FullModel]]:
    forms = None if model is None else model.forms
    if forms is not None:
        if MPI.Comm.Compare(comm, forms.space.comm) not in (MPI.IDENT, MPI.CONGRUENT):
            raise ValueError("comm is not that of the problem's mesh. Pass mesh.comm.")
        comm = forms.space.comm
    with collective_errors(comm), _opened(path, raw) as file:
        file.visititems(_require_chunks)
        names = ("layout", "levels", "surrogate", "fingerprint", "samples", "outcome")
        layout, levels, surrogate, fingerprint, samples, outcome = (
            schema.read(file[name]) for name in names
        )
        held_out, declared, blocks, spectrum = (
            schema.read(file[name]) if name in file else None
            for name in ("held_out", "declared", "blocks", "spectrum")
        )
        (rank, rows, size), count = file["modes"].shape, len(file["coefficients"])
        errors = len(file["errors"]) if held_out is not None else 0
        shown, parts = int(file.attrs.get("shown", 0)), int(file.attrs.get("parts", 1))
        swept = bool(file.attrs.get("swept", False))
    if parts == 2 and not COMPLEX_BUILD:
        raise ValueError(f"{path} holds a complex solution. {NEEDS_COMPLEX_BUILD}")
    if forms is not None and parts != forms.space.parts:
        raise different(path, "only one of the two is complex")
    if model is not None and (spectrum is None) != (m is None):
        raise different(path, "only one of the two is an eigenproblem")
    require_memory(
        comm,
        8.0 * (rank * count + rows * size * (1 + (2 * rank + errors) / comm.size)),
        f"The solution in {path}",
        "Load it on a larger machine.",
    )
    layout = RECORDS["Layout"].build(layout)
    V = showing(layout.make_space(comm), shown) if forms is None else forms.space.V
    if (match := layout.match(V)) is None:
        raise different(path, "its mesh or its space differs")

    def localize(stored: Array) -> Array:
        return np.stack([match(stored[:, p::parts]) for p in range(parts)], 2).reshape(rows, -1)

    if forms is not None and not _same_levels(levels, [row.level for row in forms.rows]):
        raise different(path, "its time points or its scheme differ")
    with collective_errors(comm), _opened(path, raw) as file:
        source = _source(samples, count, forms) if _same_inputs(samples, forms) else None
        modes = np.stack([localize(file["modes"][k]) for k in range(rank)], axis=2)
        table = file["coefficients"][...]
        if source is None and "xi" in file:
            source = Given([file["xi"][str(i)][...].astype(float) for i in range(len(file["xi"]))])
        if held_out is not None:
            each = [localize(error).astype(np.float32) for error in file["errors"]]
            held_out.errors = np.stack(each, axis=2)
    halo = Halo(V.mesh.comm, V.dofmap.index_map, V.dofmap.index_map_bs * parts)
    for row in [*modes, *(held_out.errors if held_out else ())]:
        halo.share(row)
    prints = [fingerprint, *([spectrum.fingerprint] if spectrum else [])]
    given = [side for side in (model, m) if side is not None]
    models = solved_models(prints, given, probed(modes, surrogate)) if given else ()
    if models is None:
        raise different(path, "its form, its data or its random inputs differ")
    sample_set = SampleSet(V.mesh.comm, source, table, outcome["faults"])
    sample_set.outside, sample_set.recipe = outcome["outside"], samples
    sample_set.declared = declared or ()
    own = V, modes, levels, surrogate, fingerprint, held_out, blocks or ()
    expansion = (
        Eigenexpansion(*own, spectrum=spectrum)
        if spectrum
        else Expansion(*own, parts=parts, swept=swept)
    )
    return expansion, outcome["facts"], sample_set, models


def _same_levels(stored: list[float | None], own: list[float | None]) -> bool:
    a, b = np.array(stored, dtype=float), np.array(own, dtype=float)
    return a.shape == b.shape and np.allclose(
        a, b, rtol=0, atol=1e-12 * np.nanmax(np.abs(a)), equal_nan=True
    )


def different(path: str | os.PathLike[str], how: str) -> ValueError:
    """The error for a file that is loaded with another problem than its own."""
    return ValueError(
        f"{path} holds the solution of a different problem: {how}. Pass the problem that it was "
        "solved for, or load it without one."
    )
