"""A bilinear form on some modes, as the small arrays that give its matrix at any sample."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from .._common.arrays import Array, Batch, join
from .._discrete.model import FullModel
from .._reduction.coefficients import interpolate
from .._reduction.costs import Costs
from .._reduction.parts import integral_part, project_groups
from .._samples.pencil import ReducedForm
from .._samples.terms import Cubature

_EQUATIONS, _STATES = 12_000, (48, 400)
"""A cubature rule is fitted to about this many equations, from so many states."""


class Projection:
    """Projects the terms of one form that hold an input. Collective.

    Args:
        pilot: Gives so many training samples.
    """

    def __init__(
        self, model: FullModel, reference: Batch, pilot: Callable[[int], Batch], costs: Costs
    ) -> None:
        self._reference, self._pilot, self._costs = reference, pilot, costs
        self.parts = [integral_part(model.forms, *pair) for pair in model.integrands]
        self.parts *= model.random_operator

    def interpolate(self, tolerance: float) -> None:
        """Interpolate the coefficients that allow it, to this share of their fluctuation."""
        fit = partial(interpolate, self._reference, self._pilot, tolerance)
        for part in self.parts:
            part.interpolate(fit)

    def operator(
        self, modes: Array, matrix: Array, sizes: Array, tolerance: float, single: bool
    ) -> ReducedForm:
        """The form on modes (1, dofs, r), where it is `matrix` at the reference.

        Args:
            sizes: The typical coefficient of each mode in an eigenvector.
            tolerance: The error that cubature may cause in the form's value on those.
            single: Whether a large tensor may be in single precision.
        """
        size, reference = modes.shape[2], self._reference
        sorted_parts = [part.sort(size, size + 1) for part in self.parts]
        groups = [group for some, _ in sorted_parts for group in some]
        remainders = [remainder for _, remainder in sorted_parts if remainder]
        self._costs.dense += sum(group.seconds(size, size) for group in groups)
        # The projections take the first trial function for a reference solution, here zero.
        trials = np.concatenate([np.zeros_like(modes[:, :, :1]), modes], axis=2)
        polynomials = []
        for term in project_groups(groups, trials, modes, single, symmetric=True):
            centre = np.hstack([feature.evaluate(reference) for feature in term.features])[0]
            tensor = np.ascontiguousarray(term.tensor[:, :, 1:])
            polynomials.append(replace(term, tensor=tensor, centre=centre))

        rules: list[Cubature] = []
        for remainder in remainders:
            batch = join([reference, self._pilot(int(np.clip(_EQUATIONS // size, *_STATES)))])
            lam = np.random.default_rng(0).standard_normal((len(batch[0]), size)) * sizes
            lam[0] = 0
            lam = np.column_stack([np.zeros(len(lam)), lam])
            rule = remainder.reduce(trials, modes, (batch, lam), np.diag(sizes), tolerance).rule
            self._costs.dense += remainder.seconds(len(lam), size, rule.size if rule else 0)
            if rule is not None:
                rules.append(rule.rotated(np.eye(size), np.eye(size + 1)[:, 1:]))
        offset = ReducedForm(np.zeros_like(matrix), [], rules).at(reference)[0]
        return ReducedForm(matrix - offset, polynomials, rules)
