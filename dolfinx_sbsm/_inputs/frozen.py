"""Warn of a random input that a problem holds as a fixed value.

`float(k)`, exp(g) interpolated into a Function, and the result of a plain solve leave no trace of
the input in a form. So each input records what the user's code makes of it.

DOLFINx asks for an input's C++ object whenever it uses the input. The types of the caller's local
variables tell what for: a form, an Expression, or a Function to be filled.
"""

from __future__ import annotations

import sys
import weakref
from collections.abc import Iterable, Iterator, Sequence
from types import FrameType
from typing import TYPE_CHECKING, Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem, NonlinearProblem
from dolfinx.mesh import Mesh
from ufl.algorithms.analysis import extract_coefficients, extract_constants

from .._common.errors import warn

if TYPE_CHECKING:
    from .inputs import RandomInput

type Data = ufl.Form | ufl.core.expr.Expr | fem.DirichletBC

_PACKAGE = __name__.partition(".")[0]
_LIBRARIES = ("dolfinx", "ufl", "numpy", "functools")
"""The packages that read an input on their caller's behalf."""

_checks: weakref.WeakKeyDictionary[Mesh, list[FrozenInputCheck]] = weakref.WeakKeyDictionary()
"""The checks of each mesh's inputs. One outlives its input, as in `float(RandomVariable(…))`."""


class FrozenInputCheck:
    """What the user's code has made of one input. Functions are recorded by their UFL count.

    Attributes:
        assigned: It has been given a value, so later readings are taken to be meant.
        used: Some problem holds it.
        copied: Its value was taken as numbers before it was assigned.
        opened: Its dofs were handed out before it was assigned.
        filled: The Functions that were interpolated from it before it was assigned, each with the
            Functions that the interpolated expression holds.
        compiled: It is in a form or a boundary condition of a plain DOLFINx solve.
        results: The results of such solves, and views of its dofs.
    """

    def __init__(self, one: RandomInput) -> None:
        self.name, self._input = one.name, weakref.ref(one)
        self.assigned = self.used = self.copied = self.opened = self.compiled = False
        self.filled: dict[int, set[int]] = {}
        self.results: set[int] = set()
        self._solvers: list[weakref.finalize] = []
        _checks.setdefault(one._mesh, []).append(self)

    def read(self, copied: bool = False, opened: bool = False) -> None:
        """Record a reading, unless the package itself asked for it."""
        if not self.assigned and _is_users(sys._getframe()):
            self.copied |= copied
            self.opened |= opened

    def handed_to(self, caller: FrameType) -> None:
        """Record that this frame took the input's C++ object."""
        if _package_of(caller) != "dolfinx" or not _is_users(caller):
            return
        if expressions := _locals(caller, fem.Expression):
            if not self.assigned:
                _CheckedExpression.add(expressions[0], self)
        elif forms := _locals(caller, ufl.Form):
            self.compiled |= bool(forms[0].arguments())
            for frame in _library_frames(caller):
                for solver in _locals(frame, LinearProblem, NonlinearProblem):
                    # It has no result yet, and must not be kept alive: read its attributes later.
                    self._solvers.append(weakref.finalize(solver, self._add_results, vars(solver)))
        elif caller.f_code is fem.dirichletbc.__code__:
            self.compiled = True
        else:
            self.fill(caller, set())

    def fill(self, caller: FrameType, sources: set[int]) -> None:
        """Record the Function, if any, into which this frame interpolates the input."""
        if not self.assigned:
            targets = (f for f in _locals(caller, fem.Function) if f is not self._input())
            self.filled |= {f.count(): sources for f in targets}

    def _add_results(self, attributes: dict[str, Any]) -> None:
        for value in attributes.values():
            blocks = value if isinstance(value, list | tuple) else [value]
            self.results |= {f.count() for f in blocks if isinstance(f, fem.Function)}

    def was_written(self) -> bool:
        """Whether its values on this rank were set in place, which is an assignment too."""
        return (one := self._input()) is not None and not self.assigned and bool(one._values.any())

    def is_held_at_zero(self, functions: Sequence[fem.Function], unknowns: set[int]) -> bool:
        """Whether a problem with these fixed Functions may hold an early reading. Said once."""
        # An expression of the unknown is an update or an output, not a coefficient.
        filled = {target for target, sources in self.filled.items() if not sources & unknowns}
        one = self._input()
        held = (
            self.copied
            or (functions and not self.used and (self.opened or filled))
            or filled & _counts(functions)
            or (self.opened and one is not None and any(_is_uniform(f, one) for f in functions))
        )
        self.copied, self.opened, self.filled = False, False, {}
        return bool(held)

    def is_held_by_a_result(self, functions: Sequence[fem.Function], constants: bool) -> bool:
        """Whether a problem with these fixed data may hold a result of the input. Said once."""
        while self._solvers:
            self._solvers.pop()()
        held = self.results & _counts(functions)
        self.results -= held
        lost = self.compiled and not self.used and bool(functions or constants)
        self.compiled &= not lost
        return bool(held) or lost


