"""Cut a basis that passes down to the cheapest approximation that still does."""

from functools import partial

import numpy as np

from .._common.parallel import on_root
from .._samples import tuning
from .._samples.arrays import select
from .._samples.system import System
from .basis import Basis, state_count, tails
from .run import Approximation, Run
from .validation import Report, Validation

AIM = 0.92
"""The share of rtol to aim for, which leaves room for the uncertainty of the measurement."""
_SHORTCUTS = 0.12
"""The share of rtol that compression and single precision may each use up."""


def trim(
    run: Run, basis: Basis, validation: Validation, report: Report, limit: int
) -> tuple[Approximation, Report]:
    """The fewest leading modes that pass, or `limit` of them, and their measurement. Collective."""
    whole, top = basis.approximation, min(basis.size, limit)

    def measured(systems: list[System]) -> Report:
        lam = run.coefficients(systems, validation.batch)[0]
        return validation.report(np.pad(lam, ((0, 0), (0, whole.size - lam.shape[1]))))

    units = run.weights(report.fluctuation)
    dropped = [
        tails(basis.energies * np.diag(g)) * w for g, w in zip(whole.grams, units, strict=True)
    ]
    expected = report.error**2 + np.max(dropped, axis=0)
    size = min(top, int(np.count_nonzero(expected > (AIM * run.rtol) ** 2)))
    while True:
        systems = basis.leading(size)
        report = measured(systems)
        while (report.bound <= run.rtol or size == top) and validation.sharpen(report):
            report = measured(systems)
        if report.bound <= run.rtol or size == top:
            break
        size = min(top, size + max(1, size // 12))
    kept = Approximation(
        run.space, whole.modes if size == whole.size else whole.modes[:, :, :size].copy(), systems
    )
    kept.grams = whole.grams[:, :size, :size]
    # Shortcuts pay only for many samples, and are not checked on the extreme ones.
    if not systems or run.source.count <= 4 * run.pools.SIZE or len(basis.extremes[0]):
        return kept, report

    batch, lam = run.training(kept, run.pools.pilot(512))
    options = [(systems[0], lam)]
    if any(rule.size > 200 for rule in systems[0].cubatures):
        some = slice(state_count(size))
        refitted = basis.refitted(size, (select(batch, some), lam[some]))
        options.insert(0, (refitted, run.coefficients([refitted], batch)[0]))
    budget = _SHORTCUTS * run.rtol * float(np.sqrt(np.min(basis.weights / units)))
    for system, exact in options:
        cheap = on_root(run.comm, partial(tuning.cheapest, system, batch, exact, budget))
        checked = measured([cheap])
        if checked.bound <= max(run.rtol, report.bound):
            kept.systems = [cheap]
            return kept, checked
    return kept, report
