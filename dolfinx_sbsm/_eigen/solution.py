"""The solution of an eigenproblem: eigenvalues as outputs, and eigenfunctions as fields."""

from __future__ import annotations

import os
from dataclasses import dataclass
from functools import cached_property
from typing import NoReturn

import numpy as np

from .._accuracy.errors import Weights
from .._accuracy.faults import Faults
from .._common.arrays import Array
from .._common.checks import whole_number
from .._common.errors import warn
from .._common.progress import Progress
from .._outputs.kinds import Output
from .._outputs.quantities import Quantity
from .._outputs.times import Time
from .._results import export
from .._results.data import SolutionData
from .._results.expansion import Expansion
from .._results.fields import FieldQueries, checked_index
from .._results.query import Query, alarming_error
from .._results.sample_set import SampleSet
from .._results.solution import Solution
from .._results.spectrum import Eigenexpansion
from .._samples.sources import Source
from .._statistics.estimators import Misfit
from .measure import CONSTANT, derived_error, derived_scale
from .outputs import Ordinal, bind_eigen, of_eigenvalues, on_eigenvalues
from .problem import FullEigenmodel
from .solves import eigensolves

_SPREAD_SAMPLES = 2**16
"""So many samples give the standard deviation of a derived output."""


@dataclass
class EigensolutionData(SolutionData):
    """Data whose `model` is the form a, and whose `pair` is the whole eigenproblem."""

    expansion: Eigenexpansion
    pair: FullEigenmodel | None = None

    def in_full(self, quantity: Quantity, rows: list[int], source: Source) -> Array:
        progress = Progress(self.problem.comm, None)
        assert self.pair is not None
        with eigensolves(self.pair, self.petsc, progress) as solves:
            return of_eigenvalues(quantity, solves.values(source)[0][:, 0])


class EigenvalueQuery(Query):
    """A column of the coefficients, whose error the solve has measured, or a formula of those."""

    def __init__(self, data: EigensolutionData, quantity: Quantity, time: Time) -> None:
        super().__init__(data, quantity, time, on_eigenvalues)
        self._spectrum = data.expansion.spectrum

    @property
    def measurable(self) -> bool:
        return isinstance(self.quantity, Ordinal) or len(self._spectrum.truth) > 0

    @cached_property
    def _eigenvalues(self) -> Array:
        """Those of the first samples that are solved and well-posed, or the held-out if more."""
        sample_set = self._data.sample_set
        table = sample_set.rows(slice(0, min(sample_set.count, _SPREAD_SAMPLES)))
        good = ~np.isin(np.arange(len(table)), sample_set.faults.negative)
        own = table[good & np.isfinite(table[:, -1]), -self._spectrum.count :]
        return max(own, self._spectrum.truth, key=len)

    @property
    def errors(self) -> Array:
        spectrum, quantity = self._spectrum, self.quantity
        if isinstance(quantity, Ordinal):
            return spectrum.errors[[quantity.k]]
        scale, weights = derived_scale(quantity, self._eigenvalues), Weights(spectrum.shares, 0)
        ours = np.where(spectrum.ours > 0, spectrum.ours, np.nan)
        return np.array([derived_error(quantity, scale, spectrum.truth, ours, weights).value])

    @property
    def constant(self) -> Array:
        if isinstance(self.quantity, Ordinal):
            return self._spectrum.constant[[self.quantity.k]]
        values = of_eigenvalues(self.quantity, self._eigenvalues)[:, 0]
        with np.errstate(all="ignore"):
            return (values.std(axis=0) <= CONSTANT * abs(values.mean(axis=0))) & (len(values) > 1)

    def defined_errors(self) -> Array:
        return self.errors

    def check(self) -> None:
        if not isinstance(self.quantity, Ordinal):  # of those, the solve has warned
            super().check()

    def note_unmeasured(self) -> None:
        """Do nothing: the eigenvalues of solved samples are finite."""

    def misfit(self) -> Misfit:
        truth, ours = (
            self.shaped(of_eigenvalues(self.quantity, x))
            for x in (self._spectrum.truth, self._spectrum.ours)
        )
        return Misfit(ours, truth - ours, self._spectrum.shares)

    def values(self, sample_set: SampleSet | None = None) -> Array:
        quantity, sample_set = self.quantity, sample_set or self._data.sample_set
        return sample_set.map(lambda _, table: of_eigenvalues(quantity, table), (1, quantity.width))


