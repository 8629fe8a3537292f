"""The error of a marched model: that of u over all steps, and of each declared output."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from .._common.arrays import Array, Batch, select
from .._common.parallel import allreduce
from .._common.resources import require_memory
from .._discrete.factored import Factored
from .._outputs.full_solves import Snapshots
from .._reduction.marched.cubature import Training
from .._reduction.marched.model import MarchedModel, MarchingWorkspace, SpatialModes
from .._reduction.marched.outputs import MarchedOutput, marched_output
from .._reduction.marched.switches import PathSwitch
from .._reduction.screened import SHORTCUT, pays_to_shorten
from .._symbolic.switches import SWITCHES, margins
from .errors import MARGIN, Error, Weights
from .estimator import Coefficients, ErrorEstimator, Observe, output_rankings
from .indicator import OutlierIndicator
from .measure import exact_values, known_variance
from .outliers import OutlierSearch, Ranking
from .output_error import OutputError
from .report import Comparator, Comparison, Report
from .tails import OutputTail, tail_of

_SPREAD_SAMPLES = 64, 256
_PATH_ENTRIES = 2**22
_KEPT_VALUES = 2**24
"""A declared output is kept at every time point if that takes no more numbers, else at the last."""
_SHORTENING_SAMPLES = 256
_NEAR = 0.5
"""A path is near a switch within so many standard deviations."""


class MarchedSpread:
    """A marched model's variance, which errors are relative to. Collective.

    Args:
        readers: The declared outputs along the model's paths.
        samples: Ordinary samples, and their rows.
        like: The report of a like model, whose variances serve. Without it they are worked out,
            unless `measured` is false: the full solutions alone then give them.

    Attributes:
        variance: The variance of each field of u.
        outputs: For each declared output: its error's measure, its variance and its rounding.
    """

    def __init__(
        self,
        work: MarchingWorkspace,
        model: MarchedModel,
        readers: Sequence[MarchedOutput],
        samples: tuple[Batch, Array],
        tails: Sequence[OutputTail | None] = (),
        like: Report | None = None,
        measured: bool = True,
    ) -> None:
        self.work, self.model, (batch, lam) = work, model, samples
        self.variance, self.outputs = like.fluctuation**2 if like else np.zeros(1), []
        measured &= like is None
        if measured:
            count = int(np.clip(_PATH_ENTRIES // model.system.reference.size, *_SPREAD_SAMPLES))
            paths = model.paths(select(batch, slice(count)))
            self.variance = model.modes.squares(paths - paths.mean(axis=1, keepdims=True)).mean(0)
        for i, reader in enumerate(readers):
            measure = OutputError(
                reader, partial(exact_values, work.solves, i, batch), work.model.forms.swept
            )
            variance = (
                np.nan_to_num(like.outputs[i].scale ** 2, posinf=0) if like else np.zeros((1, 1))
            )
            if measured:
                variance = known_variance(tails[i] if tails else None, measure, batch, lam)
            if i not in work.rounding:
                work.rounding[i] = measure.rounding(batch, lam)
            self.outputs.append((measure, variance, work.rounding[i]))


def compared(
    work: MarchingWorkspace, model: MarchedModel, solved: Snapshots, like: Report | None = None
) -> Report:
    """Return a model's error at some full solutions, with a report's weights or equal ones."""
    samples = solved.batch, work.coefficients(model, solved.batch)[0]
    readers = [output.along(model.motion) for output in work.outputs]
    spread = MarchedSpread(work, model, readers, samples, like=like, measured=False)
    weights = like.weights if like else Weights(np.full(len(solved), 1 / len(solved)), 0)
    return MarchedComparison(spread, solved, samples[1], weights).report()


class MarchedComparison(Comparison):
    """Full solutions beside a marched model's paths. Collective."""

    def __init__(
        self, spread: MarchedSpread, solved: Snapshots, lam: Array, weights: Weights
    ) -> None:
        self.snapshots, work, modes = solved, spread.work, spread.model.modes
        paths = spread.model.paths(solved.batch)
        ours = modes.squares(paths - np.tensordot(weights.shares, paths, (0, 1))[:, None])
        truth = np.stack([modes.projected(state) for state in solved.states], axis=1)
        squares, rests = _distances(modes, work.origin, solved.states, paths - truth)
        # One sample has no spread, so its distance from the reference stands in.
        mean = np.tensordot(weights.shares, truth, (0, 1))
        truth -= (mean if len(solved) > 1 else spread.model.system.reference)[:, None]
        about = modes.squares(truth) + rests
        fluctuation = np.sqrt(weights.variance(spread.variance, ours, about))
        outputs = [
            measure.error(exact, measure.values(solved.batch, lam), weights, variance, rounding)
            for (measure, variance, rounding), exact in zip(
                spread.outputs, solved.values, strict=True
            )
        ]
        error = Error.of(squares, work.units(fluctuation) * work.slack, weights, MARGIN)
        self._report = Report(error, outputs, fluctuation, solved, weights, lam)

    def report(self, lam: Array | None = None) -> Report:
        return self._report


