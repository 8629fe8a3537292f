"""From stages that read each other's latest values to one unknown with a block for each solve.

A stage reads an earlier stage's result from that stage's block, and a later stage's from a history
variable that keeps it from the last step. Inside a `Repeat` it reads the block, as the iteration
ends at a fixed point. The last solve of a Function has the Function itself as its block; any other
block is hidden from the solution's queries.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms.analysis import extract_type
from ufl.classes import Expr

from .._analysis import checks
from .._analysis.time_derivative import replace_dt
from .._common.rewriting import replaced
from .._discrete.data import Condition, Prescription
from .._discrete.snapshot import Posed, PosedStage
from .._discrete.unknown import Unknown
from .._inputs.series import Series
from .._samples.schemes import TimeStep, clock, static_rows
from . import arguments
from .equations import StageEquation, alias, order_of

type Starts = dict[str, dict[fem.Function, Expr]]
"""The initial "value" and "rate" of each Function that is given one."""


class Link(NamedTuple):
    """A stage in a problem's list.

    Attributes:
        group: Is equal for the stages of one `Repeat`.
        limits: That one's rtol and max_iterations, or None outside any.
        once: It is solved at the first time point only, as every stage of a stationary problem is.
    """

    equation: StageEquation
    group: int
    limits: tuple[float, int] | None
    once: bool


@dataclass
class Chain:
    """Builds the `Posed` of some stages. Collective.

    Attributes:
        links: Those that are solved once come first.
        functions: Their unknowns, each once, in the order of the user's list.
        orders: For each of those, itself and what stands for its rates in another stage's F.
        timed: All else that varies in time.
    """

    links: list[Link]
    functions: list[fem.Function]
    listed: bool
    orders: Mapping[fem.Function, Sequence[Expr]]
    timed: Sequence[Expr]
    inputs: Sequence[Expr]
    t: fem.Constant | None
    rows: list[TimeStep]
    scheme: str | None
    starts: Starts
    history: dict[fem.Function, Expr]
    deformation: Expr | None
    _made: dict[tuple[str, Expr], Expr] = field(default_factory=dict, init=False)
    _interpolated: dict[fem.Function, Expr] = field(default_factory=dict, init=False)
    _shown: dict[Expr, Expr] = field(default_factory=dict, init=False)

    def __post_init__(self) -> None:
        last = {f: n for n, link in enumerate(self.links) for f in link.equation.functions}
        self._blocks = [
            {f: f if last[f] == n else alias(f) for f in link.equation.functions}
            for n, link in enumerate(self.links)
        ]
        self._dynamic = [f for e, *_ in self.links if e.order for f in e.functions]
        self._updating = np.array([r.kind == "stage" and r.level is not None for r in self.rows])

    def _once(self, kind: str, f: Expr, make: Callable[[], Expr]) -> Expr:
        if (kind, f) not in self._made:
            self._made[kind, f] = make()
        return self._made[kind, f]

    def _series(self, name: str, values: np.ndarray) -> Expr:
        first = self.functions[0]
        return self._once(name, first, lambda: Series(first.function_space.mesh, values))

    def _writers(self, f: Expr) -> list[int]:
        return [n for n, blocks in enumerate(self._blocks) if f in blocks]

    def _before_steps(self, f: fem.Function, n: int | None = None) -> Expr | None:
        """The last result for f of the `once` stages, or of those before stage n, if any."""
        found = [k for k in self._writers(f) if self.links[k].once and (n is None or k < n)]
        return self._blocks[found[-1]][f] if found else None

    def _held(self, f: fem.Function) -> fem.Function:
        """What f starts from if nothing else is said: zero under `Dt`, or else what it holds."""
        zero = any(f is other for other in self._dynamic)
        return self._once("held", f, lambda: fem.Function(f.function_space) if zero else alias(f))

    def _start(self, f: fem.Function, kind: str = "value", n: int | None = None) -> Expr | None:
        """The start of f as stage n sees it, or as the steps do: given, or a `once` result."""
        if f not in self.starts[kind]:
            return self._before_steps(f, n) if kind == "value" else None
        value, read = self.starts[kind][f], {}
        for g in self._unknowns_in(value):
            read[g] = self._before_steps(g)
            if read[g] is not None and n is not None:
                raise ValueError(
                    f"A stage with once=True reads {f.name}, whose initial value holds the result "
                    "of such a stage. Write that result itself in the stage."
                )
            read[g] = self._once("data", g, lambda g=g: alias(g)) if read[g] is None else read[g]  # type: ignore[misc]
        return replaced(value, read)

    def _unknowns_in(self, expression: Expr | ufl.Form) -> list[fem.Function]:
        return [f for f in self.functions if checks.holds(expression, f)]

    def _interpolant(self, f: fem.Function, value: Expr) -> Expr:
        """The interpolant of a start in the space of f: the start itself, or a hidden block."""
        element, held = f.ufl_element(), checks.terminals(value)
        uniform = not extract_type(value, (ufl.Coefficient, ufl.classes.GeometricQuantity))
        exact = element.has_custom_quadrature or (
            value.ufl_element() == element
            if isinstance(value, fem.Function)
            else uniform and element.pullback == ufl.identity_pullback
        )
        varying = checks.holds(value, *self.timed) or any(isinstance(x, Series) for x in held)
        if exact and not (varying and self.scheme):
            return value
        block = self._once("start", f, lambda: fem.Function(f.function_space, name=f.name))
        self._interpolated[block] = value
        return block

    def _started(self, variable: fem.Function, f: fem.Function, value: Expr | None) -> Expr:
        """A history variable that is the start of f until its first update."""
        if value is None:
            return variable
        value, updates = self._interpolant(f, value), np.cumsum(self._updating)
        if not self._updating[0]:  # an output reads the history after the row's update
            fresh = self._series("fresh", updates == 0)
            self._shown[variable] = (1 - fresh) * variable + fresh * value
        first = self._series("first", updates - self._updating == 0)
        return (1 - first) * variable + first * value

    def _last_step(self, f: fem.Function) -> Expr:
        """f as the last step left it."""

        def make() -> Expr:
            variable = alias(self._held(f))
            self.history[variable] = f
            return self._started(variable, f, self._start(f))

        return self._once("last", f, make)

    def _source(self, n: int, f: fem.Function) -> int | None:
        """The stage of this step whose result for f is the latest at stage n, if there is one."""
        link, writers = self.links[n], self._writers(f)
        looped = [k for k in writers if link.limits and self.links[k].group == link.group]
        earlier = [k for k in looped or writers if k < n]
        if earlier and self.links[earlier[-1]].once and not self.links[writers[-1]].once:
            earlier = earlier if link.once else []
        return next(reversed(earlier or looped), None)

    def _latest(self, n: int, f: fem.Function) -> Expr:
        """What stage n reads for an unknown or a history variable."""
        link, writers = self.links[n], self._writers(f)
        if (source := self._source(n, f)) is not None:
            return self._blocks[source][f]
        if not link.once:
            return self._last_step(f) if writers else self._started(f, f, self._start(f))
        final = all(self._writers(own)[-1] == n for own in link.equation.functions)
        if writers and final and writers[0] > n and self.links[writers[0]].once:
            raise ValueError(
                f"A stage reads {f.name} before any stage has solved for it, and is not solved "
                "again. List the stage of that unknown first, or put both in a Repeat."
            )
        start = self._start(f, n=n)
        return self._held(f) if start is None else self._interpolant(f, start)

    def _rate(self, n: int, f: fem.Function) -> Expr:
        """Dt of another stage's unknown: its latest change over a step."""
        if self.links[n].once or self.links[self._writers(f)[-1]].once:
            return ufl.zero(*f.ufl_shape)
        steps = np.array([row.step for row in self.rows])
        over_step, last = self._series("rate", self._updating / steps), self._last_step(f)
        if (source := self._source(n, f)) is not None:
            return over_step * (self._blocks[source][f] - last)
        rate = self._once("rate of", f, lambda: fem.Function(f.function_space))
        self.history[rate] = over_step * (f - last)
        return rate

    def _reads(self, n: int, given: Sequence[fem.Function]) -> dict[Expr, Expr]:
        """What stands in stage n for the other unknowns, their rates and the `given` history."""
        equation, reads = self.links[n].equation, {}
        held = {x for e in [*equation.forms, *equation.boundary] for x in checks.terminals(e)}
        for f in [*self.functions, *given]:
            if f in held and not any(f is own for own in equation.unknown.functions):
                reads[f] = self._latest(n, f)
        for f, (_, rate, acceleration) in self.orders.items():
            own = any(f is g for g in equation.functions)
            if acceleration in held or (rate in held and (own or not self.scheme)):
                raise ValueError(
                    f"A stage holds a time derivative of {f.name} that no stage's scheme gives. "
                    "Write Dt of the stage's own unknown or trial function, or take differences of "
                    "history variables."
                )
            if rate in held:
                reads[rate] = self._rate(n, f)
        return {f: value for f, value in reads.items() if value is not f}

    def _conditions(self, n: int, reads: Mapping[Expr, Expr]) -> list[tuple[int, Condition]]:
        found = []
        for i, bc in self.links[n].equation.conditions:
            if isinstance(bc, Prescription) and (held := self._unknowns_in(bc.value)):
                sources = (self._source(n, f) for f in held)
                if any(k is None or self.links[k].group >= self.links[n].group for k in sources):
                    raise ValueError(
                        "A Dirichlet value holds the unknown of a later stage, or of the same "
                        "Repeat. Impose such a condition weakly, in F."
                    )
                bc = replace(bc, value=replaced(bc.value, reads), origin=bc.origin or bc)
            found.append((i, bc))
        return found

    def _posed(self, n: int, given: Sequence[fem.Function]) -> tuple[Posed, list[ufl.Form]]:
        """Stage n on its own space, and its forms in the test function of each of its blocks."""
        link, reads = self.links[n], self._reads(n, given)
        equation, unknown, starts = link.equation, link.equation.unknown, {}
        for kind in ("value", "rate")[: 0 if link.once else max(1, equation.order)]:
            values = [self._start(f, kind) for f in equation.functions]
            if any(value is not None for value in values):
                starts[kind] = unknown.join(values)
        first = "value" if starts and self.scheme else "stage"
        rows = static_rows(self.rows, first, "kept" if link.once else "stage")
        forms, kernel = [replaced(f, reads) for f in equation.forms], equation.stage._nullspace
        posed = Posed(
            unknown.sum(forms),
            unknown,
            equation.order,
            self.inputs,
            self.t,
            self.rows if equation.order else rows,
            self.scheme if equation.order else None,
            self._conditions(n, reads),
            starts,
            {},
            [] if kernel is None else arguments.kernel(kernel, unknown),
            self.deformation,
            [term.whole for term in equation.terms],
            equation.stage._options,
            constraints=list(equation.stage._constraints.items()),
        )
        return posed, forms

    def _updates(self, unknown: Unknown, given: Sequence[fem.Function]) -> dict[fem.Function, Expr]:
        reads = {f: self._started(f, f, self._start(f)) for f in given}
        reads = {f: value for f, value in reads.items() if value is not f}
        updates = {f: replace_dt(e, unknown.orders, self.timed) for f, e in self.history.items()}
        if order_of(list(updates.values()), unknown.orders) > self._order:
            raise ValueError(
                "An update in history holds a time derivative of u that F does not. Keep the last "
                "u as a history variable, and take the difference."
            )
        return {f: replaced(update, reads) for f, update in updates.items()}

    @property
    def _order(self) -> int:
        return max(link.equation.order for link in self.links)

    def posed(self) -> Posed:
        """Return the whole problem. One stage that needs no hidden block is the problem itself."""
        given, (first, *others) = list(self.history), self.links
        stages = [self._posed(n, given) for n in range(len(self.links))]
        for f in given:  # a start that only an update or an output reads may need a block too
            self._started(f, f, self._start(f))
        only = stages[0][0]
        plain = only.unknown.functions[0] is self.functions[0] and not first.limits
        plain &= len(self.rows) == 1 or not (first.once or (only.starts and not only.order))
        if plain and not (others or self._interpolated):
            only.unknown.listed = self.listed
            history = self._updates(only.unknown, given)
            return replace(only, rows=self.rows, history=history, shown=self._shown)
        return self._joint(stages, given)

    def _joint(
        self, stages: list[tuple[Posed, list[ufl.Form]]], given: list[fem.Function]
    ) -> Posed:
        hidden = [b for blocks in self._blocks for f, b in blocks.items() if b is not f]
        functions = [*self.functions, *hidden, *self._interpolated]
        if any(f.ufl_element().has_custom_quadrature for f in functions):
            raise NotImplementedError(
                "Among several stages, an unknown in a quadrature space is not supported, nor a "
                "start there that varies in time. Make the unknown a history variable."
            )
        joint = Unknown(functions, self.listed, len(self.functions))
        place = {f: i for i, f in enumerate(functions)}
        history, terms, parts = self._updates(joint, given), [], []
        for n, ((posed, forms), link) in enumerate(zip(stages, self.links, strict=True)):
            blocks = [place[b] for b in self._blocks[n].values()]
            names = {
                own: joint.orders[o][i]
                for o, functions in enumerate(posed.unknown.orders)
                for own, i in zip(functions, blocks, strict=True)
            }
            names = (self._at_time_point(joint) if posed.order else {}) | names
            terms.append(joint.sum([replaced(form, names) for form in forms], blocks))
            unknowns = [place[f] for f in link.equation.functions]
            parts.append(PosedStage(posed, terms[-1], blocks, unknowns, link.group, link.limits))
        once = sum(link.once for link in self.links)
        for block, value in self._interpolated.items():
            own = [place[block]]
            part = PosedStage(self._given(block, value), None, own, own, group=-place[block])
            late = checks.holds(value, *functions)
            parts.insert(once * late, part)
            once += 1
        starts = {}
        for kind in ("value", "rate"):
            values: dict[int, Expr] = {}
            for part in (part for part in parts if kind in part.posed.starts):
                values |= zip(
                    part.blocks, part.posed.unknown.parts(part.posed.starts[kind]), strict=True
                )
            if values:
                starts[kind] = joint.join([values.get(i) for i in range(len(functions))])
        static = [f for f in self.functions if not any(f is other for other in self._dynamic)]
        stepping = [f for f in static if not self.links[self._writers(f)[-1]].once]
        return Posed(
            ufl.Form([i for term in terms for i in term.integrals()]),
            joint,
            self._order,
            self.inputs,
            self.t,
            self.rows,
            self.scheme,
            [(part.blocks[i], bc) for part in parts for i, bc in part.posed.conditions],
            starts,
            history,
            [],
            self.deformation,
            terms,
            shown=self._shown,
            constraints=[(x.blocks[i], mpc) for x in parts for i, mpc in x.posed.constraints],
            stages=[
                part._replace(posed=_narrowed(part.posed, [*functions, *history])) for part in parts
            ],
            rateless=[
                joint.orders[o][place[f]] for f in stepping for o in (1, 2) if self._order > 1
            ],
        )

    def _at_time_point(self, joint: Unknown) -> dict[Expr, Expr]:
        """Each block that steps at the step's end, in a scheme that imposes F before that."""
        times, levels = clock(self.rows)
        if np.array_equal(times, levels):
            return {}
        ahead = self._series("ahead", levels - times)
        stepping = {
            b
            for link, own in zip(self.links, self._blocks, strict=True)
            for b in own.values()
            if not link.once
        }
        return {
            u: u + ahead * rate + (ahead**2 / 2 * acceleration if self._order > 1 else 0 * u)
            for u, rate, acceleration in zip(*joint.orders, strict=True)
            if u in stepping
        }

    def _given(self, block: fem.Function, value: Expr) -> Posed:
        """The stage that interpolates a start. Its form is never solved."""
        unknown = Unknown([block], False)
        form = ufl.inner(block, ufl.TestFunction(unknown.V)) * ufl.dx
        rows, starts = static_rows(self.rows, "value", "kept"), {"value": value}
        moved, inputs = self.deformation, self.inputs
        return Posed(form, unknown, 0, inputs, self.t, rows, None, [], starts, {}, [], moved, [])


def _narrowed(posed: Posed, varying: Sequence[fem.Function]) -> Posed:
    """A stage with its own inputs alone, and with all that it reads of the others as history."""
    expressions, own = posed.expressions(), posed.unknown.functions
    held = {x for e in expressions for x in checks.terminals(e)}
    inputs = [one for one in posed.inputs if one in held] or posed.inputs[:1]
    reads = {f: f for f in varying if f in held and not any(f is u for u in own)}
    return replace(posed, inputs=inputs, history=reads)
