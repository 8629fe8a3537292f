"""What `Solver.solve` and `monte_carlo` check before the first solve."""

from collections.abc import Mapping

from mpi4py import MPI

from petsc4py import PETSc

from .._common.resources import require_memory
from .._discrete.digest import Digest
from .._discrete.model import Model
from .._discrete.team import require_copies
from .._eigen.problem import Eigenmodel
from .._outputs.monte_carlo import PetscOptions

_STATES = 4
"""A full solve and its reading hold about this many copies of each vector that it finds."""


def require_room_to_solve(frozen: Model | Eigenmodel) -> None:
    """Refuse a problem of which not even one sample's solution fits in memory. Collective."""
    if isinstance(frozen, Eigenmodel):
        space, count = frozen.a.space, frozen.wanted
        size = 8.0 * _STATES * count * (space.entries + count)
        require_memory(space.comm, size, f"{count:,} eigenfunctions", "Lower count.")
    else:
        size, mend = (
            8.0 * _STATES * frozen.space.entries,
            "Use fewer time points, or more machines.",
        )
        require_memory(frozen.comm, size, "One sample's solution at all time points", mend)


def check_copies(
    ensemble: MPI.Comm | None,
    frozen: Model | Eigenmodel,
    petsc: PetscOptions,
    arguments: Mapping[str, object],
) -> None:
    """Refuse an ensemble whose copies differ in their problem or arguments. Collective over it.

    Args:
        arguments: All else that the work depends on, by its name in the message.
    """
    if ensemble is None:
        return
    model = frozen.a if isinstance(frozen, Eigenmodel) else frozen
    digest, (options, prefix) = Digest(model.forms), petsc
    digests = digest.of_problem(model.linear)
    if isinstance(frozen, Eigenmodel):
        digests["form m"] = Digest(frozen.m.forms).of_form()
        digests["count"] = digest.of(frozen.wanted)
    database = PETSc.Options(prefix).getAll() if prefix else {}
    digests["PETSc options"] = digest.of([options or {}, database])
    digests |= {name: digest.of(value) for name, value in arguments.items()}
    require_copies(ensemble, model.comm, digests)
