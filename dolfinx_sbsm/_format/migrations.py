"""Bring the files and pickles of older formats up to the current schema, as they load."""

import io
import json
import pickle
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from .._common.arrays import Array

_ADDED: dict[str, dict[str, Any]] = {
    "Facts": {"full_solves": 0, "outputs": {"tuple": []}, "planned": 0, "posterior": None},
    "Feature": {"coefficient": None},
    "Pencil": {"after": None, "columns": {"list": []}},
    "Schedule": {"series": {"list": []}},
    "HeldOut": {"spares": {"pairs": []}},
    "HeldOutPaths": {"spares": {"pairs": []}},
    "SteppedSystem": {"centre": None},
    "Spectrum": {"after": None},
    "Stage": {"start": 0, "stop": None, "kinds": None, "group": 0},
    "Symbol": {"part": 0},
    "System": {"centre": None},
    "Term": {"modes": None},
    # Up to format 3, a circular distribution was drawn in (-π, π) and not about its mean.
    "samples": {"wrapped": True, "fixed": {}, "spares": {}},
}
"""For each record, the fields that older formats lack, with their values there."""

_PICKLED_TUPLES = {
    "Feature": ("scalar", "inputs", "coefficient"),
    "Symbol": ("kind", "number", "gradients", "component", "side"),
}
"""The named tuples, whose pickles list their fields by position."""


def upgraded(kind: str, stored: Mapping[str, Any], wanted: Iterable[str]) -> dict[str, Any]:
    """The wanted fields of a stored record, with the ones that its format lacks filled in.

    Any other field is dropped: the "ladder" of a format 3 system only held first guesses.
    """
    fields = {**_ADDED.get(kind, {}), **stored}
    if kind == "MarchedSystem" and "stages" not in fields:  # format 6 had the fields of one
        fields["stages"] = {"list": [{"record": "Stage", "fields": stored}]}
    return {name: fields[name] for name in wanted}


class _Pickled:
    """Stands in for a class or function of the package that an old pickle names."""

    name: str
    arguments: tuple[Any, ...]

    def __new__(cls, *arguments: Any) -> "_Pickled":
        instance = super().__new__(cls)
        instance.arguments = arguments
        return instance

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.state = state


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> object:
        if not module.startswith("dolfinx_sbsm"):
            return super().find_class(module, name)
        return type(name, (_Pickled,), {"name": name})


def from_old_pickle(state: bytes) -> tuple[str, list[Array]]:
    """The JSON and arrays of a surrogate that was pickled with the paths of private classes.

    The classes and their attributes then had the names that the schema stores them under.
    """
    arrays: list[Array] = []

    def encoded(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            arrays.append(value)
            return {"array": str(len(arrays) - 1)}
        if isinstance(value, _Pickled) and value.name == "from_list":
            (items,) = value.arguments
            return {"graph": [[op, getattr(c, "arguments", c)] for op, c in items]}
        if isinstance(value, _Pickled):
            names = _PICKLED_TUPLES.get(value.name)
            fields = dict(zip(names, value.arguments, strict=True)) if names else value.state
            return {"record": value.name, "fields": {n: encoded(x) for n, x in fields.items()}}
        if isinstance(value, dict):
            return {"pairs": [[encoded(k), encoded(v)] for k, v in value.items()]}
        if isinstance(value, list | tuple):
            return {type(value).__name__: [encoded(item) for item in value]}
        return value

    _, arguments = _Unpickler(io.BytesIO(state)).load()
    return json.dumps(encoded(arguments), default=lambda number: number.item()), arrays
