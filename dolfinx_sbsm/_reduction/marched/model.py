"""The marched reduced model of F(u) = 0, and the workspace that it is built in."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np
import scipy.sparse

from ..._common.arrays import Array, Batch, select, spans
from ..._common.errors import SolverError
from ..._common.parallel import allreduce, any_rank
from ..._discrete import fast_sweep
from ..._discrete.counts import OperationCounts
from ..._discrete.ensemble import EnsembleComm
from ..._discrete.factored import Factored, factored, largest_rows, row_scales
from ..._discrete.full import LastRow, SampleEquation
from ..._discrete.space import Space
from ..._inputs.sampling import typical
from ..._outputs.full_solves import EquationSolves, Snapshots
from ..._samples.marched.system import MarchedPaths, MarchedSystem
from ..._samples.sources import Given, Source
from ..costs import Costs
from ..parts import integral_part
from ..pools import Pools
from ..prescribed import data_parts
from ..sample_map import map_samples
from ..workspace import ReducedModel, Workspace
from .cubature import Remainder
from .outputs import Marched, MarchedOutput
from .switches import PathSwitch

_STABILITY_SAMPLES = 32
_POOL_SOLVES, _SMALLEST_POOL = 4, 96
"""A round's pool may cost as much as so many full solves, but has at least that many samples."""
_KEPT = 1e-3
"""A full solution is kept to this share of rtol, relative to its departure from the reference."""
_EXACT = 1e-10
"""The reference is kept to this share of its size."""
_FAST_SWEEP = 2
"""A fast sweep pays if a factorisation costs this multiple of a row's check and interpolation."""


@dataclass
class SpatialModes:
    """The modes d_k(x), each within one field and in units of the fluctuation.

    Attributes:
        vectors: Shape (dofs, modes).
        duals: Their products with a vector's owned dofs are its λ.
        fields: The field of each mode.
        spans: For each stage, where its modes start, where those end that are zero on the
            Dirichlet dofs, and where its lifting modes end.
    """

    space: Space
    vectors: Array
    duals: Array
    fields: Array
    spans: list[tuple[int, int, int]]

    def projected(self, state: Factored) -> Array:
        """Return the λ (rows, modes) of a state. Collective."""
        owned = self.space.owned
        lam = state.weights @ allreduce(
            self.space.comm, state.vectors[:owned].T @ self.duals[:owned]
        )
        return lam if state.origin is None else lam + self.projected(state.origin)

    @cached_property
    def gram(self) -> Array:
        """The modes' L2 inner products. Collective."""
        return allreduce(self.space.comm, self.vectors.T @ (self.space.mass @ self.vectors))

    def squares(self, lam: Array) -> Array:
        """Return the squared norms (n, fields) over space and time of paths (rows, n, modes)."""
        each = [
            np.tensordot(self.space.time_weights, x * (x @ self.gram), 1)
            for x in lam.swapaxes(0, 1)
        ]
        return np.array(each) @ (self.fields[:, None] == np.arange(self.space.field_count))


