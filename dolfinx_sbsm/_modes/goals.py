"""What declared outputs ask of the modes: a norm that sees them, and their adjoint solutions."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import scipy.sparse

from .._accuracy.report import Report
from .._common.arrays import Array
from .._common.parallel import allreduce
from .._discrete.space import Space
from .._outputs.full_solves import Snapshots
from .._reduction.approximation import EquationWorkspace
from .._reduction.marched.model import MarchingWorkspace
from .._reduction.output_jacobian import OutputJacobian
from .._reduction.outputs import ReducedOutput
from .norm import Norm
from .reduced_basis import Block

_STATES, _STATES_IN_TIME = 4, 2
"""An output that is not linear is linearised at this many states."""
_TIME_POINTS = 8
"""An output in time weighs as if it had no more time points than this."""
_ADJOINT_STATES = 12
_MOST_ADJOINTS = 24
"""Beyond this many scalars, modes for all of the gradient serve better than one for each."""
_WEIGHT_ADJOINTS, _WEIGHT_SHARE = 6, 0.6
"""The adjoint solutions that make an adjoint weight, and the share of the error it is scaled to."""
_STEP = 1e-4
"""The step of the difference that applies a sample's Jacobian, in units of the fluctuation."""


@dataclass
class Goal:
    """A declared output, as last measured.

    Attributes:
        scale: What the error of each value is relative to, (rows, width); inf if it does not vary.
        met: Whether it is within rtol.
        errors: That of each value.
    """

    output: ReducedOutput
    scale: Array
    met: bool
    errors: Array = field(default_factory=lambda: np.zeros(1))

    def add_loads(self, out: Array, snapshots: Snapshots, generator: np.random.Generator) -> None:
        """Add this rank's part of ∂J/∂u at the first snapshot, for random sums J of the values.

        Each value counts as much as its error.
        """
        shape = self.output.times, self.output.quantity.width
        weights = np.broadcast_to(self.errors / self.scale, shape).reshape(-1, 1)
        weights = weights * generator.standard_normal((len(weights), out.shape[2]))
        _jacobian(self, snapshots, 0).add_transposed(out, weights)


def goals_of(work: EquationWorkspace | MarchingWorkspace, report: Report) -> list[Goal]:
    """Return the declared outputs as a report has measured them."""
    return [
        Goal(output, np.where(e.scale > 0, e.scale, np.inf), e.bound <= work.rtol, e.each)
        for output, e in zip(work.outputs, report.outputs, strict=True)
    ]


def _jacobian(goal: Goal, snapshots: Snapshots, n: int) -> OutputJacobian:
    one = snapshots[np.array([n])]
    state = one.states if one.states.ndim > 1 else one.states[0].dense()[:, :, None]
    return goal.output.jacobian(np.ascontiguousarray(state), one.batch)


def output_jacobians(
    goals: Sequence[Goal], snapshots: Snapshots
) -> list[tuple[OutputJacobian, Array]]:
    """Return the outputs' part of a `Norm`, linearised at the first snapshots. Collective."""
    found, most = [], _STATES if len(snapshots.states) == 1 else _STATES_IN_TIME
    for goal in goals:
        output, nodes = goal.output, goal.output.quantity.nodes
        weights = np.broadcast_to(goal.scale**-2.0, (output.times, output.quantity.width))
        if nodes is not None:
            weights = weights * output.quantity.volumes
        # The error is that of the worst time point, which a mean over many would hardly show.
        weights = weights / min(len(weights), _TIME_POINTS)
        count = 1 if output.linear else min(most, len(snapshots))
        found += [(_jacobian(goal, snapshots, n), weights.ravel() / count) for n in range(count)]
    return found


def energy_matrix(work: EquationWorkspace, snapshots: Snapshots) -> scipy.sparse.csr_matrix | None:
    """Return A, scaled so that the snapshots less d_0 have a mean energy of one. Collective."""
    reference = work.reference
    matrix = reference.jacobians(0)[0]
    energy = sum(np.vdot(x, matrix @ x) for x in snapshots.states - reference.state)
    size = float(allreduce(work.comm, energy)) / len(snapshots)
    return matrix / size if size else None


