"""Random Dirichlet and initial values, as terms of the residual."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes

from .._analysis.integrals import Integrand
from .._analysis.scalars import Scalarizer
from .._common.spaces import cell_dofs
from .._discrete.data import Interpolant
from .._discrete.forms import Forms, constrained
from .._samples import graph
from .._samples.arrays import Array
from .._samples.graph import Symbol
from .parts import Part, symbols_in
from .points import Points
from .tiles import Domain


def data_parts(forms: Forms) -> Iterator[Part]:
    """The term -data of each random Dirichlet or initial value."""
    rows = list(enumerate(forms.rows))
    levels = [j for j, row in rows if row.kind == "stage" and row.level is not None]
    jobs = [(bc, levels, forms.conditions[i + 1 :]) for i, bc in enumerate(forms.conditions)]
    jobs += [(forms.starts[row.kind], [j], []) for j, row in rows if row.kind in forms.starts]
    for source, where, later in jobs:
        if isinstance(source, Interpolant) and source.random:
            mine = np.zeros(forms.space.size, dtype=bool)
            mine[source.dofs[source.dofs < forms.space.owned]] = True
            for bc in later:
                mine[constrained(bc)] = False
            for space, value in source.fields():
                part = _interpolation_part(forms, space, value, mine, where)
                if part is not None:
                    yield part


def _interpolation_part(
    forms: Forms, space: Any, value: Any, mine: Array, rows: list[int]
) -> Part | None:
    scalarizer = Scalarizer(forms.roles)
    value = apply_derivatives(remove_complex_nodes(apply_algebra_lowering(value)))
    nodes = [scalarizer(value, at) for at in np.ndindex(value.ufl_shape)]
    if not any(node.kinds & graph.INPUT_KINDS for node in nodes):
        return None
    reference, dofs = space.element.interpolation_points, cell_dofs(space)
    if not space.element.interpolation_ident or dofs.shape[1] != len(reference) * len(nodes):
        raise NotImplementedError(
            f"The random value {str(value)[:200]} is given in a space whose dofs are not point "
            "values. Impose it weakly, as a term of F."
        )
    # Interpolation gives a dof the value from the last cell that holds it.
    flat = dofs.ravel()
    last = np.full(forms.space.size, -1)
    last[flat] = np.arange(len(flat))
    targets = np.where(mine[flat] & (last[flat] == np.arange(len(flat))), flat, -1)
    targets = targets.reshape(len(dofs), len(reference), len(nodes))
    cells = np.flatnonzero((targets >= 0).any(axis=(1, 2))).astype(np.int32)
    outputs = {
        Symbol("test", component=c): -node for c, node in enumerate(nodes) if node is not graph.ZERO
    }
    integrand = Integrand(outputs, scalarizer.data)
    points = Points(
        forms, [cells], (reference, None), symbols_in(integrand), integrand.data, targets[cells]
    )
    domain = Domain(points, rows, level=True)
    return Part(forms, integrand, lambda _: domain, affine=False)
