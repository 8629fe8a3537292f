"""Cut a basis that passes down to the cheapest approximation that still does."""

from functools import partial

import numpy as np

from .._common.parallel import on_root
from .._modes.basis import Basis
from .._modes.workspace import Approximation, Workspace
from .._samples import operator_compression
from .._samples.system import ReducedSystem
from .measure import Comparison, Report
from .validation import AIM, Validation

_SHORTCUTS = 0.12
"""The share of rtol that compression and single precision may each use up."""
_MANY_SAMPLES = 4096
"""Up to this many, shortcuts take longer to find than they save."""
_TUNING_SAMPLES = 128
_REFIT_SECONDS = 5.0
"""Cubature is fitted again, to the trimmed modes, if the pass would take longer than this."""
_AT_EXTREMES = (0.3, 0.05)
"""The share of rtol that a cut may cost at the extremes, until and once they spoil a pass."""
_HARMFUL = 1.5
_NEAR = 0.04
"""The search for the fewest modes ends within this share of them."""


def trim(
    work: Workspace, basis: Basis, validation: Validation, limit: int, audited: Comparison | None
) -> tuple[Approximation, Report]:
    """The fewest leading modes that pass, or `limit` of them, and their measurement. Collective.

    Args:
        audited: The whole basis against the full solutions of a pass that fewer modes failed.
    """
    whole, top, rtol = basis.approximation, min(basis.size, limit), work.rtol
    work.progress.phase("trimming the modes")
    extremes = basis.at_extremes(whole.systems) if len(basis.extremes[0]) else None

    def measured(systems: list[ReducedSystem]) -> Report:
        return validation.report(work.coefficients(systems, validation.solved.batch)[0])

    def passes(report: Report) -> bool:
        return report.bound <= rtol and report.u.value <= (1 + AIM) / 2 * rtol

    def serves(systems: list[ReducedSystem]) -> bool:
        """The held-out samples cannot say which modes the extreme ones need."""
        if audited:
            lam = work.coefficients(systems, audited.solved.batch)[0]
            if not audited.report(lam).within(AIM * rtol):
                return False
        if extremes is None:
            return True
        loss = np.linalg.norm(basis.at_extremes(systems) - extremes)
        return bool(loss <= _AT_EXTREMES[bool(basis.served)] * rtol)

    # A cut risks a second pass: too much after three, or in load steps, which it makes no cheaper.
    low = top - 1 if basis.served > 2 or work.model.has_history else -1
    size, systems = top, basis.leading(top)
    while True:
        # A cut stands while the sharper measurement lets it.
        if not passes(report := measured(systems)) and size < top:
            low, size, systems = size, top, basis.leading(top)
            report = measured(systems)
        while passes(report) and size - low > max(1, _NEAR * size):
            middle = (low + size + 1) // 2
            fewer = basis.leading(middle)
            if serves(fewer) and passes(trial := measured(fewer)):
                size, systems, report = middle, fewer, trial
            else:
                low = middle
        if not validation.sharpen(report):
            break
        low = min(low, size - 1)

    # Modes that do worse than none, as those of an unstable system can, are no best answer.
    while report.u.value > _HARMFUL and size:
        size //= 2
        systems = basis.leading(size)
        report = measured(systems)

    modes = whole.modes if size == whole.size else whole.modes[:, :, :size].copy()
    kept = work.approximation(modes, systems)
    kept.grams = whole.grams[:, :size, :size]
    if not systems or work.model.has_history or work.source.count <= _MANY_SAMPLES:
        return kept, report

    batch, lam = work.training(
        systems, work.pools.pilot(work.pool_size(systems, _TUNING_SAMPLES) // 2)
    )
    options = [(systems[0], lam)]
    if systems[0].cubatures and work.source.count * systems[0].seconds > _REFIT_SECONDS:
        refitted = basis.refitted(size)
        if refitted.seconds < systems[0].seconds:
            options.insert(0, (refitted, work.coefficients([refitted], batch)[0]))
    units = basis.norm.weights / work.weights(report.fluctuation)
    budget = _SHORTCUTS * rtol * float(np.sqrt(units.min()))
    for system, exact in options:
        cheap = on_root(
            work.comm, partial(operator_compression.cheapest, system, batch, exact, budget)
        )
        checked = measured([cheap])
        if checked.bound <= max(rtol, report.bound) and serves([cheap]):
            kept.systems = [cheap]
            return kept, checked
    return kept, report
