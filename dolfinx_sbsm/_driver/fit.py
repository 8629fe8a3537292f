"""The one loop: reduce, solve for λ, estimate the error, enrich."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._accuracy.estimator import FEW_SAMPLES, ErrorEstimator, Outcome
from .._modes.reductor import Reductor
from .._reduction.workspace import ReducedModel
from .budget import Budget


@dataclass
class Fit:
    """The last reduced model of a loop, with the λ and the error of all N samples.

    Attributes:
        held_out_error: The error at samples that did not train the modes, or NaN.
        obstacle: Why the loop ended whatever the error, if it did.
    """

    outcome: Outcome
    held_out_error: float
    obstacle: str | None


def fit[Model: ReducedModel](
    reductor: Reductor[Model],
    estimator: ErrorEstimator[Model],
    budget: Budget,
    checkpoint: Callable[[Model, float], None] = lambda model, error: None,
) -> Fit | None:
    """Enrich a basis until its error meets rtol. Return None if full solves cost less. Collective.

    Args:
        checkpoint: Is given each round's model with its error.
    """
    work, rtol, error = reductor.work, reductor.work.rtol, np.nan
    if budget.rules_out_modes():
        return None
    while not work.pools.exhausted:
        whole = reductor.reduce()  # the modes d_k, and the equations for λ on them
        validation = estimator.validate(whole)  # λ at held-out samples
        report = reductor.measure(validation)  # against full solves there
        checkpoint(whole, report.worst.value)
        obstacle, error = (
            budget.obstacle(whole, report) or reductor.obstacle(report),
            report.u.value,
        )
        if obstacle and budget.allows_full_solves():
            return None
        outliers, settled = False, obstacle or report.bound <= rtol
        while settled:
            model, report = reductor.truncate(whole, validation)
            if report.bound > rtol and not obstacle:
                break
            error, found = report.u.value, estimator.solve_all(model)  # λ at all N samples
            outcome = estimator.check(model, found, validation, budget.most_solves)
            report = outcome.report
            if not report.within(rtol) and work.source.count <= FEW_SAMPLES:
                return _fit_every_sample(reductor, estimator, model, error)
            if report.within(rtol) or obstacle:
                return Fit(outcome, error, obstacle)
            del model, found, outcome
            # The modes that were cut off may be all that the outliers lack.
            settled = validation.passes_with(report)
            outliers = not settled
        if outliers:
            reductor.add_outliers(report)
        work.pools.spend(report.snapshots.indices)
        del whole, validation
        reductor.enrich(report, outliers)
    return _fit_every_sample(reductor, estimator, reductor.reduce(), error)


def _fit_every_sample[Model: ReducedModel](
    reductor: Reductor[Model], estimator: ErrorEstimator[Model], model: Model, error: float
) -> Fit:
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
    return Fit(outcome, error, reductor.shortfall(model.size))
