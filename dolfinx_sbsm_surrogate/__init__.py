"""Unpickles `Solution.surrogate` without MPI or DOLFINx. It is for `pickle`, not for scripts.

Importing any module of `dolfinx_sbsm` first runs its `__init__`, which loads MPI and DOLFINx or
says how to install them. This package reaches the same files under its own name, and so skips that.
"""

import importlib.util
import io
import pickle
import sys

_PACKAGE = "dolfinx_sbsm"
_spec = importlib.util.find_spec(_PACKAGE)
if _spec is None or _spec.submodule_search_locations is None:
    raise ImportError(f"A pickled surrogate needs {_PACKAGE}. Install it; DOLFINx is not needed.")
__path__ = list(_spec.submodule_search_locations)


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> object:
        package, dot, rest = module.partition(".")
        if package in (_PACKAGE, __name__):
            package = _PACKAGE if _PACKAGE in sys.modules else __name__
        return super().find_class(package + dot + rest, name)


def restore(state: bytes) -> object:
    """What a pickle of (a class of the package, its arguments) stands for."""
    kind, arguments = _Unpickler(io.BytesIO(state)).load()
    return kind(*arguments)
