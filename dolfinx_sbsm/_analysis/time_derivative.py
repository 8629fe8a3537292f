"""`Dt`, made of existing UFL node types so that import order does not matter."""

from collections.abc import Sequence
from typing import Any

import ufl
from ufl.algorithms import expand_derivatives
from ufl.classes import Label, Variable
from ufl.corealg.traversal import unique_pre_traversal


class _DtLabel(Label):
    """Tells a time derivative from a user's `ufl.variable`."""

    __slots__ = ()


class Marker(ufl.Constant):
    """A factor inside each `Dt`, so that plain DOLFINx cannot take Dt(u) for u."""

    @property
    def _cpp_object(self) -> Any:
        raise ValueError(
            "This form holds Dt, which only a StochasticProblem understands. For a plain DOLFINx "
            "solve, write the time discretisation out."
        )

    def __str__(self) -> str:
        return "Dt"


def Dt(u: Any, order: int = 1) -> Any:
    """The first or second time derivative of the unknown, or of an expression in it."""
    if order not in (1, 2):
        raise ValueError(f"Dt takes order 1 or 2, not {order!r}. Write a system of lower order.")
    if not isinstance(u, ufl.core.expr.Expr) or not ufl.domain.extract_domains(u):
        raise TypeError(f"Dt takes the unknown u, or a UFL expression in it, not {u!r}.")
    for _ in range(order):
        u = Variable(Marker(ufl.domain.extract_domains(u)[0]) * u, _DtLabel())
    return u


def _is_dt(node: Any) -> bool:
    return isinstance(node, Variable) and isinstance(node.label(), _DtLabel)


def replace_dt(expression: Any, u: Any, rates: Sequence[Any], timed: Sequence[Any]) -> Any:
    """Expand each `Dt` by the chain rule.

    Args:
        expression: An integrand.
        u: The unknown.
        rates: What stands for its first and second time derivatives.
        timed: Whatever else varies in time.
    """
    done: dict[int, Any] = {}

    def visit(node: Any) -> Any:
        if id(node) not in done:
            operands = [visit(operand) for operand in node.ufl_operands]
            if _is_dt(node):
                done[id(node)] = _chain_rule(operands[0], u, rates, timed)
            elif all(a is b for a, b in zip(operands, node.ufl_operands, strict=True)):
                done[id(node)] = node
            else:
                done[id(node)] = node._ufl_expr_reconstruct_(*operands)
        return done[id(node)]

    result = visit(expression)
    if any(isinstance(node, Marker) for node in unique_pre_traversal(result)):
        raise ValueError(
            "A Dt in this form was taken apart by an earlier UFL algorithm. Apply Dt after any "
            "ufl.replace or expand_derivatives."
        )
    return result


def _chain_rule(marked: Any, u: Any, rates: Sequence[Any], timed: Sequence[Any]) -> Any:
    nodes = list(unique_pre_traversal(marked))
    inner = ufl.replace(marked, {n: ufl.as_ufl(1) for n in nodes if isinstance(n, Marker)})

    def holds(*wanted: Any) -> bool:
        return any(node is one for node in nodes for one in wanted)

    if holds(*timed) or not holds(u, *rates):
        raise ValueError(
            f"Dt({inner}) cannot be expanded: Dt applies to u, or to an expression in u that does "
            "not depend on time otherwise. Differentiate known functions of time by hand."
        )
    if holds(rates[1]):
        raise ValueError("Time derivatives above the second are not supported. Write a system.")
    first, second = (ufl.derivative(inner, f, df) for f, df in ((u, rates[0]), rates))
    return expand_derivatives(first) + expand_derivatives(second)
