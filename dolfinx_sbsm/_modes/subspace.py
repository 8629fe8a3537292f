"""The default reductor: blocks of modes from the mean Jacobian, with all λ solved for together."""

import numpy as np

from .._accuracy.report import Report
from .._accuracy.validation import Validation
from .._common.arrays import Array, join, select
from .._common.basis import POD
from .._outputs.full_solves import Snapshots
from .._reduction.approximation import Approximation, EquationWorkspace
from .._statistics import risk
from .._statistics.moments import mean_and_covariance
from . import goals
from .expansion import EquationReductor
from .mode_equation import MeanJacobianModeEquation
from .norm import Norm
from .reduced_basis import Block, ReducedBasis
from .reductor import MOST_FAILED_PASSES, Start
from .truncation import Truncation

_FIRST_BLOCK, _SMALLEST_BLOCK, _LARGEST_BLOCK = 16, 8, 128
_FLAT_ERROR, _LARGEST_FLAT_BLOCK = 0.4, 224
"""Above this error, what the basis lacks has a flat spectrum, so any of its directions will do. A
linear problem's basis then grows fourfold, by up to so many modes, with no power iteration."""
_SURPLUS = 1.15
"""A block aims this far beyond the rank that is needed, which lets the truncation choose."""
_SAMPLES_PER_MODE, _RESIDUAL_ENTRIES = (3, 5), 2**24
"""The mode equation's samples for each mode lie between these, by the numbers they may hold."""
_POOL_PER_SAMPLE = 8
_OVERSAMPLING = 4
"""Extra columns, without which a randomised range finder misses its last directions."""
_ALLOWED, _TIGHTENING = 0.5, (0.1, 0.3)
"""Hyper-reduction may add this share of the error aimed for. If not, its tolerances are multiplied
by a factor between these."""
_SUFFICIENT = 0.55
"""Modes that leave this share of rtol need only a better hyper-reduction."""
_NEAR = 3.0
"""Outputs within this multiple of rtol get a small block."""
_RESCALE = 1.0
"""The norm is renewed if the logarithm of a weight in it is off by this much."""
_WORTH_A_MODE = 0.07
"""What outliers lack becomes a mode if it costs this share of rtol over all N."""
_SMALLEST_START = 1e-5
"""An earlier mode counts as at least this share of the largest, so that none is lost."""