def adjoint_weight(
    work: EquationWorkspace, goals: Sequence[Goal], snapshots: Snapshots, errors: Array
) -> Array | None:
    """Return weights for `Norm`: the squares of adjoint solutions z for the values that are off.

    Test functions that hold z leave a sample the error zᵀ (its Jacobian - A) e. That is small
    only if e is small where z is large, which L2 cannot see if u is small there.

    Args:
        errors: The errors of some samples, each times the root of its weight. The weights make
            their norm about that of the outputs' errors.
    """
    space, generator = work.space, np.random.default_rng(0)
    wanting = [g for g in goals if not g.met and g.output.quantity.nodes is None]
    if not wanting or not work.model.random_operator:
        return None
    loads, free = space.zeros(_WEIGHT_ADJOINTS), ~work.model.forms.fixed
    for goal in wanting:
        goal.add_loads(loads, snapshots, generator)
    for row in loads:
        space.halo.gather(row)
    z = work.reference.solve_transposed(loads * free[:, None], rough=True)
    squares = np.mean(z**2, axis=2) * free
    squares[[row.level is None or row.kind != "stage" for row in work.model.rows]] = 0
    own = np.einsum("ji,jic,jic->i", squares, errors, errors)[: space.owned]
    sizes = allreduce(space.comm, np.bincount(space.field[: space.owned], own, space.field_count))
    error = _WEIGHT_SHARE * min(1.0, max(goal.errors.max() for goal in wanting))
    return squares * (error**2 / len(sizes) / np.where(sizes > 0, sizes, np.inf))[space.field]


def _scalars(goals: Sequence[Goal]) -> int:
    return sum(int(np.isfinite(g.scale).sum()) for g in goals if g.output.quantity.nodes is None)


def adjoints(
    work: EquationWorkspace, norm: Norm, goals: Sequence[Goal], snapshots: Snapshots
) -> list[Block]:
    """Return z = A⁻¹ ∂J/∂u for each scalar that is not met, and how z changes between samples.

    With z among the modes, a Galerkin error in J is the product of those in u and in z.
    """
    if not 0 < _scalars(goals) <= _MOST_ADJOINTS or len(work.model.rows) > 1:
        return []
    snapshots = snapshots[np.arange(min(_ADJOINT_STATES, len(snapshots)))]
    reference, batch, states = (
        work.reference,
        snapshots.batch,
        np.ascontiguousarray(snapshots.states),
    )
    free, before = ~work.model.forms.fixed[:, None], None
    means, changes = [], []
    for goal in goals:
        if goal.met or goal.output.quantity.nodes is not None:
            continue
        before = reference.residual(states, batch) if before is None else before
        for loads in _loads(work.space, goal, snapshots):
            z = reference.solve(free * loads.mean(axis=2, keepdims=True))
            if not (size := norm.sizes(z)[0]):
                continue
            pushed = (reference.residual(states + _STEP / size * z, batch) - before) / _STEP
            change = reference.solve(np.nan_to_num(free * (loads / size - pushed)))
            spread = np.linalg.norm(norm.sizes(change))
            means.append(z / size)
            if spread > 10 * _STEP:
                changes.append(change / (spread * np.sqrt(_scalars(goals))))
    blocks = [np.concatenate(vectors, axis=2) for vectors in (means, changes) if vectors]
    return [Block(vectors, vectors.shape[2], pinned=True) for vectors in blocks]


def _loads(space: Space, goal: Goal, snapshots: Snapshots) -> list[Array]:
    """For each value that varies, ∂J/∂u at each state: (1, dofs, states)."""
    units = np.eye(goal.scale.size)[:, np.isfinite(goal.scale.ravel())]
    loads = np.zeros((len(snapshots), 1, space.size, units.shape[1]))
    for n, out in enumerate(loads):
        if n and goal.output.linear:
            out[:] = loads[0]
            continue
        _jacobian(goal, snapshots, n).add_transposed(out, units)
        space.halo.gather(out[0])
    return list(loads.transpose(3, 1, 2, 0))
