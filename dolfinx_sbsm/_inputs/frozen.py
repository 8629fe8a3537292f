"""Notice an input that was read before it had a value, and so is zero in every sample.

`float(k)`, or exp(g) interpolated into a Function, leaves no trace of the input in a form. So an
input notes who reads it until it is first assigned. Compiling a form is not a reading.
"""

from __future__ import annotations

import sys
import weakref
from collections.abc import Iterable, Sequence
from types import FrameType
from typing import TYPE_CHECKING

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from .._common.cells import owned_cells
from .._common.errors import warn
from .._common.spaces import cell_dofs
from .._samples.arrays import Array

if TYPE_CHECKING:
    from .inputs import RandomInput

_PACKAGE = __name__.partition(".")[0]
_LIBRARIES = ("dolfinx", "ufl", "numpy", "functools")
"""These read an input on their caller's behalf."""


_pending: weakref.WeakKeyDictionary[Mesh, set[Watch]] = weakref.WeakKeyDictionary()
"""The inputs that were read. A watch outlives its input, which `float(RandomVariable(…))` drops."""


class Watch:
    """Notes the readings of one input, whose `values` these are, until it is assigned.

    Attributes:
        copied: Its value was taken as a number, or put into a Function.
        used: A problem holds it, so a look at its dofs or an Expression of it is no sign alone.
        opened: Its dofs were handed out.
        expressions: The compiled Expressions that hold it.
    """

    def __init__(self, mesh: Mesh, name: str, values: Array) -> None:
        self._mesh, self._active = weakref.ref(mesh), True
        self.name, self.values = name, values
        self.copied = self.opened = self.used = False
        self.expressions: list[fem.Expression] = []

    def stop(self) -> None:
        """The input has been assigned, so what is read from it is meant."""
        if self._active and (mesh := self._mesh()):
            _pending.get(mesh, set()).discard(self)
        self._active, self.expressions = False, []

    def read(self, copied: bool = False, opened: bool = False) -> None:
        """Note a reading, unless the package itself asked for it."""
        if not self._active:
            return
        frame: FrameType | None = sys._getframe()
        while frame and frame.f_globals.get("__name__") in (__name__, f"{__package__}.inputs"):
            frame = frame.f_back
        while frame and _package_of(frame) in _LIBRARIES:
            frame = frame.f_back
        if frame and _package_of(frame) != _PACKAGE and (mesh := self._mesh()):
            _pending.setdefault(mesh, set()).add(self)
            self.copied |= copied
            self.opened |= opened

    def handed_to(self, caller: FrameType, one: RandomInput) -> None:
        """Note that this frame took the input's C++ object or its dofs, if it is to read them."""
        name = caller.f_code.co_qualname
        if not self._active or _package_of(caller) != "dolfinx":
            return
        if name == "Expression.__init__":
            self.read()
            if self in _pending.get(one._mesh, ()):
                self.expressions.append(caller.f_locals["self"])
        elif name.startswith("Function.interpolate"):
            if caller.f_locals.get("self") is one:
                self.stop()
            else:
                self.read(copied=True)
        elif name in ("Function.sub", "Function.copy", "Function.collapse"):
            self.read(copied=True)
        elif name == "Function.eval":
            self.read()


def _package_of(frame: FrameType) -> str:
    return frame.f_globals.get("__name__", "").partition(".")[0]


def warn_of_frozen_inputs(
    inputs: Sequence[RandomInput],
    data: Iterable[ufl.Form | ufl.core.expr.Expr | fem.DirichletBC],
    unknowns: Sequence[fem.Function] = (),
) -> None:
    """Warn, once, of each input that this problem may hold as a fixed zero. Collective.

    Call it when a problem is built, and each time that it is frozen for a solve.

    Args:
        inputs: The problem's inputs. The readings of all inputs on their meshes are examined.
        data: Whatever holds the problem's Functions, as the user gave it: forms, boundary and
            initial values, and `fem.DirichletBC`s.
        unknowns: The Functions in them that are solved for.
    """
    if not inputs:
        return
    functions = [f for item in data for f in _functions(item) if not any(f is u for u in unknowns)]
    for one in inputs:
        one._watch.used = True
    names = set()
    for mesh in {id(one._mesh): one._mesh for one in inputs}.values():
        for watch in _pending.pop(mesh, ()):
            if watch.values.any():  # written in place, which is an assignment too
                watch.stop()
            elif (
                watch.copied
                or (functions and not watch.used)
                or (watch.opened and any(_is_uniform(f, len(watch.values)) for f in functions))
                or any(_holds(f, e) for f in functions for e in watch.expressions)
            ):
                names.add(watch.name)
            watch.copied, watch.opened, watch.expressions = False, False, []
    if names := set().union(*inputs[0]._mesh.comm.allgather(names)):
        warn(
            f"The random input {', '.join(sorted(names))} was read before it had a value, by "
            "float(), .value, .x or an interpolation. What was made from it is fixed, as if the "
            "input were zero in every sample. Write the UFL expression, such as ufl.exp(g), in the "
            "form itself. If a fixed value is meant, call assign first."
        )


def _functions(item: ufl.Form | ufl.core.expr.Expr | fem.DirichletBC) -> list[fem.Function]:
    """The deterministic Functions in something; for a condition, its own unless that is zero."""
    if isinstance(item, fem.DirichletBC):
        return [item.g] if hasattr(item.g, "x") and item.g.x.array.any() else []
    return [f for f in ufl.algorithms.extract_coefficients(item) if type(f) is fem.Function]


def _is_uniform(function: fem.Function, size: int) -> bool:
    """Whether a Function looks like a formula applied to this many dofs that were all zero."""
    values = function.x.array
    return len(values) == size > 1 and bool(values[0]) and not np.ptp(values)


def _holds(function: fem.Function, expression: fem.Expression) -> bool:
    """Whether a Function is an interpolant of the Expression, on this rank's cells."""
    if not isinstance(function, fem.Function):  # a condition keeps only the C++ object
        return False
    V, points = function.function_space, expression.X()
    if (
        expression.argument_space is not None
        or V.ufl_element().is_mixed
        or tuple(V.value_shape) != tuple(expression.value_shape)
        or not np.array_equal(V.element.interpolation_points, points)
        or ufl.domain.extract_domains(expression.ufl_expression) != (V.mesh.ufl_domain(),)
    ):
        return False
    cells = np.arange(owned_cells(V.mesh), dtype=np.int32)
    values, own = expression.eval(V.mesh, cells).ravel(), function.x.array[cell_dofs(V)[cells]]
    return values.size == own.size > 0 and np.allclose(own.ravel(), values, rtol=1e-9, atol=0)
