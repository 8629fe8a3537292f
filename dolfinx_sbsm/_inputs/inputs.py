"""The random inputs that users put in their forms."""

import itertools
import sys
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import numpy.typing as npt
import scipy.stats
from dolfinx import fem, la
from dolfinx.mesh import Mesh
from ufl.core.expr import Expr

from .._common.arithmetic import SCALAR, CppConstant, CppFunction, FieldFunction
from .._common.arrays import Array
from .._common.checks import positive_number, real_array, whole_number
from .._common.errors import warn
from .._common.parallel import collective_errors
from .._samples.laws import Law, Modern
from .frozen import FrozenInputCheck
from .marginal import with_marginal
from .modes import DenseModes, Modes

_serial_numbers = itertools.count()
_made: weakref.WeakKeyDictionary[Mesh, dict[str, list[int]]] = weakref.WeakKeyDictionary()
"""The serial numbers of each mesh's inputs, by their names."""


class _RandomConstant(CppConstant):
    pass


class _RandomFunction(CppFunction):
    pass


class RandomInput:
    """The base of the random inputs: a vector ξ of independent numbers with one distribution.

    Attributes:
        dimension: The number of ξ.
        distribution: The frozen `scipy.stats` distribution of each ξ.
        name: The label in messages, printed forms and plots.
    """

    _kind: str
    _mean: fem.Function | None = None
    """What the input adds to its Σ ξ_j φ_j. A problem puts `placeholder + _mean` in its place."""
    _stands_for: fem.Constant | None = None
    """For a design variable, the user's Constant whose place it takes."""
    _frozen_check: FrozenInputCheck
    _held: Any

    @property
    def _cpp_object(self) -> Any:
        if hasattr(self, "_frozen_check"):
            self._frozen_check.handed_to(sys._getframe(1))
        return self._held

    @_cpp_object.setter
    def _cpp_object(self, held: Any) -> None:
        self._held = held

    def _describe(
        self, mesh: Mesh, dimension: int, distribution: Law, name: str | None, values: Array
    ) -> None:
        self._mesh, self._serial = mesh, next(_serial_numbers)
        self.dimension = dimension
        self.distribution = checked_distribution(distribution, dimension)
        self.name = name or type(self).__name__
        self._namesakes = self.name, _made.setdefault(mesh, {}).setdefault(self.name, [])
        self._namesakes[1].append(self._serial)
        self._values, self._frozen_check = values, FrozenInputCheck(self)

    def _checked(self, xi: npt.ArrayLike) -> Array:
        values = real_array(f"The ξ of {self.name}", xi)
        if values.size != self.dimension or not np.isfinite(values).all():
            raise ValueError(
                f"{self.name} takes {self.dimension} finite numbers for one realisation, and got "
                f"an array of shape {values.shape}, or a gap in it."
            )
        self._frozen_check.assigned = True
        return values.reshape(1, -1)


def checked_distribution(law: Law, dimension: int) -> Law:
    """The user's distribution, with the methods of a frozen one."""
    if law is None:
        return scipy.stats.norm()
    family = getattr(law, "dist", law)
    if Modern.fits(law):
        law = law if isinstance(law, Modern) else Modern(law)
    elif not isinstance(family, scipy.stats.rv_continuous | scipy.stats.rv_discrete) or (
        family is law and (law.numargs or law.name in ("norm", "uniform"))
    ):
        raise TypeError(
            "distribution must be a frozen, univariate scipy.stats distribution, such as "
            f"scipy.stats.uniform(-0.5, 1), not {law!r}. For correlated inputs, give the problem "
            "correlation=, or pass your own samples to solve()."
        )
    with np.errstate(all="ignore"):
        median = np.asarray(law.ppf(0.5))
    if not np.isfinite(median).all() or median.shape not in ((), (1,), (dimension,)):
        raise ValueError(
            "The distribution's parameters are not valid. Give a positive scale, and one value "
            "(or one per ξ) for each parameter. For no variance, multiply the input by zero."
        )
    # SciPy's levy_stable overrides cdf and rvs, and with alpha=1 its ppf does not follow them.
    overrides = isinstance(family, scipy.stats.rv_continuous) and (
        type(family).cdf is not scipy.stats.rv_continuous.cdf
    )
    if overrides and not np.allclose(law.cdf(median), 0.5, atol=1e-3):
        warn(
            "The ppf of this distribution is not the inverse of its cdf. Only "
            "sampler='random' draws it rightly, and only without correlation= or rare_event. "
            "Give it without loc and scale, and shift and scale the input in the form."
        )
    return law


