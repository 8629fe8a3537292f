"""Translate between UFL expressions and scalar graphs."""

import operator
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import ufl
import ufl.classes as uc
from dolfinx import fem
from ufl.classes import Expr

from .._symbolic import graph
from .._symbolic.graph import Node, Symbol

_OPERATIONS: dict[type, str] = {
    uc.Sum: "add", uc.Product: "multiply", uc.Division: "divide", uc.Power: "power",
    uc.Abs: "abs", uc.Sqrt: "sqrt", uc.Exp: "exp", uc.Ln: "log", uc.Erf: "erf",
    uc.Sin: "sin", uc.Cos: "cos", uc.Tan: "tan", uc.Sinh: "sinh", uc.Cosh: "cosh", uc.Tanh: "tanh",
    uc.Asin: "arcsin", uc.Acos: "arccos", uc.Atan: "arctan", uc.Atan2: "arctan2",
    uc.MinValue: "minimum", uc.MaxValue: "maximum", uc.Conditional: "where",
    uc.BesselJ: "jv", uc.BesselY: "yv", uc.BesselI: "iv", uc.BesselK: "kv",
    uc.LT: "less", uc.LE: "less_equal", uc.EQ: "equal",
    uc.AndCondition: "multiply", uc.OrCondition: "maximum",
}  # fmt: skip
_CONDITIONS: dict[type, Callable[..., Node]] = {
    uc.GT: lambda a, b: graph.apply("less", b, a),
    uc.GE: lambda a, b: graph.apply("less_equal", b, a),
    uc.NE: lambda a, b: graph.ONE - graph.apply("equal", a, b),
    uc.NotCondition: lambda a: graph.ONE - a,
}
_TO_UFL: dict[str, Callable[..., Expr]] = {
    **{op: kind for kind, op in _OPERATIONS.items()},
    "add": operator.add,
    "multiply": operator.mul,
    "maximum": ufl.max_value,
    "sign": ufl.sign,
    "where": lambda c, a, b: ufl.conditional(ufl.ne(c, 0), a, b),
    "less": lambda a, b: ufl.conditional(ufl.lt(a, b), 1.0, 0.0),
    "less_equal": lambda a, b: ufl.conditional(ufl.le(a, b), 1.0, 0.0),
    "equal": lambda a, b: ufl.conditional(ufl.eq(a, b), 1.0, 0.0),
}


class Scalarizer:
    """Turns lowered UFL into graphs. Constants enter with the values that they hold now.

    Args:
        roles: The (kind, number) of each terminal that is not deterministic data.

    Attributes:
        data: The UFL expression behind each "data" symbol's number.
    """

    def __init__(self, roles: Mapping[Expr, tuple[str, int]]) -> None:
        self._roles = roles
        self.data: list[Expr] = []
        self._done: dict[tuple[object, ...], tuple[Expr, Node]] = {}

    def __call__(
        self, e: Expr, at: tuple[int, ...] = (), indices: Mapping[int, int] = {}, side: int = 0
    ) -> Node:
        """The component `at` of e, with its free indices bound."""
        free = () if isinstance(e, uc.Condition) else e.ufl_free_indices
        key = (id(e), at, side, *(indices[i] for i in free))
        if key not in self._done:
            self._done[key] = (e, self._translate(e, at, indices, side))  # e keeps its id alive
        return self._done[key][1]

    def _translate(
        self, e: Expr, at: tuple[int, ...], indices: Mapping[int, int], side: int
    ) -> Node:
        operands = e.ufl_operands
        if e._ufl_is_terminal_ or isinstance(e, uc.Grad):
            return self._leaf(e, at, side)
        match e:
            case uc.Indexed():
                at = tuple(
                    int(i) if isinstance(i, uc.FixedIndex) else indices[i.count()]
                    for i in operands[1]
                )
                return self(operands[0], at, indices, side)
            case uc.ComponentTensor():
                bound = {i.count(): k for i, k in zip(operands[1], at, strict=True)}
                return self(operands[0], (), {**indices, **bound}, side)
            case uc.IndexSum():
                index = operands[1][0].count()
                terms = (
                    self(operands[0], at, {**indices, index: k}, side) for k in range(e.dimension())
                )
                return sum(terms, graph.ZERO)
            case uc.ListTensor():
                return self(operands[at[0]], at[1:], indices, side)
            case uc.Variable():
                return self(operands[0], at, indices, side)
            case uc.Restricted():
                return self(operands[0], at, indices, int(e.side() == "-"))
        kind = e._ufl_class_
        if kind not in _OPERATIONS and kind not in _CONDITIONS:
            raise NotImplementedError(
                f"The operator {kind.__name__}, in the term {str(e)[:200]}, is not supported. "
                "Write the term with UFL's algebra, functions and conditionals."
            )
        args = [
            self(o, at if not isinstance(o, uc.Condition) and o.ufl_shape else (), indices, side)
            for o in operands
        ]
        return (
            _CONDITIONS[kind](*args)
            if kind in _CONDITIONS
            else graph.apply(_OPERATIONS[kind], *args)
        )

    def _leaf(self, e: Expr, at: tuple[int, ...], side: int) -> Node:
        terminal, gradients = e, 0
        while isinstance(terminal, uc.Grad):
            terminal, gradients = terminal.ufl_operands[0], gradients + 1
        component = int(np.ravel_multi_index(at, e.ufl_shape)) if at else 0
        if isinstance(terminal, uc.Argument):
            return graph.symbol(Symbol("test", 0, gradients, component, side))
        if terminal in self._roles:
            kind, number = self._roles[terminal]
            return graph.symbol(
                Symbol(
                    kind, number, gradients, component, side * (kind in ("u", "field", "history"))
                )
            )
        if isinstance(e, fem.Constant):
            return graph.number(e.value[at])
        if isinstance(e, uc.ConstantValue):
            return graph.number(e.evaluate(None, {}, at, {}))
        if isinstance(e, uc.CellOrientation | uc.QuadratureWeight):
            raise NotImplementedError(f"{type(e).__name__} in a form is not supported.")
        if not any(e == known for known in self.data):
            self.data.append(e)
        number = next(i for i, known in enumerate(self.data) if e == known)
        return graph.symbol(Symbol("data", number, 0, component, side))


def differentiated(function: Expr, gradients: int) -> Expr:
    """grad(... grad(function))."""
    for _ in range(gradients):
        function = ufl.grad(function)
    return function


def components(e: Expr) -> list[Expr]:
    """The scalar components of an expression, in flat order."""
    return [e[at] if at else e for at in np.ndindex(e.ufl_shape)]


def shaped(flat: Sequence[Expr], shape: tuple[int, ...]) -> Expr:
    """The inverse of `components`."""
    if not shape:
        return flat[0]
    size = len(flat) // shape[0]
    return ufl.as_tensor([shaped(flat[i : i + size], shape[1:]) for i in range(0, len(flat), size)])


def component_of(function: Expr, s: Symbol, restricted: bool) -> Expr:
    """The UFL scalar that a symbol picks out of a function."""
    e = components(differentiated(function, s.gradients))[s.component]
    return e("+-"[s.side]) if restricted else e


def to_ufl(root: Node, leaves: Callable[[Symbol], Expr]) -> Expr:
    """The UFL expression of a graph."""

    def visit(node: Node, args: list[Expr]) -> Expr:
        if args:
            return ufl.as_ufl(_TO_UFL[node.op](*args))
        return leaves(node.value) if node.op == "symbol" else ufl.as_ufl(node.value)

    return graph.fold([root], visit)[0]
