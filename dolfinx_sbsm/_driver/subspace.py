"""The default method: blocks of modes on training samples, until the measured error is met."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._samples import tuning
from .._samples.arrays import Array
from .._samples.system import System
from .basis import Basis, state_count, tails
from .final_pass import CENSUS, Outcome, final_pass, projection
from .run import Approximation, Run
from .validation import Report, Validation

_FIRST_BLOCK = 16
_AIM = 0.92
"""The share of rtol to aim for, which leaves room for the uncertainty of the measurement."""
_MOST_PASSES = 4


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
        self._energy = 0.0

    def solve(self, start: tuple[Array, Array] | None) -> Result:
        """Run to the end, perhaps from earlier modes (sized by their λ) and their fluctuation."""
        run, basis = self._run, self._basis
        # Modes beyond the limit are cut at the end, and improve the ones that stay.
        working = self._limit + max(8, self._limit // 4)
        self._record(np.nan, 1, shown=run.leads(1.0))
        if start is not None:
            basis.rescale(start[1])
            basis.extend([(start[0], working)], run.rtol, least=0.0)
        if run.pools.exhausted:
            return self._census(basis.approximation, np.nan)
        if not basis.size:
            basis.extend([(basis.mode_step(_FIRST_BLOCK), min(_FIRST_BLOCK, working))], 1.0)

        best, idle, passes, grew = np.inf, 0, 0, True
        while True:
            if run.pools.exhausted:
                return self._census(basis.approximation, run.history[-1].error_estimate)
            validation = Validation(run, basis.approximation, basis.weights)
            report = validation.settle(run.rtol)
            self._record(report.error, 2)
            self._checkpoint(basis.approximation, report.error)
            # A round without progress counts double if the basis did not grow either.
            idle = 0 if report.error < 0.9 * best else idle + (1 if grew else 2)
            best = min(best, report.error)
            obstacle = None
            if basis.size >= working or (idle >= 6 and basis.size >= self._limit):
                obstacle = self._rank_obstacle
            elif idle >= 6:
                obstacle = "the error stopped falling. Raise rtol, which may be below what rounding and the solver's tolerances allow"
            spent = validation.origins
            if report.bound <= run.rtol or obstacle:
                approximation, trimmed = self._trim(
                    validation, validation.settle(None) if obstacle else report
                )
                if trimmed.bound <= run.rtol or obstacle:
                    outcome = final_pass(run, approximation, validation, basis.weights)
                    passes += 1
                    if outcome.report.error > run.rtol and run.source.count <= CENSUS:
                        return self._census(approximation, trimmed.error)
                    if passes == _MOST_PASSES:
                        obstacle = (
                            obstacle
                            or "a few extreme samples keep a large error. Narrow the distributions, or raise rtol"
                        )
                    if outcome.report.error <= run.rtol or obstacle:
                        return Result(approximation, outcome, trimmed.error, obstacle)
                    report, spent = outcome.report, np.append(spent, outcome.audited)
                    del outcome
            run.pools.spend(spent)
            del validation
            grew = self._grow(report, working)

    @property
    def _rank_obstacle(self) -> str:
        return f"max_rank={self._max_rank} was reached. Raise max_rank, or rtol"

    def _grow(self, report: Report, working: int) -> bool:
        """Add a block of modes, and what the solves that measured the error show to be missing."""
        run, basis = self._run, self._basis
        basis.rescale(report.fluctuation)
        size, error = basis.size, min(report.error, 1.0)
        # The error falls about as 1 / rank; a surplus lets the final cut choose.
        wanted = size * (1.15 * max(report.bound, run.rtol) / (_AIM * run.rtol) - 1)
        count = int(min(np.clip(wanted, 8, max(_FIRST_BLOCK, size)), working - size, 128))
        least = max(0.02 * run.rtol, 1e-4 * error)
        extra = min(report.errors.shape[2], max(8, count // 2))
        basis.extend([(basis.mode_step(count), count), (report.errors, extra)], error, least)
        return basis.size > 1.1 * size

    def _record(self, error: float, iterations: int, shown: bool = True) -> None:
        run, approximation = self._run, self._basis.approximation
        mean = run.training(approximation, run.pools.pilot())[1].mean(axis=0)
        ones = np.ones(run.space.field_count)
        energy = run.space.squares(run.states(approximation, mean[None])).sum()
        energy += np.diag(np.tensordot(ones, approximation.grams, 1)) @ (
            self._basis.energies - mean**2
        )
        if shown:
            run.record(approximation, (energy - self._energy) / (energy or 1.0), error, iterations)
        self._energy = energy

    def _trim(self, validation: Validation, report: Report) -> tuple[Approximation, Report]:
        """The fewest leading modes that still pass, with the cheapest system that does."""
        run, basis = self._run, self._basis
        whole, top = basis.approximation, min(basis.size, self._limit)

        def measured(systems: list[System]) -> Report:
            lam = run.coefficients(systems, validation.batch)[0]
            return validation.report(np.pad(lam, ((0, 0), (0, whole.size - lam.shape[1]))))

        units = run.weights(report.fluctuation)
        dropped = [
            tails(basis.energies * np.diag(g)) * w for g, w in zip(whole.grams, units, strict=True)
        ]
        size = min(
            top,
            int(
                np.count_nonzero(report.error**2 + np.max(dropped, axis=0) > (_AIM * run.rtol) ** 2)
            ),
        )
        while True:
            systems = basis.leading(size)
            trimmed = report if size == whole.size else measured(systems)
            if trimmed.bound <= run.rtol or size == top:
                break
            size = min(top, size + max(1, size // 12))

        if systems and run.source.count > 4 * run.pools.SIZE:
            kept = Approximation(run.space, whole.modes[:, :, :size], systems)
            batch, lam = run.training(kept, run.pools.pilot(512))
            options = [systems[0]]
            if any(rule.size > 200 for rule in systems[0].cubatures):
                count = state_count(size)
                refitted = basis.refitted(size, ([xi[:count] for xi in batch], lam[:count]))
                options.insert(0, refitted)
            for option in options:
                exact = lam if option is systems[0] else run.coefficients([option], batch)[0]
                budget = 0.12 * run.rtol * float(np.sqrt(np.min(basis.weights / units)))
                cheap = [
                    run.comm.bcast(
                        tuning.cheapest(option, batch, exact, budget)
                        if run.comm.rank == 0
                        else None
                    )
                ]
                checked = measured(cheap)
                if checked.bound <= max(run.rtol, trimmed.bound):
                    systems, trimmed = cheap, checked
                    break
        modes = whole.modes if size == whole.size else whole.modes[:, :, :size].copy()
        return Approximation(run.space, modes, systems), trimmed

    def _census(self, approximation: Approximation, held_out_error: float) -> Result:
        """Solve each of few samples in full, and add the modes that this set needs."""
        run, basis = self._run, self._basis
        outcome = final_pass(run, approximation, None, basis.weights)
        report, audited = outcome.report, outcome.audited
        if report.error > run.rtol or approximation.size > self._limit:
            truth = run.states(approximation, outcome.table[audited, 1:]) + report.errors * np.sqrt(
                len(audited)
            )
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
        self._record(outcome.report.error, 1)
        obstacle = (
            self._rank_obstacle
            if approximation.size == self._limit
            else "the error stopped falling. Raise rtol"
        )
        return Result(approximation, outcome, held_out_error, obstacle)
