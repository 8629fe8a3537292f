"""Load steps with a history: each sample is solved step by step, on modes in space alone.

One system for all steps would couple them through the history, and is often nearly singular.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from .._common.arrays import Array, Batch, select, spans
from .._symbolic.graph import Symbol
from .history import InternalVariables
from .system import ReducedSystem

_SAMPLES = 256
_WARM_START = 0.5
"""A step that starts from the last costs about this share of one from the reference."""


@dataclass
class StepInputs:
    """What one rule reads that changes from step to step, as further "variable" inputs.

    Attributes:
        steps: Per symbol: the reference's u (steps, points), time (steps, 1), or a process's
            modes (steps, M).
        reads: Per history symbol, its variable, and the weights (points, k) of its nodes.
        nodes: The tables of `InternalVariables` at those nodes, with d_0 as the first mode.
    """

    steps: dict[Symbol, Array]
    reads: list[tuple[Symbol, Array]]
    nodes: dict[Symbol, Array]

    def values(self, variables: InternalVariables, batch: Batch, lam: Array) -> Iterator[Batch]:
        """For each step, the inputs: (n, points) or (n, 1) each."""
        states = variables.states(self.nodes, batch, lam)
        for j in range(variables.steps):
            values = [
                batch[s.number] @ table[j, :, None] if s.kind == "process" else table[j]
                for s, table in self.steps.items()
            ]
            state = next(states) if self.reads else {}
            for variable, weights in self.reads:
                nodal = state[variable].reshape(*weights.shape, -1)
                values.append(np.einsum("qk,qkn->nq", weights, nodal))
            yield [np.broadcast_to(v, (len(lam), v.shape[-1])) for v in values]


def step_inputs(
    rules: list[StepInputs], variables: InternalVariables, batch: Batch, lam: Array
) -> Iterator[Batch]:
    """For each step, the batch followed by the inputs of each rule. `lam` is read at each step."""
    values = [rule.values(variables, batch, lam) for rule in rules]
    for _ in range(variables.steps):
        yield batch + [one for own in values for one in next(own)]


@dataclass
class SteppedSystem(ReducedSystem):
    """A reduced system for each load step. The attributes below have a first axis of steps.

    Attributes:
        constants: Each step's `constant`.
        references: Each step's `reference`.
        projections: From each step's unknowns to the λ of the space-time modes.
        step_inputs: One for each of `cubatures`.
        variables: The internal variables, which those inputs read.
    """

    constants: Array = field(kw_only=True)
    references: Array = field(kw_only=True)
    projections: Array = field(kw_only=True)
    step_inputs: list[StepInputs] = field(kw_only=True)
    variables: InternalVariables = field(kw_only=True)

    @property
    def size(self) -> int:
        return self.projections.shape[2]

    @cached_property
    def _steps(self) -> list[ReducedSystem]:
        return [
            ReducedSystem(constant, self.matrix, [], self.cubatures, reference, 0.0, self.tolerance)
            for constant, reference in zip(self.constants, self.references, strict=True)
        ]

    @cached_property
    def seconds(self) -> float:
        return _WARM_START * sum(step.seconds for step in self._steps)

    def solve(self, batch: Batch, known: Array, start: Array | None = None) -> tuple[Array, Array]:
        lam, solved = np.zeros((len(known), self.size)), np.ones(len(known), dtype=bool)
        for span in spans(len(lam), _SAMPLES):
            some, now = select(batch, span), np.zeros((len(lam[span]), 1 + len(self.constant)))
            now[:, 0] = 1
            added = step_inputs(self.step_inputs, self.variables, some, now)
            for step, projection, inputs in zip(self._steps, self.projections, added, strict=True):
                now[:, 1:], found = step.solve(inputs, known[span], now[:, 1:])
                lam[span] += now[:, 1:] @ projection
                solved[span] &= found
        return lam, solved

    def leading(self, size: int) -> SteppedSystem:
        return replace(self, projections=self.projections[:, :, :size].copy())

    def rotated(self, change: Array) -> SteppedSystem:
        return replace(self, projections=self.projections @ change)
