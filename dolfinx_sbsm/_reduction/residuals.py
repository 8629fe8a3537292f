"""The residual of the user's form at many samples."""

import numpy as np
import scipy.sparse

from .._common.arrays import Array, Batch, select, spans
from .._discrete.full import SampleEquation
from .._discrete.model import FullModel, Realizations
from .._outputs.times import TimeStencil
from .._symbolic import graph
from .._symbolic.graph import INPUT_KINDS

_COLUMNS = 8
"""Samples that share a line of the cache, and are transposed together."""


class Residuals:
    """Evaluates R(x[:, :, n]; sample n) for each n. Collective.

    A linear operator that is constant in time is assembled once for all time steps of a sample,
    which leaves only the loads to assemble at each step.
    """

    def __init__(self, model: FullModel) -> None:
        self._model = model
        constant = model.linear and model.steady_operator and not model.has_history
        self._by_matrices = constant and len(model.rows) > 1
        if not self._by_matrices:
            return
        self._rows = [j for j, row in enumerate(model.rows) if row.kind == "stage"]
        orders = range(len(model.forms.unknowns))
        self._stencils = [TimeStencil.of(model.rows, self._rows, o, level=False) for o in orders]
        integrands = [integrand for _, integrand in model.integrands]
        self._random_orders = {
            s.number
            for integrand in integrands
            for (_, s), node in integrand.partials.items()
            if node.kinds & INPUT_KINDS
        }
        nodes = [node for integrand in integrands for node in integrand.outputs.values()]
        zero = dict.fromkeys(graph.symbols_of(nodes, "u"), graph.ZERO)
        self._load_kinds = frozenset[str]().union(*(graph.substitute(n, zero).kinds for n in nodes))

    def __call__(self, x: Array, batch: Batch) -> Array:
        model = self._model
        evaluate = self._with_matrices if self._by_matrices else model.residual
        return model.ensemble_comm.columns(
            x.shape[2], lambda own: evaluate(x[:, :, own], select(batch, own))
        )

    def _with_matrices(self, x: Array, batch: Batch) -> Array:
        model, rows = self._model, self._rows
        result, free = model.residual(x, batch, rows=False), ~model.forms.fixed[:, None]
        matrices: dict[int, scipy.sparse.csr_matrix] = {}
        for span in spans(x.shape[2], _COLUMNS):
            columns = np.moveaxis(x[:, :, span], 2, 0).copy()
            for n, own in enumerate(columns, span.start):
                equation = SampleEquation(model, select(batch, slice(n, n + 1)), None)
                if self._load_kinds & INPUT_KINDS or not n:
                    load = self._load(equation.sample)
                local = np.broadcast_to(load, (model.space.size, len(rows))).copy()
                for o, stencil in enumerate(self._stencils):
                    if o in self._random_orders or o not in matrices:
                        matrices[o] = equation.local_jacobian(rows[0], [None] * 3, np.eye(3)[o])
                        model.operations.matrices += 1
                    local += matrices[o] @ stencil(own[stencil.span]).T
                own[:] = 0
                own[rows] = (
                    model.forms.constraints.condensed(model.space.halo.gather(local)) * free
                ).T
            result[:, :, span] += np.moveaxis(columns, 0, 2)
        return result

    def _load(self, sample: Realizations) -> Array:
        """This rank's part of F at u = 0: (dofs, rows), or (dofs, 1) if it is constant in time."""
        rows = self._rows if self._load_kinds & {"time", "process"} else self._rows[:1]
        vectors = np.zeros((len(rows), self._model.space.size))
        for out, j in zip(vectors, rows, strict=True):
            sample.load(0, j)
            self._model.assemble_residual(out, at_zero=True)
        return np.ascontiguousarray(vectors.T)
