"""Translate between UFL expressions and scalar graphs."""

import operator
from collections.abc import Callable, Mapping, Sequence
from functools import partial, reduce

import numpy as np
import ufl
import ufl.classes as uc
from dolfinx import fem
from ufl.classes import Expr
from ufl.corealg.traversal import cutoff_unique_post_traversal

from .._common.arithmetic import holds_complex, is_complex
from .._symbolic import complex_pairs, graph
from .._symbolic.complex_pairs import Pair
from .._symbolic.graph import ZERO, Node, Symbol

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
_OTHERS: dict[type, Callable[..., Pair]] = {
    uc.GT: lambda a, b: complex_pairs.apply("less", b, a),
    uc.GE: lambda a, b: complex_pairs.apply("less_equal", b, a),
    uc.NE: lambda a, b: (graph.ONE - complex_pairs.apply("equal", a, b)[0], ZERO),
    uc.NotCondition: lambda a: (graph.ONE - a[0], ZERO),
    uc.Conj: lambda a: (a[0], -a[1]),
    uc.Real: lambda a: (a[0], ZERO),
    uc.Imag: lambda a: (a[1], ZERO),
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

_REAL_TYPED = [kind in (uc.Real, uc.Imag) for kind in Expr._ufl_all_classes_]


class Scalarizer:
    """Turns lowered UFL into real graphs. Constants enter with the values that they hold now.

    Args:
        roles: The (kind, number) of each terminal that is not deterministic data. If one of them
            is complex, so is the test function, and the root of a negative number is imaginary.

    Attributes:
        data: The UFL expression behind each "data" symbol's number.
    """

    def __init__(self, roles: Mapping[Expr, tuple[str, int]]) -> None:
        self._roles = roles
        self.data: list[Expr] = []
        self._done: dict[tuple[object, ...], tuple[Expr, Pair]] = {}
        self._complex = any(is_complex(f) for f in roles if isinstance(f, fem.Function))

    def __call__(self, e: Expr, at: tuple[int, ...] = ()) -> Node:
        """The real part of the component `at` of e."""
        return self.pair(e, at)[0]

    def real_view(self, e: Expr, parts: int) -> list[Node]:
        """Each component of e, followed by its imaginary part if there are two `parts`."""
        return [node for at in np.ndindex(e.ufl_shape) for node in self.pair(e, at)[:parts]]

    def pair(
        self, e: Expr, at: tuple[int, ...] = (), indices: Mapping[int, int] = {}, side: int = 0
    ) -> Pair:
        """The real and imaginary parts of the component `at` of e, with its free indices bound."""
        free = () if isinstance(e, uc.Condition) else e.ufl_free_indices
        key = (id(e), at, side, *(indices[i] for i in free))
        if key not in self._done:
            self._done[key] = (e, self._translate(e, at, indices, side))  # e keeps its id alive
        return self._done[key][1]

    def _translate(
        self, e: Expr, at: tuple[int, ...], indices: Mapping[int, int], side: int
    ) -> Pair:
        operands = e.ufl_operands
        if e._ufl_is_terminal_ or isinstance(e, uc.Grad):
            return self._leaf(e, at, side)
        match e:
            case uc.Indexed():
                at = tuple(
                    int(i) if isinstance(i, uc.FixedIndex) else indices[i.count()]
                    for i in operands[1]
                )
                return self.pair(operands[0], at, indices, side)
            case uc.ComponentTensor():
                bound = {i.count(): k for i, k in zip(operands[1], at, strict=True)}
                return self.pair(operands[0], (), {**indices, **bound}, side)
            case uc.IndexSum():
                index = operands[1][0].count()
                terms = (
                    self.pair(operands[0], at, {**indices, index: k}, side)
                    for k in range(e.dimension())
                )
                return reduce(partial(complex_pairs.apply, "add"), terms, (ZERO, ZERO))
            case uc.ListTensor():
                return self.pair(operands[at[0]], at[1:], indices, side)
            case uc.Variable():
                return self.pair(operands[0], at, indices, side)
            case uc.Restricted():
                return self.pair(operands[0], at, indices, int(e.side() == "-"))
        kind = e._ufl_class_
        if kind not in _OPERATIONS and kind not in _OTHERS:
            raise NotImplementedError(
                f"The operator {kind.__name__}, in the term {str(e)[:200]}, is not supported. "
                "Write the term with UFL's algebra, functions and conditionals."
            )
        args = [
            self.pair(
                o, at if not isinstance(o, uc.Condition) and o.ufl_shape else (), indices, side
            )
            for o in operands
        ]
        if kind in _OTHERS:
            return _OTHERS[kind](*args)
        op, (base, *_) = _OPERATIONS[kind], args[0]
        if (
            op == "power"
            and isinstance(operands[0], uc.Abs)
            and base.op == "sqrt"
            and args[1][1] is ZERO
        ):
            return graph.apply(op, base.args[0], args[1][0] * 0.5), ZERO  # |u|² is a polynomial
        rooted = self._complex and op in ("sqrt", "log", "power") and _complex_typed(e)
        if not rooted and all(b is ZERO for _, b in args):
            return graph.apply(op, *(a for a, _ in args)), ZERO
        return complex_pairs.apply(op, *args)

    def _leaf(self, e: Expr, at: tuple[int, ...], side: int) -> Pair:
        terminal, gradients = e, 0
        while isinstance(terminal, uc.Grad):
            terminal, gradients = terminal.ufl_operands[0], gradients + 1
        component = int(np.ravel_multi_index(at, e.ufl_shape)) if at else 0
        if isinstance(terminal, uc.Argument):
            return _symbols(Symbol("test", 0, gradients, component, side), self._complex)
        if terminal in self._roles:
            kind, number = self._roles[terminal]
            side *= kind in ("u", "field", "history")
            return _symbols(Symbol(kind, number, gradients, component, side), is_complex(terminal))
        if isinstance(e, fem.Constant | uc.ConstantValue):
            value = e.value[at] if isinstance(e, fem.Constant) else e.evaluate(None, {}, at, {})
            return graph.number(value.real), graph.number(value.imag)
        if isinstance(e, uc.CellOrientation | uc.QuadratureWeight):
            raise NotImplementedError(f"{type(e).__name__} in a form is not supported.")
        if not any(e == known for known in self.data):
            self.data.append(e)
        number = next(i for i, known in enumerate(self.data) if e == known)
        return _symbols(Symbol("data", number, 0, component, side), is_complex(terminal))


def is_complex_valued(e: Expr, roles: Mapping[Expr, tuple[str, int]]) -> bool:
    """Whether lowered UFL may have an imaginary part. abs(u) and inner(u, u) have none."""
    return holds_complex(e) and any(x is not ZERO for x in Scalarizer(roles).real_view(e, 2)[1::2])


def _symbols(s: Symbol, both: bool) -> Pair:
    return graph.symbol(s), graph.symbol(s._replace(part=1)) if both else ZERO


def _complex_typed(e: Expr) -> bool:
    """Whether FFCx gives an expression the complex type, so that its root may be imaginary."""
    nodes = cutoff_unique_post_traversal(e, _REAL_TYPED)
    return any(isinstance(x, uc.Coefficient | uc.Constant | uc.ComplexValue) for x in nodes)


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
    if s.part or holds_complex(function):
        e = (ufl.imag if s.part else ufl.real)(e)
    return e("+-"[s.side]) if restricted else e


def to_ufl(root: Node, leaves: Callable[[Symbol], Expr]) -> Expr:
    """The UFL expression of a graph."""

    def visit(node: Node, args: list[Expr]) -> Expr:
        if args:
            return ufl.as_ufl(_TO_UFL[node.op](*args))
        return leaves(node.value) if node.op == "symbol" else ufl.as_ufl(node.value)

    return graph.fold([root], visit)[0]