class _CheckedExpression(fem.Expression):
    """A user's Expression that tells its inputs when it is evaluated. Compiling it reads none."""

    _input_checks: list[FrozenInputCheck]

    @classmethod
    def add(cls, expression: fem.Expression, check: FrozenInputCheck) -> None:
        """Make an Expression that is being built report its evaluations to an input's check."""
        if type(expression) is fem.Expression:
            expression.__class__, expression._input_checks = cls, []
        if isinstance(expression, cls):
            expression._input_checks.append(check)

    @property
    def _cpp_object(self) -> Any:
        if _locals(caller := sys._getframe(1), fem.Function):
            sources = _counts(extract_coefficients(self.ufl_expression))
            for check in self._input_checks:
                check.fill(caller, sources)
        return self._held

    @_cpp_object.setter
    def _cpp_object(self, held: Any) -> None:
        self._held = held

    def eval(self, *args: Any, **kwargs: Any) -> Any:
        for check in self._input_checks:
            check.read(copied=True)
        return super().eval(*args, **kwargs)


def _package_of(frame: FrameType) -> str:
    return frame.f_globals.get("__name__", "").partition(".")[0]


def _locals(frame: FrameType, *kinds: type) -> list[Any]:
    return [value for value in frame.f_locals.values() if isinstance(value, kinds)]


def _library_frames(frame: FrameType | None) -> Iterator[FrameType]:
    """This frame and its callers, as far as they act for some other code."""
    own = (__name__, f"{__package__}.inputs")
    while frame and (_package_of(frame) in _LIBRARIES or frame.f_globals.get("__name__") in own):
        yield frame
        frame = frame.f_back


def _is_users(frame: FrameType) -> bool:
    """Whether a frame of a library, or of an input's method, runs for the user's own code."""
    *_, outermost = _library_frames(frame)
    return outermost.f_back is not None and _package_of(outermost.f_back) != _PACKAGE


def warn_of_frozen_inputs(
    inputs: Sequence[RandomInput], data: Iterable[Data], unknowns: Sequence[fem.Function] = ()
) -> None:
    """Warn, once, of each input that this problem may hold as a fixed value. Collective.

    Call it when a problem is built, and each time that it is frozen for a solve.

    Args:
        inputs: The problem's inputs. All inputs on their meshes are examined.
        data: Whatever holds the problem's Functions, as the user gave it: forms, boundary and
            initial values, and `fem.DirichletBC`s.
        unknowns: The Functions in them that are solved for.
    """
    if not inputs:
        return
    data, comm = list(data), inputs[0]._mesh.comm
    functions = [f for item in data for f in _functions(item) if not any(f is u for u in unknowns)]
    constants = any(map(_holds_constant, data))
    for one in inputs:
        one._frozen_check.used = True
    meshes = {id(one._mesh): one._mesh for one in inputs}.values()
    checks = [check for mesh in meshes for check in _checks[mesh]]
    written = set().union(*comm.allgather({i for i, w in enumerate(checks) if w.was_written()}))
    early, late = set(), set()
    for i, check in enumerate(checks):
        check.assigned |= i in written
        if check.is_held_at_zero(functions, _counts(unknowns)) and not check.assigned:
            early.add(check.name)
        if check.is_held_by_a_result(functions, constants):
            late.add(check.name)
    early, late = (set().union(*comm.allgather(names)) for names in (early, late))
    if early:
        warn(
            f"The random input {', '.join(sorted(early))} was read before it had a value, by "
            "float(), .value, .x or an interpolation. What was made from it is fixed, as if the "
            "input were zero in every sample. Write the UFL expression, such as ufl.exp(g), in the "
            "form itself. If a fixed value is meant, call assign first."
        )
    if late := late - early:
        warn(
            f"The random input {', '.join(sorted(late))} was assigned or used outside this "
            "problem, in a plain DOLFINx solve or by sub(). What was made from it there is the "
            "same in every sample, so its randomness is lost. Make each solve a Stage of one "
            "problem, and write g[i] for g.sub(i). If a fixed value is meant, put a "
            "fem.Constant or a fem.Function in the input's place."
        )


def _functions(item: Data) -> list[fem.Function]:
    """The deterministic Functions in something; for a condition, its own unless that is zero."""
    if isinstance(item, fem.DirichletBC):
        return [item.g] if hasattr(item.g, "x") and item.g.x.array.any() else []
    return [f for f in extract_coefficients(item) if type(f) is fem.Function]


def _holds_constant(item: Data) -> bool:
    """Whether a form or an expression holds a deterministic Constant."""
    return not isinstance(item, fem.DirichletBC) and any(
        type(c) is fem.Constant for c in extract_constants(item)
    )


def _counts(functions: Iterable[object]) -> set[int]:
    """Return the UFL counts of some Functions. A condition's C++ object has none."""
    return {f.count() for f in functions if isinstance(f, fem.Function)}


def _is_uniform(function: fem.Function, one: RandomInput) -> bool:
    """Whether a Function looks like a formula applied to the input's dofs, all of them zero."""
    values = function.x.array
    return len(values) == one._values.size > 1 and bool(values[0]) and not np.ptp(values)
