"""Every record and field that a solution file may hold. docs/file-format.md describes them.

The names on the left are the format, and never change. Those on the right are the classes'.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from .._accuracy.errors import Weights
from .._accuracy.faults import Faults
from .._accuracy.held_out import HeldOut
from .._common.progress import Step
from .._samples.history import InternalVariables
from .._samples.ladder import Ladder
from .._samples.pencil import Eigensurrogate, Pencil, ReducedForm
from .._samples.stepped import StepInputs, SteppedSystem
from .._samples.surrogate import Envelope, Surrogate
from .._samples.system import ReducedSystem
from .._samples.terms import Coefficient, Cubature, Feature, Polynomial
from .._symbolic.graph import Symbol
from .expansion import SolveInfo, Summary
from .fingerprint import Fingerprint, FirstFingerprint
from .layout import Layout
from .sample_set import Declared
from .spectrum import Spectrum

FORMAT, VERSION = "dolfinx_sbsm", 4


@dataclass(frozen=True)
class Record:
    """How one class is stored.

    Attributes:
        kind: The class, which is built from its attributes as keywords.
        fields: {name in the file: attribute}.
        defaults: {name in the file: value}, for the fields that older files lack.
    """

    kind: type
    fields: Mapping[str, str]
    defaults: Mapping[str, Any] = field(default_factory=dict)

    def take_apart(self, value: object) -> dict[str, Any]:
        """The fields of an instance, by their names in the file."""
        return {name: getattr(value, attribute) for name, attribute in self.fields.items()}

    def build(self, stored: Mapping[str, Any]) -> Any:
        """The inverse of `take_apart`."""
        stored = {**self.defaults, **stored}
        return self.kind(**{attribute: stored[name] for name, attribute in self.fields.items()})


def _record(kind: type, /, **fields: str | tuple[str, Any]) -> Record:
    """Each field is `name="attribute"`, or `name=("attribute", its value in older files)`."""
    return Record(
        kind,
        {name: how if isinstance(how, str) else how[0] for name, how in fields.items()},
        {name: how[1] for name, how in fields.items() if not isinstance(how, str)},
    )


_SYSTEM: dict[str, str | tuple[str, Any]] = {
    "constant": "constant",
    "matrix": "matrix",
    "polynomials": "polynomials",
    "cubatures": "cubatures",
    "reference": "reference",
    "offset": "offset",
    "tolerance": "tolerance",
    "centre": ("centre", None),
    "ladder": ("ladder", None),
}
_SURROGATE = {
    "systems": "systems",
    "leading": "leading",
    "scales": "scales",
    "reference": "reference",
    "envelope": "envelope",
    "drawn": "drawn",
    "error": "error",
}
RECORDS = {
    "Coefficient": _record(Coefficient, node="node", tables="tables", scale="scale"),
    "Cubature": _record(
        Cubature, outputs="outputs", tests="tests", tables="tables", shift="shift", single="single"
    ),
    "Declared": _record(
        Declared,
        signature="signature",
        rows="rows",
        values="values",
        truth="truth",
        ours="ours",
        errors="errors",
        constant="constant",
    ),
    "Eigensurrogate": _record(Eigensurrogate, **_SURROGATE, pencil="pencil", maps="maps"),
    "Envelope": _record(
        Envelope, centre="centre", spread="spread", decorrelation="decorrelation", limits="limits"
    ),
    "Facts": _record(
        SolveInfo,
        method="method",
        rtol="rtol",
        converged="converged",
        error_estimate="error_estimate",
        history="history",
        full_solves=("full_solves", 0),
        outputs=("outputs", ()),
    ),
    "Faults": _record(Faults, unsolved="unsolved", negative="negative", more="more"),
    "Feature": _record(
        Feature, scalar="scalar", inputs="inputs", coefficient=("coefficient", None)
    ),
    "Feed": _record(StepInputs, steps="steps", reads="reads", nodes="nodes"),
    "Fingerprint": _record(
        FirstFingerprint,
        sample="sample",
        state="state",
        inputs="inputs",
        residual="residual",
        size="size",
    ),
    "HeldOut": _record(
        HeldOut, batch="batch", coefficients="coefficients", weights="weights", errors="errors"
    ),
    "Ladder": _record(Ladder, weights="weights", rungs="rungs"),
    "Layout": _record(
        Layout,
        x="x",
        cells="cells",
        dofs="dofs",
        permutations="permutations",
        coordinate_element="coordinate_element",
        element="element",
    ),
    "Marching": _record(InternalVariables, updates="updates", shared="shared", steps="steps"),
    "Operator": _record(
        ReducedForm, matrix="matrix", polynomials="polynomials", cubatures="cubatures"
    ),
    "Pencil": _record(
        Pencil,
        a="a",
        m="m",
        shift="shift",
        count="count",
        lower="lower",
        kernel="kernel",
        core="core",
        tolerance="tolerance",
    ),
    "Polynomial": _record(
        Polynomial, features="features", tensor="tensor", centre="centre", mixing="mixing"
    ),
    "Sketch": _record(
        Fingerprint,
        samples="samples",
        state="state",
        inputs="inputs",
        residuals="residuals",
        scales="scales",
        switches="switches",
    ),
    "Spectrum": _record(
        Spectrum,
        ranks="ranks",
        rank="rank",
        truth="truth",
        ours="ours",
        shares="shares",
        errors="errors",
        function_errors="function_errors",
        constant="constant",
        fingerprint="fingerprint",
    ),
    "Step": _record(
        Step,
        rank="rank",
        eps_global="eps_global",
        error_estimate="error_estimate",
        iterations="iterations",
        seconds="seconds",
    ),
    "SteppedSystem": _record(
        SteppedSystem,
        **_SYSTEM,
        constants="constants",
        references="references",
        projections="projections",
        feeds="feeds",
        marching="marching",
    ),
    "Summary": _record(
        Summary, label="label", mean="mean", std="std", error="error", constant="constant"
    ),
    "Surrogate": _record(Surrogate, **_SURROGATE),
    # A graph lists a symbol's fields in this order, so a new one goes last.
    "Symbol": _record(
        Symbol,
        kind="kind",
        number="number",
        gradients="gradients",
        component="component",
        side="side",
    ),
    "System": _record(ReducedSystem, **_SYSTEM),
    "Weights": _record(Weights, values="values", drawn="drawn"),
}
