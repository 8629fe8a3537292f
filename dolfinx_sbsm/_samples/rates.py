"""Nominal seconds per operation. They turn counts into costs that are the same on every machine."""

FLOP = 2e-11
"""Seconds for one operation in a dense matrix product."""
SMALL_FLOP = 1e-10
"""Seconds for one operation in a small dense factorisation, or in a compiled element kernel."""
ENTRY = 8e-10
"""Seconds to visit one entry of a NumPy array or of a sparse matrix."""
CALL = 1.5e-5
"""Seconds for one call into DOLFINx or PETSc."""
