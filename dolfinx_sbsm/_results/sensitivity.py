"""Sobol' indices by pick and freeze, each input being one group."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from .._common.arrays import Array, Batch
from .._common.errors import NOT_FINITE_ADVICE, warn
from .._inputs.inputs import RandomInput
from .._samples.sources import Drawn, Source
from .._statistics import estimators


@dataclass(frozen=True)
class SobolIndices:
    """Each input's share of an output's variance. All four are dicts keyed by input.

    Attributes:
        first_order: The share that the input explains alone.
        total: The share that it has a part in.
        first_order_interval: The confidence interval (low, high) of `first_order`.
        total_interval: That of `total`.
    """

    first_order: dict[RandomInput, float]
    total: dict[RandomInput, float]
    first_order_interval: dict[RandomInput, tuple[float, float]]
    total_interval: dict[RandomInput, tuple[float, float]]

    def __str__(self) -> str:
        def cell(value: float, interval: tuple[float, float]) -> str:
            return f"{value:6.3f} ± {(interval[1] - interval[0]) / 2:.3f}"

        lines = [f"{'input':20}  {'first order':14}  total"]
        for one, value in self.first_order.items():
            first, total = (
                cell(value, self.first_order_interval[one]),
                cell(self.total[one], self.total_interval[one]),
            )
            lines.append(f"{one.name:20}  {first}  {total}")
        return "\n".join(lines)


class _Mixed(Source):
    """The samples of one source, with one input's ξ taken from another."""

    def __init__(self, first: Source, second: Source, taken: int) -> None:
        self._sources, self._taken = (first, second), taken
        self.count, self.dimensions = first.count, first.dimensions

    def rows(self, span: slice) -> Batch:
        batch, other = (source.rows(span) for source in self._sources)
        batch[self._taken] = other[self._taken]
        return batch


def sobol_indices(
    inputs: Sequence[RandomInput],
    source: Drawn,
    evaluate: Callable[[Source], Array],
    confidence: float,
) -> SobolIndices:
    """The indices of the output that `evaluate` gives for each sample of a source."""
    first, second = (source.independent(stream, source.count) for stream in (2**20, 2**20 + 1))
    a, b = evaluate(first), evaluate(second)
    finite = a[np.isfinite(a)]
    if len(finite) < 2:
        raise ValueError(
            f"This output is finite in {len(finite)} of {len(a):,} samples, and NaN or inf in the "
            f"rest. {NOT_FINITE_ADVICE}"
        )
    if finite.std() <= 1e-14 * np.abs(finite.mean()):
        raise ValueError("This output does not vary, so it has no Sobol indices. Choose another.")
    estimates, lost = {}, 0
    for i, one in enumerate(inputs):
        mixed = b if len(inputs) == 1 else evaluate(_Mixed(first, second, i))
        good = np.isfinite(np.array([a, b, mixed])).all(axis=0)
        lost = max(lost, int(np.sum(~good)))
        estimates[one] = estimators.sobol(a[good], b[good], mixed[good], confidence)
    if lost:
        warn(
            f"The Sobol indices leave out {lost:,} of {len(a):,} sets of samples, in which the "
            "output is not finite (NaN or inf)."
        )
    values = [{one: pair[k].value for one, pair in estimates.items()} for k in (0, 1)]
    intervals = [
        {one: (pair[k].low, pair[k].high) for one, pair in estimates.items()} for k in (0, 1)
    ]
    return SobolIndices(values[0], values[1], intervals[0], intervals[1])