class SubspaceReductor(EquationReductor):
    """Alternates between a block of modes and all the λ of the training samples."""

    def __init__(self, work: EquationWorkspace, max_rank: int, start: Start | None) -> None:
        super().__init__(work, max_rank)
        self._start, self._generator = start, np.random.default_rng(0)
        self._basis: ReducedBasis | None = None
        self._energy, self._scales, self._flat = 0.0, np.empty(0), False
        self._tightening, self._suffice, self._stalls = 1.0, False, 0

    @property
    def basis(self) -> ReducedBasis:
        """The basis, which is built when it is first needed."""
        if self._basis is None:
            self._basis = ReducedBasis(self.work)
            if self.leads:
                self.record(0, np.nan)
            if self._start is not None:
                self._continue(self._start)
            if not (self._basis.size or self.work.pools.exhausted):
                modes = self._next_modes(_FIRST_BLOCK, None)
                self._basis.extend([Block(modes, min(_FIRST_BLOCK, self.most_modes))], 1.0)
        return self._basis

    def reduce(self) -> Approximation:
        return self.basis.approximation

    def measure(self, validation: Validation[Approximation]) -> Report:
        report = super().measure(validation)
        self._flat = self.work.model.linear and report.u.value > _FLAT_ERROR
        return report

    def diagnose(self, validation: Validation[Approximation], report: Report) -> None:
        """Split the error into that of the modes, and that of hyper-reduction."""
        work, basis = self.work, self.basis
        self._tightening, self._suffice = _TIGHTENING[1] if self.idle else 1.0, False
        if not basis.size or report.worst.value > _FLAT_ERROR:
            return
        comparison = validation.recheck(report)
        ours = comparison.report()
        exact = comparison.report(basis.exact_coefficients(report.snapshots.batch, ours.lam))
        pairs = zip([ours.u, *ours.outputs], [exact.u, *exact.outputs], strict=True)
        added = np.sqrt(max(0, *(a.value**2 - b.value**2 for a, b in pairs)))
        if added > _ALLOWED * max(basis.aim, exact.worst.value):
            self._tightening = float(np.clip(_ALLOWED / 2 * basis.aim / added, *_TIGHTENING))
        self._suffice = exact.worst.value < _SUFFICIENT * work.rtol
        if not report.has_outliers and exact.bound < self.rounds[-1].error:
            self.rounds[-1] = self.rounds[-1]._replace(error=exact.bound)

    def _extend(self, report: Report) -> None:
        """Add adjoint solutions, a block of modes, and the errors that the full solves show."""
        work, basis, snapshots = self.work, self.basis, report.snapshots
        outliers = report.has_outliers
        # Adjoints and the full solves' errors do more for an output than a large block would.
        near = report.u.value < work.rtol and self.rounds[-1].error < _NEAR * work.rtol
        few = _SMALLEST_BLOCK if outliers else max(_FIRST_BLOCK, basis.size // 4) if near else None
        count = self._block_size(few, len(snapshots))
        if outliers:  # an output may have no derivative at the ordinary samples
            snapshots = snapshots[np.argsort(-report.worst.shares, kind="stable")]
        wanted = goals.goals_of(work, report)
        norm = self._better_norm(report, wanted, snapshots)
        self._stalls += bool(self.idle)
        work.projector.single &= self._stalls <= (not basis.galerkin)
        if self._tightening < 1:
            basis.tighten_quadrature(self._tightening)
        elif outliers:
            basis.interpolate()
        blocks, most = [], max(_SMALLEST_BLOCK, len(work.pools.outlier_weights))
        if not self._suffice:
            if basis.galerkin:
                blocks = goals.adjoints(work, norm or basis.norm, wanted, snapshots)
            blocks.append(Block(self._next_modes(count, norm), count))
            most = max(most, count // 2)
        blocks.append(Block(self._errors(report), most))
        # Under a high contrast, λ depends on steep modes that are negligible in L2.
        hopeful = outliers and self.failed_passes < MOST_FAILED_PASSES
        least = _WORTH_A_MODE * work.rtol if hopeful else None
        least, drop = 0.0 if self.idle else least, not (self._stalls or self.failed_passes)
        basis.extend(blocks, min(self.rounds[-1].error, report.worst.value, 1.0), norm, least, drop)

    def _next_modes(self, count: int, norm: Norm | None) -> Array:
        """Alternate once between the mode equation and its λ_k, from random λ_k.

        This is a randomised range finder on the errors A⁻¹ R, with one power iteration.

        Args:
            norm: A norm that the basis is about to adopt.
        """
        work, basis, model = self.work, self.basis, self.basis.approximation
        work.progress.phase(f"solving for {count} modes")
        room = _RESIDUAL_ENTRIES // (len(work.model.rows) * work.space.global_size)
        samples = int(np.clip(room, *np.multiply(_SAMPLES_PER_MODE, count)))
        # Errors gather in few samples, so those are picked from a larger pool and weighted down.
        pool = min(work.pool_size(model), _POOL_PER_SAMPLE * samples) if model.size else 0
        if self._flat:
            samples = pool = count + _OVERSAMPLING
        batch, lam = work.training(model, work.pools.fresh(max(samples, pool)))
        picked, weights = risk.subset(lam, samples, self._generator)
        batch = join([select(batch, picked), work.pools.outliers])
        lam = np.vstack([lam[picked], work.coefficients(model, work.pools.outliers)[0]])
        weights = np.append(weights, work.pools.outlier_weights)
        equation = MeanJacobianModeEquation(work, model, batch, lam, weights)

        width = min(count + _OVERSAMPLING, len(lam))
        random = self._generator.standard_normal((len(lam), width)) / np.sqrt(width)
        if self._flat:
            return equation.modes(np.linalg.qr(random)[0] * np.sqrt(len(lam) / width))
        modes = equation.modes(random, rough=True)
        if not (model.size or norm):  # the first modes give the first idea of the fluctuation
            basis.norm = self._relative_norm(modes)
        modes = basis.norm.basis(model.modes).complement(modes)[0]
        if modes.shape[2]:
            modes = equation.modes(equation.coefficients(modes, norm or basis.norm))
        return modes

    def _relative_norm(self, departures: Array) -> Norm:
        """The L2 norm in which each field of these vectors has a sum of squares of one."""
        work = self.work
        return Norm(work.space, work.weights(np.sqrt(work.space.squares(departures).sum(axis=1))))

    def _errors(self, report: Report) -> Array:
        """u - u_r for each snapshot of a report, times the root of its weight."""
        model = self.basis.approximation
        errors = model.states(model.whole(report.lam)[:, 1:])
        errors -= report.snapshots.states
        errors *= np.sqrt(report.weights.values)
        return errors

    def _block_size(self, most: int | None = None, solved: int = 0) -> int:
        size = self.basis.size
        if most is None:
            usual = int(np.clip(size, 2 * _FIRST_BLOCK, _LARGEST_BLOCK))
            most = max(usual, min(3 * size, _LARGEST_FLAT_BLOCK)) if self._flat else usual
        wanted = _SURPLUS * self.needed() - size
        wanted -= min(wanted / 3, solved)  # these come from the errors of the full solves
        count = np.clip(wanted, max(_SMALLEST_BLOCK, most // 4), most)
        return max(1, int(min(count, self.most_modes - size)))

    @property
    def next_size(self) -> int:
        return self.basis.size + self._block_size()

    @property
    def most_modes(self) -> int:
        # Modes beyond the limit are cut at the end, and improve the ones that stay.
        return self.limit + max(_SMALLEST_BLOCK, self.limit // 4)

    def _better_norm(
        self, report: Report, wanted: list[goals.Goal], snapshots: Snapshots
    ) -> Norm | None:
        """A norm with the sizes that the fields and outputs now show, if the old were far off."""
        work, old = self.work, self.basis.norm
        weights = work.weights(report.fluctuation)
        scales = np.array([np.max(1 / goal.scale**2) + 1e-300 for goal in wanted])
        adjoint = None
        if not self.basis.galerkin and report.worst is not report.u:
            adjoint = goals.adjoint_weight(work, wanted, snapshots, self._errors(report))
        if len(scales) == len(self._scales) and adjoint is None:
            change = np.append(weights / old.weights, scales / self._scales)
            if np.all(np.abs(np.log(change)) < _RESCALE):
                return None
        self._scales = scales
        energy = goals.energy_matrix(work, snapshots) if wanted and self.basis.galerkin else None
        jacobians = goals.output_jacobians(wanted, snapshots)
        adjoint = old.adjoint_weight if adjoint is None else adjoint
        return Norm(work.space, weights, energy, jacobians, adjoint)

    def _continue(self, start: Start) -> None:
        """Begin with the modes of an earlier fit, and the full solutions that were made since."""
        work, ((modes, lam),) = self.work, start.functions
        origin = work.reference.state
        covariance = mean_and_covariance([lam], lam.shape[1])[1]
        variances = np.einsum("fkl,kl->f", work.space.grams(modes), covariance)
        varies = np.ptp(lam, axis=0) > 0
        sizes = np.sqrt(np.mean(lam[:, varies] ** 2, axis=0))
        modes = modes[:, :, varies] * sizes.clip(_SMALLEST_START * sizes.max(initial=0))
        blocks = [Block(modes, self.most_modes)]
        if start.snapshots:
            departures = (start.snapshots.states - origin) / np.sqrt(len(start.snapshots))
            blocks.append(Block(departures, _FIRST_BLOCK))
        norm = Norm(work.space, work.weights(np.sqrt(np.abs(variances))))
        self.basis.extend(blocks, work.rtol, norm, least=0.0)
        self._start = None

    def truncate(self, validation: Validation[Approximation]) -> tuple[Approximation, Report]:
        validation.measure()
        self.work.progress.phase("trimming the modes")
        truncation = Truncation(self.work, self.basis, validation, self.failed_check)
        return truncation.cheapest_operator(*truncation.fewest_modes(self.limit))

    def span(self, model: Approximation, report: Report) -> Approximation:
        work, basis, snapshots = self.work, self.basis, report.snapshots
        departures = (snapshots.states - work.reference.state) / np.sqrt(len(snapshots))
        norm = self._relative_norm(departures)
        basis.extend([Block(departures, len(snapshots))], 0.1 * work.rtol, norm, 0.0, drop=False)
        energies = np.mean(basis.approximation.project(snapshots) ** 2, axis=0)
        # One or two samples have next to no fluctuation, and are then reproduced whole.
        share = np.min(norm.weights / work.weights(report.fluctuation)) * (not work.outputs)
        needed = POD(energies, np.eye(basis.size)).rank(share * (work.rtol / 2) ** 2)
        return basis.approximation.leading(min(self.limit, max(needed, model.size), basis.size))

    def record(self, size: int, error: float) -> None:
        """Add a step, with ε_global from E‖u‖² over the training set."""
        basis, model = self.basis, self.basis.approximation
        energy = self.work.space.squares(model.states(basis.means[None])).sum()
        energy += np.diag(model.grams.sum(axis=0)) @ (basis.energies - basis.means**2)
        change, self._energy = (energy - self._energy) / (energy or 1.0), energy
        self.work.progress.record(self.rank(model), change, error, 1 + bool(size))
