"""The residual of the user's form at many samples, by the cheapest exact route."""

from .._reduction.reference import Reference
from .._samples.arrays import Array, Batch


def residuals_at(reference: Reference, x: Array, batch: Batch) -> Array:
    """R(x[:, :, n]; sample n) for each n. Collective."""
    return reference.residual(x, batch)
