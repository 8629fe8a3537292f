"""The default method: blocks of modes on training samples, until the measured error is met."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._samples.arrays import Array, join
from .basis import Basis, tails
from .final_pass import CENSUS, Outcome, final_pass, projection
from .run import Approximation, Run
from .trim import AIM, trim
from .validation import Report, Validation

_FIRST_BLOCK = 16
_MOST_PASSES = 4
_EXTREMES = "a few extreme samples keep a large error. Narrow the distributions, or raise rtol"


@dataclass
class Result:
    """What a method hands back.

    Attributes:
        held_out_error: The error at samples that did not shape the modes, or NaN.
        obstacle: Why the method stopped short, if it did.
    """

    approximation: Approximation
    outcome: Outcome
    held_out_error: float
    obstacle: str | None


class Subspace:
    """Alternates between a block of modes and all λ of the training samples. Collective."""

    def __init__(self, run: Run, max_rank: int, checkpoint: Callable[[Approximation, float], None]):
        self._run, self._basis, self._checkpoint = run, Basis(run), checkpoint
        self._max_rank, self._limit = max_rank, max_rank - run.leads(1.0)
        self._energy, self._drop = 0.0, True

    def solve(self, start: tuple[Array, Array] | None) -> Result:
        """Run to the end, perhaps from earlier modes (sized by their λ) and their fluctuation."""
        run, basis = self._run, self._basis
        # Modes beyond the limit are cut at the end, and improve the ones that stay.
        working = self._limit + max(8, self._limit // 4)
        self._record(np.nan, shown=run.leads(1.0))
        if start is not None:
            basis.rescale(start[1])
            basis.extend([(start[0], working)], run.rtol, least=0.0)
        if run.pools.exhausted:
            return self._census(basis.approximation, np.nan)
        if not basis.size:
            basis.extend([(basis.mode_step(_FIRST_BLOCK), min(_FIRST_BLOCK, working))], 1.0)

        best, idle, passes, grew = np.inf, 0, 0, True
        while not run.pools.exhausted:
            validation = Validation(run, basis.approximation, basis.weights)
            report = validation.measure(run.rtol)
            # Where only its uncertainty fails a measurement, solves cost less than another block.
            while (
                report.error <= AIM * run.rtol
                and report.bound > run.rtol
                and validation.sharpen(report)
            ):
                report = validation.report()
            self._record(report.error)
            self._checkpoint(basis.approximation, report.error)
            # A round without progress counts double if the basis did not grow either.
            idle = 0 if report.error < 0.9 * best else idle + (1 if grew else 2)
            best, obstacle = min(best, report.error), None
            if basis.size >= working or idle >= 6:
                obstacle, report = self._obstacle(basis.size), validation.measure()
            spent = np.empty(0, dtype=int)
            if report.bound <= run.rtol or obstacle:
                approximation, trimmed = trim(run, basis, validation, report, self._limit)
                if trimmed.bound <= run.rtol or obstacle:
                    outcome = final_pass(run, approximation, validation, basis.weights)
                    passes += 1
                    if outcome.report.error > run.rtol and run.source.count <= CENSUS:
                        return self._census(approximation, trimmed.error)
                    obstacle = obstacle or (_EXTREMES if passes == _MOST_PASSES else None)
                    if outcome.report.error <= run.rtol or obstacle:
                        held_out = max(trimmed.error, outcome.report.error)
                        return Result(approximation, outcome, held_out, obstacle)
                    report, spent = outcome.report, outcome.audited
                    basis.extremes = join([basis.extremes, run.source.take(spent)])
                    del outcome
                del approximation
            run.pools.spend(np.append(spent, validation.origins))
            del validation
            grew = self._grow(report, working)
        return self._census(basis.approximation, run.history[-1].error_estimate)

    def _obstacle(self, size: int) -> str:
        if size >= self._limit:
            return f"max_rank={self._max_rank} was reached. Raise max_rank, or rtol"
        return (
            "the error stopped falling. Raise rtol, which may be below what rounding and the "
            "solver's tolerances allow"
        )

    def _grow(self, report: Report, working: int) -> bool:
        """Add a block of modes, and what the solves that measured the error show to be missing."""
        run, basis = self._run, self._basis
        basis.rescale(report.fluctuation)
        size, error = basis.size, min(report.error, 1.0)
        # The error falls about as 1 / rank; a surplus lets the final cut choose.
        wanted = size * (1.15 * max(report.bound, run.rtol) / (AIM * run.rtol) - 1)
        # Where the operator is not random, one solve per sample gives its error exactly.
        leap = error > 0.4 and run.model.linear and not run.model.random_operator
        count = np.clip(
            wanted, 8, min(3 * size, 224) if leap else np.clip(2 * size, _FIRST_BLOCK, 96)
        )
        count = max(1, int(min(count, working - size)))
        candidates = [(basis.mode_step(count, alternate=not leap), count)]
        if not leap:
            candidates.append((report.errors(), max(8, count // 2)))
        basis.extend(candidates, error, max(0.02 * run.rtol, 1e-4 * error), self._drop)
        grew = basis.size > 1.1 * size
        # Under a high contrast, λ depends on steep modes that are negligible in L2.
        self._drop &= grew
        return grew

    def _record(self, error: float, shown: bool = True) -> None:
        run, approximation = self._run, self._basis.approximation
        mean = self._basis.means
        ones = np.ones(run.space.field_count)
        energy = run.space.squares(run.states(approximation, mean[None])).sum()
        energy += np.diag(np.tensordot(ones, approximation.grams, 1)) @ (
            self._basis.energies - mean**2
        )
        if shown:
            run.record(
                approximation,
                (energy - self._energy) / (energy or 1.0),
                error,
                2 if mean.size else 1,
            )
        self._energy = energy

    def _census(self, approximation: Approximation, held_out_error: float) -> Result:
        """Solve each of few samples in full, and add the modes that this set needs."""
        run, basis = self._run, self._basis
        outcome = final_pass(run, approximation, None, basis.weights)
        report, audited = outcome.report, outcome.audited
        if report.error > run.rtol or approximation.size > self._limit:
            truth = run.states(
                approximation, outcome.table[audited, 1:]
            ) + report.errors() * np.sqrt(len(audited))
            departures = (truth - run.reference.state) / np.sqrt(len(audited))
            sizes = np.sqrt(run.space.squares(departures).sum(axis=1))
            basis.rescale(sizes)
            # One or two samples have next to no fluctuation, and are then reproduced whole.
            share = np.sqrt(np.min(basis.weights / run.weights(report.fluctuation)))
            basis.extend([(departures, len(audited))], 0.1 * run.rtol, least=0.0, drop=False)
            modes = basis.approximation.modes
            lam = projection(run, basis.approximation, truth, basis.weights)
            needed = np.count_nonzero(
                tails(np.mean(lam**2, axis=0)) > (0.5 * run.rtol * share) ** 2
            )
            size = min(self._limit, max(int(needed), approximation.size), basis.size)
            approximation = Approximation(run.space, modes[:, :, :size].copy(), basis.leading(size))
            known = np.zeros((run.source.count, size)), np.zeros(run.source.count, dtype=bool)
            known[0][audited], known[1][audited] = lam[:, :size], True
            outcome = final_pass(run, approximation, None, basis.weights, known)
        self._record(outcome.report.error)
        return Result(approximation, outcome, held_out_error, self._obstacle(approximation.size))
