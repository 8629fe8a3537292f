"""Take outputs off the mesh: from a solution's queries to the arrays of its surrogate."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from .._analysis.integrals import integrand_of
from .._common.arrays import Array, Batch, join, select
from .._common.parallel import collective_errors
from .._common.resources import require_memory
from .._inputs.sampling import PILOT_SAMPLES
from .._outputs.kinds import Eigenvalue, Output
from .._outputs.quantities import Integrals, PointValues, Pointwise, Quantity
from .._outputs.times import stage_at
from .._reduction.cubature import NonPolynomialTerm
from .._reduction.outputs import ReducedPointwise
from .._reduction.parts import integral_part, project_rows
from .._reduction.tiles import SpaceTimePoints, extract_tables
from .._samples.pencil import Eigensurrogate
from .._samples.stepped import SteppedSystem
from .._samples.terms import Cubature
from .._surrogate.function import SurrogateFunction
from .._surrogate.gradients import Term, value_of
from .._surrogate.outputs import ArrayOutput, Linear, Sums, Values
from .._symbolic import graph
from .._symbolic.graph import Node, Symbol
from .._symbolic.switches import has_threshold
from .data import SolutionData
from .query import Query

type Pilot = Callable[[], tuple[Batch, Array]]
"""Gives samples and their coefficients, for a shortcut to be fitted to."""

_FEW_POINTS = 4096
"""An output is kept at all its points of space and time, if they are no more than this."""
_STRETCH = 2.0
"""Shortcuts also serve samples this many times as far out: beyond those that bring a warning."""
_RULE_SAMPLES = 320
_SHORTCUT = 0.05
"""The share of rtol that a functional's cubature rule may use up."""
_WORST = 10.0
"""At any one sample, it may be off by this multiple of that."""


def surrogate_of(
    data: SolutionData, outputs: Sequence[Output], queries: Sequence[Query]
) -> SurrogateFunction:
    """See `Solution.surrogate`. Collective."""
    surrogate, model = data.expansion.surrogate, data.model
    # A file that is loaded without its problem shows a history by its systems alone.
    stepped = surrogate and any(isinstance(s, SteppedSystem) for s in surrogate.systems)
    if stepped or (model is not None and model.has_history):
        raise ValueError(
            "surrogate does not serve a problem with history variables. Use predict(samples=...)"
            + (", after load(path, comm, problem)." if model is None else ".")
        )
    if surrogate is None:
        raise ValueError(
            "This solution comes from full solves, so it has no reduced model to hand over. Solve "
            "with method='subspace', or use predict(samples=...), which solves each in full."
        )
    inputs = () if model is None else model.forms.inputs
    names = [one.name for one in inputs for _ in range(one.dimension)]
    if isinstance(surrogate, Eigensurrogate):
        columns = [output.k for output in outputs if isinstance(output, Eigenvalue)]
        table = np.eye(surrogate.pencil.count)[None, columns]
        return SurrogateFunction(surrogate, [_linear(table, 0)], names)

    @cache
    def pilot() -> tuple[Batch, Array]:
        batch, lam = data.sample_set.first(PILOT_SAMPLES, True)
        *far, far_lam = (x + (_STRETCH - 1) * (x - x.mean(axis=0)) for x in (*batch, lam))
        mixed = np.arange(2 * len(lam)).reshape(2, -1).T.ravel()
        return select(join([batch, far]), mixed), np.vstack([lam, far_lam])[mixed]

    readings = []
    # With few samples to go by, no point can be ruled out.
    shortcut = pilot if data.sample_set.count >= _RULE_SAMPLES else None
    modes, rtol = data.expansion.modes, data.info.rtol
    for query in queries:
        query.check()
        readings.append(_reading(query.quantity, query.rows, modes, shortcut, rtol))
    return SurrogateFunction(surrogate, readings, names)


def _reading(
    quantity: Quantity, rows: list[int], modes: Array, pilot: Pilot | None, rtol: float
) -> ArrayOutput:
    """An output on some modes, whole on every rank. Collective."""
    if isinstance(quantity, Pointwise):
        reduced = _NodeReader(quantity, rows).on(modes)
        if pilot and reduced.work > _FEW_POINTS and not reduced.thresholds:
            reduced = reduced.shortened(*pilot(), 0.0)
        return reduced.reading()
    if isinstance(quantity, PointValues):
        return _linear(quantity.read(modes, [], rows).transpose(1, 2, 0), quantity.over_time)
    assert isinstance(quantity, Integrals)
    found = _integral_terms(quantity, rows, modes, pilot, _SHORTCUT * rtol)
    terms = [(np.array([i * quantity.width + c]), term) for i, c, term in found]
    return Sums((len(rows), quantity.width), (quantity.over_time, 0), terms)


