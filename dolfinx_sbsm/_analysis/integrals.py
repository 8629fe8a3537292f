"""A form as integrals with fixed quadrature rules and pointwise integrands."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import ufl
from ufl.algorithms import estimate_total_polynomial_degree, extract_elements
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.algorithms.apply_integral_scaling import compute_integrand_scaling_factor
from ufl.algorithms.check_arities import check_form_arity
from ufl.algorithms.domain_analysis import group_form_integrals
from ufl.algorithms.map_integrands import map_integrands
from ufl.classes import Expr
from ufl.utils.sorting import canonicalize_metadata

from .._common.arithmetic import (
    COMPLEX_BUILD,
    NEEDS_COMPLEX_BUILD,
    holds_complex,
    without_complex_nodes,
)
from .._symbolic import graph
from .._symbolic.graph import Node, Symbol
from .polynomials import Monomial, Split, split
from .scalars import Scalarizer

UNIT_TEST = Symbol("unit")
"""Stands in for the test function of a functional."""


type Signature = tuple[tuple[str, int], ...]


def pin_quadrature(form: ufl.Form, scaled: bool = True) -> ufl.Form:
    """The form as written, with the quadrature rules that FFCx gives it in its metadata.

    It then keeps its points when it is added to another form, differentiated or projected. FFCx
    chooses one rule for all integrals that share their kind, their region and their metadata.

    Args:
        form: A form as DOLFINx would be given it.
        scaled: Add the degree of det J to that of the integrand, as FFCx does.
    """
    groups = defaultdict(list)
    for i in form.integrals():
        groups[i.integral_type(), i.subdomain_id(), canonicalize_metadata(i.metadata())].append(i)
    integrals = []
    for group in groups.values():
        metadata = dict(group[0].metadata())
        integrands = [lowered(i.integrand()) for i in group]
        if metadata.get("quadrature_degree", -1) < 0:
            degree = max(np.max(estimate_total_polynomial_degree(e)) for e in integrands)
            degree += np.max(compute_integrand_scaling_factor(group[0])[1]) if scaled else 0
            metadata["quadrature_degree"] = int(degree)
        for element in (element for e in integrands for element in extract_elements(e)):
            if element.has_custom_quadrature:  # it sets the rule, but may drop out of a derivative
                points, weights = element.custom_quadrature()
                metadata |= {"quadrature_points": points, "quadrature_weights": weights}
                metadata["quadrature_rule"] = "custom"
        integrals += [i.reconstruct(metadata=metadata) for i in group]
    return ufl.Form(integrals)


def grouped(form: ufl.Form) -> ufl.Form:
    """Lower a form whose quadrature is pinned, into one integral for each region and rule.

    The integrals of each kind must share their subdomain data, as `measures.with_regions` leaves
    them.
    """
    regions = {i.integral_type(): i.subdomain_data() for i in form.integrals()}
    merged = group_form_integrals(map_integrands(lowered, form), form.ufl_domains(), False)
    return ufl.Form(
        [
            integral.reconstruct(
                subdomain_id="everywhere" if tag == "otherwise" else tag,
                subdomain_data=regions[integral.integral_type()],
            )
            for integral in merged.integrals()
            for tag in integral.subdomain_id()
        ]
    )


def lowered(expression: Expr) -> Expr:
    """An expression in index notation, with derivatives on its terminals alone."""
    expression = apply_algebra_lowering(expression)
    if not COMPLEX_BUILD:
        if holds_complex(expression):
            raise TypeError(NEEDS_COMPLEX_BUILD)
        expression = without_complex_nodes(expression)
    return apply_derivatives(expression)


def check_arity(form: ufl.Form, arguments: Sequence[ufl.Argument]) -> None:
    """Raise `ArityMismatch` unless a lowered form is linear in these, but for any conjugation."""
    check_form_arity(map_integrands(without_complex_nodes, form), tuple(arguments))


@dataclass(eq=False)
class Integrand:
    """An integrand at one point: Σ_c outputs[c] × (component c of the test function).

    Attributes:
        data: The UFL expression behind each "data" symbol's number.
    """

    outputs: dict[Symbol, Node]
    data: list[Expr]

    @cached_property
    def splits(self) -> dict[Symbol, Split]:
        """Each output as monomials and a remainder."""
        return dict(zip(self.outputs, split(list(self.outputs.values())), strict=True))

    @cached_property
    def partials(self) -> dict[tuple[Symbol, Symbol], Node]:
        """The Jacobian's integrand: d output / d (a symbol of u)."""
        tests = list(self.outputs)
        return {(tests[c], s): node for c, s, node in graph.partials(list(self.outputs.values()))}

    def groups(self) -> dict[tuple[Node, Signature], list[tuple[Symbol, Monomial, Node]]]:
        """Group the polynomial terms by their random scalar and their factors' functions."""
        groups: dict[tuple[Node, Signature], list[tuple[Symbol, Monomial, Node]]] = {}
        for test, parts in self.splits.items():
            for monomial, coefficient in parts.terms.items():
                key = (monomial.scalar, monomial.signature)
                groups.setdefault(key, []).append((test, monomial, coefficient))
        return groups

    def switches(self) -> frozenset[str]:
        """The kinds of symbol on which a jump in the integrand depends."""
        jumps = (n for n in graph.ordered(self.outputs.values()) if n.op in graph.STEPS)
        return frozenset[str]().union(*(node.kinds for node in jumps))


def integrand_of(expression: Expr, roles: Mapping[Expr, tuple[str, int]]) -> Integrand:
    """The real part of a lowered 0-form or 1-form: on real views, that is the form itself."""
    scalarizer = Scalarizer(roles)
    root = scalarizer(expression)
    tests = graph.symbols_of([root], "test")
    outputs = {test: graph.derivatives([root], test)[0] for test in tests}
    if not tests and root is not graph.ZERO:
        outputs = {UNIT_TEST: root}
    return Integrand(outputs, scalarizer.data)
