"""A description of a Python function that is the same in every process."""

import dis
import hashlib
import numbers
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from types import CodeType, FunctionType

import numpy as np


def outline(x: object, depth: int = 6, scope: Mapping[str, object] | None = None) -> str:
    """Return a hash of a function's code, and of the numbers and arrays that it refers to.

    Any other object counts by its name or its type, so equal outlines prove nothing.
    """
    text, inner = str(getattr(x, "__name__", type(x).__name__)), list[object]()
    match x:
        case numbers.Number() | str() | bytes():
            text = repr(x)
        case np.ndarray() if not x.dtype.hasobject:
            text = f"{x.shape} {hashlib.sha256(x.tobytes()).hexdigest()}"
        case tuple():
            inner += x
        case partial():
            inner += x.func, x.args, *x.keywords.items()
        case CodeType() if scope is not None:
            inner += x.co_code, *x.co_names, *x.co_consts
            steps = dis.get_instructions(x)
            inner += [scope.get(step.argval) for step in steps if step.opname == "LOAD_GLOBAL"]
        case FunctionType():
            inner += x.__code__, x.__defaults__, *(x.__kwdefaults__ or {}).items()
            scope = x.__globals__
            with suppress(ValueError):  # a cell is empty until its variable is set
                inner += [cell.cell_contents for cell in x.__closure__ or ()]
    parts = [outline(item, depth - 1, scope) for item in inner] if depth else []
    return hashlib.sha256(repr((text, parts)).encode()).hexdigest()
