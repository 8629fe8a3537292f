"""The tables from which history variables follow, at the nodes of their space."""

import numpy as np
import scipy.sparse
from dolfinx import fem

from .._analysis.integrals import lowered
from .._analysis.scalars import Scalarizer
from .._common.arrays import Array
from .._common.spaces import fields_of
from .._discrete.forms import Forms
from .._discrete.model import FullModel
from .._outputs.times import TimeStencil
from .._samples.history import InternalVariables
from .._symbolic import graph
from .._symbolic.graph import Node, Symbol
from .points import Points


def _updates(forms: Forms) -> tuple[dict[Symbol, Node], dict[Symbol, Node], Scalarizer]:
    """The update and the starting value of each component."""
    scalarizer, history, updates, starts = Scalarizer(forms.roles), forms.history, {}, {}
    for k, (update, start) in enumerate(zip(history.updates, history.starts, strict=True)):
        expression = lowered(update)
        for c, at in enumerate(np.ndindex(start.ufl_shape)):
            s = Symbol("history", k, component=c)
            updates[s], starts[s] = scalarizer(expression, at), scalarizer(start, at)
    return updates, starts, scalarizer


def obstacle(forms: Forms) -> str | None:
    """Why the history cannot be followed node by node, if it cannot."""
    fields = [field for f in forms.history.functions for field in fields_of(f.function_space)]
    if not all(field.element.interpolation_ident for field in fields):
        return "the dofs of a history variable are not point values"
    points = [field.element.interpolation_points for field in fields]
    if not all(x.shape == points[0].shape and np.allclose(x, points[0]) for x in points):
        return "the history variables have different nodes"
    if any(s.gradients for s in graph.symbols_of(_updates(forms)[0].values(), "history")):
        return "an update holds the gradient of a history variable"
    roots = [node for _, integrand in forms.integrands for node in integrand.outputs.values()]
    if any(s.side for s in graph.symbols_of(roots, "history")):
        return "F reads a history variable on both sides of a facet"
    return None


class InternalVariableTables:
    """The updates of the history variables, and what they read at each node. Collective.

    Attributes:
        nodes: How many a cell has.
    """

    def __init__(self, forms: Forms) -> None:
        if reason := obstacle(forms):
            raise NotImplementedError(
                f"History variables cannot be followed on the modes, as {reason}. Put them all in "
                "DG or quadrature spaces of one degree, or use monte_carlo."
            )
        updates, starts, scalarizer = _updates(forms)
        W: fem.FunctionSpace = fields_of(forms.history.functions[0].function_space)[0]
        reference, cells = (
            W.element.interpolation_points,
            np.arange(len(W.dofmap.list), dtype=np.int32),
        )
        read = graph.symbols_of([*updates.values(), *starts.values()])
        read = [s for s in read if s.kind != "history"]
        points = Points(forms, [cells], (reference, None), read, scalarizer.data)
        chunks = list(points.chunks())
        self.nodes, self._forms = len(reference), forms
        self._rows = [
            j for j, r in enumerate(forms.rows) if r.kind == "stage" and r.level is not None
        ]

        self._operators: dict[Symbol, scipy.sparse.csr_matrix] = {}
        self._data: dict[Symbol, Array] = {}
        for s in read if chunks else ():
            if s.kind == "data":
                self._data[s] = np.concatenate([chunk.datum(s) for chunk in chunks])
            elif s.kind in ("u", "field"):
                self._operators[s] = scipy.sparse.vstack([c.on_dofs(s) for c in chunks], "csr")
        self._data |= {s: self._data[node.value] for s, node in starts.items() if chunks}
        self._stencils = {
            order: TimeStencil.of(forms.rows, self._rows, order, level=not order)
            for order in {s.number for s in read if s.kind == "u"}
        }
        shared = {
            s: (forms.evaluation_times if s.kind == "time" else forms.tables[s.number])[
                1, self._rows
            ]
            for s in read
            if s.kind in ("time", "process")
        }
        self.marching = InternalVariables(updates, shared, len(self._rows))
        own = graph.symbols_of(updates.values(), "u", "field", "data")
        self._symbols = [*own, *updates]

    def steps(self, rows: list[int], level: bool) -> Array:
        """How many updates each row has seen: F's own comes after it, and an output's before."""
        return np.searchsorted(self._rows, rows, "right" if level else "left")

    def tables(self, nodes: Array, trials: Array) -> dict[Symbol, Array]:
        """Return the tables for `InternalVariables`, at flat indices into (cells, nodes)."""
        tables = {}
        for s in self._symbols:
            if s.kind == "u":
                stencil, operator = self._stencils[s.number], self._operators[s][nodes]
                used = np.stack([operator @ trials[j] for j in stencil.used])
                tables[s] = stencil(used).transpose(1, 0, 2)
            elif s.kind == "field":
                operator = self._operators[s][nodes]
                dofs = np.unique(operator.indices)
                tables[s] = operator[:, dofs] @ self._forms.inputs[s.number]._modes.rows(dofs)
            else:
                tables[s] = self._data[s][nodes]
        return tables


def not_steppable(model: FullModel) -> str | None:
    """Why a problem with a history has no reduced model, if it has none."""
    if not model.steady_state:
        return "F holds Dt"
    if model.random_data:
        return "a Dirichlet value is random"
    if model.space.field_count > 1:
        return "the space is mixed"
    return obstacle(model.forms)
