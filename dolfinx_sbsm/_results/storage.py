"""The solution file. docs/file-format.md describes it."""

from __future__ import annotations

import os
import stat
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

import numpy as np

from .._common.parallel import Halo, deferred_interrupts, on_root, together
from .._common.resources import require_memory
from .._discrete.forms import Forms
from .._discrete.model import Model
from .._inputs.sampling import draw
from .._samples.arrays import Array
from .._samples.sources import Drawn, Given, Source
from . import records
from .ensemble import Ensemble
from .expansion import Expansion, Facts
from .fingerprint import solved_models
from .layout import Layout, gathered
from .schema import FORMAT, RECORDS, VERSION
from .spectrum import Eigenexpansion

if TYPE_CHECKING:
    import h5py

_SIGNATURE = b"\x89HDF\r\n\x1a\n"


def _file(path: Path, mode: str) -> h5py.File:
    import h5py  # 13 MiB on every rank, which a run that saves nothing need not hold

    return h5py.File(path, mode)


def holds_solution(path: Path) -> bool:
    """Whether `Solution.save` wrote this file."""
    with suppress(OSError), _file(path, "r") as file:
        return str(file.attrs.get("format")) == FORMAT
    return False


def check_writable(comm: MPI.Comm, path: str | os.PathLike[str]) -> None:
    """Refuse a path that cannot be written, before any work is done. Collective."""

    def check() -> None:
        target = Path(path)
        if target.is_dir():
            raise IsADirectoryError(f"{target} is a folder. Give the name of a file.")
        if not target.parent.is_dir():
            raise FileNotFoundError(f"The folder {target.parent} does not exist. Create it first.")
        if not os.access(target.parent, os.W_OK):
            raise PermissionError(f"The folder {target.parent} is not writable. Choose another.")
        if target.exists() and not os.access(target, os.W_OK):
            raise PermissionError(f"{target} is read-only. Choose another name.")
        index = target.with_suffix(".xdmf")
        if (
            target.suffix == ".h5"
            and target.exists()
            and index.is_file()
            and f">{target.name}:".encode() in index.read_bytes()
            and not holds_solution(target)
        ):
            raise FileExistsError(f"{target} holds the data of {index.name}. Choose another name.")

    on_root(comm, check)


@contextmanager
def _replacing(comm: MPI.Comm, path: Path) -> Iterator[h5py.File]:
    """A new file on rank 0, which takes the path's place only once it is whole and on disk."""
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.part")
    file = None

    def begin() -> h5py.File:
        draft.touch()
        if path.exists():  # before any data: a private file must never be readable
            old = path.stat()
            for owner in ((-1, old.st_gid), (old.st_uid, -1)):
                with suppress(PermissionError):
                    os.chown(draft, *owner)
            draft.chmod(stat.S_IMODE(old.st_mode))
        return _file(draft, "w")

    def commit() -> None:
        assert file is not None
        file.close()
        with draft.open("rb") as written:
            os.fsync(written.fileno())
        draft.replace(path)

    try:
        with together(comm):
            file = begin() if comm.rank == 0 else None
        yield file
        on_root(comm, commit)
    finally:
        if comm.rank == 0:
            draft.unlink(missing_ok=True)
        if file is not None:
            file.close()


