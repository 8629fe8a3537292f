"""Whether the Dirichlet dofs move, and what that does to Newmark's rates."""

from collections.abc import Mapping, Sequence

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from ufl.algorithms.analysis import extract_type
from ufl.classes import Abs, Condition, Expr, MaxValue, MinValue

from .._analysis.checks import holds
from .._common.arrays import Array
from .._common.parallel import allreduce
from .._samples.schemes import TimeStep, levels, stages
from .data import Interpolant, Values
from .space import Space

_ROUNDING = 1e-9
"""Initial and boundary values may differ by this share of their field, as sin(π) does from 0."""
_ALTERNATING = 0.2
"""Newmark's rate alternates if it leaves the differences by this share of their largest."""


def at_rest(
    space: Space,
    fixed: Array,
    conditions: Sequence[Interpolant | Values],
    starts: Mapping[str, Interpolant],
    inputs: Sequence[fem.Function | fem.Constant],
) -> bool:
    """True only if, in every sample, the Dirichlet dofs keep their initial values. Collective.

    Random values are compared as functions of the inputs: two that are analytic, and equal at a
    random point, are the same. Any with a kink or a switch in an input count as different.

    Args:
        space: That of u.
        fixed: Which local dofs are Dirichlet dofs.
        conditions: Their values.
        starts: The initial "value" and "rate", where given.
        inputs: The placeholders of the random inputs, which are overwritten.
    """
    if not allreduce(space.comm, fixed.sum()):
        return True
    varying = [c for c in conditions if isinstance(c, Interpolant)]
    if any(c.timed for c in varying):
        return False
    if any(_switches(c.value, inputs) for c in [*varying, *starts.values()]):
        return False
    generator = np.random.default_rng(0)
    for one in inputs:
        values = one.x.array if isinstance(one, fem.Function) else one.value
        values[...] = generator.uniform(0.2, 0.8, values.shape)
        if isinstance(one, fem.Function):
            one.x.scatter_forward()
    boundary, value, rate = np.zeros((3, space.size))
    for condition in conditions:
        condition.set(boundary)
    for kind, start in starts.items():
        start.set(value if kind == "value" else rate)

    def largest(x: Array) -> Array:
        x, field = np.fmin(np.abs(x[: space.owned]), np.inf), space.field[: space.owned]
        local = [x[field == f].max(initial=0) for f in range(space.field_count)]
        return allreduce(space.comm, local, MPI.MAX)

    gaps = np.array([largest(np.where(fixed, x, 0)) for x in (value - boundary, rate)])
    sizes = np.array([largest(value), largest(rate)])
    return bool(np.isfinite(gaps).all() and np.all(gaps <= _ROUNDING * sizes))


def alternates(comm: MPI.Comm, rows: Sequence[TimeStep], x: Array, orders: Sequence[int]) -> bool:
    """Whether the rates of these orders that F sees alternate, on dofs x (rows, n). Collective."""
    seen, found = dict(stages(rows, x)), list(levels(rows, x))[1:-1]
    for order in orders if found else ():
        own = np.array([seen[j][order] for j, _ in found])
        smooth = np.array([state[order] for _, state in found])
        local = [np.abs(z).max(initial=0) for z in (own - smooth, smooth)]
        gap, size = allreduce(comm, local, MPI.MAX)
        if gap > _ALTERNATING * size > 0:
            return True
    return False


def _switches(value: Expr, inputs: Sequence[Expr]) -> bool:
    kinks = extract_type(value, (Condition, MinValue, MaxValue, Abs))
    return any(holds(kink, *inputs) for kink in kinks)
