"""Counts of the work that DOLFINx and PETSc have done."""

from dataclasses import dataclass


@dataclass
class OperationCounts:
    """Counts of assemblies and solves, each for one time step. Costs are forecast from them.

    Attributes:
        vectors: Assemblies of the residual.
        matrices: Assemblies of a Jacobian, each with its factorisation.
        solves: Right-hand sides solved for.
    """

    vectors: int = 0
    matrices: int = 0
    solves: int = 0
