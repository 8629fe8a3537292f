"""PDEs with random inputs in DOLFINx, by the sample-based spectral method."""

from . import _stack  # noqa: F401  (first, to explain a missing or unsupported DOLFINx)

# isort: split
from . import covariance
from ._analysis.time_derivative import Dt
from ._common.errors import AccuracyWarning, SolverError
from ._discrete.data import dirichletbc
from ._driver.monte_carlo import monte_carlo
from ._driver.solver import Solver, load
from ._eigen.problem import StochasticEigenproblem
from ._inputs.inputs import BrownianMotion, RandomField, RandomProcess, RandomVariable
from ._inputs.karhunen_loeve import KarhunenLoeveField
from ._inputs.series import TimeSeries
from ._modes.problem import StochasticProblem
from ._outputs.kinds import (
    Derived,
    Eigenvalue,
    Field,
    Maximum,
    Minimum,
    Point,
    Reaction,
    TimeIntegral,
)
from ._outputs.statistics import CVaR, Mean, Probability, Std
from ._problem.stages import Repeat, Stage
from ._results.solution import Solution

__version__ = "0.1.0"

__all__ = [
    "AccuracyWarning",
    "BrownianMotion",
    "CVaR",
    "Derived",
    "Dt",
    "Eigenvalue",
    "Field",
    "KarhunenLoeveField",
    "Maximum",
    "Mean",
    "Minimum",
    "Point",
    "Probability",
    "RandomField",
    "RandomProcess",
    "RandomVariable",
    "Reaction",
    "Repeat",
    "Solution",
    "Solver",
    "SolverError",
    "Stage",
    "Std",
    "StochasticEigenproblem",
    "StochasticProblem",
    "TimeIntegral",
    "TimeSeries",
    "covariance",
    "dirichletbc",
    "load",
    "monte_carlo",
]


def __getattr__(name: str) -> object:
    """Import `plot` on first use, as matplotlib is optional."""
    if name == "plot":
        return __import__(f"{__name__}.plot", fromlist=[name])
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
