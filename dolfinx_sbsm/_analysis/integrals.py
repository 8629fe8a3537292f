"""A form as integrals with fixed quadrature rules and pointwise integrands."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from ufl.algorithms import estimate_total_polynomial_degree
from ufl.algorithms.compute_form_data import preprocess_form
from ufl.algorithms.domain_analysis import group_form_integrals

from .._samples import graph
from .._samples.graph import Node, Symbol
from .polynomials import Monomial, Split, split
from .scalars import Scalarizer

UNIT_TEST = Symbol("unit")
"""Stands in for the test function of a functional."""


def pin_quadrature(form: ufl.Form) -> ufl.Form:
    """The form, lowered, with the quadrature degrees that FFCx would choose written into it.

    Its Jacobian and its projections then use the same points as the form itself.
    """
    (domain,) = form.ufl_domains()
    tags = {
        kind: next((tag for tag in given if tag is not None), None)
        for kind, given in form.subdomain_data()[domain].items()
    }
    grouped = group_form_integrals(preprocess_form(form, False), (domain,), False)
    integrals = []
    for integral in grouped.integrals():
        metadata = dict(integral.metadata())
        if metadata.get("quadrature_degree", -1) < 0:
            degree = estimate_total_polynomial_degree(integral.integrand())
            metadata["quadrature_degree"] = int(np.max(degree))
        kind = integral.integral_type()
        for tag in integral.subdomain_id():
            if tag != "otherwise" and tags[kind] is None:
                raise ValueError(
                    f"The form integrates over subdomain {tag}, and its measure has no tags. Make "
                    "it with ufl.Measure(..., subdomain_data=tags)."
                )
            where = "everywhere" if tag == "otherwise" else tag
            integrals.append(
                integral.reconstruct(
                    subdomain_id=where, metadata=metadata, subdomain_data=tags[kind]
                )
            )
    return ufl.Form(integrals)


@dataclass(eq=False)
class Integrand:
    """Σ_c outputs[c] × (the test function's slot c), at one point.

    Attributes:
        data: The UFL expression behind each "data" symbol's number.
    """

    outputs: dict[Symbol, Node]
    data: list[Any]

    @cached_property
    def splits(self) -> dict[Symbol, Split]:
        """Each output as monomials and a remainder."""
        return dict(zip(self.outputs, split(list(self.outputs.values())), strict=True))

    @cached_property
    def slopes(self) -> dict[tuple[Symbol, Symbol], Node]:
        """The Jacobian's integrand: d output / d (a symbol of u)."""
        tests = list(self.outputs)
        return {(tests[c], s): node for c, s, node in graph.partials(list(self.outputs.values()))}

    def groups(self) -> dict[tuple[Node, tuple[Any, ...]], list[tuple[Symbol, Monomial, Node]]]:
        """The (test, monomial, coefficient) that share a random scalar and a signature."""
        groups: dict[tuple[Node, tuple[Any, ...]], list[tuple[Symbol, Monomial, Node]]] = {}
        for test, parts in self.splits.items():
            for monomial, coefficient in parts.terms.items():
                key = (monomial.scalar, monomial.signature)
                groups.setdefault(key, []).append((test, monomial, coefficient))
        return groups

    def symmetric(self) -> bool:
        """Whether the Jacobian is symmetric at every point, tried at random values."""
        generator = np.random.default_rng(0)

        def visit(node: Node, args: list[Any]) -> Any:
            if node.op in ("less", "less_equal", "equal"):  # take every branch
                return generator.integers(0, 2, 64) * 1.0
            if node.op == "symbol":
                return generator.uniform(0.05, 0.3, 64)
            return graph.FUNCTIONS[node.op](*args) if args else node.value

        with np.errstate(all="ignore"):
            values = dict(
                zip(self.slopes, graph.fold(list(self.slopes.values()), visit), strict=True)
            )
        for (test, s), value in values.items():
            mirror = (s._replace(kind="test", number=0), test._replace(kind="u", number=s.number))
            other = values.get(mirror, 0.0)
            if not np.all(np.abs(value - other) <= 1e-9 * np.max(np.abs(value))):
                return False
        return True


def integrand_of(expression: Any, roles: Mapping[Any, tuple[str, int]]) -> Integrand:
    """The integrand of a lowered 0-form or 1-form."""
    scalarizer = Scalarizer(roles)
    root = scalarizer(expression)
    tests = graph.symbols_of([root], "test")
    outputs = {test: graph.derivatives([root], test)[0] for test in tests}
    if not tests and root is not graph.ZERO:
        outputs = {UNIT_TEST: root}
    return Integrand(outputs, scalarizer.data)
