"""Algorithm 1 of the paper: one couple (λ_k, d_k) at a time, with earlier couples frozen."""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from .._accuracy.faults import require_room
from .._common.errors import SolverError
from .._common.parallel import anywhere, poll, total
from .._common.resources import memory_limit
from .._discrete.marching import march
from .._discrete.model import Realizations
from .._modes.projected import ModeEquation, ProjectedTerm, has_moments, projected_terms
from .._reduction.sweep import chunk_size, sweep
from .._samples.arrays import Array, Batch, spans
from .._samples.sources import Drawn, Given, Source
from .._samples.system import System
from .basis import state_count
from .final_pass import final_pass
from .run import Approximation, Run
from .subspace import Result
from .validation import Validation

_AVERAGED = 128
"""Expectations that no moments give are averages over this many samples."""


class Greedy:
    """Alternates between the mode equation and the scalar equation for λ_k. Collective."""

    def __init__(self, run: Run, max_rank: int, eps_global: float, eps_local: float) -> None:
        self._run, self._max_rank = run, max_rank
        self._eps_global, self._eps_local = eps_global, eps_local
        model, source = run.model, run.source
        self._source: Source = source
        # Every inner iteration passes over all samples twice, so keep them if there is room.
        if isinstance(source, Drawn) and 8.0 * source.count * sum(
            source.dimensions
        ) < 0.25 * memory_limit(run.comm):
            self._source = Given(source.rows(slice(0, source.count)))
        self._shaping = (
            np.ones(source.count, dtype=bool)
            if run.pools.shaping is None
            else run.pools.shaping.copy()
        )
        self._terms = projected_terms(model)
        # Σ λ_k d_k cannot meet data that is not zero, unless d_0 carries it with λ = 1.
        reference = Realizations(model.forms, run.reference.sample)
        self._offset = float(
            anywhere(run.comm, any(model.data(j, reference).any() for j in range(len(model.rows))))
        )
        # Testing with d_k itself gives 0 = 0 for waves, and misses random data and constraints.
        self._galerkin = (
            len(model.forms.unknowns) < 3 and not model.random_data and run.full.solver.definite
        )
        self._modes, self._lam = run.space.zeros(0), np.empty((source.count, 0))
        self._systems: list[System] = []
        self._solved = np.ones(source.count, dtype=bool)
        self._generator = np.random.default_rng(0)
        self._fluctuation = self._first_order_fluctuation()
        self._weights = run.weights(self._fluctuation)

    def _first_order_fluctuation(self) -> Array:
        run, batch = self._run, self._run.pools.pilot(8)
        residuals = run.reference.residual(
            np.repeat(run.reference.state, len(batch[0]), axis=2), batch
        )
        residuals[:, :, ~run.space.finite(residuals)] = 0
        return np.sqrt(run.space.squares(run.reference.solve(residuals)).mean(axis=1))

    def _approximation(self) -> Approximation:
        return Approximation(self._run.space, self._modes, list(self._systems), self._offset)

    def solve(self) -> Result:
        """Add couples until |ε_global| is small enough, then measure the error."""
        run = self._run
        obstacle: str | None = (
            f"max_rank={self._max_rank} was reached. Raise max_rank, or eps_global"
        )
        energy = self._energy()
        if run.leads(self._offset):
            run.record(self._approximation(), 1.0, np.nan, 1)
        while self._modes.shape[2] + run.leads(self._offset) < self._max_rank:
            require_room(run.comm, 3 * run.source.count, self._modes.shape[2] + 2)
            iterations = self._add_couple()
            before, energy = energy, self._energy()
            if iterations:
                run.record(self._approximation(), 1 - before / energy, np.nan, iterations)
            if not iterations or abs(1 - before / energy) <= self._eps_global:
                obstacle = None
                break
        approximation, validation, error = self._approximation(), None, np.nan
        if not run.pools.exhausted:
            validation = Validation(run, approximation, self._weights)
            report = validation.measure()
            while validation.sharpen(report):
                report = validation.report()
            error = report.error
        outcome = final_pass(
            run, approximation, validation, self._weights, (self._lam, self._solved)
        )
        return Result(approximation, outcome, error, obstacle)

    def _with_offset(self, lam: Array) -> Array:
        return np.column_stack([np.full(len(lam), self._offset), lam])

    def _energy(self) -> float:
        """E‖u_k‖², each field in its own units."""
        modes = np.concatenate([self._run.reference.state, self._modes], axis=2)
        lam = self._with_offset(self._lam[self._solved])
        return float(
            np.sum(self._run.space.inner(modes, modes, self._weights) * (lam.T @ lam))
            / max(1, len(lam))
        )

    def _add_couple(self) -> int:
        """The inner loop. Returns its iterations, or zero if nothing is left to add."""
        run, space = self._run, self._run.space
        first = not self._offset and not self._modes.shape[2] and run.leads(1.0)
        lam = np.ones(len(self._lam)) if first else self._generator.standard_normal(len(self._lam))
        solved, before = self._solved, None
        noise = 1e3 * np.sqrt(self._weights @ run.reference.noise**2)
        # Where the change does not even halve, many directions are as good as each other.
        most = max(2, math.ceil(-math.log2(self._eps_local)))
        for iteration in range(1, most + 1):
            use = self._shaping & solved
            size = np.sqrt(np.mean(lam[use] ** 2)) if use.any() else 0.0
            if not size:
                return 0
            mode = self._mode(np.where(use, lam / size, 0.0), use)
            norm = float(np.sqrt(self._weights @ space.squares(mode))[0])
            if norm <= noise:
                return 0
            mode /= norm
            modes = np.concatenate([self._modes, mode], axis=2)
            system = self._system(modes, lam * (norm / size))
            lam, solved = self._coefficients(system)
            if (
                before is not None
                and 2 - 2 * abs(space.inner(mode, before, self._weights).item()) < self._eps_local
            ):
                break
            before = mode
            run.progress.count(f"couple {modes.shape[2]}, inner iterations", iteration, most)
        self._modes, self._lam, self._solved = modes, np.column_stack([self._lam, lam]), solved
        self._systems.append(system)
        return iteration

    def _mode(self, new: Array, use: Array) -> Array:
        """Solve E[λ_k R(u_{k-1} + λ_k d_k)] = 0 for d_k. λ_k is zero on the samples not in use."""
        run, model = self._run, self._run.model
        lam = self._with_offset(np.column_stack([self._lam, new]))
        earlier = np.concatenate([run.reference.state, self._modes], axis=2)
        some = np.flatnonzero(use)[:_AVERAGED]
        batch = self._source.take(some)
        moments = self._moments(lam) if has_moments(model, self._terms, lam.shape[1]) else None
        equation = ModeEquation(
            model, earlier, self._data(earlier, lam, some), moments, (batch, lam[some])
        )
        try:
            return march(
                model,
                run.full.solver,
                equation,
                np.zeros(run.space.size)
                if self._offset or self._lam.size
                else run.reference.state[0, :, 0],
            )[:, :, None]
        except SolverError as error:
            raise SolverError(
                f"The equation for mode {lam.shape[1] - 1} failed; method='subspace' is more "
                f"robust. {error}"
            ) from None

    def _moments(self, lam: Array) -> list[tuple[ProjectedTerm, Array]]:
        comm = self._run.comm
        sums = [np.zeros(term.shape(lam.shape[1])) for term in self._terms]
        for span, batch in self._own_batches():
            for term, out in zip(self._terms, sums, strict=True):
                out += term.moment(lam[span], batch).reshape(out.shape)
        poll(comm)
        return [
            (term, total(comm, out / len(lam))) for term, out in zip(self._terms, sums, strict=True)
        ]

    def _data(self, earlier: Array, lam: Array, some: Array) -> Array:
        """d_k = E[λ_k (data - u_{k-1})] / E[λ_k²] where u is prescribed."""
        model, source = self._run.model, self._source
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
            batch, weights = [total(model.comm, x) for x in sums], np.array([1, weights.sum() - 1])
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
        model = self._run.model
        lines = [
            np.vstack([xi[:1], xi[-1:], 0 * xi[:1], xi[:1] - 0.7 * xi[-1:]])
            for xi in self._run.pools.pilot(2)
        ]
        samples = Realizations(model.forms, lines)
        values = np.array([model.data(j, samples) for j in range(len(model.rows))])
        bent = not np.abs(values @ [1, -0.7, 0.7, -1]).max(initial=0) <= 1e-10 * np.abs(values).max(
            initial=0
        )
        return not anywhere(model.comm, bent)

    def _own_batches(self) -> Iterator[tuple[slice, Batch]]:
        """This rank's share of the samples."""
        comm, source = self._run.comm, self._source
        for span in list(spans(source.count, 4 * chunk_size(source)))[comm.rank :: comm.size]:
            yield span, source.rows(span)

    def _system(self, modes: Array, guess: Array) -> System:
        run, projector, mode = self._run, self._run.projector, modes[:, :, -1:].copy()
        tests = (
            projector.galerkin_tests(mode)
            if self._galerkin
            else projector.adjoint_tests(mode, self._weights)
        )
        some = np.flatnonzero(self._shaping & self._solved)[: state_count(1)]
        states = self._source.take(some), np.column_stack([self._lam[some], guess[some]])
        return projector.system(
            modes, tests, run.reference.slopes(tests, modes), states, 0.05 * run.rtol, self._offset
        )

    def _coefficients(self, system: System) -> tuple[Array, Array]:
        lam, solved = np.empty((len(self._lam), 1)), np.empty(len(self._lam), dtype=bool)
        sweep(
            self._run.comm,
            self._source,
            lambda batch, rows: system.solve(batch, self._lam[rows]),
            [lam, solved],
        )
        return np.nan_to_num(lam[:, 0], posinf=0, neginf=0), solved & self._solved
