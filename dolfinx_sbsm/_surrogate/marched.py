"""Outputs of a marched model as smooth functions of ξ, with their derivatives."""

from dataclasses import replace

import numpy as np

from .._common.arrays import Array, Batch, select, spans
from .._samples.marched.outputs import PathOutput
from .._samples.marched.schedule import KnownPaths
from .._samples.marched.system import MarchedSystem
from .outputs import STEP

_TOLERANCE, _ROUNDING = 1e-10, 1e-13
"""A step's iteration stops at this share of the fluctuation, or at that share of λ."""


class MarchedOutputs:
    """Marches tightly, in double precision."""

    def __init__(self, system: MarchedSystem, outputs: list[PathOutput]) -> None:
        tolerance = max(_TOLERANCE, _ROUNDING * np.abs(system.reference).max())
        self._loose, self._outputs = system, outputs
        self._system = replace(system, tolerance=min(tolerance, system.tolerance), single=False)

    def batch_size(self, _: int) -> int:
        """Return how many samples to take at once."""
        return self._system.batch_size

    def _paths(self, batch: Batch) -> tuple[Array, Array]:
        lam, solved = self._system.march(batch)
        if len(lost := np.flatnonzero(~solved)):  # at a jump, a root may hold only loosely
            lam[:, lost], solved[lost] = self._loose.march(select(batch, lost))
        return lam, solved

    def _read(self, batch: Batch, lam: Array) -> Array:
        values = [output.values(batch, KnownPaths(lam)) for output in self._outputs]
        return np.hstack([x.reshape(len(x), -1) for x in values])

    def values(self, batch: Batch) -> tuple[Array, Array]:
        """Return the values (n, size), and which samples have a solution."""
        lam, solved = self._paths(batch)
        return self._read(batch, lam), solved

    def jacobian(self, batch: Batch) -> tuple[Array, Array]:
        """Return the derivatives (n, size, dimension) by a complex step in each ξ, likewise."""
        lam, solved = self._paths(batch)
        values, xi = self._read(batch, lam), np.hstack(batch)
        partials = np.full((*values.shape, xi.shape[1]), np.nan)
        ends = np.cumsum([x.shape[1] for x in batch])[:-1]
        for n in np.flatnonzero(solved):
            sample = select(batch, np.array([n]))
            for span in spans(xi.shape[1], max(1, self._system.batch_size // 2)):
                steps = np.eye(span.stop - span.start, xi.shape[1], span.start)
                near = np.split(xi[n] + 1j * STEP * steps, ends, axis=1)
                paths = self._system.tangents(sample, lam[:, n : n + 1], near)
                partials[n, :, span] = self._read(near, paths).imag.T / STEP
        partials[~np.isfinite(values)] = np.nan  # no value, so no derivative
        return partials, solved
