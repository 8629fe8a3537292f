"""The outputs that users declare or ask for. They are bound to a problem by `quantities.py`."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy.typing as npt
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from .._common.checks import flag, whole_number
from .._discrete.data import Prescription


def _expression(value: object, owner: str) -> Expr:
    if isinstance(value, list | tuple) and any(isinstance(part, Expr) for part in value):
        value = ufl.as_tensor(value)
    if not isinstance(value, Expr):
        raise TypeError(
            f"{owner} takes a UFL expression with no measure, such as ufl.grad(u), not a "
            f"{type(value).__name__}. An integral is an output as it is."
        )
    if ufl.algorithms.extract_arguments(value):
        raise ValueError(
            f"The expression of a {owner} holds a test or trial function. Write it in the "
            "unknown u and the inputs."
        )
    if value.ufl_free_indices:
        raise ValueError(f"The expression of a {owner} has free indices. Use ufl.as_tensor.")
    return value


class Point:
    """The value of a UFL expression of u, `Dt(u)`, the inputs and t, at the point x.

    On a facet, it is the value in the cell that was made first.
    """

    def __init__(self, expression: Expr, x: npt.ArrayLike, *, name: str | None = None) -> None:
        self.expression, self.x, self.name = _expression(expression, "Point"), x, name


class Field:
    """The interpolant of a UFL expression in W.

    Args:
        expression: Of any shape.
        W: A space of that shape whose dofs are point values. Left out, it is a DG space of the
            expression's degree.
        name: A label.
    """

    def __init__(
        self, expression: Expr, W: fem.FunctionSpace | None = None, *, name: str | None = None
    ) -> None:
        self.expression, self.W, self.name = _expression(expression, "Field"), W, name
        if W is None:
            return
        if not isinstance(W, fem.FunctionSpace):
            raise TypeError(f"W must be a dolfinx function space, not {W!r}.")
        if tuple(W.value_shape) != self.expression.ufl_shape:
            raise ValueError(
                f"The expression has shape {self.expression.ufl_shape}, and W has values of shape "
                f"{tuple(W.value_shape)}. Make W with that shape, or leave it out."
            )
        if W.ufl_element().is_mixed or len(W.component()) or not W.element.interpolation_ident:
            raise ValueError(
                "The dofs of W are not the point values of one field, so their statistics would "
                "not be the expression's. Use a Lagrange, DG or quadrature space, or leave W out."
            )


class Extremum:
    """What `Maximum` and `Minimum` share."""

    sign: ClassVar[int]

    def __init__(self, what: "Output", over_time: bool = False, *, name: str | None = None) -> None:
        owner = type(self).__name__
        advice = "Pass a name as name=, and a time point to the query as time=."
        over_time = flag(f"The over_time of {owner}", over_time, advice)
        if isinstance(what, Expr):
            what = Field(_expression(what, owner))
        if isinstance(what, Field | Point) and what.expression.ufl_shape:
            raise ValueError(
                f"{owner} takes a scalar, and this is a vector or tensor of shape "
                f"{what.expression.ufl_shape}. Take one component, or its magnitude "
                "ufl.sqrt(ufl.inner(e, e))."
            )
        if not isinstance(what, Field) and not over_time:
            raise TypeError(
                f"{owner} is taken over the dofs of an expression or a Field. For that of another "
                "output over the time points, pass over_time=True. For that over several points, "
                "reduce the array that evaluate gives."
            )
        self.what, self.over_time, self.name = what, over_time, name


class Maximum(Extremum):
    """The largest value of a scalar expression or `Field` at its dofs.

    With `over_time` it is also taken over the time points, and `what` may be any scalar output.
    """

    sign = 1


class Minimum(Extremum):
    """The smallest value, as `Maximum` gives the largest."""

    sign = -1


@dataclass(eq=False)
class Reaction:
    """The force or flux that holds a Dirichlet condition: the assembled F, summed over its dofs.

    It is F tested with the function that is one where the condition holds, and has one value for
    each component of u that it holds. For a normal flux (Raviart-Thomas, say), the test function
    has an outward normal component of one.
    """

    bc: fem.DirichletBC | Prescription
    name: str | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.bc, fem.DirichletBC | Prescription):
            raise TypeError(f"Reaction takes one of the problem's bcs, not {self.bc!r}.")
        if not isinstance(self.name, str | None):
            raise TypeError(
                f"The second argument of Reaction is its name, not {self.name!r}. For one "
                "component, index its values, or pass component= to the query."
            )


class Eigenvalue:
    """Eigenvalue k of a `StochasticEigenproblem`, counted from zero, in ascending order."""

    def __init__(self, k: int, *, name: str | None = None) -> None:
        self.k, self.name = whole_number("The k of Eigenvalue(k)", k, least=0), name

    def __repr__(self) -> str:
        return f"Eigenvalue({self.k})"

    def __iter__(self) -> Iterator["Eigenvalue"]:
        """Like any output, it may stand for a list of one."""
        yield self


type Output = Point | Field | Extremum | Reaction | Eigenvalue | ufl.Form | npt.ArrayLike
"""An array is a point, at which u itself is read."""
