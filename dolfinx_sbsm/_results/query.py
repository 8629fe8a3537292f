"""One output of one solution: its values, and their error against the held-out full solutions."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from .._accuracy.errors import Error, Weights
from .._accuracy.output_error import IN_TIME, OutputError
from .._accuracy.tails import OutputTail
from .._common.arrays import Array, Batch, select, spans
from .._common.errors import NOT_FINITE_ADVICE, SolverError, warn
from .._common.parallel import allreduce
from .._common.resources import require_memory
from .._inputs.sampling import PILOT_SAMPLES
from .._outputs.composite import Composite
from .._outputs.quantities import PointValues, Quantity, UflQuantity, checked_rows
from .._outputs.signature import signature
from .._outputs.times import Time, has_time_axis, rows_for
from .._reduction.reader import ReducedOutput
from .._reduction.screened import screened
from .._samples.sources import Given
from .._statistics.estimators import Misfit
from .data import SolutionData
from .older_files import are_its_values, gaps, released_signature
from .sample_set import Declared, SampleSet

_SEARCHED, _WITNESSES = 2**17, 16
"""An output that is the same in all held-out samples is evaluated at so many samples, and measured
by so many full solves among those where it differs."""
_MOST_REPLACED = 256
"""Up to this many values of a declared output that are not finite are found by full solves."""


def alarming_error(rtol: float) -> float:
    """Return the measured error above which a query warns."""
    return max(0.1, 2 * rtol)


class Query:
    """An output at some time points. Every method is collective.

    Args:
        reduced: Makes the output's reader on the modes for some rows, if not the usual one.
        tail: For a declared output over all times, what the solve found at all N samples.
        truth: Likewise, its values in the held-out solutions before those were compressed.
    """

    def __init__(
        self,
        data: SolutionData,
        quantity: Quantity,
        time: Time,
        reduced: Callable[[Quantity, list[int]], ReducedOutput] | None = None,
        tail: OutputTail | None = None,
        truth: Array | None = None,
    ) -> None:
        if quantity.over_time and isinstance(time, str) and time == "all":
            time = None
        if quantity.over_time and time is not None:
            raise ValueError(f"The {quantity.label} has one value for all times. Leave time out.")
        data.require_unmoved()
        self._data, self.quantity, self._time, self._reduced_output = data, quantity, time, reduced
        self.rows = rows_for(data.expansion.levels, time, bool(quantity.over_time))
        self.times = 1 if quantity.over_time else len(self.rows)
        self._in_time: dict[int, float] = {}
        self._tail = tail
        if truth is not None:
            self._truth = truth

    @cached_property
    def reduced(self) -> ReducedOutput:
        """The output on the solution's modes."""
        return (self._reduced_output or self._data.expansion.reader)(self.quantity, self.rows)

    @cached_property
    def _pilot(self) -> tuple[Batch, Array]:
        return self._data.sample_set.first(PILOT_SAMPLES, self.reduced.random)

    @cached_property
    def _measure(self) -> OutputError:
        data, reduced = self._data, self.reduced
        if self._tail is None:  # else the values at all N are known
            reduced = screened(reduced, data.sample_set.count, self._pilot, data.info.rtol)
        return OutputError(reduced, self._exactly if data.model else None, data.expansion.swept)

    def _exactly(self, count: int) -> Array:
        held_out = self._data.expansion.held_out
        assert held_out is not None
        # The samples that stray furthest are the likeliest to show that the output varies.
        truth = np.nan_to_num(self._truth)
        strays = np.sum((truth - np.median(truth, axis=0)) ** 2, axis=(1, 2))
        order = np.roll(
            np.argsort(-allreduce(self._data.sample_set.comm, strays), kind="stable"), 1
        )
        source = Given(select(held_out.batch, order[:count]))
        return self._data.in_full(self.quantity, self.rows, source)

    @cached_property
    def _truth(self) -> Array:
        expansion = self._data.expansion
        assert expansion.held_out is not None
        if not self.quantity.nodes:  # measuring the error takes about ten such arrays
            size = 80.0 * len(expansion.held_out.coefficients) * self.times * self.quantity.width
            require_memory(
                self._data.sample_set.comm, size, "This output", "Ask for fewer points or times."
            )
        return expansion.held_out.read(self.quantity, expansion.modes, self.rows)

    @cached_property
    def _stored(self) -> tuple[Declared, list[int]] | None:
        """The declared output that this one is, with the places of these rows among its own."""
        declared = self._data.sample_set.declared
        declarable = isinstance(self.quantity, PointValues | UflQuantity | Composite)
        if not (declared and declarable) or self.quantity.nodes or self._data.dofs is not None:
            return None
        own, released = signature(self.quantity), released_signature(self.quantity)
        # A signature proves no two Python functions equal, so their values are compared too.
        for known in sorted(declared, key=lambda known: known.functions != self._functions):
            if known.signature not in (own, released) or not set(self.rows) <= set(known.rows):
                continue
            places = np.searchsorted(known.rows, self.rows).tolist()
            places = [0] if self.quantity.over_time else places
            same = known.signature == own and known.functions == self._functions
            if self._data.expansion.marched and same:
                return known, places
            if self._functions and not same and not self._can_verify:
                continue
            if gaps(known.truth[:, places], self._truth).any():
                continue
            if same or are_its_values(
                known.values[:, places],
                self._reduced(self._data.sample_set),
                self._solved if self._data.info.method == "full" else None,
            ):
                return known, places
        return None

    @property
    def _functions(self) -> Sequence[object]:
        return self.quantity.functions if isinstance(self.quantity, Composite) else ()

    @property
    def _can_verify(self) -> bool:
        """Whether stored values are exact, and so worth the full solves that check them."""
        return self._data.info.method == "full" and self._data.model is not None

    @property
    def kept(self) -> Array | None:
        """The values (N, rows, width), if the solution keeps them for this output."""
        return self._stored[0].values[:, self._stored[1]] if self._stored else None

    def _solved(self, indices: Array) -> Array:
        """Return the values (n, rows, width) by full solves, at some of the samples."""
        source = Given(self._data.sample_set.samples().take(indices))
        return self._data.in_full(self.quantity, self.rows, source)

    @cached_property
    def _measured(self) -> tuple[Error, Array, Array]:
        """The error, the surrogate's values at the held-out samples, and `constant`."""
        held_out, measure = self._data.expansion.held_out, self._measure
        assert held_out is not None
        ours = measure.values(held_out.batch, held_out.coefficients)
        variance = self._tail.variance if self._tail else np.array(np.nan)
        if np.isnan(variance).any():
            variance = measure.variance(*self._pilot)
            variance = self._tail.corrected(variance) if self._tail else variance
        rounding = measure.rounding(held_out.batch, held_out.coefficients)
        error = measure.error(self._truth, ours, held_out.weights, variance, rounding)
        quiet, constant = np.isinf(error.scale).all(axis=0), measure.constant
        if quiet.any() and self._data.model and not (self._tail or self.quantity.nodes):
            rare = self._where_it_varies(quiet)
            error = replace(error, each=np.maximum(error.each, rare.each))
            constant = constant & np.isinf(rare.scale).all(axis=0)
        return error, measure.snapped(ours), constant

    def _where_it_varies(self, quiet: Array) -> Error:
        """The error of the numbers that are the same in all held-out samples, at other samples."""
        data, measure, level = self._data, self._measure, np.nan_to_num(self._truth[0])
        moved, squares = [], np.zeros_like(level)
        count = min(data.sample_set.count, _SEARCHED)
        for span in spans(count, 4 * PILOT_SAMPLES):
            values = measure.values(*data.sample_set.at(span, measure.reader.random))
            change = np.nan_to_num(values - level, posinf=0, neginf=0) * quiet
            squares += np.sum(change**2, axis=0) / count
            moved += (
                span.start + np.flatnonzero((abs(change) > measure.noise).any((1, 2)))
            ).tolist()
        if not moved or data.sample_set.source is None:
            return Error.of(level[None] * 0, level + np.inf, Weights(np.ones(1), 0), 0.0)
        chosen = moved[:: -(-len(moved) // _WITNESSES)]
        batch = data.sample_set.source.take(np.array(chosen))
        truth = self._solved(np.array(chosen))
        ours = measure.values(
            batch, np.vstack([data.sample_set.rows(slice(n, n + 1)) for n in chosen])
        )
        # Where the full solves stay at the same value, it is the modes' noise that moved.
        varies = quiet & (np.abs(truth - level) > measure.noise).any(axis=(0, 1))
        scale = np.where(varies, np.sqrt(squares).clip(IN_TIME * np.sqrt(squares.max(0))), np.inf)
        weights = Weights(np.full(len(chosen), len(moved) / count / len(chosen)), 0)
        return Error.of(np.nan_to_num(truth - ours) ** 2, scale, weights, 0.0)

    @property
    def measurable(self) -> bool:
        """Whether the solution has held-out solutions, as one from a file of version 1 has not."""
        return self._data.expansion.held_out is not None

    @property
    def errors(self) -> Array:
        """The output's error at each time point, in the component that is worst off."""
        if self._stored:
            return self._stored[0].errors[self._stored[1]]
        return self._measured[0].each.max(axis=1)

    @property
    def constant(self) -> Array:
        """Which of the output's numbers do not vary."""
        if self._stored:
            return self._stored[0].constant
        if not self.measurable:
            return np.zeros(self.quantity.width, dtype=bool)
        return self._measured[2]

    def misfit(self) -> Misfit | None:
        """The held-out samples' values and errors, shaped; None if unknown or exact."""
        held_out = self._data.expansion.held_out
        if held_out is None or (self._stored and self._data.info.method == "full"):
            return None
        if self._stored:
            truth, ours = (
                x[:, self._stored[1]] for x in (self._stored[0].truth, self._stored[0].ours)
            )
        else:
            truth, ours = self._truth, self._measured[1]
        return Misfit(self.shaped(ours), self.shaped(truth - ours), held_out.weights.shares)

    def at(self, time: Time) -> "Query":
        """The same output at other time points."""
        other = Query(self._data, self.quantity, time, self._reduced_output)
        other._in_time = self._in_time
        return other

    def defined_errors(self) -> Array:
        """`errors`, each relative to at least a tenth of the largest std in time."""
        if self._stored or self.quantity.over_time:
            return self.errors
        if not set(self.rows) <= set(self._in_time):
            levels = self._data.expansion.levels
            rows = sorted({*self.rows, *checked_rows(self.quantity, levels)})
            whole = self if rows == self.rows else self.at([levels[j] for j in rows])  # type: ignore[misc]
            self._in_time.update(zip(whole.rows, whole.errors.tolist(), strict=True))
        return np.array([self._in_time[j] for j in self.rows])

    def check(self) -> None:
        """Warn if the values are far less accurate than was asked for."""
        alarm = alarming_error(self._data.info.rtol)
        if not self.measurable or self.errors.max() <= alarm:
            return
        if (error := self.defined_errors().max()) > alarm:
            warn(
                f"The {self.quantity.label} is off by {error:.0%} of its standard deviation, as "
                "measured by full solves: rtol holds only for u in L2, and for declared outputs. "
                "Declare this one: Solver(problem, outputs=[...])."
            )

    def values(self, sample_set: SampleSet | None = None) -> Array:
        """Return the values (N, rows, width) at the solution's samples, or at other ones."""
        if sample_set is None and (kept := self.kept) is not None:
            return kept
        return self._reduced(sample_set or self._data.sample_set)

    def _reduced(self, sample_set: SampleSet) -> Array:
        measure, shape = self._measure, (self.times, self.quantity.width)
        values = sample_set.map(measure.values, shape, measure.reader.random)
        if self.measurable and self._measured:
            for span in sample_set.spans(values=self.times * self.quantity.width):
                values[span] = measure.snapped(values[span])
        return values

    def shaped(self, values: Array) -> Array:
        """Reshape values (n, rows, width): (n, [times], [points], [components], [parts])."""
        values = values.reshape(*values.shape[:2], *self.quantity.shape)
        return values if has_time_axis(self._time) else values[:, 0]

    def answer(self) -> Array:
        """Return the values as the user sees them, after warning of a large error."""
        values = self.values()
        self.note_nonfinite(values)
        self.check()
        return self.quantity.numbers(values if has_time_axis(self._time) else values[:, 0])

    def note_nonfinite(self, values: Array, consequence: str = "") -> None:
        """Warn of solved samples in which the output's values (N, ...) are NaN or infinite."""
        bad = ~np.isfinite(values).reshape(len(values), -1).all(axis=1)
        bad[self._data.sample_set.faults.unsolved] = False
        if bad.any():
            warn(
                f"The {self.quantity.label} is not finite (NaN or inf) in {bad.sum():,} of "
                f"{len(bad):,} samples{consequence}. {NOT_FINITE_ADVICE} If full solves give "
                "numbers there, declare it with outputs=."
            )

    def in_full(self, indices: Array) -> Array:
        """The values by full solves at some of the samples, shaped."""
        values = self._solved(indices)
        if not np.isfinite(values).all():
            raise SolverError(
                f"A full solve did not converge, or its {self.quantity.label} is not finite, so "
                "there is no correction. Pass full_solves=0."
            )
        return self.shaped(values)

    def declared(self, exact: Array | None) -> Declared:
        """What is kept of a declared scalar: its values at the times where they are known.

        This query is over all times.
        """
        if exact is not None:
            rows, values, truth, ours = self.rows, exact, self._truth, self._truth
            errors = np.zeros(exact.shape[1])
        else:
            count = self._tail.values.shape[1] if self._tail else 1
            last = self if len(self.errors) == count else self.at(None)
            rows, errors = last.rows, self.errors[-count:]
            values = self._measure.snapped(self._tail.values) if self._tail else last.values()
            truth, ours = self._truth[:, -count:], self._measured[1][:, -count:]
            last._replace_nonfinite(values)
        constant = self.constant  # which also finds the noise
        # A rare event, such as yielding, may be in none of the held-out samples.
        moved = np.nan_to_num(np.abs(values - ours[:1])).max(axis=(0, 1)) > self._measure.noise
        solved = np.delete(values, self._data.sample_set.faults.unsolved, axis=0)
        moved |= ~np.isfinite(solved).all(axis=(0, 1))
        declared = Declared(
            signature(self.quantity), rows, values, truth, ours, errors, constant & ~moved
        )
        declared.functions = self._functions
        return declared

    def _replace_nonfinite(self, values: Array) -> None:
        """Solve in full where the modes give no value, as for the logarithm of a small u."""
        sample_set, lost = (
            self._data.sample_set,
            np.flatnonzero(~np.isfinite(values).all(axis=(1, 2))),
        )
        lost = np.setdiff1d(
            lost, np.union1d(sample_set.faults.unsolved, sample_set.faults.negative)
        )
        if 0 < len(lost) <= _MOST_REPLACED:
            values[lost] = self._solved(lost)
            self._data.info.full_solves += len(lost)

    def norms(self) -> tuple[float, float]:
        """For a field, the root mean squares over the mesh of its mean and std at the last row."""
        self.note_unmeasured()
        mean, variance = self._measure.moments(*self._pilot)
        return float(np.sqrt(mean[-1, 0])), float(np.sqrt(variance[-1, 0]))

    def note_unmeasured(self) -> None:
        """Warn that the error leaves out held-out values which are not finite."""
        lost = (
            allreduce(self._data.sample_set.comm, np.sum(~np.isfinite(self._truth), axis=(1, 2)))
            > 0
        )
        if lost.any():
            warn(
                f"The {self.quantity.label} is not finite (NaN or inf) in {lost.sum()} of the "
                f"{len(lost)} full solutions that measure its error, so the error holds only "
                f"where it is. {NOT_FINITE_ADVICE}"
            )
