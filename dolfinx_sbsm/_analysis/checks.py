"""Refuse, in plain words, forms and data that cannot be solved as written."""

from collections.abc import Iterable, Sequence

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms.analysis import extract_type
from ufl.classes import Expr

from .._common.parallel import any_rank
from .._inputs.inputs import RandomInput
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
