"""What `Solver.solve` and `monte_carlo` check before the first solve."""

from collections.abc import Mapping
from contextlib import suppress
from typing import cast

from mpi4py import MPI

from petsc4py import PETSc

from .._common.parallel import any_rank
from .._common.resources import require_memory
from .._discrete.digest import Digest
from .._discrete.ensemble import require_copies
from .._discrete.full import PetscOptions
from .._discrete.model import FullModel
from .._eigen.problem import FullEigenmodel
from .equation_run import EquationRun

_STATES = 4
"""A full solve and its reading hold about this many copies of each vector that it finds."""


def checked_petsc(options: object, prefix: object) -> PetscOptions:
    """The arguments `petsc_options` and `petsc_options_prefix`."""
    if not isinstance(prefix, str | None):
        raise TypeError(f"petsc_options_prefix must be text, such as 'sbsm_', not {prefix!r}.")
    with suppress(TypeError, ValueError):
        named = dict(cast(Mapping[str, object], options or {}))
        if all(isinstance(name, str) and len(name) > 1 for name in named):  # dict(['cg']) works
            return named, prefix
    raise TypeError(f"petsc_options must be a dict, such as {{'pc_type': 'lu'}}, not {options!r}.")


def require_room_for_outputs(run: EquationRun, count: int) -> None:
    """Refuse, before the solve, declared outputs whose values it could not keep. Collective."""
    widths = [output.quantity.width for output in run.outputs if not output.quantity.nodes]
    size = 8.0 * count * (sum(widths) + 3 * max(widths, default=0))  # a summary copies one
    require_memory(run.model.comm, size, "The declared outputs", "Declare fewer, or lower N.")


def require_room_for_eigenpairs(comm: MPI.Comm, samples: int, count: int) -> None:
    """Refuse eigenvalues that would not fit, with the copies that statistics make. Collective."""
    require_memory(
        comm,
        samples * (40.0 * count + 24),
        f"{count} eigenpairs of {samples:,} samples",
        "Solve with fewer samples, then call solution.predict(num_samples=...), which streams.",
    )


def require_room_to_solve(frozen: FullModel | FullEigenmodel) -> None:
    """Refuse a problem of which not even one sample's solution fits in memory. Collective."""
    if isinstance(frozen, FullEigenmodel):
        space, count = frozen.a.space, frozen.wanted
        size = 8.0 * _STATES * count * (space.entries + count)
        require_memory(space.comm, size, f"{count:,} eigenfunctions", "Lower count.")
    else:
        size, mend = (
            8.0 * _STATES * frozen.space.entries,
            "Use fewer time points, or more machines.",
        )
        require_memory(frozen.comm, size, "One sample's solution at all time points", mend)


def check_ranks(
    comm: MPI.Comm, ensemble: MPI.Comm | None, method: str, arguments: object
) -> MPI.Comm:
    """Refuse arguments that differ between ranks, and return all that take part. Collective."""
    everyone = comm if ensemble is None else ensemble
    if any_rank(everyone, everyone.bcast(arguments) != arguments):
        raise ValueError(f"The arguments of {method} differ between ranks. Pass the same on all.")
    return everyone


def check_copies(
    ensemble: MPI.Comm | None,
    frozen: FullModel | FullEigenmodel,
    petsc: PetscOptions,
    arguments: Mapping[str, object],
) -> None:
    """Refuse an ensemble whose copies differ in their problem or arguments. Collective over it.

    Args:
        arguments: All else that the work depends on, by its name in the message.
    """
    if ensemble is None:
        return
    model = frozen.a if isinstance(frozen, FullEigenmodel) else frozen
    digest, (options, prefix) = Digest(model.forms), petsc
    digests = digest.of_problem(model.linear)
    if isinstance(frozen, FullEigenmodel):
        digests["form m"] = Digest(frozen.m.forms).of_form()
        if frozen.after:
            digests["stages of after="] = digest.of(
                Digest(frozen.after.model.forms).of_problem(False)
            )
        digests["count"] = digest.of(frozen.wanted)
    database = PETSc.Options(prefix).getAll() if prefix else {}
    digests["PETSc options"] = digest.of([options or {}, database])
    digests |= {name: digest.of(value) for name, value in arguments.items()}
    require_copies(ensemble, model.comm, digests)
