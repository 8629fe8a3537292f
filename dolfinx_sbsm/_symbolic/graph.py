"""Scalar expression graphs: an integrand at one point, in a shape that NumPy can evaluate.

Nodes are interned, so equal sub-expressions are one object and are evaluated once.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

import numpy as np
import scipy.special

INPUT_KINDS = frozenset({"field", "variable", "process"})
COMPARISONS = ("less", "less_equal", "equal")
STEPS = (*COMPARISONS, "sign")
"""The operations that jump, and are constant anywhere else."""


class Symbol(NamedTuple):
    """A scalar that varies with the point or with the sample.

    Attributes:
        kind: "test", "u", "history", "data", "time", "signal", or one of `INPUT_KINDS`.
        number: The order of the time derivative of u, or which input or which datum.
        gradients: How many times the function is differentiated in space.
        component: The flat index into its value.
        side: 1 on the "-" side of an interior facet, else 0.
        part: 1 for the imaginary part of a complex value, else 0.
    """

    kind: str
    number: int = 0
    gradients: int = 0
    component: int = 0
    side: int = 0
    part: int = 0

    def __repr__(self) -> str:
        # The signatures of stored outputs hold this text, which has no part for a real value.
        shown = list(zip(self._fields, self, strict=True))[: None if self.part else -1]
        return f"Symbol({', '.join(f'{name}={value!r}' for name, value in shown)})"


def _truth(test: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *args: test(*args) * 1.0


FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in ("add", "multiply", "divide", "power", "abs", "sign")},
    **{name: getattr(np, name) for name in ("sqrt", "exp", "log", "minimum", "maximum")},
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{name: getattr(np, name) for name in ("arcsin", "arccos", "arctan", "arctan2")},
    **{name: getattr(scipy.special, name) for name in ("erf", "jv", "yv", "iv", "kv")},
    **{name: _truth(getattr(np, name)) for name in ("less", "less_equal", "equal")},
    "where": np.where,
}


def _by_real_parts(op: str) -> Callable[..., Any]:
    return lambda *args: FUNCTIONS[op](*map(np.real, args))


_ANALYTIC: dict[str, Callable[..., Any]] = {
    **{op: _by_real_parts(op) for op in STEPS},
    "abs": lambda x: x * np.sign(x.real),
    "arctan2": lambda y, x: (
        np.arctan2(y.real, x.real) + 1j * (x.real * y.imag - y.real * x.imag) / abs(x * x + y * y)
    ),
}
"""What the functions that are not analytic give for a complex step, x + i h dx with a tiny h."""


class Node:
    """An operation on nodes, a number or a symbol. Build one with `number`, `symbol` or `apply`."""

    __slots__ = ("__weakref__", "args", "kinds", "op", "symbols", "value")

    def __init__(self, op: str, args: tuple[Node, ...], value: Any) -> None:
        self.op, self.args, self.value = op, args, value
        own = [value] if op == "symbol" else []
        self.symbols: frozenset[Symbol] = frozenset(own).union(*(a.symbols for a in args))
        self.kinds: frozenset[str] = frozenset(s.kind for s in self.symbols)

    def __reduce__(self) -> tuple[Any, ...]:
        return from_list, (to_list(self),)  # a copy sent to another rank is interned there

    def __add__(self, other: Node | float) -> Node:
        return apply("add", self, other)

    def __sub__(self, other: Node | float) -> Node:
        return self + apply("multiply", -1.0, other)

    def __mul__(self, other: Node | float) -> Node:
        return apply("multiply", self, other)

    def __truediv__(self, other: Node | float) -> Node:
        return apply("divide", self, other)

    def __neg__(self) -> Node:
        return apply("multiply", -1.0, self)


_interned: WeakValueDictionary[tuple[Any, ...], Node] = WeakValueDictionary()


def _node(op: str, args: tuple[Node, ...] = (), value: Any = None) -> Node:
    key = (op, value, *map(id, args))
    node = _interned.get(key)
    if node is None:
        node = _interned[key] = Node(op, args, value)
    return node


def number(value: float) -> Node:
    """A literal."""
    return _node("number", value=float(value))


def symbol(name: Symbol) -> Node:
    """A free scalar."""
    return _node("symbol", value=name)


ZERO, ONE = number(0.0), number(1.0)


def apply(op: str, *operands: Node | float) -> Node:
    """One of `FUNCTIONS` applied to operands, with literals folded."""
    args = tuple(a if isinstance(a, Node) else number(a) for a in operands)
    first, last = args[0], args[-1]
    if op == "multiply" and (first is ZERO or last is ZERO):
        return ZERO
    if all(a.op == "number" for a in args):
        with np.errstate(all="ignore"):
            return number(FUNCTIONS[op](*(a.value for a in args)))
    neutral = {"add": ZERO, "multiply": ONE, "divide": ONE, "power": ONE}.get(op)
    if last is neutral:
        return first
    if first is neutral and op in ("add", "multiply"):
        return last
    if op == "divide" and first is ZERO:
        return ZERO
    if op == "power" and last is ZERO:
        return ONE
    if op == "where" and (first.op == "number" or args[1] is last):
        return args[1] if first.value else last
    return _node(op, args)


def ordered(roots: Iterable[Node]) -> list[Node]:
    """Every node under the roots, operands first."""
    done: dict[Node, None] = {}
    stack = [(root, False) for root in reversed(list(roots))]
    while stack:
        node, expanded = stack.pop()
        if expanded:
            done[node] = None
        elif node not in done:
            stack.append((node, True))
            stack.extend((a, False) for a in node.args if a not in done)
    return list(done)


@lru_cache(maxsize=256)
def _plan(roots: tuple[Node, ...]) -> list[tuple[Node, set[Node]]]:
    """The nodes in order, each with the operands that nothing needs after it."""
    nodes = ordered(roots)
    last_use = {a: node for node in nodes for a in node.args} | dict.fromkeys(roots)
    return [(node, {a for a in node.args if last_use[a] is node}) for node in nodes]


def fold[T](roots: Sequence[Node], visit: Callable[[Node, list[T]], T]) -> list[T]:
    """Call `visit(node, its operands' results)` bottom up, dropping results once they are used."""
    results: dict[Node, T] = {}
    for node, spent in _plan(tuple(roots)):
        results[node] = visit(node, [results[a] for a in node.args])
        for a in spent:
            del results[a]
    return [results[root] for root in roots]


def evaluate(roots: Sequence[Node], values: Callable[[Symbol], Any]) -> list[Any]:
    """The value of each root. The symbols' values are broadcast against each other."""

    def visit(node: Node, args: list[Any]) -> Any:
        if node.op in _ANALYTIC and any(map(np.iscomplexobj, args)):
            return _ANALYTIC[node.op](*args)
        if node.args:
            return FUNCTIONS[node.op](*args)
        return values(node.value) if node.op == "symbol" else node.value

    with np.errstate(all="ignore"):
        return fold(roots, visit)


