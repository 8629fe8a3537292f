"""Outputs bound to a frozen problem, and their values on full states, by DOLFINx alone."""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import cpp, fem
from ufl.core.expr import Expr

from .._analysis.checks import holds
from .._analysis.scalars import components, is_complex_valued
from .._common.arrays import Array, Batch, select
from .._common.jit import compile_form
from .._common.parallel import allreduce
from .._common.real_view import scalars
from .._discrete.model import FullModel, Realizations
from .._samples.schemes import levels, stages
from .nodes import Nodes
from .probe import Probe
from .times import rows_for, stage_at

_FIELD_ENTRIES, _FEWEST_ROWS = 2**17, 16
"""A field is checked at so many values of each sample, and at no fewer time points than that."""


class Quantity(ABC):
    """An output, bound to a problem, that reads its value from full states. Collective.

    Attributes:
        V: The unknown's space.
        label: For messages.
        shape: That of one sample's value at one time point; for a field, at one node.
        parts: 2 if it is complex. `shape` then ends with an axis for its real and imaginary part.
        over_time: 1 or -1 where the output is the largest or smallest value in time, else 0.
            It is also 1 for any other output that has one value for all times.
        nodes: Where a field has its values; None for any other output.
        tests: If it holds F with some test functions, the dofs of each.
        joint: Whether its error is that of all its numbers together, and not of the worst.
    """

    V: fem.FunctionSpace
    label: str
    shape: tuple[int, ...]
    over_time, parts, joint = 0, 1, False
    nodes: Nodes | None = None
    tests: Sequence[Array] = ()

    @property
    def width(self) -> int:
        """The numbers in one value, on this rank."""
        return math.prod(self.shape) * (1 if self.nodes is None else len(self.nodes.kept))

    @property
    def value_shape(self) -> tuple[int, ...]:
        """`shape` as the user sees it, where a complex number is one."""
        return self.shape[: len(self.shape) + 1 - self.parts]

    def numbers(self, values: Array) -> Array:
        """Return values (..., width) as the user sees them: (..., *value_shape)."""
        return scalars(values, self.parts, -1).reshape(*values.shape[:-1], *self.value_shape)

    def require_real(self, needed_by: str) -> None:
        """Refuse a complex output, whose values have no order."""
        if self.parts == 2:
            raise TypeError(not_real(needed_by, f"the {self.label}"))

    @property
    def units(self) -> Array:
        """For each number of a value, a label that is equal where their units are."""
        return np.zeros(self.width, dtype=int)

    @cached_property
    def volumes(self) -> Array:
        """For a field, the weight of each number of a value in a mean square over the mesh."""
        assert self.nodes is not None
        return np.repeat(self.nodes.volumes(), math.prod(self.shape))

    @abstractmethod
    def read(self, x: Array, batch: Batch, rows: Sequence[int]) -> Array:
        """The values (n, rows, width) on states x of shape (all rows, dofs, n)."""

    def finished(self, values: Array) -> Array:
        """Values (n, rows, width) with the extremum over time taken, if there is one."""
        if not self.over_time:
            return values
        return self.over_time * np.max(self.over_time * values, axis=1, keepdims=True)


class PointValues(Quantity):
    """u itself at points, which needs neither a problem nor a compiler."""

    def __init__(
        self, V: fem.FunctionSpace, points: npt.ArrayLike, fields: Array, parts: int
    ) -> None:
        self.V, self.probe, self.parts = V, Probe(V, points, parts), parts
        self._fields = fields.repeat(parts)
        self.shape, self.label = self.probe.shape, f"value of u at {points_label(points)}"

    @property
    def units(self) -> Array:
        return np.resize(self._fields, self.width)

    def read(self, x: Array, batch: Batch, rows: Sequence[int]) -> Array:
        return np.stack([self.probe(x[j]).reshape(-1, self.width) for j in rows], axis=1)


class UflQuantity(Quantity):
    """An output that is written in UFL, in the problem's placeholders.

    Attributes:
        staged: It is read where F is imposed, and not at the time point itself.
    """

    model: FullModel
    staged = False

    @abstractmethod
    def expressions(self) -> list[Expr]:
        """Return all the UFL expressions that the output holds."""

    @cached_property
    def remembers(self) -> bool:
        """Whether it holds a history variable."""
        return any(holds(e, *self.model.forms.history.functions) for e in self.expressions())

    @abstractmethod
    def _loaded(self) -> Array:
        """The value (width,) for what the placeholders hold."""

    def read(self, x: Array, batch: Batch, rows: Sequence[int]) -> Array:
        self.model.space.require_unmoved()
        values = np.empty((x.shape[2], len(rows), self.width))
        samples = Realizations(self.model.forms, select(batch, slice(len(values))))
        for n in range(len(values)):
            for i in self._visit(x[:, :, n], samples.one(n), rows):
                values[n, i] = self._loaded()
        return values

    def _visit(self, x: Array, sample: Realizations, rows: Sequence[int]) -> Iterator[int]:
        """Load each of the rows in turn, and yield its position among them."""
        model, history = self.model, self.model.forms.history
        if not (model.has_history and (self.staged or self.remembers)):
            yield from self._jump(x, sample, rows)
            return
        found, before = dict(stages(model.rows, x)) if self.staged else {}, history.start()
        places: dict[int, list[int]] = {}
        for i, j in enumerate(rows):
            places.setdefault(j, []).append(i)
        for j in itertools.takewhile(max(rows).__ge__, model.replay(x, sample)):
            if self.staged:  # F saw the history as it was before the step
                after, k = [f.x.array.copy() for f in history.functions], stage_at(model.rows, j)
                history.load(after if k > j else before)
                sample.load(0, k)
                if not model.rows[j].differences:
                    model.load_state(found[k])
                before = after
            yield from places.get(j, ())

    def _jump(self, x: Array, sample: Realizations, rows: Sequence[int]) -> Iterator[int]:
        """Load each of the rows directly and yield its position, where no earlier row is needed."""
        scheme = self.model.rows
        rows = [stage_at(scheme, j) for j in rows] if self.staged else rows
        states = {j: [x[j], None, None] for j in rows}
        if self.staged or self._holds_rates:
            found = (stages if self.staged else levels)(scheme, x)
            states = {j: state for j, state in found if j in states}
        for i, j in enumerate(rows):
            sample.load(0, j, level=not self.staged)
            self.model.load_state(states[j])
            yield i

    @cached_property
    def _holds_rates(self) -> bool:
        return any(holds(e, *self.model.forms.states[1:]) for e in self.expressions())


