"""The outputs that users declare or ask for. They are bound to a problem by `quantities.py`."""

import numbers
import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem
from ufl.algorithms.analysis import extract_type
from ufl.core.expr import Expr

from .._common.checks import flag, whole_number
from .._discrete.data import Prescription
from .._samples.formula import part
from .._symbolic import graph
from .._symbolic.graph import Node


def _expression(value: object, owner: str) -> Expr:
    if isinstance(value, list | tuple) and any(isinstance(item, Expr) for item in value):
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


def _operator(op: Callable[..., Node], swapped: bool = False) -> Callable[..., "Derived"]:
    def method(*operands: object) -> "Derived":
        outputs: list[Output] = []
        nodes = [_node_of(operand, outputs) for operand in operands[:: -1 if swapped else 1]]
        return Derived(op(*nodes), *outputs)

    return method


def _node_of(operand: object, outputs: list["Output"]) -> Node:
    """Return an operand as a graph, and add the outputs that it holds to a list, once each."""
    operand = operand[()] if isinstance(operand, np.ndarray) else operand
    if isinstance(operand, numbers.Real):
        return graph.number(float(operand))
    operand = uniform_output(operand) if isinstance(operand, Expr) else operand
    if not isinstance(operand, Operand | ufl.Form):
        raise TypeError(
            "Arithmetic on outputs takes scalar outputs, 0-forms, random variables and real "
            f"numbers, not a {type(operand).__name__}. Put an expression that varies in space in "
            "Point(expression, x), and use Derived for coordinates and arrays."
        )
    if type(operand) is Derived and isinstance(operand.function, Node) and not operand.name:
        inner = {part(i): _node_of(one, outputs) for i, one in enumerate(operand.outputs)}
        moved = {s: node for s, node in inner.items() if node.value != s}  # none, in a long sum
        return graph.substitute(operand.function, moved) if moved else operand.function
    if not any(one is operand for one in outputs):
        outputs.append(operand)
    return graph.symbol(part([one is operand for one in outputs].index(True)))


def uniform_output(expression: Expr) -> "Point | Expr":
    """An expression of Constants and variables as an output; any other as it is. Collective."""
    varying = extract_type(expression, (ufl.Coefficient, ufl.classes.GeometricQuantity))
    if varying or not (constants := list(extract_type(expression, ufl.Constant))):
        return expression
    mesh = constants[0].ufl_domain().ufl_cargo()
    corners = mesh.comm.allgather(mesh.geometry.x[np.lexsort(mesh.geometry.x.T)[:1]].tolist())
    return Point(expression, min(x for own in corners for x in own))


class Operand:
    """An output that +, -, *, / and abs combine with others, with 0-forms and with numbers."""

    name: str | None
    __array_ufunc__ = None  # a NumPy number on the left then leaves the operation to this class

    __add__, __radd__ = _operator(operator.add), _operator(operator.add, True)
    __sub__, __rsub__ = _operator(operator.sub), _operator(operator.sub, True)
    __mul__, __rmul__ = _operator(operator.mul), _operator(operator.mul, True)
    __truediv__, __rtruediv__ = _operator(operator.truediv), _operator(operator.truediv, True)
    __neg__, __abs__ = _operator(operator.neg), _operator(lambda x: graph.apply("abs", x))


class Point(Operand):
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


class Extremum(Operand):
    """What `Maximum` and `Minimum` share."""

    sign: ClassVar[int]

    def __init__(
        self,
        what: "Output",
        over_time: bool = False,
        *,
        where: ufl.Measure | None = None,
        name: str | None = None,
    ) -> None:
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
                "reduce the array that evaluate gives, or use Derived."
            )
        if where is not None:
            _check_region(where, what, owner)
        self.what, self.over_time, self.where, self.name = what, over_time, where, name


