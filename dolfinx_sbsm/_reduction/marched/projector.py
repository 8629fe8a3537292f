"""From spatial modes to the system that marches λ(t)."""

from dataclasses import replace
from functools import partial

import numpy as np
import scipy.linalg

from ..._common.arrays import Array, Batch, join
from ..._common.parallel import allreduce
from ..._discrete.forms import Forms
from ..._samples.marched.equations import ReducedStage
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


class _StageTerms:
    """The terms of one stage's F, and of its random Dirichlet and initial values. Collective."""

    def __init__(self, forms: Forms, number: int) -> None:
        own = (forms.stages or [forms])[number]
        self.rows = np.flatnonzero([row.kind == "stage" for row in own.rows])
        self.kinds = (
            (own.rows[0].kind, own.rows[-1].kind) if forms.stages and not own.scheme else None
        )
        self.group = forms._posed.stages[number].group if forms.stages else 0
        self.level = bool(self.kinds and forms.scheme)
        self.terms = [
            SteppedTerms(forms, integrand, region_of(forms, integral), self.rows, self.level, False)
            for integral, integrand in forms.stage_integrands[number]
        ]
        self.data: list[tuple[Array, SteppedTerms]] = []


class MarchingProjector:
    """Builds d_kᵀ R(Σ λ_i(t) d_i; ξ) = 0 for each step and each stage. Collective.

    Loads that hold no random input are never integrated. They are whatever makes the projection of
    the reference solution a solution, which also cancels the errors of cubature at the reference.
    """

    def __init__(self, work: MarchingWorkspace) -> None:
        self._work, forms = work, work.model.forms
        self._schedule = layout_of(forms).schedule
        self._stages = [_StageTerms(forms, n) for n in range(len(forms.parts))]
        for integrand, region, listed, n in random_data(forms):
            rows = np.array(listed)
            self._stages[n].data += [
                (rows, SteppedTerms(forms, integrand, region, rows, True, False))
            ]

    def interpolate(self, tolerance: float) -> None:
        """Interpolate the coefficients that allow it, from the training samples."""
        work = self._work
        fit = partial(interpolate, work.sample, work.pools.pilot_with_outliers, tolerance)
        for stage in self._stages:
            for terms in [*stage.terms, *(terms for _, terms in stage.data)]:
                terms.interpolate(fit)

    def remainders(self, modes: SpatialModes) -> list[Remainder]:
        """Return the parts that need a cubature rule on these modes."""
        return [
            rest
            for stage, (start, free, _) in zip(self._stages, modes.spans, strict=True)
            for terms in [*stage.terms, *(terms for _, terms in stage.data)]
            for rest in terms.sort(free - start, len(modes.fields), modes.fields)[1]
        ]

    def system(
        self, modes: SpatialModes, batch: Batch, lam: Array, accuracy: float
    ) -> MarchedSystem:
        """Return the reduced system.

        Args:
            batch: Training samples, and `lam` their paths (rows, n, modes).
            accuracy: The error that cubature may cause, relative to the fluctuation.
        """
        work = self._work
        reference = modes.projected(work.origin)
        departures = (lam - reference[:, None])[self._schedule.updating]
        smoothness = [
            _smoothness(departures[:, :, start:stop]) if len(stage.rows) > 1 else 1.0
            for stage, (start, _, stop) in zip(self._stages, modes.spans, strict=True)
        ]
        reach = max(1.0, float(np.linalg.norm(departures, axis=2).max()))
        del departures
        paths = np.concatenate([reference[:, None], lam], axis=1)
        training = Training(self._schedule, join([work.sample, batch]), paths)
        found = [
            self._stage(stage, modes, span, training, accuracy, least)
            for stage, span, least in zip(self._stages, modes.spans, smoothness, strict=True)
        ]
        stages, single = [stage for stage, _ in found], all(single for _, single in found)
        tolerance = _NEWTON * accuracy * min(smoothness)
        return self._corrected(
            MarchedSystem(self._schedule, stages, work.sample, reference, tolerance, single, reach)
        )

    def _stage(
        self,
        stage: _StageTerms,
        modes: SpatialModes,
        span: tuple[int, int, int],
        training: Training,
        accuracy: float,
        least: float,
    ) -> tuple[ReducedStage, bool]:
        """Return one stage on its modes, and whether its Jacobians may be in single precision."""
        (start, free, stop), work = span, self._work
        own, form, single = modes.vectors[:, start:free], Form(free - start, [], []), True
        if len(stage.rows):
            # Each field's equations get one scale, which keeps single precision in range.
            step = allreduce(work.comm, own.T @ (work.step @ own))
            fields, sizes = modes.fields[start:free], np.abs(step).max(axis=1)
            scales = np.array([sizes[fields == f].max() or 1.0 for f in fields])
            step, view = step / scales[:, None], "update" if stage.level else "stage"
            metric, weights = scipy.linalg.pinv(step).T, np.ones(len(stage.rows))
            aim = Aim(stage.rows, view, metric, weights, accuracy, least, start)  # type: ignore[arg-type]
            form = self._form(stage.terms, modes, own / scales, training, aim)
            single = bool(np.linalg.cond(step) < _SINGLE)
        given = []
        for rows, terms in stage.data:
            # The term is minus the data, which set every λ of an initial row and some of a step.
            duals = -modes.duals[:, free if rows[0] in stage.rows else start : stop]
            aim = Aim(rows, "update", np.eye(duals.shape[1]), np.ones(len(rows)), accuracy)
            if duals.shape[1]:
                given.append((rows, self._form([terms], modes, duals, training, aim)))
        return ReducedStage(form, given, start, stop, stage.kinds, stage.group), single

    def _form(
        self,
        parts: list[SteppedTerms],
        modes: SpatialModes,
        tests: Array,
        training: Training,
        aim: Aim,
    ) -> Form:
        size, basis, costs = tests.shape[1], modes.vectors, self._work.costs
        found = [part.sort(size, basis.shape[1], modes.fields) for part in parts]
        groups = [group for own, _ in found for group in own]
        terms: list[Term] = projected(groups, basis, tests, modes.fields)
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
        reference, stages = system.reference, []
        missing = reference - system.prescribed(system.sample, paths=reference[:, None])[:, 0]
        defects = np.zeros_like(reference)
        for j, equations in system.along(system.sample, reference[:, None]):
            free = equations.free
            defects[j, free] = -equations.residual(reference[j, free][None], slice(None))[0]
            missing[j, free] = 0
        for stage in system.stages:
            own, lacking = (
                defects[:, stage.free].copy(),
                missing[:, stage.start : stage.stop].copy(),
            )
            terms = [*stage.form.terms, *[load(own)] * bool(own.any())]
            rest = [(np.arange(len(reference)), Form(lacking.shape[1], [load(lacking)], []))]
            # Zeros are left out, but a system needs one load.
            needed = lacking.shape[1] and (lacking.any() or not (stage.given or own.any()))
            given = stage.given + rest * bool(needed)
            stages.append(replace(stage, form=replace(stage.form, terms=terms), given=given))
        return replace(system, stages=stages)


def _smoothness(departures: Array) -> float:
    """Smooth paths have many steps in which errors add up, and small second differences."""
    second = np.diff(departures, 2, axis=0, prepend=np.zeros_like(departures[:1]).repeat(2, 0))
    return float(np.clip(np.sqrt(np.median(np.mean(np.sum(second**2, 2), 0))), _SMOOTHEST, 1))
