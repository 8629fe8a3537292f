"""Full eigensolves of a batch of samples."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import astuple

import numpy as np

from .._common.arrays import Array, Batch, select
from .._common.errors import SolverError
from .._common.progress import Progress
from .._discrete.counts import OperationCounts
from .._discrete.full import PetscOptions
from .._inputs.sampling import typical
from .._outputs.full_solves import Attempt, FullSolution, FullSolves
from .._reduction.pools import Pools
from .full import Eigensolver, ReferencePairs
from .matrices import assembled
from .problem import FullEigenmodel

_SPARE = 3
"""The reference has at least this many eigenvectors beyond those wanted, or half as many again."""
_OTHER_REFERENCES = 4


class Eigensolves(FullSolves):
    """Full eigensolves. A state has a row for each eigenfunction; the output is the eigenvalues.

    Attributes:
        reference: The eigenpairs that eigenfunctions are signed like, if any.
    """

    reference: ReferencePairs | None = None

    def __init__(self, solver: Eigensolver, progress: Progress) -> None:
        self.solver, count = solver, solver.wanted
        self.parts = [slice(k, k + 1) for k in range(count)]
        super().__init__(solver.matrices.model.a, progress, count, [(1, count)])

    def solve_reference(self, pools: Pools) -> ReferencePairs:
        """Solve at the mean input, or else at one of the first samples, and keep it."""
        self.progress.phase("solving at the mean input")
        pilot = pools.pilot(_OTHER_REFERENCES)
        others = [select(pilot, slice(n, n + 1)) for n in range(len(pilot[0]))]
        spare, self.count = max(_SPARE, self.rows // 2), self.count + 1
        self.reference = self.solver.reference([typical(pools.source), *others], spare)
        return self.reference

    def _attempts(self, batch: Batch, guesses: Array | None, trusted: bool) -> Iterator[Attempt]:
        for n in range(len(batch[0])):
            before = astuple(self.model.operations)
            try:
                pairs = self.solver.solve(select(batch, slice(n, n + 1)))
            except SolverError as error:
                yield SolverError(str(error))
                continue
            pairs = self.solver.oriented(pairs, self.reference) if self.reference else pairs
            state = self.solver.matrices.expanded(pairs.vectors[:, : self.rows])[0].T
            operations = np.subtract(astuple(self.model.operations), before)
            yield FullSolution(state, [pairs.values[None, : self.rows]], True, operations)

    def _assumed(self) -> OperationCounts:
        return OperationCounts(matrices=2, solves=20 + 2 * self.rows)


@contextmanager
def eigensolves(
    model: FullEigenmodel, petsc: PetscOptions, progress: Progress
) -> Iterator[Eigensolves]:
    """Open the full solves of an eigenproblem. Collective."""
    with assembled(model, petsc) as matrices:
        yield Eigensolves(Eigensolver(matrices), progress)
