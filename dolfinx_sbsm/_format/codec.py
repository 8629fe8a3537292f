"""Convert records to and from JSON and a list of arrays, with no module path and no pickle."""

import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._common.arrays import Array
from .._symbolic import graph
from . import migrations

VERSION = 9
"""The format version of new files and pickles."""


@dataclass(frozen=True)
class Record:
    """How one class is stored.

    Attributes:
        kind: The class, which is built from its attributes as keywords.
        fields: {stored name: attribute}. Stored names never change.
    """

    kind: type
    fields: Mapping[str, str]

    @classmethod
    def of(cls, kind: type, names: str, **renamed: str) -> "Record":
        """A record of the attributes in `names`, and of `stored_name="attribute"` pairs."""
        return cls(kind, {name: name for name in names.split()} | renamed)

    def take_apart(self, value: object) -> dict[str, Any]:
        """The fields of an instance, by their stored names."""
        return {name: getattr(value, attribute) for name, attribute in self.fields.items()}

    def build(self, stored: Mapping[str, Any]) -> Any:
        """The inverse of `take_apart`. Fields that the record no longer has are ignored."""
        return self.kind(**{attribute: stored[name] for name, attribute in self.fields.items()})


type Schema = Mapping[str, Record]
"""Records by their stored names."""


def encode(root: object, schema: Schema) -> tuple[str, list[Array]]:
    """JSON that describes `root`, and the arrays to which it refers by position."""
    names, arrays = {record.kind: name for name, record in schema.items()}, []

    def symbol(content: graph.Symbol) -> list[object]:
        return list(schema["Symbol"].take_apart(content).values())

    def encoded(value: object) -> object:
        if isinstance(value, np.ndarray):
            arrays.append(value)
            return {"array": str(len(arrays) - 1)}
        if isinstance(value, graph.Node):
            items = graph.to_list(value)
            return {"graph": [[op, symbol(c) if op == "symbol" else c] for op, c in items]}
        if kind := names.get(type(value)):
            fields = schema[kind].take_apart(value)
            return {"record": kind, "fields": {n: encoded(item) for n, item in fields.items()}}
        if isinstance(value, dict):
            return {"pairs": [[encoded(k), encoded(v)] for k, v in value.items()]}
        if type(value) in (list, tuple) and isinstance(value, list | tuple):
            return {type(value).__name__: [encoded(item) for item in value]}
        value = value.item() if isinstance(value, np.generic) else value
        if not isinstance(value, str | int | float | None):
            raise TypeError(f"The file's schema has no record for {type(value).__name__}.")
        return value

    return json.dumps(encoded(root)), arrays


def decode(text: str | bytes, array: Callable[[int], Array], schema: Schema) -> Any:
    """The inverse of `encode`, for any format version. `array` gives an array by its position."""

    def symbol(content: list[object]) -> graph.Symbol:
        record = schema["Symbol"]
        stored = dict(zip(record.fields, content, strict=False))
        return record.build(migrations.upgraded("Symbol", stored, record.fields))

    def decoded(value: Any) -> Any:
        match value:
            case {"array": key}:
                return array(int(key))
            case {"graph": items}:
                return graph.from_list(
                    [[op, symbol(c) if op == "symbol" else c] for op, c in items]
                )
            case {"record": kind, "fields": fields}:
                current = migrations.upgraded(kind, fields, schema[kind].fields)
                return schema[kind].build({name: decoded(item) for name, item in current.items()})
            case {"pairs": pairs}:
                return {decoded(k): decoded(v) for k, v in pairs}
            case {"list": items}:
                return [decoded(item) for item in items]
            case {"tuple": items}:
                return tuple(decoded(item) for item in items)
        return value

    return decoded(json.loads(text))
