"""A snapshot of the user's problem, compiled against private placeholders for all that it holds."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives
from ufl.classes import Expr

from .._analysis import checks
from .._analysis.checks import check_holomorphic, check_residual
from .._analysis.deformation import Deformation
from .._analysis.displacement import on_nodes
from .._analysis.integrals import Integrand, grouped, integrand_of, pin_quadrature
from .._analysis.measures import single_points_apart, with_regions
from .._analysis.scalars import shaped
from .._analysis.time_derivative import replace_dt
from .._common.arithmetic import constant, marked
from .._common.arrays import Array
from .._common.errors import warn
from .._common.jit import compile_form
from .._common.parallel import any_rank, collective_errors
from .._common.real_view import real_indices, real_view
from .._common.spaces import dimension_of, fields_of, shown_parts
from .._inputs.series import Series
from .._samples.schemes import clock, time_weights, with_differences
from .._symbolic.graph import Symbol
from .constraints import Constraints
from .counts import OperationCounts
from .data import Called, Condition, Interpolant, Prescription, Values
from .ensemble import EnsembleComm
from .history import Copy, History
from .nullspace import NullSpace
from .snapshot import Posed, Snapshot, copy_of, is_data
from .space import Space
from .supports import at_rest
from .unknown import Unknown

_PROBES = 8
"""A callable is tried at so many time points, to see whether it reads t."""


def _copied(
    f: fem.Function, update: Expr, unknown: Unknown, u: fem.Function, parts: int
) -> Copy | None:
    """If a history variable becomes a block of u: the array of u, and that block's dofs in it."""
    for own, (space, dofs, _) in zip(unknown.functions, unknown.in_view(parts), strict=True):
        if update is own and f.function_space is space:
            return real_view(u.x.array, parts), dofs
    return None


