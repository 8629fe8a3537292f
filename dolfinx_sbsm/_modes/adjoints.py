"""Spatial modes for the declared outputs. With its adjoint among them, an output's error is the
product of the errors of u and of that adjoint."""

import numpy as np

from .._accuracy.errors import Error
from .._common.arrays import Array, select
from .._outputs.full_solves import Snapshots
from .._reduction.marched.model import MarchingWorkspace
from .._reduction.marched.outputs import MarchedOutput
from .._reduction.outputs import reduced_output

_LOADS = 3
"""The most combinations of an output's values that get an adjoint."""
_STEPS = 32


def reaction_adjoints(work: MarchingWorkspace) -> Array:
    """Return the adjoint (dofs, n) of each declared reaction, for one step. Collective."""
    if not (tests := [w for output in work.outputs for w in output.quantity.tests]):
        return np.empty((work.space.size, 0))
    return work.solve_step(work.space.halo.gather(work.step @ np.column_stack(tests)))


def output_adjoints(
    work: MarchingWorkspace, output: MarchedOutput, error: Error, solved: Snapshots
) -> Array:
    """Return an adjoint of a scalar's worst values, after 1, 2, 4, ... steps back. Collective.

    The output is linearised at the first of some solutions, and each step is the reference's last.
    """
    space, width = work.space, output.quantity.width
    state = solved.states[0].dense()[:, :, None]
    linear = reduced_output(output.quantity, output.rows)
    jacobian = linear.jacobian(state, select(solved.batch, slice(1)))
    weights = error.each / np.where(error.scale > 0, error.scale, np.inf)
    weights = np.broadcast_to(weights, (linear.times, width)).reshape(-1, 1)
    loads = space.zeros(1 if linear.linear and width == 1 else _LOADS)
    random = np.random.default_rng(0).standard_normal((len(weights), loads.shape[2]))
    jacobian.add_transposed(loads, weights * random)
    z, found = loads.sum(axis=0), []
    for step in range(1, min(_STEPS, len(work.model.rows)) + 1):
        z = work.solve_step(space.halo.gather(z), transposed=True)
        z /= work.norms(z).max(axis=0) + 1e-300
        found += [z] * (step.bit_count() == 1)
        z = space.mass @ z
    return np.hstack(found)
