"""`Solver.minimize`: from the user's statistics and Constants to a search, and its answer."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from .._analysis.checks import holds
from .._common.arrays import Array
from .._common.checks import holds_ufl, whole_number
from .._common.errors import warn
from .._common.parallel import collective_errors
from .._discrete.ensemble import preparing
from .._inputs.sampling import Seed, draw, make_source
from .._outputs.binding import expressions_of, inputs_for
from .._outputs.full_solves import FullSolves
from .._outputs.statistics import Constraint, Statistic
from .._problem.design import checked_bounds, variable_for
from .._problem.statement import Statement
from .._results import summary
from .._samples.sources import Drawn, Purpose
from .._statistics.design.criterion import CONFIDENCE, Criterion
from .._statistics.design.search import DesignSearch, Optimum, Space
from .._statistics.estimators import Estimate
from .checks import check_copies, check_ranks, require_room_to_solve
from .eigen_run import EigenRun
from .equation_run import EquationRun
from .frozen import Table, frozen_with, run_of
from .leader import led
from .response import ReducedResponse, on_modes
from .run import Settings

type Values = dict[fem.Constant, float]

_PURPOSE = Purpose(demand=4000, sparing=True, smooth=True)


@dataclass(frozen=True)
class Task:
    """The arguments of `Solver.minimize`, unchecked."""

    objective: Statistic | Callable[[Values], float]
    over: Mapping[fem.Constant, tuple[float, float]]
    subject_to: Iterable[Constraint] | Constraint
    seed: Seed | None
    max_solves: int


class Objective(float):
    """A number that also has the `value`, `low` and `high` of its estimate."""

    value: float
    low: float
    high: float


@dataclass(frozen=True)
class Design:
    """The best design that was found.

    Attributes:
        values: That of each Constant.
        constraints: An estimate of each one's statistic, from fresh samples and full solves.
        converged: Whether the search has settled, with each estimate within its limit. If not,
            `note` says why.
    """

    values: Values
    objective: Objective
    constraints: list[Estimate]
    converged: bool
    full_solves: int
    note: str

    def __str__(self) -> str:
        lines = [
            ("values", ", ".join(f"{value:.6g}" for value in self.values.values())),
            ("objective", f"{self.objective:.6g}"),
            *((f"constraint {i}", _text(found)) for i, found in enumerate(self.constraints)),
            ("full solves", f"{self.full_solves:,}"),
            ("converged", "yes" if self.converged else f"NO. {self.note}"),
        ]
        return summary.text("Design", lines)


def _text(found: Estimate) -> str:
    return f"{found.value:.5g} ({100 * CONFIDENCE:g}% interval {found.low:.5g} to {found.high:.5g})"


class _Designing(ReducedResponse):
    """The response of all statistics' outputs, which also calls an objective function."""

    def __init__(
        self, run: EquationRun | EigenRun, solves: FullSolves, source: Drawn, task: Task
    ) -> None:
        super().__init__(run, solves, source, "minimize", purpose=_PURPOSE)
        self._task = task

    def cost(self, design: Array) -> float:
        """Call the user's function on every rank. The Constants hold the design meanwhile."""
        values = dict(zip(self._task.over, design.tolist(), strict=True))
        held = {constant: constant.value.copy() for constant in values}
        assert callable(self._task.objective)
        try:
            for constant, number in values.items():
                constant.value = number
            with collective_errors(self._model.comm):
                cost = np.asarray(self._task.objective(dict(values)))
                if cost.size != 1 or cost.dtype.kind not in "iufc" or not np.isfinite(cost).all():
                    raise ValueError(
                        f"The objective must return one finite number, and gave {cost!r:.60} at "
                        f"{design}. Narrow the bounds. For UFL, pass Mean(...) as the objective."
                    )
        finally:
            for constant, value in held.items():
                constant.value = value
        return float(cost.real.item())


def _checked(task: Task) -> tuple[list[Statistic], list[Constraint]]:
    """Return the objective, if it is a statistic, with those of the constraints; and the latter."""
    given, objective = task.subject_to, task.objective
    constraints = list(given) if isinstance(given, Iterable) else [given]
    if not all(isinstance(one, Constraint) for one in constraints):
        raise TypeError(
            "subject_to must list statistics with their limits, such as "
            "[Probability(stress, 250e6) <= 1e-6]."
        )
    if not (isinstance(objective, Statistic) or (callable(objective) and not holds_ufl(objective))):
        raise TypeError(
            "The objective must be a statistic, such as Mean(mass), or a function of the dict of "
            f"the Constants' values, not a {type(objective).__name__}."
        )
    statistics = [objective] if isinstance(objective, Statistic) else []
    if not (statistics or constraints):
        raise ValueError(
            "Neither the objective nor a constraint is a statistic, so the problem plays no part. "
            "Add one, or use scipy.optimize."
        )
    return statistics + [one.statistic for one in constraints], constraints