# FFCx finds a terminal's kind through its first base class.
class _RandomScalar(fem.Constant, RandomInput):
    def __init__(self, mesh: Mesh, dimension: int, distribution: Law, name: str | None) -> None:
        if not isinstance(mesh, Mesh):
            raise TypeError(f"The first argument must be a dolfinx mesh, not {mesh!r}.")
        fem.Constant.__init__(self, mesh, SCALAR.type(0))
        self._cpp_object = _RandomConstant(np.zeros((), SCALAR))
        self._describe(mesh, dimension, distribution, name, self._held.value)

    @property
    def value(self) -> Array:
        """What `assign` loaded."""
        self._frozen_check.read(copied=True)
        return self._held.value

    @value.setter
    def value(self, value: npt.ArrayLike) -> None:
        self._frozen_check.assigned = True
        np.copyto(self._held.value, value)

    def __str__(self) -> str:
        return self.name


class RandomVariable(_RandomScalar):
    """One random scalar, usable in UFL like a `fem.Constant`.

    Args:
        mesh: The mesh of the problem.
        distribution: A `scipy.stats` distribution; standard normal when left out.
        name: A label.
    """

    _kind = "variable"

    def __init__(self, mesh: Mesh, distribution: Law = None, *, name: str | None = None) -> None:
        super().__init__(mesh, 1, distribution, name)

    def assign(self, xi: npt.ArrayLike) -> None:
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
        mesh: Mesh,
        modes: Sequence[Callable[[float], float]],
        distribution: Law = None,
        *,
        name: str | None = None,
    ) -> None:
        if callable(modes) or not (modes := list(modes)) or not all(map(callable, modes)):
            raise TypeError("modes must be a non-empty sequence of callables of time.")
        super().__init__(mesh, len(modes), distribution, name)
        self._functions = modes

    def _table(self, times: Array) -> Array:
        """g_j(t), of shape (len(times), dimension)."""
        rows = [[g(t) for g in self._functions] for t in times.tolist()]
        table = real_array(f"The modes of {self.name}", rows)
        if table.size != len(times) * self.dimension or not np.isfinite(table).all():
            raise ValueError(f"Each mode of {self.name} must give one finite number at each time.")
        return table.reshape(len(times), self.dimension)

    def assign(self, xi: npt.ArrayLike, time: float = 0.0) -> None:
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

    def __init__(
        self, mesh: Mesh, t_end: float, num_modes: int, *, name: str | None = None
    ) -> None:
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


