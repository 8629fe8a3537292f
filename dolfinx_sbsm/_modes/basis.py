"""An orthonormal basis that grows by blocks of modes, with its system for λ."""

from dataclasses import dataclass

import numpy as np

from .._common.arrays import Array, Batch, join, select, spans
from .._common.resources import require_memory
from .._discrete.space import lincomb
from .._inputs.sampling import PILOT_SAMPLES
from .._reduction.stepped import stepped_system
from .._samples.rates import ENTRY, FLOP
from .._samples.system import ReducedSystem
from .._statistics import risk
from .norm import Norm
from .residuals import residuals_at
from .workspace import Workspace

_SAMPLES_PER_MODE = (3, 5)
"""In the expectation of the mode step: the fewer where the residuals would take much memory."""
_RESIDUAL_ENTRIES = 2**24
_POOL_PER_SAMPLE = 8
_SPARE = 4
"""Extra columns, without which a randomised range finder misses its last directions."""
_NEGLIGIBLE = (0.1, 0.02)
"""Modes that together hold less than this share of rtol are dropped: as a rule, and delicately.

The rare samples of a nonlinear problem, and the worst time point of an output, need modes that a
mean hardly shows."""
_SMALLEST = 0.02
"""A new direction below this share of rtol is not worth a mode."""
_ABOVE_NOISE = 30
"""Nor is one within this multiple of the rounding error of a solve."""
_QUADRATURE = 0.15
"""The share of the error aimed for that cubature may use up."""
_COEFFICIENTS = (0.5, 0.12)
"""The error of an interpolated coefficient over rtol, without and with declared outputs.

It is rough in space, so little of it reaches u in L2, but a gradient sees it whole."""
_PROGRESS = 0.3
"""A block is expected to leave at least this share of the error."""
_STEPPED = 2.0
_REFINEMENT = 0.25
_FEWEST_PILOTS = 192
_SCOUTING, _VALIDATION, _MOST_SCOUTED = 0.1, 64, 2**15
"""Scouting may take this share of the time so far, or of so many full solves."""
_DRAW = 5 * ENTRY
_TAIL, _TAIL_SHARE = np.unique(np.geomspace(1, 96, 24).round().astype(int)), 0.01
"""The ranks of the scouted samples that stand for the tail, which is at most this share of all."""
_OUTLIER = 20
"""A training sample counts as at most this many times the size of a large ordinary one."""


@dataclass
class Block:
    """Candidates for modes, each as large as the correction that it stands for.

    Attributes:
        most: How many of their leading directions to take.
        pinned: They count in the order of the modes, though no sample's λ may use them.
    """

    vectors: Array
    most: int
    pinned: bool = False


