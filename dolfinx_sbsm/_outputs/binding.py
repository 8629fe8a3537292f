"""From what a user passes as an output to a `Quantity`, with every refusal made at once."""

import math
from collections.abc import Iterable, Sequence
from typing import cast

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_pre_traversal

from .._analysis.checks import holds, random_inputs
from .._analysis.integrals import lowered
from .._common.spaces import shown_fields
from .._discrete.model import FullModel
from .._inputs.correlation import Inputs
from .._inputs.extras import with_extras
from .._inputs.inputs import RandomInput
from .inside import from_inside
from .kinds import Eigenvalue, Extremum, Field, Output, Point, Reaction
from .nodes import Nodes, default_space, rule_of, same_points
from .quantities import Integrals, PointValues, Pointwise, Quantity, points_label
from .reactions import unit_test_functions

_LONGEST_LABEL = 20
_ON_FACETS = (ufl.classes.GeometricFacetQuantity, ufl.classes.Restricted)


def listed(outputs: object) -> list[Output]:
    """The user's `outputs`, as a list."""
    if isinstance(outputs, Point | Field | Extremum | Reaction | ufl.Form):
        return [outputs]
    if isinstance(outputs, Expr | str | dict) or not isinstance(outputs, Iterable):
        raise TypeError(
            "outputs must be a list of points, functionals and outputs such as "
            "Point(expression, x), for example [(0.5, 0.5)]."
        )
    return list(outputs)


def needs_problem(output: Output) -> bool:
    """Whether the output holds UFL."""
    if isinstance(output, Extremum):
        return needs_problem(output.what)
    return isinstance(output, Point | Field | Reaction | ufl.Form | Expr)


def expressions_of(output: Output) -> list[Expr | ufl.Form]:
    """The UFL that the user wrote in an output."""
    if isinstance(output, Extremum):
        return expressions_of(output.what)
    if isinstance(output, Point | Field):
        return [output.expression]
    return [output] if isinstance(output, ufl.Form) else []


def inputs_for(inputs: Sequence[RandomInput], outputs: Iterable[Output]) -> Inputs:
    """The problem's own inputs, and then those that only these outputs hold."""
    return with_extras(inputs, random_inputs(e for one in outputs for e in expressions_of(one)))


def bind(output: Output, V: fem.FunctionSpace, model: FullModel | None) -> Quantity:
    """The output on the unknown's space V. The model is there if `needs_problem`. Collective."""
    if isinstance(output, Eigenvalue):
        raise TypeError(f"{output} is an output of a StochasticEigenproblem, and this is not one.")
    if isinstance(output, Extremum):
        quantity = _extremum(output, V, model)
    elif model is None or not needs_problem(output):
        sizes = [math.prod(field.value_shape) for field in shown_fields(V)]
        return PointValues(V, cast(npt.ArrayLike, output), np.repeat(np.arange(len(sizes)), sizes))
    elif isinstance(output, Point):
        expression = _adopted(output.expression, model)
        where = from_inside(Nodes.at(V.mesh, output.x, expression), expression, model.forms, None)
        label = f"{_named(output.expression, 'value')} at {points_label(output.x)}"
        quantity = Pointwise(model, expression, where, 0, label)
    elif isinstance(output, Field):
        quantity = _field(output, model, 0, _named(output.expression, "field"))
    elif isinstance(output, Reaction):
        quantity = _reaction(output, model)
    elif isinstance(output, ufl.Form) and not output.arguments():
        return Integrals(model, [_adopted(output, model)], (), "functional")
    else:
        raise TypeError(
            "A functional must be a UFL 0-form: a scalar integrand times a measure, such as "
            "u * ufl.dx, with no test or trial function. To read an expression that has no "
            "measure, put it in Point(expression, x), Field or Maximum."
        )
    quantity.label = output.name or quantity.label
    return quantity


def _named(expression: Expr, otherwise: str) -> str:
    if len(list(unique_pre_traversal(expression))) > _LONGEST_LABEL:  # its text may be huge
        return otherwise
    text = str(expression)
    return text if len(text) <= _LONGEST_LABEL else otherwise


