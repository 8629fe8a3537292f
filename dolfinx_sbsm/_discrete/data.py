"""Dirichlet and initial values, which may be random and may vary in time."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from .._analysis.checks import terminals
from .._analysis.scalars import components
from .._common.spaces import cell_dofs, fields_of
from .._samples.arrays import Array


@dataclass(eq=False)
class Prescription:
    """A UFL expression that some dofs of a space, or of a subspace, must interpolate."""

    value: Any
    dofs: Array
    space: Any


def dirichletbc(value: Any, dofs: Any, V: Any = None) -> Any:
    """A Dirichlet condition whose value may hold random inputs and the time `t`.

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
    indices = np.asarray(dofs, dtype=np.int32)
    if indices.ndim == 2:
        indices = indices[0]
    else:
        indices = (indices[:, None] * V.dofmap.bs + np.arange(V.dofmap.bs)).ravel()
    return Prescription(as_expression(value, V, "The Dirichlet value"), indices, V)


def as_expression(value: Any, V: Any, what: str) -> Any:
    """A number, array, callable or UFL expression, as a UFL expression of V's shape."""
    if isinstance(value, list | tuple) and any(isinstance(v, ufl.core.expr.Expr) for v in value):
        value = ufl.as_tensor(value)
    elif callable(value) and not isinstance(value, ufl.core.expr.Expr):
        function = fem.Function(V.collapse()[0] if len(V.component()) else V)
        function.interpolate(value)
        value = function
    elif not isinstance(value, ufl.core.expr.Expr):
        value = fem.Constant(V.mesh, np.asarray(value, dtype=float))
    if value.ufl_shape != tuple(V.value_shape):
        raise ValueError(
            f"{what} has shape {value.ufl_shape}, and its space has values of shape "
            f"{tuple(V.value_shape)}. Build it with ufl.as_vector, or name a subspace."
        )
    if ufl.algorithms.extract_arguments(value):
        raise ValueError(f"{what} holds a test or trial function. It must be known data.")
    return value


class Interpolant:
    """A prescription, compiled against the stand-ins for its inputs.

    Attributes:
        random: Whether it holds a random input.
        timed: Whether it varies in time.
    """

    def __init__(
        self,
        given: Prescription,
        work: fem.Function,
        stand_ins: Mapping[Any, Any],
        roles: Mapping[Any, tuple[str, int]],
    ) -> None:
        self.dofs, self.space, self._work = given.dofs, given.space, work
        self.value = ufl.replace(given.value, stand_ins)
        kinds = {roles[t][0] for t in terminals(self.value) if t in roles}
        self.random, self.timed = bool(kinds - {"time"}), bool(kinds & {"time", "process"})
        self._parts = []
        if (
            isinstance(self.value, fem.Function)
            and self.value.function_space == work.function_space
        ):
            return
        for space, value in self.fields():
            if not ufl.domain.extract_domains(value):  # literals alone: FFCx needs a mesh
                value = fem.Constant(
                    space.mesh,
                    np.reshape([float(c(())) for c in components(value)], value.ufl_shape),
                )
            cells = np.flatnonzero(np.isin(cell_dofs(space), self.dofs).any(axis=1)).astype(
                np.int32
            )
            expression = fem.Expression(value, space.element.interpolation_points, space.mesh.comm)
            self._parts.append((fem.Function(space, work.x), expression, cells))

    def fields(self) -> Iterator[tuple[Any, Any]]:
        """Each field of the space, with its part of the value."""
        flat = components(self.value)
        for space in fields_of(self.space):
            shape = tuple(space.value_shape)
            part, flat = flat[: math.prod(shape)], flat[math.prod(shape) :]
            yield space, ufl.as_tensor(_nested(part, shape)) if shape else part[0]

    def set(self, x: Array) -> None:
        """Write the values for what the stand-ins hold now, as `fem.DirichletBC.set` does."""
        for function, expression, cells in self._parts:
            function.interpolate(expression, cells)
        x[self.dofs] = (self._work if self._parts else self.value).x.array[self.dofs]


def _nested(flat: list[Any], shape: tuple[int, ...]) -> list[Any]:
    size = len(flat) // shape[0]
    return (
        flat
        if len(shape) == 1
        else [_nested(flat[i : i + size], shape[1:]) for i in range(0, len(flat), size)]
    )
