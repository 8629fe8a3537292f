"""Random Dirichlet and initial values, as terms of the residual."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from dolfinx import fem
from ufl.classes import Expr

from .._analysis.integrals import Integrand, lowered
from .._analysis.scalars import Scalarizer
from .._common.arrays import Array
from .._common.spaces import cell_dofs
from .._discrete.data import Interpolant
from .._discrete.forms import Forms
from .._symbolic import graph
from .._symbolic.graph import Symbol
from .parts import Domains, IntegralTerms, Region, symbols_in
from .points import Points
from .tiles import SpaceTimePoints


class Prescribed(NamedTuple):
    """The term -data of a random Dirichlet or initial value, at the rows that it holds for.

    Attributes:
        stage: The number of the stage that it belongs to.
    """

    integrand: Integrand
    region: Region
    rows: list[int]
    stage: int


def data_parts(forms: Forms) -> Iterator[IntegralTerms]:
    """The terms of each random Dirichlet or initial value, over space and time."""
    for integrand, region, rows, _ in random_data(forms):
        yield IntegralTerms(forms, integrand, region(integrand, None, rows, True), affine=False)


def random_data(forms: Forms) -> Iterator[Prescribed]:
    """Each random Dirichlet or initial value, field by field."""
    jobs = [(bc, "stage", forms.conditions[i + 1 :]) for i, bc in enumerate(forms.conditions)]
    jobs += [(start, kind, []) for kind, start in forms.starts.items()]
    for source, kind, later in jobs:
        if isinstance(source, Interpolant) and source.random:
            mine = np.zeros(forms.space.size, dtype=bool)
            mine[source.dofs[source.dofs < forms.space.owned]] = True
            for bc in later:
                mine[bc.dofs] = False
            for space, value in source.fields():
                own = enumerate((forms.stages or [forms])[forms.stage_of(space)].rows)
                rows = [j for j, r in own if r.kind == kind and (kind, r.level) != ("stage", None)]
                if rows and (part := _interpolation_part(forms, space, value, mine, rows)):
                    yield part


def _interpolation_part(
    forms: Forms, space: fem.FunctionSpace, value: Expr, mine: Array, rows: list[int]
) -> Prescribed | None:
    scalarizer = Scalarizer(forms.roles)
    value = lowered(value)
    parts, count = forms.space.parts, math.prod(value.ufl_shape)
    nodes = scalarizer.real_view(value, parts)
    if not any(node.kinds & {"u", *graph.INPUT_KINDS} for node in nodes):
        return None
    reference, dofs = space.element.interpolation_points, cell_dofs(space)
    # Interpolation gives a dof the value from the last cell that holds it.
    flat = dofs.ravel()
    last = np.full(forms.space.size, -1)
    last[flat] = np.arange(len(flat))
    taken = (mine[parts * flat] & (last[flat] == np.arange(len(flat)))).reshape(dofs.shape)
    cells = np.flatnonzero(taken.any(axis=1)).astype(np.int32)
    dofs, taken, shape = dofs[cells], taken[cells], (len(cells), len(reference), count)
    if space.element.interpolation_ident and dofs.shape[1] == len(reference) * count:
        targets = dofs.reshape(*shape, 1), taken.reshape(*shape, 1) * 1.0
    else:
        weights = _moments(forms, space, cells, shape) * taken[:, None, None]
        targets = np.broadcast_to(dofs[:, None, None], weights.shape), weights
    outputs = {
        Symbol("test", component=c // parts, part=c % parts): -node
        for c, node in enumerate(nodes)
        if node is not graph.ZERO
    }

    def region(integrand: Integrand, _: object, rows: Sequence[int], level: bool) -> Domains:
        rule, symbols = (reference, None), symbols_in(integrand)
        points = Points(forms, [cells], rule, symbols, integrand.data, targets)
        domain = SpaceTimePoints(points, rows, level)
        return lambda _: domain

    return Prescribed(Integrand(outputs, scalarizer.data), region, rows, forms.stage_of(space))


def _moments(forms: Forms, space: fem.FunctionSpace, cells: Array, shape: tuple[int, ...]) -> Array:
    """What each component at each point adds to each dof: (cells, points, components, dofs).

    DOLFINx is asked to interpolate each unit value in turn, so its own maps and signs hold.
    """
    whole = fem.Function(forms.space.V)
    function, dofs = fem.Function(space, whole.x), cell_dofs(space)[cells]
    weights = np.zeros((*shape, dofs.shape[1]))
    for point, component in np.ndindex(shape[1:]) if len(cells) else ():
        unit = np.zeros((shape[2], *shape[:2]))
        unit[component, :, point] = 1
        function.interpolate(lambda _, unit=unit: unit.reshape(shape[2], -1), cells)
        weights[:, point, component] = whole.x.array.real[dofs]
    return weights
