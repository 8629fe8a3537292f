"""Cut a basis that passes down to the cheapest reduced model that still does."""

import numpy as np

from .._accuracy.report import Report
from .._accuracy.validation import AIM, Validation
from .._reduction.approximation import Approximation, EquationWorkspace
from .reduced_basis import ReducedBasis

_AT_OUTLIERS = 0.2
"""The share of rtol that a cut may add, in quadrature, to the error of a failed check."""
_CLEARLY_WORSE = 1.5
"""Where no cut passes, modes are given up only if they make the error this many times as large."""
_NEAR = 0.04
"""The search for the fewest modes ends within this share of them."""


class Truncation:
    """Tries cheaper models on a basis against its validation. Collective.

    Args:
        failed: A check of the outliers that an earlier model failed, which the cut must heed.
    """

    def __init__(
        self,
        work: EquationWorkspace,
        basis: ReducedBasis,
        validation: Validation[Approximation],
        failed: Report | None,
    ) -> None:
        self._work, self._basis, self._validation = work, basis, validation
        self._outliers = failed and validation.recheck(failed)
        uncut = self._outliers.report().worst.value if self._outliers else 0.0
        self._allowed = np.hypot(uncut, _AT_OUTLIERS * work.rtol)

    def _passes(self, report: Report) -> bool:
        rtol = self._work.rtol
        return report.bound <= rtol and report.u.value <= (1 + AIM) / 2 * rtol

    def _keeps_outliers(self, model: Approximation) -> bool:
        """Return whether a model serves the outliers, which the held-out samples cannot tell."""
        if not self._outliers:
            return True
        lam = self._work.coefficients(model, self._outliers.snapshots.batch)[0]
        return bool(self._outliers.report(lam).worst.value <= self._allowed)

    def fewest_modes(self, limit: int) -> tuple[Approximation, Report]:
        """Return the model on the fewest leading modes that pass, or else the most accurate."""
        whole, validation = self._basis.approximation, self._validation
        model = top = whole.leading(min(whole.size, limit))
        low, report = -1, validation.report(None if top is whole else top)
        while validation.sharpen(report):
            report = validation.report(top)
        while self._passes(report) and model.size - low > max(1, _NEAR * model.size):
            trial = validation.report(fewer := whole.leading((low + model.size + 1) // 2))
            if self._passes(trial) and validation.settles(trial) and self._keeps_outliers(fewer):
                model, report = fewer, trial
            else:
                low = fewer.size
        if not self._passes(report):  # an unstable system can do worse on more modes
            halved = [whole.leading(top.size >> k) for k in range(top.size.bit_length() + 1)]
            tried = [(fewer, validation.report(fewer)) for fewer in halved]
            bound = _CLEARLY_WORSE * min(trial.u.value for _, trial in tried)
            model, report = next(pair for pair in tried if pair[1].u.value <= bound)
        model.modes = np.ascontiguousarray(model.modes)
        return model, report

    def cheapest_operator(
        self, model: Approximation, report: Report
    ) -> tuple[Approximation, Report]:
        """Return the model with cubature rules for its own modes, if that pays and passes too."""
        work = self._work
        share = model.size / max(1, self._basis.size)
        # A rule has points in proportion to its modes, and its fit costs at least their square.
        pays = (
            work.source.demand * model.seconds * (1 - share)
            > self._basis.projection_seconds * share**2
        )
        if pays and model.size and model.systems[0].cubatures:
            cheap = self._basis.refitted(model)
            cheap.grams = model.grams
            if cheap.seconds < model.seconds:
                checked = self._validation.report(cheap)
                if checked.bound <= max(work.rtol, report.bound) and self._keeps_outliers(cheap):
                    return cheap, checked
        return model, report
