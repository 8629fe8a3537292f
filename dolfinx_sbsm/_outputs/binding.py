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
from .._analysis.measures import entities, with_regions
from .._common.arithmetic import constant
from .._common.arrays import Array
from .._common.parallel import any_rank, collective_errors
from .._common.real_view import real_view, scalars
from .._common.spaces import shown_fields
from .._discrete.model import FullModel
from .._inputs.correlation import Inputs
from .._inputs.extras import with_extras
from .._inputs.inputs import RandomInput
from .composite import Composite
from .inside import from_inside
from .kinds import Derived, Eigenvalue, Extremum, Field, Operand, Output, Point, Reaction
from .nodes import Nodes, default_space, rule_of, same_points
from .quantities import Integrals, PointValues, Pointwise, Quantity, points_label
from .reactions import unit_test_functions

type Levels = Sequence[float | None]

_LONGEST_LABEL = 20
_ON_FACETS = (ufl.classes.GeometricFacetQuantity, ufl.classes.Restricted)


def listed(outputs: object) -> list[Output]:
    """The user's `outputs`, as a list."""
    if isinstance(outputs, Operand | Field | ufl.Form):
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
    if isinstance(output, Derived):
        return any(map(needs_problem, output.outputs))
    return isinstance(output, Point | Field | Reaction | ufl.Form | Expr)


def expressions_of(output: Output) -> list[Expr | ufl.Form]:
    """The UFL that the user wrote in an output."""
    if isinstance(output, Extremum):
        return expressions_of(output.what)
    if isinstance(output, Derived):
        return [e for one in output.outputs for e in expressions_of(one)]
    if isinstance(output, Point | Field):
        return [output.expression]
    return [output] if isinstance(output, ufl.Form) else []


def inputs_for(inputs: Sequence[RandomInput], outputs: Iterable[Output]) -> Inputs:
    """The problem's own inputs, and then those that only these outputs hold."""
    return with_extras(inputs, random_inputs(e for one in outputs for e in expressions_of(one)))


def bind(
    output: Output,
    V: fem.FunctionSpace,
    model: FullModel | None,
    levels: Levels = (),
    parts: int = 1,
) -> Quantity:
    """The output on the unknown's space V. Collective.

    Args:
        model: It is there if `needs_problem`.
        levels: The time of each row, and `parts` those of u, where there may be no model.
    """
    if isinstance(output, Eigenvalue):
        raise TypeError(f"{output} is an output of a StochasticEigenproblem, and this is not one.")
    if model is not None:
        levels, parts = [row.level for row in model.rows], model.space.parts
    if isinstance(output, Derived):
        bound = [bind(one, V, model, levels, parts) for one in output.outputs]
        return Composite(output, bound, levels)
    if isinstance(output, Extremum):
        quantity = _extremum(output, V, model, levels, parts)
    elif model is None or not needs_problem(output):
        sizes = [math.prod(field.value_shape) for field in shown_fields(V)]
        fields = np.repeat(np.arange(len(sizes)), sizes)
        return PointValues(V, cast(npt.ArrayLike, output), fields, parts)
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
        return expression + constant(model.space.V.mesh, np.zeros(expression.ufl_shape))
    return expression


def _field(
    field: Field, model: FullModel, sign: int, label: str, region: ufl.Measure | None = None
) -> Pointwise:
    mesh, expression = model.space.V.mesh, _adopted(field.expression, model)
    if field.W is not None and field.W.mesh is not mesh:
        raise ValueError("W is on another mesh than u. Make it on the mesh of u, or leave it out.")
    W = default_space(expression, mesh, bool(sign)) if field.W is None else field.W
    if (rule := rule_of(expression)) and not same_points(rule[0], W.element.interpolation_points):
        raise ValueError(
            "The expression holds a Function in a quadrature space, so it has no values at the "
            "nodes of W. Leave W out."
        )
    nodes = Nodes.of(W) if region is None else Nodes.within(W, _sides(region, model, label))
    where = from_inside(nodes, expression, model.forms, label if sign else None)
    return Pointwise(model, expression, where, sign, label)


def _sides(measure: ufl.Measure, model: FullModel, label: str) -> Array:
    """Return a measure's (cell, local facet) pairs on this rank, with -1 for a whole cell."""
    mesh, kind = model.space.V.mesh, measure.integral_type()
    if measure.ufl_domain() not in (None, mesh.ufl_domain()):
        raise ValueError(f"The where of the {label} is on another mesh than u. Use that of u.")
    form = with_regions(1 * measure(domain=mesh.ufl_domain()), mesh, model.forms.snapshot.tags)
    with collective_errors(mesh.comm):
        found = np.concatenate(
            [entities(mesh, kind, i.subdomain_data(), i.subdomain_id()) for i in form.integrals()]
        )
    if not any_rank(mesh.comm, len(found)):
        raise ValueError(
            f"The where of the {label} is empty: no {kind.replace('_', ' ')} has the tag "
            f"{measure.subdomain_id()}. Check the tags, and that ds is for the boundary and dS "
            "for the inside."
        )
    return np.column_stack([found, 0 * found - 1]) if kind == "cell" else found.reshape(-1, 2)


def _extremum(
    output: Extremum, V: fem.FunctionSpace, model: FullModel | None, levels: Levels, parts: int
) -> Quantity:
    word, what = type(output).__name__.lower(), output.what
    if isinstance(what, Field) and model is not None:
        label = output.name or f"{word} of {what.name or _named(what.expression, 'a field')}"
        quantity: Quantity = _field(what, model, output.sign, label, output.where)
    else:
        quantity = bind(what, V, model, levels, parts)
        quantity.require_real(f"A {word}")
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
    # Of several stages with this condition, the last one counts.
    n = max((n for n, own in enumerate(forms.stages) if own.has_condition(reaction.bc)), default=0)
    stage, form = (forms.stages or [forms])[n], forms.parts[n]
    held = forms.held_by(reaction.bc) & np.isin(forms.space.field, forms.stage_fields[n])
    tests = unit_test_functions(forms, held[:: forms.space.parts])
    if not tests:
        raise ValueError(
            "This Dirichlet condition holds no dofs, so it has no Reaction. Check how they were "
            "located; a DG space has none on its facets."
        )
    for w in tests:
        tied = forms.constraints.expanded(real_view(w.x.array, forms.space.parts))
        w.x.array[:] = scalars(tied, forms.space.parts)
    integrals = [ufl.replace(form, {form.arguments()[0]: w}) for w in tests]
    quantity = Integrals(model, integrals, (len(tests),) * (len(tests) > 1), "reaction")
    units = (1, 1j)[: (parts := forms.space.parts)]
    quantity.tests = [real_view(unit * w.x.array, parts) for w in tests for unit in units]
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
