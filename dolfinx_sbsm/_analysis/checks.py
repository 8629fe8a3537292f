"""Refuse, in plain words, forms and data that cannot be solved as written."""

from collections.abc import Iterable, Sequence

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms.analysis import extract_type
from ufl.algorithms.check_arities import ArityMismatch, check_form_arity
from ufl.classes import Expr

from .._common.parallel import any_rank
from .._inputs.inputs import RandomInput
from .integrals import check_arity
from .time_derivative import Marker


def terminals(expression: Expr | ufl.Form) -> list[Expr]:
    """The Functions and Constants in a form or expression, in the order of their creation."""
    found = (extract_type(expression, kind) for kind in (ufl.Coefficient, ufl.Constant))
    return [terminal for group in found for terminal in sorted(group, key=lambda t: t.count())]


def random_inputs(expressions: Iterable[Expr | ufl.Form]) -> list[Expr]:
    """The random inputs in some forms or expressions, in the order of their creation."""
    found = {t._serial: t for e in expressions for t in terminals(e) if isinstance(t, RandomInput)}
    return [found[serial] for serial in sorted(found)]


def holds(expression: Expr | ufl.Form, *wanted: object) -> bool:
    """Whether one of these Functions or Constants is in a form or expression."""
    return any(terminal is one for terminal in terminals(expression) for one in wanted)


def check_terminals(expression: Expr | ufl.Form, own: Sequence[fem.Function], what: str) -> None:
    """Refuse other meshes, and Functions that alias an input or one of `own`. Collective."""
    mesh, inputs = own[0].function_space.mesh, random_inputs([expression])
    for one in inputs:
        if one._mesh is not mesh:
            raise ValueError(
                f"The random input {one.name} is on another mesh than u. Make it on the mesh of u."
            )
    for terminal in terminals(expression):
        if isinstance(terminal, Marker | RandomInput) or any(terminal is f for f in own):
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
        for owner in [*own, *(one for one in inputs if isinstance(one, fem.Function))]:
            if any_rank(mesh.comm, np.may_share_memory(terminal.x.array, owner.x.array)):
                raise ValueError(
                    f"{what} holds a Function from .sub() or .split() of {owner.name}, which UFL "
                    "takes for separate data. Use ufl.split(...) or an index instead."
                )
    if any(domain != mesh.ufl_domain() for domain in ufl.domain.extract_domains(expression)):
        raise ValueError(
            f"{what} involves another mesh than that of u. Only one mesh is supported."
        )


def check_residual(form: ufl.Form, test: ufl.Argument, is_complex: bool) -> None:
    """Refuse a lowered residual that is not linear in the test function, or its conjugate."""
    try:
        check_arity(form, [test])
    except ArityMismatch as error:
        raise ValueError(f"Each term of F must be linear in the test function: {error}") from None
    try:
        check_form_arity(form, (test,), True) if is_complex else None
    except ArityMismatch:
        raise ValueError(
            "F is complex, so each term must hold the conjugate of the test function v. Write "
            "ufl.inner(f, v) in place of f * v or ufl.dot(f, v)."
        ) from None


def check_holomorphic(jacobian: ufl.Form, trial: ufl.Argument) -> None:
    """Refuse a complex Jacobian that is no complex matrix."""
    try:
        check_form_arity(jacobian, (ufl.TestFunction(trial.ufl_function_space()), trial), True)
    except ArityMismatch:
        raise ValueError(
            "F holds conj, real or imag of its own unknown, or the unknown second in an inner, so "
            "it has no complex Jacobian. Write that factor in a Function that lags behind: the "
            "unknown itself in Repeat([Stage(a == L, u)]), or a history variable."
        ) from None