class Basis:
    """Modes in units of the fluctuation, ordered by their share of it. Collective.

    Attributes:
        norm: That in which the modes are orthonormal.
        galerkin: Whether the modes are their own test functions.
        energies: E[λ_k²] over the pilot samples.
        means: E[λ_k] likewise.
        extremes: Rare samples among the N that the modes must serve too.
        served: How often such samples were added.
    """

    def __init__(self, work: Workspace, for_outputs: bool) -> None:
        self._work, self._space = work, work.space
        self.approximation = work.approximation(work.space.zeros(0), [])
        self.norm = Norm(work.space, np.ones(work.space.field_count))
        self.energies = self.means = np.empty(0)
        self._scaled = False
        self._tests, self._pinned = self.approximation.modes, np.empty((0, 0))
        self._pending: Array | None = None  # the rotation that the tests still lack
        model = work.model
        # Galerkin testing is optimal for a definite symmetric operator, and can fail for any other.
        self.galerkin = model.steady_state and model.symmetric and work.full.solver.definite
        self.extremes, self._rarity = select(work.pools.pilot(), slice(0)), np.empty(0)
        self._states: tuple[Batch, Array] | None = None  # pilot samples and their λ
        self._generator = np.random.default_rng(0)
        self._care, self._stale, self.served = 1.0, False, 0
        self._interpolation = _COEFFICIENTS[for_outputs] * work.rtol
        self._interpolate()

    @property
    def size(self) -> int:
        """The number of modes."""
        return self.approximation.size

    @property
    def refined(self) -> bool:
        """Whether `refine` or `serve` has been called."""
        return self._care < 1 or bool(self.served)

    @property
    def _pointwise(self) -> bool:
        """Whether the system is nonlinear beyond its tensors, as where a material yields."""
        return any(not rule.linear for s in self.approximation.systems for rule in s.cubatures)

    def refine(self) -> None:
        """Project the form more exactly from now on, as more modes have not helped."""
        self._care *= _REFINEMENT
        self._work.projector.single &= not self.galerkin and self._care >= _REFINEMENT
        self._interpolate()

    def _interpolate(self) -> None:
        def pilot(count: int) -> Batch:
            """With the extreme samples among those that are fitted, and those that check."""
            rare = select(self.extremes, slice(count // 8))
            return join([rare, self._work.pools.pilot(count), rare])

        self._work.progress.phase("interpolating the coefficients")
        self._work.projector.interpolate(pilot, self._care * self._interpolation)
        self._stale = True

    def serve(self, batch: Batch, weights: Array) -> None:
        """Count these samples from now on, each with its weight in a mean over all N."""
        self.extremes, self._rarity = join([self.extremes, batch]), np.append(self._rarity, weights)
        self.served += 1
        self._interpolate()

    def scout(self) -> None:
        """Where λ may have a long tail, find it in many more samples, for all later modes to serve.

        The few hundred that train would miss it, and the pass over all N would then fail.
        """
        work, systems = self._work, self.approximation.systems
        if self._states is None or not (self._pointwise or risk.is_heavy(self._states[1])):
            return
        each = systems[0].seconds + _DRAW * sum(work.source.dimensions)
        affordable = _SCOUTING * max(work.costs.spent, _VALIDATION * work.costs.full_solve)
        count = int(min(2 * work.source.count, affordable / each, _MOST_SCOUTED))
        if count < 2 * len(self._states[1]):
            return
        work.progress.phase(f"looking for extremes among {count:,} samples")
        centre, batch, sizes = np.median(self._states[1], axis=0), self.extremes, np.empty(0)
        for span in spans(count, PILOT_SAMPLES):
            some, lam = work.training(systems, work.pools.fresh(span.stop - span.start))
            sizes = np.append(sizes, np.linalg.norm(lam - centre, axis=1))
            top = np.argsort(-sizes, kind="stable")[: _TAIL[-1]]
            batch, sizes = select(join([batch, some]), top), sizes[top]
        ranks = _TAIL[min(len(sizes), _TAIL_SHARE * count) >= _TAIL]
        self.extremes, self._rarity = select(batch, ranks - 1), np.diff(ranks, prepend=0) / count

    def mode_step(self, count: int, alternate: bool = True, norm: Norm | None = None) -> Block:
        """The next block: d_k = -A⁻¹ E[ψ_k R(u_r)], alternated with ψ_k = -w_kᵀ R(u_r).

        Args:
            count: How many modes are wanted.
            alternate: Without this, the ψ_k stay random: enough while nearly all is missing.
            norm: One that is about to be adopted.
        """
        work, space, reference = self._work, self._space, self._work.reference
        work.progress.phase(f"solving for {count} modes")
        room = _RESIDUAL_ENTRIES // (len(work.model.rows) * space.global_size)
        samples = min(max(room, _SAMPLES_PER_MODE[0] * count), _SAMPLES_PER_MODE[1] * count)
        samples, systems = samples if alternate else count + _SPARE, self.approximation.systems
        # Errors gather in few samples, so those are picked from a larger pool and weighted down.
        pool = max(samples, min(work.pool_size(systems, 0), _POOL_PER_SAMPLE * samples))
        batch, lam = work.training(
            systems, work.pools.fresh(pool if systems and alternate else samples)
        )
        picked, shares = risk.subset(lam, samples, self._generator)
        batch = join([select(batch, picked), self.extremes])
        lam = np.vstack([lam[picked], work.coefficients(systems, self.extremes)[0]])
        shares = np.append(shares, self._rarity)
        residuals = space.zeros(len(lam))
        for span in space.batches(len(lam)):
            states = self.approximation.states(lam[span])
            residuals[:, :, span] = residuals_at(reference, states, select(batch, span))
            work.progress.count("residuals", span.stop, len(lam))
        finite = space.finite(residuals)
        residuals[:, :, ~finite] = 0
        residuals *= np.sqrt(shares)
        width = min(count + _SPARE, len(lam))
        psi = self._generator.standard_normal((len(lam), width))
        psi = (psi if alternate else np.linalg.qr(psi)[0] * np.sqrt(len(lam))) / np.sqrt(width)
        block = reference.solve(lincomb(residuals, psi), rough=alternate)
        if not self._scaled:
            weights = work.weights(np.sqrt(space.squares(block).sum(axis=1)))
            self.norm, self._scaled = Norm(space, weights), True
        if alternate:
            block = self.norm.complement(self.approximation.modes, block, 0.0, width)[0]
        if alternate and block.shape[2]:
            tests = reference.solve_transposed((norm or self.norm).apply(block), rough=True)
            psi = np.linalg.qr(space.dot(residuals, tests))[0]
            block = reference.solve(lincomb(residuals, psi))
        return Block(block, count)

    def extend(
        self,
        blocks: list[Block],
        error: float,
        norm: Norm | None = None,
        least: float | None = None,
        drop: bool = True,
    ) -> None:
        """Add the leading directions of some blocks, project the form, and order the modes.

        Args:
            error: The present error, roughly.
            norm: A new norm to go on in.
            least: Directions smaller than this are ignored.
            drop: Drop the modes that the pilot samples hardly use.
        """
        work, space, old = self._work, self._space, self.approximation
        most = old.size + sum(min(block.most, block.vectors.shape[2]) for block in blocks)
        require_memory(
            work.comm,
            32.0 * space.entries * most,
            f"Working with {most} modes",
            "Raise rtol, lower max_rank, or use more machines.",
        )
        work.costs.dense += (
            len(work.model.rows) * space.global_size * most * (12 * most * FLOP + 60 * ENTRY)
        )
        modes, transfer = (old.modes, np.eye(old.size)) if norm is None else self._adopt(norm)
        noise = _ABOVE_NOISE * float(np.sqrt(self.norm.weights @ work.reference.noise**2))
        if least is None:
            least = self._care * max(_SMALLEST * work.rtol, 1e-4 * error)
        sizes = np.empty(0)
        for block in blocks:
            new, values = self.norm.complement(modes, block.vectors, max(least, noise), block.most)
            modes, sizes = np.concatenate([modes, new], axis=2), np.append(sizes, values)
        if not modes.shape[2] or not (len(sizes) or norm or self._stale):
            return
        transfer = np.pad(transfer, ((0, 0), (0, len(sizes))))
        pinned = [self.norm.inner(b.vectors, modes) for b in blocks if b.pinned]
        self._pinned = np.vstack([self._pinned @ transfer, *pinned])

        typical = None
        if work.projector.needs_states(modes.shape[2], modes.shape[2]):
            # The new λ are not known yet; any of about the right size exercise the same terms.
            batch, lam = self._typical(state_count(modes.shape[2]))
            lam, spread = (
                lam @ transfer,
                sizes * min(1.0, 0.5 * error / (np.linalg.norm(sizes) or 1)),
            )
            lam[:, lam.shape[1] - len(sizes) :] = spread * self._generator.standard_normal(
                (len(lam), len(sizes))
            )
            typical = batch, lam

        self.approximation = work.approximation(modes, [])  # frees the old system first
        del old
        work.progress.phase(f"projecting onto {modes.shape[2]} modes")
        # A stepped system also cuts its spatial modes to the aim, which would undo the block.
        aim = min(_PROGRESS * error, _STEPPED * work.rtol if work.model.has_history else 1.0)
        self._build(modes, typical, max(work.rtol, aim))
        self._order(drop)

    def _typical(self, count: int) -> tuple[Batch, Array]:
        """Pilot samples, between two copies of the extreme ones, and their present λ."""
        work, systems = self._work, self.approximation.systems
        batch, lam = self._states or work.training(systems, work.pools.pilot(count))
        rare = work.coefficients(systems, self.extremes)[0]
        picked = risk.subset(lam, count, self._generator)[0]
        batch = join([self.extremes, select(batch, picked), self.extremes])
        return batch, np.vstack([rare, lam[picked], rare])

    def _adopt(self, norm: Norm) -> tuple[Array, Array]:
        """The modes made orthonormal in a new norm, and the map from the old λ to the new."""
        old, self.norm, self._scaled = self.approximation.modes, norm, True
        self._tests, self._pending = self._space.zeros(0), None
        if not old.shape[2]:
            return old, np.empty((0, 0))
        modes = norm.complement(self._tests, old / norm.sizes(old), 0.0, old.shape[2])[0]
        return modes, norm.inner(old, modes)

    def _build(self, modes: Array, states: tuple[Batch, Array] | None, aim: float) -> None:
        work, projector = self._work, self._work.projector
        before, self._stale, accuracy = projector.seconds, False, _QUADRATURE * self._care * aim
        if work.model.has_history and states:
            self._tests = modes
            system: ReducedSystem = stepped_system(
                projector, modes, self.norm.apply(modes), states, accuracy
            )
        else:
            jacobian = self._test(modes)
            system = projector.system(modes, self._tests, jacobian, states, accuracy)
        self.approximation.systems = [system]
        work.costs.dense += projector.seconds - before

    def _test(self, modes: Array) -> Array:
        """Find the test functions w, and give wᵀ A d."""
        work, projector, reference = self._work, self._work.projector, self._work.reference
        if self.galerkin:
            self._tests, self._pending = projector.galerkin_tests(modes), None
            jacobian = reference.projected(self._tests, modes)
            spectrum = np.linalg.eigvalsh(jacobian + jacobian.T)
            if spectrum[0] * spectrum[-1] <= 0:
                self.galerkin, self._tests = False, self._space.zeros(0)
        if not self.galerkin:
            # w = A⁻ᵀ N d makes the system the identity plus a perturbation.
            self._rotate_tests()
            loads = self.norm.apply(modes[:, :, self._tests.shape[2] :].copy())
            self._tests = np.concatenate([self._tests, reference.solve_transposed(loads)], axis=2)
            exact = work.full.solver.direct
            jacobian = np.eye(modes.shape[2]) if exact else reference.projected(self._tests, modes)
        return jacobian

    def _order(self, drop: bool) -> None:
        """Rotate to the principal axes of λ over many samples, and drop what is negligible."""
        work, systems = self._work, self.approximation.systems
        count = work.pool_size(systems, max(_FEWEST_PILOTS, 3 * self.size))
        batch, exact = work.training(systems, work.pools.pilot(count))
        lam = exact
        drop &= len(lam) >= 2 * self.size  # else too few samples to say what is negligible
        # A sample whose small system is nearly singular must not set the axes alone.
        norms = np.linalg.norm(lam, axis=1, keepdims=True)
        lam = lam / np.maximum(1, norms / (_OUTLIER * np.quantile(norms, 0.9) or 1.0))
        means, lam = lam.mean(axis=0), lam / np.sqrt(len(lam))
        if len(self._rarity):
            rare = work.coefficients(systems, self.extremes)[0]
            lam = np.vstack([lam, rare * np.sqrt(self._rarity)[:, None]])
        rows = np.vstack([lam, self._pinned])
        values, axes = work.comm.bcast(np.linalg.svd(rows, full_matrices=len(rows) < self.size)[1:])
        kept = self.size
        if drop:
            delicate = bool(self.norm.output_jacobians) or not systems[0].linear
            kept = max(
                1,
                int(np.sum(tails(values**2) > (_NEGLIGIBLE[delicate] * work.rtol) ** 2)),
            )
        self._rotate(axes[:kept].T)
        self._states = batch, exact @ axes[:kept].T
        self.energies, self.means = np.sum((lam @ axes[:kept].T) ** 2, axis=0), axes[:kept] @ means

    def _rotate(self, change: Array) -> None:
        modes, (system,) = self.approximation.modes, self.approximation.systems
        shared, self._pinned = self._tests is modes, self._pinned @ change
        self.approximation = self._work.approximation(
            lincomb(modes, change), [system.rotated(change)]
        )
        del modes
        if (
            len(self.norm.weights) == 1 and not self.norm.output_jacobians
        ):  # known, and dear to work out
            self.approximation.grams = np.eye(self.size)[None] / self.norm.weights
        if shared:
            self._tests = self.approximation.modes
        else:  # after the last block they are seldom needed
            self._pending = change

    def _rotate_tests(self) -> None:
        if self._pending is not None:
            self._tests, self._pending = lincomb(self._tests, self._pending), None

    def leading(self, size: int) -> list[ReducedSystem]:
        """The systems for the first modes alone."""
        if size in (0, self.size):
            return self.approximation.systems if size else []
        return [self.approximation.systems[0].leading(size)]

    def at_extremes(self, systems: list[ReducedSystem]) -> Array:
        """The extreme samples' λ in all modes, weighted so that its norm is a part of an error."""
        lam = self._work.coefficients(systems, self.extremes)[0] * np.sqrt(self._rarity)[:, None]
        return np.pad(lam, ((0, 0), (0, self.size - lam.shape[1])))

    def refitted(self, size: int) -> ReducedSystem:
        """The system for the first modes, with cubature rules fitted to true states."""
        self._rotate_tests()
        work = self._work
        modes, tests = self.approximation.modes[:, :, :size].copy(), self._tests[:, :, :size].copy()
        jacobian, accuracy = (
            work.reference.projected(tests, modes),
            _QUADRATURE * self._care * work.rtol,
        )
        batch, lam = self._typical(state_count(size))
        return work.projector.system(modes, tests, jacobian, (batch, lam[:, :size]), accuracy)


def tails(energies: Array) -> Array:
    """Σ_{i ≥ k} energies[i]."""
    return np.cumsum(energies[::-1])[::-1]


def state_count(equations: int) -> int:
    """How many states to fit a cubature rule to: about 24,000 equations in all."""
    return int(np.clip(24000 // equations, 192, 320))
