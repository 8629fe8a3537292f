"""The user's statement of the problem, checked."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem
from ufl.classes import Expr
from ufl.equation import Equation

from .._analysis import checks, residual
from .._analysis.displacement import checked_displacement
from .._analysis.integrals import lowered, pin_quadrature
from .._analysis.scalars import Scalarizer
from .._analysis.time_derivative import Marker, replace_dt
from .._common.errors import warn
from .._common.parallel import any_rank, collective_errors
from .._common.spaces import dimension_of, fields_of
from .._discrete.data import Called, Condition, Prescription, Value, Values
from .._discrete.forms import Forms
from .._discrete.model import FullModel
from .._discrete.snapshot import Posed, Snapshot
from .._discrete.unknown import Unknown
from .._inputs.correlation import Correlations, correlate
from .._inputs.frozen import warn_of_frozen_inputs
from .._inputs.inputs import RandomInput
from .._samples.schemes import SCHEMES, make_rows
from .._symbolic import graph
from . import arguments


class Statement:
    """F(u; v) = 0 for every sample of the random inputs. Collective.

    Solving changes nothing of the user's. Functions, Constants, boundary values and callables
    are read when a solve starts, and no later edit changes its solution.

    Args:
        F: The residual form, `F == 0`, or `a == L` in a TrialFunction. For blocks, that on a
            `ufl.MixedFunctionSpace`, a list of residuals or equations, which are solved together,
            or the pair (a, L) of nested lists.
        u: The unknown, or a list of its blocks. What it holds is the first Newton guess.
        bcs: Conditions made by `fem.dirichletbc` or by `dolfinx_sbsm.dirichletbc`. Blocks that
            share a space need one list for each block.
        times: The increasing time points. If F holds no `Dt` they are load steps: a stationary
            solve at each, the first included.
        t: A `fem.Constant` that stands for time in F and in the data.
        initial: u at the first time point, or a list for blocks; it may be random. Zero when
            left out.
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

    Attributes:
        inputs: The random inputs, in the order of their creation.
        times: The time points, or None.
        scheme: The scheme, or None.
    """

    def __init__(
        self,
        F: ufl.Form | Equation | Sequence[object],
        u: fem.Function | Sequence[fem.Function],
        bcs: Sequence[Condition] | Sequence[Sequence[Condition]] | None = (),
        times: npt.ArrayLike | None = None,
        t: fem.Constant | None = None,
        initial: Value | None = None,
        initial_rate: Value | None = None,
        scheme: str | None = None,
        *,
        nullspace: arguments.Kernel | None = None,
        history: Mapping[fem.Function, Expr] | None = None,
        deformation: Expr | None = None,
        correlation: Correlations | None = None,
    ) -> None:
        functions = residual.unknown_functions(u)
        terms = residual.residual_terms(F, functions)
        form = ufl.Form([i for term in terms for i in term.whole.integrals()])
        unknown = Unknown(functions, isinstance(u, list | tuple))
        self.comm = unknown.V.mesh.comm
        if t is not None and (
            not isinstance(t, fem.Constant) or isinstance(t, RandomInput) or t.ufl_shape
        ):
            raise TypeError("t must be a scalar fem.Constant, such as fem.Constant(mesh, 0.0).")
        with collective_errors(self.comm):
            self.times = None if times is None else arguments.time_points(times)
            conditions = arguments.conditions(bcs, unknown, t)
        given = {"value": ("initial", initial), "rate": ("initial_rate", initial_rate)}
        starts = {
            kind: arguments.start(value, unknown, name)
            for kind, (name, value) in given.items()
            if value is not None
        }
        updates = {} if history is None else arguments.history(history, unknown)
        boundary = [bc.value for _, bc in conditions if isinstance(bc, Prescription)]
        plain = [bc.g for _, bc in conditions if isinstance(bc, fem.DirichletBC)]
        boundary += [f for f in updates if any(f._cpp_object is g for g in plain)]
        expressions = [form, *boundary, *starts.values(), *updates.values()]
        if deformation is not None:
            deformation = checked_displacement(
                deformation, unknown.V.mesh, [t, *functions, *updates]
            )
            checks.check_terminals(deformation, functions, "deformation")
            expressions.append(deformation)
        with collective_errors(self.comm):
            self.inputs = correlate(checks.random_inputs(expressions), correlation)
        _check_terms(form, functions, boundary, list(starts.values()), updates)
        if not self.inputs:
            raise ValueError(
                "The problem has no random input. Put a RandomVariable, RandomField, "
                "KarhunenLoeveField or RandomProcess in F or in the data."
            )

        timed = [t, *updates, *(one for one in self.inputs if one._kind == "process")]
        forms = [unknown.without_dt(one, timed) for term in terms for one in term.forms]
        form = unknown.sum([pin_quadrature(one) for one in forms])
        updates = {f: replace_dt(e, unknown.orders, timed) for f, e in updates.items()}
        order = _order([form], unknown)
        if _order(list(updates.values()), unknown) > order:
            raise ValueError(
                "An update in history holds a time derivative of u that F does not. Keep the last "
                "u as a history variable, and take the difference."
            )
        stepped = bool(updates) or any(checks.holds(e, *timed) for e in expressions)
        self.scheme = self._checked_scheme(order, scheme, stepped or t is not None, starts)
        if not order and self.times is not None and not stepped:
            raise ValueError(
                "times were given, and F holds no Dt(u). Add it, or leave times out. If F steps in "
                "time by itself, as in (u - u_old) / Δt, pass history={u_old: u}. For load steps, "
                "put the Constant that is passed as t in F or in a boundary value."
            )
        if not order and self.times is not None and residual.looks_ahead(F, functions):
            warn(
                "An equation of F holds the unknown of a later one. They are solved together, so "
                "that is its value at the same step. For its value at the last step, write a "
                "Function p_old in its place, and pass history={p_old: p}."
            )
        self._posed = Posed(
            form,
            unknown,
            order,
            self.inputs,
            t,
            make_rows(self.times, self.scheme),
            self.scheme,
            conditions,
            starts,
            updates,
            [] if nullspace is None else arguments.kernel(nullspace, unknown),
            deformation,
            [term.whole for term in terms],
        )
        self._forms = Forms(self._posed, self._snapshot())
        if self.times is None and residual.is_eigenproblem(F):
            _refuse_without_data(self._forms)
        if self.scheme == "midpoint":
            _warn_of_constraints(self._forms)
        if not order and self.times is not None and self.times[0] == 0:
            _warn_of_a_step_ahead(self._forms)
        _warn_of_changed_callables(self._forms)

    def _checked_scheme(
        self, order: int, scheme: str | None, timed: bool, starts: Mapping[str, Expr]
    ) -> str | None:
        if order and self.times is None:
            raise ValueError("F holds Dt, and no times were given. Pass times=, the time points.")
        if self.times is None and (starts or scheme or timed):
            raise ValueError(
                "t, initial, initial_rate, scheme, history and a RandomProcess belong to "
                "time-dependent problems. Pass times, or leave them out."
            )
        if not order:
            if starts or scheme:
                raise ValueError(
                    "initial, initial_rate or scheme was given, and F holds no Dt(u). Add it, or "
                    "leave them out: the first time point is solved too, and a Function u_old in "
                    "history starts from what it holds. For a random start, write Dt(u) for "
                    "(u - u_old) / Δt, with scheme='backward-euler'; or pass t, and write "
                    "ufl.conditional(t <= times[0], start, u_old) for u_old."
                )
            return None
        if order == 1 and "rate" in starts:
            raise ValueError("initial_rate was given, and F holds no Dt(u, 2). Leave it out.")
        if scheme not in (None, *SCHEMES[order]):
            raise ValueError(
                f"scheme={scheme!r} does not suit an equation of order {order} in time. "
                f"Use {' or '.join(map(repr, SCHEMES[order]))}."
            )
        return scheme or SCHEMES[order][0]

    def _snapshot(self) -> Snapshot:
        posed = self._posed
        plain = [bc for _, bc in posed.conditions if isinstance(bc, fem.DirichletBC)]
        warn_of_frozen_inputs(self.inputs, posed.expressions() + plain, posed.unknown.functions)
        return Snapshot(posed)

    def _frozen(self) -> Forms:
        """The forms with the data as they are now: those of last time, if nothing was edited."""
        snapshot = self._snapshot()
        if not snapshot.equals(self._forms.snapshot):
            self._forms = Forms(self._posed, snapshot)
        return self._forms


def _check_terms(
    form: ufl.Form,
    u: list[fem.Function],
    boundary: list[Expr],
    starts: list[Expr],
    history: Mapping[fem.Function, Expr],
) -> None:
    own = [*u, *history]
    checks.check_terminals(form, own, "F")
    for update in history.values():
        checks.check_terminals(update, own, "An update in history")
    for value in boundary + starts:
        checks.check_terminals(value, own, "A boundary or initial value")
        if any(isinstance(x, Marker) for x in checks.terminals(value)):
            raise ValueError("A boundary or initial value holds Dt. Use initial_rate for Dt(u).")
        if checks.holds(value, *history):
            raise ValueError(
                "A boundary or initial value holds a history variable. Impose it weakly, in F."
            )
    for i, f in enumerate(u):
        if not checks.holds(form, f):
            name = "u" if len(u) == 1 else f"u[{i}]"
            raise ValueError(
                f"F does not hold {name}. Write the residual in the Function passed as {name}."
            )
    if any(checks.holds(value, *u) for value in boundary):
        raise ValueError("A Dirichlet value holds u. Impose such a condition weakly, in F.")


def _order(expressions: list[Expr | ufl.Form], unknown: Unknown) -> int:
    """The highest time derivative of u in some expressions."""
    orders = (o for o in (1, 2) for e in expressions if checks.holds(e, *unknown.orders[o]))
    return max(orders, default=0)


def _refuse_without_data(forms: Forms) -> None:
    data = any(not isinstance(bc, Values) or bc.values.any() for bc in forms.conditions)
    if not any_rank(forms.space.comm, data):
        raise ValueError(
            "Both sides of `a == L` hold the TrialFunction, and no boundary value drives them, so "
            "u would be zero. Add the load to L. For eigenvalues, use StochasticEigenproblem."
        )


def _warn_of_constraints(forms: Forms) -> None:
    V = forms.space.V
    roots = [node for _, integrand in forms.integrands for node in integrand.outputs.values()]
    evolving = {
        s.component // dimension_of(V.mesh) ** s.gradients
        for s in graph.symbols_of(roots, "u")
        if s.number
    }
    ends = np.cumsum([np.prod(f.value_shape, dtype=int) for f in fields_of(V)])
    if len(set(np.searchsorted(ends, sorted(evolving), side="right").tolist())) < len(ends):
        warn(
            "A field of u has no time derivative. Under the midpoint rule it oscillates from "
            "step to step unless its initial value is consistent. Use scheme='backward-euler'."
        )


def _warn_of_a_step_ahead(forms: Forms) -> None:
    """Warn if the last u is in a mass term: load steps read only its gradient, or its trace."""
    cells = [own for integral, own in forms.integrands if integral.integral_type() == "cell"]
    read = graph.symbols_of([node for own in cells for node in own.outputs.values()], "history")
    for k in sorted({s.number for s in read if not s.gradients}):
        update = forms.history.updates[k]
        nodes = map(partial(Scalarizer(forms.roles), lowered(update)), np.ndindex(update.ufl_shape))
        if all(node.op == "symbol" and node.kinds == {"u"} for node in nodes):
            return warn(
                "times starts at 0, and F takes a step from the last u in history. The first time "
                "point is solved too, so each result is one step ahead of its time. If that "
                "Function holds the state at t = 0, pass times[1:]."
            )


def _warn_of_changed_callables(forms: Forms) -> None:
    """Warn of a callable that has changed: lambdas made in a loop all see its last value."""
    pairs = [(f, copy) for f, copy in forms.snapshot.copies.items() if isinstance(f, Called)]
    changed = any(not np.array_equal(f.x.array, g.x.array, equal_nan=True) for f, g in pairs)
    if any_rank(forms.space.comm, changed):
        warn(
            "A callable gives other values now than when it was handed to dirichletbc, and each "
            "solve calls it again. If it was made in a loop, bind the loop's variable: "
            "lambda x, value=value: ..."
        )


def check_problem(problem: object) -> Statement:
    """Refuse what is not a problem."""
    if not isinstance(problem, Statement):
        raise TypeError(f"Expected a StochasticProblem(F, u, bcs), not a {type(problem).__name__}.")
    return problem


def freeze(problem: Statement) -> FullModel:
    """The problem with its data as they are now, for one solve and its solution. Collective."""
    return FullModel(problem._frozen())
