"""The step limit of central differences: Δt < 2 / ω, with ω² the top eigenvalue of (K, M)."""

import math
from collections.abc import Iterable
from functools import partial
from typing import Protocol

from mpi4py import MPI

import numpy as np
import scipy.sparse

from .._common.arrays import Array
from .._common.parallel import allreduce
from .._samples.schemes import stages
from .linear_solver import LinearSolver
from .model import FullModel
from .row_equation import StageValues

_STIFFNESS, _, _MASS = np.eye(3)
_LANCZOS_STEPS = 40
"""So many Lanczos steps give the top eigenvalue to a fraction of a percent."""
_GROWTH = np.array([1e-3, 1e-2, 0.1, 1])
"""A solution is checked where its acceleration first reaches these shares of its largest."""


class _Equation(Protocol):
    def data(self, j: int) -> Array: ...

    def local_jacobian(
        self, j: int, stage: StageValues, weights: Array
    ) -> scipy.sparse.csr_matrix: ...


def is_explicit(model: FullModel) -> bool:
    """Whether the stiffness acts on known values only."""
    return model.rows[-1].stage[0, 3] == 0


def check_step(model: FullModel, solver: LinearSolver, equations: Iterable[_Equation]) -> None:
    """Raise if a step is past the limit of one of these equations at its start. Collective."""
    first, last = 2, len(model.rows) - 1
    rows = np.unique(np.linspace(first, last, 1 if model.steady_operator else 5).astype(int))
    tops = (
        _top_eigenvalue(model, solver, e, j, [e.data(0), e.data(1), None])
        for e in equations
        for j in rows
    )
    _require_stable(max(row.step for row in model.rows[first:]), max(tops, default=0.0))


def check_solution(model: FullModel, solver: LinearSolver, equation: _Equation, x: Array) -> None:
    """Raise if the solution x has grown in steps that were past the limit. Collective.

    A stiffness that varies with time or with u may pass it between the checks of `check_step`.
    The unstable modes then make up the acceleration, whose Rayleigh quotient shows them.
    """
    if model.steady_operator:
        return
    free = ~model.forms.fixed
    sizes = [np.abs(np.asarray(z[2]))[free].max(initial=0) for _, z in stages(model.rows, x)]
    peaks = np.maximum.accumulate(allreduce(model.comm, sizes, MPI.MAX))
    rows = 2 + np.searchsorted(peaks, _GROWTH * peaks[-1])
    for j, stage in stages(model.rows, x):
        if j in rows:
            a, step = free * np.asarray(stage[2]) / (peaks[-1] or 1), model.rows[j].step
            matrices = (equation.local_jacobian(j, stage, w) for w in (_STIFFNESS, _MASS))
            stiffness, mass = allreduce(model.comm, [a @ (matrix @ a) for matrix in matrices])
            if mass and stiffness / mass * step**2 > 4:
                _require_stable(step, _top_eigenvalue(model, solver, equation, j, stage))


def _require_stable(step: float, top: float) -> None:
    if top * step**2 > 4:
        limit = 2 / math.sqrt(top)
        raise ValueError(
            f"scheme='central' is unstable here: the time step is {step:.3g}, and the stability "
            f"limit is {limit:.3g}. Use a step of {0.9 * limit:.3g} or less, or scheme='newmark', "
            "which has no limit."
        )


def _top_eigenvalue(
    model: FullModel, solver: LinearSolver, equation: _Equation, j: int, stage: StageValues
) -> float:
    space = model.space
    stiffness, mass = (equation.local_jacobian(j, stage, w) for w in (_STIFFNESS, _MASS))
    solver.load(None, partial(model.assemble_jacobian, weights=_MASS))
    x = np.random.default_rng(model.comm.rank).standard_normal((space.size, 1))
    x = solver.constraints.expanded(space.halo.share(x * ~model.forms.fixed[:, None]))
    sign = np.sign(allreduce(model.comm, np.vdot(x, mass @ x)))
    before, tridiagonal = np.zeros_like(x), np.zeros((_LANCZOS_STEPS,) * 2)
    for k in range(_LANCZOS_STEPS):
        norm = math.sqrt(abs(allreduce(model.comm, np.vdot(x, mass @ x))))
        if norm <= (1e-8 * abs(tridiagonal[0, 0]) if k else 0):
            break
        x = x / norm
        pushed = stiffness @ x
        tridiagonal[k, k] = sign * allreduce(model.comm, np.vdot(x, pushed))
        if k:
            tridiagonal[k, k - 1] = norm
        x, before = (
            solver.solve(space.halo.gather(pushed)) - tridiagonal[k, k] * x - norm * before,
            x,
        )
    return float(np.linalg.eigvalsh(tridiagonal)[-1])
