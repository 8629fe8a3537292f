"""`monte_carlo`: the reference, one full solve for each sample."""

from collections.abc import Mapping, Sequence

from mpi4py import MPI

import numpy as np
import numpy.typing as npt

from .._common.arrays import Array
from .._common.errors import NOT_FINITE_ADVICE, warn
from .._common.parallel import collective_errors
from .._common.progress import Progress
from .._common.real_view import scalars
from .._discrete.ensemble import agreed, check_ensemble, preparing
from .._eigen.outputs import of_eigenvalues
from .._eigen.problem import FullEigenmodel
from .._eigen.solves import eigensolves
from .._inputs.inputs import RandomInput
from .._inputs.sampling import make_source, typical
from .._outputs.binding import inputs_for, listed
from .._outputs.full_solves import equation_solves
from .._outputs.kinds import Output
from .._outputs.quantities import Quantity
from .._outputs.times import Time, has_time_axis, rows_for
from .._problem.statement import Statement, check_problem
from .checks import check_copies, checked_petsc, require_room_to_solve
from .frozen import bound, frozen_with, levels_of


def monte_carlo(
    problem: Statement,
    outputs: Sequence[Output],
    num_samples: int | None = None,
    seed: int | np.random.Generator | np.random.SeedSequence | None = 0,
    samples: Mapping[RandomInput, npt.ArrayLike] | None = None,
    time: Time = None,
    *,
    sampler: str = "random",
    petsc_options: Mapping[str, object] | None = None,
    petsc_options_prefix: str | None = None,
    progress: bool | None = None,
    ensemble: MPI.Comm | None = None,
) -> Array:
    """Solve the problem in full at the samples that `Solver.solve` would use. Collective.

    The forms are compiled once, and the matrix and its symbolic factorisation are reused.

    Args:
        problem: What to solve.
        outputs: A list of points, functionals and other outputs, but no `Field`.
        num_samples: As in `Solver.solve`; give this or `samples`.
        seed: As in `Solver.solve`.
        samples: As in `Solver.solve`.
        time: One time point (the last when left out), a sequence of them, or "all".
        sampler: As in `Solver.solve`.
        petsc_options: As in `Solver`.
        petsc_options_prefix: As in `Solver`.
        progress: As in `Solver`.
        ensemble: As in `Solver`.

    Returns:
        Shape (N, len(outputs)), or (N, times, len(outputs)) for several times. A vector output
        takes one column per component. A sample whose Newton iteration diverges gives NaN and a
        warning.
    """
    comm = check_problem(problem).comm
    if num_samples is None and samples is None:
        raise ValueError("monte_carlo needs num_samples or samples: it solves once for each.")
    if not (wanted := listed(outputs)):
        raise TypeError("outputs must be a list of points and functionals, such as [(0.5, 0.5)].")
    seed = agreed(seed, check_ensemble(ensemble))
    shown = Progress(comm, progress, ensemble)
    with preparing(ensemble):
        with collective_errors(comm):
            petsc = checked_petsc(petsc_options, petsc_options_prefix)
        inputs = inputs_for(problem.inputs, wanted)
        source = make_source(comm, inputs, num_samples, seed, sampler, samples)
        levels = levels_of(frozen := frozen_with(problem, inputs), time)
        quantities = [bound(frozen, output) for output in wanted]
        if any(quantity.nodes for quantity in quantities):
            raise TypeError(
                "monte_carlo would hold N × dofs numbers for a Field. Take a Point or a "
                "Maximum of it, or use Solver(problem, method='full', outputs=...)."
            )
        require_room_to_solve(frozen)
    check_copies(ensemble, frozen, petsc, {"samples": source, "outputs": wanted, "time": time})
    if isinstance(frozen, FullEigenmodel):
        with frozen.a.shared(ensemble), eigensolves(frozen, petsc, shown) as eigen:
            values = eigen.values(source)[0][:, 0]
            return np.hstack([of_eigenvalues(quantity, values)[:, 0] for quantity in quantities])
    read = [(q, rows_for(levels, time, bool(q.over_time))) for q in quantities]
    with (
        frozen.shared(ensemble),
        equation_solves(frozen, petsc, typical(source), shown, read) as solves,
    ):
        solves.full.check_loads(source)
        tables = solves.values(source)
    for quantity, table in zip(quantities, tables, strict=True):
        _warn_if_not_finite(quantity, table, len(solves.failed))
    tables = [scalars(x, q.parts, -1) for q, x in zip(quantities, tables, strict=True)]
    times = len(rows_for(levels, time, False))
    values = np.concatenate([np.broadcast_to(x, (len(x), times, x.shape[2])) for x in tables], 2)
    return values if has_time_axis(time) else values[:, 0]


def _warn_if_not_finite(quantity: Quantity, values: Array, failed: int) -> None:
    if count := np.sum(~np.isfinite(values).all(axis=(1, 2))) - failed:
        warn(
            f"The {quantity.label} is not finite (NaN or inf) in {count:,} of "
            f"{len(values):,} samples. {NOT_FINITE_ADVICE}"
        )
