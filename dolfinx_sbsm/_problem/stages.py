"""`Stage` and `Repeat`: the solves of a script, as its user lists them."""

from collections.abc import Mapping, Sequence
from typing import Any
from weakref import WeakValueDictionary

import ufl
from dolfinx import fem
from ufl.classes import Expr
from ufl.equation import Equation

from .._analysis.checks import terminals
from .._analysis.residual import unknown_functions
from .._common.checks import flag, positive_number, whole_number
from .._common.parallel import any_rank
from .._discrete.constraints import MultiPointConstraint
from .._discrete.data import Condition
from .arguments import Kernel, constraints

type Residual = ufl.Form | Equation | Sequence[object]
type Conditions = Sequence[Condition] | Sequence[Sequence[Condition]] | None

_unknowns: WeakValueDictionary[int, fem.Function] = WeakValueDictionary()
"""The unknown of every `Stage` so far, by its UFL count."""


class Solve:
    """The arguments of one solve."""

    def __init__(
        self,
        F: Residual,
        u: fem.Function | Sequence[fem.Function] | None,
        bcs: Conditions = (),
        *,
        once: bool = False,
        nullspace: Kernel | None = None,
        petsc_options: Mapping[str, object] | None = None,
        mpc: MultiPointConstraint | None = None,
    ) -> None:
        if not isinstance(petsc_options, Mapping | None):
            raise TypeError(
                f"petsc_options must be a dict, such as {{'pc_type': 'lu'}}, not {petsc_options!r}."
            )
        self._F, self._functions, self._bcs = F, unknown_functions(u), bcs
        self._listed, self._once = isinstance(u, list | tuple), flag("once", once)
        self._nullspace, self._constraints = nullspace, constraints(mpc, self._functions)
        self._options = None if petsc_options is None else dict(petsc_options)


class Stage(Solve):
    """One solve among several. It sees the latest value of every other stage's unknown.

    Args:
        F: As for `StochasticProblem`. In `a == L`, u itself may stand for its latest value.
        u: The unknown, or a list of its blocks. Several stages may solve for one Function.
        bcs: Its Dirichlet conditions.
        once: Solve it before the first step only.
        nullspace: As for `StochasticProblem`.
        petsc_options: Options for its own KSP and SNES, in place of those of the `Solver`.
        mpc: As for `StochasticProblem`.
    """

    def __init__(
        self,
        F: Residual,
        u: fem.Function | Sequence[fem.Function],
        bcs: Conditions = (),
        *,
        once: bool = False,
        nullspace: Kernel | None = None,
        petsc_options: Mapping[str, object] | None = None,
        mpc: MultiPointConstraint | None = None,
    ) -> None:
        super().__init__(
            F, u, bcs, once=once, nullspace=nullspace, petsc_options=petsc_options, mpc=mpc
        )
        _unknowns.update({f.count(): f for f in self._functions})


class Repeat:
    """Some stages in turn, until no unknown changes by more than `rtol` of its largest value.

    One that tends to zero counts as a thousandth of the largest that it has been. A sample that has
    not settled after `max_iterations` is unsolved.
    """

    def __init__(
        self, stages: Sequence[Stage], rtol: float = 1e-6, max_iterations: int = 100
    ) -> None:
        self._stages: list[Any] = list(stages) if isinstance(stages, list | tuple) else [stages]
        if not self._stages:
            raise ValueError("The list of stages in Repeat is empty. Put one Stage in it, or more.")
        if not all(isinstance(stage, Stage) for stage in self._stages):
            raise TypeError("Repeat takes a list of Stage(F, u, bcs), with no other Repeat in it.")
        if len({stage._once for stage in self._stages}) > 1:
            raise ValueError("Give once=True to all the stages of a Repeat, or to none.")
        self._limits = (
            positive_number("The rtol of Repeat", rtol, below=1),
            whole_number("max_iterations", max_iterations),
        )


def listed_stages(given: Any) -> list[Solve | Repeat] | None:
    """The stages that a problem's first argument lists, or None if it is an equation."""
    items = list(given) if isinstance(given, list | tuple) else [given]
    if not items:
        raise ValueError("The list of stages is empty. Put one Stage(F, u, bcs) in it, or more.")
    staged = [isinstance(item, Solve | Repeat) for item in items]
    if any(staged) and not all(staged):
        raise TypeError(
            f"Item {staged.index(False)} of the list of stages is no Stage or Repeat. Write each "
            "solve as Stage(F, u, bcs)."
        )
    return items if any(staged) else None


def refuse_unsolved(expressions: Sequence[Expr | ufl.Form], own: Sequence[fem.Function]) -> None:
    """Refuse the unknown of a stage that was left out, unless it was filled since. Collective."""
    for f in dict.fromkeys(t for e in expressions for t in terminals(e)):
        left_out = _unknowns.get(f.count()) is f and not any(f is known for known in own)
        if left_out and not any_rank(f.function_space.mesh.comm, f.x.array.any()):
            raise ValueError(
                f"The problem reads {f.name}, the unknown of a Stage that is not among its stages. "
                "Nothing solves for it, so it would be zero in every sample. Add that Stage to the "
                "list, or to after= of an eigenproblem."
            )
