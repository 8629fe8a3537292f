"""The user's problem, compiled once against private stand-ins for u, t and the inputs."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives
from ufl.algorithms.check_arities import ArityMismatch, check_form_arity

from .._analysis import checks
from .._analysis.integrals import pin_quadrature
from .._analysis.time_derivative import replace_dt
from .._common.parallel import together
from .._samples.arrays import Array
from .data import Interpolant, Prescription
from .schemes import Row, time_weights
from .space import Space


class Forms:
    """What stays the same from one solve to the next. Collective.

    Attributes:
        states: The stand-ins for u, Dt(u) and Dt(u, 2).
        unknowns: As many of them as F holds.
        stand_ins: The stand-in for u, t and each input.
        roles: The (kind, number) of each stand-in.
        form: F in the stand-ins, with its quadrature pinned.
        moments: Each row's `time` and `level`: (2, rows).
        fixed: Which local dofs are Dirichlet dofs.
        conditions: The Dirichlet conditions. Where they overlap, the last one holds.
        starts: The initial "value" and "rate", where given.
        tables: For each process, its modes at each row's `time` and `level`: (2, rows, M).
    """

    def __init__(
        self,
        form: ufl.Form,
        u: fem.Function,
        rates: list[fem.Function],
        order: int,
        inputs: Sequence[Any],
        t: Any,
        rows: list[Row],
        conditions: list[Any],
        starts: dict[str, Prescription],
    ) -> None:
        V, mesh = u.function_space, u.function_space.mesh
        self.u, self.inputs, self.rows = u, inputs, rows
        self.space = Space(V, time_weights(rows))
        self.states = [fem.Function(V, name="u"), *rates]
        self.unknowns = self.states[: order + 1]
        self.time = fem.Constant(mesh, 0.0)
        self.stand_ins: dict[Any, Any] = {u: self.unknowns[0]} | (
            {} if t is None else {t: self.time}
        )
        self.roles: dict[Any, tuple[str, int]] = {f: ("u", o) for o, f in enumerate(self.states)}
        self.roles[self.time] = ("time", 0)
        for i, one in enumerate(inputs):
            field = one._kind == "field"
            stand_in = (
                fem.Function(one.function_space, name=one.name)
                if field
                else fem.Constant(mesh, 0.0)
            )
            self.stand_ins[one], self.roles[stand_in] = stand_in, (one._kind, i)

        self.form = pin_quadrature(ufl.replace(form, self.stand_ins))
        try:
            check_form_arity(self.form, (ufl.TestFunction(V),))
        except ArityMismatch as error:
            raise ValueError(
                f"Each term of F must be linear in the test function: {error}"
            ) from None
        self.weights = fem.Constant(mesh, np.zeros(len(self.unknowns)))

        work = fem.Function(V)
        data_stand_ins = {k: v for k, v in self.stand_ins.items() if k is not u}

        def compiled(given: Any) -> Any:
            return (
                Interpolant(given, work, data_stand_ins, self.roles)
                if isinstance(given, Prescription)
                else given
            )

        self.conditions = [compiled(bc) for bc in conditions]
        self.starts = {kind: compiled(given) for kind, given in starts.items()}
        marks = np.zeros(self.space.size)
        for bc in self.conditions:
            marks[constrained(bc)] = 1
        self.fixed = self.space.halo.gather(marks) > 0
        dofs = np.flatnonzero(self.fixed).astype(np.int32)
        self.elimination = [fem.dirichletbc(work, [dofs, dofs], V)]

        moments = np.array(
            [[r.time for r in rows], [r.time if r.level is None else r.level for r in rows]]
        )
        with together(mesh.comm):
            self.tables = {
                i: one._table(moments.ravel()).reshape(2, len(rows), -1)
                for i, one in enumerate(inputs)
                if one._kind == "process"
            }
        self.moments = moments

    def adopt(self, expression: Any, what: str) -> Any:
        """A user's 0-form or expression in the stand-ins, with `Dt` expanded. Collective."""
        inputs = checks.random_inputs([expression])
        for one in inputs:
            if one not in self.stand_ins:
                raise ValueError(
                    f"{what} holds the random input {one.name}, which is not in the problem, "
                    "so it has no samples. Use only problem.inputs."
                )
        checks.check_terminals(expression, self.u, inputs, what)
        timed = [k for k, f in self.stand_ins.items() if self.roles[f][0] in ("time", "process")]

        def adopted(e: Any) -> Any:
            return ufl.replace(replace_dt(e, self.u, self.states[1:], timed), self.stand_ins)

        if not isinstance(expression, ufl.Form):
            return adopted(expression)
        integrals = [i.reconstruct(adopted(i.integrand())) for i in expression.integrals()]
        return pin_quadrature(ufl.Form(integrals))

    @cached_property
    def residual(self) -> fem.Form:
        """F, compiled."""
        return fem.form(self.form)

    @cached_property
    def jacobian(self) -> fem.Form:
        """Σ_o weights[o] dF / d unknowns[o], compiled."""
        trial = ufl.TrialFunction(self.space.V)
        integrals = [
            integral.reconstruct(self.weights[o] * integral.integrand())
            for o, f in enumerate(self.unknowns)
            for integral in expand_derivatives(ufl.derivative(self.form, f, trial)).integrals()
        ]
        return fem.form(ufl.Form(integrals))


def constrained(bc: Any) -> Array:
    """The unrolled local dofs of a condition of either kind."""
    return bc.dofs if isinstance(bc, Interpolant) else bc.dof_indices()[0]
