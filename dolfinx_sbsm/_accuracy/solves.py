"""Full solves at single samples, which the error is measured against."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from .._common.arrays import Array, Batch, join, select, spans
from .._common.errors import SolverError
from .._discrete.lockstep import Lockstep
from .._modes.norm import Norm
from .._modes.residuals import residuals_at
from .._modes.workspace import Workspace
from .._reduction.outputs import ReducedOutput

_SWEEPS = (4, 24)
"""Iterating is tried if a full solve costs the first number of sweeps, for at most the second."""
_SETTLED = 0.01
"""An iterated solve stops when its last correction is this share of its first."""
_FOR_OUTPUTS = 0.1
"""With declared outputs, that correction must also be below this share of rtol."""
_SLOW = 0.6
"""A nonlinear iteration that contracts by less than this is left to Newton's method."""
_ABOVE_NOISE = 30
_KEPT_ENTRIES = 2**24
_FIRST_STEPPED = 8
_FEWEST_SAMPLES = 4
"""So few samples may have no fluctuation, and their error must then be known exactly."""


@dataclass
class Solved:
    """Samples with their full solutions.

    Attributes:
        indices: Among the N samples, or -1.
        states: Shape (rows, dofs, n).
        values: Those of each declared output: (n, rows, width).
    """

    batch: Batch
    indices: Array
    states: Array
    values: list[Array]

    def __len__(self) -> int:
        return len(self.indices)

    def __getitem__(self, index: Array) -> "Solved":
        values = [v[index] for v in self.values]
        return Solved(
            select(self.batch, index), self.indices[index], self.states[:, :, index], values
        )

    def __add__(self, other: "Solved") -> "Solved":
        return Solved(
            join([self.batch, other.batch]),
            np.append(self.indices, other.indices),
            np.concatenate([self.states, other.states], axis=2),
            [np.concatenate(pair) for pair in zip(self.values, other.values, strict=True)],
        )


