"""The user's statement of the problem, checked."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from .._analysis import checks
from .._analysis.time_derivative import Marker, replace_dt
from .._common.errors import warn
from .._common.parallel import together
from .._common.spaces import fields_of
from .._discrete.data import Prescription, as_expression
from .._discrete.forms import Forms
from .._discrete.model import Model
from .._discrete.schemes import SCHEMES, make_rows
from .._inputs.inputs import RandomInput, is_random
from .._samples import graph
from .._samples.arrays import Array


class Statement:
    """F(u; v) = 0 for every sample of the random inputs. Collective.

    Solving changes neither u, nor t, nor the inputs. Other Functions and Constants in F are
    read when a solve starts.

    Args:
        F: The residual form, `F == 0`, or `a == L` in a TrialFunction.
        u: The unknown. What it holds is the first Newton guess.
        bcs: Conditions made by `fem.dirichletbc` or by `dolfinx_sbsm.dirichletbc`.
        times: The increasing time points, for an F that holds `Dt`.
        t: A `fem.Constant` that stands for time in F and in the data.
        initial: u at the first time point; it may be random. Zero when left out.
        initial_rate: Dt(u) there, for an F that holds `Dt(u, 2)`. Zero when left out.
        scheme: "midpoint" (default) or "backward-euler" for first order in time; "newmark"
            (default) or "central" for second order.

    Attributes:
        inputs: The random inputs, in the order of their creation.
        times: The time points, or None.
        scheme: The scheme, or None.
    """

    def __init__(
        self,
        F: Any,
        u: fem.Function,
        bcs: Sequence[Any] | None = (),
        times: Any = None,
        t: fem.Constant | None = None,
        initial: Any = None,
        initial_rate: Any = None,
        scheme: str | None = None,
    ) -> None:
        form = checks.residual_form(F, u)
        V = u.function_space
        self.comm = V.mesh.comm
        if t is not None and (
            not isinstance(t, fem.Constant) or isinstance(t, RandomInput) or t.ufl_shape
        ):
            raise TypeError("t must be a scalar fem.Constant, such as fem.Constant(mesh, 0.0).")
        with together(V.mesh.comm):
            self.times = None if times is None else _checked_times(times)
            listed = bcs if isinstance(bcs, list | tuple) else [] if bcs is None else [bcs]
            conditions = [_checked_condition(bc, V, t) for bc in listed]
        every = np.arange(len(u.x.array))
        starts = {
            kind: Prescription(as_expression(value, V, name), every, V)
            for kind, name, value in (
                ("value", "initial", initial),
                ("rate", "initial_rate", initial_rate),
            )
            if value is not None
        }
        values = [p.value for p in [*conditions, *starts.values()] if isinstance(p, Prescription)]
        self.inputs = tuple(checks.random_inputs([form, *values]))
        for expression in [form, *values]:
            what = "F" if expression is form else "A boundary or initial value"
            checks.check_terminals(expression, u, list(self.inputs), what)
        if not any(terminal is u for terminal in checks.terminals(form)):
            raise ValueError("F does not hold u. Write the residual in the Function passed as u.")
        if not self.inputs:
            raise ValueError(
                "The problem has no random input. Put a RandomVariable, RandomField, "
                "KarhunenLoeveField or RandomProcess in F or in the data."
            )
        for p in conditions:
            if isinstance(p, Prescription) and any(x is u for x in checks.terminals(p.value)):
                raise ValueError("A Dirichlet value holds u. Impose such a condition weakly, in F.")
        if any(isinstance(x, Marker) for value in values for x in checks.terminals(value)):
            raise ValueError("A boundary or initial value holds Dt. Use initial_rate for Dt(u).")

        rates = [fem.Function(V, name=name) for name in ("Dt(u)", "Dt(u, 2)")]
        timed = [t, *(one for one in self.inputs if one._kind == "process")]
        form = ufl.Form(
            [i.reconstruct(replace_dt(i.integrand(), u, rates, timed)) for i in form.integrals()]
        )
        held = checks.terminals(form)
        order = max(
            (k + 1 for k, rate in enumerate(rates) if any(x is rate for x in held)), default=0
        )
        self.scheme = self._checked_scheme(order, scheme, t, starts)
        self._forms = Forms(
            form,
            u,
            rates,
            order,
            self.inputs,
            t,
            make_rows(self.times, self.scheme),
            conditions,
            starts,
        )
        self._warn_of_constraints(Model(self._forms))

    def _checked_scheme(
        self, order: int, scheme: str | None, t: Any, starts: dict[str, Any]
    ) -> str | None:
        if order and self.times is None:
            raise ValueError("F holds Dt, and no times were given. Pass times=, the time points.")
        if not order:
            if self.times is not None:
                raise ValueError(
                    "times were given, and F holds no Dt(u). Add it, or leave times out."
                )
            if (
                starts
                or scheme
                or t is not None
                or any(one._kind == "process" for one in self.inputs)
            ):
                raise ValueError(
                    "t, initial, initial_rate, scheme and a RandomProcess belong to time-dependent "
                    "problems. Add Dt(u) to F and pass times, or leave them out."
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

    def _warn_of_constraints(self, model: Model) -> None:
        if self.scheme != "midpoint":
            return
        roots = [node for _, integrand in model.integrands for node in integrand.outputs.values()]
        evolving = {
            s.component // model.space.V.mesh.geometry.dim**s.gradients
            for s in graph.symbols_of(roots, "u")
            if s.number
        }
        ends = np.cumsum([np.prod(f.value_shape, dtype=int) for f in fields_of(model.space.V)])
        if len(set(np.searchsorted(ends, sorted(evolving), side="right").tolist())) < len(ends):
            warn(
                "A field of u has no time derivative. Under the midpoint rule it oscillates from "
                "step to step unless its initial value is consistent. Use scheme='backward-euler'."
            )


def _checked_times(times: Any) -> Array:
    points = np.array(times, dtype=float)
    if points.ndim != 1 or len(points) < 2 or not np.isfinite(points).all():
        raise ValueError(
            "times must be two or more finite time points, such as np.linspace(0, 1, 101)."
        )
    if (np.diff(points) <= 0).any():
        n = int(np.argmax(np.diff(points) <= 0))
        raise ValueError(
            f"times must increase strictly, and times[{n + 1}] = {points[n + 1]:g} follows "
            f"{points[n]:g}. Sort them and drop repeats, as np.unique does."
        )
    return points


def _checked_condition(bc: Any, V: Any, t: Any) -> Any:
    if not isinstance(bc, Prescription | fem.DirichletBC):
        raise TypeError(f"bcs must hold conditions made by a dirichletbc function, not {bc!r}.")
    space = bc.space._cpp_object if isinstance(bc, Prescription) else bc.function_space
    if not V._cpp_object.contains(space):
        raise ValueError(
            "A Dirichlet condition is on another space than u. Pass the space of u, or a subspace "
            "of it, as the third argument of dirichletbc."
        )
    if isinstance(bc, fem.DirichletBC) and (
        is_random(bc.g) or (t is not None and bc.g is t._cpp_object)
    ):
        raise ValueError(
            "A random input, or t, was handed to fem.dirichletbc, which would keep it fixed. Use "
            "dolfinx_sbsm.dirichletbc(value, dofs, V) instead."
        )
    return bc


def check_problem(problem: object) -> Statement:
    """Refuse what is not a problem."""
    if not isinstance(problem, Statement):
        raise TypeError(f"Expected a StochasticProblem(F, u, bcs), not a {type(problem).__name__}.")
    return problem


def freeze(problem: Statement) -> Model:
    """The problem with its data as they are now, for one solve and its solution. Collective."""
    return Model(problem._forms)
