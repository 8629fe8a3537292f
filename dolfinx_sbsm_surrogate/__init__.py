"""Unpickles `Solution.surrogate` without MPI or DOLFINx. It is for `pickle`, not for scripts.

Importing any module of `dolfinx_sbsm` first runs its `__init__`, which loads MPI and DOLFINx or
says how to install them. This package reaches the same files under its own name, and so skips that.
Pickles name the two functions below, and nothing else of the project.
"""

import importlib
import importlib.util
import sys
from types import ModuleType
from typing import Any

_PACKAGE = "dolfinx_sbsm"
_spec = importlib.util.find_spec(_PACKAGE)
if _spec is None or _spec.submodule_search_locations is None:
    raise ImportError(f"A pickled surrogate needs {_PACKAGE}. Install it; DOLFINx is not needed.")
__path__ = list(_spec.submodule_search_locations)


def _module(name: str) -> ModuleType:
    return importlib.import_module(f"{_PACKAGE if _PACKAGE in sys.modules else __name__}.{name}")


def rebuild(version: int, text: str, arrays: list[Any]) -> object:
    """The surrogate that a format version, JSON and arrays describe."""
    return _module("_surrogate.function").unpickled(version, text, arrays)


def restore(state: bytes) -> object:
    """The surrogate of an older pickle, which holds its classes by their module paths."""
    return rebuild(3, *_module("_format.migrations").from_old_pickle(state))
