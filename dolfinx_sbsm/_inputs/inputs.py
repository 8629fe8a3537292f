"""The random inputs that users put in their forms."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import dolfinx
import numpy as np
import scipy.stats
from dolfinx import fem

from .._common.checks import positive_number, whole_number
from .._common.parallel import together
from .._samples.arrays import Array
from .modes import DenseModes, Modes

_serial_numbers = itertools.count()


class _RandomConstant(dolfinx.cpp.fem.Constant_float64):
    pass


class _RandomFunction(dolfinx.cpp.fem.Function_float64):
    pass


class RandomInput:
    """What all inputs share.

    Attributes:
        dimension: The number of ξ.
        distribution: The frozen `scipy.stats` distribution of each ξ.
        name: The label in messages, printed forms and plots.
    """

    _kind: str

    def _describe(self, mesh: Any, dimension: int, distribution: Any, name: str | None) -> None:
        self._mesh, self._serial = mesh, next(_serial_numbers)
        self.dimension = dimension
        self.distribution = _checked_distribution(distribution, dimension)
        self.name = name or type(self).__name__

    def _checked(self, xi: Any) -> Array:
        values = np.asarray(xi, dtype=float)
        if values.size != self.dimension or not np.isfinite(values).all():
            raise ValueError(
                f"{self.name} takes {self.dimension} finite numbers for one realisation, and got "
                f"an array of shape {values.shape}."
            )
        return values.reshape(1, -1)


def _checked_distribution(law: Any, dimension: int) -> Any:
    if law is None:
        return scipy.stats.norm()
    family = getattr(law, "dist", law)
    if not isinstance(family, scipy.stats.rv_continuous | scipy.stats.rv_discrete) or (
        family is law and (law.numargs or law.name in ("norm", "uniform"))
    ):
        raise TypeError(
            "distribution must be a frozen, univariate scipy.stats distribution, such as "
            f"scipy.stats.uniform(-0.5, 1), not {law!r}. For correlated inputs, pass your own "
            "samples to solve()."
        )
    with np.errstate(all="ignore"):
        median = np.asarray(law.ppf(0.5))
    if not np.isfinite(median).all() or median.shape not in ((), (1,), (dimension,)):
        raise ValueError(
            "The distribution's parameters are not valid. Give a positive scale, and one value "
            "(or one per ξ) for each parameter. For no variance, multiply the input by zero."
        )
    return law


# FFCx finds a terminal's kind through its first base class.
class _RandomScalar(fem.Constant, RandomInput):
    def __init__(self, mesh: Any, dimension: int, distribution: Any, name: str | None) -> None:
        if not isinstance(mesh, dolfinx.mesh.Mesh):
            raise TypeError(f"The first argument must be a dolfinx mesh, not {mesh!r}.")
        fem.Constant.__init__(self, mesh, 0.0)
        self._cpp_object = _RandomConstant(np.zeros(()))
        self._describe(mesh, dimension, distribution, name)

    def __str__(self) -> str:
        return self.name


class RandomVariable(_RandomScalar):
    """One random scalar, usable in UFL like a `fem.Constant`.

    Args:
        mesh: The mesh of the problem.
        distribution: A frozen `scipy.stats` distribution; standard normal when left out.
        name: A label.
    """

    _kind = "variable"

    def __init__(self, mesh: Any, distribution: Any = None, *, name: str | None = None) -> None:
        super().__init__(mesh, 1, distribution, name)

    def assign(self, xi: Any) -> None:
        """Load one realisation, for an ordinary DOLFINx solve."""
        self.value = self._checked(xi)[0, 0]


class RandomProcess(_RandomScalar):
    """Σ ξ_j g_j(t), usable in UFL like a `fem.Constant`.

    Args:
        mesh: The mesh of the problem.
        modes: The g_j, callables of time.
        distribution: That of each ξ_j; standard normal when left out.
        name: A label.
    """

    _kind = "process"

    def __init__(
        self,
        mesh: Any,
        modes: Sequence[Callable[[float], float]],
        distribution: Any = None,
        *,
        name: str | None = None,
    ) -> None:
        if callable(modes) or not (modes := list(modes)) or not all(map(callable, modes)):
            raise TypeError("modes must be a non-empty sequence of callables of time.")
        super().__init__(mesh, len(modes), distribution, name)
        self._functions = modes

    def _table(self, times: Array) -> Array:
        """g_j(t), of shape (len(times), dimension)."""
        table = np.array([[g(t) for g in self._functions] for t in times.tolist()], dtype=float)
        if table.size != len(times) * self.dimension or not np.isfinite(table).all():
            raise ValueError(f"Each mode of {self.name} must give one finite number at each time.")
        return table.reshape(len(times), self.dimension)

    def assign(self, xi: Any, time: float = 0.0) -> None:
        """Load one realisation at one time, for an ordinary DOLFINx solve."""
        self.value = self._checked(xi)[0] @ self._table(np.array([float(time)]))[0]


class BrownianMotion(RandomProcess):
    """A standard Brownian motion: Σ ξ_j √(2 / T) sin(ω_j t) / ω_j, with ω_j = (j - ½) π / T.

    Args:
        mesh: The mesh of the problem.
        t_end: T. The series holds on [0, T].
        num_modes: The number of terms.
        name: A label.
    """

    def __init__(self, mesh: Any, t_end: float, num_modes: int, *, name: str | None = None) -> None:
        _RandomScalar.__init__(self, mesh, whole_number("num_modes", num_modes), None, name)
        self._end = positive_number("t_end", t_end)

    def _table(self, times: Array) -> Array:
        if times.min() < 0 or times.max() > self._end * (1 + 1e-9):
            raise ValueError(
                f"{self.name} holds on [0, {self._end:g}], and is needed on "
                f"[{times.min():g}, {times.max():g}]. Set t_end to cover the times."
            )
        omega = (np.arange(self.dimension) + 0.5) * np.pi / self._end
        return np.sqrt(2 / self._end) * np.sin(np.outer(times, omega)) / omega


class RandomField(fem.Function, RandomInput):
    """Σ ξ_j φ_j(x), usable in UFL like a `fem.Function`. Collective.

    Args:
        Q: The space that holds the φ_j.
        modes: The φ_j: callables as `Function.interpolate` takes, or Functions.
        distribution: That of each ξ_j; standard normal when left out.
        name: A label.
    """

    _kind = "field"

    def __init__(
        self, Q: Any, modes: Sequence[Any], distribution: Any = None, *, name: str | None = None
    ) -> None:
        check_space(Q)
        if callable(modes) or not (modes := list(modes)):
            raise TypeError("modes must be a non-empty sequence of callables or Functions.")
        work = fem.Function(Q)
        size = Q.dofmap.index_map.size_global * Q.dofmap.index_map_bs
        stored = DenseModes(Q.mesh.comm, len(work.x.array), size, len(modes))
        with together(Q.mesh.comm):
            for j, mode in enumerate(modes):
                if isinstance(mode, fem.Function) and mode.function_space.mesh is not Q.mesh:
                    raise ValueError(f"Mode {j} is on another mesh. Interpolate it into Q first.")
                if isinstance(mode, RandomInput) or not (
                    callable(mode) or isinstance(mode, fem.Expression)
                ):
                    raise TypeError(
                        f"Mode {j} must be a callable of x or a deterministic Function."
                    )
                work.interpolate(mode)
                if not np.isfinite(work.x.array).all():
                    raise ValueError(f"Mode {j} is NaN or infinite at some points of the mesh.")
                stored.values[:, j] = work.x.array
        self._set_up(Q, stored, distribution, name)

    def _set_up(self, Q: Any, modes: Modes, distribution: Any, name: str | None) -> None:
        fem.Function.__init__(self, Q)
        self._cpp_object = _RandomFunction(Q._cpp_object, self.x._cpp_object)
        self._modes = modes
        self._describe(Q.mesh, modes.shape[1], distribution, name)

    def assign(self, xi: Any) -> None:
        """Load one realisation, for an ordinary DOLFINx solve."""
        self.x.array[:] = self._modes.combine(self._checked(xi))[:, 0]


def check_space(Q: Any) -> None:
    """Refuse what is not a function space."""
    if not isinstance(Q, fem.FunctionSpace):
        raise TypeError(f"The first argument must be a dolfinx function space, not {Q!r}.")


def is_random(cpp_object: Any) -> bool:
    """Whether a C++ Function or Constant belongs to an input. A `fem.dirichletbc` keeps no more."""
    return isinstance(cpp_object, _RandomConstant | _RandomFunction)
