"""A solution's λ at each row: one table for all rows, or marched again when it is asked for."""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from .._accuracy.faults import require_room
from .._common.arrays import Array, Batch, select, spans
from .._common.errors import warn
from .._common.parallel import allreduce, poll
from .._reduction.sample_map import map_samples
from .._samples.marched.schedule import Paths
from .._samples.marched.system import MarchedPaths, MarchedSurrogate
from .._statistics.moments import mean_and_covariance
from .sample_set import SampleSet
from .time_modes import TimeModes

type Moments = tuple[Array, Array]
"""The mean and the covariance of λ."""

_HELD_ENTRIES = 2**24
"""One march keeps so many numbers for the rows that are likely to be asked for next."""


class SharedCoefficients:
    """The λ of space-time modes, which are the same at every row. Every method is collective."""

    def __init__(self, sample_set: SampleSet) -> None:
        self._set = sample_set

    @property
    def rank(self) -> int:
        """The number of space-time modes."""
        return self._set.rank

    @property
    def coefficients(self) -> Array:
        """Their coefficients: (N, rank), read-only."""
        return self._set.table

    def modes(self, row: int, count: int) -> Array:
        """Return the first space-time modes at a row, in the vectors that λ multiplies there."""
        return np.eye(self.rank, count)

    def sample(self, n: int, row: int) -> Array:
        """Return one sample's λ at a row."""
        return self._set.rows(slice(n, n + 1))[0]

    def table(self, row: int) -> Array:
        """Return the λ of all samples at a row, with NaN for an unsolved one."""
        return self._set.table

    def moments(self, row: int) -> Moments:
        """Return the moments of λ at a row."""
        return self._set.moments


