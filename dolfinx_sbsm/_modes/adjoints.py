"""Spatial modes for the declared outputs of a marched problem.

With its adjoint among them, an output's error is the product of the errors of u and that adjoint.
"""

from dataclasses import replace

import numpy as np

from .._common.arrays import Array
from .._outputs.full_solves import Snapshots
from .._reduction.marched.model import MarchingWorkspace
from .._reduction.outputs import reduced_output
from .goals import Goal

_LOADS = 3
"""The most combinations of an output's values that get an adjoint."""
_STEPS = 32


def reaction_adjoints(work: MarchingWorkspace) -> Array:
    """Return the adjoint (dofs, n) of each declared reaction, for one step. Collective."""
    if not (tests := [w for output in work.outputs for w in output.quantity.tests]):
        return np.empty((work.space.size, 0))
    return work.solve_step(work.space.halo.gather(work.step @ np.column_stack(tests)))


def output_adjoints(work: MarchingWorkspace, goal: Goal, solved: Snapshots) -> Array:
    """Return an adjoint of a scalar's worst values, after 1, 2, 4, ... steps back. Collective.

    The output is linearised at the first of some solutions, and each step is the reference's last.
    """
    space, output = work.space, reduced_output(goal.output.quantity, goal.output.rows)
    loads = space.zeros(1 if output.linear and output.quantity.width == 1 else _LOADS)
    replace(goal, output=output).add_loads(loads, solved, np.random.default_rng(0))
    z, found = loads.sum(axis=0), []
    for step in range(1, min(_STEPS, len(work.model.rows)) + 1):
        z = work.solve_step(space.halo.gather(z), transposed=True)
        z /= work.norms(z).max(axis=0) + 1e-300
        found += [z] * (step.bit_count() == 1)
        z = space.mass @ z
    return np.hstack(found)
