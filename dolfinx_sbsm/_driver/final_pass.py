"""The one pass over all N samples, and full solves at the most extreme of them."""

from dataclasses import dataclass

import numpy as np

from .._accuracy.faults import Faults, require_room, solve_samples
from .._samples.arrays import Array, Batch, spans
from .._samples.moments import blocks_of, mean_and_covariance
from .._samples.system import solve_chain
from .run import Approximation, Run
from .validation import Report, Risk, Validation, compare

CENSUS = 32
"""Up to this many samples are all solved in full."""
_MOST_RESCUED = 64
_MOST_EXTREMES = 4096
_TELLING = 0.03
"""Extreme samples matter if they hold this share of the squared error, beyond the usual."""


@dataclass
class Outcome:
    """All N samples, solved and checked.

    Attributes:
        table: λ, after a spare first column for d_0: (N, 1 + modes).
        audited: The indices of those solved in full.
    """

    table: Array
    faults: Faults
    report: Report
    audited: Array


def final_pass(
    run: Run,
    approximation: Approximation,
    validation: Validation | None,
    weights: Array,
    known: tuple[Array, Array] | None = None,
) -> Outcome:
    """Find λ for every sample, and measure the error of this very set. Collective.

    Args:
        validation: Stands for the ordinary samples. Without it, all are solved in full.
        weights: Of the fields.
        known: λ and which samples are solved, where the method has them already.
    """
    source, count = run.source, run.source.count
    require_room(run.comm, count, approximation.size + 1)
    table = np.empty((count, 1 + approximation.size))
    lam = table[:, 1:]

    def solve(batch: Batch, rows: slice) -> tuple[Array, Array]:
        values, solved = (
            solve_chain(approximation.systems, batch) if known is None else (k[rows] for k in known)
        )
        if not solved.all():
            values = np.nan_to_num(values, posinf=0, neginf=0)
        return np.column_stack([np.ones(len(values)), values]), solved

    faults = solve_samples(
        run.comm,
        source,
        solve,
        run.signs,
        table,
        report=lambda done: run.progress.count("samples", done, count),
    )
    trusted = np.ones(count, dtype=bool)
    trusted[faults.negative] = False
    rescue = faults.unsolved[trusted[faults.unsolved]][:_MOST_RESCUED]
    trusted[faults.unsolved] = False
    if count <= CENSUS:
        validation = None
    risk_of = Risk(lam[:4096])
    reach = int(np.clip(count // 16, 128, _MOST_EXTREMES)) if validation else count
    ranked, risk = _riskiest(risk_of, lam, trusted, reach)
    size = len(ranked) if validation is None else 4 if run.costly else 8

    audited, truth = np.empty(0, dtype=int), run.space.zeros(0)
    new, stands_for = np.concatenate([rescue, ranked[:size]]), np.empty(0)
    each, starts, generator = 1.0, [0], np.random.default_rng(len(run.history))
    while True:
        solutions = run.states(approximation, lam[new])
        found = run.solve_in_full(source.take(new), solutions, weights)
        rescued = found & ~trusted[new]
        lam[new[rescued]] = projection(run, approximation, solutions[:, :, rescued], weights)
        trusted[new] = found
        faults.unsolved = np.union1d(np.setdiff1d(faults.unsolved, new[found]), new[~found])
        audited, truth = (
            np.concatenate([audited, new[found]]),
            np.concatenate([truth, solutions[:, :, found]], axis=2),
        )
        stands_for = np.append(stands_for, np.full(found.sum(), each))
        if len(starts) == 1 or not found.all():
            covariance = mean_and_covariance(blocks_of(lam, trusted), approximation.size)[1]
        own = stands_for / max(1, trusted.sum())
        if validation is None:
            report = compare(run, approximation, truth, lam[audited], own, covariance, 0)
            break
        others = run.coefficients(approximation.systems, validation.batch)[0]
        ordinary = risk_of(others) < risk[:size].min() if risk.any() else True
        report = compare(
            run,
            approximation,
            np.concatenate([validation.truth, truth], axis=2),
            np.vstack([others, lam[audited]]),
            np.concatenate([validation.ratios * ordinary / len(others), own]),
            covariance,
            len(others),
        )
        # While the last two strata of risk still matter, the next, twice as wide, may too.
        recent = slice(starts[-2:][0], None)
        share = report.shares[len(others) :][recent].sum() / max(report.error, run.rtol) ** 2
        if size >= len(ranked) or share < _TELLING + 4 * own[recent].sum():
            break
        stratum, size = ranked[size : 2 * size], 2 * size
        taken = min(len(stratum), 12 if run.costly else 32)
        each = len(stratum) / taken
        new = stratum[((np.arange(taken) + generator.random()) * each).astype(int)]
        starts.append(len(audited))
    lam[faults.unsolved] = np.nan
    return Outcome(table, faults, report, audited)


def _riskiest(risk_of: Risk, lam: Array, trusted: Array, most: int) -> tuple[Array, Array]:
    """The trusted samples of the highest risk, and that risk, descending. Nothing of length N."""
    indices, risk = np.empty(0, dtype=int), np.empty(0)
    for span in spans(len(lam), 2**14):
        values = risk_of(lam[span])
        new = np.flatnonzero(trusted[span] & (values > (risk[-1] if len(risk) == most else -1)))
        indices, risk = np.append(indices, span.start + new), np.append(risk, values[new])
        order = np.argsort(-risk, kind="stable")[:most]
        indices, risk = indices[order], risk[order]
    return indices, risk


def projection(run: Run, approximation: Approximation, x: Array, weights: Array) -> Array:
    """The λ (n, modes) that come closest to some space-time vectors."""
    if not (x.shape[2] and approximation.size):
        return np.zeros((x.shape[2], approximation.size))
    moments = run.space.inner(
        approximation.modes, x - approximation.offset * run.reference.state, weights
    )
    return np.linalg.lstsq(np.tensordot(weights, approximation.grams, 1), moments)[0].T
