"""C code as a loaded library, from a cache on disk or from the compiler that DOLFINx needs."""

import contextlib
import ctypes
import functools
import hashlib
import os
import platform
import shlex
import subprocess
import tempfile
from pathlib import Path

from .._common.arrays import Array

_FLAGS = "-O3 -fno-math-errno -fno-trapping-math -shared -fPIC"
_VECTOR_FUNCTIONS = (
    (*(f"{name}(double)" for name in ("exp", "log", "sinh", "tanh", "erf")), "pow(double, double)"),
    ("exp(double)", "log(double)"),
)
"""Those of glibc's vector library that forms often hold: from its version 2.35 on, and before."""
_CHECKSUM_BYTES = hashlib.sha256().digest_size


@functools.cache
def compiled(source: str, fused: bool = False) -> ctypes.CDLL | None:
    """Compile C code; None without a compiler. Only `fused` code may use fused multiply-add."""
    flags = f"{_FLAGS} -ffp-contract={'fast' if fused else 'off'}"
    name = f"{hashlib.sha256((_processor() + flags + source).encode()).hexdigest()[:32]}.so"
    home = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "dolfinx_sbsm")
    # Loading a damaged library kills the process, so each ends with a checksum.
    with contextlib.suppress(OSError):
        stored = (home / name).read_bytes()
        if stored[-_CHECKSUM_BYTES:] == _checksum(name, stored[:-_CHECKSUM_BYTES]):
            return ctypes.CDLL(str(home / name))
    with contextlib.suppress(OSError):
        home.mkdir(parents=True, exist_ok=True)
    for parent in (home, None):  # the system's temporary folder serves if the cache cannot
        with (
            contextlib.suppress(OSError),
            tempfile.TemporaryDirectory(dir=parent, ignore_cleanup_errors=True) as folder,
        ):
            draft = Path(folder, name)
            if library := _build(source, flags, draft):
                with contextlib.suppress(OSError):
                    draft.replace(home / name)  # atomic, so other processes may do the same
                return library
    return None


def _build(source: str, flags: str, path: Path) -> ctypes.CDLL | None:
    """Compile to `path` in the fastest way that works, append the checksum, and load it."""
    # The first two need glibc's vector library and x86; the last, any C compiler.
    vector = '__attribute__((simd("notinbranch"))) double {};\n'.format
    ways = [("".join(map(vector, names)), "-march=native -lmvec") for names in _VECTOR_FUNCTIONS]
    ways += [("", "-march=native"), ("", "")]
    for prelude, more in ways:
        with contextlib.suppress(OSError, subprocess.CalledProcessError):
            command = shlex.split(f"{os.environ.get('CC', 'cc')} -x c - {flags} {more} -lm")
            code = f"#include <math.h>\n{prelude}{source}".encode()
            subprocess.run([*command, "-o", path], input=code, capture_output=True, check=True)
            content = path.read_bytes()
            path.write_bytes(content + _checksum(path.name, content))
            return ctypes.CDLL(str(path))
    return None


def _checksum(name: str, content: bytes) -> bytes:
    """Return a library's checksum. It covers the name, so a library of other code does not pass."""
    return hashlib.sha256(name.encode() + content).digest()


def call(library: ctypes.CDLL, name: str, *arguments: Array | int) -> None:
    """Call a function that takes pointers for arrays, and `long` for integers."""
    getattr(library, name)(
        *(
            ctypes.c_long(a) if isinstance(a, int) else ctypes.c_void_p(a.ctypes.data)
            for a in arguments
        )
    )


@functools.cache
def _processor() -> str:
    """Return a name for this processor: machines that share a home folder may differ in theirs."""
    with contextlib.suppress(OSError, StopIteration), open("/proc/cpuinfo") as lines:
        return next(line for line in lines if line.startswith(("flags", "Features")))
    return platform.node()
