"""Dirichlet and initial values, which may be random and may vary in time."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem
from ufl.classes import Expr

from .._analysis.checks import terminals
from .._analysis.scalars import components, shaped
from .._common.arithmetic import constant
from .._common.arrays import Array
from .._common.jit import compile_expression
from .._common.parallel import any_rank, collective_errors
from .._common.real_view import real_indices, real_view
from .._common.spaces import cell_dofs, fields_of

type Value = Expr | npt.ArrayLike | Callable[[Array], Array]
"""What a user may give as a Dirichlet or initial value."""


@dataclass(eq=False)
class Prescription:
    """A UFL expression that some dofs of a space, or of a subspace, must interpolate.

    Attributes:
        origin: The user's own condition, if this one stands for it.
    """

    value: Expr
    dofs: Array
    space: fem.FunctionSpace
    origin: "Condition | None" = None


type Condition = Prescription | fem.DirichletBC


class Called(fem.Function):
    """The interpolant of a callable, which each solve calls afresh. Collective."""

    def __init__(self, V: fem.FunctionSpace, source: Callable[[Array], Array]) -> None:
        super().__init__(V)
        self._source = source
        self.x.array[:] = self.now().x.array

    def now(self) -> fem.Function:
        """What the callable gives now. Collective."""
        function = self.copy()
        with collective_errors(self.function_space.mesh.comm):
            function.interpolate(self._source)
        return function

    def reads(self, t: fem.Constant, times: Sequence[float]) -> bool:
        """Whether the callable gives other values when t holds one of these. Collective."""
        held, now, changed = t.value.copy(), self.now().x.array, False
        try:
            for t.value in times:
                changed |= not np.array_equal(self.now().x.array, now, equal_nan=True)
        finally:
            t.value = held
        return any_rank(self.function_space.mesh.comm, changed)


def dirichletbc(value: Value, dofs: npt.ArrayLike, V: fem.FunctionSpace = None) -> Prescription:
    """A Dirichlet condition whose value may hold random inputs and the time `t`. Collective.

    Args:
        value: A UFL expression with the shape of V's values.
        dofs: As `fem.locate_dofs_topological` or `fem.locate_dofs_geometrical` gives them.
        V: The space of u, or the subspace that is constrained. It may be left out if the
            value is a Function in that space.

    Returns:
        A condition for the `bcs` of a `StochasticProblem`.
    """
    V = getattr(value, "function_space", None) if V is None else V
    if not isinstance(V, fem.FunctionSpace):
        raise TypeError("dirichletbc(value, dofs, V) needs V, the space or subspace it constrains.")
    given = np.asarray(dofs)
    with collective_errors(V.mesh.comm):
        if given.size and (given.dtype == bool or np.any((given < 0) | (given % 1 != 0))):
            raise TypeError(
                "dofs must be indices, as fem.locate_dofs_topological gives them. For a mask, pass "
                "np.flatnonzero(mask)."
            )
    indices = given.astype(np.int32)
    if indices.ndim == 2:
        indices = indices[0]
    else:
        indices = (indices[:, None] * V.dofmap.bs + np.arange(V.dofmap.bs)).ravel()
    return Prescription(as_expression(value, V, "The Dirichlet value"), indices, V)


def as_expression(value: Value, V: fem.FunctionSpace, what: str) -> Expr:
    """A number, array, callable or UFL expression, as a UFL expression of V's shape."""
    if isinstance(value, Expr):
        expression = value
    elif isinstance(value, list | tuple) and any(isinstance(v, Expr) for v in value):
        expression = ufl.as_tensor(value)
    elif callable(value):
        expression = Called(V.collapse()[0] if len(V.component()) else V, value)
    else:
        expression = constant(V.mesh, value)
    if expression.ufl_shape != tuple(V.value_shape):
        raise ValueError(
            f"{what} has shape {expression.ufl_shape}, and its space has values of shape "
            f"{tuple(V.value_shape)}. Build it with ufl.as_vector, or name a subspace."
        )
    if ufl.algorithms.extract_arguments(expression):
        raise ValueError(f"{what} holds a test or trial function. It must be known data.")
    return expression


@dataclass(eq=False)
class Values:
    """What a `fem.DirichletBC` held when the solve started."""

    dofs: Array
    values: Array
    random = timed = False

    def set(self, x: Array) -> None:
        """Write the values, as `fem.DirichletBC.set` does."""
        x[self.dofs] = self.values

    def in_view(self, parts: int) -> "Values":
        """The same, for real views."""
        return Values(real_indices(self.dofs, parts), real_view(self.values, parts))


class Interpolant:
    """A prescription in the placeholders, compiled. `work` is scratch on the whole of its space.

    Attributes:
        dofs: Those that it sets, in a real view of so many `parts`.
        random: Whether it holds a random input.
        timed: Whether it varies in time.
    """

    def __init__(
        self,
        given: Prescription,
        work: fem.Function,
        roles: Mapping[Expr, tuple[str, int]],
        parts: int,
    ) -> None:
        self.value, self.space, self._work, self._parts = given.value, given.space, work, parts
        self.dofs = real_indices(given.dofs, parts)
        kinds = {roles[t][0] for t in terminals(self.value) if t in roles}
        self.random, self.timed = bool(kinds - {"time"}), bool(kinds & {"time", "process"})
        self._fields = []
        if (
            isinstance(self.value, fem.Function)
            and self.value.function_space == work.function_space
        ):
            return
        for space, value in self.fields():
            if not ufl.domain.extract_domains(value):  # literals alone: FFCx needs a mesh
                numbers = [c(()) for c in components(value)]
                value = constant(space.mesh, np.reshape(numbers, value.ufl_shape))
            cells = np.flatnonzero(np.isin(cell_dofs(space), given.dofs).any(axis=1))
            expression = compile_expression(
                value, space.element.interpolation_points, space.mesh.comm, parts == 2
            )
            self._fields.append((fem.Function(space, work.x), expression, cells.astype(np.int32)))

    def fields(self) -> Iterator[tuple[fem.FunctionSpace, Expr]]:
        """Each field of the space, with its part of the value."""
        flat = components(self.value)
        for space in fields_of(self.space):
            shape = tuple(space.value_shape)
            part, flat = flat[: math.prod(shape)], flat[math.prod(shape) :]
            yield space, shaped(part, shape)

    def set(self, x: Array) -> None:
        """Write the values for what the placeholders hold now, as `fem.DirichletBC.set` does."""
        for function, expression, cells in self._fields:
            function.interpolate(expression, cells)
        source = self._work if self._fields else self.value
        x[self.dofs] = real_view(source.x.array, self._parts)[self.dofs]
