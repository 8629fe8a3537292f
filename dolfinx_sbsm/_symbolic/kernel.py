"""Large graphs on large arrays, compiled to one C loop. `graph.evaluate` is the reference."""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np
import numpy.typing as npt

from .._common.arrays import Array
from . import graph
from .compiler import call, compiled
from .graph import Node, Symbol

_FEWEST_NODES, _FEWEST_ENTRIES = 3, 2**13
"""Below so many nodes or entries, NumPy's temporaries cost less than a call of compiled code."""
_SLOW = ("exp", "log")
"""These are several times faster in vectors than in NumPy, even alone."""
_WIDE = frozenset({"u", "field", "history"})
"""The kinds of symbol that vary with both the point and the sample."""
_TYPES = {"f": "float", "d": "double"}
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


def evaluate(
    roots: Sequence[Node], values: Callable[[Symbol], Array], dtype: npt.DTypeLike = float
) -> list[Array]:
    """Evaluate as `graph.evaluate` does, for up to three axes, in C if there is a compiler.

    The arithmetic is in double precision. The results may be rounded to `dtype`.
    """
    leaves, numbers, body = _translated(tuple(roots))
    given = {s: np.asarray(values(s)) for s in graph.symbols_of(roots)}
    shape = np.broadcast_shapes(*(value.shape for value in given.values()))

    def widened(s: Symbol) -> Array:
        return given[s].astype(float) if given[s].dtype == np.float32 else given[s]

    if not body or math.prod(shape) < _FEWEST_ENTRIES or any(map(np.iscomplexobj, given.values())):
        return graph.evaluate(roots, widened)
    loops = (1, 1, *(length for length in shape if length > 1))[-3:]
    inputs = [_looped(x, shape, loops) for x in graph.evaluate(leaves, given.__getitem__)]
    kinds = tuple((_TYPES[x.dtype.char], bool(x.strides[2])) for x in inputs)
    results = np.empty((len(roots), *shape), dtype)
    if (library := compiled(_source(body, kinds, len(roots), _TYPES[results.dtype.char]))) is None:
        return graph.evaluate(roots, widened)
    steps = np.array([[stride // x.itemsize for stride in x.strides[:2]] for x in inputs])
    call(library, "kernel", *loops, steps, numbers, *inputs, *results)
    return list(results)


def _looped(value: Array, shape: tuple[int, ...], loops: tuple[int, ...]) -> Array:
    """A view on the three loops. It repeats along those in which it does not vary."""
    single = getattr(value, "dtype", None) == np.float32
    value = np.ascontiguousarray(value, np.float32 if single else np.float64)
    return np.broadcast_to(value, shape).squeeze()[(None,) * loops.count(1)]


def _is_wide(node: Node) -> bool:
    return bool(node.kinds & _WIDE) or {"data", "variable"} <= node.kinds


@functools.lru_cache(maxsize=32)
def _translated(roots: tuple[Node, ...]) -> tuple[list[Node], Array, str]:
    """What NumPy evaluates first, the numbers, and the loop's body; empty if not worth it."""
    operations = [node for node in graph.ordered(roots) if node.args and _is_wide(node)]
    inner = set(operations)
    outer = [
        a
        for a in dict.fromkeys([*(a for n in operations for a in n.args), *roots])
        if a not in inner
    ]
    leaves, numbers = ([a for a in outer if (a.op == "number") == kind] for kind in (False, True))
    few = len(operations) < _FEWEST_NODES and not any(node.op in _SLOW for node in operations)
    if few or any(node.op not in _CODE for node in operations):
        return leaves, np.empty(0), ""
    # Numbers are arguments, so that other values of a form's Constants need no new code.
    names = {node: f"c[{k}]" for k, node in enumerate(numbers)}
    names |= {node: f"v{k}" for k, node in enumerate(leaves)}
    lines = []
    for k, node in enumerate(operations):
        code = _CODE[node.op]
        if node.op == "power" and node.args[1].op == "number":
            code = _POWERS.get(node.args[1].value, code)
        lines.append(f"const double t{k} = {code.format(*(names[a] for a in node.args))};")
        names[node] = f"t{k}"
    lines += [f"y{k}[(a * nb + b) * n + i] = {names[root]};" for k, root in enumerate(roots)]
    return leaves, np.array([node.value for node in numbers], dtype=float), "\n".join(lines)


@functools.lru_cache(maxsize=32)
def _source(body: str, kinds: tuple[tuple[str, bool], ...], results: int, result: str) -> str:
    """The loops, for inputs of these types that do or do not vary in the innermost."""
    arguments = [f"const {kind} *restrict x{k}" for k, (kind, _) in enumerate(kinds)]
    arguments += [f"{result} *restrict y{k}" for k in range(results)]
    reads = [
        f"const double v{k} = x{k}[a * s[{2 * k}] + b * s[{2 * k + 1}]{' + i' * varies}];"
        for k, (_, varies) in enumerate(kinds)
    ]
    return "\n".join(
        [
            "void kernel(long na, long nb, long n, const long *restrict s,",
            f"const double *restrict c, {', '.join(arguments)})",
            "{ for (long a = 0; a < na; a++) for (long b = 0; b < nb; b++)",
            "for (long i = 0; i < n; i++) {",
            *reads,
            body,
            "} }",
        ]
    )