class Forms:
    """A problem with its data as they were at one moment. No later edit reaches it. Collective.

    Args:
        is_complex: Take the values for complex, whatever the snapshot holds.

    Attributes:
        states: The placeholders for u, Dt(u) and Dt(u, 2).
        unknowns: As many of them as F holds.
        placeholders: One each for u or its blocks, t, the inputs and the history variables.
        roles: The (kind, number) of each placeholder.
        form: F in the placeholders, with its quadrature pinned, and pulled back to the mesh.
        deformation: The map from the mesh to each sample's domain, or None.
        stages: The forms of each stage on its own space, if there are several.
        parts: The part of `form` that each stage has; `form` itself where there is one stage.
        stage_integrands: For each of those, each integral with its pointwise integrand.
        integrands: Those of all stages.
        swept: The rows are the values of a sweep.
        expressions: The last that were compiled at some points, as even FFCx's cache is slow.
        ensemble_comm: That of the last model which was shared, for the work on its points.
        guess: The dofs that u held.
        blocks: The blocks of u, or None if it is one Function.
        clocks: The placeholders of t and of each component of a `Series`. Number k has the role
            ("time", k). An output may add to them.
        series: The values of each at each row's `time` and `level`: (2, rows).
        fixed: Which local dofs are Dirichlet dofs.
        conditions: The Dirichlet conditions. Where they overlap, the last one holds.
        starts: The initial "value" and "rate", where given.
        tables: For each process, its modes at each row's `time` and `level`: (2, rows, M).
    """

    def __init__(self, posed: Posed, snapshot: Snapshot, is_complex: bool = False) -> None:
        self._posed, self.snapshot, parts = posed, snapshot, 1 + (is_complex or snapshot.is_complex)
        stages = zip(posed.stages, snapshot.stages, strict=True)
        self.stages = [Forms(stage.posed, own, parts == 2) for stage, own in stages]
        unknown, copies = posed.unknown, snapshot.copies
        V = unknown.V
        self.inputs, self.rows, self.scheme = posed.inputs, posed.rows, posed.scheme
        self.swept, self.expressions = posed.swept, dict[tuple[Expr, bytes], fem.Expression]()
        self.ensemble_comm = EnsembleComm(OperationCounts())
        self.series, self.tables = [clock(self.rows)], snapshot.tables
        self.blocks = unknown.in_view(parts)[: shown_parts(V)] if unknown.listed else None
        self.space = Space(V, time_weights(self.rows), parts)
        guess = unknown.vector([copies[f] for f in unknown.functions])
        self.guess = self.space.halo.share(real_view(guess, parts).copy())
        self._make_stand_ins()
        self.deformation: Deformation | None = None
        if posed.deformation is not None:
            w = on_nodes(self._replaced(posed.deformation, self._mapping), V.mesh, self.roles)
            self.deformation = Deformation(w, V.mesh)

        given = [stage.form for stage in posed.stages] or [posed.form]
        self.parts = [ufl.Form([]) if F is None else self._pinned(F, self._mapping) for F in given]
        self.form = ufl.Form([i for part in self.parts for i in part.integrals()])
        check_residual(self.form, ufl.TestFunction(V), parts == 2)
        self.weights = constant(V.mesh, np.zeros(len(self.unknowns)))
        with collective_errors(self.space.comm):
            self.stage_integrands = [self._integrands(part) for part in self.parts]
        self.integrands = [pair for own in self.stage_integrands for pair in own]
        self.history = History(
            [self.placeholders[f] for f in posed.history],
            [copies[f] for f in posed.history],
            [self._value(e, f.function_space, self._mapping) for f, e in posed.history.items()],
            self.roles,
            [
                _copied(f, update, unknown, self.states[0], parts)
                for f, update in posed.history.items()
            ],
            parts,
        )
        self._compile_data()
        self._warn_of_timed_callables()
        if self.stages:
            if any(stage.rows[0].differences for stage in self.stages):
                self.rows = with_differences(self.rows)
        elif posed.order == 2 and self.rows[2].level is None:  # Newmark's first acceleration
            self.load_time(0)
            inputs = [self.placeholders[one] for one in self.inputs]
            if not at_rest(self.space, self.fixed, self.conditions, self.starts, inputs):
                self.rows = with_differences(self.rows)
        self.constraints = Constraints(self.space, snapshot.constraints, self.fixed)
        self.nullspace = NullSpace(
            self.space,
            snapshot.nullspace,
            self.fixed,
            self.constraints,
            self.deformation is not None,
        )

    def _integrands(self, form: ufl.Form) -> list[tuple[ufl.Integral, Integrand]]:
        found = [(i, integrand_of(i.integrand(), self.roles)) for i in form.integrals()]
        return [pair for pair in found if pair[1].outputs]

    def _make_stand_ins(self) -> None:
        posed, V = self._posed, self.space.V
        names, is_complex = ("u", "Dt(u)", "Dt(u, 2)"), self.space.parts == 2
        self.states = [marked(fem.Function(V, name=name), is_complex) for name in names]
        self.unknowns = self.states[: posed.order + 1]
        self.clocks = [constant(V.mesh, 0.0)]
        self.roles: dict[Expr, tuple[str, int]] = {f: ("u", o) for o, f in enumerate(self.states)}
        self.roles[self.clocks[0]] = ("time", 0)
        values, *rates = (
            dict(zip(blocks, posed.unknown.split(state), strict=True))
            for blocks, state in zip(posed.unknown.orders, self.states, strict=True)
        )
        self.placeholders: dict[Expr, Expr] = values | (
            {} if posed.t is None else {posed.t: self.clocks[0]}
        )
        for i, one in enumerate(self.inputs):
            placeholder = (
                fem.Function(one.function_space, name=one.name)
                if one._kind == "field"
                else constant(V.mesh, 0.0)
            )
            self.placeholders[one], self.roles[placeholder] = placeholder, (one._kind, i)
        for k, f in enumerate(posed.history):
            self.placeholders[f] = placeholder = marked(f.copy(), is_complex)
            self.roles[placeholder] = ("history", k)
        self._mapping = self.snapshot.copies | self.placeholders | rates[0] | rates[1]
        self._mapping |= {
            g: self.placeholders[g] + g._mean for g in self.inputs if g._mean is not None
        }
        designs = ((getattr(one, "_stands_for", None), one) for one in self.inputs)
        self._mapping |= {c: self.placeholders[one] for c, one in designs if c is not None}
        for expression in posed.expressions():
            self._follow_series(expression)

    def _follow_series(self, expression: Expr | ufl.Form) -> None:
        """Give placeholders to the series in an expression that have none yet."""
        for one in checks.terminals(expression):
            if isinstance(one, Series) and one not in self._mapping:
                if len(self.rows) == 1:
                    raise ValueError("A TimeSeries needs a problem in time. Pass times.")
                table, first = (
                    one._table(self.rows).reshape(2, len(self.rows), -1),
                    len(self.clocks),
                )
                for values in np.moveaxis(table, 2, 0):
                    self.clocks.append(constant(self.space.V.mesh, 0.0))
                    self.roles[self.clocks[-1]] = ("time", len(self.series))
                    self.series.append(values.copy())
                self._mapping[one] = shaped(self.clocks[first:], one.ufl_shape)

    def load_time(self, row: int, level: bool = False) -> None:
        """Load t and the series, at the row's time in F or, with `level`, at its time point."""
        for placeholder, values in zip(self.clocks, self.series, strict=True):
            placeholder.value = values[int(level), row]

    def _compile_data(self) -> None:
        V, parts = self.space.V, self.space.parts
        work, every = fem.Function(V), np.arange(self.space.size // parts)

        def compiled(given: Prescription) -> Interpolant:
            value = self._value(given.value, given.space, self._mapping)
            return Interpolant(replace(given, value=value), work, self.roles, parts)

        self.conditions: list[Interpolant | Values] = [
            bc.in_view(parts) if isinstance(bc, Values) else compiled(bc)
            for _, bc in self.snapshot.conditions
        ]
        self.starts = {
            kind: compiled(Prescription(value, every, V))
            for kind, value in self._posed.starts.items()
        }
        self.fixed = self._marked([bc.dofs for bc in self.conditions])
        dofs = np.flatnonzero(self.fixed[::parts]).astype(np.int32)
        self.elimination = [fem.dirichletbc(work, [dofs, dofs], V)]

    def _warn_of_timed_callables(self) -> None:
        """Warn of a callable that reads t: it is interpolated once, and would be frozen in time."""
        t, times = self._posed.t, self.series[0][1]
        values = [bc.value for _, bc in self._posed.conditions if isinstance(bc, Prescription)]
        some = np.quantile(times, np.linspace(0, 1, _PROBES)).tolist()
        if t is not None and any(isinstance(f, Called) and f.reads(t, some) for f in values):
            warn(
                "A Dirichlet value is a callable that reads t. It is called once for a solve, so "
                "the value will not vary in time. Write it in UFL, with t and "
                "ufl.SpatialCoordinate(mesh)."
            )

    def _marked(self, lists: list[Array]) -> Array:
        marks = np.zeros(self.space.size)
        for dofs in lists:
            marks[dofs] = 1
        return self.space.halo.gather(marks) > 0

    @cached_property
    def stage_fields(self) -> list[list[int]]:
        """The fields of u that each stage solves for."""
        posed = self._posed
        ends = np.cumsum([0, *(len(fields_of(block.space)) for block in posed.unknown.blocks)])
        blocks = [stage.blocks for stage in posed.stages] or [[*range(len(ends) - 1)]]
        return [[f for i in own for f in range(ends[i], ends[i + 1])] for own in blocks]

    def field_of(self, s: Symbol) -> int:
        """Return the field that a symbol of u, or of one of its rates, belongs to."""
        V = self.space.V
        ends = np.cumsum([math.prod(field.value_shape) for field in fields_of(V)])
        return int(
            np.searchsorted(ends, s.component // dimension_of(V.mesh) ** s.gradients, "right")
        )

    def stage_of(self, space: fem.FunctionSpace) -> int:
        """Return the number of the stage that solves for a field of u, or a part of one."""
        stages = self._posed.stages if len(self._posed.stages) > 1 else ()
        return next((n for n, s in enumerate(stages) if space.component()[0] in s.blocks), 0)

    def has_condition(self, bc: Condition) -> bool:
        """Return whether one of the user's Dirichlet conditions is among these."""
        return any(given is bc for given, _ in self.snapshot.conditions)

    def held_by(self, bc: Condition) -> Array:
        """Which local dofs one of the user's Dirichlet conditions holds. Collective."""
        found = [frozen.dofs for given, frozen in self.snapshot.conditions if given is bc]
        if not found:
            raise ValueError("This Dirichlet condition is not one of the problem's bcs.")
        return self._marked([real_indices(dofs, self.space.parts) for dofs in found])

    def _replaced(self, expression: Expr, mapping: Mapping[Expr, Expr]) -> Expr:
        # A block becomes part of a Function, with respect to which UFL cannot differentiate.
        split = self.blocks or self.stages
        return ufl.replace(expand_derivatives(expression) if split else expression, mapping)

    def _value(self, value: Expr, V: fem.FunctionSpace, mapping: Mapping[Expr, Expr]) -> Expr:
        """Return the expression to interpolate into V for a prescribed value."""
        value = self._replaced(value, mapping)
        return self.deformation.interpolated(value, V.ufl_element()) if self.deformation else value

    def _pinned(self, form: ufl.Form, mapping: Mapping[Expr, Expr]) -> ufl.Form:
        form = single_points_apart(grouped(self._with_rules(form, mapping)), self.space.V.mesh)
        return self.deformation.form(form) if self.deformation else form

    def _with_rules(self, form: ufl.Form, mapping: Mapping[Expr, Expr]) -> ufl.Form:
        # Pinned first: as a part of the joint Function, a block has the degree of the highest.
        return self._in_placeholders(pin_quadrature(form), mapping)

    def _in_placeholders(self, form: ufl.Form, mapping: Mapping[Expr, Expr]) -> ufl.Form:
        integrals = with_regions(form, self.space.V.mesh, self.snapshot.tags).integrals()
        return ufl.Form([i.reconstruct(self._replaced(i.integrand(), mapping)) for i in integrals])

    def adopt(self, output: Expr | ufl.Form, what: str) -> Expr | ufl.Form:
        """A user's 0-form or expression in the placeholders, with `Dt` expanded. Collective.

        Data that the problem holds has the value of the snapshot. Other data is copied now.
        It is taken on each sample's deformed domain, and pulled back.
        """
        posed, mesh = self._posed, self.space.V.mesh
        self.space.require_unmoved()
        for one in checks.random_inputs([output]):
            if one not in self.placeholders:
                raise ValueError(
                    f"{what} holds the random input {one.name}, which is not in the problem, "
                    "so it has no samples. Use only problem.inputs."
                )
        checks.check_terminals(output, [*posed.unknown.functions, *posed.history], what)
        self._follow_series(output)
        held = checks.terminals(output)
        new = [t for t in held if is_data(t) and t not in self._mapping and t not in self.roles]
        self._warn_of_another_u(held, new, what)
        mapping = self._mapping | {t: copy_of(t, mesh) for t in new}
        timed = [posed.t, *posed.history, *(one for one in self.inputs if one._kind == "process")]

        def expanded(e: Expr) -> Expr:
            e = replace_dt(e, posed.unknown.orders, timed)
            unknown = (f for fs in posed.unknown.orders[posed.order + 1 :] for f in fs)
            if checks.holds(e, *unknown, *posed.rateless):
                raise ValueError(
                    f"{what} holds a time derivative of u that F does not, so it is not known. "
                    "Take differences of u between time points instead."
                )
            return ufl.replace(e, posed.shown) if posed.shown else e

        if not isinstance(output, ufl.Form):
            value = self._replaced(expanded(output), mapping)
            return self.deformation.expression(value) if self.deformation else value
        integrals = [i.reconstruct(expanded(i.integrand())) for i in output.integrals()]
        return self._pinned(ufl.Form(integrals), mapping)

    def _warn_of_another_u(self, held: list[Expr], new: list[Expr], what: str) -> None:
        """Warn of an output that lacks u but holds a Function like it, probably in place of u."""
        posed = self._posed
        own = {*posed.unknown.functions, *posed.history, *self.states}
        if own.intersection(held):
            return
        spaces = [self.space.V, *fields_of(self.space.V), *(f.function_space for f in own)]
        elements = [V.ufl_element() for V in spaces]
        random = any(t in self.placeholders and t is not posed.t for t in held)
        for f in new:
            alike = isinstance(f, fem.Function) and f.ufl_element() in elements
            if alike and not (random and any_rank(self.space.comm, f.x.array.any())):
                warn(
                    f"{what} does not hold the problem's u. It holds another Function of such a "
                    f"space, {f.name}, which is the same for every sample. Write it in the "
                    "Function that was passed to StochasticProblem."
                )

    @cached_property
    def _whole(self) -> ufl.Form:
        """`form` with one list of regions for all stages, as DOLFINx needs it."""
        return self._pinned(self._posed.form, self._mapping) if self.stages else self.form

    @cached_property
    def residual(self) -> fem.Form:
        """The compiled residual form F."""
        return compile_form(self._whole, self.space.parts == 2)

    @cached_property
    def loads(self) -> fem.Form | None:
        """F at u = 0, compiled; None if that is zero."""
        zeros = {f: ufl.zero(*f.ufl_shape) for f in self.unknowns}
        form = expand_derivatives(ufl.replace(self._whole, zeros))
        return None if form.empty() else compile_form(form, self.space.parts == 2)

    @cached_property
    def jacobian(self) -> fem.Form:
        """Σ_o weights[o] dF / d unknowns[o], compiled."""
        trial = ufl.TrialFunction(self.space.V)
        integrals = [
            integral.reconstruct(self.weights[o] * integral.integrand())
            for o, f in enumerate(self.unknowns)
            for integral in expand_derivatives(ufl.derivative(self._whole, f, trial)).integrals()
        ]
        if not integrals:
            raise ValueError(
                "The derivative of F with respect to u is zero, so F does not determine u. Check "
                "that u appears outside the conditions of F's conditionals."
            )
        form, is_complex = ufl.Form(integrals), self.space.parts == 2
        if is_complex:
            check_holomorphic(form, trial)
        return compile_form(form, is_complex)
