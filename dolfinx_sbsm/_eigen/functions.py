"""The reduced eigenproblem, with a few modes of its own for each eigenfunction."""

from dataclasses import dataclass
from functools import partial

from mpi4py import MPI

import numpy as np

from .._common.arrays import Array, Batch, lincomb
from .._common.basis import Basis, pod
from .._discrete.space import Space
from .._modes.compression import STILL
from .._outputs.full_solves import Snapshots
from .._reduction.sample_map import map_samples
from .._reduction.workspace import ReducedModel, Workspace
from .._samples.pencil import Eigensurrogate, Pencil
from .._samples.sources import Drawn, Given
from .._samples.surrogate import Envelope

_SHARE = 1.5
"""An eigenfunction is cut to this multiple of rtol: the shared modes are no closer to it."""
_NEIGHBOURS = 2
"""The reference's eigenvectors this far from its own are kept, for crossings that are rare."""


@dataclass
class ReducedEigenproblem(ReducedModel):
    """A reduced eigenproblem. Its λ are each eigenfunction's coefficients, then the eigenvalues.

    Attributes:
        functions: The modes of each eigenfunction, orthonormal in L2: (1, dofs, its rank).
        cost: The nominal seconds for one sample.
    """

    space: Space
    surrogate: Eigensurrogate
    functions: list[Array]
    cost: float

    @property
    def size(self) -> int:
        return self.surrogate.pencil.size

    @property
    def width(self) -> int:
        return len(self.surrogate.scales)

    @property
    def seconds(self) -> float:
        return self.cost

    def solve(self, batch: Batch) -> tuple[Array, Array]:
        return self.surrogate.solve(batch)

    def states(self, lam: Array) -> Array:
        return eigenfunctions(self.functions, lam)

    def project(self, snapshots: Snapshots) -> Array:
        pairs = zip(self.functions, snapshots.states, strict=True)
        own = [self.space.inner(modes, x[None], np.ones(1)).T for modes, x in pairs]
        return np.hstack([*own, snapshots.values[0][:, 0]])


def eigenfunctions(functions: list[Array], table: Array) -> Array:
    """Return the states (count, dofs, n) that each function's modes and coefficients give."""
    columns = np.split(table, np.cumsum([modes.shape[2] for modes in functions]), axis=1)
    return np.vstack([lincomb(x, lam.T) for x, lam in zip(functions, columns, strict=False)])


def solve_pencil(comm: MPI.Comm, pencil: Pencil, batch: Batch) -> tuple[Array, Array]:
    """Return `pencil.solve(batch)`, with the work shared among the ranks. Collective."""
    shape = (len(batch[0]), pencil.size, pencil.count)
    values, vectors = np.empty(shape[::2]), np.empty(shape)
    map_samples(comm, Given(batch), lambda some, _: pencil.solve(some), [values, vectors])
    return values, vectors


def reduced_eigenproblem(
    work: Workspace, pencil: Pencil, modes: Array, cost: float
) -> ReducedEigenproblem:
    """Find the POD of each eigenfunction within the pencil's modes (1, dofs, size). Collective."""
    space, pilot = work.space, work.pools.pilot()
    values, coordinates = solve_pencil(work.comm, pencil, pilot)
    coordinates = coordinates[np.isfinite(values).all(axis=1)]
    basis = Basis(work.comm, partial(space.inner, weights=np.ones(1)), space.zeros(0))
    basis.extend(modes / np.sqrt(space.squares(modes).sum(axis=0)))
    in_basis, maps, functions = basis.project(modes), [], []
    for k in range(pencil.count):
        z, own = coordinates[:, :, k] @ in_basis, pencil.lower + k
        variance = max(np.sum(z.var(axis=0)), STILL**2 * np.sum(z[0] ** 2))
        near = in_basis[max(pencil.lower, own - _NEIGHBOURS) : own + _NEIGHBOURS + 1]
        near = near * np.sqrt(variance) / np.linalg.norm(near, axis=1, keepdims=True)
        found = pod(work.comm, np.vstack([z / np.sqrt(len(z)), near]))
        kept = found.axes[:, : max(1, found.rank((_SHARE * work.rtol) ** 2 * variance))]
        maps.append(in_basis @ kept)
        functions.append(basis.reconstruct(kept.T))
    surrogate = Eigensurrogate(
        [],
        np.empty(0),
        np.ones(sum(m.shape[1] for m in maps) + pencil.count),
        work.sample,
        Envelope.around(pilot),
        isinstance(work.source, Drawn),
        np.nan,
        pencil=pencil,
        maps=maps,
    )
    # Rounding may have turned each copy's modes its own way.
    surrogate, functions, cost = work.model.ensemble_comm.first(
        lambda: (surrogate, functions, cost)
    )
    return ReducedEigenproblem(space, surrogate, functions, cost)
