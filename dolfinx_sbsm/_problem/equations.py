"""The equation of one stage, checked, in the user's own Functions."""

from collections import Counter
from collections.abc import Mapping, Sequence

import ufl
from dolfinx import fem
from ufl.algorithms.map_integrands import map_integrands
from ufl.classes import Expr

from .._analysis import checks, residual
from .._analysis.integrals import pin_quadrature
from .._analysis.time_derivative import Marker, replace_dt
from .._common.parallel import collective_errors
from .._discrete.data import Prescription
from .._discrete.unknown import Unknown
from . import arguments
from .stages import Solve, Stage


def alias(f: fem.Function) -> fem.Function:
    """Return a Function that UFL tells from f, and that holds whatever f holds."""
    return fem.Function(f.function_space, f.x, name=f.name)


class StageEquation:
    """One place of a stage in a problem's list. Collective.

    Args:
        everyone: The unknowns of all stages, each as often as it is solved for.

    Attributes:
        functions: The user's Functions that it solves for.
        unknown: Those; or, where the equation also reads their latest values, aliases of them.
        form: F as it was written.
        order: Its highest derivative in time of its own unknown, once `expand` has run.
    """

    def __init__(
        self, stage: Solve, everyone: Sequence[fem.Function], t: fem.Constant | None
    ) -> None:
        self.stage, self.functions = stage, stage._functions
        own = self.functions
        if isinstance(stage, Stage) and residual.reads_own_unknown(stage._F, own):
            own = [alias(f) for f in own]
        self.terms = residual.residual_terms(stage._F, own, stage._constraints)
        self.form = ufl.Form([i for term in self.terms for i in term.whole.integrals()])
        self.unknown, self.order = Unknown(own, stage._listed), 0
        others = [f for f in dict.fromkeys(everyone) if not any(f is u for u in own)]
        solved = [
            f for f, n in Counter(everyone).items() if n > any(f is u for u in self.functions)
        ]
        with collective_errors(self.unknown.V.mesh.comm):
            self.conditions = arguments.conditions(
                stage._bcs, self.unknown, t, solved, stage._constraints
            )
        self._others = others
        self.forms: list[ufl.Form] = []

    @property
    def boundary(self) -> list[Expr]:
        """The Dirichlet values that are given as UFL."""
        return [bc.value for _, bc in self.conditions if isinstance(bc, Prescription)]

    def check(self, history: Sequence[fem.Function]) -> None:
        """Refuse what F or the Dirichlet values must not hold, or lack."""
        u = self.unknown.functions
        own = [*u, *self._others, *history]
        checks.check_terminals(self.form, own, "F")
        plain = [bc.g for _, bc in self.conditions if isinstance(bc, fem.DirichletBC)]
        for value in self.boundary + [f for f in history if any(f._cpp_object is g for g in plain)]:
            check_value(value, own, history)
        for i, f in enumerate(u):
            if not checks.holds(self.form, f):
                name = "u" if len(u) == 1 else f"u[{i}]"
                raise ValueError(
                    f"F does not hold {name}. Write the residual in the Function passed as {name}."
                )
        if any(checks.holds(value, *self.functions) for value in self.boundary):
            raise ValueError("A Dirichlet value holds u. Impose such a condition weakly, in F.")

    def expand(self, orders: Mapping[Expr, Sequence[Expr]], timed: Sequence[Expr]) -> None:
        """Expand each `Dt`, and pin the quadrature.

        Args:
            orders: Each stage's unknown, with what stands for it and its two rates in another's F.
            timed: Whatever else varies in time.
        """
        every = [
            [*own, *(orders[f][o] for f in self._others)]
            for o, own in enumerate(self.unknown.orders)
        ]
        self.forms = [
            pin_quadrature(map_integrands(lambda e: replace_dt(e, every, timed), form))
            for term in self.terms
            for form in term.forms
        ]
        self.order = order_of(self.forms, self.unknown.orders)


def check_value(value: Expr, own: Sequence[fem.Function], history: Sequence[fem.Function]) -> None:
    """Refuse what a boundary or initial value must not hold. Collective."""
    checks.check_terminals(value, own, "A boundary or initial value")
    if any(isinstance(x, Marker) for x in checks.terminals(value)):
        raise ValueError("A boundary or initial value holds Dt. Use initial_rate for Dt(u).")
    if checks.holds(value, *history):
        raise ValueError(
            "A boundary or initial value holds a history variable. Impose it weakly, in F."
        )


def order_of(expressions: Sequence[Expr | ufl.Form], orders: Sequence[Sequence[Expr]]) -> int:
    """Return the highest time derivative in some expressions, given what stands for each."""
    return max((o for o in (1, 2) for e in expressions if checks.holds(e, *orders[o])), default=0)