class MarchedCoefficients(SharedCoefficients):
    """The λ(t) of spatial modes. Only the last row is held: any other takes a march."""

    def __init__(
        self, sample_set: SampleSet, surrogate: MarchedSurrogate, modes: TimeModes
    ) -> None:
        super().__init__(sample_set)
        self._system, self._modes = surrogate.system, modes
        self._last = len(self._system.reference) - 1
        self._superposes = self._system.superposes and not self._system.rescued
        self._coefficients: Array | None = None
        self._tables: dict[int, Array] = {}
        self._moments: dict[int, Moments] = {}

    @property
    def rank(self) -> int:
        return self._modes.rank

    @property
    def coefficients(self) -> Array:
        if self._coefficients is None:
            self._coefficients = self._projected()
        return self._coefficients

    def _projected(self) -> Array:
        """The space-time coefficients of all samples, from one march."""
        modes, system = self._modes, self._system
        require_room(self._set.comm, self._set.count, modes.rank)

        def each(_: Batch, paths: Paths) -> Array:
            products = modes.products(lam := paths.at())
            return np.column_stack([products, modes.left_out(lam, products)])

        if self._superposes:
            count = system.features(system.sample).shape[1]
            units = np.vstack([modes.products(lam) for lam in system.unit_paths(np.eye(count))])
            table = self._map(lambda batch, _: system.features(batch) @ units, (modes.rank,))
            missed = modes.missed
        else:
            table = self._map(each, (modes.rank + 1,))
            table, missed = table[:, :-1], np.sqrt(max(0, np.nanmean(table[:, -1])))
        if missed > modes.rtol:
            warn(
                f"The coefficients and modes leave out {missed:.2%} of the fluctuation, as "
                "space-time modes of these samples need a higher rank. No other query uses them."
            )
        table += modes.offsets
        table.flags.writeable = False
        return table

    def modes(self, row: int, count: int) -> Array:
        return self._modes.at(row)[:, :count] if count else np.empty((self._system.size, 0))

    def sample(self, n: int, row: int) -> Array:
        if row == self._last:
            return super().sample(n, row)
        paths = MarchedPaths(self._system, *self._set.at(slice(n, n + 1), True), keep=True)
        return self._set.comm.bcast(paths.at()[row, 0])

    def _near(self, row: int, size: int) -> range:
        """The rows to keep from one march, each of so many numbers: all, or some from `row` on."""
        count = max(1, _HELD_ENTRIES // size)
        return range(self._last + 1) if count > self._last else range(row, self._last + 1)[:count]

    def table(self, row: int) -> Array:
        if row == self._last:
            return super().table(row)
        if row not in self._tables:
            require_room(self._set.comm, self._set.count, self._system.size)
            rows, self._tables = self._near(row, self._set.count * self._system.size), {}
            shape = len(rows), self._system.size
            found = self._map(lambda _, paths: paths.at(rows).swapaxes(0, 1), shape)
            self._tables = dict(zip(rows, found.swapaxes(0, 1), strict=True))
        return self._tables[row]

    def _map(self, work: Callable[[Batch, Paths], Array], shape: tuple[int, ...]) -> Array:
        """Return `work` along the paths of all samples, with NaN for an unsolved one."""
        values = np.empty((self._set.count, *shape))

        def each(batch: Batch, _: slice) -> list[Array]:
            parts = (select(batch, span) for span in spans(len(batch[0]), self._system.batch_size))
            return [np.concatenate([work(own, MarchedPaths(self._system, own)) for own in parts])]

        map_samples(
            self._set.comm, self._set.samples(), each, [values], seconds=self._system.seconds
        )
        self._set.moments  # noqa: B018 (a streamed prediction finds its faults in a first pass)
        values[self._set.faults.unsolved] = np.nan
        return values

    def moments(self, row: int) -> Moments:
        if row == self._last:
            return super().moments(row)
        if row not in self._moments:
            rows, self._moments = self._near(row, self._system.size**2), {}
            means, covariances = (self._superposed if self._superposes else self._summed)(rows)
            self._moments = dict(zip(rows, zip(means, covariances, strict=True), strict=True))
        return self._moments[row]

    def _summed(self, rows: range) -> Moments:
        """The moments at some rows, from each rank's share of the samples."""
        comm, system, count = self._set.comm, self._system, 0
        origin = system.reference[rows, None]
        sums, squares = (
            np.zeros(origin[:, 0].shape),
            np.zeros((len(rows), system.size, system.size)),
        )
        for batch, lam in self._set.solved(True):
            count += len(lam)
            for span in spans(len(lam), system.batch_size * comm.size):
                own = select(batch, np.arange(span.start, span.stop)[comm.rank :: comm.size])
                if len(own[0]):
                    change = MarchedPaths(system, own).at()[rows] - origin
                    sums += change.sum(axis=1)
                    squares += change.mT @ change
                poll(comm)
        means = allreduce(comm, sums) / count
        return origin[:, 0] + means, allreduce(comm, squares) / count - means[:, None] * means[
            ..., None
        ]

    def _superposed(self, rows: range) -> Moments:
        """The moments at some rows, from those of the features."""
        means, covariances = None, np.zeros((len(rows), self._system.size, self._system.size))
        for lam in self._system.unit_paths(self._feature_moments):
            own = lam[rows]
            means, own = (own[:, 0], own[:, 1:]) if means is None else (means, own)
            covariances += own.mT @ own
        assert means is not None
        return means, covariances

    @cached_property
    def _feature_moments(self) -> Array:
        """The features' mean, and then rows whose products with themselves are the covariance."""
        system = self._system

        def features() -> Iterator[Array]:
            return (system.features(batch) for batch, _ in self._set.solved(True))

        mean, covariance = mean_and_covariance(features(), system.features(system.sample).shape[1])
        sizes = np.sqrt(np.diag(covariance)) + 1e-300
        values, axes = self._set.comm.bcast(np.linalg.eigh(covariance / sizes / sizes[:, None]))
        return np.vstack([mean, (axes * np.sqrt(values.clip(0))).T * sizes])
