"""From the modes that all eigenfunctions share to a few for each, which a solution keeps."""

import numpy as np

from .._common.arrays import Array, Batch
from .._modes.basis import tails
from .._samples.pencil import Eigensurrogate, Pencil
from .._samples.sources import Drawn, Source
from .._samples.surrogate import Envelope
from .full import Eigensolver, ReferencePairs
from .measure import solved_by

_SHARE = 1.5
"""An eigenfunction is cut to this multiple of rtol: the shared modes are no closer to it."""
_STILL = 1e-7
"""An eigenfunction whose fluctuation is below this share of its size does not vary."""
_NEIGHBOURS = 2
"""The reference's eigenvectors this far from its own are kept, for crossings that are rare."""


def surrogate_of(
    full: Eigensolver,
    pencil: Pencil,
    vectors: Array,
    pilot: Batch,
    reference: ReferencePairs,
    source: Source,
    rtol: float,
) -> tuple[Eigensurrogate, list[Array]]:
    """The surrogate, and each eigenfunction's modes (1, dofs, rank), orthonormal. Collective."""
    matrices = full.matrices
    whole = matrices.expanded(vectors)
    values, coordinates = solved_by(pencil, full, pilot)
    coordinates = coordinates[np.isfinite(values).all(axis=1)]
    squares, axes = matrices.comm.bcast(np.linalg.eigh(matrices.space.grams(whole).sum(axis=0)))
    root = np.sqrt(squares.clip(1e-15 * squares[-1]))
    maps, modes = [], []
    for k in range(pencil.count):
        z = coordinates[:, :, k] @ (axes * root)
        variance = max(np.sum(z.var(axis=0)), _STILL**2 * np.sum(z[0] ** 2))
        allowed = (_SHARE * rtol) ** 2 * variance
        own = pencil.lower + k
        near = (axes * root)[max(pencil.lower, own - _NEIGHBOURS) : own + _NEIGHBOURS + 1]
        near = near * np.sqrt(variance) / np.linalg.norm(near, axis=1, keepdims=True)
        _, sizes, directions = np.linalg.svd(np.vstack([z / np.sqrt(len(z)), near]), False)
        kept = matrices.comm.bcast(directions[: max(1, np.sum(tails(sizes**2) > allowed))].T)
        maps.append((axes * root) @ kept)
        modes.append(whole @ ((axes / root) @ kept))
    surrogate = Eigensurrogate(
        [],
        np.empty(0),
        np.ones(sum(m.shape[1] for m in maps) + pencil.count),
        reference.sample,
        Envelope.around(pilot),
        isinstance(source, Drawn),
        np.nan,
        pencil=pencil,
        maps=maps,
    )
    return surrogate, modes
