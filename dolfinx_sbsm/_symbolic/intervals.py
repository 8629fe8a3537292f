"""Interval arithmetic on expression graphs, to prove a sign without visiting the mesh."""

import math
from collections.abc import Callable

import numpy as np

from .graph import FUNCTIONS, Node, Symbol, fold

type Interval = tuple[float, float]

UNBOUNDED = (-math.inf, math.inf)
_TINY = 1e-300  # stands for "above zero" in a closed interval
_INCREASING = ("add", "sqrt", "log", "sinh", "tanh", "arctan", "erf", "minimum", "maximum")


def bounds(root: Node, ranges: Callable[[Symbol], Interval]) -> Interval:
    """An interval that holds every value of the root while its symbols stay in their ranges."""

    def visit(node: Node, args: list[Interval]) -> Interval:
        if not args:
            return ranges(node.value) if node.op == "symbol" else (node.value, node.value)
        low, high = _image(node, args)
        return UNBOUNDED if math.isnan(low) or math.isnan(high) else (low, high)

    with np.errstate(all="ignore"):
        return fold([root], visit)[0]


def _image(node: Node, args: list[Interval]) -> Interval:
    op, a, b = node.op, args[0], args[-1]
    lows, highs = zip(*args, strict=True)
    if op in _INCREASING:
        return FUNCTIONS[op](*lows), FUNCTIONS[op](*highs)
    if op == "exp":
        return max(np.exp(a[0]), _TINY), np.exp(a[1])
    if op in ("sin", "cos", "sign"):
        return -1.0, 1.0
    if op == "where":
        return min(lows[1:]), max(highs[1:])
    square = (op == "multiply" and node.args[0] is node.args[1]) or (op == "power" and b == (2, 2))
    if op == "abs" or square:
        low, high = max(a[0], -a[1], 0.0), max(-a[0], a[1])
        return (low * low, high * high) if square else (low, high)
    positive = a[0] > 0 and (b[0] > 0 or op == "power")
    if (
        op == "multiply"
        or (op == "divide" and (b[0] > 0 or b[1] < 0))
        or (op == "power" and positive)
    ):
        corners = FUNCTIONS[op](np.array(a)[:, None], np.array(b))
        return max(corners.min(), _TINY) if positive else corners.min(), corners.max()
    return UNBOUNDED
