"""Warnings for a script that is valid as it stands, but probably does not mean what it says."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import ufl
from dolfinx import fem
from ufl.classes import Expr

from .._analysis.checks import holds, terminals
from .._analysis.integrals import lowered
from .._analysis.scalars import Scalarizer
from .._common.errors import warn
from .._common.parallel import any_rank
from .._discrete.data import Called
from .._discrete.forms import Forms
from .._inputs.series import Series
from .._symbolic import graph
from .equations import StageEquation


def warn_of_copies(
    equations: Sequence[StageEquation],
    expressions: Sequence[Expr | ufl.Form],
    own: Sequence[fem.Function],
) -> None:
    """Warn of a stage whose result nothing reads, where a later one reads an empty Function."""
    for n, equation in enumerate(equations[:-1]):
        if any(holds(e, *equation.functions) for e in expressions if e is not equation.form):
            continue
        for f in (x for later in equations[n + 1 :] for x in terminals(later.form)):
            data = type(f) is fem.Function and not any(f is known for known in own)
            solved = any(f is u for other in equations for u in other.unknown.functions)
            if data and not solved and not any_rank(f.function_space.mesh.comm, f.x.array.any()):
                return warn(
                    f"Nothing reads the result {equation.functions[0].name} of one stage, and a "
                    f"later one reads {f.name}, which is zero. If the script copied that result "
                    "into it, by collapse() or interpolate(), write the unknown itself in the "
                    "later form, with ufl.split for a part. For a zero, use a fem.Constant."
                )


def warn_of_the_first_time(
    early: Sequence[Expr | ufl.Form], t: fem.Constant | None, first: float
) -> None:
    """Warn if what comes before a loop by hand varies in time: it is taken after its first step."""
    held = [x for e in early for x in terminals(e)]
    known = any(isinstance(x, Series) or getattr(x, "_kind", "") == "process" for x in held)
    before = 0.0 if t is None else float(t.value.real)
    if (known or any(x is t for x in held)) and first != before:
        warn(
            "A stage with once=True, or an initial value, varies in time. It is taken at the first "
            f"of the times, {first:g}, and not at {before:g}. If that is the end of a step, write "
            "its value at the start in the place of t. If it is meant, set t.value to it."
        )


def warn_of_constraints(forms: Forms) -> None:
    """Warn of a field with no time derivative under the midpoint rule."""
    roots = [node for _, integrand in forms.integrands for node in integrand.outputs.values()]
    evolving = {forms.field_of(s) for s in graph.symbols_of(roots, "u") if s.number}
    if len(evolving) < forms.space.field_count:
        warn(
            "A field of u has no time derivative. Under the midpoint rule it oscillates from "
            "step to step unless its initial value is consistent. Use scheme='backward-euler'."
        )


def warn_of_a_step_ahead(forms: Forms) -> None:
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


def warn_of_changed_callables(forms: Forms) -> None:
    """Warn of a callable that has changed: lambdas made in a loop all see its last value."""
    pairs = [(f, copy) for f, copy in forms.snapshot.copies.items() if isinstance(f, Called)]
    changed = any(not np.array_equal(f.x.array, g.x.array, equal_nan=True) for f, g in pairs)
    if any_rank(forms.space.comm, changed):
        warn(
            "A callable gives other values now than when it was handed to dirichletbc, and each "
            "solve calls it again. If it was made in a loop, bind the loop's variable: "
            "lambda x, value=value: ..."
        )
