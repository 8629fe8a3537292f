"""Tell whether a problem is the one that a solution solves, on any partition."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._discrete.model import Model
from .._discrete.space import times
from .._samples.arrays import Array, Batch


@dataclass
class Fingerprint:
    """The problem's residual at one sample and one state, and a sketch of its inputs.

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

    @classmethod
    def of(cls, model: Model, modes: Array, sample: Batch, coefficients: Array) -> Fingerprint:
        """Take a fingerprint away from any solution, where the residual is well above rounding."""
        return cls._at(model, modes, sample, 0.75 * np.nan_to_num(coefficients[0]))

    @classmethod
    def _at(cls, model: Model, modes: Array, sample: Batch, state: Array) -> Fingerprint:
        space = model.space
        residual = np.nan_to_num(model.residual(times(modes, state[:, None]), sample))
        size = (
            0.0
            if space.V.element.needs_dof_transformations
            else np.sqrt(space.dot(residual, residual).item())
        )
        tested = space.dot(modes[:, :, :8].copy(), residual)[:, 0]
        return cls([xi.copy() for xi in sample], state, describe_inputs(model), tested, float(size))

    def matches(self, model: Model, modes: Array) -> bool:
        """Whether the model gives the same fingerprint. Collective."""
        inputs = describe_inputs(model)
        if inputs.shape != self.inputs.shape or not np.allclose(
            inputs, self.inputs, rtol=1e-9, atol=0
        ):
            return False
        other = self._at(model, modes, self.sample, self.state)
        return bool(
            np.linalg.norm(other.residual - self.residual) <= 1e-7 * np.linalg.norm(self.residual)
            and abs(other.size - self.size) <= 1e-7 * self.size
        )


def describe_inputs(model: Model) -> Array:
    """Per input, its dimension and three quantiles."""
    return np.array(
        [
            [one.dimension, *(np.mean(one.distribution.ppf(q)) for q in (0.11, 0.43, 0.97))]
            for one in model.forms.inputs
        ]
    )