@dataclass
class MarchedModel(ReducedModel):
    """u(t) ≈ Σ λ_k(t) d_k, with the λ(t) that a system gives.

    What `solve` returns for a sample is λ at the last row, and then the root mean square over time
    of its departure from the reference's. Superposed paths have no such second part.

    Attributes:
        remainders: The parts of F that the system's cubature rules stand for.
    """

    modes: SpatialModes
    system: MarchedSystem
    ensemble_comm: EnsembleComm
    remainders: list[Remainder]

    @property
    def size(self) -> int:
        return self.system.size

    @property
    def width(self) -> int:
        return self.size * (2 - self.system.superposes)

    @property
    def seconds(self) -> float:
        return self.system.seconds

    @property
    def motion(self) -> Marched:
        """The model as outputs read it."""
        return Marched(self.modes.vectors, self.system, self.ensemble_comm)

    def solve(self, batch: Batch) -> tuple[Array, Array]:
        lam, solved, *_ = self.observe(batch, (), keep=True)
        return lam, solved

    def observe(
        self, batch: Batch, outputs: Sequence[MarchedOutput | PathSwitch], keep: bool = False
    ) -> list[Array]:
        """Return what `solve` does, and then some outputs' values, from one march."""
        parts = []
        for span in spans(len(batch[0]), self.system.batch_size):
            paths = MarchedPaths(self.system, some := select(batch, span), keep=keep)
            if self.system.superposes:
                found = [paths.at([len(self.system.reference) - 1])[0], np.ones(len(some[0]), bool)]
            else:
                found = [self._summary(paths.at()), paths.solved]
            parts.append(found + [output.read(some, paths) for output in outputs])
        return [np.concatenate(column) for column in zip(*parts, strict=True)]

    def _summary(self, lam: Array) -> Array:
        reference, squares = self.system.reference, np.zeros(lam.shape[1:])
        with np.errstate(all="ignore"):
            for j in range(len(lam) - 1, -1, -(1 + len(lam) // 64)):
                squares += (lam[j] - reference[j]) ** 2
        return np.hstack([lam[-1], np.sqrt(squares / min(len(lam), 64))])[:, : self.width]

    def paths(self, batch: Batch) -> Array:
        """Return λ (rows, n, modes) of a small batch, with the reference's where there is none."""
        system = self.system
        lam = np.empty((len(batch[0]), *system.reference.shape))

        def march(chunk: Batch, _: slice) -> list[Array]:
            paths = MarchedPaths(system, chunk, keep=True)
            return [
                np.where(paths.solved[:, None, None], paths.at().swapaxes(0, 1), system.reference)
            ]

        map_samples(
            self.modes.space.comm, Given(batch), march, [lam], ensemble_comm=self.ensemble_comm
        )
        return lam.swapaxes(0, 1)

    def states(self, lam: Array) -> None:
        return None

    def project(self, snapshots: Snapshots) -> Array:
        """Return the rows of some full solutions, and take their paths from those from now on."""
        lam = np.empty((len(self.system.reference), len(snapshots), self.size))
        for n, xi in enumerate(np.hstack(snapshots.batch, dtype=float)):
            lam[:, n] = self.modes.projected(snapshots.states[n])
            self.system.rescued.append((xi, lam[:, n].copy()))
        return self._summary(lam)


class MarchingWorkspace(Workspace):
    """The workspace of a marched model. From now on, its full solves give `Factored` states.

    Attributes:
        outputs: The declared outputs.
        origin: The solution at the reference input.
        noise: For each field, the size of error that a solve cannot tell from zero.
        stiffness: This rank's part of the derivative of each stage's F in its own unknown, at the
            reference's last row.
        stage_fields: The fields of each stage.
        step: Like `stiffness`, in the row's unknowns.
        rounding: For each declared output, once it is known: see `OutputError.rounding`.
    """

    expensive = True

    def __init__(
        self, solves: EquationSolves, source: Source, rtol: float, outputs: Sequence[MarchedOutput]
    ) -> None:
        self.full, self.outputs, model = solves.full, outputs, solves.model
        solves.progress.phase("solving at the mean input")
        pools, space, self.scales = Pools(source), model.space, row_scales(model.rows)
        self.full.check_stability(select(pools.pilot(), slice(_STABILITY_SAMPLES)))
        try:
            x, self._last = self.full.reference(sample := typical(source))
        except SolverError:
            if not model.random_operator:
                raise
            # A coefficient such as ξ² vanishes at the mean alone.
            x, self._last = self.full.reference(sample := select(pools.pilot(), slice(1)))
        solves.count += 1
        self.parts = [integral_part(model.forms, *pair) for pair in model.integrands]
        self.parts += data_parts(model.forms)
        direct = all(solver.direct for solver in self.full.solvers)
        super().__init__(solves, pools, rtol, sample, Costs(solves, direct))

        self.stage_fields = model.forms.stage_fields
        self.stiffness = self._jacobian(lambda last: np.eye(3)[0])
        self.step = self._jacobian(lambda last: last.row.model.rows[last.row.j].stage[:, 3])
        defect = np.zeros((space.size, 1))
        for row, stage, dofs in self._last:
            defect[dofs, 0] = row.model.space.halo.gather(row.equation.residual(row.j, stage))
        error, size = (
            self.norms(self.solve_step(defect))[:, 0],
            np.sqrt(space.squares(x[..., None])),
        )
        floor = 1e-14 if model.linear and direct else 1e-11
        matrix, check = (self.costs.of(OperationCounts(*n)) for n in ((0, 1, 0), (1, 0, 1)))
        if fast_sweep.suits(model) and direct and matrix > _FAST_SWEEP * (check + 3e-4):
            self.full.interpolates, floor = True, 0.01 * fast_sweep.ERROR
        self.noise = np.maximum(error, floor * size[:, 0])
        self._least = 1e-6 * largest_rows(space, x * self.scales[:, None])
        self.origin = factored(space, x, self.scales, _EXACT, 0 * self._least)
        solves.corrector, solves.compress = None, self.compressed
        self.rounding: dict[int, Array] = {}

    def pool_size(self, model: ReducedModel) -> int:
        assert isinstance(model, MarchedModel)
        affordable = int(_POOL_SOLVES * self.costs.full_solve / model.system.march_seconds)
        return min(super().pool_size(model), max(_SMALLEST_POOL, affordable))

    def compressed(self, state: Array | Factored) -> Factored:
        """Return a state (rows, dofs), which may be overwritten, as a departure from the origin."""
        origin = state.origin if isinstance(state, Factored) else None
        if origin is not None and np.array_equal(origin.weights, self.origin.weights):
            return replace(state, origin=self.origin)  # type: ignore[type-var,return-value]
        x = state.dense() if isinstance(state, Factored) else state
        for span in spans(len(x), 2**20 // max(1, x.shape[1])):
            x[span] -= self.origin.dense(span)
        found = factored(self.space, x, self.scales, _KEPT * self.rtol, self._least)
        found.origin = self.origin
        return found

    def solve_step(self, loads: Array, transposed: bool = False) -> Array:
        """Solve with the Jacobian `step`, for loads (dofs, n). Dirichlet dofs come back zero."""
        result = np.zeros(loads.shape)
        for last in self._last:
            if any_rank(self.comm, loads[last.dofs].any()):
                result[last.dofs] = last.solve(loads, transposed)
        return result

    def _jacobian(self, weights: Callable[[LastRow], Array]) -> scipy.sparse.csr_matrix:
        """This rank's part of a derivative of each stage's F, with no coupling between stages."""
        matrix = scipy.sparse.csr_matrix((self.space.size,) * 2)
        for last in self._last:
            equation = cast(SampleEquation, last.row.equation)
            own = equation.local_jacobian(last.row.j, last.stage, weights(last)).tocoo()
            places = last.dofs[own.row], last.dofs[own.col]
            matrix += scipy.sparse.csr_matrix((own.data, places), matrix.shape)
        return matrix

    def norms(self, vectors: Array) -> Array:
        """Return the L2 norms (fields, n) of each field of some vectors (dofs, n)."""
        space = self.space
        member = 1.0 * (space.field == np.arange(space.field_count)[:, None])
        return np.sqrt(np.abs(allreduce(self.comm, member @ (vectors * (space.mass @ vectors)))))

    def units(self, fluctuation: Array) -> Array:
        """For each field, the size that errors are relative to: its fluctuation, if it has one."""
        return np.where(fluctuation > 300 * self.noise, fluctuation, 1e6 * self.noise)
