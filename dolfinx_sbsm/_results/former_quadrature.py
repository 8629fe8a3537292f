"""The discrete problem as earlier releases posed it, which is the one that their files solve.

They left det J out of the estimate of a quadrature degree, but for the residual of block forms.
They also gave one degree to both sides of `a == L`, and to all blocks of a mixed function space.
"""

from collections.abc import Mapping
from dataclasses import replace

import ufl
from ufl.classes import Expr

from .._analysis.integrals import pin_quadrature
from .._discrete.forms import Forms
from .._discrete.model import FullModel


class _FormerForms(Forms):
    def _with_rules(self, form: ufl.Form, mapping: Mapping[Expr, Expr]) -> ufl.Form:
        return pin_quadrature(self._in_placeholders(form, mapping), scaled=False)


def with_former_quadrature(model: FullModel) -> FullModel:
    """The same problem and data, with those rules in F and in the outputs. Collective."""
    posed = model.forms._posed
    unknown, terms = posed.unknown, posed.terms
    if len(unknown.blocks) > 1:
        terms = [pin_quadrature(term) for term in terms]
    form = unknown.sum([unknown.without_dt(term, ()) for term in terms])
    return FullModel(_FormerForms(replace(posed, form=form), model.forms.snapshot))
