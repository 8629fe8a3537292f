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

from .arrays import Array

_FLAGS = "-O3 -fno-math-errno -fno-trapping-math -shared -fPIC"
_VECTOR_LIBRARY = "".join(
    f'__attribute__((simd("notinbranch"))) double {name}(double);\n' for name in ("exp", "log")
)


@functools.cache
def compiled(source: str, fused: bool = False) -> ctypes.CDLL | None:
    """None without a compiler. Only `fused` code may round a b + c once, unlike NumPy."""
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "dolfinx_sbsm"
    path = home / f"{hashlib.sha256((_processor() + source).encode()).hexdigest()[:32]}.so"
    common = f"{_FLAGS} -ffp-contract={'fast' if fused else 'off'}"
    # The first needs glibc's vector library and x86; the last, any C compiler.
    ways = [(_VECTOR_LIBRARY, "-march=native -lmvec"), ("", "-march=native"), ("", "")]
    for prelude, flags in ways:
        with contextlib.suppress(OSError, subprocess.CalledProcessError):
            if not path.exists():
                home.mkdir(parents=True, exist_ok=True)
                with tempfile.TemporaryDirectory(dir=home) as folder:
                    draft = Path(folder, "kernel.so")
                    command = shlex.split(
                        f"{os.environ.get('CC', 'cc')} -x c - {common} {flags} -lm"
                    )
                    code = f"#include <math.h>\n{prelude}{source}".encode()
                    subprocess.run(
                        [*command, "-o", draft], input=code, capture_output=True, check=True
                    )
                    draft.replace(path)
            return ctypes.CDLL(str(path))
    return None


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
    """Machines that share a home folder may have other instructions."""
    with contextlib.suppress(OSError, StopIteration), open("/proc/cpuinfo") as lines:
        return next(line for line in lines if line.startswith(("flags", "Features")))
    return platform.node()
