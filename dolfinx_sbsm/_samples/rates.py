"""Nominal seconds per operation. They turn counts into costs that are the same on every machine."""

FLOP = 2e-11
"""In a dense matrix product."""
SMALL_FLOP = 1e-10
"""In the factorisation of a small dense matrix, or in a compiled element kernel."""
ENTRY = 8e-10
"""One entry of a NumPy array or of a sparse matrix."""
CALL = 1.5e-5
"""One call into DOLFINx or PETSc."""
