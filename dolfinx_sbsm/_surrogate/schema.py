"""The stored records of a reduced model and its outputs. docs/file-format.md describes them."""

from .._format.codec import Record
from .._samples.formula import Formula
from .._samples.history import InternalVariables
from .._samples.marched.equations import ReducedStage
from .._samples.marched.forms import Form, Rule, Term
from .._samples.marched.outputs import PathComposite, PathIntegrals, PathProbe, PathValues
from .._samples.marched.points import NodalHistory, PointExpressions, Sparse
from .._samples.marched.schedule import Schedule
from .._samples.marched.system import MarchedSurrogate, MarchedSystem
from .._samples.pencil import Eigensurrogate, Pencil, ReducedForm
from .._samples.stepped import StepInputs, SteppedSystem
from .._samples.surrogate import Envelope, Surrogate
from .._samples.system import ReducedSystem
from .._samples.terms import Coefficient, Cubature, Feature, Polynomial
from .._symbolic.graph import Symbol
from .outputs import Combined, Linear, Sums, Values

_SYSTEM = "constant matrix polynomials cubatures reference offset tolerance centre"
_SURROGATE = "systems leading scales reference envelope drawn error"
_PATH = "rows width over_time"

RECORDS = {
    "Coefficient": Record.of(Coefficient, "node tables scale"),
    "Combined": Record.of(Combined, "shape signs formula parts"),
    "Cubature": Record.of(Cubature, "outputs tests tables shift single"),
    "Eigensurrogate": Record.of(Eigensurrogate, f"{_SURROGATE} pencil maps"),
    "Envelope": Record.of(Envelope, "centre spread decorrelation limits"),
    "Feature": Record.of(Feature, "scalar inputs coefficient"),
    "Feed": Record.of(StepInputs, "steps reads nodes"),
    "Formula": Record.of(Formula, "function weights"),
    "Linear": Record.of(Linear, "shape signs matrix"),
    "Marching": Record.of(InternalVariables, "updates shared steps"),
    "Operator": Record.of(ReducedForm, "matrix polynomials cubatures"),
    "Pencil": Record.of(Pencil, "a m shift count lower kernel core tolerance after columns"),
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
    "Symbol": Record.of(Symbol, "kind number gradients component side part"),
    "System": Record.of(ReducedSystem, _SYSTEM),
    "Values": Record.of(Values, "shape signs nodes tables"),
} | {
    "Form": Record.of(Form, "size terms rules"),
    "MarchedSurrogate": Record.of(
        MarchedSurrogate, f"{_SURROGATE} system pilot max_rank gram fields"
    ),
    "MarchedSystem": Record.of(
        MarchedSystem, "schedule stages sample reference tolerance single reach rescued"
    ),
    "NodalHistory": Record.of(NodalHistory, "starts updates"),
    "PathComposite": Record.of(PathComposite, f"{_PATH} formula parts"),
    "PathIntegrals": Record.of(PathIntegrals, f"{_PATH} schedule staged forms"),
    "PathProbe": Record.of(PathProbe, f"{_PATH} matrix"),
    "PathValues": Record.of(PathValues, f"{_PATH} schedule points places sign"),
    "PointExpressions": Record.of(PointExpressions, "nodes count tables bases history"),
    "Rule": Record.of(Rule, "points tests"),
    "Schedule": Record.of(
        Schedule, "times scheme differences processes updates decays shares series"
    ),
    "Sparse": Record.of(Sparse, "data indices indptr width"),
    "Stage": Record.of(ReducedStage, "form given start stop kinds group"),
    "Term": Record.of(Term, "signal slot polynomial course modes"),
}