def _check_region(where: object, what: "Output", owner: str) -> None:
    kinds = "cell", "exterior_facet", "interior_facet"
    if not isinstance(where, ufl.Measure) or where.integral_type() not in kinds:
        given = where.integral_type() if isinstance(where, ufl.Measure) else type(where).__name__
        raise TypeError(
            f"The where of {owner} must be one measure over cells or facets, such as dx(2), "
            f"ds((1, 3)) or dS(1), not a {given}."
        )
    if not isinstance(what, Field):
        raise TypeError(
            f"where= chooses among the dofs of an expression or a Field, and this {owner} is of "
            "another output. Leave it out."
        )


class Maximum(Extremum):
    """The largest value of a scalar expression or `Field` at its dofs.

    With `over_time` it is also taken over the time points, and `what` may be any scalar output.
    With `where`, a measure such as dx(2), ds(1) or dS(1), only its cells or facets count.
    """

    sign = 1


class Minimum(Extremum):
    """The smallest value, as `Maximum` gives the largest."""

    sign = -1


@dataclass(eq=False)
class Reaction(Operand):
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


class Eigenvalue(Operand):
    """Eigenvalue k of a `StochasticEigenproblem`, counted from zero, in ascending order."""

    def __init__(self, k: int, *, name: str | None = None) -> None:
        self.k, self.name = whole_number("The k of Eigenvalue(k)", k, least=0), name

    def __repr__(self) -> str:
        return f"Eigenvalue({self.k})"

    def __iter__(self) -> Iterator["Eigenvalue"]:
        """Like any output, it may stand for a list of one."""
        yield self


class Derived(Operand):
    """A NumPy function of other outputs, sample by sample.

    Args:
        function: Takes an array for each output, shaped as `Solution.evaluate` gives it, and
            returns (n,) or (n, components). It is called with any number n of samples, first with
            made-up values, and must depend on its arguments alone.
        outputs: Any but a `Field`.
        over_time: Give it all time points, (n, times, ...), for one value. Otherwise it acts at
            each time point. An output that has one value for all times has no axis of times.
        name: A label.
    """

    _joint = False

    def __init__(
        self,
        function: Callable[..., npt.ArrayLike] | Node,
        *outputs: "Output",
        over_time: bool = False,
        name: str | None = None,
    ) -> None:
        owner = type(self).__name__
        if isinstance(function, Expr | ufl.Form) or not (
            callable(function) or isinstance(function, Node)
        ):
            raise TypeError(
                "Derived takes a function first, and then its outputs, as in "
                f"Derived(np.hypot, a, b). It got a {type(function).__name__}."
            )
        if not outputs:
            raise TypeError("Derived needs an output to act on, as in Derived(np.sqrt, a).")
        for one in outputs:
            held = one if isinstance(one, list | tuple) else [one]
            if isinstance(one, Field | Expr):
                raise TypeError(
                    f"{owner} takes no Field and no bare expression, which have N × dofs values. "
                    "Take a Point, a Maximum or an integral of it."
                )
            if isinstance(one, bool | str) or (
                held is one and any(isinstance(item, Operand | ufl.Form) for item in held)
            ):
                raise TypeError(
                    f"{owner} takes each output as an argument of its own, not in a list, and "
                    f"its options by keyword. It got a {type(one).__name__}."
                )
        self.function, self.outputs, self.name = function, outputs, name
        self.over_time = flag("The over_time of Derived", over_time)


class TimeIntegral(Derived):
    """The integral of an output over the time points, by the trapezoidal rule."""

    def __init__(self, output: "Output", *, name: str | None = None) -> None:
        super().__init__(graph.symbol(part(0)), output, over_time=True, name=name)


def is_over_time(output: "Output") -> bool:
    """Return whether an output has one value for all times."""
    if isinstance(output, Derived):
        return output.over_time or all(map(is_over_time, output.outputs))
    return isinstance(output, Extremum) and output.over_time


type Output = Operand | Field | ufl.Form | npt.ArrayLike
"""An array is a point, at which u itself is read."""
