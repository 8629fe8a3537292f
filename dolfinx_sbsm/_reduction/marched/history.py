"""A problem's history variables on spatial modes.

A variable whose update is linear, as that of u_old is, stays in the reduced space: it is a sum of
operators on slots, and of shares of the first values. Any other is followed at its nodes.
"""

import itertools
from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from weakref import WeakKeyDictionary, proxy

import basix.ufl
import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem
from ufl.classes import Expr

from ..._analysis.integrals import lowered
from ..._analysis.polynomials import split
from ..._analysis.scalars import Scalarizer, components, differentiated
from ..._common.arrays import Array
from ..._common.parallel import any_rank
from ..._common.spaces import dimension_of, fields_of
from ..._discrete.forms import Forms
from ..._samples.marched.points import NodalHistory
from ..._samples.marched.schedule import PROCESS, RATES, SHARE, TIME, Schedule, signal
from ..._symbolic import graph
from ..._symbolic.graph import ZERO, Node, Symbol
from ..points import Points
from .points import LocalPoints, Maps

type Operator = tuple[tuple[int, Symbol, Node], ...]
"""A linear map from u to a variable: each component, a symbol of u in it, and that one's factor."""
type Sources[K] = dict[K, dict[int, Node]]
"""For each operator, the factor with which it adds each time derivative of u."""

_layouts: WeakKeyDictionary[Forms, "HistoryLayout"] = WeakKeyDictionary()


def layout_of(forms: Forms) -> "HistoryLayout":
    """Return the layout of a problem's history, which is worked out once. Collective."""
    if forms not in _layouts:
        _layouts[forms] = HistoryLayout(proxy(forms))
    return _layouts[forms]


def with_signals(node: Node) -> Node:
    """Return a graph with signals in place of the time and the processes."""
    names = {s: signal(PROCESS, s.number) for s in graph.symbols_of([node], "process")}
    return graph.substitute(
        node, names | {s: signal(TIME, s.number) for s in graph.symbols_of([node], "time")}
    )


