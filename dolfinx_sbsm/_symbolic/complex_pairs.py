"""Complex arithmetic on pairs of real graphs: a real part, and an imaginary part."""

import hashlib
import math
from collections.abc import Callable
from weakref import WeakKeyDictionary

from . import graph
from .graph import ONE, ZERO, Node

type Pair = tuple[Node, Node]

_PRIME = 2**255 - 19
_MOST_FACTORS = 16
"""A whole power up to this is multiplied out, and so stays a polynomial."""
_residues: WeakKeyDictionary[Node, int] = WeakKeyDictionary()


def apply(op: str, *operands: Pair) -> Pair:
    """Return one of `graph.FUNCTIONS` of complex numbers, with the principal roots and logarithm.

    An imaginary part that cancels, as that of u ū does, comes out as `ZERO`.
    """
    reals = [a for a, _ in operands]
    if all(b is ZERO for _, b in operands) and _stays_real(op, reals):
        return graph.apply(op, *reals), ZERO
    if op not in _RULES:
        raise NotImplementedError(
            f"{op} of a complex value is not supported. Take ufl.real, ufl.imag or abs of it first."
        )
    real, imaginary = _RULES[op](*operands)
    return real, ZERO if vanishes(imaginary) else imaginary


def vanishes(node: Node) -> bool:
    """Whether a graph is zero by algebra alone."""
    return not _residue(node)


def _stays_real(op: str, args: list[Node]) -> bool:
    whole = op == "power" and _whole(args[1]) is not None
    return op not in ("sqrt", "log", "power") or whole or _nonnegative(args[0])


def _whole(node: Node) -> int | None:
    return int(node.value) if node.op == "number" and node.value.is_integer() else None


def _nonnegative(root: Node) -> bool:
    def visit(node: Node, args: list[bool]) -> bool:
        match node.op:
            case "number":
                return bool(node.value >= 0)
            case "multiply" if node.args[0] is node.args[1]:
                return True
            case "add" | "multiply" | "divide" | "minimum":
                return all(args)
            case "power":
                return args[0] or (_whole(node.args[1]) or 1) % 2 == 0
            case "maximum":
                return any(args)
            case "where":
                return all(args[1:])
        return node.op in ("abs", "sqrt", "exp", "cosh", *graph.COMPARISONS)

    return graph.fold([root], visit)[0]


def _residue(root: Node) -> int:
    """A graph's exact value modulo a prime, at pseudo-random symbols and unknown functions.

    Two rational expressions with the same residue are the same, but for a chance of 2⁻²⁰⁰.
    """

    def visit(node: Node, args: list[int]) -> int:
        if node.op == "add":
            return (args[0] + args[1]) % _PRIME
        if node.op == "multiply":
            return args[0] * args[1] % _PRIME
        if node.op == "divide" and args[1]:
            return args[0] * pow(args[1], -1, _PRIME) % _PRIME
        if node.op == "number" and math.isfinite(node.value):
            above, below = node.value.as_integer_ratio()
            return int(above * pow(below, -1, _PRIME) % _PRIME)
        return int.from_bytes(hashlib.sha256(repr((node.op, node.value, args)).encode()).digest())

    pending = [root]
    while pending:
        if unknown := [a for a in pending[-1].args if a not in _residues]:
            pending += unknown
        elif (node := pending.pop()) not in _residues:
            _residues[node] = visit(node, [_residues[a] for a in node.args])
    return _residues[root]


def _square(z: Pair) -> Node:
    return z[0] * z[0] + z[1] * z[1]


def _multiply(z: Pair, w: Pair) -> Pair:
    if vanishes(z[0] - w[0]) and vanishes(z[1] + w[1]):
        return _square(z), ZERO
    return z[0] * w[0] - z[1] * w[1], z[0] * w[1] + z[1] * w[0]


def _divide(z: Pair, w: Pair) -> Pair:
    if w[1] is ZERO:
        return z[0] / w[0], z[1] / w[0]
    return _multiply(z, (w[0] / _square(w), -w[1] / _square(w)))


def _modulus(z: Pair) -> Node:
    return graph.apply("abs", z[0]) if z[1] is ZERO else graph.apply("sqrt", _square(z))


def _angle(z: Pair) -> Node:
    return ZERO if z[1] is ZERO and _nonnegative(z[0]) else graph.apply("arctan2", z[1], z[0])


def _polar(modulus: Node, angle: Node) -> Pair:
    return modulus * graph.apply("cos", angle), modulus * graph.apply("sin", angle)


def _log(z: Pair) -> Pair:
    return graph.apply("log", _modulus(z)), _angle(z)


def _exp(z: Pair) -> Pair:
    return _polar(graph.apply("exp", z[0]), z[1])


def _power(z: Pair, w: Pair) -> Pair:
    if w[1] is not ZERO:
        return _exp(_multiply(w, _log(z)))
    if (n := _whole(w[0])) is None or abs(n) > _MOST_FACTORS:
        return _polar(graph.apply("power", _modulus(z), w[0]), w[0] * _angle(z))
    product = ONE, ZERO
    for _ in range(abs(n)):
        product = _multiply(product, z)
    return product if n >= 0 else _divide((ONE, ZERO), product)


def _products(first: tuple[str, str], second: tuple[str, str], sign: float) -> Callable[..., Pair]:
    """The rule f(a + ib) = p(a) q(b) + i sign r(a) s(b)."""

    def rule(z: Pair) -> Pair:
        p, q, r, s = map(graph.apply, (*first, *second), (*z, *z))
        return p * q, r * s * sign

    return rule


_RULES: dict[str, Callable[..., Pair]] = {
    "add": lambda z, w: (z[0] + w[0], z[1] + w[1]),
    "multiply": _multiply,
    "divide": _divide,
    "power": _power,
    "sqrt": lambda z: _polar(graph.apply("sqrt", _modulus(z)), _angle(z) * 0.5),
    "abs": lambda z: (_modulus(z), ZERO),
    "exp": _exp,
    "log": _log,
    "sin": _products(("sin", "cosh"), ("cos", "sinh"), 1.0),
    "cos": _products(("cos", "cosh"), ("sin", "sinh"), -1.0),
    "sinh": _products(("sinh", "cos"), ("cosh", "sin"), 1.0),
    "cosh": _products(("cosh", "cos"), ("sinh", "sin"), 1.0),
    "tan": lambda z: _divide(_RULES["sin"](z), _RULES["cos"](z)),
    "tanh": lambda z: _divide(_RULES["sinh"](z), _RULES["cosh"](z)),
    "equal": lambda z, w: (
        graph.apply("equal", z[0], w[0]) * graph.apply("equal", z[1], w[1]),
        ZERO,
    ),
    "where": lambda c, z, w: (
        graph.apply("where", c[0], z[0], w[0]),
        graph.apply("where", c[0], z[1], w[1]),
    ),
}
