"""The subspace method's basis, with the equations for λ projected on it."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._common.arrays import Array, Batch, join, lincomb, select, spans
from .._common.basis import pod
from .._common.parallel import on_root
from .._common.resources import require_memory
from .._inputs.sampling import PILOT_SAMPLES
from .._reduction.approximation import Approximation, EquationWorkspace
from .._reduction.empirical_cubature import state_count
from .._reduction.projector import scale_of
from .._samples.factors import solve_linear
from .._samples.rates import ENTRY, FLOP
from .._samples.system import ReducedSystem
from .._statistics import risk
from .norm import Norm

_NEGLIGIBLE, _NEGLIGIBLE_IN_TAILS = 0.1, 0.02
"""Modes that together hold less than this share of rtol are dropped. The rare samples of a
nonlinear problem, and the worst time point of an output, need modes that a mean hardly shows."""
_SMALLEST = 0.02
"""A new direction below this share of rtol is not worth a mode."""
_ABOVE_NOISE = 30
"""A new direction within this multiple of the rounding error of a solve is not worth one either."""
_QUADRATURE = 0.15
"""The share of the error aimed for that cubature may use up."""
_INTERPOLATION, _INTERPOLATION_FOR_OUTPUTS = 0.5, 0.25
"""The error of an interpolated coefficient over rtol. It is rough in space, so little of it reaches
u in L2, but a gradient sees it whole."""
_UNCANCELLED = 0.3
"""The share of rtol for that error, where it reaches an output as if nothing cancelled."""
_PROGRESS = 0.3
"""A block is expected to leave at least this share of the error."""
_ORDERED = 0.06
"""Between 1.5 and 3 samples for each mode order the modes, as near to this share of N as may be."""
_TAIL_SAMPLES, _TAIL_MODES = 4096, 12
_AVERAGED = 32
_OUTLIER = 20
"""A training sample counts as at most this many times the size of a large ordinary one."""


@dataclass
class Block:
    """Candidates for modes, each as large as the correction that it stands for.

    Attributes:
        most: How many of their POD modes to take.
        pinned: They count in the order of the modes, though no sample's λ may use them.
    """

    vectors: Array
    most: int
    pinned: bool = False


class ReducedBasis:
    """Modes in units of the fluctuation, ordered by their share of it. Collective.

    Attributes:
        approximation: The modes with their projected equations.
        norm: The norm in which the modes are orthonormal.
        galerkin: Whether the modes are their own test functions.
        aim: The error that the present system's cubature is fitted for.
        projection_seconds: The nominal cost of the last projection.
        means: E[λ_k] over the training set.
        energies: E[λ_k²] over the training set.
    """

    def __init__(self, work: EquationWorkspace) -> None:
        self._work, self._space, model = work, work.space, work.model
        self.norm = Norm(work.space, np.ones(work.space.field_count))
        self.approximation = self._on(work.space.zeros(0), [])
        self.energies = self.means = np.empty(0)
        self.projection_seconds = 0.0
        self._scale, self.aim = 1.0, work.rtol
        self._tests, self._pinned = self.approximation.modes, np.empty((0, 0))
        self._pending: Array | None = None  # the rotation that the tests still lack
        # Galerkin testing is optimal for a definite symmetric operator, and can fail for any other.
        self.galerkin = model.steady_state and model.symmetric and work.reference.solver.definite
        self._states: tuple[Batch, Array] | None = None  # training samples and their λ
        self._generator, self._projector = np.random.default_rng(0), work.projector
        self.interpolate()

    @property
    def size(self) -> int:
        """The number of modes."""
        return self.approximation.size

    def _on(self, modes: Array, systems: list[ReducedSystem]) -> Approximation:
        origin = self._work.reference.state
        return Approximation(self._space, origin, modes, systems, self.norm.inner)

    def tighten_quadrature(self, factor: float) -> None:
        """Multiply the tolerances of interpolation, compression and cubature by a factor."""
        self._projector.quadrature_factor *= factor
        self.interpolate()

    def exact_coefficients(self, batch: Batch, lam: Array) -> Array:
        """Return λ after one Newton step on the exact projection of R, with no hyper-reduction."""
        work, model = self._work, self.approximation
        self._rotate_tests()
        residuals = np.nan_to_num(work.reference.residual(model.states(lam), batch))
        loads = work.space.dot(residuals, self._tests) / self._scale
        with np.errstate(all="ignore"):
            steps = solve_linear(model.systems[0].jacobians(batch, lam).astype(float), loads)
        return work.comm.bcast(lam - np.nan_to_num(steps, posinf=0, neginf=0))

    def interpolate(self) -> None:
        """Fit the empirical interpolation of the form's coefficients to the training set."""
        work, self._stale = self._work, True
        share = _INTERPOLATION_FOR_OUTPUTS if work.outputs else _INTERPOLATION
        work.progress.phase("interpolating the coefficients")
        share = min(share, _UNCANCELLED * work.purpose.cancellation)
        tolerance = self._projector.quadrature_factor * share * work.rtol
        work.projector.interpolate(work.pools.pilot_with_outliers, tolerance)

    def extend(
        self,
        blocks: list[Block],
        error: float,
        norm: Norm | None = None,
        least: float | None = None,
        drop: bool = True,
    ) -> None:
        """Add the POD modes of some blocks, project the form, and order the modes.

        Args:
            error: The present error, roughly.
            norm: A new norm to go on in.
            least: Directions smaller than this are ignored.
            drop: Drop the modes that the training set hardly uses.
        """
        work, space = self._work, self._space
        most = self.size + sum(min(block.most, block.vectors.shape[2]) for block in blocks)
        require_memory(
            work.comm,
            32.0 * space.entries * most,
            f"Working with {most} modes",
            "Raise rtol, lower max_rank, or use more machines.",
        )
        work.costs.dense += (
            len(work.model.rows) * space.global_size * most * (12 * most * FLOP + 60 * ENTRY)
        )
        basis, transfer = self.norm.basis(self.approximation.modes), np.eye(self.size)
        if norm is not None:
            self.norm, self._tests, self._pending = norm, space.zeros(0), None
            basis = norm.basis(space.zeros(0))
            basis.extend(self.approximation.modes / norm.sizes(self.approximation.modes))
            transfer = basis.project(self.approximation.modes)
        if least is None:
            least = max(_SMALLEST * work.rtol, 1e-4 * error)
        least = max(least, _ABOVE_NOISE * np.sqrt(self.norm.weights @ work.reference.noise**2))
        sizes = np.concatenate([basis.extend(b.vectors, least, b.most) for b in blocks])
        aim = max(work.rtol, min(_PROGRESS * error, 1.0))
        if not basis.size or not (len(sizes) or norm or self._stale or aim < self.aim):
            return
        transfer = np.pad(transfer, ((0, 0), (0, len(sizes))))
        pinned = [basis.project(block.vectors) for block in blocks if block.pinned]
        self._pinned = np.vstack([self._pinned @ transfer, *pinned])

        spread = np.sqrt(self.energies @ transfer**2)
        spread[len(spread) - len(sizes) :], states = sizes, None
        if work.projector.needs_states(basis.size, basis.size):
            # The new λ are not known yet; any of about the right size exercise the same terms.
            batch, lam = self._typical(state_count(basis.size, aim, work.model.linear))
            sizes = sizes * min(1.0, 0.5 * error / (np.linalg.norm(sizes) or 1))
            states = batch, lam @ transfer
            new = sizes * self._generator.standard_normal((len(lam), len(sizes)))
            states[1][:, basis.size - len(sizes) :] = new

        self.approximation = self._on(basis.vectors, [])  # frees the old system first
        work.progress.phase(f"projecting onto {basis.size} modes")
        del basis
        self._project(states, spread, aim)
        self._order(drop)
        if states and not (len(work.pools.outlier_weights) or self.approximation.systems[0].linear):
            self._train_on_tails()

    def _train_on_tails(self) -> None:
        """Train on the samples at both ends of the first modes, among many.

        A rule needs points wherever they touch or yield, which the ordinary samples do not show.
        """
        work, (system,) = self._work, self.approximation.systems
        batch = work.pools.fresh(min(work.source.demand, _TAIL_SAMPLES))

        def ends() -> Array:
            parts = [system.first_step(select(batch, own)) for own in spans(len(batch[0]), 256)]
            lam = np.nan_to_num(np.vstack(parts)[:, :_TAIL_MODES])
            return np.union1d(lam.argmin(axis=0), lam.argmax(axis=0))

        if len(batch[0]) > PILOT_SAMPLES:
            tails = select(batch, on_root(work.comm, ends))
            tails = select(tails, work.admissible(tails))
            work.pools.add_outliers(tails, np.full(len(tails[0]), 1 / len(batch[0])))

    def _typical(self, count: int) -> tuple[Batch, Array]:
        """Return training samples between two copies of the outliers, and their present λ."""
        work, outliers = self._work, self._work.pools.outliers
        batch, lam = self._states or work.training(self.approximation, work.pools.pilot(count))
        rare = work.coefficients(self.approximation, outliers)[0]
        picked = risk.subset(lam, count, self._generator)[0]
        batch = join([outliers, select(batch, picked), outliers])
        return batch, np.vstack([rare, lam[picked], rare])

    def _project(self, states: tuple[Batch, Array] | None, spread: Array, aim: float) -> None:
        work, projector, modes = self._work, self._work.projector, self.approximation.modes
        before, accuracy = projector.seconds, _QUADRATURE * self._projector.quadrature_factor * aim
        jacobian = self._test(modes)
        self._scale, self.aim = scale_of(jacobian), aim
        pilot = work.pools.pilot_with_outliers(PILOT_SAMPLES), spread
        system = projector.system(modes, self._tests, jacobian, states, accuracy, spread=pilot)
        self.approximation.systems, self._stale = [system], False
        self.projection_seconds = projector.seconds - before
        work.costs.dense += self.projection_seconds

    def _test(self, modes: Array) -> Array:
        """Find the test functions w, and return wᵀ A d."""
        work, projector, reference = self._work, self._work.projector, self._work.reference
        if self.galerkin:
            self._tests, self._pending = projector.galerkin_tests(modes), None
            jacobian = reference.projected(self._tests, modes)
            spectrum = np.linalg.eigvalsh(jacobian + jacobian.T)
            if spectrum[0] * spectrum[-1] <= 0:
                self.galerkin, self._tests = False, self._space.zeros(0)
        if not self.galerkin:
            # Petrov-Galerkin: w = A⁻ᵀ N d makes the system the identity plus a perturbation.
            self._rotate_tests()
            loads = self.norm.apply(modes[:, :, self._tests.shape[2] :].copy())
            self._tests = np.concatenate([self._tests, reference.solve_transposed(loads)], axis=2)
            exact = work.reference.solver.direct
            jacobian = np.eye(modes.shape[2]) if exact else reference.projected(self._tests, modes)
        return jacobian

    def _order(self, drop: bool) -> None:
        """Rotate to the POD of λ over the training set, and drop what is negligible."""
        work, model = self._work, self.approximation
        count = np.clip(_ORDERED * work.source.demand, 1.5 * self.size, 3 * self.size)
        count = max(work.pool_size(model), int(count))
        batch, lam = work.training(model, work.pools.pilot(count))
        # A sample whose small system is nearly singular must not set the axes alone.
        norms = np.linalg.norm(lam, axis=1, keepdims=True)
        rows = lam / np.maximum(1, norms / (_OUTLIER * np.quantile(norms, 0.9) or 1.0))
        outliers = work.coefficients(model, work.pools.outliers)[0]
        outliers *= np.sqrt(work.pools.outlier_weights)[:, None]
        means, rows = rows.mean(axis=0), np.vstack([rows / np.sqrt(len(lam)), outliers])
        found, kept = pod(work.comm, np.vstack([rows, self._pinned])), self.size
        if drop and len(lam) >= 2 * self.size:  # fewer samples cannot say what is negligible
            tails = bool(self.norm.output_jacobians) or not model.systems[0].linear
            share = _NEGLIGIBLE_IN_TAILS if tails else _NEGLIGIBLE
            kept = max(1, found.rank((share * work.rtol) ** 2))
        del model
        axes = found.axes[:, :kept]
        self._rotate(axes)
        self._states = batch, lam @ axes
        self.approximation.systems = [self._preconditioned(self.approximation.systems[0])]
        self.energies, self.means = np.sum((rows @ axes) ** 2, axis=0), means @ axes

    def _preconditioned(self, system: ReducedSystem) -> ReducedSystem:
        """Return a system that iterates with its mean Jacobian over some training samples."""
        assert self._states is not None
        batch, lam = self._states
        if system.linear or not system.cubatures:
            return system
        find = partial(
            system.averaged, select(batch, slice(_AVERAGED)), lam[:_AVERAGED, : system.size]
        )
        return replace(system, reference=on_root(self._work.comm, find))

    def _rotate(self, change: Array) -> None:
        modes, (system,) = self.approximation.modes, self.approximation.systems
        shared, self._pinned = self._tests is modes, self._pinned @ change
        self.approximation = self._on(lincomb(modes, change), [system.rotated(change)])
        del modes
        if len(self.norm.weights) == 1 and not self.norm.output_jacobians:  # the norm is L2
            self.approximation.grams = np.eye(self.size)[None] / self.norm.weights
        if shared:
            self._tests = self.approximation.modes
        else:  # after the last block they are seldom needed
            self._pending = change

    def _rotate_tests(self) -> None:
        if self._pending is not None:
            self._tests, self._pending = lincomb(self._tests, self._pending), None

    def refitted(self, model: Approximation) -> Approximation:
        """Return a model on the first modes again, with cubature rules fitted to true states."""
        self._rotate_tests()
        work, tests = self._work, self._tests[:, :, : model.size].copy()
        jacobian = work.reference.projected(tests, model.modes)
        batch, lam = self._typical(state_count(model.size, linear=work.model.linear))
        accuracy = _QUADRATURE * self._projector.quadrature_factor * work.rtol
        states = batch, lam[:, : model.size]
        pilot = work.pools.pilot_with_outliers(PILOT_SAMPLES), np.sqrt(self.energies[: model.size])
        system = work.projector.system(model.modes, tests, jacobian, states, accuracy, spread=pilot)
        return replace(model, systems=[self._preconditioned(system)])
