"""Recognise the problem and the declared outputs of a file that an earlier release wrote.

The records of such a file are migrated without a problem, in `_format.migrations`. What is here
needs the problem: a weaker fingerprint and signature, and other quadrature degrees.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.classes import Expr
from ufl.corealg.traversal import unique_pre_traversal

from .._analysis.integrals import pin_quadrature
from .._common.arrays import Array, Batch, lincomb
from .._common.errors import warn
from .._discrete.forms import Forms
from .._discrete.model import FullModel
from .._outputs.quantities import Integrals, PointValues, Pointwise, Quantity, UflQuantity
from .._outputs.signature import digest
from .fingerprint import SAME, Fingerprint

_SAME_VALUES = 1e-4
"""Stored values agree with an output's own if they differ by this share of their range."""
_SUSPECTS = 4
"""The full solves that check stored values, at the samples where the modes disagree most."""


class _FormerForms(Forms):
    def _with_rules(self, form: ufl.Form, mapping: Mapping[Expr, Expr]) -> ufl.Form:
        return pin_quadrature(self._in_placeholders(form, mapping), scaled=False)


def with_former_quadrature(model: FullModel) -> FullModel:
    """The same problem with the quadrature degrees of formats 1 to 3. Collective.

    Those left det J out of the estimate of a degree, except in the residual of block forms. They
    also gave one degree to both sides of `a == L`, and to all blocks of a mixed function space.
    """
    posed = model.forms._posed
    unknown, terms = posed.unknown, posed.terms
    if len(unknown.blocks) > 1:
        terms = [pin_quadrature(term) for term in terms]
    form = unknown.sum([unknown.without_dt(term, ()) for term in terms])
    return FullModel(_FormerForms(replace(posed, form=form), model.forms.snapshot))


@dataclass
class FirstFingerprint:
    """All that a file of version 1 holds: the whole residual at one sample and one state.

    Attributes:
        sample: A batch of one.
        state: The coefficients of that state.
        inputs: Per input, its dimension and three quantiles.
        residual: The residual tested with the leading modes.
        size: Its norm, or zero where that would depend on the partition.
    """

    sample: Batch
    state: Array
    inputs: Array
    residual: Array
    size: float

    def matches(self, model: FullModel, modes: Array) -> bool:
        """Whether the model gives the same fingerprint. Collective."""
        inputs = np.array(
            [
                [one.dimension, *(np.mean(one.distribution.ppf(q)) for q in (0.11, 0.43, 0.97))]
                for one in model.forms.inputs
            ]
        )
        if inputs.shape != self.inputs.shape or not np.allclose(inputs, self.inputs, 1e-9, 0):
            return False
        space = model.space
        residual = np.nan_to_num(model.residual(lincomb(modes, self.state[:, None]), self.sample))
        size = np.sqrt(space.dot(residual, residual).item()) if self.size else 0.0
        tested = space.dot(modes[:, :, : len(self.residual)].copy(), residual)[:, 0]
        return bool(
            np.linalg.norm(tested - self.residual) <= SAME * np.linalg.norm(self.residual)
            and abs(size - self.size) <= SAME * self.size
        )

    same_residuals = matches


def solved_models(
    prints: Sequence[Fingerprint | FirstFingerprint], models: Sequence[FullModel], modes: Any
) -> Sequence[FullModel] | None:
    """The models with the quadrature that a file was solved with; None for another problem's file.

    An eigenproblem has two fingerprints and two models, and any other problem has one. Collective.
    """
    pairs = list(zip(prints, models, strict=True))
    if all(known.matches(model, modes) for known, model in pairs):
        return models
    if models[0].forms.stages or models[0].forms._posed.shown:
        return None
    former = [with_former_quadrature(model) for model in models]
    if not all(known.matches(model, modes) for known, model in zip(prints, former, strict=True)):
        return None
    if all(known.same_residuals(model, modes) for known, model in pairs):
        return models
    # No AccuracyWarning: the solution is as accurate as it says, for the problem that it solves.
    warn(
        "This file was solved with the quadrature degrees of an earlier release, which for this "
        "problem are not those of DOLFINx. Its values, outputs and predictions keep them, and so "
        "may differ from plain DOLFINx solves by more than its errors say. Solve it again.",
        UserWarning,
    )
    return former


def released_signature(quantity: Quantity) -> str:
    """Return the signature of formats 2 and 3, which ignores inputs, Functions and regions."""
    expressions: Iterable[Expr] = []
    roles: Iterable[Expr] = []
    place: object = None
    if isinstance(quantity, UflQuantity):
        expressions, roles = quantity.expressions(), quantity.model.forms.roles
    if isinstance(quantity, PointValues):
        place = quantity.probe.x.tolist()
    elif isinstance(quantity, Pointwise):
        place = quantity.sign, None if quantity.where.x is None else quantity.where.x.tolist()
    elif isinstance(quantity, Integrals):
        integrals = [i for form in quantity.forms for i in form.integrals()]
        place = sorted({str((i.integral_type(), i.subdomain_id())) for i in integrals})
    nodes = [node for e in expressions for node in unique_pre_traversal(e)]
    numbers = [float(node) for node in nodes if isinstance(node, ufl.classes.RealValue)]
    constants = [node for node in nodes if isinstance(node, fem.Constant) and node not in roles]
    numbers += [float(x) for constant in constants for x in np.ravel(constant.value)]
    indices = [i for node in nodes if isinstance(node, ufl.classes.MultiIndex) for i in node]
    numbers += [float(int(i)) for i in indices if isinstance(i, ufl.classes.FixedIndex)]
    kinds = {type(node).__name__ for node in nodes if not node._ufl_is_terminal_}
    parts = quantity.shape, quantity.over_time, place, sorted(kinds), sorted(set(numbers))
    # The class names are those of the release that wrote the files.
    name = "Unknown" if isinstance(quantity, PointValues) else type(quantity).__name__
    return digest(name, *parts)


def gaps(stored: Array, found: Array) -> Array:
    """Return how far each sample's values (n, rows, width) are from stored ones, if they are."""
    if stored.shape != found.shape:
        return np.full(len(stored), np.inf)
    finite = np.nan_to_num(stored, posinf=0, neginf=0)
    same = np.isclose(found, stored, 1e-9, _SAME_VALUES * np.ptp(finite), equal_nan=True)
    distances = np.where(np.isfinite(stored), np.abs(found - finite), np.inf)
    return np.where(same, 0, np.nan_to_num(distances, nan=np.inf)).max(axis=(1, 2))


def are_its_values(stored: Array, reduced: Array, in_full: Callable[[Array], Array] | None) -> bool:
    """Return whether values with an output's `released_signature` are its own. Collective.

    Args:
        reduced: The output on the modes, at every sample.
        in_full: If the stored values are exact, gives the output by full solves at some samples.
    """
    found = gaps(stored, reduced)
    if not found.any() or in_full is None:
        return not found.any()
    suspects, exact = np.sort(np.argsort(-found, kind="stable")[:_SUSPECTS]), stored.copy()
    exact[suspects] = in_full(suspects)
    return not gaps(stored, exact).any()
