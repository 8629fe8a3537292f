"""`Dt`, made of existing UFL node types so that import order does not matter."""

from collections.abc import Sequence
from typing import NoReturn

import ufl
from ufl.algorithms import expand_derivatives
from ufl.classes import Expr, Label, Variable, Zero
from ufl.corealg.traversal import unique_pre_traversal

from .._common.rewriting import rewritten
from .._inputs.series import Series


class _DtLabel(Label):
    """Tells a time derivative from a user's `ufl.variable`."""

    __slots__ = ()


class Marker(ufl.Constant):
    """A factor inside each `Dt`, so that plain DOLFINx cannot take Dt(u) for u."""

    @property
    def _cpp_object(self) -> NoReturn:
        raise ValueError(
            "This form holds Dt, which only a StochasticProblem understands. For a plain DOLFINx "
            "solve, write the time discretisation out."
        )

    def __str__(self) -> str:
        return "Dt"


def Dt(u: Expr, order: int = 1) -> Expr:
    """The first or second time derivative of the unknown, or of an expression in it."""
    if order not in (1, 2):
        raise ValueError(f"Dt takes order 1 or 2, not {order!r}. Write a system of lower order.")
    if not isinstance(u, Expr) or not ufl.domain.extract_domains(u):
        raise TypeError(f"Dt takes the unknown u, or a UFL expression in it, not {u!r}.")
    for _ in range(order):
        u = Variable(Marker(ufl.domain.extract_domains(u)[0]) * u, _DtLabel())
    return u


def _is_dt(node: Expr) -> bool:
    return isinstance(node, Variable) and isinstance(node.label(), _DtLabel)


def replace_dt(expression: Expr, orders: Sequence[Sequence[Expr]], timed: Sequence[Expr]) -> Expr:
    """Expand each `Dt` by the chain rule.

    Args:
        expression: An integrand.
        orders: The blocks of u, then what stands for their first and second time derivatives.
        timed: Whatever else varies in time.
    """
    result = rewritten(
        expression, lambda e: _chain_rule(e.ufl_operands[0], orders, timed) if _is_dt(e) else e
    )
    if any(isinstance(node, Marker) for node in unique_pre_traversal(result)):
        raise ValueError(
            "A Dt in this form was taken apart by an earlier UFL algorithm. Apply Dt after any "
            "ufl.replace or expand_derivatives."
        )
    return result


def _chain_rule(marked: Expr, orders: Sequence[Sequence[Expr]], timed: Sequence[Expr]) -> Expr:
    if isinstance(marked, Zero):  # the trial function of another block
        return marked
    nodes = list(unique_pre_traversal(marked))
    inner = ufl.replace(marked, {n: ufl.as_ufl(1) for n in nodes if isinstance(n, Marker)})

    def holds(*wanted: Expr) -> bool:
        return any(node is one for node in nodes for one in wanted)

    series = [node for node in nodes if isinstance(node, Series)]
    if holds(*timed, *series) or not holds(*orders[0], *orders[1], *orders[2]):
        raise ValueError(
            f"Dt({inner}) cannot be expanded: Dt applies to u, or to an expression in u that does "
            "not depend on time otherwise. Differentiate known functions of time by hand."
        )
    if holds(*orders[2]):
        raise ValueError("Time derivatives above the second are not supported. Write a system.")
    pairs = zip([*orders[0], *orders[1]], [*orders[1], *orders[2]], strict=True)
    first, *others = (expand_derivatives(ufl.derivative(inner, f, df)) for f, df in pairs)
    return sum(others, first)
