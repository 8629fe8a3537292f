"""Whether a space is fine enough for a covariance, and for the modes that were taken from it."""

import basix
import numpy as np

from .._common.arrays import Array
from .._common.cells import cell_nodes, owned_cells
from .._common.errors import warn
from .._common.parallel import allreduce, collective_errors
from .kernels import Kernel, evaluate
from .modes import Modes
from .nodes import FieldNodes

_LEAST_CORRELATION = 0.15
"""Neighbouring dofs that are less alike than this see the field as white noise."""
_MOST_ALIASED = 0.25
"""The variance at the dofs may exceed that between them by this share of the field's."""
_CELLS = 128
"""This many cells on each rank stand for the mesh."""
_REALIZATIONS = 4
"""What aliasing loses is a sum over many modes, so a few realisations measure it."""
_MEND = "Refine the mesh, raise the degree of the space, or check the units of the length."


def check_spacing(nodes: FieldNodes, kernel: Kernel) -> bool:
    """Warn if the correlation dies out from one dof to the next; else True. Collective."""
    mesh, degree = nodes.space.mesh, max(1, nodes.space.ufl_element().embedded_superdegree)
    owned, topology = owned_cells(mesh), basix.topology(mesh.basix_cell())
    cells = np.unique(np.linspace(0, owned - 1, min(owned, _CELLS)).astype(int))
    (a, b), sums = np.array(topology[1]).T, np.zeros(2)
    with collective_errors(nodes.comm):
        for vertices in cell_nodes(mesh, cells)[:, : len(topology[0])]:
            x = vertices[0] + (vertices - vertices[0]) / degree
            matrix = evaluate(kernel, x, x)
            if (np.diag(matrix) > 0).all():
                deviation = np.sqrt(np.diag(matrix))
                least = np.min(matrix[a, b] / (deviation[a] * deviation[b]))
                volume = np.ptp(x, axis=0).max() ** mesh.topology.dim
                sums += np.array([least, 1.0]) * volume * owned / len(cells)
    correlation, weight = allreduce(nodes.comm, sums)
    if correlation < _LEAST_CORRELATION * weight:
        warn(
            "The correlation length is shorter than the cells: neighbouring dofs have a "
            f"correlation of {correlation / weight:.2g}. The field's modes and variance are then "
            f"the mesh's, and not the covariance's. {_MEND}"
        )
    return bool(correlation >= _LEAST_CORRELATION * weight)


def check_aliasing(nodes: FieldNodes, modes: Modes, eigenvalues: Array) -> None:
    """Warn if much of the variance is in modes that vary within a cell. Collective."""
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (_REALIZATIONS, len(eigenvalues)))
    values = modes.combine(signs)
    lost = np.sum(values * (nodes.weights[:, None] * values - nodes.mass @ values))
    share = float(allreduce(nodes.comm, lost)) / _REALIZATIONS
    if share > _MOST_ALIASED * eigenvalues.sum():
        warn(
            "The mesh is too coarse for this correlation length and this many modes: the field's "
            f"variance is {share / eigenvalues.sum():.0%} less between the dofs than at them, so "
            f"variance_fraction does not hold. {_MEND} Fewer modes help too."
        )
