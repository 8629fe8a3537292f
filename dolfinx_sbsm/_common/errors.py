"""The package's own exception and warning."""

import os
import warnings


class SolverError(RuntimeError):
    """A PDE solve diverged, or its operator is singular."""


class AccuracyWarning(UserWarning):
    """A result is less accurate than was asked for, or its accuracy is not known."""


def warn(message: str) -> None:
    """Issue an `AccuracyWarning` that points at the user's line."""
    warnings.warn(message, AccuracyWarning, skip_file_prefixes=(os.path.dirname(__file__),))