def _linear(table: Array, over_time: int) -> ArrayOutput:
    """From each coefficient's part in the output: (rows, width, coefficients)."""
    return Linear(table.shape[:2], (over_time, 0), table.reshape(-1, table.shape[2]).copy())


def _integral_terms(
    quantity: Integrals, rows: list[int], modes: Array, pilot: Pilot | None, accuracy: float
) -> list[tuple[int, int, Term]]:
    """Each term, with the place of its row and its component."""
    forms, terms = quantity.model.forms, []
    where = [stage_at(forms.rows, j) for j in rows] if quantity.staged else rows
    ones = np.ones((len(forms.rows), 1, 1))
    for c, form in enumerate(quantity.forms):
        for integral in form.integrals():
            with collective_errors(quantity.model.comm):
                integrand = integrand_of(integral.integrand(), forms.roles)
            part = integral_part(forms, integral, integrand, (where, not quantity.staged))
            groups, remainder = part.sort(1, modes.shape[2])
            exact = project_rows(groups, modes)
            for i, j in enumerate(where):
                own: list[Term] = [replace(t, tensor=t.tensor[:, [i]].copy()) for t in exact]
                if remainder and remainder.domain.count:
                    rest = NonPolynomialTerm(replace(remainder.domain, rows=[j]), remainder.outputs)
                    short = pilot if remainder.domain.count > _FEW_POINTS else None
                    own.append(_rule(rest, modes, ones, short, accuracy))
                terms += [(i, c, term) for term in own]
    return terms


def _rule(
    rest: NonPolynomialTerm, modes: Array, ones: Array, pilot: Pilot | None, accuracy: float
) -> Cubature:
    """A few of the quadrature points if they will do, and else all."""
    nodes, rule = list(rest.outputs.values()), None
    if pilot and not has_threshold(nodes):
        (batch, lam), comm = pilot(), rest.domain.points.mesh.comm
        exact = np.zeros(len(lam))
        for tile in rest.domain.tiles(modes, ones, len(lam)):
            exact += tile.weights[:, 0] @ tile.values(nodes, batch, lam)[0][:, 0]
        exact = comm.allreduce(exact)
        spread, fitted = exact[::2].std(), slice(_RULE_SAMPLES)
        rule = rest.scalar_rule(modes, ones, select(batch, fitted), lam[fitted], accuracy * spread)
        if rule is not None:  # the fit discounts its largest values, which a surrogate is for
            errors = np.abs(value_of(rule, batch, lam)[:, 0] - exact)
            allowed = _WORST * accuracy * (spread + np.abs(exact - np.median(exact)))
            rule = rule if comm.bcast(np.all(errors <= allowed)) else None
    if rule is None:
        tables, weights = _whole(rest.domain, nodes, modes)
        rule = Cubature(nodes, [weights[:, None]], tables, np.zeros(1))
    return rule


def _whole(
    domain: SpaceTimePoints, nodes: list[Node], modes: Array
) -> tuple[dict[Symbol, Array], Array]:
    """The tables and weights at all of a domain's (points, rows)."""
    symbols, inputs = graph.symbols_of(nodes), domain.points.forms.inputs
    width = sum(
        inputs[s.number].dimension if s.kind in graph.INPUT_KINDS else modes.shape[2]
        for s in symbols
    )
    mend = "Ask for fewer time points, or use predict(samples=...)."
    require_memory(domain.points.mesh.comm, 24.0 * domain.count * width, "This surrogate", mend)
    every = [np.arange(np.prod(tile.shape)) for tile in domain.tiles(modes, modes)]
    return extract_tables(domain, modes, modes, 0, every, symbols)


class _NodeReader(ReducedPointwise):
    def reading(self) -> Values:
        """The nodes that it visits, as arrays."""
        quantity, rows = self.quantity, len(self.rows)
        tables, weights = _whole(self._domain, self._nodes, self.modes)
        order = np.arange(len(weights)).reshape(-1, rows)
        if not quantity.sign:  # in the user's order
            places = np.concatenate(quantity.model.comm.allgather(quantity.where.places))
            order = order[np.argsort(places)]
        tables = {s: table[order.T.ravel()] for s, table in tables.items()}
        shape = (rows, len(order) * len(self._nodes))
        return Values(shape, (quantity.over_time, quantity.sign), self._nodes, tables)
