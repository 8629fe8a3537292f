"""Sort the terms of a form into exact tensors and remainders, each on its points."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._analysis.integrals import Integrand
from .._common.parallel import poll, total
from .._discrete.forms import Forms
from .._samples import graph
from .._samples.arrays import Array
from .._samples.graph import Symbol
from .._samples.terms import Feature, Polynomial
from .cubature import Remainder
from .points import Points, entities_of, quadrature_rule
from .tensors import Group, mirror, symmetrized
from .tiles import Domain

_DOUBLE_WORK = 2**27


class Part:
    """One integrand, and where it is summed. Collective.

    Args:
        domain: Gives the points; for a polynomial of a known degree in x, perhaps fewer.
        affine: Keep the deterministic terms of degree one or less in u.
    """

    def __init__(
        self,
        forms: Forms,
        integrand: Integrand,
        domain: Callable[[int | None], Domain],
        affine: bool,
    ) -> None:
        self._integrand, self._domain = integrand, domain
        self.groups = []
        for (scalar, signature), monomials in integrand.groups().items():
            inputs = tuple(i for kind, i in signature if kind != "u")
            degree = len(signature) - len(inputs)
            if affine or inputs or degree > 1 or scalar is not graph.ONE:
                extents = tuple(forms.inputs[i].dimension for i in inputs)
                where = domain(_degree_in_space(forms, monomials))
                self.groups.append(
                    Group(where, Feature(scalar, inputs), degree, extents, monomials)
                )

    def sort(self, tests: int, trials: int) -> tuple[list[Group], Remainder | None]:
        """The groups worth a tensor at this size, and all the rest."""
        rest = {test: parts.rest for test, parts in self._integrand.splits.items()}
        exact = [group for group in self.groups if group.affordable(tests, trials)]
        for group in self.groups:
            for test, monomial, coefficient in () if group in exact else group.monomials:
                rest[test] = rest[test] + coefficient * monomial.node()
        rest = {test: node for test, node in rest.items() if node is not graph.ZERO}
        return exact, Remainder(self._domain(None), rest) if rest else None


def _degree_in_space(forms: Forms, monomials: Sequence[Any]) -> int | None:
    mesh = forms.space.V.mesh
    if not mesh.ufl_domain().is_piecewise_linear_simplex_domain():
        return None
    if any("data" in coefficient.kinds for _, _, coefficient in monomials):
        return None

    def degree(s: Symbol) -> int:
        if s.kind in ("unit", "process"):
            return 0
        space = forms.inputs[s.number].function_space if s.kind == "field" else forms.space.V
        return max(0, (space.ufl_element().embedded_superdegree or 0) - s.gradients)

    return max(sum(map(degree, (test, *monomial.factors))) for test, monomial, _ in monomials)


def symbols_in(integrand: Integrand) -> list[Symbol]:
    return [*integrand.outputs, *graph.symbols_of(integrand.outputs.values())]


def integral_part(
    forms: Forms, integral: Any, integrand: Integrand, row: int | None = None
) -> Part:
    """An integral of F, or with `row` that of a functional at one time point."""
    mesh = forms.space.V.mesh
    rows = [row] if row is not None else [j for j, r in enumerate(forms.rows) if r.kind == "stage"]
    domains: dict[bytes, Domain] = {}

    def domain(degree: int | None) -> Domain:
        sides, rule = entities_of(integral, mesh), quadrature_rule(integral, mesh, degree)
        key = rule[0].tobytes()
        if key not in domains:
            points = Points(forms, sides, rule, symbols_in(integrand), integrand.data)
            domains[key] = Domain(points, rows, row is not None)
        return domains[key]

    return Part(forms, integrand, domain, affine=row is not None)


def project_groups(
    groups: Sequence[Group],
    trials: Array,
    tests: Array,
    single: bool = False,
    symmetric: bool = False,
) -> list[Polynomial]:
    """One exact term per degree. Collective.

    Args:
        single: A large term of degree one may be in single precision.
        symmetric: The form is symmetric, and the tests are the trials after the first.
    """
    terms = []
    slots: dict[Group, Array] = {}
    for degree in sorted({group.degree for group in groups}):
        members = [group for group in groups if group.degree == degree]
        shapes = {g.feature: g.shape(tests.shape[2], trials.shape[2]) for g in members}
        ends = np.cumsum([shape[0] for shape in shapes.values()])
        shape = (ends[-1], *next(iter(shapes.values()))[1:])
        large = (
            single
            and degree == 1
            and np.prod(shape, dtype=float) * max(g.domain.count for g in members) > _DOUBLE_WORK
        )
        terms.append(Polynomial(list(shapes), np.zeros(shape, np.float32 if large else np.float64)))
        pieces = dict(zip(shapes, np.split(terms[-1].tensor, ends[:-1]), strict=True))
        slots |= {group: pieces[group.feature] for group in members}
    for domain in {id(group.domain): group.domain for group in groups}.values():
        for tile in domain.tiles(trials, tests):
            for group in groups:
                if group.domain is domain:
                    group.add(tile, slots[group], symmetric and group.degree == 1)
        poll(domain.points.mesh.comm)
    for term in terms:
        term.tensor = symmetrized(total(groups[0].domain.points.mesh.comm, term.tensor))
        if symmetric and term.degree == 1:
            mirror(term.tensor)
    return terms
