"""Full solves of many samples at once, by Broyden's method from the mean Jacobian.

Each time step needs one factorisation for all samples, and then only residuals of the user's form.
"""

import numpy as np

from .._common.arrays import Array, Batch
from .._common.errors import SolverError
from .._common.parallel import allreduce, poll
from .._discrete.model import FullModel, Realizations
from .._discrete.row_equation import StageValues
from .._discrete.stability import is_explicit
from .._samples import secant
from .._samples.schemes import combine
from .costs import Costs
from .mean_jacobian import MeanJacobian

_RELATIVE, _ABSOLUTE = 0.01, 0.1
"""A step's iteration stops at a correction below both this share of its first, and this share of
rtol × the fluctuation / the number of steps."""
_NEGLIGIBLE = 0.01
"""A first correction below this share of the absolute tolerance needs no second."""
_STILL = 1e-6
"""A field's fluctuation counts as at least this share of its size."""
_EXPECTED_STEPS, _FEWEST_SWEEPS = 12, 4
"""The most and the fewest steps that a sample is expected to take."""


def gains(model: FullModel, direct: bool, costs: Costs) -> bool:
    """Return whether the method suits a problem, and can beat solving sample by sample."""
    pays = not direct or costs.full_solve >= _FEWEST_SWEEPS * costs.sweep
    return pays and not is_explicit(model)


class BatchedQuasiNewton:
    """Corrects approximate solutions of a batch of samples, step by step. Collective."""

    def __init__(self, reference: MeanJacobian, rtol: float) -> None:
        self._reference, self._model, self._space = reference, reference.model, reference.space
        self._tolerance = _ABSOLUTE * rtol / len(self._model.rows)

    def __call__(self, batch: Batch, guesses: Array) -> tuple[Array, Array]:
        """Return the solutions (n, rows, dofs) near guesses (rows, dofs, n), and which converge."""
        model, samples = self._model, Realizations(self._model.forms, batch)
        x, alive = guesses.transpose(0, 2, 1).copy(), np.arange(samples.count)
        state: list[Array | None] = [None] * 3
        corrections: dict[float, Array] = {}
        for j, row in enumerate(model.rows):
            poll(model.comm)
            guess = x[j].copy()
            if row.level is not None and corrections:
                x[j] += _extrapolated(corrections, row.level)
            x[j] = np.where(model.prescribed(j), model.data(j, samples).T, x[j])
            if row.kind == "stage" and len(alive):
                known = combine(row.stage[: len(model.forms.unknowns)], [*state, None])
                try:
                    with np.errstate(all="ignore"):
                        alive = self._step(samples, j, known, x[j], alive)
                except SolverError:  # the mean Jacobian is singular
                    alive = alive[:0]
                if row.level is not None:
                    corrections = dict([*corrections.items(), (row.level, x[j] - guess)][-3:])
            state = combine(row.carry, [*state, x[j]])
        return x.transpose(1, 0, 2), np.isin(range(samples.count), alive)

    def _step(
        self, samples: Realizations, j: int, known: StageValues, x: Array, alive: Array
    ) -> Array:
        """Solve row j in place for the samples `alive`, and return those that converge."""
        space = self._space

        def dots(a: Array, b: Array) -> Array:
            return allreduce(space.comm, secant.dots(a[:, : space.owned], b[:, : space.owned]))

        def correction(trial: Array, some: Array) -> Array:
            return self._correction(samples, j, known, trial * unit[some], alive[some]) / unit[some]

        first = self._correction(samples, j, known, x[alive], alive)
        unit = self._tolerance * self._fluctuation(j, x[alive] - first)
        length = secant.lengths(first / unit, dots)
        # In these units, every sample's tolerance is one.
        unit = unit * np.clip(_RELATIVE * length, _NEGLIGIBLE**2, 1)[:, None]
        y, first, done = x[alive] / unit, first / unit, length <= _NEGLIGIBLE
        y[done] -= first[done]
        rest = np.flatnonzero(~done)
        done[secant.iterate(correction, y, rest, [], first[rest], 1, _EXPECTED_STEPS, dots)] = True
        x[alive] = y * unit
        return alive[done]

    def _fluctuation(self, j: int, x: Array) -> Array:
        """For each dof, the median distance of the samples x from d_0 in that dof's field."""
        space = self._space
        origin, field = self._reference.state[j, : space.owned, 0], space.field[: space.owned]
        squares = np.vstack([origin, np.nan_to_num(x[:, : space.owned] - origin)]) ** 2
        sizes = np.sqrt(allreduce(space.comm, squares @ np.eye(space.field_count)[field]))
        scale = np.maximum(np.median(sizes[1:], axis=0), _STILL * sizes[0])
        return np.where(scale > 0, scale, scale.max() or 1.0)[space.field]

    def _correction(
        self, samples: Realizations, j: int, known: StageValues, x: Array, some: Array
    ) -> Array:
        """A_j⁻¹ R_j(x) for some samples, (n, dofs); NaN where the residual is not finite."""
        model, space, residuals = self._model, self._space, np.zeros(x.shape)
        stages = [
            slope * x if earlier is None else earlier[some] + slope * x
            for earlier, slope in zip(known, model.rows[j].stage[:, 3], strict=False)
        ]
        for n, out, *stage in zip(some.tolist(), residuals, *stages, strict=True):
            samples.load(n, j)
            model.load_state(stage)
            model.assemble_residual(out)
        loads = space.halo.gather(residuals.T)
        finite = space.finite(loads[None])
        loads[:, ~finite] = 0
        steps = np.ascontiguousarray(self._reference.solve_step(j, loads).T)
        steps[~finite] = np.nan
        return steps


def _extrapolated(values: dict[float, Array], now: float) -> Array:
    """The Lagrange polynomial through values at some times, evaluated at `now`."""
    weights = [np.prod([(now - s) / (t - s) for s in values if s != t]) for t in values]
    return np.tensordot(weights, list(values.values()), 1)