def zeros(roots: Sequence[Node], data: Callable[[Symbol], Any], size: int) -> list[Any]:
    """For each root, the points (size,) at which the data alone make it zero."""

    def visit(node: Node, args: list[tuple[Any, Any]]) -> tuple[Any, Any]:
        """The value if the data give it, and where it is zero."""
        values, zero = [a[0] for a in args], [a[1] for a in args]
        if node.kinds <= {"data"}:
            leaf = data(node.value) if node.op == "symbol" else node.value
            value = FUNCTIONS[node.op](*values) if args else leaf
            return value, np.equal(value, 0)
        match node.op:
            case "multiply":
                return None, zero[0] | zero[1]
            case "add":
                return None, zero[0] & zero[1]
            case "divide" | "abs" | "sqrt":
                return None, zero[0]
            case "power" if node.args[1].op == "number" and node.args[1].value > 0:
                return None, zero[0]
            case "where" if values[0] is not None:
                return None, np.where(values[0], zero[1], zero[2])
            case "where":
                return None, zero[1] & zero[2]
        return None, np.False_

    with np.errstate(all="ignore"):
        return [np.broadcast_to(zero, size) for _, zero in fold(roots, visit)]


def substitute(root: Node, replacements: Mapping[Symbol, Node]) -> Node:
    """The root with some symbols replaced."""

    def visit(node: Node, args: list[Node]) -> Node:
        return apply(node.op, *args) if args else replacements.get(node.value, node)

    return fold([root], visit)[0]


