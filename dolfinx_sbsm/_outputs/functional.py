"""Functionals."""

from typing import Any

import ufl

from .._analysis import checks
from .._analysis.time_derivative import Marker
from .._discrete.forms import Forms


def functional_form(forms: Forms, J: Any) -> ufl.Form:
    """A checked 0-form in the stand-ins. Collective."""
    if not isinstance(J, ufl.Form) or ufl.algorithms.extract_arguments(J):
        raise TypeError(
            "A functional must be a UFL 0-form: a scalar integrand times a measure, such as "
            "u * ufl.dx, with no test or trial function."
        )
    if any(isinstance(terminal, Marker) for terminal in checks.terminals(J)):
        raise NotImplementedError("A functional cannot hold Dt. Take differences of its history.")
    return forms.adopt(J, "The functional")
