"""Rewriting of UFL expressions, from their terminals up."""

from collections.abc import Callable, Mapping

import ufl
from ufl.algorithms import expand_derivatives
from ufl.classes import Expr


def rewritten(expression: Expr, rule: Callable[[Expr], Expr]) -> Expr:
    """The expression with `rule` applied to each node, once its operands have been rewritten.

    Unlike `ufl.replace`, it leaves derivatives, and so any `Dt` inside them, as they are.
    """
    return _visit(expression, rule, {})


def _visit(node: Expr, rule: Callable[[Expr], Expr], done: dict[int, Expr]) -> Expr:
    if id(node) not in done:
        operands = [_visit(operand, rule, done) for operand in node.ufl_operands]
        same = all(a is b for a, b in zip(operands, node.ufl_operands, strict=True))
        done[id(node)] = rule(node if same else node._ufl_expr_reconstruct_(*operands))
    return done[id(node)]


def replaced[T: (Expr, ufl.Form)](given: T, mapping: Mapping[Expr, Expr]) -> T:
    """A form or expression with terminals replaced, once its derivatives are expanded."""
    if not mapping:
        return given
    if not isinstance(given, ufl.Form):
        return ufl.replace(expand_derivatives(given), mapping)
    integrands = ((i, replaced(i.integrand(), mapping)) for i in given.integrals())
    return ufl.Form([i.reconstruct(e) for i, e in integrands])
