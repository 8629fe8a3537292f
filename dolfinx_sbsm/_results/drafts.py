"""Write beside the target and rename, so that a failed write leaves the earlier file whole."""

from __future__ import annotations

import errno
import io
import os
import shutil
import stat
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

from .._common.parallel import collective_errors, deferred_interrupts, on_root

if TYPE_CHECKING:
    import h5py

_UNSUPPORTED = (errno.EINVAL, errno.ENOTSUP, errno.ENOSYS)
"""What a file system answers to a call that it does not offer."""


def _draft_of(path: Path) -> Path:
    return path.with_name(f".{path.name[:50]}.{uuid.uuid4().hex[:8]}.part")


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    """Name the user's file in a failure to write its draft."""
    try:
        yield
    except OSError as error:
        message = (
            f"{path} could not be written ({error.strerror or error}). Any earlier file of that "
            "name is unchanged. If the disk or the quota is full, free some space; else choose "
            "another folder."
        )
        raise (OSError(error.errno, message) if error.errno else OSError(message)) from error


@contextmanager
def _where_supported() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno not in _UNSUPPORTED:
            raise


def _inherit(draft: Path, path: Path) -> None:
    """Give a draft the group, owner and mode of the file it replaces, as far as that is allowed."""
    if not path.exists():
        return
    old = path.stat()
    for owner in ((-1, old.st_gid), (old.st_uid, -1)):
        with suppress(OSError):
            os.chown(draft, *owner)
    with suppress(OSError):
        draft.chmod(stat.S_IMODE(old.st_mode))


class _Sink(io.FileIO):
    """A file that notes its first failed write, and drops those that follow.

    HDF5 cannot close a file after it has seen a write fail, and then crashes the process.
    """

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        whole = rest = memoryview(data).cast("B")
        while len(rest) and not self.failure:
            try:
                rest = rest[super().write(rest) :]
            except OSError as error:
                self.failure = error.with_traceback(None)
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error.with_traceback(None)
            return 0


@contextmanager
def hdf5_draft(
    comm: MPI.Comm, path: Path
) -> Iterator[Callable[[Callable[[h5py.File], object]], None]]:
    """A new HDF5 file, which takes the path's place once it is whole and on disk. Collective.

    Yields:
        A collective function that applies its argument to the open file, on rank 0.
    """
    import h5py  # 13 MiB on every rank, which a run that saves nothing need not hold

    draft = _draft_of(path)
    sink: Any = None
    file: Any = None

    def write(work: Callable[[h5py.File], object]) -> None:
        with collective_errors(comm):
            try:
                if comm.rank == 0:
                    work(file)
            finally:
                if sink and sink.failure:
                    raise sink.failure

    def begin(_: object) -> None:
        nonlocal sink, file
        # Before any data: the draft of a private file must never be readable.
        draft.touch(0o600 if path.exists() else 0o666)
        sink = _Sink(draft, "r+")
        _inherit(draft, path)
        file = h5py.File(sink, "w")

    def commit(_: object) -> None:
        with _where_supported():
            os.fsync(sink.fileno())
        sink.close()
        draft.replace(path)

    # Ctrl-C inside the sink would be a failed write to HDF5, so it is held on one rank too.
    with _explained(path), deferred_interrupts(comm, alone=True):
        try:
            write(begin)
            yield write
            write(h5py.File.close)
            write(commit)
        finally:
            if comm.rank == 0:
                with suppress(OSError):
                    draft.unlink()
            for opened in (file, sink):
                if opened is not None:
                    opened.close()


@contextmanager
def folder_draft(comm: MPI.Comm, path: Path) -> Iterator[Path]:
    """A private folder beside the path, for files that `publish` moves out of it. Collective."""
    folder = on_root(comm, lambda: _draft_of(path))
    with _explained(path):
        try:
            with collective_errors(comm):
                folder.mkdir(0o700, exist_ok=True)
            yield folder
        finally:
            shutil.rmtree(folder, ignore_errors=True)


def publish(draft: Path, path: Path) -> None:
    """Move a finished file to its place."""
    _inherit(draft, path)
    draft.replace(path)


def reserve(path: Path, size: int) -> None:
    """Allocate a file's first `size` bytes, or raise `OSError` if there is no room."""
    with path.open("ab") as file:
        if hasattr(os, "posix_fallocate") and size > file.tell():  # macOS has none
            with _where_supported():
                os.posix_fallocate(file.fileno(), file.tell(), size - file.tell())
