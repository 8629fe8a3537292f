"""The discrete problem R(U; ξ) = 0 over space and time, for one solve."""

import copy
from collections.abc import Hashable, Iterator, Sequence
from contextlib import AbstractContextManager
from functools import cached_property

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc

from .._analysis.checks import holds
from .._analysis.symmetry import is_holomorphic, is_symmetric
from .._common.arrays import Array, Batch
from .._common.parallel import poll
from .._common.real_view import real_view
from .._common.spaces import add_vector, dimension_of
from .._samples.schemes import ByRow, levels, stages
from .._symbolic import graph
from .counts import OperationCounts
from .data import Interpolant, Values
from .ensemble import EnsembleComm
from .forms import Forms
from .history import HistoryValues


class FullModel:
    """The residual R: F on free dofs, U - data on Dirichlet dofs and initial rows. Collective.

    Attributes:
        integrands: Each integral of F with its pointwise integrand.
        linear: F is affine in u: no u is in its Jacobian, or in a condition.
        random_operator: The Jacobian holds a random input, or a history variable.
        steady_operator: The Jacobian does not change from row to row.
        steady_state: F holds no `Dt`: there is one row, or each is a load step.
        moving_boundary: A Dirichlet value may change from row to row.
        moving: For each kind of symbol but data, those that the Jacobian holds.
        iterates: Some stages are repeated until they settle.
        has_history: There are history variables. `linear` then speaks of each row alone.
        earlier: For an eigenproblem's form, the stages that are solved before it, if any.
    """

    iterates = False
    earlier: "FullModel | None" = None

    def __init__(self, forms: Forms) -> None:
        self.forms, self.space, self.rows = forms, forms.space, forms.rows
        self.comm, self.operations = self.space.comm, OperationCounts()
        self.ensemble_comm = EnsembleComm(self.operations)
        self._unknowns = [real_view(f.x.array, self.space.parts) for f in forms.unknowns]
        self.integrands = forms.integrands
        self.steady_state, self.has_history = (
            len(forms.unknowns) == 1,
            bool(forms.history.functions),
        )
        random = graph.INPUT_KINDS | {"history"}
        partials = [node for _, i in self.integrands for node in i.partials.values()]
        self.moving = {kind: graph.symbols_of(partials, kind) for kind in ("u", "time", *random)}
        kinds = {kind for kind, symbols in self.moving.items() if symbols}
        self.linear = "u" not in kinds.union(*(i.switches() for _, i in self.integrands))
        self.random_operator = bool(kinds & random)
        self.steady_operator = len(self.rows) == 1 or kinds <= {"field", "variable"}
        self._varying = [
            c for c in forms.conditions if isinstance(c, Interpolant) and (c.random or c.timed)
        ]
        self.random_boundary = any(c.random for c in self._varying)
        read = any(holds(c.value, *forms.history.functions) for c in self._varying)
        self.moving_boundary = read or any(c.timed for c in self._varying)
        self.random_data = self.random_boundary or any(s.random for s in forms.starts.values())

    @property
    def solved(self) -> list["FullModel"]:
        """The model of each stage that is solved: this one, unless there are several."""
        return [self]

    @cached_property
    def symmetric(self) -> bool:
        """Whether every Jacobian of F is symmetric on real views: Hermitian, if it is complex."""
        return all(is_symmetric(integrand) for _, integrand in self.integrands)

    @cached_property
    def equals_transpose(self) -> bool:
        """Whether every Jacobian of F is its own transpose, with no conjugate, as L D Lᵀ needs."""
        if self.space.parts == 1:
            return self.symmetric
        return all(is_symmetric(integrand, False) for _, integrand in self.integrands)

    @cached_property
    def holomorphic(self) -> bool:
        """Whether UFL's Jacobian is exact, as it is not for |u|² of a complex u."""
        return self.space.parts == 1 or all(is_holomorphic(x) for _, x in self.integrands)

    @cached_property
    def nonlinear_rates(self) -> list[int]:
        """The orders of time derivative in which F is not affine, or that a history reads."""
        partials = [node for _, i in self.integrands for node in i.partials.values()]
        orders, forms = {s.number for s in graph.symbols_of(partials, "u")}, self.forms
        read = {o for o in (1, 2) if any(holds(e, forms.states[o]) for e in forms.history.updates)}
        return sorted((orders | read) - {0})

    @cached_property
    def massless(self) -> bool:
        """Whether F is of second order in time, but not in some component of u."""
        V = self.space.V
        roots = [node for _, integrand in self.integrands for node in integrand.outputs.values()]
        heavy = {
            s.component // dimension_of(V.mesh) ** s.gradients
            for s in graph.symbols_of(roots, "u")
            if s.number == 2
        }
        return 0 < len(heavy) < V.value_size

    def shared(self, ensemble: MPI.Comm | None) -> AbstractContextManager[None]:
        """Share the work with the other copies of an ensemble."""
        self.forms.ensemble_comm = self.ensemble_comm
        return self.ensemble_comm.joined(ensemble, self.comm)

    def matrix_key(self, label: Hashable, j: int, history: Hashable = None) -> Hashable:
        """Return a key that is equal for the rows of an equation that share their matrix.

        Args:
            history: Is equal where the history in the Jacobian is, if that is known.
        """
        moving, series = self.moving, self.forms.series
        own = moving["u"] or moving["process"] or (moving["history"] and history is None)
        known = [
            *self.rows[j].stage[:, 3].tolist(),
            *(series[s.number][0, j] for s in moving["time"]),
        ]
        return label, tuple(known), history, j if own else None

    def prescribed(self, j: int) -> Array:
        """Which dofs of row j are given by data."""
        return (
            self.forms.fixed
            if self.rows[j].kind == "stage"
            else np.ones(self.space.size, dtype=bool)
        )

    def data(self, j: int, samples: "Realizations") -> Array:
        """The prescribed values of row j, and zero elsewhere: (dofs, n)."""
        row = self.rows[j]
        if row.kind != "stage":
            return self.start(row.kind, j, samples)
        if row.level is None:  # u does not depend on the first acceleration's boundary values
            return self._values([], False, j, samples)
        if not self._varying:
            return _repeated(self._steady_boundary, samples.count)
        return self._values(self.forms.conditions, self.random_boundary, j, samples)

    def start(self, kind: str, j: int, samples: "Realizations") -> Array:
        """The initial "value" or "rate" at row j, or zero if there is none: (dofs, n)."""
        sources = [self.forms.starts[kind]] if kind in self.forms.starts else []
        return self._values(sources, any(source.random for source in sources), j, samples)

    def _values(
        self, sources: Sequence[Interpolant | Values], random: bool, j: int, samples: "Realizations"
    ) -> Array:
        columns = []
        for c in range(samples.count if random else 1):
            samples.load(c, j, level=True)
            columns.append(self._interpolated(sources))
        return _repeated(self.space.halo.share(np.stack(columns, axis=1)), samples.count)

    def _interpolated(self, sources: Sequence[Interpolant | Values]) -> Array:
        values = np.zeros(self.space.size)
        for source in sources:
            source.set(values)
        return values

    @cached_property
    def _steady_boundary(self) -> Array:
        return self.space.halo.share(self._interpolated(self.forms.conditions))[:, None]

    def load_state(self, stage: Sequence[Array | None]) -> None:
        """Put u and its time derivatives into the placeholders."""
        for target, values in zip(self._unknowns, stage, strict=False):
            target[:] = 0.0 if values is None else values

    def assemble_residual(self, out: Array, at_zero: bool = False) -> Array:
        """Add this rank's part of F at what the placeholders hold, or of a linear F at u = 0."""
        if (compiled := self.forms.loads if at_zero else self.forms.residual) is None:
            return out
        self.operations.vectors += 1
        return add_vector(out, compiled, self.space.parts)

    def assemble_jacobian(self, matrix: PETSc.Mat, weights: Array) -> None:
        """Add Σ weights[o] dF / d(the o-th time derivative), at what the placeholders hold."""
        self.forms.weights.value = weights[: len(self.forms.unknowns)]
        self.add_to_matrix(matrix, self.forms.jacobian)

    def add_to_matrix(self, matrix: PETSc.Mat, form: fem.Form) -> None:
        """Add a bilinear form, with the identity on Dirichlet dofs."""
        petsc.assemble_matrix(matrix, form, bcs=self.forms.elimination)
        # After the diagonal is inserted, PETSc drops further additions unless it is flushed.
        matrix.assemble(matrix.AssemblyType.FLUSH)

    def residual(self, x: Array, batch: Batch, rows: bool = True) -> Array:
        """R(x[:, :, n]; sample n) for each n. With `rows` false, only where data is given."""
        result = np.empty_like(x)
        for j, residual in enumerate(self.residuals(x, batch, rows)):
            result[j] = residual
        return result

    def residuals(self, x: ByRow, batch: Batch, rows: bool = True) -> Iterator[Array]:
        """Yield each row (dofs, n) of `residual` in turn."""
        samples, history = Realizations(self.forms, batch), self.forms.history
        memories, steps = [history.start()] * samples.count, stages(self.rows, x)
        for j, row in enumerate(self.rows):
            assembled, own_row = np.zeros((samples.count, self.space.size)), x[j]
            if rows and row.kind == "stage":
                poll(self.comm)
                columns = [None if z is None else np.ascontiguousarray(z.T) for z in next(steps)[1]]
                for c, out in enumerate(assembled):
                    samples.load(c, j)
                    own = [None if z is None else z[c] for z in columns]
                    self.load_state(own)
                    history.load(memories[c])
                    self.assemble_residual(out)
                    if self.has_history:
                        memories[c] = self.update_history(j, own, own_row[:, c], samples, c)
            result, given = self.space.halo.gather(assembled.T.copy()), self.prescribed(j)
            result = self.forms.constraints.condensed(result)
            result[given] = own_row[given] - self.data(j, samples)[given]
            yield result

    def update_history(
        self, j: int, stage: Sequence[Array | None], x: Array, samples: "Realizations", column: int
    ) -> HistoryValues:
        """Update the history placeholders after row j, whose solution is x, and return them."""
        history = self.forms.history
        if self.rows[j].level is None:  # the first acceleration is no step
            return history.start()
        samples.load(column, j, level=True)
        self.load_state([x, *stage[1:]])
        self.operations.vectors += 1
        return history.update()

    def replay(self, x: Array, samples: "Realizations", column: int = 0) -> Iterator[int]:
        """Step through the time points of one sample's solution x, of shape (rows, dofs).

        Each row's index is yielded while the placeholders hold u, its rates, t,
        the inputs, and the history as it is after that row's update.
        """
        self.space.require_unmoved()
        history = self.forms.history
        memory, steps = history.start(), stages(self.rows, x)
        for j, state in levels(self.rows, x):
            history.load(memory)
            if self.has_history and self.rows[j].kind == "stage":
                stage = next(stage for k, stage in steps if k == j)
                memory = self.update_history(j, stage, x[j], samples, column)
            samples.load(column, j, level=True)
            self.load_state(state)
            yield j


