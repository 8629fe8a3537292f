"""An orthonormal basis that grows by blocks of modes, with its system for λ."""

import numpy as np

from .._common.resources import require_memory
from .._discrete.space import times
from .._samples.arrays import Array, Batch, join, select
from .._samples.system import System
from .run import Approximation, Run

_SAMPLES_PER_MODE = 5
_SPARE = 4
_NEGLIGIBLE = 0.1
"""Modes that together hold less than this share of rtol are dropped."""


class Basis:
    """Modes in units of the fluctuation, ordered by their share of it. Collective.

    Attributes:
        weights: Of the fields, in the norm that makes the modes orthonormal.
        energies: E[λ_k²] over the pilot samples.
        means: E[λ_k] likewise.
        extremes: Rare samples among the N that the modes must serve too.
    """

    def __init__(self, run: Run) -> None:
        self._run, self._space = run, run.space
        self.approximation = Approximation(run.space, run.space.zeros(0), [])
        self.weights, self.energies = np.ones(run.space.field_count), np.empty(0)
        self.means, self._scaled = np.empty(0), False
        self._tests = self.approximation.modes
        self._pending: Array | None = None  # the rotation that the tests still lack
        model = run.model
        # Galerkin testing is optimal for a definite symmetric operator, and can fail for any other.
        self._galerkin = len(model.rows) == 1 and model.symmetric and run.full.solver.definite
        self.extremes = select(run.pools.pilot(), slice(0))
        self._generator = np.random.default_rng(0)

    @property
    def size(self) -> int:
        """The number of modes."""
        return self.approximation.size

    def rescale(self, fluctuation: Array) -> None:
        """Adopt better sizes for the fields, if the present ones are far off."""
        weights = self._run.weights(fluctuation)
        if self._scaled and np.all(np.abs(np.log(weights / self.weights)) < 1):
            return
        self.weights, self._scaled = weights, True
        if self.size:
            modes = self.approximation.modes
            self.approximation = Approximation(self._space, self._space.zeros(0), [])
            self._tests, self._pending = self.approximation.modes, None
            norms = np.sqrt(weights @ self._space.squares(modes))
            self.extend([(modes / norms, modes.shape[2])], 1.0, least=0.0)

    def mode_step(self, count: int, alternate: bool = True) -> Array:
        """The next block: d_k = -A⁻¹ E[ψ_k R(u_r)], alternated with ψ_k = -w_kᵀ R(u_r).

        Args:
            count: How many modes are wanted.
            alternate: Without this, the ψ_k stay random: enough while nearly all is missing.

        Returns:
            The d_k, each as large as the correction that it stands for.
        """
        run, space, reference = self._run, self._space, self._run.reference
        samples = int(
            np.clip(
                2**24 // (len(run.model.rows) * space.global_size),
                3 * count,
                _SAMPLES_PER_MODE * count,
            )
        )
        samples = samples if alternate else count + _SPARE
        batch, lam = run.training(self.approximation, run.pools.fresh(samples))
        residuals = space.zeros(len(lam))
        for span in space.batches(len(lam)):
            residuals[:, :, span] = reference.residual(
                run.states(self.approximation, lam[span]), select(batch, span)
            )
        finite = space.finite(residuals)
        residuals[:, :, ~finite] = 0
        width = min(count + _SPARE, len(lam))
        psi = self._generator.standard_normal((len(lam), width)) / np.sqrt(
            max(1, finite.sum()) * width
        )
        if not alternate:
            psi = np.linalg.qr(psi)[0] / np.sqrt(width)
        block = reference.solve(times(residuals, psi), rough=alternate)
        if not self._scaled:
            self.rescale(np.sqrt(space.squares(block).sum(axis=1)))
        if not alternate:
            return block
        block = space.complement(self.approximation.modes, block, self.weights, 0.0, width)[0]
        if not block.shape[2]:
            return block
        psi = np.linalg.qr(
            space.dot(residuals, run.projector.adjoint_tests(block, self.weights, rough=True))
        )[0]
        return reference.solve(times(residuals, psi / np.sqrt(max(1, finite.sum()))))

    def extend(
        self,
        candidates: list[tuple[Array, int]],
        error: float,
        least: float | None = None,
        drop: bool = True,
    ) -> None:
        """Add the leading directions of some blocks, at most so many from each.

        Args:
            error: The present error, roughly.
            least: Directions smaller than this are ignored.
            drop: Drop the modes that the pilot samples hardly use.
        """
        run, space, old = self._run, self._space, self.approximation
        noise = 30 * float(np.sqrt(self.weights @ run.reference.noise**2))
        least = max(0.02 * run.rtol if least is None else least, noise)
        most = old.size + sum(min(count, block.shape[2]) for block, count in candidates)
        require_memory(
            run.comm,
            32.0 * space.entries * most,
            f"Working with {most} modes",
            "Raise rtol, lower max_rank, or use more machines.",
        )
        modes, sizes = old.modes, np.empty(0)
        for block, count in candidates:
            new, values = space.complement(modes, block, self.weights, least, count)
            modes, sizes = np.concatenate([modes, new], axis=2), np.append(sizes, values)
        if not len(sizes):
            return

        typical = None
        if run.projector.needs_states(modes.shape[2], modes.shape[2]):
            # The new λ are not known yet; any of about the right size exercise the same terms.
            pilot = run.pools.pilot(state_count(modes.shape[2]))
            batch, lam = run.training(old, join([self.extremes, pilot, self.extremes]))
            spread = sizes * min(1.0, 0.5 * error / np.linalg.norm(sizes))
            typical = (
                batch,
                np.hstack([lam, self._generator.standard_normal((len(lam), len(sizes))) * spread]),
            )

        self.approximation = Approximation(space, modes, [])  # frees the old system first
        del old
        self._build(modes, typical, 0.15 * max(run.rtol, 0.3 * error))
        self._order(drop)

    def _build(self, modes: Array, states: tuple[Batch, Array] | None, accuracy: float) -> None:
        projector, reference = self._run.projector, self._run.reference
        if self._galerkin:
            self._tests, self._pending = projector.galerkin_tests(modes), None
            slopes = reference.slopes(self._tests, modes)
            spectrum = np.linalg.eigvalsh(slopes + slopes.T)
            if spectrum[0] * spectrum[-1] <= 0:
                self._galerkin, self._tests = False, self._space.zeros(0)
        if not self._galerkin:
            self._rotate_tests()
            new = projector.adjoint_tests(modes[:, :, self._tests.shape[2] :].copy(), self.weights)
            self._tests = np.concatenate([self._tests, new], axis=2)
            exact = self._run.full.solver.direct  # wᵀ A d = dᵀ M d
            slopes = np.eye(modes.shape[2]) if exact else reference.slopes(self._tests, modes)
        self.approximation.systems = [
            projector.system(modes, self._tests, slopes, states, accuracy)
        ]

    def _order(self, drop: bool) -> None:
        """Rotate to the principal axes of λ over many samples, and drop what is negligible."""
        run = self._run
        _, lam = run.training(
            self.approximation, run.pools.pilot(max(run.pools.SIZE, 4 * self.size))
        )
        # A sample whose small system is nearly singular must not set the axes alone.
        norms = np.linalg.norm(lam, axis=1, keepdims=True)
        lam = lam / np.maximum(1, norms / (20 * np.quantile(norms, 0.9) or 1.0))
        means = lam.mean(axis=0)
        lam = lam / np.sqrt(len(lam))
        if len(self.extremes[0]):
            rare = run.coefficients(self.approximation.systems, self.extremes)[0]
            lam = np.vstack([lam, rare / np.sqrt(run.source.count)])
        values, axes = run.comm.bcast(np.linalg.svd(lam, full_matrices=len(lam) < self.size)[1:])
        energies = np.pad(values**2, (0, self.size - len(values)))
        kept = max(1, np.count_nonzero(tails(energies) > (_NEGLIGIBLE * run.rtol) ** 2))
        if not drop or len(lam) < 2 * self.size:  # too few samples to say what is negligible
            kept = self.size
        self._rotate(axes[:kept].T)
        self.energies, self.means = energies[:kept], axes[:kept] @ means

    def _rotate(self, change: Array) -> None:
        modes, (system,) = self.approximation.modes, self.approximation.systems
        shared = self._tests is modes
        self.approximation = Approximation(
            self._space, times(modes, change), [system.rotated(change)]
        )
        del modes
        if len(self.weights) == 1:  # known, and dear to work out
            self.approximation.grams = np.eye(self.size)[None] / self.weights
        if shared:
            self._tests = self.approximation.modes
        else:  # after the last block they are seldom needed
            self._pending = change

    def _rotate_tests(self) -> None:
        if self._pending is not None:
            self._tests, self._pending = times(self._tests, self._pending), None

    def leading(self, size: int) -> list[System]:
        """The systems for the first modes alone."""
        if size in (0, self.size):
            return self.approximation.systems if size else []
        return [self.approximation.systems[0].rotated(np.eye(self.size, size))]

    def refitted(self, size: int, states: tuple[Batch, Array]) -> System:
        """The system for the first modes, with cubature rules fitted to true states."""
        self._rotate_tests()
        modes, tests = self.approximation.modes[:, :, :size].copy(), self._tests[:, :, :size].copy()
        slopes = self._run.reference.slopes(tests, modes)
        return self._run.projector.system(modes, tests, slopes, states, 0.15 * self._run.rtol)


def tails(energies: Array) -> Array:
    """Σ_{i ≥ k} energies[i]."""
    return np.cumsum(energies[::-1])[::-1]


def state_count(equations: int) -> int:
    """How many states to fit a cubature rule to."""
    return int(np.clip(12000 // equations, 96, 320))