class RandomField(FieldFunction, RandomInput):
    """Σ ξ_j φ_j(x), usable in UFL like a `fem.Function`. Collective.

    Args:
        Q: The space that holds the φ_j.
        modes: The φ_j: callables as `Function.interpolate` takes, or Functions.
        distribution: That of each ξ_j; standard normal when left out.
        name: A label.
    """

    _kind = "field"

    def __init__(
        self,
        Q: fem.FunctionSpace,
        modes: Sequence[Callable[[Array], Array] | fem.Function | fem.Expression],
        distribution: Law = None,
        *,
        name: str | None = None,
    ) -> None:
        check_space(Q)
        if callable(modes) or not (modes := list(modes)):
            raise TypeError("modes must be a non-empty sequence of callables or Functions.")
        work = fem.Function(Q)
        size = Q.dofmap.index_map.size_global * Q.dofmap.index_map_bs
        stored = DenseModes(Q.mesh.comm, len(work.x.array), size, len(modes))
        with collective_errors(Q.mesh.comm):
            for j, mode in enumerate(modes):
                if isinstance(mode, fem.Function) and mode.function_space.mesh is not Q.mesh:
                    raise ValueError(f"Mode {j} is on another mesh. Interpolate it into Q first.")
                if isinstance(mode, RandomInput) or not (
                    callable(mode) or isinstance(mode, fem.Expression)
                ):
                    raise TypeError(
                        f"Mode {j} must be a callable of x or a deterministic Function."
                    )
                work.interpolate(_unmasked(mode))
                if not np.isfinite(work.x.array).all():
                    raise ValueError(
                        f"Mode {j} is NaN, infinite or masked at some points of the mesh."
                    )
                if np.abs(work.x.array.imag).max(initial=0) > 1e-14 * np.abs(work.x.array).max(
                    initial=0
                ):
                    raise ValueError(
                        f"Mode {j} is complex, and random inputs are real. Make one field for the "
                        "real part and one for the imaginary part, and write g + 1j * h."
                    )
                stored.values[:, j] = work.x.array.real
        self._set_up(Q, stored, distribution, name)

    def _set_up(
        self, Q: fem.FunctionSpace, modes: Modes, distribution: Law, name: str | None
    ) -> None:
        fem.Function.__init__(self, Q)
        self._cpp_object = _RandomFunction(Q._cpp_object, self.x._cpp_object)
        self._modes = modes
        self._describe(Q.mesh, modes.shape[1], distribution, name, self._x.array)

    @property
    def x(self) -> la.Vector:
        """The dofs that `assign` loaded."""
        if hasattr(self, "_frozen_check"):
            self._frozen_check.read(opened=True)
        return self._x

    def copy(self) -> fem.Function:
        """A Function with the values that `assign` loaded."""
        self._frozen_check.read(copied=True)
        return super().copy()

    def eval(self, *args: Any, **kwargs: Any) -> Array:
        """As `fem.Function.eval`, for the values that `assign` loaded."""
        self._frozen_check.read(opened=True)
        return super().eval(*args, **kwargs)

    def sub(self, i: int) -> fem.Function:
        """A view of the values that `assign` loads. It is not random: in a form, write `g[i]`."""
        self._frozen_check.read(copied=True)
        part = super().sub(i)
        self._frozen_check.results.add(part.count())
        return part

    def assign(self, xi: npt.ArrayLike) -> None:
        """Load one realisation, for an ordinary DOLFINx solve."""
        self.x.array[:] = self._modes.combine(self._checked(xi))[:, 0]
        if self._mean is not None:
            self.x.array[:] += self._mean.x.array

    def with_marginal(self, distribution: Law) -> Expr:
        """F⁻¹(Φ((g - mean) / σ(x))): an expression with this law at every point. Collective.

        The field g must be scalar and Gaussian. Its mean and σ are those of its own expansion,
        between the dofs too. Where σ is zero, the value is the median.

        Args:
            distribution: A continuous `scipy.stats` distribution.
        """
        return with_marginal(self, checked_distribution(distribution, 1))


def _unmasked[Mode](mode: Mode) -> Mode | Callable[[Array], Array]:
    if isinstance(mode, fem.Function) or not callable(mode):
        return mode
    return lambda x: real_array("A mode's values", mode(x))


def check_space(Q: object) -> None:
    """Refuse what is not a function space."""
    if not isinstance(Q, fem.FunctionSpace):
        raise TypeError(f"The first argument must be a dolfinx function space, not {Q!r}.")


def is_random(cpp_object: object) -> bool:
    """Whether a C++ Function or Constant belongs to an input. A `fem.dirichletbc` keeps no more."""
    return isinstance(cpp_object, _RandomConstant | _RandomFunction)