class HistoryLayout:
    """Which history variables are linear, and the nodes of every component. Collective.

    Each component, or each part of a complex one, is taken as a scalar function of its own,
    with separate nodes in each cell.

    Attributes:
        schedule: The problem's steps, with the slots and shares of the linear variables.
    """

    def __init__(self, forms: Forms) -> None:
        self._forms, history, mesh = forms, forms.history, forms.space.V.mesh
        self._dimension, scalarizer = dimension_of(mesh), Scalarizer(forms.roles)
        self._parts = parts = forms.space.parts
        self._updates = [
            list(map(with_signals, scalarizer.real_view(update, parts)))
            for update in map(lowered, history.updates)
        ]
        self._data = scalarizer.data
        self._first = np.cumsum([0, *map(len, self._updates)]).tolist()
        own = [
            element
            for f in history.functions
            for element in _scalar_elements(f)
            for _ in range(parts)
        ]
        distinct = list(dict.fromkeys(own))
        self._elements = [distinct.index(element) for element in own]
        self._spaces = [fem.functionspace(mesh, element) for element in distinct]

        found = {k: terms for k in range(len(self._updates)) if (terms := self._linear_terms(k))}
        while others := [k for k, (_, reads) in found.items() if set(reads) - set(found)]:
            found = {k: terms for k, terms in found.items() if k not in others}
        self._linear, reads = set(found), {k: terms[1] for k, terms in found.items()}
        self._slots = _reached([(k, own) for k in found for own in found[k][0]], reads)
        started = [k for k in found if any_rank(mesh.comm, history.starts[k].x.array.any())]
        self._shares = _reached([(k, k) for k in started], reads)
        updates = [
            found[k][0].get(own, {}) | _inherited(self._slots, reads[k], own, RATES)
            for k, own in self._slots
        ]
        self.schedule = Schedule(
            np.array([row.level for row in forms.rows if row.level is not None]),
            forms.scheme,
            forms.rows[0].differences is not None,
            forms.tables,
            updates,
            [_inherited(self._shares, reads[k], start, 0) for k, start in self._shares],
            np.array([k == start for k, start in self._shares], dtype=float),
            forms.series,
        )
        self._maps: dict[tuple[int, int], scipy.sparse.csr_matrix] = {}

    def _linear_terms(self, k: int) -> tuple[Sources[Operator], dict[int, Node]] | None:
        """If variable k's update is linear: what it takes from u, and from each variable."""
        from_u: dict[tuple[Node, int], list[tuple[int, Symbol, Node]]] = defaultdict(list)
        reads: list[dict[int, Node]] = []
        functions = self._forms.history.functions
        for c, parts in enumerate(split(self._updates[k])):
            reads.append({})
            if parts.rest is not ZERO or any(len(m.factors) != 1 for m in parts.terms):
                return None
            for (scalar, (s,)), known in parts.terms.items():
                if s.kind == "u":
                    from_u[scalar, s.number].append((c, s._replace(number=0), known))
                    continue
                plain = not (s.gradients or s.side) and self._place(s) == c and known.op == "number"
                if not plain or functions[s.number].ufl_element() != functions[k].ufl_element():
                    return None
                reads[c][s.number] = reads[c].get(s.number, ZERO) + known * scalar
        if any(own != reads[0] for own in reads):
            return None
        sources: Sources[Operator] = defaultdict(dict)
        for (scalar, order), entries in from_u.items():
            entries.sort(key=lambda entry: entry[:2])
            size = entries[0][2].value if entries[0][2].op == "number" else 1.0
            own = sources[tuple((c, s, _rounded(known / size)) for c, s, known in entries)]
            own[order] = own.get(order, ZERO) + scalar * size
        return dict(sources), reads[0]

    def rewritten(self, node: Node, data: list[Expr]) -> Node:
        """Return a graph in signals, slots and nodal variables. First values join the `data`."""
        names = {}
        for s in graph.symbols_of([node], "history"):
            c, derivative = self._place(s), s.component % self._dimension**s.gradients
            if s.number not in self._linear:
                nodal = s._replace(number=self._first[s.number] + c, component=derivative, part=0)
                names[s] = graph.symbol(nodal)
                continue
            names[s] = ZERO
            for i, (k, operator) in enumerate(self._slots):
                if k == s.number and any(entry[0] == c for entry in operator):
                    names[s] += graph.symbol(s._replace(kind="u", number=RATES + i))
            for i, (k, start) in enumerate(self._shares):
                if k == s.number:
                    datum = differentiated(self._forms.history.starts[start], s.gradients)
                    data += [] if any(datum == known for known in data) else [datum]
                    place = next(n for n, known in enumerate(data) if datum == known)
                    first = graph.symbol(s._replace(kind="data", number=place, gradients=0))
                    names[s] += signal(SHARE, i) * first
        return graph.substitute(with_signals(node), names)

    def _variable(self, s: Symbol) -> int:
        """The number of the scalar variable that a nodal symbol or a slot's symbol reads."""
        if s.kind == "history":
            return s.number
        k = self._slots[s.number - RATES][0]
        return self._first[k] + self._place(s)

    def _place(self, s: Symbol) -> int:
        """Which of a history variable's scalar functions a symbol is of."""
        return s.component // self._dimension**s.gradients * self._parts + s.part

    def fields(self, s: Symbol) -> list[int]:
        """Return the fields of u that a symbol of a slot depends on."""
        own = [s] if s.number < RATES else [u for _, u, _ in self._slots[s.number - RATES][1]]
        return list(map(self._forms.field_of, own))

    def space(self, s: Symbol) -> fem.FunctionSpace | None:
        """Return the scalar space in which a symbol is read, or None if it is not of a history."""
        own = s.kind == "history" or (s.kind == "u" and s.number >= RATES)
        return self._spaces[self._elements[self._variable(s)]] if own else None

    def composed(self, s: Symbol, on_nodes: scipy.sparse.csr_matrix) -> scipy.sparse.csr_matrix:
        """Return a symbol's map from its nodes as it is; for a slot, as one from the dofs of u."""
        return (
            on_nodes if s.kind == "history" else on_nodes @ self._maps[s.number, self._variable(s)]
        )

    def prepare(self, symbols: Sequence[Symbol]) -> None:
        """Work out the maps that `composed` needs for some symbols. Collective."""
        for s in symbols:
            key = s.number, self._variable(s) if self.space(s) else -1
            if s.kind != "u" or key[1] < 0 or key in self._maps:
                continue
            k, operator = self._slots[s.number - RATES]
            entries = [(u, known) for c, u, known in operator if self._first[k] + c == key[1]]
            roots = [graph.symbol(u) * known for u, known in entries]
            nodes = self._nodes(self._elements[key[1]], roots, self._data)
            factors = graph.evaluate([known for _, known in entries], nodes.data.__getitem__)
            self._maps[key] = sum(
                scipy.sparse.diags(np.broadcast_to(factor, nodes.count)) @ nodes.maps[u]
                for (u, _), factor in zip(entries, factors, strict=True)
            )

    def _nodes(self, element: int, roots: list[Node], data: list[Expr]) -> LocalPoints:
        W = self._spaces[element]
        cells, symbols = np.arange(len(W.dofmap.list), dtype=np.int32), graph.symbols_of(roots)
        rule = W.element.interpolation_points, None
        return LocalPoints(Points(self._forms, [cells], rule, symbols, data, history=self), symbols)

    @cached_property
    def _nodal(self) -> dict[int, tuple[LocalPoints, dict[int, tuple[Node, Symbol]]]]:
        """For each element, its nodes, and the update and the first value of its variables."""
        data, found = list(self._data), defaultdict[int, dict[int, tuple[Node, Symbol]]](dict)
        for k in sorted(set(range(len(self._updates))) - self._linear):
            starts = components(self._forms.history.starts[k])
            for c, (start, part) in enumerate(itertools.product(starts, range(self._parts))):
                data += [] if part else [start]
                first, number = Symbol("data", len(data) - 1, part=part), self._first[k] + c
                update = self.rewritten(self._updates[k][c], data)
                found[self._elements[number]][number] = update, first
        roots = {
            element: [node for update, s in own.values() for node in (update, graph.symbol(s))]
            for element, own in found.items()
        }
        return {e: (self._nodes(e, roots[e], data), found[e]) for e in found}

    def followed(self, reads: Maps, basis: Array) -> tuple[Maps, list[NodalHistory]]:
        """Return some maps from nodal variables on the nodes that matter, and their history."""
        if not reads:
            return {}, []
        updates = {k: node for _, own in self._nodal.values() for k, (node, _) in own.items()}
        wanted, needed = {s.number for s in reads}, dict[int, Array]()
        while (
            more := {
                s.number
                for s in graph.symbols_of(map(updates.get, wanted), "history")  # type: ignore[arg-type]
            }
            - wanted
        ):
            wanted |= more
        groups = {
            element: (nodes, [k for k in own if k in wanted])
            for element, (nodes, own) in self._nodal.items()
            if wanted.intersection(own)
        }
        pending, needed = list(reads.items()), {e: np.empty(0, dtype=int) for e in groups}
        while pending:
            s, matrix = pending.pop()
            element = self._elements[s.number]
            if len(new := np.setdiff1d(matrix.indices, needed[element])):
                needed[element], (nodes, own) = np.union1d(needed[element], new), groups[element]
                read = graph.symbols_of([updates[k] for k in own], "history")
                pending += [(other, nodes.maps[other][new]) for other in read]

        def narrowed(maps: Maps) -> Maps:
            return {s: matrix[:, needed[self._elements[s.number]]] for s, matrix in maps.items()}

        return narrowed(reads), [
            NodalHistory(
                {k: nodes.data[self._nodal[e][1][k][1]][needed[e]] for k in own},
                nodes.expressions([updates[k] for k in own], basis, needed[e], narrowed),
            )
            for e, (nodes, own) in groups.items()
        ]


