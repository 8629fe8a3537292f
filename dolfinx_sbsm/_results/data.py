"""The data that a solution and its views share."""

import weakref
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from .._common.arrays import Array
from .._common.errors import warn
from .._common.progress import Progress
from .._discrete.full import PetscOptions
from .._discrete.model import FullModel
from .._inputs.inputs import RandomInput
from .._outputs.full_solves import equation_solves
from .._outputs.quantities import Quantity
from .._samples.sources import Source
from .expansion import Expansion, SolveInfo
from .in_time import MarchedCoefficients, SharedCoefficients
from .sample_set import SampleSet
from .time_modes import TimeModes


@dataclass
class SolutionData:
    """All that a solution and its views are made of.

    Attributes:
        model: The problem as it was solved, unless a file was loaded without it.
        solve_again: Solves a model of it at other samples, perhaps from the modes of a solution.
        dofs: For a part of u, the dofs of the model that the modes hold.
        noise: The random noise of a posterior, if the model lacks it. Its samples are spares.
    """

    expansion: Expansion
    info: SolveInfo
    sample_set: SampleSet
    model: FullModel | None
    petsc: PetscOptions
    solve_again: Callable[[FullModel, Source, "SolutionData | None"], "SolutionData"] | None = None
    dofs: Array | None = field(default=None, kw_only=True)
    noise: RandomInput | None = field(default=None, kw_only=True)

    @property
    def problem(self) -> FullModel:
        """The model, or an error that says how to get it."""
        if self.model is None:
            raise ValueError("This query needs the problem. Pass it: load(path, comm, problem).")
        return self.model

    @property
    def worth(self) -> float:
        """The share of an independent sample that each one is worth."""
        posterior = self.info.posterior
        return posterior.effective_samples / self.sample_set.count if posterior else 1.0

    @property
    def in_time(self) -> SharedCoefficients:
        """The samples' λ at each row. What it has marched is kept with the samples."""
        expansion, sample_set = self.expansion, self.sample_set
        if not expansion.marched:
            return SharedCoefficients(sample_set)
        if sample_set.in_time is None:
            assert expansion.time_modes is not None
            own = weakref.proxy(sample_set)  # a cycle would delay freeing its memory
            sample_set.in_time = MarchedCoefficients(own, expansion.marched, expansion.time_modes)
        return sample_set.in_time

    def __post_init__(self) -> None:
        expansion = self.expansion
        if expansion.marched and expansion.time_modes is None:
            expansion.time_modes = TimeModes(self.sample_set, expansion.marched, self.info.rtol)

    def require_unmoved(self) -> None:
        """Refuse to read positions from a mesh that was moved after the solve. Collective."""
        self.expansion.require_unmoved()

    def note_omissions(self) -> None:
        """Warn that a statistic leaves out the unsolved samples."""
        if count := len(self.sample_set.faults.unsolved):
            warn(f"This statistic leaves out {count} unsolved samples of {self.sample_set.count}.")

    def in_full(self, quantity: Quantity, rows: list[int], source: Source) -> Array:
        """An output by full solves: (n, rows, width), NaN where there is none. Collective."""
        model, surrogate = self.problem, self.expansion.surrogate
        values = np.full((source.count, len(rows), quantity.width), np.nan)
        centre = surrogate.reference if surrogate else None
        with equation_solves(model, self.petsc, centre, Progress(model.comm, None)) as solves:
            for found in solves.stream(source):
                states = found.states if self.dofs is None else found.states[:, self.dofs]
                values[found.indices] = quantity.read(states, found.batch, rows)
        return quantity.finished(values)
