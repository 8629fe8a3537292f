"""`Solution`: what a solve returns."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import Self

import numpy as np
import numpy.typing as npt
import ufl
from ufl.core.expr import Expr

from .._common.arrays import Array
from .._common.checks import flag, positive_number, whole_number
from .._common.errors import warn
from .._common.progress import Step
from .._common.resources import require_memory
from .._inputs.extras import extras_of, label
from .._inputs.inputs import RandomInput
from .._inputs.sampling import checked_fixed, make_source
from .._outputs.binding import bind, inputs_for, listed, needs_problem
from .._outputs.kinds import Field, Output, is_over_time
from .._outputs.quantities import Pointwise
from .._outputs.statistics import Statistic
from .._outputs.times import Time, has_time_axis
from .._samples.sources import Drawn, Given, Source
from .._statistics.estimators import Estimate
from .._surrogate.function import SurrogateFunction
from . import estimates, portable, sensitivity, storage, summary
from .data import SolutionData
from .extras import holding, recognised
from .fields import FieldQueries, checked_index, one_number
from .prediction import UNMEASURED, predicted, predictor
from .query import Query
from .sensitivity import SobolIndices
from .views import FieldView

_SOBOL_SAMPLES, _LEAST_SOBOL_SAMPLES = 65536, 256
_COPIES = 5
"""An estimate holds about this many arrays as large as the values of its output."""


class Solution(FieldQueries):
    """u ≈ Σ λ_k(θⁿ) d_k at N samples. `Solver.solve`, `predict` and `load` make one.

    Every method is collective. Those with `time` take one of the problem's time points, and use
    the last when it is left out. An output is a point, a functional, a `Point`, a `Maximum`, a
    `Minimum`, a `Reaction`, or derived from those. A query for one measures its own error, and
    warns if that is large.
    """

    @property
    def method(self) -> str:
        """What produced the samples: "subspace", "greedy" or "full"."""
        return self._data.info.method

    @property
    def full_solves(self) -> int:
        """How many full solves it took; zero in a file of version 1, which does not say."""
        return self._data.info.full_solves

    @property
    def converged(self) -> bool:
        """Whether the stopping rule was met, with no sample unsolved, ill-posed or out of range."""
        return (
            self._data.info.converged
            and not self._sample_set.faults
            and not self._sample_set.outside
        )

    @property
    def error_estimate(self) -> float:
        """√(E‖u - u_r‖² / E‖u - E u‖²), measured by full solves; the worst field's, if mixed."""
        return self._data.info.error_estimate

    @property
    def effective_samples(self) -> float:
        """How many independent samples these are worth, in the input that is worst off."""
        return self._data.worth * self.num_samples

    @property
    def log_evidence(self) -> float | None:
        """For a posterior, the logarithm of the readings' density under the prior."""
        return getattr(self._data.info.posterior, "log_evidence", None)

    @property
    def likelihood_error(self) -> float | None:
        """For a posterior, the std of the reduced log-likelihood's error, by full solves."""
        return getattr(self._data.info.posterior, "likelihood_error", None)

    @property
    def history(self) -> list[Step]:
        """One record per step of the outer loop."""
        return list(self._data.info.history)

    @property
    def unsolved_samples(self) -> Array:
        """The indices of the samples that did not converge. Their coefficients are NaN."""
        return self._sample_set.faults.unsolved.copy()

    @property
    def ill_posed_samples(self) -> Array:
        """The indices of the samples in which a leading coefficient of F changes sign."""
        return self._sample_set.faults.negative.copy()

    def samples(
        self, indices: int | Sequence[int] | Array | slice | None = None
    ) -> dict[RandomInput, Array]:
        """The ξ of some samples, or of all, as `solve` takes them: {input: (n, dimension)}."""
        inputs, source = self._data.problem.forms.inputs, self._sample_set.samples()
        chosen = _chosen(slice(None) if indices is None else indices, source.count)
        size = 8.0 * len(chosen) * (sum(source.dimensions) + 4)  # `take` sorts the indices
        what = "All samples" if indices is None else "These samples"
        require_memory(self._sample_set.comm, size, what, "Pass the indices of some.")
        if isinstance(chosen, range):
            chosen = np.arange(chosen.start, chosen.stop, chosen.step)
        found, noise = dict(zip(inputs, source.take(chosen), strict=True)), self._data.noise
        if noise is not None and noise not in found and isinstance(source, Given):
            found[noise] = source.spares[label(noise, inputs)][chosen]
        return found

    def _require_room(self, count: int, what: str) -> None:
        """Refuse an estimate whose few arrays of `count` numbers would not fit."""
        require_memory(self._sample_set.comm, 8.0 * _COPIES * count, what, "Use fewer samples.")

    def _hold(self, wanted: Sequence[RandomInput]) -> None:
        """From now on, also draw these inputs, which only outputs hold."""
        extras = extras_of(self._data.problem.forms.inputs)
        super().__init__(holding(self._data, [*extras, *wanted]))

    def _hold_those_of(self, *outputs: Output) -> None:
        if any(map(needs_problem, outputs)):
            self._hold(inputs_for(self._data.problem.forms.inputs, outputs))

    def _query(self, output: Output, time: Time) -> Query:
        self._hold_those_of(output)
        model = self._data.problem if needs_problem(output) else None
        own = self._expansion
        return Query(self._data, bind(output, own.V, model, own.levels, own.parts), time)

    def _values_query(self, output: Output, time: Time) -> Query:
        if isinstance(output, Field):
            raise TypeError(
                "A Field has N × dofs values. Use solution.field(...) for its statistics, or take "
                "a Point or a Maximum of its expression."
            )
        return self._query(output, time)

    def evaluate(self, output: Output, time: Time = None) -> Array:
        """Each sample's value of an output: shape (N, [times], [points], [components])."""
        return self._values_query(output, time).answer()

    def functional(self, J: ufl.Form, time: Time = None) -> Array:
        """Each sample's value of a UFL 0-form in u and the inputs: shape (N,), or (N, times)."""
        if not needs_problem(J):
            raise TypeError(
                "functional takes a UFL 0-form, such as u * ufl.dx. For a point, use at()."
            )
        return self.evaluate(J, time)

    def field(self, expression: Expr | Field) -> FieldView:
        """The statistics of a UFL expression, or of a `Field`, at each of its nodes."""
        field = expression if isinstance(expression, Field) else Field(expression)
        self._hold_those_of(field)
        quantity = bind(field, self._expansion.V, self._data.problem)
        assert isinstance(quantity, Pointwise)
        return FieldView(self._data, quantity)

    def error(self, output: Output, time: Time = None) -> float | Array:
        """An output's root-mean-square error over its standard deviation, by held-out full solves.

        It is that of the worst component, and in L2 for a `Field`. In time it is relative to at
        least a tenth of the largest standard deviation, and there is one for each time asked for.
        """
        query = self._query(output, time)
        if not query.measurable:
            warn("This solution holds no full solutions to measure the error with. Solve again.")
        else:
            query.note_unmeasured()
        errors = query.defined_errors() if query.measurable else np.full(len(query.rows), np.nan)
        return errors if has_time_axis(time) and not query.quantity.over_time else float(errors[0])

    def expectation(
        self, output: Output, time: Time = None, *, full_solves: int = 0, confidence: float = 0.95
    ) -> Estimate:
        """The mean of an output, with its confidence interval.

        Args:
            output: Any but a `Field`.
            time: As in `at`.
            full_solves: With none, the interval covers the surrogate's error as the held-out
                solutions show it. With some tens, the surrogate is a control variate, and the
                estimate is unbiased.
            confidence: The interval's level.
        """
        query = self._values_query(output, time)
        self._require_room(
            self.num_samples * query.times * query.quantity.width, "This expectation"
        )
        return estimates.expectation(self._data, query, full_solves, confidence)

    def probability(
        self,
        output: Output,
        threshold: float,
        time: float | None = None,
        *,
        below: bool = False,
        component: int | None = None,
        full_solves: int = 0,
        confidence: float = 0.95,
    ) -> Estimate:
        """The probability that a scalar output is above a threshold, with its confidence interval.

        Args:
            output: Any but a `Field`.
            threshold: The limit.
            time: One time point.
            below: Count the samples below the threshold instead.
            component: Which component, at a point of a vector or mixed space.
            full_solves: Solve this many samples, those nearest the threshold, in full. The
                interval then also covers the others that are within the largest error seen.
            confidence: The interval's level.
        """
        limit = estimates.Limit(one_number("threshold", threshold), flag("below", below), component)
        self._require_room(self.num_samples, "This probability")
        return estimates.probability(
            self._data, self._values_query(output, time), limit, full_solves, confidence
        )

    def estimate(
        self, statistic: Statistic, *, full_solves: int = 0, confidence: float = 0.95
    ) -> Estimate:
        """A `Mean`, `Std`, `Probability` or `CVaR`, with the options of `expectation`."""
        if not isinstance(statistic, Statistic):
            raise TypeError("estimate takes a statistic of an output, such as Mean(output).")
        self._require_room(self.num_samples, "This estimate")
        query = self._query(statistic.output, statistic.time)
        return estimates.statistic(self._data, query, statistic, full_solves, confidence)

    def predict(
        self,
        num_samples: int | None = None,
        seed: int | np.random.Generator | np.random.SeedSequence | None = None,
        samples: Mapping[RandomInput, npt.ArrayLike] | None = None,
        sampler: str = "random",
        *,
        fixed: Mapping[RandomInput, npt.ArrayLike] | None = None,
    ) -> Self:
        """The solution at other samples, from the same modes and with no PDE solve.

        The arguments are those of `Solver.solve`, but the seed defaults to the one after this
        solution's. A large prediction keeps no coefficients: each query streams the samples.
        A solution by full solves has no surrogate, so the new samples are solved as its own were.

        `fixed` holds some inputs at these ξ, and draws the rest given them. Full solves measure
        the errors there, and modes are added if they miss rtol. Predictions from the result hold
        those inputs too.
        """
        comm, own = self._sample_set.comm, self._sample_set.source
        if self._data.info.posterior and samples is None:
            raise ValueError(
                "predict draws from the inputs' own distributions, and this is a posterior. For "
                "more of its samples, call posterior with a larger num_samples. To change an "
                "input, edit what samples() gives and pass it as samples=."
            )
        self._hold(recognised(self._data, fixed if isinstance(fixed, Mapping) else ()))
        inputs = self._data.problem.forms.inputs
        if seed is None:
            seed = own.seed + 1 if isinstance(own, Drawn) else 1
        new = checked_fixed(comm, inputs, fixed)
        held = new if samples is not None else self._sample_set.fixed | new
        source = make_source(comm, inputs, num_samples, seed, sampler, samples, held)
        return type(self)(predicted(self._data, source, bool(new)))

    def surrogate(self, outputs: Sequence[Output], time: Time = None) -> SurrogateFunction:
        """The outputs as a plain function of ξ, which can be pickled and needs no MPI or DOLFINx.

        It maps (n, dimension) to (n, values), and has `dimension` and an exact `jacobian`. The ξ
        are those of `problem.inputs` in order, and then of the inputs that only these outputs
        hold, in the order of their creation. Each output gives a column for each time point, point
        and component, in that order. Making it is collective, and calling it is not. A solution by
        full solves has no reduced model, and raises a `ValueError`.
        """
        given = listed(outputs)
        if not given:
            raise TypeError("outputs must be a list of outputs, such as [(0.5, 0.5)].")
        self._hold_those_of(*given)
        own, model = self, self._data.model
        if model:
            own = type(self)(holding(self._data, inputs_for(model.forms.inputs, given)))
        whole = list(map(is_over_time, given))
        queries = [
            own._values_query(output, None if over_time and not all(whole) else time)
            for output, over_time in zip(given, whole, strict=True)
        ]
        function = portable.surrogate_of(own._data, queries)
        if self._expansion.surrogate and np.isnan(self._expansion.surrogate.error):
            warn(UNMEASURED)
        return function

    def sobol_indices(
        self,
        output: Output,
        time: float | None = None,
        *,
        component: int | None = None,
        num_samples: int | None = None,
        seed: int = 0,
        confidence: float = 0.95,
    ) -> SobolIndices:
        """Each input's share of a scalar output's variance. A field counts as one input.

        It evaluates the surrogate at (inputs + 2) × `num_samples` new, independent samples;
        65,536 when left out. A solution by full solves makes full solves instead, by default about
        as many as it took.
        """
        confidence = positive_number("confidence", confidence, below=1)
        self._hold_those_of(output)
        data, surrogate = self._data, self._expansion.surrogate
        if data.info.posterior:
            raise ValueError(
                "Sobol indices need independent inputs, and the readings have made those of a "
                "posterior dependent. Ask the solution of solve() for the indices of the prior."
            )
        inputs = data.problem.forms.inputs
        if not (surrogate.drawn if surrogate else isinstance(self._sample_set.samples(), Drawn)):
            raise ValueError(
                "Sobol indices need independent inputs, and your own samples may be correlated. "
                "Give each input its distribution, and solve with num_samples."
            )
        if num_samples is None:
            affordable = max(_LEAST_SOBOL_SAMPLES, self.num_samples // (len(inputs) + 2))
            num_samples = _SOBOL_SAMPLES if surrogate else min(affordable, _SOBOL_SAMPLES)
        count = whole_number("num_samples", num_samples, 2)
        self._require_room(2 * count, "These Sobol indices")
        comm, fixed = self._sample_set.comm, self._sample_set.fixed
        source = make_source(comm, inputs, count, seed, "random", None, fixed)
        assert isinstance(source, Drawn)
        if source.correlated:
            raise ValueError(
                "Sobol indices split the variance among independent inputs, and these are "
                "correlated, so no share belongs to one of them. Solve without correlation= for "
                "the indices of the inputs taken as independent."
            )
        query = self._values_query(output, time)
        column = estimates.column_of(query, component)
        if query.constant[column]:
            raise ValueError(
                "This output does not vary, so it has no Sobol indices. Choose another."
            )
        if surrogate:
            query.check()
        reduced = surrogate and predictor(data, source)

        def evaluate(samples: Source) -> Array:
            if not reduced:
                return data.in_full(query.quantity, query.rows, samples)[:, 0, column]
            return query.values(reduced(samples))[:, 0, column]

        return sensitivity.sobol_indices(inputs, source, evaluate, confidence)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one HDF5 file that `load` reads on any number of ranks. The write is atomic."""
        storage.save(path, self._data)

    def __repr__(self) -> str:
        return summary.text("Solution", summary.of_solution(self._data, self.converged))

    def _repr_html_(self) -> str:
        return summary.table("Solution", summary.of_solution(self._data, self.converged))


def _chosen(indices: int | Sequence[int] | Array | slice, count: int) -> range | Array:
    """What `np.arange(count)[indices]` gives, without making that array."""
    if isinstance(indices, slice):
        return range(count)[indices]
    chosen = np.atleast_1d(np.asarray(indices))
    if chosen.dtype == bool and chosen.shape == (count,):
        return np.flatnonzero(chosen)
    chosen = chosen.ravel() if isinstance(indices, tuple) else chosen  # as `np.nonzero` gives
    if chosen.ndim > 1 or (chosen.size and chosen.dtype.kind not in "iu"):
        raise IndexError(
            f"indices must be whole numbers, a slice, or a mask of all {count:,} samples."
        )
    chosen = chosen.astype(np.int64)
    for end in (chosen.min(initial=0), chosen.max(initial=0)):
        checked_index("sample", end, count)
    return chosen % count


def data_of(solution: Solution) -> SolutionData:
    """What a solution is made of, for the driver."""
    return solution._data
