"""The step limit of central differences: Δt < 2 / ω, with ω² the top eigenvalue of (K, M)."""

import math
from collections.abc import Iterable
from functools import partial
from typing import Protocol

import numpy as np
import scipy.sparse

from .._common.parallel import total
from .._samples.arrays import Array
from .linear_solver import LinearSolver
from .model import Model
from .newton import Stage

_STIFFNESS, _, _MASS = np.eye(3)
_LANCZOS_STEPS = 40
"""Enough for the top eigenvalue to a fraction of a percent."""


class _Equation(Protocol):
    def data(self, j: int) -> Array: ...

    def local_jacobian(self, j: int, stage: Stage, weights: Array) -> scipy.sparse.csr_matrix: ...


def is_explicit(model: Model) -> bool:
    """Whether the stiffness acts on known values only."""
    return model.rows[-1].stage[0, 3] == 0


def check_step(model: Model, solver: LinearSolver, equations: Iterable[_Equation]) -> None:
    """Raise if a step is past the limit of one of these equations. Collective."""
    first, last = 2, len(model.rows) - 1
    rows = np.unique(np.linspace(first, last, 1 if model.steady_operator else 5).astype(int))
    top = max((_top_eigenvalue(model, solver, e, j) for e in equations for j in rows), default=0.0)
    step = max(row.step for row in model.rows[first:])
    if top * step**2 > 4:
        limit = 2 / math.sqrt(top)
        raise ValueError(
            f"scheme='central' is unstable here: the time step is {step:.3g}, and the stability "
            f"limit is {limit:.3g}. Use a step of {0.9 * limit:.3g} or less, or scheme='newmark', "
            "which has no limit."
        )


def _top_eigenvalue(model: Model, solver: LinearSolver, equation: _Equation, j: int) -> float:
    space, stage = model.space, [equation.data(0), equation.data(1), None]
    stiffness, mass = (equation.local_jacobian(j, stage, w) for w in (_STIFFNESS, _MASS))
    solver.load(None, partial(model.assemble_jacobian, weights=_MASS))
    x = np.random.default_rng(model.comm.rank).standard_normal((space.size, 1))
    x = space.halo.share(x * ~model.forms.fixed[:, None])
    sign = np.sign(total(model.comm, np.vdot(x, mass @ x)))
    before, tridiagonal = np.zeros_like(x), np.zeros((_LANCZOS_STEPS,) * 2)
    for k in range(_LANCZOS_STEPS):
        norm = math.sqrt(abs(total(model.comm, np.vdot(x, mass @ x))))
        if norm <= (1e-8 * abs(tridiagonal[0, 0]) if k else 0):
            break
        x = x / norm
        pushed = stiffness @ x
        tridiagonal[k, k] = sign * total(model.comm, np.vdot(x, pushed))
        if k:
            tridiagonal[k, k - 1] = norm
        x, before = (
            solver.solve(space.halo.gather(pushed)) - tridiagonal[k, k] * x - norm * before,
            x,
        )
    return float(np.linalg.eigvalsh(tridiagonal)[-1])