def save(
    path: str | os.PathLike[str], expansion: Expansion, facts: Facts, ensemble: Ensemble
) -> None:
    """Write through rank 0, one mode at a time. Collective."""
    comm, V = ensemble.comm, expansion.V
    check_writable(comm, path)
    layout = Layout.of(V)
    rows, _, rank = expansion.modes.shape
    block = V.dofmap.index_map_bs
    owned, size = V.dofmap.index_map.size_local * block, V.dofmap.index_map.size_global * block

    vectors, held_out = {"modes": expansion.modes}, expansion.held_out
    if held_out is not None:
        vectors["errors"], held_out = held_out.errors, replace(held_out, errors=np.empty(0))

    def begin() -> None:
        file.attrs["format"], file.attrs["version"] = FORMAT, VERSION
        for name, array in vectors.items():
            chunks = (1, 1, min(size, 2**20)) if size > 2**14 else (1, rows, size)
            shape = (array.shape[2], rows, size)
            file.create_dataset(name, shape, array.dtype, chunks=chunks, fletcher32=True)
        block = (min(ensemble.count, max(1, 2**17 // rank)), rank)
        file.create_dataset(
            "coefficients", (ensemble.count, rank), float, chunks=block, fletcher32=True
        )
        records.write(file, "layout", RECORDS["Layout"].take_apart(layout))
        records.write(file, "levels", expansion.levels)
        records.write(file, "surrogate", expansion.surrogate)
        records.write(file, "fingerprint", expansion.fingerprint)
        records.write(file, "blocks", list(expansion.blocks))
        records.write(file, "held_out", held_out)
        if isinstance(expansion, Eigenexpansion):
            records.write(file, "spectrum", expansion.spectrum)
        records.write(file, "declared", list(ensemble.declared))
        records.write(file, "samples", ensemble.recipe or _describe(ensemble.samples()))

    def put(name: str, where: int | slice, values: Array) -> None:
        on_root(comm, lambda: file[name].write_direct(np.ascontiguousarray(values), dest_sel=where))

    with deferred_interrupts(comm), _replacing(comm, Path(path).resolve()) as file:
        on_root(comm, begin)
        for name, array in vectors.items():
            for k in range(array.shape[2]):
                put(name, np.s_[k], gathered(comm, array[:, :owned, k].T).T)
        for span in ensemble.spans():
            put("coefficients", span, ensemble.rows(span))
        # A streamed prediction knows its faults only now.
        outcome = {"facts": facts, "faults": ensemble.faults, "outside": ensemble.outside}
        on_root(comm, lambda: records.write(file, "outcome", outcome))


def _describe(source: Source) -> dict[str, Any]:
    if isinstance(source, Drawn):
        recipe = {"sampler": source.sampler, "seed": source.seed, "wrapped": source.wrapped}
        return recipe | {"first": source.rows(slice(0, 1))}
    return {"given": source.rows(slice(0, source.count))}


def _source(description: dict[str, Any], count: int, forms: Forms | None) -> Source | None:
    if "given" in description:
        return Given(description["given"])
    if forms is None:
        return None
    source = draw(forms.inputs, description["sampler"], count, description["seed"])
    source.wrapped = description.get("wrapped", True)
    # NumPy and SciPy do not promise the same draws in every release. The last digit of a
    # single-precision draw may also depend on the processor.
    same = all(
        np.allclose(new, old, rtol=1e-9, atol=1e-6 * np.abs(old).max() * (new.dtype == np.float32))
        for new, old in zip(source.compact_rows(slice(0, 1)), description["first"], strict=True)
    )
    return source if same else None


@contextmanager
def _opened(path: Path) -> Iterator[h5py.File]:
    foreign = ValueError(
        f"{path} is not a dolfinx_sbsm solution file. Pass a file that Solution.save wrote."
    )
    with path.open("rb") as raw:
        if not _SIGNATURE.startswith(raw.read(len(_SIGNATURE))):
            raise foreign
    try:
        with _file(path, "r") as file:
            if str(file.attrs.get("format")) != FORMAT:
                raise foreign
            if file.attrs["version"] > VERSION:
                raise ValueError(
                    f"{path} has format version {file.attrs['version']}, which is newer than the "
                    f"version {VERSION} that this release reads. Upgrade dolfinx_sbsm."
                )
            yield file
    except (OSError, KeyError, RuntimeError) as error:
        raise OSError(
            f"{path} is truncated or damaged ({error}). Copy it again, or save the solution again."
        ) from None


def load(
    path: str | os.PathLike[str], comm: MPI.Comm, model: Model | None, m: Model | None = None
) -> tuple[Expansion, Facts, Ensemble, Sequence[Model]]:
    """Read on every rank, mode by mode. An eigenproblem has `model` for a, and m. Collective.

    The models are given back with the quadrature rules that the file was solved with.
    """
    path, forms = Path(path), None if model is None else model.forms
    if forms is not None:
        if MPI.Comm.Compare(comm, forms.space.comm) not in (MPI.IDENT, MPI.CONGRUENT):
            raise ValueError("comm is not that of the problem's mesh. Pass mesh.comm.")
        comm = forms.space.comm
    with together(comm), _opened(path) as file:
        names = ("layout", "levels", "surrogate", "fingerprint", "samples", "outcome")
        layout, levels, surrogate, fingerprint, samples, outcome = (
            records.read(file[name]) for name in names
        )
        held_out, declared, blocks, spectrum = (
            records.read(file[name]) if name in file else None
            for name in ("held_out", "declared", "blocks", "spectrum")
        )
        (rank, rows, size), count = file["modes"].shape, len(file["coefficients"])
    if model is not None and (spectrum is None) != (m is None):
        raise different(path, "only one of the two is an eigenproblem")
    require_memory(
        comm,
        8.0 * rank * (count + rows * size / comm.size),
        f"The solution in {path}",
        "Load it on a larger machine.",
    )
    layout = RECORDS["Layout"].build(layout)
    V = layout.make_space(comm) if forms is None else forms.space.V
    localize = layout.match(V)
    if localize is None:
        raise different(path, "its mesh or its space differs")
    if forms is not None and not _same_levels(levels, [row.level for row in forms.rows]):
        raise different(path, "its time points or its scheme differ")
    with together(comm), _opened(path) as file:
        modes = np.stack([localize(file["modes"][k]) for k in range(rank)], axis=2)
        table = file["coefficients"][...]
        if held_out is not None:
            errors = [localize(error).astype(np.float32) for error in file["errors"]]
            held_out.errors = np.stack(errors, axis=2)
    halo = Halo(V.mesh.comm, V.dofmap.index_map, V.dofmap.index_map_bs)
    for row in [*modes, *(held_out.errors if held_out else ())]:
        halo.share(row)
    prints = [fingerprint, *([spectrum.fingerprint] if spectrum else [])]
    given = [side for side in (model, m) if side is not None]
    models = solved_models(prints, given, modes) if given else ()
    if models is None:
        raise different(path, "its form, its data or its random inputs differ")
    ensemble = Ensemble(V.mesh.comm, _source(samples, count, forms), table, outcome["faults"])
    ensemble.outside, ensemble.recipe = outcome["outside"], samples
    ensemble.declared = declared or ()
    parts = V, modes, levels, surrogate, fingerprint, held_out, blocks or ()
    expansion = Eigenexpansion(*parts, spectrum=spectrum) if spectrum else Expansion(*parts)
    return expansion, outcome["facts"], ensemble, models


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
