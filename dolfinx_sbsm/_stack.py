"""Check at import that a supported DOLFINx is there."""

import numpy as np
import numpy.typing as npt

_INSTALL = (
    "Use the Docker image dolfinx/dolfinx:v0.11.0, conda's fenics-dolfinx=0.11 or Debian's "
    'python3-dolfinx; on Linux x86-64, `pip install ".[wheels]"` in the source folder brings one.'
)


def check_version(version: str, scalar_type: npt.DTypeLike) -> None:
    """Refuse a DOLFINx of another series, or one whose scalars are not in double precision."""
    if version.split(".")[:2] != ["0", "11"]:
        raise ImportError(f"dolfinx_sbsm needs DOLFINx 0.11, and found {version}. {_INSTALL}")
    if np.dtype(scalar_type) not in (np.float64, np.complex128):
        raise ImportError(
            f"dolfinx_sbsm needs double-precision scalars, and this PETSc has "
            f"{np.dtype(scalar_type)}. {_INSTALL}"
        )


try:
    from mpi4py import MPI  # noqa: F401  (the wheel's DOLFINx needs MPI loaded first)

    import dolfinx
    from petsc4py import PETSc
except ImportError as error:
    raise ImportError(
        f"dolfinx_sbsm needs DOLFINx 0.11 with PETSc ({error}). {_INSTALL}"
    ) from error

check_version(dolfinx.__version__, PETSc.ScalarType)
