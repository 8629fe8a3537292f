"""A derived output on the modes: its formula of its parts there."""

import copy
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
import scipy.sparse

from .._common.arrays import Array, Batch, select, spans
from .._outputs.composite import Composite
from .._outputs.quantities import Quantity
from .._samples.marched.outputs import PathOutput
from .._surrogate.outputs import ArrayOutput, Combined
from .._symbolic import graph
from .._symbolic.graph import Node
from .output_jacobian import OutputJacobian
from .reader import ReducedOutput
from .tiles import SpaceTimePoints

_ENTRIES = 2**22
"""The numbers of the parts that are held at once."""
_STEP = 1e-7
"""The formula is differenced with this share of each number's largest size in time."""
_CHECK_WORK = 2**26
"""Points × samples to spend on checking the parts' shortcuts."""


class ReducedComposite(ReducedOutput):
    """A `Composite` on the modes.

    Args:
        reader: Makes a part's reduced output, for some rows.
    """

    quantity: Composite

    def __init__(
        self,
        quantity: Composite,
        rows: Sequence[int],
        reader: Callable[[Quantity, list[int]], ReducedOutput],
    ) -> None:
        super().__init__(quantity, rows)
        parts = [reader(part, quantity.rows_of(part, rows)) for part in quantity.operands]
        self.parts: Sequence[Any] = parts
        function = quantity.formula.function
        self.random = any(part.random for part in parts)
        self.linear, self.thresholds = False, True  # for all that is known of a Python function
        if not callable(function):
            roots = function if isinstance(function, tuple) else [function]
            slopes = [x for s in graph.symbols_of(roots) for x in graph.derivatives(roots, s)]
            plain = all(p.linear and (p.times == 1 or not p.quantity.over_time) for p in parts)
            self.linear = plain and not graph.symbols_of(slopes)
            self.thresholds = any(part.thresholds for part in parts)

    @property
    def times(self) -> int:
        return 1 if self.quantity.collapsed else len(self.rows)

    @property
    def work(self) -> int:  # type: ignore[override]
        """See `ReducedOutput`."""
        return sum(part.work for part in self.parts)

    @property
    def effort(self) -> int:
        return sum(part.effort for part in self.parts)

    def _project(self) -> None:
        self._use([part.on(self.modes) for part in self.parts])

    def _use(self, parts: Sequence[Any]) -> None:
        self.parts, self.random = parts, any(part.random for part in parts)

    def expressions(self) -> list[tuple[SpaceTimePoints, list[Node]]]:
        return [pair for part in self.parts for pair in part.expressions()]

    def __call__(self, batch: Batch, lam: Array) -> Array:
        values = np.empty((len(lam), self.times, self.quantity.width))
        size = sum(part.times * part.quantity.width for part in self.parts)
        for span in spans(len(lam), _ENTRIES // size):
            tables = [part(select(batch, span), lam[span]) for part in self.parts]
            values[span] = self.quantity.combined(tables)
        return values

    def shortened(self, batch: Batch, lam: Array, accuracy: float) -> Self:
        few, aim = slice(max(32, _CHECK_WORK // max(1, self.work))), accuracy

        def values(output: ReducedOutput) -> Array:
            found = self.quantity.finished(output(select(batch, few), lam[few]))
            return np.nan_to_num(found, posinf=0, neginf=0)

        exact = values(self)
        allowed = accuracy * exact.std(axis=0).max(axis=0)
        # Parts that nearly cancel must each be more accurate than the result.
        for _ in range(2):
            other = copy.copy(self)
            other._use([part.shortened(batch, lam, aim) for part in self.parts])
            errors = np.sqrt(np.mean((values(other) - exact) ** 2, axis=0)).max(axis=0)
            missed = errors > allowed
            if not self.quantity.V.mesh.comm.bcast(missed.any()):
                return other
            aim *= max(1e-4, 0.3 * np.min(allowed[missed] / errors[missed], initial=1))
        return self

    def arrays(self) -> ArrayOutput | PathOutput:
        shape, signs = (self.times, self.quantity.width), (self.quantity.over_time, 0)
        return Combined(shape, signs, self.quantity.formula, [p.arrays() for p in self.parts])

    def jacobian(self, state: Array, sample: Batch) -> OutputJacobian:
        tables = [part.quantity.read(state, sample, part.rows) for part in self.parts]
        pieces = []
        for i, part in enumerate(self.parts):
            slopes = self._slopes(tables, i)
            pieces += [(stencil, slopes @ m) for stencil, m in part.jacobian(state, sample).pieces]
        return OutputJacobian(pieces, shared=True)

    def _slopes(self, tables: list[Array], i: int) -> scipy.sparse.csr_matrix:
        """Return the derivative of the values in those of one part, by differences."""
        sizes = np.nan_to_num(np.abs(tables[i]), posinf=0).max(axis=1, keepdims=True)
        steps = np.broadcast_to(_STEP * np.where(sizes > 0, sizes, 1.0), tables[i].shape).ravel()
        columns = []
        for span in spans(len(steps), _ENTRIES // sum(x.size for x in tables)):
            # The last sample is not moved.
            moves = np.eye(span.stop - span.start + 1, len(steps), span.start) * steps
            moves[-1] = 0
            near = [np.broadcast_to(x, (len(moves), *x.shape[1:])) for x in tables]
            near[i] = near[i] + moves.reshape(near[i].shape)
            values = self.quantity.combined(near).reshape(len(moves), -1)
            with np.errstate(all="ignore"):
                slopes = (values[:-1] - values[-1]) / steps[span, None]
            columns.append(scipy.sparse.csr_matrix(np.nan_to_num(slopes.T, posinf=0, neginf=0)))
        return scipy.sparse.hstack(columns, "csr")
