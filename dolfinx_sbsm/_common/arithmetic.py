"""Real and complex arithmetic, on either build of DOLFINx.

Every Function and Constant has the build's scalar type. On the complex build, UFL that holds no
complex value is compiled in real arithmetic, and so gives what the real build does.
"""

from typing import Any

import numpy as np
import numpy.typing as npt
import ufl
import ufl.classes as uc
from dolfinx import cpp, default_scalar_type, fem
from dolfinx.mesh import Mesh
from ufl.algorithms import extract_coefficients
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.algorithms.comparison_checker import ComplexComparisonError, do_comparison_check
from ufl.algorithms.map_integrands import map_integrands
from ufl.classes import Expr
from ufl.corealg.traversal import unique_pre_traversal

from .arrays import Array
from .parallel import allreduce
from .rewriting import rewritten

SCALAR = np.dtype(default_scalar_type)
COMPLEX_BUILD = SCALAR.kind == "c"
CppConstant: Any = getattr(cpp.fem, f"Constant_{SCALAR}")
CppFunction: Any = getattr(cpp.fem, f"Function_{SCALAR}")
NEEDS_COMPLEX_BUILD = (
    "A complex value needs the complex build of DOLFINx, and this is the real one. In the Docker "
    "image, run `source dolfinx-complex-mode`; for other stacks see docs/install.md."
)

_ROUNDING = 1e-14
"""A Function is real if its imaginary part is below this share of it, as that of (-1 + 0i)² is."""
_OF_REALS = uc.MathFunction, uc.BesselFunction, uc.Atan2, uc.Power, uc.Abs, uc.MinValue, uc.MaxValue
_ORDERS = uc.LT, uc.GT, uc.LE, uc.GE


class FieldFunction(fem.Function):
    """A Function that may stand in an exponent of a plain complex form: see `_as_exponential`."""

    def evaluate(self, x: Any, mapping: dict[Expr, Any], *more: Any) -> Any:
        if self not in mapping:  # UFL would try float(self), which calls this again
            raise TypeError(f"{self.name} is a field, and not one number.")
        return super().evaluate(x, mapping, *more)


def in_scalars(values: npt.ArrayLike) -> Array:
    """Return a copy of some numbers, of the build's scalar type."""
    if np.iscomplexobj(values) and not COMPLEX_BUILD:
        raise TypeError(NEEDS_COMPLEX_BUILD)
    return np.array(values, dtype=SCALAR)


def constant(mesh: Mesh, value: npt.ArrayLike) -> fem.Constant:
    """Return a Constant of the build's scalar type."""
    return fem.Constant(mesh, in_scalars(value))


def has_imaginary_part(mesh: Mesh, values: Array) -> bool:
    """Whether the values of some rank are complex by more than rounding. Collective."""
    if not np.iscomplexobj(values):
        return False
    sizes = [np.nan_to_num(np.abs(part)).max(initial=0) for part in (values.real, values.imag)]
    real, imaginary = allreduce(mesh.comm, sizes)
    return bool(imaginary > _ROUNDING * real)


def marked(function: fem.Function, is_complex: bool) -> fem.Function:
    """Note on a private Function whether its values are complex, and return it."""
    function._is_complex = is_complex
    return function


def is_complex(terminal: Expr) -> bool:
    """Whether a literal, a Constant or a `marked` Function is complex."""
    if isinstance(terminal, fem.Constant):
        return bool(np.any(terminal._cpp_object.value.imag))
    return isinstance(terminal, uc.ComplexValue) or getattr(terminal, "_is_complex", False)


def holds_complex(given: Expr | ufl.Form) -> bool:
    """Whether a form or an expression holds a terminal that `is_complex`."""
    roots = [i.integrand() for i in given.integrals()] if isinstance(given, ufl.Form) else [given]
    nodes = (node for root in roots for node in unique_pre_traversal(root))
    return any(is_complex(node) for node in nodes if node._ufl_is_terminal_)


def without_complex_nodes(expression: Expr) -> Expr:
    """Return an expression of real values without its conj, real and imag."""

    def rule(e: Expr) -> Expr:
        if isinstance(e, uc.Imag):
            return uc.Zero(e.ufl_shape, e.ufl_free_indices, e.ufl_index_dimensions)
        return e.ufl_operands[0] if isinstance(e, uc.Conj | uc.Real) else e

    return rewritten(expression, rule)


def compilable[T: (Expr, ufl.Form)](given: T, is_complex: bool | None) -> T:
    """Return UFL as the build compiles it: in complex arithmetic, or else in real arithmetic.

    Args:
        is_complex: Which of the two; None to go by what it holds.
    """
    if not COMPLEX_BUILD:
        return given
    if holds_complex(given) if is_complex is None else is_complex:
        return _checked_orders(map_integrands(lambda e: rewritten(e, _as_exponential), given))

    def rule(e: Expr) -> Expr:
        if isinstance(e, (*_OF_REALS, *_ORDERS)):
            return e._ufl_expr_reconstruct_(*map(ufl.real, e.ufl_operands))
        return e

    def real(e: Expr) -> Expr:
        e = without_complex_nodes(apply_derivatives(apply_algebra_lowering(e)))
        if isinstance(given, ufl.Form):
            e = ufl.replace(e, {v: ufl.conj(v) for v in given.arguments()[:1]})
        return rewritten(rewritten(e, _as_exponential), rule)

    return map_integrands(real, given)


def _as_exponential(e: Expr) -> Expr:
    """UFL's check of complex forms never ends if an exponent holds a Function."""
    if isinstance(e, uc.Power) and extract_coefficients(e.ufl_operands[1]):
        return ufl.exp(e.ufl_operands[1] * ufl.ln(e.ufl_operands[0]))
    return e


def _checked_orders[T: (Expr, ufl.Form)](given: T) -> T:
    try:
        do_comparison_check(given)
    except ComplexComparisonError:
        raise ValueError(
            "A comparison, min_value or max_value holds a Function or a Constant, which are of "
            "complex type on this build. Compare ufl.real(...) or abs(...) of it."
        ) from None
    return given
