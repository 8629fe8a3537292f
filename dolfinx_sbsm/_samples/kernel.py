"""Large graphs on large arrays, compiled to one C loop. `graph.evaluate` is the reference."""

import contextlib
import ctypes
import functools
import hashlib
import math
import os
import platform
import shlex
import subprocess
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from . import graph
from .arrays import Array
from .graph import Node, Symbol

_FEWEST_NODES, _FEWEST_ENTRIES = 6, 2**14
"""Below these, NumPy's temporaries cost less than the copies and the call would."""
_WIDE = frozenset({"u", "field", "history"})
"""These vary with both the point and the sample. What holds none of them is a small array."""
_FLAGS = "-O3 -fno-math-errno -fno-trapping-math -ffp-contract=off -shared -fPIC"
_VECTOR_LIBRARY = "".join(
    f'__attribute__((simd("notinbranch"))) double {name}(double);\n' for name in ("exp", "log")
)
_CODE = {
    "add": "{} + {}",
    "multiply": "{} * {}",
    "divide": "{} / {}",
    "power": "pow({}, {})",
    "abs": "fabs({})",
    "sign": "({0} > 0) - ({0} < 0) + 0 * {0}",
    "minimum": "{0} < {1} || {0} != {0} ? {0} : {1}",
    "maximum": "{0} > {1} || {0} != {0} ? {0} : {1}",
    "less": "{} < {} ? 1.0 : 0.0",
    "less_equal": "{} <= {} ? 1.0 : 0.0",
    "equal": "{} == {} ? 1.0 : 0.0",
    "where": "{} != 0 ? {} : {}",
    "arctan2": "atan2({}, {})",
    **{name: f"a{name[3:]}({{}})" for name in ("arcsin", "arccos", "arctan")},
    **{name: f"{name}({{}})" for name in ("sqrt", "exp", "log", "erf", "sin", "cos", "tan")},
    **{name: f"{name}({{}})" for name in ("sinh", "cosh", "tanh")},
}
_POWERS = {2: "{0} * {0}", 3: "{0} * {0} * {0}", 4: "{0} * {0} * {0} * {0}", -1: "1 / {0}"}


def evaluate(roots: Sequence[Node], values: Callable[[Symbol], Array]) -> list[Array]:
    """As `graph.evaluate`. Without a C compiler, it is that."""
    leaves, numbers, source = _translated(tuple(roots))
    if not source:
        return graph.evaluate(roots, values)
    given = {s: np.asarray(values(s)) for s in graph.symbols_of(roots)}
    shape = np.broadcast_shapes(*(value.shape for value in given.values()))
    if math.prod(shape) < _FEWEST_ENTRIES or (function := _compiled(source)) is None:
        return graph.evaluate(roots, given.__getitem__)
    inputs = [
        np.ascontiguousarray(np.broadcast_to(value, shape), float)
        for value in graph.evaluate(leaves, given.__getitem__)
    ]
    results = np.empty((len(roots), *shape))
    pointers = (ctypes.c_void_p(a.ctypes.data) for a in (numbers, *inputs, *results))
    function(ctypes.c_long(math.prod(shape)), *pointers)
    return list(results)


@functools.lru_cache(maxsize=32)
def _translated(roots: tuple[Node, ...]) -> tuple[list[Node], Array, str]:
    """What NumPy evaluates first, the numbers, and the C code; empty if that is not worth it."""
    operations = [node for node in graph.ordered(roots) if node.args and node.kinds & _WIDE]
    inner = set(operations)
    outer = [
        a
        for a in dict.fromkeys([*(a for n in operations for a in n.args), *roots])
        if a not in inner
    ]
    leaves, numbers = ([a for a in outer if (a.op == "number") == kind] for kind in (False, True))
    if len(operations) < _FEWEST_NODES or any(node.op not in _CODE for node in operations):
        return leaves, np.empty(0), ""
    # Numbers are arguments, so that other values of a form's Constants need no new code.
    names = {node: f"c[{k}]" for k, node in enumerate(numbers)}
    names |= {node: f"x{k}[i]" for k, node in enumerate(leaves)}
    lines = []
    for k, node in enumerate(operations):
        code = _CODE[node.op]
        if node.op == "power" and node.args[1].op == "number":
            code = _POWERS.get(node.args[1].value, code)
        lines.append(f"const double t{k} = {code.format(*(names[a] for a in node.args))};")
        names[node] = f"t{k}"
    lines += [f"y{k}[i] = {names[root]};" for k, root in enumerate(roots)]
    arguments = [f"const double *restrict x{k}" for k in range(len(leaves))]
    arguments += [f"double *restrict y{k}" for k in range(len(roots))]
    head = f"void kernel(long n, const double *restrict c, {', '.join(arguments)})"
    source = "\n".join([head, "{ for (long i = 0; i < n; i++) {", *lines, "} }"])
    return leaves, np.array([node.value for node in numbers], dtype=float), source


@functools.cache
def _compiled(source: str) -> Callable[..., None] | None:
    """The function, from the cache on disk or from the compiler."""
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "dolfinx_sbsm"
    path = home / f"{hashlib.sha256((_processor() + source).encode()).hexdigest()[:32]}.so"
    # The first needs glibc's vector library and x86; the last, any C compiler.
    ways = [(_VECTOR_LIBRARY, "-march=native -lmvec"), ("", "-march=native"), ("", "")]
    for prelude, flags in ways:
        with contextlib.suppress(OSError, subprocess.CalledProcessError):
            if not path.exists():
                home.mkdir(parents=True, exist_ok=True)
                with tempfile.TemporaryDirectory(dir=home) as folder:
                    draft = Path(folder, "kernel.so")
                    command = shlex.split(
                        f"{os.environ.get('CC', 'cc')} -x c - {_FLAGS} {flags} -lm"
                    )
                    code = f"#include <math.h>\n{prelude}{source}".encode()
                    subprocess.run(
                        [*command, "-o", draft], input=code, capture_output=True, check=True
                    )
                    draft.replace(path)
            return ctypes.CDLL(str(path)).kernel
    return None


@functools.cache
def _processor() -> str:
    """Machines that share a home folder may have other instructions."""
    with contextlib.suppress(OSError, StopIteration), open("/proc/cpuinfo") as lines:
        return next(line for line in lines if line.startswith(("flags", "Features")))
    return platform.node()
