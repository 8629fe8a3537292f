"""From spatial modes to the system that marches λ(t)."""

from dataclasses import replace
from functools import partial

import numpy as np
import scipy.linalg

from ..._common.arrays import Array, Batch, join
from ..._common.parallel import allreduce
from ..._samples.marched.forms import Form, Term
from ..._samples.marched.system import MarchedSystem
from ..coefficients import interpolate
from ..parts import region_of
from ..prescribed import random_data
from .cubature import Aim, Remainder, Training
from .history import layout_of
from .model import MarchingWorkspace, SpatialModes
from .terms import SteppedTerms, load, projected

_NEWTON = 0.5
"""The tolerance of a step's iteration, as a share of that of the cubature."""
_SINGLE = 1e6
"""The largest condition number of a step for Jacobians in single precision."""
_SMOOTHEST = 1e-3
"""The errors of the steps are taken to add up to no more than the inverse of this."""


class MarchingProjector:
    """Builds d_kᵀ R(Σ λ_i(t) d_i; ξ) = 0 for each step. Collective.

    Loads that hold no random input are never integrated. They are whatever makes the projection of
    the reference solution a solution, which also cancels the errors of cubature at the reference.
    """

    def __init__(self, work: MarchingWorkspace) -> None:
        self._work, forms = work, work.model.forms
        self._schedule = layout_of(forms).schedule
        self._rows = np.flatnonzero([row.kind == "stage" for row in forms.rows])
        self._terms = [
            SteppedTerms(forms, integrand, region_of(forms, integral), self._rows, False, False)
            for integral, integrand in forms.integrands
        ]
        self._data = [
            (np.array(rows), SteppedTerms(forms, integrand, region, np.array(rows), True, False))
            for integrand, region, rows in random_data(forms)
        ]

    def interpolate(self, tolerance: float) -> None:
        """Interpolate the coefficients that allow it, from the training samples."""
        work = self._work
        fit = partial(interpolate, work.sample, work.pools.pilot_with_outliers, tolerance)
        for terms in [*self._terms, *(terms for _, terms in self._data)]:
            terms.interpolate(fit)

    def remainders(self, modes: SpatialModes) -> list[Remainder]:
        """Return the parts that need a cubature rule on these modes."""
        every = [*self._terms, *(terms for _, terms in self._data)]
        return [rest for terms in every for rest in terms.sort(modes.free, len(modes.fields))[1]]

    def system(
        self, modes: SpatialModes, batch: Batch, lam: Array, accuracy: float
    ) -> MarchedSystem:
        """Return the reduced system.

        Args:
            batch: Training samples, and `lam` their paths (rows, n, modes).
            accuracy: The error that cubature may cause, relative to the fluctuation.
        """
        work, basis, free = self._work, modes.vectors, modes.free
        reference = modes.projected(work.origin)
        departures = (lam - reference[:, None])[self._schedule.updating]
        # Smooth paths have many steps in which errors add up, and small second differences.
        second = np.diff(departures, 2, axis=0, prepend=np.zeros_like(departures[:1]).repeat(2, 0))
        least = float(np.clip(np.sqrt(np.median(np.mean(np.sum(second**2, 2), 0))), _SMOOTHEST, 1))
        reach = max(1.0, float(np.linalg.norm(departures, axis=2).max()))
        del departures, second
        paths = np.concatenate([reference[:, None], lam], axis=1)
        training = Training(self._schedule, join([work.sample, batch]), paths)

        # Each field's equations get one scale, which keeps single precision in range.
        step = allreduce(work.comm, basis[:, :free].T @ (work.step @ basis[:, :free]))
        fields, sizes = modes.fields[:free], np.abs(step).max(axis=1)
        scales = np.array([sizes[fields == f].max() or 1.0 for f in fields])
        step, tests = step / scales[:, None], basis[:, :free] / scales
        aim = Aim(
            self._rows,
            "stage",
            scipy.linalg.pinv(step).T,
            np.ones(len(self._rows)),
            accuracy,
            least,
        )
        form = self._form(self._terms, basis, tests, training, aim)

        given = []
        for rows, terms in self._data:
            # The term is minus the data, which set every λ of an initial row and some of a step.
            duals = -modes.duals[:, free * (rows[0] in self._rows) :]
            own = Aim(rows, "update", np.eye(duals.shape[1]), np.ones(len(rows)), accuracy)
            given += (
                [(rows, self._form([terms], basis, duals, training, own))] if duals.shape[1] else []
            )
        single = bool(np.linalg.cond(step) < _SINGLE)
        tolerance = _NEWTON * accuracy * least
        system = MarchedSystem(
            self._schedule, form, given, work.sample, reference, tolerance, single, reach
        )
        return self._corrected(system)

    def _form(
        self, parts: list[SteppedTerms], basis: Array, tests: Array, training: Training, aim: Aim
    ) -> Form:
        size, costs = tests.shape[1], self._work.costs
        found = [part.sort(size, basis.shape[1]) for part in parts]
        groups = [group for own, _ in found for group in own]
        terms: list[Term] = projected(groups, basis, tests)
        terms += [term for part in parts for term in part.moving_loads(tests)]
        costs.dense += sum(group.seconds(size, basis.shape[1]) for group in groups)
        rules, remainders = [], [rest for _, rests in found for rest in rests]
        for rest in remainders:
            before, own = (
                rest.seconds,
                replace(aim, tolerance=aim.tolerance / len(remainders) ** 0.5),
            )
            rules.append(rest.fitted(basis, tests, training, own)[0])
            costs.dense += rest.seconds - before
        return Form(size, terms, [rule for rule in rules if rule.points.count])

    def _corrected(self, system: MarchedSystem) -> MarchedSystem:
        """Return a system with the loads that make its reference a solution."""
        reference, free = system.reference, system.form.size
        missing = reference - system.prescribed(system.sample)[:, 0]
        missing[self._rows, :free] = 0
        defects = np.zeros((len(reference), free))
        for j, stepper in system.along(system.sample, reference[:, None]):
            defects[j] = -stepper.residual(reference[None, j, :free], slice(None))[0]
        terms = [*system.form.terms, *[load(defects)] * bool(defects.any())]
        rest = [(np.arange(len(reference)), Form(system.size, [load(missing)], []))]
        # Zeros are left out, but a system needs one load.
        given = system.given + rest * bool(missing.any() or not (system.given or defects.any()))
        return replace(system, form=replace(system.form, terms=terms), given=given)
