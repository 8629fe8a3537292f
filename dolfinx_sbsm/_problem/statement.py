"""The user's statement of the problem, checked."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Self, cast

import numpy.typing as npt
import ufl
from dolfinx import fem
from ufl.classes import Expr

from .._analysis import checks, residual
from .._analysis.displacement import checked_displacement
from .._common.errors import warn
from .._common.parallel import any_rank, collective_errors
from .._discrete.constraints import MultiPointConstraint
from .._discrete.data import Value, Values
from .._discrete.forms import Forms
from .._discrete.model import FullModel
from .._discrete.snapshot import Posed, Snapshot
from .._discrete.staged import model_of
from .._inputs.correlation import Correlations, Inputs, correlate, with_partners
from .._inputs.frozen import warn_of_frozen_inputs
from .._inputs.inputs import RandomVariable
from .._inputs.series import Series
from .._samples.schemes import SCHEMES, make_rows
from . import arguments, design
from .chain import Chain, Link, Starts
from .equations import StageEquation, check_value
from .pitfalls import (
    warn_of_a_step_ahead,
    warn_of_changed_callables,
    warn_of_constraints,
    warn_of_copies,
    warn_of_the_first_time,
)
from .stages import Conditions, Repeat, Residual, Solve, listed_stages, refuse_unsolved

type Start = Value | Mapping[fem.Function, Value] | None


class Statement:
    """F(u; v) = 0 for every sample of the random inputs. Collective.

    Solving changes nothing of the user's. Functions, Constants, boundary values and callables
    are read when a solve starts, and no later edit changes its solution.

    Args:
        F: The residual form, `F == 0`, or `a == L` in a TrialFunction. For blocks, that on a
            `ufl.MixedFunctionSpace`, a list of residuals or equations, which are solved together,
            or the pair (a, L) of nested lists. For several solves in turn, a list of `Stage` and
            `Repeat`, with no u, bcs, nullspace or mpc.
        u: The unknown, or a list of its blocks. What it holds is the first Newton guess.
        bcs: Conditions made by `fem.dirichletbc` or by `dolfinx_sbsm.dirichletbc`. Blocks that
            share a space need one list for each block.
        times: The increasing time points. If F holds no `Dt` they are load steps: a stationary
            solve at each, the first included.
        t: A `fem.Constant` that stands for time in F and in the data.
        initial: u at the first time point, or a list for blocks; it may be random. Zero when
            left out. {f: value} gives the start of any unknown or history variable, and a value
            may hold the unknown of a `once` stage.
        initial_rate: Dt(u) there, for an F that holds `Dt(u, 2)`. Zero when left out.
        scheme: "midpoint" (default) or "backward-euler" for first order in time; "newmark"
            (default) or "central" for second order.
        nullspace: Functions that span the operator's kernel (for blocks, lists of Functions), or
            a `PETSc.NullSpace`. u is orthogonal to them in L2.
        history: {f: expression}. After each step every Function f takes its expression's value,
            all at once. Each sample has its own f, which starts from what f holds.
        deformation: A vector w in x and the inputs. Each sample's domain is x + w, and F, the
            data and the outputs are written as on it. Points and fields are those of the mesh.
        correlation: {(a, b): rho} joins RandomVariables by a Gaussian copula.
        sweep: (constant, values), for one stationary solve at each value of a `fem.Constant`, such
            as a frequency. Queries take the values as their `time`.
        mpc: A finalised `dolfinx_mpc.MultiPointConstraint` on the space of u. For blocks, it may be
            a list with one, or None, for each.

    Attributes:
        inputs: The random inputs, in the order of their creation.
        times: The time points, or the values of a sweep, or None.
        scheme: The scheme, or None.
    """

    def __init__(
        self,
        F: Residual,
        u: fem.Function | Sequence[fem.Function] | None = None,
        bcs: Conditions = (),
        times: npt.ArrayLike | None = None,
        t: fem.Constant | None = None,
        initial: Start = None,
        initial_rate: Start = None,
        scheme: str | None = None,
        *,
        nullspace: arguments.Kernel | None = None,
        history: Mapping[fem.Function, Expr] | None = None,
        deformation: Expr | None = None,
        correlation: Correlations | None = None,
        sweep: tuple[fem.Constant, npt.ArrayLike] | None = None,
        mpc: MultiPointConstraint | None = None,
    ) -> None:
        self._swept = sweep is not None
        if sweep is not None:
            t, times = arguments.sweep(sweep, times=times, t=t, scheme=scheme, history=history)
        stages: Sequence[Solve | Repeat] | None = listed_stages(F)
        if stages and not (u is None and not bcs and nullspace is None and mpc is None):
            raise TypeError(
                "With stages, u, bcs, nullspace and mpc belong to each Stage. Pass the problem's "
                "other arguments by name: StochasticProblem(stages, times=times, t=t)."
            )
        if t is not None and not arguments.is_plain_scalar(t):
            raise TypeError("t must be a scalar fem.Constant, such as fem.Constant(mesh, 0.0).")
        listed = bool(stages) or isinstance(u, list | tuple)
        stages = stages or [Solve(F, u, bcs, nullspace=nullspace, mpc=mpc)]
        try:
            starts = {"value": initial, "rate": initial_rate}
            self._pose(stages, listed, times, t, starts, scheme, history, deformation, correlation)
            self._forms = self._current(self._posed, None)
        except RecursionError:
            raise ValueError(
                "F or its data is nested too deeply for UFL, as a sum of hundreds of terms is. "
                "Pass a table in time as TimeSeries(mesh, times, values), and one in space as a "
                "fem.Function."
            ) from None
        if self.times is None and residual.is_eigenproblem(F):
            _refuse_without_data(self._forms)
        for forms in self._forms.stages or [self._forms]:
            if forms.scheme == "midpoint":
                warn_of_constraints(forms)
        if not (self.scheme or self._swept) and self.times is not None and self.times[0] == 0:
            warn_of_a_step_ahead(self._forms)
        warn_of_changed_callables(self._forms)

    def _pose(
        self,
        stages: Sequence[Solve | Repeat],
        listed: bool,
        times: npt.ArrayLike | None,
        t: fem.Constant | None,
        initial: Mapping[str, Start],
        scheme: str | None,
        history: Mapping[fem.Function, Expr] | None,
        deformation: Expr | None,
        correlation: Correlations | None,
    ) -> None:
        groups = [(x._stages, x._limits) if isinstance(x, Repeat) else ([x], None) for x in stages]
        unknowns = [f for group, _ in groups for stage in group for f in stage._functions]
        functions = residual.unknown_functions(list(dict.fromkeys(unknowns)))
        mesh = functions[0].function_space.mesh
        self.comm = mesh.comm
        with collective_errors(self.comm):
            self.times = None if times is None else arguments.time_points(times, self._swept)
        links = [
            Link(StageEquation(stage, unknowns, t), n, limits, stage._once or times is None)
            for n, (group, limits) in enumerate(
                groups if times is None else sorted(groups, key=lambda g: not g[0][0]._once)
            )
            for stage in group
        ]
        equations = [link.equation for link in links]
        updates = {} if history is None else arguments.history(history, functions)
        starts = arguments.starts(initial, functions, listed, updates)
        values = [value for own in starts.values() for value in own.values()]
        expressions = [e for one in equations for e in (one.form, *one.boundary)]
        expressions += [*values, *updates.values()]
        if deformation is not None:
            deformation = checked_displacement(deformation, mesh, [t, *functions, *updates])
            checks.check_terminals(deformation, functions, "deformation")
            expressions.append(deformation)
        with collective_errors(self.comm):
            held = with_partners(checks.random_inputs(expressions), correlation)
            self.inputs = correlate(held, correlation)
        own = [*functions, *updates]
        for equation in equations:
            equation.check(list(updates))
        for update in updates.values():
            checks.check_terminals(update, own, "An update in history")
        for value in values:
            check_value(value, own, list(updates))
        refuse_unsolved(expressions, own)
        if not self.inputs:
            raise ValueError(
                "The problem has no random input. Put a RandomVariable, RandomField, "
                "KarhunenLoeveField or RandomProcess in F or in the data."
            )

        timed = [t, *updates, *(one for one in self.inputs if one._kind == "process")]
        orders = {f: [f, *(ufl.Coefficient(f.function_space) for _ in "12")] for f in functions}
        for equation in equations:
            equation.expand(orders, timed)
        held = [x for e in expressions for x in checks.terminals(e)]
        stepped = bool(updates) or any(isinstance(x, Series) for x in held)
        stepped |= any(x is one for x in held for one in timed)
        named = all(isinstance(given, Mapping | None) for given in initial.values())
        if self._swept:
            _check_sweep(links, stepped)
        self.scheme = self._checked_scheme(links, scheme, stepped or t is not None, starts, named)
        rows = make_rows(self.times, self.scheme)
        given = self.inputs, t, rows, self.scheme, starts, updates, deformation
        posed = self._chained(Chain(links, functions, listed, orders, timed, *given))
        self._posed = replace(posed, swept=self._swept)
        warn_of_copies(equations, expressions, own)
        if self.scheme or self.times is None:
            return
        early = [e for one, *_, once in links if once for e in (one.form, *one.boundary)]
        warn_of_the_first_time([*early, *values], t, self.times[0])
        if not (stepped or self._posed.history):
            raise ValueError(
                "times were given, and F holds no Dt(u). Add it, or leave times out. If F steps in "
                "time by itself, as in (u - u_old) / Δt, pass history={u_old: u}. For load steps, "
                "put the Constant that is passed as t in F or in a boundary value."
            )
        if any(residual.looks_ahead(one.stage._F, one.functions) for one in equations):
            warn(
                "An equation of F holds the unknown of a later one. They are solved together, so "
                "that is its value at the same step. For its value at the last step, write each "
                "equation as a Stage, or a Function p_old in its place, with history={p_old: p}."
            )

    def _chained(self, chain: Chain) -> Posed:
        return chain.posed()

    def _checked_scheme(
        self, links: list[Link], scheme: str | None, timed: bool, starts: Starts, named: bool
    ) -> str | None:
        order, started = max(link.equation.order for link in links), any(starts.values())
        if order and self.times is None:
            raise ValueError("F holds Dt, and no times were given. Pass times=, the time points.")
        if self.times is None and (started or scheme or timed):
            raise ValueError(
                "t, initial, initial_rate, scheme, history, a TimeSeries and a RandomProcess "
                "belong to time-dependent problems. Pass times, or leave them out."
            )
        if not order:
            if (started and not named) or scheme or starts["rate"]:
                raise ValueError(
                    "initial, initial_rate or scheme was given, and F holds no Dt(u). Add it, or "
                    "leave them out: the first time point is solved too, and a Function u_old in "
                    "history starts from what it holds. For a random start, pass "
                    "initial={u_old: value}."
                )
            return None
        _check_rates(links, order, starts)
        if scheme not in (None, *SCHEMES[order]):
            raise ValueError(
                f"scheme={scheme!r} does not suit an equation of order {order} in time. "
                f"Use {' or '.join(map(repr, SCHEMES[order]))}."
            )
        return scheme or SCHEMES[order][0]

    def _current(self, posed: Posed, last: Forms | None) -> Forms:
        """The forms with the data as they are now: the `last` ones, if nothing was edited."""
        plain = [bc for _, bc in posed.conditions if isinstance(bc, fem.DirichletBC)]
        solved = [
            *posed.unknown.functions,
            *(f for f, value in posed.history.items() if value is f),
        ]
        warn_of_frozen_inputs(self.inputs, posed.expressions() + plain, solved)
        snapshot = Snapshot(posed)
        return last if last and snapshot.equals(last.snapshot) else Forms(posed, snapshot)

    def _varied(self, variables: Sequence[RandomVariable]) -> Self:
        """A copy with these design variables as its last inputs. Collective."""
        other = copy.copy(self)
        other._posed = design.varied(self._posed, variables)
        other.inputs, other._forms = (
            cast(Inputs, other._posed.inputs),
            self._current(other._posed, None),
        )
        return other

    def _has(self, variable: RandomVariable) -> bool:
        return design.has(self._posed, variable)

    def _frozen(self) -> Forms:
        self._forms = self._current(self._posed, self._forms)
        return self._forms


def _check_sweep(links: list[Link], stepped: bool) -> None:
    if any(link.equation.order for link in links):
        raise ValueError(
            "A sweep makes stationary solves, and F holds Dt. Write iω in its place, or pass times "
            "and t in place of sweep."
        )
    if not stepped:
        raise ValueError(
            "The Constant of sweep is not in F or in a boundary value, so every solve would be the "
            "same. Write those in the Constant itself, and not in its value; a boundary value "
            "needs dolfinx_sbsm.dirichletbc."
        )


def _check_rates(links: list[Link], order: int, starts: Starts) -> None:
    """Refuse time derivatives that one scheme cannot follow."""
    stepping = [f for link in links if not link.once for f in link.equation.functions]
    dynamic = [f for link in links if link.equation.order for f in link.equation.functions]
    if any(link.once and link.equation.order for link in links):
        raise ValueError("A stage with once=True holds Dt of its unknown. Leave one of them out.")
    by_hand = "Write the steps by hand, as in (u - u_old) / Δt with history={u_old: u}."
    if any(link.equation.order not in (0, order) for link in links):
        raise NotImplementedError(
            "One stage is of first order in time and another of second, so no scheme suits both. "
            + by_hand
        )
    if any(sum(f is other for other in stepping) > 1 for f in dynamic):
        raise NotImplementedError(
            f"A stage holds Dt of an unknown that another solves for in the same step. {by_hand}"
        )
    if starts["rate"] and (order == 1 or not set(starts["rate"]) <= set(dynamic)):
        raise ValueError("initial_rate was given, and F holds no Dt(u, 2). Leave it out.")


def _refuse_without_data(forms: Forms) -> None:
    data = any(not isinstance(bc, Values) or bc.values.any() for bc in forms.conditions)
    if not any_rank(forms.space.comm, data):
        raise ValueError(
            "Both sides of `a == L` hold the TrialFunction, and no boundary value drives them, so "
            "u would be zero. Add the load to L. For eigenvalues, use StochasticEigenproblem."
        )


def check_problem(problem: object) -> Statement:
    """Refuse what is not a problem."""
    if not isinstance(problem, Statement):
        raise TypeError(f"Expected a StochasticProblem(F, u, bcs), not a {type(problem).__name__}.")
    return problem


def freeze(problem: Statement) -> FullModel:
    """The problem with its data as they are now, for one solve and its solution. Collective."""
    return model_of(problem._frozen())
