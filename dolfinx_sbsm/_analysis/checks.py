"""Refuse, in plain words, forms and data that cannot be solved as written."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms.analysis import extract_type

from .._common.parallel import anywhere
from .._inputs.inputs import RandomInput
from .time_derivative import Marker


def terminals(expression: Any) -> list[Any]:
    """The Functions and Constants in a form or expression, in the order of their creation."""
    found = (extract_type(expression, kind) for kind in (ufl.Coefficient, ufl.Constant))
    return [terminal for group in found for terminal in sorted(group, key=lambda t: t.count())]


def random_inputs(expressions: Iterable[Any]) -> list[Any]:
    """The random inputs in some forms or expressions, in the order of their creation."""
    found = {t._serial: t for e in expressions for t in terminals(e) if isinstance(t, RandomInput)}
    return [found[serial] for serial in sorted(found)]


def residual_form(F: Any, u: Any) -> ufl.Form:
    """F(u; v), from a residual, `F == 0`, `a == L` or a form in a TrialFunction."""
    if not isinstance(u, fem.Function) or isinstance(u, RandomInput):
        raise TypeError(
            f"The unknown u must be a fem.Function, not a {type(u).__name__}. Make it with "
            "u = fem.Function(V), in place of any ufl.TrialFunction."
        )
    if u.x.array.dtype != np.float64:
        raise TypeError(f"u holds {u.x.array.dtype}. Only real float64 problems are supported.")
    sides = [F.lhs, F.rhs] if isinstance(F, ufl.equation.Equation) else [F]
    if len(sides) == 2 and isinstance(sides[1], int | float) and sides[1] == 0:
        sides.pop()
    if not all(isinstance(side, ufl.Form) for side in sides):
        raise TypeError(
            "F must be a UFL form (an integrand times a measure such as ufl.dx), `F == 0` or "
            f"`a == L`, not {type(F).__name__}."
        )
    form = sides[0] if len(sides) == 1 else sides[0] - sides[1]
    arguments = extract_type(form, ufl.Argument)
    if any(a.ufl_function_space() != u.function_space or a.part() is not None for a in arguments):
        raise ValueError(
            "F's test or trial function is not in the space of u. Use one space V for all of them "
            "(a basix mixed element, for a system)."
        )
    trials = [a for a in arguments if a.number() > 0]
    if trials and (len(trials) > 1 or any(t is u for t in terminals(form))):
        raise ValueError(
            "F holds both u and a TrialFunction. Write u in place of the TrialFunction."
        )
    if len(trials) == len(arguments):
        raise ValueError("F has no test function. Multiply each term by v = ufl.TestFunction(V).")
    if trials and not isinstance(F, ufl.equation.Equation):
        raise ValueError(
            "F holds a TrialFunction in place of u. Write the residual in the Function u, or pass "
            "the linear problem as `a == L`."
        )
    return _with_unknown(form, trials[0], u) if trials else form


def _with_unknown(form: ufl.Form, trial: Any, u: Any) -> ufl.Form:
    return ufl.Form(
        [i.reconstruct(ufl.replace(i.integrand(), {trial: u})) for i in form.integrals()]
    )


def check_terminals(expression: Any, u: Any, inputs: list[Any], what: str) -> None:
    """Refuse other meshes, and Functions that alias u or an input. Collective."""
    mesh = u.function_space.mesh
    for one in inputs:
        if one._mesh is not mesh:
            raise ValueError(
                f"The random input {one.name} is on another mesh than u. Make it on the mesh of u."
            )
    for terminal in terminals(expression):
        if isinstance(terminal, Marker | RandomInput) or terminal is u:
            continue
        if not isinstance(terminal, fem.Function | fem.Constant):
            raise TypeError(
                f"{what} holds {terminal}, which has no value. Use a fem.Function or fem.Constant."
            )
        if isinstance(terminal, fem.Constant):
            continue
        if terminal.function_space.mesh is not mesh:
            raise ValueError(
                f"{what} holds the Function {terminal.name}, which is on another mesh than u. "
                "Interpolate it onto the mesh of u."
            )
        for owner in [u, *(one for one in inputs if isinstance(one, fem.Function))]:
            if anywhere(mesh.comm, np.may_share_memory(terminal.x.array, owner.x.array)):
                raise ValueError(
                    f"{what} holds a Function from .sub() or .split() of {owner.name}, which UFL "
                    "takes for separate data. Use ufl.split(...) or an index instead."
                )
    if any(domain != mesh.ufl_domain() for domain in ufl.domain.extract_domains(expression)):
        raise ValueError(
            f"{what} involves another mesh than that of u. Only one mesh is supported."
        )
