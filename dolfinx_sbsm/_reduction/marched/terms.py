"""Sort an integrand into terms that separate in space and time, and project them on modes."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from ..._analysis.integrals import Integrand
from ..._common.arrays import Array, spans
from ..._common.parallel import allreduce
from ..._discrete.forms import Forms
from ..._samples.marched.forms import Term
from ..._samples.terms import Feature, Polynomial
from ..._symbolic import graph
from ..._symbolic.graph import ONE, ZERO, Node, Symbol
from ..coefficients import Interpolation
from ..cubature import NonPolynomialTerm
from ..parts import IntegralTerms, Region, project_groups, symbols_in
from ..tensors import PolynomialTerm
from ..tiles import SpaceTimePoints
from .cubature import Remainder
from .history import layout_of, with_signals
from .points import LocalPoints

_MOST_ENTRIES = 2**17
"""A tensor of a higher degree is read in every iteration. Beyond this size, cubature costs less."""
_UNKNOWN = frozenset({"u", "history"})


class SteppedTerms:
    """One integrand, at the rows where it is read. Collective.

    Args:
        rows: Those rows, and `level` whether it is read at their time points.
        known: Whether loads that hold no random input are wanted.
    """

    def __init__(
        self,
        forms: Forms,
        integrand: Integrand,
        region: Region,
        rows: Array,
        level: bool,
        known: bool,
    ) -> None:
        self._forms, self._rows, self._level = forms, rows, level
        history, data = layout_of(forms), list(integrand.data)
        apart = {test: _apart(node) for test, node in integrand.outputs.items()}
        self._moving: dict[Node, dict[Symbol, Node]] = defaultdict(dict)
        loads = {}
        for test, parts in Integrand(
            {t: load for t, (_, load) in apart.items()}, data
        ).splits.items():
            loads[test] = parts.rest
            for monomial, shape in parts.terms.items():
                uniform = all(s.kind == "process" for s in monomial.factors)
                if uniform and not (known or monomial.node().kinds):
                    continue
                if uniform and shape.kinds == {"data", "time"}:
                    self._moving[with_signals(monomial.node())][test] = shape
                else:
                    loads[test] += shape * monomial.node()
        self._parts = []
        for outputs in ({test: own for test, (own, _) in apart.items()}, loads):
            nodes = {t: history.rewritten(x, data) for t, x in outputs.items() if x is not ZERO}
            own = Integrand(nodes, data)
            domain = region(own, history, [0], level)
            self._parts += [IntegralTerms(forms, own, domain, affine=True)] if nodes else []
        self._shapes = {}
        for scalar, outputs in self._moving.items():
            own = Integrand(outputs, data)
            self._shapes[scalar] = LocalPoints(
                region(own, None, [0], level)(None).points, symbols_in(own)
            )
        self._remainders: dict[int, Remainder] = {}

    def interpolate(self, fit: Callable[[SpaceTimePoints, Node], Interpolation | None]) -> None:
        """Make tensors of what is linear in u, where `fit` serves its coefficients."""
        for part in self._parts:
            part.interpolate(fit)

    def sort(
        self, tests: int, modes: int, fields: Array | None = None
    ) -> tuple[list[PolynomialTerm], list[Remainder]]:
        """Return the terms that are worth a tensor at this size, and the remainders.

        Args:
            fields: The field of each mode, if each is within one.
        """

        def pays(group: PolynomialTerm) -> bool:
            size = modes if fields is None else len(_modes_in([group], fields))
            small = group.degree < 2 or math.prod(group.shape(tests, size)) <= _MOST_ENTRIES
            return small and len(_slots(group)) < 2

        groups, remainders = [], []
        for i, part in enumerate(self._parts):
            exact, rest = part.sort(tests, modes, pays)
            if rest and graph.symbols_of(rest.nodes, *_UNKNOWN):
                exact, rest = _with_whole_fluxes(part, tests, modes)
            groups += exact
            if rest is None or not rest.domain.count:
                continue
            if i not in self._remainders or self._remainders[i].outputs != rest.outputs:
                symbols = [*rest.outputs, *graph.symbols_of(rest.nodes)]
                points = LocalPoints(rest.domain.points, symbols, rest.domain.live)
                self._remainders[i] = Remainder(self._forms.space.comm, points, rest.outputs)
            remainders.append(self._remainders[i])
        return groups, remainders

    def moving_loads(self, tests: Array) -> Iterator[Term]:
        """Yield the loads whose shape changes in time, integrated at each row."""
        series = [values[int(self._level)] for values in self._forms.series]
        for scalar, outputs in self._moving.items():
            points, course = self._shapes[scalar], np.zeros((len(series[0]), tests.shape[1]))
            known = {s: values[:, None] for s, values in points.data.items()}
            for span in spans(len(self._rows), 2**20 // max(1, points.count)):
                rows = self._rows[span]
                known |= {Symbol("time", k): values[rows] for k, values in enumerate(series)}
                shapes = graph.evaluate(list(outputs.values()), known.__getitem__)
                course[rows] = sum(map(points.integrals, outputs, [tests] * len(shapes), shapes))
            yield load(allreduce(self._forms.space.comm, course), scalar)


def _with_whole_fluxes(
    part: IntegralTerms, tests: int, modes: int
) -> tuple[list[PolynomialTerm], NonPolynomialTerm]:
    """Sort an integrand whose remainder holds u, so that its points are visited anyway.

    A flux or a stress then stays whole. Positive weights keep its tangent definite, which they do
    not for a part that softens, such as the plastic correction of an exact elastic stress.
    """
    exact, rest = part.sort(tests, modes, lambda group: group.degree < 2)
    assert rest is not None
    domain, nodes = part.whole
    own = zip(part.slots, nodes, strict=True)
    fluxes = {s: x for s, x in own if s.gradients and rest.outputs.get(s, ZERO).kinds & _UNKNOWN}
    if not fluxes:
        return exact, rest
    others = (replace(g, monomials=[m for m in g.monomials if m[0] not in fluxes]) for g in exact)
    outputs = rest.outputs | fluxes
    outputs = dict(zip(outputs, graph.merged(list(outputs.values())), strict=True))
    whole = NonPolynomialTerm(domain.support(list(outputs.values())), outputs)
    return [group for group in others if group.monomials], whole


def load(course: Array, scalar: Node = ONE) -> Term:
    """Return the load that is a uniform factor times a given vector at each row."""
    steady, signal = _factored(scalar)
    return Term(signal, 0, Polynomial([Feature(steady, ())], np.ones((1, 1))), course)


def projected(
    groups: Sequence[PolynomialTerm], basis: Array, tests: Array, fields: Array | None = None
) -> list[Term]:
    """Return one term for each signal, slot and degree of some groups. Collective."""
    alike: dict[tuple[Node, int, bool], list[PolynomialTerm]] = defaultdict(list)
    for group in groups:
        steady, signal = _factored(group.feature.scalar)
        for slot in _slots(group) or [0]:
            own = [e for e in group.monomials if not group.degree or e[1].factors[0].number == slot]
            feature = group.feature._replace(scalar=steady)
            alike[signal, slot, group.degree > 1].append(
                replace(group, feature=feature, monomials=own)
            )
    terms = []
    for (signal, slot, higher), own_groups in alike.items():
        modes = _modes_in(own_groups, fields) if higher and fields is not None else None
        trials = basis if modes is None else basis[:, modes]
        for polynomial in project_groups(own_groups, trials[None], tests[None]):
            tensor = polynomial.tensor
            if tensor.ndim == 2 and len(tensor) > tensor.shape[1]:  # fewer loads to superpose
                polynomial = replace(polynomial, tensor=np.eye(tensor.shape[1]), mixing=tensor)
            terms.append(Term(signal, slot, polynomial, modes=modes))
    return terms


def _modes_in(groups: Sequence[PolynomialTerm], fields: Array) -> Array:
    """The modes of the fields that some terms hold, or one mode if there are none."""
    layout = layout_of(groups[0].domain.points.forms)
    held = {s for g in groups for _, m, _ in g.monomials for s in m.factors if s.kind == "u"}
    modes = np.flatnonzero(np.isin(fields, [f for s in held for f in layout.fields(s)]))
    return modes if len(modes) else np.zeros(1, dtype=int)


def _slots(group: PolynomialTerm) -> list[int]:
    return sorted({s.number for _, m, _ in group.monomials for s in m.factors if s.kind == "u"})


def _factored(scalar: Node) -> tuple[Node, Node]:
    """Write a uniform factor as a product: of one that holds no signal, and of the rest."""
    if "signal" not in scalar.kinds:
        return scalar, ONE
    if scalar.op not in ("multiply", "divide"):
        return ONE, scalar
    (a, b), (c, d) = map(_factored, scalar.args)
    return graph.apply(scalar.op, a, c), graph.apply(scalar.op, b, d)


def _apart(root: Node) -> tuple[Node, Node]:
    """Write a graph as a sum: of a part that holds u or a history, and of loads."""

    def visit(node: Node, parts: list[tuple[Node, Node]]) -> tuple[Node, Node]:
        if not node.kinds & _UNKNOWN:
            return ZERO, node
        if node.op == "add":
            return parts[0][0] + parts[1][0], parts[0][1] + parts[1][1]
        # A field that multiplies a difference stays whole, or its errors would no longer cancel.
        for k in {"multiply": (0, 1), "divide": (0,)}.get(node.op, ()):
            if not (factor := node.args[1 - k]).kinds & {*_UNKNOWN, "field"}:
                own, loads = (graph.apply(node.op, x, factor) for x in parts[k])
                return (node, ZERO) if loads is ZERO else (own, loads)
        return node, ZERO

    return graph.fold([root], visit)[0]
