"""What declared outputs ask of the modes: a norm that sees them, and their adjoint solutions."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import scipy.sparse

from .._common.arrays import Array, Batch, select
from .._common.parallel import allreduce
from .._discrete.space import Space
from .._reduction.output_jacobian import OutputJacobian
from .._reduction.outputs import ReducedOutput
from .basis import Basis, Block
from .norm import Norm
from .workspace import Workspace

_STATES = (4, 2)
"""An output that is not linear is linearised at this many states: if stationary, and in time."""
_MOMENTS = 8
"""An output in time weighs as if it had no more time points than this."""
_ADJOINT_STATES = 12
_MOST_ADJOINTS = 24
"""Beyond this many scalars, modes for all of the gradient serve better than one for each."""
_FOCI, _FOCUS = 6, 0.6
"""The adjoint solutions that make a focus, and the share of the error that it is scaled to."""
_STEP = 1e-4
"""Of the difference that applies a sample's Jacobian, in units of the fluctuation."""


@dataclass
class Goal:
    """A declared output, as last measured.

    Attributes:
        scale: What the error of each value is relative to, (rows, width); inf if it does not vary.
        met: Whether it is within rtol.
        errors: That of each value.
    """

    reader: ReducedOutput
    scale: Array
    met: bool
    errors: Array = field(default_factory=lambda: np.zeros(1))


def output_jacobians_of(
    goals: Sequence[Goal], batch: Batch, states: Array
) -> list[tuple[OutputJacobian, Array]]:
    """The outputs' part of a `Norm`, linearised at the first of some states. Collective."""
    output_jacobians = []
    for goal in goals:
        reader, nodes = goal.reader, goal.reader.quantity.nodes
        weights = np.broadcast_to(goal.scale**-2.0, (len(reader.rows), reader.quantity.width))
        if nodes is not None:
            weights = weights * reader.quantity.volumes
        # The error is that of the worst time point, which a mean over many would hardly show.
        weights = weights / min(len(weights), _MOMENTS)
        count = 1 if reader.linear else min(_STATES[len(states) > 1], states.shape[2])
        for n in range(count):
            jacobian = reader.jacobian(
                states[:, :, n : n + 1].copy(), select(batch, slice(n, n + 1))
            )
            output_jacobians.append((jacobian, weights.ravel() / count))
    return output_jacobians


def energy_matrix(work: Workspace, states: Array) -> scipy.sparse.csr_matrix | None:
    """A, scaled so that the states' departures from d_0 have a mean energy of one. Collective."""
    reference = work.reference
    equation = work.full.equation(reference.sample)
    matrix = equation.local_jacobian(0, [reference.state[0, :, 0]], np.ones(3))
    energy = sum(np.vdot(x, matrix @ x) for x in states - reference.state)
    size = float(allreduce(work.comm, energy)) / states.shape[2]
    return matrix / size if size else None


def focus_of(
    work: Workspace, goals: Sequence[Goal], batch: Batch, states: Array, errors: Array
) -> Array | None:
    """Weights for `Norm`: the squares of adjoint solutions z for the values that are off.

    Test functions that hold z leave a sample the error zᵀ (its Jacobian - A) e. That is small
    only if e is small where z lives, which L2 cannot see in a quiet corner.

    Args:
        errors: Those of some samples, each times the root of its weight. The weights make
            their norm about that of the outputs' errors.
    """
    space, generator = work.space, np.random.default_rng(0)
    wanting = [g for g in goals if not g.met and g.reader.quantity.nodes is None]
    if not wanting or not work.model.random_operator:
        return None
    loads, free = space.zeros(_FOCI), ~work.model.forms.fixed
    for goal in wanting:
        jacobian = goal.reader.jacobian(states[:, :, :1].copy(), select(batch, slice(1)))
        shape = (len(goal.reader.rows), goal.reader.quantity.width)
        weights = np.broadcast_to(goal.errors / goal.scale, shape).reshape(-1, 1)
        jacobian.add_transposed(loads, weights * generator.standard_normal((len(weights), _FOCI)))
    for row in loads:
        space.halo.gather(row)
    z = work.reference.solve_transposed(loads * free[:, None], rough=True)
    focus = np.mean(z**2, axis=2) * free
    focus[[row.level is None or row.kind != "stage" for row in work.model.rows]] = 0
    own = np.einsum("ji,jic,jic->i", focus, errors, errors)[: space.owned]
    sizes = allreduce(space.comm, np.bincount(space.field[: space.owned], own, space.field_count))
    error = _FOCUS * min(1.0, max(goal.errors.max() for goal in wanting))
    return focus * (error**2 / len(sizes) / np.where(sizes > 0, sizes, np.inf))[space.field]


def has_adjoints(work: Workspace, basis: Basis, goals: Sequence[Goal]) -> bool:
    """Whether adjoint solutions would serve some scalar that is not met."""
    wanting = any(not goal.met for goal in goals if goal.reader.quantity.nodes is None)
    few = 0 < _scalars(goals) <= _MOST_ADJOINTS
    return wanting and few and basis.galerkin and len(work.model.rows) == 1


def _scalars(goals: Sequence[Goal]) -> int:
    return sum(int(np.isfinite(g.scale).sum()) for g in goals if g.reader.quantity.nodes is None)


def adjoints(
    work: Workspace, basis: Basis, norm: Norm, goals: Sequence[Goal], batch: Batch, states: Array
) -> list[Block]:
    """z = A⁻¹ ∂J/∂u for each scalar that is not met, and how z changes from sample to sample.

    With z among the modes, a Galerkin error in J is the product of those in u and in z.
    """
    reference, count = work.reference, min(_ADJOINT_STATES, states.shape[2])
    if not has_adjoints(work, basis, goals):
        return []
    batch, states = select(batch, slice(count)), states[:, :, :count].copy()
    free, before = ~work.model.forms.fixed[:, None], None
    means, changes = [], []
    for goal in goals:
        if goal.met or goal.reader.quantity.nodes is not None:
            continue
        before = reference.residual(states, batch) if before is None else before
        for loads in _loads(work.space, goal, batch, states):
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


def _loads(space: Space, goal: Goal, batch: Batch, states: Array) -> list[Array]:
    """For each value that varies, ∂J/∂u at each state: (1, dofs, states)."""
    units = np.eye(goal.scale.size)[:, np.isfinite(goal.scale.ravel())]
    loads = np.zeros((states.shape[2], 1, space.size, units.shape[1]))
    for n, out in enumerate(loads):
        if n and goal.reader.linear:
            out[:] = loads[0]
            continue
        jacobian = goal.reader.jacobian(
            states[:, :, n : n + 1].copy(), select(batch, slice(n, n + 1))
        )
        jacobian.add_transposed(out, units)
        space.halo.gather(out[0])
    return list(loads.transpose(3, 1, 2, 0))