def minimize(
    problem: Statement, settings: Settings, task: Task, ensemble: MPI.Comm | None
) -> Design:
    """See `Solver.minimize`. Collective."""
    comm, mesh = problem.comm, problem.inputs[0]._mesh
    with preparing(ensemble):
        with collective_errors(comm):
            statistics, constraints = _checked(task)
            bounds = checked_bounds(task.over, problem._posed.t)
            max_solves = whole_number("max_solves", task.max_solves)
        outputs = list({id(one.output): one.output for one in statistics}.values())
        variables = [
            variable_for(c, pair, mesh) for c, pair in zip(task.over, bounds.T, strict=True)
        ]
        wider = problem._varied(variables)
        read = [e for output in outputs for e in expressions_of(output)]
        for k, (constant, variable) in enumerate(zip(task.over, variables, strict=True)):
            if not (wider._has(variable) or any(holds(e, constant) for e in read)):
                raise ValueError(
                    f"Constant {k} of over, with the bounds {task.over[constant]}, is not in the "
                    "problem or in an output, so changing it changes nothing. Write those in the "
                    "Constant itself: not in its value, nor in a Function interpolated from it."
                )
        source = make_source(
            comm, inputs_for(problem.inputs, outputs), 1, task.seed, "random", None
        )
        assert isinstance(source, Drawn)
        inputs = inputs_for(wider.inputs, outputs)
        table = Table(frozen := frozen_with(wider, inputs), outputs, "minimize")
        places = []
        for one in statistics:
            i = [output is one.output for output in outputs].index(True)
            column = table.column(i, one.time, one.component)
            places.append(table.places(i, one.time)[0, column])
        picked = table.picked(np.array(places), "outputs of the design")
        run = run_of(frozen, replace(on_modes(settings), outputs=[picked]))
        require_room_to_solve(frozen)
    limits = [(one.limit, one.sense) for one in constraints]
    numbers = bounds.tolist(), limits, places, [one._measure for one in statistics], max_solves
    everyone = check_ranks(comm, ensemble, "minimize", numbers)
    check_copies(ensemble, frozen, settings.petsc, {"samples": source, "outputs": outputs})
    generator, first = np.random.default_rng(source.seed), len(statistics) - len(constraints)
    criteria = [
        Criterion(one._measure, k, source, generator, *(limits[k - first] if k >= first else ()))
        for k, one in enumerate(statistics)
    ]
    space = Space(bounds, len(problem.inputs))
    start = np.nan_to_num([constant.value.real for constant in task.over])
    whole = draw(inputs, "random", 1, source.seed)
    with run.opened(whole, ensemble) as solves:
        goals = criteria[0] if first else None, criteria[first:]
        found = led(
            everyone,
            _Designing(run, solves, whole, task),
            lambda shared: DesignSearch(
                shared, source, space, goals, settings.rtol, max_solves
            ).run(start),
        )
    if note := _note(found, constraints):
        warn(f"minimize has not converged. {note}")
    values = dict(zip(task.over, found.design.tolist(), strict=True))
    objective = Objective(found.objective)
    for name in ("value", "low", "high"):
        setattr(objective, name, getattr(found.objective, name, float(objective)))
    return Design(values, objective, found.constraints, not note, solves.count, note)


def _note(found: Optimum, constraints: Sequence[Constraint]) -> str:
    """Return why a design cannot be relied on, or ""."""
    if not found.missed:
        return found.doubt
    i = found.missed[0]
    missed = (
        f"subject_to[{i}] is {found.constraints[i].value:.5g}, and its limit is "
        f"{constraints[i].limit:.5g}."
    )
    if not found.feasible:
        return (
            f"No feasible design was found within the bounds. At the nearest, {missed} Widen the "
            f"bounds, or relax the limit. {found.doubt}"
        ).rstrip()
    cause = (
        found.doubt or "The checks by full solves did not settle: raise max_solves, or lower rtol."
    )
    return f"At this design, {missed} {cause}"