class Integrals(UflQuantity):
    """An output whose numbers are the real parts of integrals, made from a 0-form for each."""

    def __init__(
        self, model: FullModel, forms: list[ufl.Form], shape: tuple[int, ...], label: str
    ) -> None:
        self.model, self.V = model, model.space.V
        self.forms, self.shape, self.label = forms, shape, label
        if any(is_complex_valued(e, model.forms.roles) for e in self.expressions()):
            self.forms = [part for form in forms for part in (form, _imaginary_part(form))]
            self.shape, self.parts = (*shape, 2), 2

    def expressions(self) -> list[Expr]:
        return [i.integrand() for form in self.forms for i in form.integrals()]

    @cached_property
    def _compiled(self) -> list[fem.Form]:
        return [compile_form(form) for form in self.forms]

    def _loaded(self) -> Array:
        # On a small mesh `fem.assemble_scalar` spends as long on its dispatch as on the cells.
        forms = (form._cpp_object for form in self._compiled)
        packed = ((f, cpp.fem.pack_constants(f), cpp.fem.pack_coefficients(f)) for f in forms)
        values = list(itertools.starmap(cpp.fem.assemble_scalar, packed))
        return allreduce(self.model.comm, np.real(values).copy())


class Pointwise(UflQuantity):
    """The real part of an expression at some nodes: a field, its extremum, or its value at points.

    Attributes:
        where: The nodes.
        sign: 1 or -1 for the largest or smallest value at them, else 0.
    """

    def __init__(
        self, model: FullModel, expression: Expr, where: Nodes, sign: int, label: str
    ) -> None:
        self.model, self.expression, self.where = model, expression, where
        self.V, self.sign, self.label = model.space.V, sign, label
        self.shape = expression.ufl_shape
        if where.space is None:
            self.shape = where.shape + ((math.prod(self.shape),) if self.shape else ())
        elif not sign:
            self.nodes = where
        if is_complex_valued(expression, model.forms.roles):
            both = [part for c in components(expression) for part in (c, -1j * c)]
            self.expression, self.shape, self.parts = ufl.as_vector(both), (*self.shape, 2), 2
            if sign:
                raise TypeError(not_real("An extremum", f"the expression of the {label}"))

    def expressions(self) -> list[Expr]:
        return [self.expression]

    @cached_property
    def _evaluate(self) -> Callable[[], Array]:
        return self.where.evaluator(self.expression)

    def _loaded(self) -> Array:
        return self.gathered(self._evaluate()[None])[0]

    def gathered(self, values: Array) -> Array:
        """From this rank's nodes to the output: (..., nodes, components) -> (..., width)."""
        comm, lead = self.model.comm, values.shape[:-2]
        if self.sign:
            peak = np.max(self.sign * values, axis=-2, initial=-np.inf)
            peak[np.isnan(peak)] = np.inf  # MPI's maximum may drop a NaN
            peak = allreduce(comm, peak, MPI.MAX)
            return self.sign * np.where(peak == np.inf, np.nan, peak)
        if self.nodes is None:
            every = np.zeros((*lead, math.prod(self.where.shape), values.shape[-1]))
            every[..., self.where.places, :] = values
            values = allreduce(comm, every)
        return values.reshape(*lead, self.width)


def _imaginary_part(form: ufl.Form) -> ufl.Form:
    return ufl.Form([i.reconstruct(-1j * i.integrand()) for i in form.integrals()])


def not_real(needed_by: str, subject: str) -> str:
    """Return the message for a complex value where an order is needed."""
    return (
        f"{needed_by} needs a real-valued expression, and {subject} is complex. Take abs(...), "
        "ufl.real(...) or ufl.imag(...) of it."
    )


def checked_rows(quantity: Quantity, levels: Sequence[float | None]) -> list[int]:
    """Return the rows at which an output's error is measured: all, but some for a large field."""
    rows = rows_for(levels, None, True)
    size = quantity.V.mesh.comm.allreduce(quantity.width) if quantity.nodes else 1
    count = max(_FEWEST_ROWS, _FIELD_ENTRIES // max(1, size))
    if quantity.nodes is None or len(rows) <= count:
        return rows
    return [rows[i] for i in np.linspace(0, len(rows) - 1, count).round().astype(int)]


def points_label(points: object) -> str:
    """A point's coordinates, or how many points there are."""
    x = np.asarray(points, dtype=float)
    if x.ndim > 1 or x.size > 3:
        return f"{len(x)} points"
    return f"({', '.join(f'{c:g}' for c in x.ravel())})"