def _scalar_elements(function: fem.Function) -> list[ufl.AbstractFiniteElement]:
    """For each component, an element whose dofs are point values, and that holds it."""
    elements = []
    for field in fields_of(function.function_space):
        element = field.ufl_element()
        while element.sub_elements:
            element = element.sub_elements[0]
        if element.reference_value_shape or not field.element.interpolation_ident:
            degree = element.embedded_superdegree
            element = basix.ufl.element("DG", field.mesh.basix_cell(), degree)
        elements += [element] * int(np.prod(field.value_shape))
    return elements


def _rounded(known: Node) -> Node:
    return graph.number(float(f"{known.value:.14e}")) if known.op == "number" else known


def _reached[T](
    pairs: list[tuple[int, T]], reads: dict[int, dict[int, Node]]
) -> list[tuple[int, T]]:
    """Add to some (variable, part) pairs those of every variable that reads one of them."""
    for source, part in pairs:  # the list grows while it is read
        pairs += [(k, part) for k in reads if source in reads[k] and (k, part) not in pairs]
    return pairs


def _inherited[T](
    pairs: list[tuple[int, T]], reads: dict[int, Node], part: T, first: int
) -> dict[int, Node]:
    """The factor with which a variable takes one part from each pair, by the pair's place."""
    return {first + pairs.index((k, part)): x for k, x in reads.items() if (k, part) in pairs}