def _distances(modes: SpatialModes, origin: Factored, states: Array, gaps: Array) -> Array:
    """Return some states' squared distances (2, n, fields): from paths, and from their projections.

    Args:
        gaps: The paths less those projections: (rows, n, modes).
    """
    space, squares = modes.space, np.zeros((2, len(states), modes.space.field_count))
    masks = [(space.field == f)[:, None] for f in range(space.field_count)]

    def rest(x: Array) -> Array:
        return modes.vectors @ modes.projected(Factored(x, np.eye(x.shape[1]))).T - x

    shared = np.hstack([modes.vectors, rest(origin.vectors)])
    pushed = space.mass @ shared
    corners = [(shared * mask).T @ pushed for mask in masks]
    for n, state in enumerate(states):
        own, weights = rest(state.vectors), np.hstack([gaps[:, n], origin.weights, state.weights])
        moments, size = weights.T * space.time_weights @ weights, gaps.shape[2]
        for f, (mask, corner) in enumerate(zip(masks, corners, strict=True)):
            part = own * mask
            side = pushed.T @ part
            terms = moments * np.block([[corner, side], [side.T, part.T @ (space.mass @ part)]])
            squares[:, n, f] = terms.sum(), terms[size:, size:].sum()
    return np.maximum(allreduce(space.comm, squares), 0)


class MarchedEstimator(ErrorEstimator[MarchedModel]):
    """Measures the error of u and of the declared outputs, for a marched model."""

    work: MarchingWorkspace

    def __init__(self, work: MarchingWorkspace) -> None:
        super().__init__(work)
        self._short: tuple[MarchedModel, list[MarchedOutput]] | None = None

    def _readers(self, model: MarchedModel) -> list[MarchedOutput]:
        if self._short and self._short[0] is model:
            return self._short[1]
        return [output.along(model.motion) for output in self.work.outputs]

    def _comparator(
        self,
        model: MarchedModel,
        batch: Batch,
        lam: Array,
        blocks: Iterable[Array],
        tails: Sequence[OutputTail | None] = (),
    ) -> Comparator:
        spread = MarchedSpread(self.work, model, self._readers(model), (batch, lam), tails)
        return partial(MarchedComparison, spread)

    def _indicator(self, model: MarchedModel) -> OutlierIndicator:
        return OutlierIndicator(self.work, model, (), None)

    def _observer(self, model: MarchedModel) -> tuple[list[Array], Observe]:
        """Read the declared scalars in the same march, each on as few points as it needs."""
        work, count = self.work, self.work.source.count
        readers, self._scalars = self._readers(model), []
        for i, reader in enumerate(readers):
            quantity = reader.quantity
            if quantity.nodes:
                continue
            if not quantity.over_time and count * len(reader.rows) * quantity.width > _KEPT_VALUES:
                reader = marched_output(quantity, reader.rows[-1:]).along(model.motion)
            if pays_to_shorten(reader, count):
                work.progress.phase(f"choosing the points of the {quantity.label}")
                pilot = work.training(model, work.pools.pilot_with_outliers(_SHORTENING_SAMPLES))
                reader = reader.shortened(*pilot, SHORTCUT * work.rtol)
            readers[i] = reader if reader.rows == readers[i].rows else readers[i]
            self._scalars.append(reader)
        self._short = model, readers
        shapes = [
            (count, r.output.size // r.quantity.width, r.quantity.width) for r in self._scalars
        ]
        size = 16.0 * sum(np.prod(shape, dtype=float) for shape in shapes)
        require_memory(work.comm, size, "The declared outputs", "Declare fewer.")
        switches = self._switches(model)
        tables: list[Array] = [np.empty(shape) for shape in shapes]
        tables += [np.empty(count) for _ in switches]
        return tables, partial(model.observe, outputs=[*self._scalars, *switches])

    def _switches(self, model: MarchedModel) -> list[PathSwitch]:
        work, found = (
            self.work,
            [
                (rest.points, margin)
                for rest in model.remainders
                for margin in margins(list(rest.outputs.values()), SWITCHES)
                if "u" in margin.kinds
            ],
        )
        if not found:
            return []
        batch = work.pools.pilot(_SPREAD_SAMPLES[0])
        training = Training(model.system.schedule, batch, model.paths(batch))
        return [PathSwitch(work.comm, *pair, model.modes.vectors, training) for pair in found]

    def _extremes(
        self, model: MarchedModel, found: Coefficients, search: OutlierSearch
    ) -> tuple[list[Ranking], Sequence[OutputTail | None]]:
        work, tails = self.work, list[OutputTail | None]()
        scalars, rescued = zip(self._scalars, found.observed, strict=False), search.rescued
        for output in work.outputs:
            if output.quantity.nodes:
                tails.append(None)
                continue
            reader, values = next(scalars)
            if len(rescued):
                own = reader(work.source.take(rescued), found.table[rescued])
                values[rescued] = output.quantity.finished(own)
            rows = 1 if output.quantity.over_time else len(output.rows)
            tail = tail_of(values, rows, search.trusted, work.source)
            tails.append(replace(tail, reader=reader if reader.rows == output.rows else None))
        rankings = output_rankings(tails, search, work.model.linear)
        for beyond in found.observed[len(self._scalars) :]:
            # Some rows are skipped, so a path that comes near may have tripped the switch too.
            near = np.flatnonzero(search.trusted & (beyond > -_NEAR))
            near = near[np.argsort(-beyond[near], kind="stable")]
            tripped = beyond[near] > 0
            rankings.append(Ranking(near[tripped], [1], 2, complete=True))
            rankings.append(Ranking(near[~tripped], [2], 2, reach=np.inf))
        return rankings, tails
