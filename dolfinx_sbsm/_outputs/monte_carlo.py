"""The reference: one full solve per sample."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from .._common.errors import SolverError, warn
from .._common.parallel import total
from .._common.progress import Progress
from .._common.resources import require_memory
from .._discrete.forms import Forms
from .._discrete.full import full_solver
from .._discrete.model import Model
from .._inputs.sampling import make_source
from .._problem.statement import Statement, check_problem, freeze
from .._samples.arrays import Array, select, spans
from .._samples.sources import BLOCK, Source
from .functional import functional_form
from .probe import Probe
from .times import is_history, rows_at


def monte_carlo(
    problem: Statement,
    outputs: Sequence[Any],
    num_samples: int | None = None,
    seed: int | None = 0,
    samples: Mapping[Any, Any] | None = None,
    time: Any = None,
    *,
    sampler: str = "random",
    petsc_options: Mapping[str, Any] | None = None,
    petsc_options_prefix: str | None = None,
    progress: bool | None = None,
) -> Array:
    """Solve the problem in full at the samples that `Solver.solve` would use. Collective.

    The forms are compiled once, and the matrix and its symbolic factorisation are reused.

    Args:
        problem: What to solve.
        outputs: A list of points and functionals.
        num_samples: As in `Solver.solve`; give this or `samples`.
        seed: As in `Solver.solve`.
        samples: As in `Solver.solve`.
        time: One time point (the last when left out), a sequence of them, or "all".
        sampler: As in `Solver.solve`.
        petsc_options: As in `Solver`.
        petsc_options_prefix: As in `Solver`.
        progress: As in `Solver`.

    Returns:
        Shape (N, len(outputs)), or (N, times, len(outputs)) for several times. A point of a
        vector or mixed space takes one column per component. A sample whose Newton iteration
        diverges gives NaN and a warning.
    """
    model = freeze(check_problem(problem))
    forms = model.forms
    if num_samples is None and samples is None:
        raise ValueError("monte_carlo needs num_samples or samples: it solves once for each.")
    if not isinstance(outputs, list | tuple | np.ndarray) or not len(outputs):
        raise TypeError("outputs must be a list of points and functionals, such as [(0.5, 0.5)].")
    source = make_source(forms.space.comm, problem.inputs, num_samples, seed, sampler, samples)
    rows = rows_at([row.level for row in forms.rows], time)
    values = solve_outputs(
        model, outputs, source, rows, (petsc_options, petsc_options_prefix), progress
    )
    return values if is_history(time) else values[:, 0]


def solve_outputs(
    model: Model,
    outputs: Sequence[Any],
    source: Source,
    rows: list[int],
    petsc: tuple[Any, Any],
    shown: bool | None,
) -> Array:
    """The outputs at some rows for each sample: (N, rows, columns). Collective."""
    forms, comm = model.forms, model.comm
    readers, widths = zip(*(_reader(forms, output) for output in outputs), strict=True)
    shape = (source.count, len(rows), sum(widths))
    require_memory(
        comm,
        8.0 * np.prod(shape, dtype=float),
        "These outputs",
        "Ask for fewer samples or outputs.",
    )
    values, failures = np.full(shape, np.nan), []
    progress = Progress(comm, shown)
    with full_solver(model, *petsc) as full:
        for span in spans(source.count, BLOCK):
            batch = source.rows(span)
            for n in range(span.start, span.stop):
                equation = full.equation(select(batch, slice(n - span.start, n - span.start + 1)))
                try:
                    x = full.solve(equation)
                except SolverError as error:
                    failures.append(str(error))
                    if full.model.linear or len(failures) == n + 1 == min(source.count, 16):
                        raise SolverError(f"Sample {n}: {error}") from None
                    continue
                for i, row in enumerate(rows):
                    equation.sample.load(0, row, level=True)
                    values[n, i] = np.concatenate([read(x[row]) for read in readers])
                progress.count("full solves", n + 1, source.count)
    if failures:
        warn(
            f"{len(failures)} of {source.count} full solves did not converge, and give NaN. "
            + failures[0]
        )
    return values


def _reader(forms: Forms, output: Any) -> tuple[Callable[[Array], Array], int]:
    """The output as a function of the dofs, and its number of columns."""
    if not isinstance(output, ufl.Form | ufl.core.expr.Expr):
        probe = Probe(forms.space.V, output)
        return lambda x: probe(x[:, None]).ravel(), int(np.prod(probe.shape))
    form = fem.form(functional_form(forms, output))

    def read(x: Array) -> Array:
        forms.unknowns[0].x.array[:] = x
        return total(forms.space.comm, [fem.assemble_scalar(form)])

    return read, 1
