"""What the solution of an eigenproblem holds beyond modes and coefficients."""

from dataclasses import dataclass

import numpy as np

from .._common.arrays import Array
from .expansion import Expansion
from .fingerprint import Fingerprint


@dataclass
class Spectrum:
    """An eigenproblem's errors and ranks. Its table has each function's columns, then the values.

    Attributes:
        ranks: How many columns each eigenfunction has.
        rank: The modes of the reduced model, or the most that an eigenfunction has.
        truth: The eigenvalues of the held-out samples, by full solves: (n, count).
        ours: Theirs by the solution's method.
        shares: How much of a mean over all samples each of them stands for.
        errors: Each eigenvalue's, over its standard deviation.
        function_errors: Each eigenfunction's in L2, over its fluctuation.
        constant: Which eigenvalues do not vary.
        fingerprint: That of m; the expansion's own is that of a.
        after: That of the stages that come first, if there are any.
    """

    ranks: list[int]
    rank: int
    truth: Array
    ours: Array
    shares: Array
    errors: Array
    function_errors: Array
    constant: Array
    fingerprint: Fingerprint
    after: Fingerprint | None = None

    @property
    def count(self) -> int:
        """The number of eigenvalues."""
        return len(self.ranks)

    def columns(self, k: int) -> slice:
        """Return the columns of the coefficients that belong to eigenfunction k."""
        end = int(np.sum(self.ranks[: k + 1]))
        return slice(end - self.ranks[k], end)


@dataclass(kw_only=True)
class Eigenexpansion(Expansion):
    """An expansion whose last coefficients are the eigenvalues, paired with zero modes."""

    spectrum: Spectrum
