"""The one loop: reduce, solve for λ, estimate the error, enrich."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._accuracy.estimator import FEW_SAMPLES, ErrorEstimator, Outcome
from .._accuracy.report import Report
from .._accuracy.validation import AIM, Validation
from .._modes.reductor import Reductor
from .._reduction.workspace import ReducedModel
from .budget import Budget


def fit[Model: ReducedModel](
    reductor: Reductor[Model],
    estimator: ErrorEstimator[Model],
    budget: Budget,
    checkpoint: Callable[[Model, float], None] = lambda model, error: None,
) -> Outcome | None:
    """Enrich a basis until its error meets rtol. Return None if full solves cost less. Collective.

    Args:
        checkpoint: Is given each round's model with its error.
    """
    work, error = reductor.work, np.nan
    if budget.rules_out_modes():
        return None
    while not work.pools.exhausted:
        model = reductor.reduce()  # project the problem on the modes d_k
        validation = estimator.validate(model)  # solve for λ at held-out samples
        report = reductor.measure(validation)  # estimate the error there, by full solves
        checkpoint(model, report.worst.value)
        obstacle, error = (
            budget.obstacle(validation, report) or reductor.obstacle(report),
            report.u.value,
        )
        if obstacle and budget.gives_way():
            return None
        if obstacle or report.bound <= work.rtol:
            result = _finish(reductor, estimator, budget, validation, obstacle)
            if isinstance(result, Outcome):
                return result
            report = result
        elif report.is_tail_bound(work.rtol) and budget.affords_pass(model):
            # The outliers that would fail the last pass are the best samples to train on.
            found = estimator.solve_all(model)
            report = estimator.check(model, found, validation, budget.most_solves).report
            del found
        reductor.diagnose(validation, report)
        del model, validation  # the next basis needs their memory
        reductor.enrich(report)  # solve the mode equation for more d_k
    return _fit_every_sample(reductor, estimator, reductor.reduce(), error)


def _finish[Model: ReducedModel](
    reductor: Reductor[Model],
    estimator: ErrorEstimator[Model],
    budget: Budget,
    validation: Validation[Model],
    obstacle: str | None,
) -> Outcome | Report:
    """Truncate a model, solve it for all N samples and check them. Return any report that fails."""
    rtol = reductor.work.rtol
    for last_try in (False, True):
        model, report = reductor.truncate(validation)
        if report.bound > rtol and not obstacle:
            return report
        found = estimator.solve_all(model)
        if reductor.work.purpose.provisional:
            found.table[found.faults.unsolved] = np.nan
            return Outcome(model, found.table, found.faults, report, (), report.u.value, obstacle)
        outcome = estimator.check(model, found, validation, budget.most_solves)
        del found
        if not outcome.report.within(rtol) and len(outcome.table) <= FEW_SAMPLES:
            return _fit_every_sample(reductor, estimator, model, report.u.value)
        if outcome.report.within(rtol) or obstacle:
            return replace(outcome, held_out_error=report.u.value, obstacle=obstacle)
        report = reductor.failed_check = outcome.report
        last_try |= model is validation.model
        del model, outcome
        # The modes that were cut off may be all that the outliers lack.
        if last_try or not validation.recheck(report).report().within(AIM * rtol):
            break
    return report


def _fit_every_sample[Model: ReducedModel](
    reductor: Reductor[Model], estimator: ErrorEstimator[Model], model: Model, error: float
) -> Outcome:
    """Where the samples are too few to hold any out, solve all in full and project them."""
    work, count = reductor.work, reductor.work.source.count
    outcome = estimator.check(model, estimator.solve_all(model), None, count)
    snapshots, enough = outcome.report.snapshots, outcome.report.within(work.rtol)
    if (not enough or model.size > reductor.limit) and (
        larger := reductor.span(model, outcome.report)
    ):
        model, lam, solved = larger, np.zeros((count, larger.width)), np.zeros(count, dtype=bool)
        lam[snapshots.indices], solved[snapshots.indices] = model.project(snapshots), True
        outcome = estimator.check(model, estimator.solve_all(model, (lam, solved)), None, count)
    reductor.record(model.size, outcome.report.u.value)
    return replace(outcome, held_out_error=error, obstacle=reductor.shortfall(model.size))