def merged(roots: Sequence[Node]) -> list[Node]:
    """Return the roots with one node for all that differ only as a + b does from b + a."""
    first: dict[tuple[object, ...], Node] = {}

    def visit(node: Node, args: list[Node]) -> Node:
        operands = frozenset(args) if node.op in ("add", "multiply") else tuple(args)
        return first.setdefault((node.op, operands), apply(node.op, *args)) if args else node

    return fold(roots, visit)


def symbols_of(roots: Iterable[Node], *kinds: str) -> list[Symbol]:
    """The symbols of the given kinds (all, if none is given), in the same order on every rank."""
    return sorted({s for root in roots for s in root.symbols if not kinds or s.kind in kinds})


def _slope(node: Node) -> Node:
    """d node / d (its last operand), for the functions of one variable."""
    op, x = node.op, node.args[-1]
    if op in ("jv", "yv", "iv", "kv"):
        below, above = (apply(op, node.args[0] + shift, x) for shift in (-1.0, 1.0))
        return (below - above if op in ("jv", "yv") else below + above) * (
            -0.5 if op == "kv" else 0.5
        )
    rules: dict[str, Callable[[], Node]] = {
        "abs": lambda: apply("sign", x),
        "sqrt": lambda: number(0.5) / node,
        "exp": lambda: node,
        "log": lambda: ONE / x,
        "sin": lambda: apply("cos", x),
        "cos": lambda: -apply("sin", x),
        "tan": lambda: ONE + node * node,
        "sinh": lambda: apply("cosh", x),
        "cosh": lambda: apply("sinh", x),
        "tanh": lambda: ONE - node * node,
        "arcsin": lambda: ONE / apply("sqrt", ONE - x * x),
        "arccos": lambda: -ONE / apply("sqrt", ONE - x * x),
        "arctan": lambda: ONE / (ONE + x * x),
        "erf": lambda: apply("exp", -x * x) * (2 / math.sqrt(math.pi)),
    }
    return rules[op]()


def derivatives(roots: Sequence[Node], wrt: Symbol) -> list[Node]:
    """The derivative of each root with respect to one symbol."""

    def visit(node: Node, d: list[Node]) -> Node:
        if wrt not in node.symbols or node.op in STEPS:
            return ZERO
        if node.op == "symbol":
            return ONE
        a, b = node.args[0], node.args[-1]
        match node.op:
            case "add":
                return d[0] + d[1]
            case "multiply":
                return d[0] * b + a * d[1]
            case "divide":
                return (d[0] - node * d[1]) / b
            case "power":
                return b * apply("power", a, b - 1.0) * d[0] + node * apply("log", a) * d[1]
            case "where":
                return apply("where", a, d[1], d[2])
            case "minimum":
                return apply("where", apply("less", a, b), d[0], d[1])
            case "maximum":
                return apply("where", apply("less", b, a), d[0], d[1])
            case "arctan2":
                return (b * d[0] - a * d[1]) / (a * a + b * b)
        return _slope(node) * d[-1]

    return fold(roots, visit)


def partials(roots: Sequence[Node]) -> list[tuple[int, Symbol, Node]]:
    """The non-zero (i, s, d roots[i] / d s), over the symbols s of u."""
    return list(_partials(tuple(roots)))


@lru_cache(maxsize=32)
def _partials(roots: tuple[Node, ...]) -> list[tuple[int, Symbol, Node]]:
    return [
        (i, s, node)
        for s in symbols_of(roots, "u")
        for i, node in enumerate(derivatives(roots, s))
        if node is not ZERO
    ]


def to_list(root: Node) -> list[list[Any]]:
    """A description for JSON: [op, value or operand positions] per node, the root last."""
    nodes = ordered([root])
    position = {node: i for i, node in enumerate(nodes)}
    return [[n.op, [position[a] for a in n.args] if n.args else n.value] for n in nodes]


def from_list(items: list[list[Any]]) -> Node:
    """The inverse of `to_list`."""
    nodes: list[Node] = []
    for op, content in items:
        if op == "number":
            nodes.append(number(content))
        elif op == "symbol":
            nodes.append(symbol(Symbol(*content)))
        else:
            nodes.append(apply(op, *(nodes[i] for i in content)))
    return nodes[-1]
