"""The package's own exception and warning."""

import os
import warnings

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
NOT_FINITE_ADVICE = "Look for a division by zero, or a root or logarithm of a negative number."


class SolverError(RuntimeError):
    """A PDE solve diverged, or its operator is singular."""


class AccuracyWarning(UserWarning):
    """A result is less accurate than was asked for, or its accuracy is not known."""


def warn(message: str, category: type[Warning] = AccuracyWarning) -> None:
    """Issue a warning that points at the user's line."""
    warnings.warn(message, category, skip_file_prefixes=(_PACKAGE,))