class Checker:
    """Solves samples with the user's own form, and reads the declared outputs. Collective.

    Attributes:
        count: The full solves so far, the reference's and the failed ones included.
        known: Exact solutions (rows, dofs) of some of the N samples, by index.
        failed: The samples that have no solution.
    """

    def __init__(self, work: Workspace, readers: Sequence[ReducedOutput]) -> None:
        self._work, self.readers, self.count = work, readers, 1
        self.known: dict[int, Array] = {}
        self.failed = select(work.pools.pilot(), slice(0))
        self._iterate = work.source.count > _FEWEST_SAMPLES

    def solve(
        self, batch: Batch, indices: Array, guesses: Array, norm: Norm, ordinary: bool = False
    ) -> tuple[Solved, Array]:
        """Those samples that have a solution, and which they are. Overwrites the guesses.

        Newton's method may start an `ordinary` sample from its guess. Any other starts from the
        mean input's solution, which shows a guess that is on another branch.
        """
        work, count = self._work, len(indices)
        found = np.array([n in self.known for n in indices.tolist()], dtype=bool)
        for i in np.flatnonzero(found).tolist():
            guesses[:, :, i] = self.known[indices[i]]
        new = np.flatnonzero(~found)
        self.count += len(new)
        if len(new) and self.lockstep.usable:
            guesses[:, :, new], found[new] = self._stepped(select(batch, new))
            new = new[:0]
        sweeps = min(int(work.costs.full_solve / work.costs.sweep), _SWEEPS[1])
        if not work.full.solver.direct:  # from a good guess, and whatever the solver's tolerance
            sweeps = _SWEEPS[1]
        shared = work.model.linear and not work.model.random_operator
        for span in work.space.batches(len(new)):
            if self._iterate and (shared or sweeps >= _SWEEPS[0]):
                some, states = new[span], guesses[:, :, new[span]].copy()
                found[some] = self._iterated(
                    select(batch, some), states, norm, 1 if shared else sweeps
                )
                guesses[:, :, some], self._iterate = states, bool(found[some].mean() >= 0.5)
                work.progress.count("full solves", span.stop, count)
        warm = ordinary and not work.model.linear and work.model.steady_state
        solutions = self._exactly(select(batch, ~found), guesses[:, :, ~found] if warm else None)
        left = np.flatnonzero(~found).tolist()
        for i, x in zip(left, solutions, strict=True):
            if x is None:
                self.failed = join([self.failed, select(batch, slice(i, i + 1))])
                continue
            guesses[:, :, i], found[i] = x, True
            if indices[i] >= 0 and len(self.known) * work.space.entries < _KEPT_ENTRIES:
                self.known[indices[i]] = x
        if not found.all():
            batch, indices, guesses = select(batch, found), indices[found], guesses[:, :, found]
        values = [
            r.quantity.finished(r.quantity.read(guesses, batch, r.rows)) for r in self.readers
        ]
        return Solved(batch, indices, guesses, values), found

    @cached_property
    def lockstep(self) -> Lockstep:
        """The cheaper full solves, which are `usable` for some problems."""
        work = self._work
        lockstep = Lockstep(work.full, work.rtol, work.pools.pilot(_FIRST_STEPPED))
        lockstep.usable &= self._iterate
        return lockstep

    def _stepped(self, batch: Batch) -> tuple[Array, Array]:
        work, count, parts = self._work, len(batch[0]), []
        for span in spans(count, self.lockstep.width):
            some, before = select(batch, span), work.costs.spent
            parts += work.model.ensemble_comm.share(len(some[0]), partial(self._share, some))
            work.progress.count("full solves", span.stop, count)
            if len(some[0]) >= _FIRST_STEPPED:
                work.costs.note_full_solves(len(some[0]), work.costs.spent - before)
        solved = np.concatenate([part[1] for part in parts])
        self.lockstep.usable = 2 * solved.sum() >= count or count < _FIRST_STEPPED  # in all copies
        return np.concatenate([part[0] for part in parts], axis=2), solved

    def _share(self, batch: Batch, own: slice) -> tuple[Array, Array]:
        return self.lockstep.solve(select(batch, own))

    def exactly(self, sample: Batch) -> Array | None:
        """One sample's solution (rows, dofs) by a direct or Newton solve, if it has one."""
        self.count += 1
        return next(self._exactly(sample))

    def _exactly(self, batch: Batch, starts: Array | None = None) -> Iterator[Array | None]:
        work, model, count = self._work, self._work.model, len(batch[0])
        guess = None if model.linear else work.reference.state[0, :, 0]

        def solution(n: int) -> Array | None:
            equation = work.full.equation(select(batch, slice(n, n + 1)))
            try:
                near = None if starts is None else starts[:, :, n].copy()
                return work.full.solve(equation, guess, near)
            except SolverError:
                if model.linear and not model.random_operator:
                    raise
                return None

        def solutions(indices: range, share: slice) -> list[Array | None]:
            return list(map(solution, indices[share]))

        for span in spans(count, model.ensemble_comm.comm.size):
            before, own = work.costs.spent, range(count)[span]
            parts = model.ensemble_comm.share(len(own), partial(solutions, own))
            if starts is None:
                work.costs.note_full_solves(len(own), work.costs.spent - before)
            work.progress.count("full solves", span.stop, count)
            yield from (x for part in parts for x in part)

    def _iterated(self, batch: Batch, x: Array, norm: Norm, most: int) -> Array:
        """x ← x - A⁻¹ R(x) on all samples at once. Returns which have settled.

        Secant steps speed a linear problem up. A nonlinear one goes without, as they would also
        converge on an unstable branch.
        """
        work, reference = self._work, self._work.reference
        noise = _ABOVE_NOISE * np.sqrt(norm.weights @ reference.noise**2)
        settled, active = np.zeros(x.shape[2], dtype=bool), np.arange(x.shape[2])
        first = before = moved = last = np.empty(0)
        for sweep in range(most):
            residual = residuals_at(reference, x[:, :, active].copy(), select(batch, active))
            going = work.space.finite(residual)
            residual[:, :, ~going] = 0
            step = move = reference.solve(residual)
            size = norm.sizes(step)
            if not sweep:
                first, done = size, np.full(len(size), most == 1)  # if A is the operator itself
            else:
                done = size <= _SETTLED * first
                if norm.output_jacobians:
                    done &= size <= np.maximum(_FOR_OUTPUTS * work.rtol, _SETTLED**2 * first)
                if work.model.linear:
                    change = step - last
                    gram = [np.diag(norm.inner(z, change)) for z in (step, change)]
                    move = step - gram[0] / np.where(gram[1] > 0, gram[1], np.inf) * (
                        moved + change
                    )
                else:
                    going &= size < _SLOW * before
            x[:, :, active] -= move
            done = going & (done | (size <= noise))
            settled[active[done]] = True
            going &= ~done
            if not going.any():
                break
            active, first, before = active[going], first[going], size[going]
            last, moved = step[:, :, going], move[:, :, going]
        return settled