def _repeated(columns: Array, count: int) -> Array:
    return columns if columns.shape[1] == count else np.broadcast_to(columns, (len(columns), count))


class Realizations:
    """A batch of samples, ready to be loaded into the placeholders one at a time."""

    def __init__(self, forms: Forms, batch: Batch) -> None:
        self.count = len(batch[0])
        self._fields: list[tuple[Array, Array]] = []
        self._scalars: list[tuple[Array, Array]] = []
        shape = (2, len(forms.rows), self.count)
        for i, (one, xi) in enumerate(zip(forms.inputs, batch, strict=True)):
            placeholder = forms.placeholders[one]
            if one._kind == "field":
                self._fields.append(
                    (placeholder.x.array, np.ascontiguousarray(one._modes.combine(xi).T))
                )
            else:
                values = (
                    forms.tables[i] @ xi.T
                    if i in forms.tables
                    else np.broadcast_to(xi[:, 0], shape)
                )
                self._scalars.append((placeholder.value, values))
        for placeholder, series in zip(forms.clocks, forms.series, strict=True):
            self._scalars.append((placeholder.value, np.broadcast_to(series[..., None], shape)))

    def load(self, column: int, row: int, level: bool = False) -> None:
        """Load one sample, at the row's time in F or, with `level`, at its time point."""
        for target, values in self._fields:
            target[:] = values[column]
        for target, values in self._scalars:
            target[...] = values[int(level), row, column]

    def blend(self, column: int, row: int, share: float) -> None:
        """Move what the placeholders hold by a share of the way to what `load` would put there."""
        targets = [target for target, _ in self._fields + self._scalars]
        before = [target.copy() for target in targets]
        self.load(column, row)
        for target, old in zip(targets, before, strict=True):
            target[...] = old + share * (target - old)

    def one(self, column: int) -> "Realizations":
        """One sample, as a batch of its own."""
        one, span = copy.copy(self), slice(column, column + 1)
        one.count = 1
        one._fields = [(target, values[span]) for target, values in self._fields]
        one._scalars = [(target, values[:, :, span]) for target, values in self._scalars]
        return one
