"""The geometry of a scalar space's dofs, as the KL expansions need it."""

from functools import cached_property

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem

from .._common.arrays import Array
from .._common.cells import bounding_box
from .._common.jit import compile_form
from .._common.parallel import allreduce
from .._common.spaces import local_matrix


class FieldNodes:
    """The points of a space's dofs on this rank, ghosts included. Collective."""

    def __init__(self, Q: fem.FunctionSpace) -> None:
        element = Q.ufl_element()
        if Q.value_shape or element.is_mixed or not Q.element.interpolation_ident:
            raise ValueError(
                "A KarhunenLoeveField needs a scalar Lagrange or DG space. For a vector, make one "
                "field per component and join them with ufl.as_vector."
            )
        self.space, self.comm = Q, Q.mesh.comm
        self.count = Q.dofmap.index_map.size_global
        self.low, self.high = bounding_box(Q.mesh)
        self.x = Q.tabulate_dof_coordinates()[:, : len(self.low)]

    @cached_property
    def mass(self) -> scipy.sparse.csr_matrix:
        """This rank's cells' part of the mass matrix."""
        Q = self.space
        return local_matrix(compile_form(ufl.TrialFunction(Q) * ufl.TestFunction(Q) * ufl.dx))

    @cached_property
    def weights(self) -> Array:
        """This rank's part of a positive quadrature weight per dof."""
        diagonal = self.mass.diagonal()
        volume, trace = allreduce(self.comm, [self.mass.sum(), diagonal.sum()])
        return diagonal * (volume / trace)

    def fill_box(self) -> bool:
        """Whether the mesh is its own bounding box."""
        mesh = self.space.mesh
        volume = allreduce(self.comm, self.weights.sum())
        box = np.prod(self.high - self.low)
        return bool(mesh.topology.dim == len(self.low) and abs(volume - box) < 1e-9 * box)
