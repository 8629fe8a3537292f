"""Sort the terms of a form into exact tensors and remainders, each on its points."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import ufl

from .._analysis.integrals import Integrand
from .._analysis.polynomials import Monomial
from .._common.arrays import Array
from .._common.parallel import allreduce, poll
from .._discrete.forms import Forms
from .._samples.marched.schedule import RATES
from .._samples.schemes import levels, stages
from .._samples.terms import Feature, Polynomial
from .._symbolic import graph
from .._symbolic.graph import Symbol
from .coefficients import Interpolation, linear_terms
from .cubature import NonPolynomialTerm
from .points import Points, entities_of, quadrature_rule
from .tensors import PolynomialTerm, mirror, symmetrized
from .tiles import SpaceTimePoints, Tile

if TYPE_CHECKING:
    from .marched.history import HistoryLayout

type Domains = Callable[[int | None], SpaceTimePoints]
"""Gives the points of an integrand; for a polynomial of a known degree in x, perhaps fewer."""
type Region = Callable[[Integrand, "HistoryLayout | None", Sequence[int], bool], Domains]
"""Gives those for any integrand, at some rows' stages or (if true) at their time points."""

_DOUBLE_WORK = 2**27
"""A tensor that takes more operations than this is made in single precision, if rtol allows."""
_BLOCK_ROWS, _BLOCK_WORK = 32, 2**20
"""Small rows of an output share Python's overhead, at a cost in the square of their number."""
_FEW_POINTS = 2000
"""Up to this many points × components, the whole quadrature is as cheap as interpolation."""


class IntegralTerms:
    """One integrand, and where it is summed. Collective.

    Args:
        affine: Keep the deterministic terms of degree one or less in u.

    Attributes:
        slots: The test function's, in the order of the outputs.
        roots: The integrand's outputs, and the random scalars that its terms are multiples of.
    """

    def __init__(
        self,
        forms: Forms,
        integrand: Integrand,
        domain: Domains,
        affine: bool,
    ) -> None:
        self._domain, self._outputs = domain, list(integrand.outputs.values())
        self._affine = affine
        self.slots = list(integrand.outputs)
        self.roots = [*self._outputs, *(scalar for scalar, _ in integrand.groups())]
        self._rest = {t: p.rest for t, p in integrand.splits.items() if p.rest is not graph.ZERO}
        self._groups: list[PolynomialTerm] = []
        self._interpolated: list[PolynomialTerm] | None = None
        self._remainder: NonPolynomialTerm | None = None
        for (scalar, signature), monomials in integrand.groups().items():
            if any(kind == "history" for kind, _ in signature):
                _add_monomials(self._rest, monomials)
                continue
            inputs = tuple(i for kind, i in signature if kind != "u")
            degree = len(signature) - len(inputs)
            if affine or inputs or degree > 1 or scalar is not graph.ONE:
                extents = tuple(forms.inputs[i].dimension for i in inputs)
                where = domain(_degree_in_space(forms, monomials))
                where = where.support([known for _, _, known in monomials])
                self._groups.append(
                    PolynomialTerm(where, Feature(scalar, inputs), degree, extents, monomials)
                )

    @functools.cached_property
    def whole(self) -> tuple[SpaceTimePoints, list[graph.Node]]:
        """The points at which the integrand lives, and its outputs."""
        return self._domain(None).support(self._outputs), self._outputs

    def interpolate(
        self, fit: Callable[[SpaceTimePoints, graph.Node], Interpolation | None]
    ) -> None:
        """Make tensors of a remainder that is linear in u, if `fit` serves all its coefficients."""
        self._interpolated, groups = None, []
        terms = linear_terms(self._rest) if self._rest else None
        if terms is None or self._domain(None).count * len(self._rest) <= _FEW_POINTS:
            return
        for node in dict.fromkeys(key[0] for key in terms):
            own = {key[1:]: monomials for key, monomials in terms.items() if key[0] is node}
            where = self._domain(None).support([k for ms in own.values() for _, _, k in ms])
            if node is graph.ONE:
                groups += [
                    PolynomialTerm(where, Feature(scalar, ()), degree, (), monomials)
                    for (scalar, degree), monomials in own.items()
                    if self._affine or scalar is not graph.ONE
                ]
                continue
            if (found := fit(where, node)) is None:
                return
            for (scalar, degree), monomials in own.items():
                feature, extents = Feature(scalar, (), found.coefficient), found.shapes.shape[1:]
                groups.append(
                    PolynomialTerm(where, feature, degree, extents, monomials, found.shapes)
                )
                if self._affine or scalar is not graph.ONE:  # also what the shapes leave out
                    alone = Feature(scalar, ())
                    groups.append(PolynomialTerm(where, alone, degree, (1,), monomials, found.rest))
        self._interpolated = groups

    def sort(
        self, tests: int, trials: int, pays: Callable[[PolynomialTerm], bool] = lambda _: True
    ) -> tuple[list[PolynomialTerm], NonPolynomialTerm | None]:
        """Split the terms into those worth a tensor at this size, and a remainder for cubature."""
        rest = dict(self._rest) if self._interpolated is None else {}
        exact = [group for group in self._groups if group.affordable(tests, trials) and pays(group)]
        for group in self._groups:
            _add_monomials(rest, [] if group in exact else group.monomials)
        rest = dict(zip(rest, graph.merged(list(rest.values())), strict=True))
        if not rest:
            self._remainder = None
        elif self._remainder is None or self._remainder.outputs != rest:
            self._remainder = NonPolynomialTerm(
                self._domain(None).support(list(rest.values())), rest
            )
        return exact + (self._interpolated or []), self._remainder


