"""The stored records of a reduced model and its outputs. docs/file-format.md describes them."""

from .._format.codec import Record
from .._samples.history import InternalVariables
from .._samples.pencil import Eigensurrogate, Pencil, ReducedForm
from .._samples.stepped import StepInputs, SteppedSystem
from .._samples.surrogate import Envelope, Surrogate
from .._samples.system import ReducedSystem
from .._samples.terms import Coefficient, Cubature, Feature, Polynomial
from .._symbolic.graph import Symbol
from .outputs import Linear, Sums, Values

_SYSTEM = "constant matrix polynomials cubatures reference offset tolerance centre"
_SURROGATE = "systems leading scales reference envelope drawn error"

RECORDS = {
    "Coefficient": Record.of(Coefficient, "node tables scale"),
    "Cubature": Record.of(Cubature, "outputs tests tables shift single"),
    "Eigensurrogate": Record.of(Eigensurrogate, f"{_SURROGATE} pencil maps"),
    "Envelope": Record.of(Envelope, "centre spread decorrelation limits"),
    "Feature": Record.of(Feature, "scalar inputs coefficient"),
    "Feed": Record.of(StepInputs, "steps reads nodes"),
    "Linear": Record.of(Linear, "shape signs matrix"),
    "Marching": Record.of(InternalVariables, "updates shared steps"),
    "Operator": Record.of(ReducedForm, "matrix polynomials cubatures"),
    "Pencil": Record.of(Pencil, "a m shift count lower kernel core tolerance"),
    "Polynomial": Record.of(Polynomial, "features tensor centre mixing"),
    "SteppedSystem": Record.of(
        SteppedSystem,
        f"{_SYSTEM} constants references projections",
        feeds="step_inputs",
        marching="variables",
    ),
    "Sums": Record.of(Sums, "shape signs terms"),
    "Surrogate": Record.of(Surrogate, _SURROGATE),
    # A graph lists a symbol's fields in this order.
    "Symbol": Record.of(Symbol, "kind number gradients component side"),
    "System": Record.of(ReducedSystem, _SYSTEM),
    "Values": Record.of(Values, "shape signs nodes tables"),
}
