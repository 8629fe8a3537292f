"""Conditionals in u that no training path trips, which neither modes nor cubature have seen."""

from mpi4py import MPI

import numpy as np

from ..._common.arrays import Array, Batch, spans
from ..._samples.marched.points import PointExpressions, PointValues
from ..._samples.marched.schedule import Instants, KnownPaths, Paths
from ..._symbolic.graph import Node
from .cubature import Training
from .points import LocalPoints, gathered

_SCREENED, _WATCHED = 1024, 64
"""The points that are tried on the training paths, and those that are then read for all N."""
_ROWS, _SAMPLES = 64, 64


class PathSwitch:
    """One conditional of F, at the points where it comes nearest to tripping. Collective to make.

    Internal variables are read at their first values, which they hold until a first trip.

    Args:
        margin: The conditional trips where this changes its sign.
    """

    def __init__(
        self, comm: MPI.Comm, points: LocalPoints, margin: Node, basis: Array, training: Training
    ) -> None:
        self._schedule = training.schedule
        rows = np.flatnonzero(self._schedule.updating)
        self._rows = rows[:: -(1 + len(rows) // _ROWS)]
        some = np.sort(np.random.default_rng(0).permutation(points.count)[: _SCREENED // comm.size])
        screened = points.expressions([margin], basis, some).compacted()
        ends = np.nan_to_num(self._range(screened, training.batch, KnownPaths(training.lam)))
        below = ends[1].max(axis=1, initial=-np.inf) < 0
        nearest = np.where(below[:, None], ends[1], -ends[0])
        spread = np.maximum(nearest.std(axis=1), 1e-3 * np.abs(nearest[:, 0]))
        chosen = np.flatnonzero(nearest.max(axis=1) < 0)
        chosen = chosen[np.argsort(-nearest[chosen].mean(axis=1) / spread[chosen], kind="stable")]
        count = -(-_WATCHED // (2 * comm.size))
        chosen = np.union1d(chosen[:count], chosen[:: 1 + len(chosen) // count])
        self._points = gathered(comm, points.expressions([margin], basis, some[chosen]))
        self._scales = np.concatenate(comm.allgather((2 * below[chosen] - 1) / spread[chosen]))

    def _range(self, points: PointExpressions, batch: Batch, paths: Paths) -> Array:
        """The least and the largest margin in time: (2, points, n)."""
        instants, values = Instants(self._schedule, batch, paths), PointValues(points, batch)
        ends = np.empty((2, points.count, len(batch[0])))
        for span in spans(len(batch[0]) * bool(points.count), _SAMPLES):
            with np.errstate(all="ignore"):
                index = np.arange(span.start, span.stop)
                (own,) = values(instants.at(self._rows, "update", index), index)
            ends[:, :, span] = own.min(axis=1), own.max(axis=1)
        return ends

    def read(self, batch: Batch, paths: Paths) -> Array:
        """Return how far each path passes it, in standard deviations: (n,). Not collective."""
        if not self._points.count:
            return np.full(len(batch[0]), -np.inf)
        beyond = self._range(self._points, batch, paths) * self._scales[:, None]
        return np.fmax.reduce(beyond, axis=(0, 1))
