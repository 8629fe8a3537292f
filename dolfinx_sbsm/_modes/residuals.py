"""The residual of the user's form at many samples, by the cheapest exact route."""

from collections.abc import Sequence
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives

from .._analysis.integrals import Integrand
from .._common.arrays import Array, Batch, select, spans
from .._common.jit import compile_form
from .._discrete.model import FullModel, Realizations
from .._outputs.times import TimeStencil
from .._reduction.mean_jacobian import MeanJacobian
from .._symbolic import graph
from .._symbolic.graph import INPUT_KINDS, Symbol

_FEWEST_ROWS = 24
"""With fewer, assembling a sample's matrices costs more than assembling each row's residual."""
_COLUMNS = 8
"""Samples that share a line of the cache, and are taken apart together."""


def residuals_at(reference: MeanJacobian, x: Array, batch: Batch) -> Array:
    """R(x[:, :, n]; sample n) for each n. Collective."""
    ensemble_comm = reference.model.ensemble_comm
    return ensemble_comm.columns(
        x.shape[2], lambda c: _residuals(reference, x[:, :, c], select(batch, c))
    )


def _residuals(reference: MeanJacobian, x: Array, batch: Batch) -> Array:
    model = reference.model
    if (
        not (
            model.linear and model.steady_operator and model.random_form and len(x) >= _FEWEST_ROWS
        )
        or model.has_history
    ):
        return reference.residual(x, batch)
    # One sample's matrices serve all its rows, and only the loads are assembled for each.
    result, space = model.residual(x, batch, rows=False), model.space
    rows = [j for j, row in enumerate(model.rows) if row.kind == "stage"]
    orders = range(len(model.forms.unknowns))
    stencils = [TimeStencil.of(model.rows, rows, order, level=False) for order in orders]
    free, loads = ~model.forms.fixed[:, None], _loads(model)
    random = {s.number for _, i in model.integrands for s in _random_slopes(i)}
    kinds = _load_kinds(model)
    moments = rows if kinds & {"time", "process"} else rows[:1]
    matrices: dict[int, scipy.sparse.csr_matrix] = {}
    for span in spans(x.shape[2], _COLUMNS):
        columns = np.moveaxis(x[:, :, span], 2, 0).copy()
        for n, own in enumerate(columns, span.start):
            equation = reference.full.equation(select(batch, slice(n, n + 1)))
            if kinds & INPUT_KINDS or not n:
                load = _assembled(loads, equation.sample, moments, space.size)
            pushed = np.broadcast_to(load, (space.size, len(rows))).copy()
            for o, stencil in enumerate(stencils):
                if o in random or o not in matrices:
                    matrices[o] = equation.local_jacobian(rows[0], [None] * 3, np.eye(3)[o])
                pushed += matrices[o] @ stencil(own[stencil.span]).T
            model.operations.vectors += _FEWEST_ROWS
            own[:] = 0
            own[rows] = (space.halo.gather(pushed) * free).T
        result[:, :, span] += np.moveaxis(columns, 0, 2)
    return result


def _load_kinds(model: FullModel) -> frozenset[str]:
    """The kinds of symbol that F holds at u = 0."""
    nodes = [node for _, integrand in model.integrands for node in integrand.outputs.values()]
    zero = dict.fromkeys(graph.symbols_of(nodes, "u"), graph.ZERO)
    return frozenset[str]().union(*(graph.substitute(node, zero).kinds for node in nodes))


def _random_slopes(integrand: Integrand) -> list[Symbol]:
    return [s for (_, s), node in integrand.partials.items() if node.kinds & INPUT_KINDS]


_LOADS: WeakKeyDictionary[FullModel, fem.Form | None] = WeakKeyDictionary()


def _loads(model: FullModel) -> fem.Form | None:
    """F at u = 0, without the terms that vanish there."""
    if model not in _LOADS:
        zero = {f: ufl.zero(*f.ufl_shape) for f in model.forms.unknowns}
        form = expand_derivatives(ufl.replace(model.forms.form, zero))
        _LOADS[model] = None if form.empty() else compile_form(form)
    return _LOADS[model]


def _assembled(
    form: fem.Form | None, sample: Realizations, rows: Sequence[int], size: int
) -> Array:
    """This rank's part of a form at each row: (dofs, rows)."""
    vectors = np.zeros((len(rows), size))
    for out, j in zip(vectors, rows, strict=True) if form else ():
        sample.load(0, j)
        fem.assemble_vector(out, form)
    return np.ascontiguousarray(vectors.T)
