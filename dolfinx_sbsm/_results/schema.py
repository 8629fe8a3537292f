"""The records that a solution file may hold, as HDF5 groups. docs/file-format.md describes them."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from .._accuracy.errors import Weights
from .._accuracy.faults import Faults
from .._accuracy.held_out import HeldOut, HeldOutPaths
from .._common.progress import Step
from .._format.codec import Record, decode, encode
from .._surrogate import schema
from .expansion import Posterior, SolveInfo, Summary
from .fingerprint import Fingerprint
from .layout import Layout
from .older_files import FirstFingerprint
from .sample_set import Declared
from .spectrum import Spectrum

if TYPE_CHECKING:
    import h5py

FORMAT = "dolfinx_sbsm"

RECORDS = schema.RECORDS | {
    "Declared": Record.of(Declared, "signature rows values truth ours errors constant"),
    "Facts": Record.of(
        SolveInfo,
        "method rtol converged error_estimate history full_solves outputs planned posterior",
    ),
    "Faults": Record.of(Faults, "unsolved negative more"),
    "Fingerprint": Record.of(FirstFingerprint, "sample state inputs residual size"),
    "HeldOut": Record.of(HeldOut, "batch coefficients weights errors spares"),
    "HeldOutPaths": Record.of(
        HeldOutPaths, "batch coefficients weights errors spares courses ends paths"
    ),
    "Layout": Record.of(Layout, "x cells dofs permutations coordinate_element element"),
    "Posterior": Record.of(Posterior, "effective_samples log_evidence likelihood_error note"),
    "Sketch": Record.of(Fingerprint, "samples state inputs residuals scales switches"),
    "Spectrum": Record.of(
        Spectrum, "ranks rank truth ours shares errors function_errors constant fingerprint after"
    ),
    "Step": Record.of(Step, "rank eps_global error_estimate iterations seconds"),
    "Summary": Record.of(Summary, "label mean std error constant"),
    "Weights": Record.of(Weights, "values drawn"),
}


def write(parent: h5py.Group, name: str, record: object) -> None:
    """Store a record as a group: its arrays, and the dataset "json" that says how they nest."""
    group, (text, arrays) = parent.create_group(name), encode(record, RECORDS)
    for key, values in [*enumerate(arrays), ("json", np.frombuffer(text.encode(), np.uint8))]:
        group.create_dataset(str(key), data=values, fletcher32=values.size > 0 and values.ndim > 0)


def read(group: h5py.Group) -> Any:
    """The inverse of `write`."""
    return decode(group["json"][...].tobytes(), lambda key: group[str(key)][...], RECORDS)
