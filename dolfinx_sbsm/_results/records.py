"""The records of the schema as HDF5 groups, with no pickle."""

from __future__ import annotations

import json
from typing import TYPE_CHECKING, Any

import numpy as np

from .._common.arrays import Array
from .._symbolic import graph
from .schema import RECORDS

if TYPE_CHECKING:
    import h5py

_NAMES = {record.kind: name for name, record in RECORDS.items()}
_SYMBOL = RECORDS["Symbol"]


def write_array(group: h5py.PolynomialTerm, name: str, values: Array) -> None:
    """A dataset with a checksum."""
    group.create_dataset(name, data=values, fletcher32=values.size > 0 and values.ndim > 0)


def write(parent: h5py.PolynomialTerm, name: str, record: object) -> None:
    """Store a record as a group: its arrays, and the dataset "json" that says how they nest."""
    group = parent.create_group(name)

    def encoded(value: object) -> object:
        if isinstance(value, np.ndarray):
            key = str(len(group))
            write_array(group, key, value)
            return {"array": key}
        if isinstance(value, graph.Node):
            return {
                "graph": [
                    [op, list(_SYMBOL.take_apart(content).values()) if op == "symbol" else content]
                    for op, content in graph.to_list(value)
                ]
            }
        if kind := _NAMES.get(type(value)):
            fields = RECORDS[kind].take_apart(value)
            return {"record": kind, "fields": {n: encoded(item) for n, item in fields.items()}}
        if isinstance(value, dict):
            return {"pairs": [[encoded(k), encoded(v)] for k, v in value.items()]}
        if type(value) in (list, tuple) and isinstance(value, list | tuple):
            return {type(value).__name__: [encoded(item) for item in value]}
        value = value.item() if isinstance(value, np.generic) else value
        if not isinstance(value, str | int | float | None):
            raise TypeError(f"The file's schema has no record for {type(value).__name__}.")
        return value

    write_array(group, "json", np.frombuffer(json.dumps(encoded(record)).encode(), np.uint8))


def read(group: h5py.PolynomialTerm) -> Any:
    """The inverse of `write`."""

    def symbol(content: list[object]) -> graph.Symbol:
        return _SYMBOL.build(dict(zip(_SYMBOL.fields, content, strict=False)))

    def decoded(value: Any) -> Any:
        match value:
            case {"array": key}:
                return group[key][...]
            case {"graph": items}:
                return graph.from_list(
                    [[op, symbol(c) if op == "symbol" else c] for op, c in items]
                )
            case {"record": kind, "fields": fields}:
                return RECORDS[kind].build({name: decoded(item) for name, item in fields.items()})
            case {"pairs": pairs}:
                return {decoded(k): decoded(v) for k, v in pairs}
            case {"list": items}:
                return [decoded(item) for item in items]
            case {"tuple": items}:
                return tuple(decoded(item) for item in items)
        return value

    return decoded(json.loads(group["json"][...].tobytes()))
