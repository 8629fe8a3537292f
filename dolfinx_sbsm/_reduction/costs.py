"""What the deterministic operations cost, in nominal seconds, and what a solve has spent."""

import math

import numpy as np

from .._discrete.counts import OperationCounts
from .._discrete.model import FullModel
from .._outputs.full_solves import FullSolves
from .._samples.rates import CALL, ENTRY, SMALL_FLOP
from .._symbolic import graph
from .points import quadrature_rule

_CELL, _INSERTION = 6e-8, 8e-9
"""Seconds to visit a cell, and to add one entry to a sparse matrix."""
_SPARSE_FLOP, _FRONTAL_FLOP = 5e-10, 8e-11
"""Seconds per operation of a sparse factorisation: a small one, and one with dense fronts."""
_SLOW, _SLOW_FLOPS = {"exp", "log", "erf", "sin", "cos", "tanh"}, 40
"""Functions that take as long as so many operations."""
_SMALL_DOFS = 20_000
_MULTIGRID_SWEEPS = (150, 100)
"""The set-up and one solve of multigrid, in products with the matrix."""


def _unit_costs(model: FullModel, direct: bool) -> tuple[float, float, float]:
    """The seconds for one stage's residual, for its Jacobian with the factors, and for a solve."""
    V, dofs = model.space.V, model.space.global_size
    dimension, local = V.mesh.topology.dim, V.element.space_dimension
    cells = V.mesh.topology.index_map(dimension).size_global
    block = V.dofmap.index_map_bs
    vector, matrix = 3 * CALL + 20 * ENTRY * dofs, 8 * CALL
    for integral, integrand in model.integrands:
        kind, roots = integral.integral_type(), list(integrand.outputs.values())
        if kind not in ("cell", "interior_facet"):
            continue
        count, size = (cells, local) if kind == "cell" else (dimension * cells, 2 * local)
        points = count * len(quadrature_rule(integral, V.mesh)[0])
        slots = len(roots) + len(graph.symbols_of(roots))
        kernel = 3 * len(graph.ordered(roots)) + 4 * slots * size / block
        kernel += _SLOW_FLOPS * sum(node.op in _SLOW for node in graph.ordered(roots))
        vector += count * _CELL + points * kernel * SMALL_FLOP
        matrix += count * (_CELL + size**2 * _INSERTION)
        matrix += points * (3 * kernel + 4 * dimension * size**2) * SMALL_FLOP

    entries = 0.4 * cells * local**2 + dofs
    if not direct:
        set_up, solve = (sweeps * entries * ENTRY for sweeps in _MULTIGRID_SWEEPS)
        return vector, matrix + set_up, CALL + solve
    fill = entries * {1: 1.0, 2: 0.4 * math.log2(dofs + 1), 3: 0.3 * dofs ** (1 / 3)}[dimension]
    rate = _FRONTAL_FLOP if dofs > _SMALL_DOFS or dimension == 3 else _SPARSE_FLOP
    return vector, matrix + 1.5 * fill**2 / dofs * rate + 8 * fill * ENTRY, CALL + fill * ENTRY


class Costs:
    """Unit costs from the sizes of the mesh, the element and the form alone.

    Args:
        direct: Whether the linear solver factorises.
        overhead: The seconds of a full solve beyond its counted operations.

    Attributes:
        dense: The seconds spent so far on anything but the counted operations.
    """

    def __init__(self, solves: FullSolves, direct: bool, overhead: float = 0.0) -> None:
        self._solves, self._overhead, self.dense = solves, overhead, 0.0
        self._model = solves.model
        units = [_unit_costs(stage, direct) for stage in self._model.solved]
        self._vector, self._matrix, self._solve = np.mean(units, axis=0).tolist()

    def of(self, operations: OperationCounts) -> float:
        """The seconds that some operations take."""
        return (
            operations.vectors * self._vector
            + operations.matrices * self._matrix
            + operations.solves * self._solve
        )

    @property
    def spent(self) -> float:
        """All the seconds so far."""
        return self.of(self._model.operations) + self.dense

    @property
    def sweep(self) -> float:
        """The seconds for one residual and one solve with a known factorisation, over all rows."""
        return (
            len(self._model.rows)
            * len(self._model.solved)
            * self.of(OperationCounts(vectors=1, solves=1))
        )

    @property
    def full_solve(self) -> float:
        """The seconds for one sample, solved in full."""
        return self._overhead + self.of(self._solves.operations)
