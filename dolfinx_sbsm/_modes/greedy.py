"""Algorithm 1 of the paper: one couple (λ_k, d_k) at a time, with earlier couples frozen."""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from .._accuracy.faults import require_room
from .._accuracy.report import Report
from .._accuracy.validation import Validation
from .._common.arrays import Array, Batch, spans
from .._common.errors import SolverError
from .._common.parallel import allreduce, any_rank, poll
from .._common.resources import memory_limit
from .._discrete.marching import march
from .._discrete.model import Realizations
from .._reduction.approximation import Approximation, EquationWorkspace
from .._reduction.empirical_cubature import state_count
from .._reduction.sample_map import chunk_size, map_samples
from .._samples.sources import Drawn, Given, Source
from .._samples.system import ReducedSystem
from .expansion import EquationReductor
from .mode_equation import ExactModeEquation
from .norm import Norm
from .projected import ProjectedTerm, has_moments, projected_terms

_AVERAGED = 128
"""Expectations that no moments give are averages over this many samples."""


class GreedyReductor(EquationReductor):
    """Alternates between the exact mode equation and the scalar equation for λ_k.

    It stops on ε_global and not on the measured error, so its first model is its last.
    """

    method = "greedy"

    def __init__(
        self, work: EquationWorkspace, max_rank: int, eps_global: float, eps_local: float
    ) -> None:
        self._eps_global, self._eps_local = eps_global, eps_local
        model, source = work.model, work.source
        self._source: Source = source
        # Every inner iteration passes over all samples twice, so keep them if there is room.
        if isinstance(source, Drawn) and 8.0 * source.count * sum(
            source.dimensions
        ) < 0.25 * memory_limit(work.comm):
            self._source = Given(source.rows(slice(0, source.count)))
        self._in_training = (
            np.ones(source.count, dtype=bool)
            if work.pools.in_training is None
            else work.pools.in_training.copy()
        )
        self._terms = projected_terms(model)
        # Σ λ_k d_k cannot meet data that is not zero, unless d_0 carries it with λ = 1.
        reference = Realizations(model.forms, work.reference.sample)
        self._offset = float(
            any_rank(work.comm, any(model.data(j, reference).any() for j in range(len(model.rows))))
        )
        super().__init__(work, max_rank, self._offset)
        # Testing with d_k itself gives 0 = 0 for waves, and misses random data and constraints.
        self._galerkin = (
            len(model.forms.unknowns) < 3
            and not model.random_data
            and work.reference.solver.definite
        )
        self._modes, self._lam = work.space.zeros(0), np.empty((source.count, 0))
        self._systems: list[ReducedSystem] = []
        self._solved = np.ones(source.count, dtype=bool)
        self.unfinished = True
        self._generator = np.random.default_rng(0)
        self._norm = Norm(work.space, work.weights(self._first_order_fluctuation()))

    def _first_order_fluctuation(self) -> Array:
        work, batch = self.work, self.work.pools.pilot(8)
        residuals = work.reference.residual(
            np.repeat(work.reference.state, len(batch[0]), axis=2), batch
        )
        residuals[:, :, ~work.space.finite(residuals)] = 0
        return np.sqrt(work.space.squares(work.reference.solve(residuals)).mean(axis=1))

    def reduce(self) -> Approximation:
        """Add couples until |ε_global| is small enough."""
        work, energy = self.work, self._energy()
        if self.leads:
            work.progress.record(1, 1.0, np.nan, 1)
        while self.unfinished and self._modes.shape[2] < self.limit:
            require_room(work.comm, 3 * work.source.count, self._modes.shape[2] + 2)
            iterations = self._add_couple()
            before, energy = energy, self._energy()
            if iterations:
                rank = self._modes.shape[2] + self.leads
                work.progress.record(rank, 1 - before / energy, np.nan, iterations)
            self.unfinished = bool(iterations) and abs(1 - before / energy) > self._eps_global
        self._lam, origin = self._lam[:0], work.reference.state
        return Approximation(
            work.space, origin, self._modes, self._systems, self._norm.inner, self._offset
        )

    def measure(self, validation: Validation[Approximation]) -> Report:
        report = validation.measure()
        while validation.sharpen(report):
            report = validation.report()
        return report

    def obstacle(self, report: Report) -> str:
        return self.shortfall(self._modes.shape[2])

    def shortfall(self, size: int) -> str:
        if self.unfinished:
            return f"max_rank={self.max_rank} was reached. Raise max_rank, or eps_global"
        return "eps_global was met first. Lower it, or use method='subspace'"

    def _extend(self, report: Report) -> None:
        raise AssertionError("the first model has an obstacle")

    def span(self, model: Approximation, report: Report) -> None:
        return None

    def record(self, size: int, error: float) -> None:
        """Do nothing: `reduce` has recorded each couple as a step."""

    def _with_offset(self, lam: Array) -> Array:
        return np.column_stack([np.full(len(lam), self._offset), lam])

    def _energy(self) -> float:
        """E‖u_k‖², each field in its own units."""
        modes = np.concatenate([self.work.reference.state, self._modes], axis=2)
        lam = self._with_offset(self._lam[self._solved])
        return float(np.sum(self._norm.inner(modes, modes) * (lam.T @ lam)) / max(1, len(lam)))

    def _add_couple(self) -> int:
        """Run the inner loop, and return its iterations, or zero if nothing is left to add."""
        work = self.work
        first = not self._offset and not self._modes.shape[2] and work.reference.noise.any()
        lam = np.ones(len(self._lam)) if first else self._generator.standard_normal(len(self._lam))
        solved, before = self._solved, None
        noise = 1e3 * np.sqrt(self._norm.weights @ work.reference.noise**2)
        # Where the change does not even halve, many directions are as good as each other.
        most = max(2, math.ceil(-math.log2(self._eps_local)))
        for iteration in range(1, most + 1):
            use = self._in_training & solved
            if not use.any():
                raise SolverError(
                    f"The equation for λ of couple {self._modes.shape[2] + 1} has no root in any "
                    "sample; method='subspace' is more robust."
                )
            size = np.sqrt(np.mean(lam[use] ** 2))
            if not size:
                return 0
            mode = self._mode(np.where(use, lam / size, 0.0), use)
            norm = float(self._norm.sizes(mode)[0])
            if norm <= noise:
                return 0
            mode /= norm
            modes = np.concatenate([self._modes, mode], axis=2)
            system = self._system(modes, lam * (norm / size))
            lam, solved = self._coefficients(system)
            if (
                before is not None
                and 2 - 2 * abs(self._norm.inner(mode, before).item()) < self._eps_local
            ):
                break
            before = mode
            work.progress.count(f"couple {modes.shape[2]}, inner iterations", iteration, most)
        self._modes, self._lam, self._solved = modes, np.column_stack([self._lam, lam]), solved
        self._systems.append(system)
        return iteration

    def _mode(self, new: Array, use: Array) -> Array:
        """Solve E[λ_k R(u_{k-1} + λ_k d_k)] = 0 for d_k. λ_k is zero on the samples not in use."""
        work, model = self.work, self.work.model
        lam = self._with_offset(np.column_stack([self._lam, new]))
        earlier = np.concatenate([work.reference.state, self._modes], axis=2)
        some = np.flatnonzero(use)[:_AVERAGED]
        batch = self._source.take(some)
        moments = self._moments(lam) if has_moments(model, self._terms, lam.shape[1]) else None
        equation = ExactModeEquation(
            model, earlier, self._data(earlier, lam, some), moments, (batch, lam[some])
        )
        try:
            return march(
                model,
                work.full.solvers[0],
                equation,
                np.zeros(work.space.size)
                if self._offset or self._lam.size
                else work.reference.state[0, :, 0],
            )[:, :, None]
        except SolverError as error:
            raise SolverError(
                f"The equation for mode {lam.shape[1] - 1} failed; method='subspace' is more "
                f"robust. {error}"
            ) from None

    def _moments(self, lam: Array) -> list[tuple[ProjectedTerm, Array]]:
        comm = self.work.comm
        sums = [np.zeros(term.shape(lam.shape[1])) for term in self._terms]
        for span, batch in self._own_batches():
            for term, out in zip(self._terms, sums, strict=True):
                out += term.moment(lam[span], batch).reshape(out.shape)
        poll(comm)
        return [
            (term, allreduce(comm, out / len(lam)))
            for term, out in zip(self._terms, sums, strict=True)
        ]

    def _data(self, earlier: Array, lam: Array, some: Array) -> Array:
        """d_k = E[λ_k (data - u_{k-1})] / E[λ_k²] where u is prescribed."""
        model, source = self.work.model, self._source
        data = np.zeros(earlier.shape[:2])
        if not model.random_data:
            return data
        lam = lam if self._affine_data else lam[some]
        weights = lam[:, -1] / np.sum(lam[:, -1] ** 2)
        known = weights @ lam[:, :-1]
        if self._affine_data:  # E[λ data(ξ)] = data(E[λ ξ]) + (E[λ] - 1) data(0)
            sums = [np.zeros((2, d)) for d in source.dimensions]
            for span, batch in self._own_batches():
                for out, xi in zip(sums, batch, strict=True):
                    out[0] += weights[span] @ xi
            batch, weights = (
                [allreduce(model.comm, x) for x in sums],
                np.array([1, weights.sum() - 1]),
            )
        else:
            batch = source.take(some)
        samples = Realizations(model.forms, batch)
        for j in range(len(model.rows)):
            given = model.prescribed(j)
            data[j, given] = (model.data(j, samples) @ weights)[given] - earlier[j, given] @ known
        return data

    @cached_property
    def _affine_data(self) -> bool:
        """Whether the prescribed values seem affine in ξ. A wrong guess costs speed alone."""
        model = self.work.model
        lines = [
            np.vstack([xi[:1], xi[-1:], 0 * xi[:1], xi[:1] - 0.7 * xi[-1:]])
            for xi in self.work.pools.pilot(2)
        ]
        samples = Realizations(model.forms, lines)
        values = np.array([model.data(j, samples) for j in range(len(model.rows))])
        bent = not np.abs(values @ [1, -0.7, 0.7, -1]).max(initial=0) <= 1e-10 * np.abs(values).max(
            initial=0
        )
        return not any_rank(model.comm, bent)

    def _own_batches(self) -> Iterator[tuple[slice, Batch]]:
        """This rank's share of the samples."""
        comm, source = self.work.comm, self._source
        for span in list(spans(source.count, 4 * chunk_size(source)))[comm.rank :: comm.size]:
            yield span, source.rows(span)

    def _system(self, modes: Array, guess: Array) -> ReducedSystem:
        work, projector, mode = self.work, self.work.projector, modes[:, :, -1:].copy()
        tests = (
            projector.galerkin_tests(mode)
            if self._galerkin
            else work.reference.solve_transposed(self._norm.apply(mode))
        )
        some = np.flatnonzero(self._in_training & self._solved)[: state_count(1)]
        states = self._source.take(some), np.column_stack([self._lam[some], guess[some]])
        return projector.system(
            modes,
            tests,
            work.reference.projected(tests, modes),
            states,
            0.05 * work.rtol,
            self._offset,
        )

    def _coefficients(self, system: ReducedSystem) -> tuple[Array, Array]:
        lam, solved = np.empty((len(self._lam), 1)), np.empty(len(self._lam), dtype=bool)
        map_samples(
            self.work.comm,
            self._source,
            lambda batch, rows: system.solve(batch, self._lam[rows]),
            [lam, solved],
        )
        return np.nan_to_num(lam[:, 0], posinf=0, neginf=0), solved & self._solved
