"""Plain records (dataclasses of arrays) as HDF5 groups, with no pickle."""

from __future__ import annotations

import dataclasses
import json
from typing import TYPE_CHECKING, Any

import numpy as np

from .._accuracy.faults import Faults
from .._common.progress import Step
from .._samples import graph
from .._samples.surrogate import Envelope, Surrogate
from .._samples.system import System
from .._samples.terms import Cubature, Feature, Polynomial
from .expansion import Facts
from .fingerprint import Fingerprint

if TYPE_CHECKING:
    import h5py

# The names and fields of these classes are part of the file format.
_RECORDS: dict[str, Any] = {
    kind.__name__: kind
    for kind in (
        Cubature,
        Envelope,
        Facts,
        Faults,
        Feature,
        Fingerprint,
        Polynomial,
        Step,
        Surrogate,
        System,
        graph.Symbol,
    )
}


def write_array(group: h5py.Group, name: str, values: Any) -> None:
    """A dataset with a checksum."""
    values = np.asarray(values)
    group.create_dataset(name, data=values, fletcher32=values.size > 0 and values.ndim > 0)


def write(parent: h5py.Group, name: str, record: Any) -> None:
    """Store a record as a group: its arrays, and the dataset "json" that says how they nest."""
    group = parent.create_group(name)

    def encoded(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            key = str(len(group))
            write_array(group, key, value)
            return {"array": key}
        if isinstance(value, graph.Node):
            return {"graph": graph.to_list(value)}
        if type(value).__name__ in _RECORDS:
            names = getattr(value, "_fields", None) or [f.name for f in dataclasses.fields(value)]
            return {
                "record": type(value).__name__,
                "fields": {n: encoded(getattr(value, n)) for n in names},
            }
        if isinstance(value, dict):
            return {"pairs": [[encoded(k), encoded(v)] for k, v in value.items()]}
        if isinstance(value, list | tuple):
            return {type(value).__name__: [encoded(item) for item in value]}
        return value.item() if isinstance(value, np.generic) else value

    write_array(group, "json", np.frombuffer(json.dumps(encoded(record)).encode(), np.uint8))


def read(group: h5py.Group) -> Any:
    """The inverse of `write`."""

    def decoded(value: Any) -> Any:
        match value:
            case {"array": key}:
                return group[key][...]
            case {"graph": items}:
                return graph.from_list(items)
            case {"record": kind, "fields": fields}:
                return _RECORDS[kind](**{name: decoded(item) for name, item in fields.items()})
            case {"pairs": pairs}:
                return {decoded(k): decoded(v) for k, v in pairs}
            case {"list": items}:
                return [decoded(item) for item in items]
            case {"tuple": items}:
                return tuple(decoded(item) for item in items)
        return value

    return decoded(json.loads(group["json"][...].tobytes()))