def _add_monomials(
    outputs: dict[Symbol, graph.Node], monomials: Sequence[tuple[Symbol, Monomial, graph.Node]]
) -> None:
    for test, monomial, known in monomials:
        outputs[test] = outputs.get(test, graph.ZERO) + known * monomial.node()


def _degree_in_space(
    forms: Forms, monomials: Sequence[tuple[Symbol, Monomial, graph.Node]]
) -> int | None:
    mesh = forms.space.V.mesh
    if not mesh.ufl_domain().is_piecewise_linear_simplex_domain():
        return None
    if any("data" in coefficient.kinds for _, _, coefficient in monomials):
        return None
    if any(s.kind == "u" and s.number >= RATES for _, m, _ in monomials for s in m.factors):
        return None  # a history variable has an element of its own

    def degree(s: Symbol) -> int:
        if s.kind in ("unit", "process"):
            return 0
        space = forms.inputs[s.number].function_space if s.kind == "field" else forms.space.V
        return max(0, (space.ufl_element().embedded_superdegree or 0) - s.gradients)

    return max(sum(map(degree, (test, *monomial.factors))) for test, monomial, _ in monomials)


def symbols_in(integrand: Integrand) -> list[Symbol]:
    return [*integrand.outputs, *graph.symbols_of(integrand.outputs.values())]


def region_of(forms: Forms, integral: ufl.classes.Integral) -> Region:
    """Return where an integral is summed."""
    mesh = forms.space.V.mesh

    def region(
        integrand: Integrand, history: "HistoryLayout | None", rows: Sequence[int], level: bool
    ) -> Domains:
        domains: dict[bytes, SpaceTimePoints] = {}

        @functools.cache
        def domain(degree: int | None) -> SpaceTimePoints:
            sides, rule = entities_of(integral, mesh), quadrature_rule(integral, mesh, degree)
            if (key := rule[0].tobytes()) not in domains:
                symbols = symbols_in(integrand)
                points = Points(forms, sides, rule, symbols, integrand.data, history=history)
                domains[key] = SpaceTimePoints(points, rows, level)
            return domains[key]

        return domain

    return region