def _adopted[T: (Expr, ufl.Form)](given: T, model: FullModel) -> T:
    adopted = model.forms.adopt(given, "The output")
    if isinstance(adopted, ufl.Form):
        return adopted
    expression = lowered(adopted)
    if any(isinstance(node, _ON_FACETS) for node in unique_pre_traversal(expression)):
        raise ValueError(
            "The output holds a facet normal or area, or takes one side of a facet, which only an "
            "integral over ds or dS can. Write the normal as a vector, or ask for that integral."
        )
    if not ufl.domain.extract_domains(expression):  # literals alone: FFCx needs a mesh
        return expression + fem.Constant(model.space.V.mesh, np.zeros(expression.ufl_shape))
    return expression


def _field(field: Field, model: FullModel, sign: int, label: str) -> Pointwise:
    mesh, expression = model.space.V.mesh, _adopted(field.expression, model)
    if field.W is not None and field.W.mesh is not mesh:
        raise ValueError("W is on another mesh than u. Make it on the mesh of u, or leave it out.")
    W = default_space(expression, mesh, bool(sign)) if field.W is None else field.W
    if (rule := rule_of(expression)) and not same_points(rule[0], W.element.interpolation_points):
        raise ValueError(
            "The expression holds a Function in a quadrature space, so it has no values at the "
            "nodes of W. Leave W out."
        )
    where = from_inside(Nodes.of(W), expression, model.forms, label if sign else None)
    return Pointwise(model, expression, where, sign, label)


def _extremum(output: Extremum, V: fem.FunctionSpace, model: FullModel | None) -> Quantity:
    word, what = type(output).__name__.lower(), output.what
    if isinstance(what, Field) and model is not None:
        label = output.name or f"{word} of {what.name or _named(what.expression, 'a field')}"
        quantity: Quantity = _field(what, model, output.sign, label)
    else:
        quantity = bind(what, V, model)
        if quantity.width != 1 or quantity.over_time:
            raise ValueError(
                f"A {word} over time takes one scalar for each time point, and the "
                f"{quantity.label} is not one. Take one component, as in Point(u[0], x)."
            )
        quantity.shape, quantity.label = (), f"{word} of {quantity.label}"
    if output.over_time:
        quantity.over_time, quantity.label = output.sign, f"{quantity.label} over time"
    return quantity


def _reaction(reaction: Reaction, model: FullModel) -> Integrals:
    """F(u; w), where w is one on the condition's dofs of one component."""
    forms = model.forms
    tests = unit_test_functions(forms, forms.held_by(reaction.bc))
    if not tests:
        raise ValueError(
            "This Dirichlet condition holds no dofs, so it has no Reaction. Check how they were "
            "located; a DG space has none on its facets."
        )
    holders = [n for n, own in enumerate(forms.stages) if own.has_condition(reaction.bc)]
    stage, form = (
        (forms.stages[holders[-1]], forms.parts[holders[-1]]) if holders else (forms, forms.form)
    )
    integrals = [ufl.replace(form, {form.arguments()[0]: w}) for w in tests]
    quantity = Integrals(model, integrals, (len(tests),) * (len(tests) > 1), "reaction")
    quantity.tests = [w.x.array for w in tests]
    # With differences for rates, F is read at the time point, but for the history that it saw.
    quantity.staged = quantity.remembers or not model.rows[0].differences
    if stage.scheme != forms.scheme or stage.rows[-1].kind == "kept":
        timed = [f for f, (kind, _) in forms.roles.items() if kind in ("time", "process")]
        stale = stage.rows[-1].kind == "kept" and holds(form, *timed)
        if stale or (quantity.remembers and forms.rows[-1].time != forms.rows[-1].level):
            raise NotImplementedError(
                "This Reaction is of a stage with once=True that holds t, or of a stage with "
                f"history and no Dt under scheme={forms.scheme!r}. Write it as an integral over ds."
            )
        quantity.staged = quantity.remembers
    return quantity
