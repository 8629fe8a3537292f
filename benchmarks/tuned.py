"""A problem solved sample by sample in plain DOLFINx, as someone who wants it fast would."""

import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from problems import DIRECT, MUMPS, Reused

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc

SOLVERS = [own | {"pc_type": kind} for own in (MUMPS, DIRECT) for kind in ("lu", "cholesky")]
NEWTON_TOLERANCE = 1e-6


@dataclass
class Loop:
    """F = 0 with zero Dirichlet values, once or at each of some times.

    Attributes:
        read: A functional, or a function that reads the output from u.
        history: Each variable's next value. A linear problem may have one, the last u.
    """

    F: ufl.Form
    u: fem.Function
    bcs: list[Any]
    read: ufl.Form | Callable[[], float]
    times: Sequence[float] = (0.0,)
    t: fem.Constant | None = None
    history: Mapping[fem.Function, Any] = field(default_factory=dict)


class Plain:
    """Keeps its matrix and its symbolic factorisation, and starts Newton's method at the mean."""

    def __init__(self, loop: Loop, options: dict[str, Any]) -> None:
        self.loop, u = loop, loop.u
        J = ufl.algorithms.expand_derivatives(ufl.derivative(loop.F, u))
        self.linear, self.start = u not in J.coefficients(), u.x.array.copy()
        F = loop.F
        if self.linear:
            trial = ufl.TrialFunction(u.function_space)
            F = ufl.rhs(ufl.replace(F, {u: trial} | dict.fromkeys(loop.history, trial)))
            self.carried = [fem.form(-ufl.derivative(loop.F, old)) for old in loop.history]
            self.carries = list(map(petsc.create_matrix, self.carried))
        self.solver = Reused(J, F, loop.bcs, options)
        self.updates = [
            (old, old.copy(), fem.Expression(new, old.function_space.element.interpolation_points))
            for old, new in loop.history.items()
        ]
        self.read = fem.form(loop.read) if isinstance(loop.read, ufl.Form) else None

    def __call__(self, sample: Mapping[Any, np.ndarray]) -> float:
        for one, xi in sample.items():
            one.assign(xi)
        self.loop.u.x.array[:] = self.start
        self._linear() if self.linear else self._nonlinear()
        return fem.assemble_scalar(self.read) if self.read else self.loop.read()

    def _linear(self) -> None:
        solver, x = self.solver, self.loop.u.x
        solver.matrix()
        solver.vector()
        load = solver.b.x.petsc_vec.copy()
        for matrix, form in zip(self.carries, self.carried, strict=True):
            matrix.zeroEntries()
            petsc.assemble_matrix(matrix, form, bcs=self.loop.bcs, diag=0.0)
            matrix.assemble()
        for _ in self.loop.times:
            for matrix in self.carries:
                matrix.multAdd(x.petsc_vec, load, solver.b.x.petsc_vec)
            x.array[:] = solver.solve()
        load.destroy()

    def _nonlinear(self) -> None:
        for old in self.loop.history:
            old.x.array[:] = 0
        for now in self.loop.times:
            if self.loop.t is not None:
                self.loop.t.value = now
            self._newton()
            for _, new, expression in self.updates:
                new.interpolate(expression)
            for old, new, _ in self.updates:
                old.x.array[:] = new.x.array

    def _newton(self) -> None:
        solver, x = self.solver, self.loop.u.x.array
        solver.vector()
        for _ in range(100):
            solver.matrix()
            step, size = solver.solve(), np.linalg.norm(solver.b.x.array)
            x -= step
            if np.linalg.norm(step) <= NEWTON_TOLERANCE * np.linalg.norm(x):
                return
            for halvings in range(1, 6):
                solver.vector()
                if np.linalg.norm(solver.b.x.array) < 10 * size or halvings == 5:
                    break
                x += step / 2**halvings
        raise RuntimeError("Newton's method has not converged.")


def fastest(loop: Loop, samples: Mapping[Any, np.ndarray]) -> Plain:
    """Return the loop with the fastest direct solver that gets the first sample right."""
    guess, found, expected = loop.u.x.array.copy(), [], None
    first = {one: xi[0] for one, xi in samples.items()}
    for options in SOLVERS:
        with suppress(PETSc.Error, RuntimeError):
            loop.u.x.array[:] = guess
            plain = Plain(loop, options)
            if not (plain.linear or loop.history):
                plain({one: xi.mean(axis=0) for one, xi in samples.items()})
                plain.start = loop.u.x.array.copy()
            value, began = plain(first), time.perf_counter()
            plain(first)
            expected = value if expected is None else expected
            if np.isclose(value, expected, rtol=1e-5, atol=0):
                found.append((time.perf_counter() - began, len(found), plain))
    return min(found)[2]