class _Columns(SampleSet):
    """A view of some columns of another sample set's coefficients."""

    def __init__(self, whole: SampleSet, columns: slice) -> None:
        self._whole, self._columns, self._table = whole, columns, None
        self.comm, self.source, self.outside = whole.comm, whole.source, whole.outside
        self.count, self.rank = whole.count, columns.stop - columns.start

    @property
    def faults(self) -> Faults:  # type: ignore[override]
        return self._whole.faults

    def rows(self, span: slice) -> Array:
        return self._whole.rows(span)[:, self._columns]


class Eigensolution(Solution):
    """The eigenpairs of N samples. `Solver.solve`, `predict` and `load` make one.

    Its outputs are `Eigenvalue(k)` and what is derived from those. `error_estimate` is that of the
    worst eigenvalue.
    """

    _data: EigensolutionData

    @property
    def rank(self) -> int:
        """The number of modes that the samples were solved on, or the most of one eigenfunction."""
        return self._data.expansion.spectrum.rank

    @property
    def eigenvalues(self) -> Array:
        """The eigenvalues (N, count), ascending in each sample, and the same on every rank."""
        count = self._data.expansion.spectrum.count
        return self._sample_set.map(lambda _, table: table[:, -count:], (count,))

    def eigenfunction(self, k: int) -> FieldQueries:
        """The statistics of eigenfunction k, m-normalised and signed like the mean input's.

        It has `mean`, `variance`, `std`, `quantile`, `exceedance`, `realization`, `at`, `sub` and
        `export`. It warns if the eigenfunction's measured error is large.
        """
        return FieldQueries(self._function(k))

    def _function(self, k: int) -> SolutionData:
        data, whole = self._data, self._data.expansion
        k = checked_index("eigenfunction", k, whole.spectrum.count)
        own, error = whole.spectrum.columns(k), whole.spectrum.function_errors[k]
        if error > alarming_error(data.info.rtol):
            warn(
                f"Eigenfunction {k} is off by {error:.0%} of its fluctuation, as measured by full "
                "eigensolves: rtol holds for the eigenvalues. Lower it, or use method='full'."
            )
        expansion = Expansion(
            whole.V,
            whole.modes[:, :, own],
            whole.levels,
            None,
            whole.fingerprint,
            None,
            nodes=whole.nodes,
        )
        sample_set = _Columns(data.sample_set, own)
        return SolutionData(expansion, data.info, sample_set, None, data.petsc)

    def _hold_those_of(self, *outputs: Output) -> None:
        """Do nothing: an eigenvalue holds no input of its own."""

    def _query(self, output: Output, time: Time) -> Query:
        expansion = self._data.expansion
        quantity = bind_eigen(output, expansion.V, expansion.spectrum.count)
        return EigenvalueQuery(self._data, quantity, time)

    def export(self, path: str | os.PathLike[str], num_modes: int | None = None) -> None:
        """Write `mean_k` and `std_k` of the first eigenfunctions, or of all, for ParaView."""
        count = self._data.expansion.spectrum.count
        count = count if num_modes is None else min(count, whole_number("num_modes", num_modes))
        self._data.require_unmoved()
        views = [self._function(k) for k in range(count)]
        self._data.note_omissions()
        export.write_several(path, [(view.expansion, view.sample_set.moments) for view in views])

    def _no_field(self, *_: object, **__: object) -> NoReturn:
        raise TypeError(
            "An eigenproblem has no one field u. Ask solution.eigenfunction(k) for this, or use "
            "solution.eigenvalues."
        )

    mean = variance = std = quantile = exceedance = realization = mode = _no_field
    at = sub = field = functional = _no_field
