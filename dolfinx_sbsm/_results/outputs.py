"""Outputs of a solution: values at points, and functionals."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._analysis.integrals import integrand_of
from .._common.parallel import total
from .._discrete.forms import Forms
from .._outputs.functional import functional_form
from .._reduction.parts import integral_part, project_groups
from .._samples import graph
from .._samples.arrays import Array, Batch, select, spans
from .._samples.terms import Cubature

_EXACT_WORK = 3e8
"""Up to this many points × samples, a non-polynomial functional is summed over every point."""


class Functional:
    """A 0-form at one time point, as a function of samples and coefficients. Collective.

    Args:
        states: Gives some typical samples and their coefficients.
        count: The number of samples that it will be evaluated at.
        accuracy: The error allowed to cubature, relative to the standard deviation.

    Attributes:
        random: Whether it holds a random input itself.
    """

    def __init__(
        self,
        forms: Forms,
        J: Any,
        modes: Array,
        row: int,
        states: Callable[[], tuple[Batch, Array]],
        count: int,
        accuracy: float,
    ) -> None:
        self._comm, self._modes = forms.space.comm, modes
        self._ones = np.ones((len(modes), 1, 1))
        self._rules: list[Cubature] = []
        groups, self._exact, self.random = [], [], False
        for integral in functional_form(forms, J).integrals():
            integrand = integrand_of(integral.integrand(), forms.roles)
            self.random |= bool(graph.symbols_of(integrand.outputs.values(), *graph.INPUT_KINDS))
            some, remainder = integral_part(forms, integral, integrand, row).sort(1, modes.shape[2])
            groups += some
            if remainder and not (
                remainder.domain.count * count > _EXACT_WORK
                and self._fit(remainder, *states(), accuracy)
            ):
                self._exact.append(remainder)
        self._polynomials = project_groups(groups, modes, self._ones)

    def _fit(self, remainder: Any, batch: Batch, lam: Array, accuracy: float) -> bool:
        """Replace a sum over all points by a cubature rule, if one is found that is accurate."""
        first = total(
            self._comm,
            remainder.integrate(self._modes, self._ones, select(batch, slice(64)), lam[:64]),
        )
        if not first.std() > 0:
            return False
        rule, _, error = remainder.reduce(
            self._modes, self._ones, (batch, lam), np.array([[1 / first.std()]]), accuracy
        )
        if rule is None or not error <= accuracy:
            return False
        rule.shift = rule.shift - first[0]
        self._rules.append(rule)
        return True

    def __call__(self, batch: Batch, lam: Array) -> Array:
        """Shape (n,)."""
        values = np.zeros((len(lam), 1))
        for remainder in self._exact:
            values += total(self._comm, remainder.integrate(self._modes, self._ones, batch, lam))
        widest = max(
            [
                1,
                *(p.tensor.size // lam.shape[1] for p in self._polynomials),
                *(r.size for r in self._rules),
            ]
        )
        for span in spans(len(lam), 2**19 // widest):
            chunk = select(batch, span)
            for term in self._polynomials:
                values[span] += term.value(term.theta(chunk), lam[span])
            for rule in self._rules:
                values[span] += rule.value(rule.inputs(chunk), lam[span])
        return values[:, 0]
