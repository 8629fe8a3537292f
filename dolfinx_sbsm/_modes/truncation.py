"""Cut a basis that passes down to the cheapest reduced model that still does."""

from dataclasses import replace
from functools import partial

import numpy as np

from .._accuracy.report import Report
from .._accuracy.validation import AIM, Validation
from .._common.parallel import on_root
from .._reduction.approximation import Approximation, EquationWorkspace
from .._samples import operator_compression
from .reduced_basis import ReducedBasis

_COMPRESSION = 0.12
"""The share of rtol that compressing the operator, and single precision, may each use up."""
_COMPRESSED_FROM, _REFITTED_FROM = 2**12, 2**15
"""The numbers of samples beyond which it pays to compress the operator, and to refit cubature."""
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
        low = -1
        while True:
            # A cut stands only while the sharper measurement lets it.
            if not self._passes(report := validation.report(model)) and model is not top:
                low, model, report = model.size, top, validation.report(top)
            while self._passes(report) and model.size - low > max(1, _NEAR * model.size):
                fewer = whole.leading((low + model.size + 1) // 2)
                if self._keeps_outliers(fewer) and self._passes(trial := validation.report(fewer)):
                    model, report = fewer, trial
                else:
                    low = fewer.size
            if not validation.sharpen(report):
                break
            low = min(low, model.size - 1)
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
        """Return the model with its operator compressed, if that pays and passes too."""
        work, count = self._work, self._work.source.demand
        if not model.size or count <= _COMPRESSED_FROM:
            return model, report
        batch, lam = work.training(model, work.pools.pilot(work.pool_size(model) // 2))
        options = [(model, lam)]
        if model.systems[0].cubatures and count > _REFITTED_FROM:
            refitted = self._basis.refitted(model)
            if refitted.seconds < model.seconds:
                options.insert(0, (refitted, work.coefficients(refitted, batch)[0]))
        units = self._basis.norm.weights / work.weights(report.fluctuation)
        tolerance = _COMPRESSION * work.rtol * float(np.sqrt(units.min()))
        for option, exact in options:
            find = partial(
                operator_compression.cheapest, option.systems[0], batch, exact, tolerance
            )
            cheap = replace(model, systems=[on_root(work.comm, find)])
            cheap.grams, checked = model.grams, self._validation.report(cheap)
            if checked.bound <= max(work.rtol, report.bound) and self._keeps_outliers(cheap):
                return cheap, checked
        return model, report