def integral_part(
    forms: Forms,
    integral: ufl.classes.Integral,
    integrand: Integrand,
    output: tuple[Sequence[int], bool] | None = None,
) -> IntegralTerms:
    """Return the terms of an integral of F, or of an output's integral at some time points."""
    rows, level = output or ([j for j, r in enumerate(forms.rows) if r.kind == "stage"], False)
    domain = region_of(forms, integral)(integrand, None, rows, level)
    return IntegralTerms(forms, integrand, domain, affine=output is not None)


def project_rows(groups: Sequence[PolynomialTerm], modes: Array) -> list[Polynomial]:
    """An output's terms, with one value for each of its rows. The time scheme is run once."""
    if not groups:
        return []
    domains, first = {id(group.domain): group.domain for group in groups}, groups[0].domain
    rows, orders = first.points.forms.rows, len(first.points.forms.unknowns)
    work = sum(g.domain.count * math.prod(g.shape(1, modes.shape[2])) for g in groups)
    size = int(np.clip(math.sqrt(_BLOCK_WORK * len(first.rows) / max(work, 1)), 1, _BLOCK_ROWS))
    wanted, places = np.unique(first.rows, return_inverse=True)
    states, used = (levels if first.level else stages)(rows, modes), set(first.rows)
    tests, blocks = np.zeros((len(rows), 1, min(size, len(wanted)))), []
    for block in itertools.batched(((j, x[:orders]) for j, x in states if j in used), size):
        own = [j for j, _ in block]
        vectors = [0 * modes[j] if x is None else x for j, state in block for x in state]
        trials = np.stack(vectors) if len(vectors) > 1 else vectors[0][None]
        tests[own, 0, range(len(own))] = 1  # each test picks one row of the block
        at_rows = {key: domain.unmixed(own) for key, domain in domains.items()}
        some = [replace(group, domain=at_rows[id(group.domain)]) for group in groups]
        blocks.append(project_groups(some, trials, tests[:, :, : len(own)]))
    return [
        replace(terms[0], tensor=np.concatenate([t.tensor for t in terms], axis=1).take(places, 1))
        for terms in zip(*blocks, strict=True)
    ]


def project_groups(
    groups: Sequence[PolynomialTerm],
    trials: Array,
    tests: Array,
    single: bool = False,
    symmetric: bool = False,
) -> list[Polynomial]:
    """Project polynomial terms on the modes, as one exact tensor for each degree. Collective.

    Args:
        single: A large term of degree one may be in single precision.
        symmetric: The form is symmetric, and the tests are the trials after the first.
    """
    terms = []
    slots: dict[PolynomialTerm, Array] = {}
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
        own = [group for group in groups if group.domain is domain]
        # Each tile adds to the whole tensor, so tiles that many rows make small would be slow.
        first = next(domain.tiles(trials, tests), None)
        larger = 2 * min(g.step(first) for g in own) if first and len(domain.rows) > 1 else 1
        add = functools.partial(_tensors, own, slots, symmetric)
        for tensors in domain.shared(add, trials, tests, 0, larger):
            for group, tensor in zip(own, tensors, strict=True):
                slots[group] += tensor
        poll(domain.points.mesh.comm)
    for term in terms:
        term.tensor = symmetrized(allreduce(groups[0].domain.points.mesh.comm, term.tensor))
        if symmetric and term.degree == 1:
            mirror(term.tensor)
    return terms


def _tensors(
    groups: Sequence[PolynomialTerm],
    like: dict[PolynomialTerm, Array],
    symmetric: bool,
    tiles: Iterator[Tile],
) -> list[Array]:
    """Return each term's tensor over some tiles."""
    tensors = [np.zeros(like[group].shape, like[group].dtype) for group in groups]
    for tile in tiles:
        for group, tensor in zip(groups, tensors, strict=True):
            group.add(tile, tensor, symmetric and group.degree == 1)
    return tensors
