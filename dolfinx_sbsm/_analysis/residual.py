"""The ways in which a user may state F, each as one residual form."""

from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_type
from ufl.algorithms.check_arities import ArityMismatch
from ufl.algorithms.formtransformations import compute_form_arities
from ufl.algorithms.map_integrands import map_integrands
from ufl.classes import CoefficientDerivative, Expr
from ufl.equation import Equation

from .._common.arithmetic import SCALAR
from .._common.errors import warn
from .._common.rewriting import rewritten
from .._common.spaces import same_dofs
from .._inputs.inputs import RandomInput
from .checks import holds
from .integrals import check_arity, lowered
from .scalars import components


def unknown_functions(u: object) -> list[fem.Function]:
    """The unknown, or its blocks, checked."""
    functions = list(u) if isinstance(u, list | tuple) and u else [u]
    checked: list[fem.Function] = []
    for f in functions:
        if not isinstance(f, fem.Function) or isinstance(f, RandomInput):
            raise TypeError(
                f"The unknown u must be a fem.Function, or a list of them, not a "
                f"{type(f).__name__}. Make it with u = fem.Function(V), in place of any "
                "ufl.TrialFunction."
            )
        if f.x.array.dtype != SCALAR:
            raise TypeError(
                f"u holds {f.x.array.dtype}, and this build of DOLFINx solves in {SCALAR}. Make it "
                "without dtype=, or see docs/install.md for the other build."
            )
        if any(f is other for other in checked):
            raise ValueError("u lists one Function twice. Make a Function for each block.")
        if len(f.function_space.component()):
            raise ValueError(
                "u comes from .sub() or .split() of another Function. Pass that Function itself."
            )
        checked.append(f)
    if any(f.function_space.mesh is not checked[0].function_space.mesh for f in checked):
        raise ValueError("The blocks of u are on different meshes. Only one mesh is supported.")
    return checked


class Term(NamedTuple):
    """One of the residuals, equations or blocks that F lists, in the Functions u.

    Two blocks may share a space, and so a test function. Here that of block i has the part i.

    Attributes:
        whole: As a residual.
        forms: Those that sum to it, and that DOLFINx would compile one by one, each with quadrature
            rules of its own: the sides of an equation, and their blocks.
    """

    whole: ufl.Form
    forms: list[ufl.Form]


def residual_terms(F: object, u: Sequence[fem.Function], tied: Collection[int] = ()) -> list[Term]:
    """The terms whose sum is F(u; v). The blocks `tied` have a multi-point constraint."""
    tests = [ufl.Argument(f.function_space, 0, i) for i, f in enumerate(u)]
    terms = []
    for sides, row, column, equation in _terms(F, u):
        form = ufl.Form([i for side in sides for i in side.integrals()])
        arguments = extract_type(form, ufl.Argument)
        trials = [a for a in arguments if a.number() > 0]
        if len(trials) == len(arguments) and form.integrals():
            raise ValueError(
                "F has no test function. Multiply each term by v = ufl.TestFunction(V)."
            )
        listed = row is not None and column is None
        if listed and all(a.ufl_function_space() == u[row or 0].function_space for a in trials):
            column = row  # though other blocks may share the space
        mapping = {
            a: u[_block(a, u, column, tied)] if a.number() else tests[_block(a, u, row, tied)]
            for a in arguments
        }
        if trials:  # in a list of equations, one holds the Functions that the others solve for
            _check_trials(form, [mapping[a] for a in trials] if listed else u, equation)
        forms = [_renamed(block, mapping) for side in sides for block in _blocks(side)]
        terms.append(Term(_renamed(form, mapping), forms))
    return terms


def _renamed(form: ufl.Form, mapping: dict[ufl.Argument, Expr]) -> ufl.Form:
    def rule(e: Expr) -> Expr:
        return mapping.get(e, e) if isinstance(e, ufl.Argument) else e

    return ufl.Form([i.reconstruct(rewritten(i.integrand(), rule)) for i in form.integrals()])


def _blocks(form: ufl.Form) -> list[ufl.Form]:
    """The blocks of a form on a `ufl.MixedFunctionSpace`; any other form is one block."""
    arguments = extract_type(form, ufl.Argument)
    if not arguments or any(a.part() is None for a in arguments):
        return [form]
    # extract_blocks drops or repeats any term that is not linear. UFL can check for that only
    # with one argument of each number.
    one = {a.number(): a for a in arguments}
    joined = {
        a: components(one[a.number()])[0] * ufl.Coefficient(a.ufl_function_space())
        for a in arguments
    }
    try:
        check_arity(_renamed(map_integrands(lowered, form), joined), [one[n] for n in sorted(one)])
    except ArityMismatch:
        return [form]
    rows = ufl.extract_blocks(form)
    blocks = rows if len(one) == 1 else [block for row in rows for block in row]
    return [block for block in blocks if block is not None]


def looks_ahead(F: object, u: Sequence[fem.Function]) -> bool:
    """Whether one of a list of linear equations holds the Function of a later one."""
    return any(
        isinstance(equation, Equation)
        and _has_trial(equation.lhs)
        and any(holds(side, *u[row + 1 :]) for side in _signed(equation))
        for row, equation in enumerate(F if isinstance(F, list | tuple) else [])
    )


def reads_own_unknown(F: object, u: Sequence[fem.Function]) -> bool:
    """Whether F is `a == L` in a trial function, and holds the Function that it is solved into."""
    linear = isinstance(F, Equation) and _has_trial(F.lhs)
    return linear and any(holds(side, *u) for side in _signed(F))


def is_eigenproblem(F: object) -> bool:
    """Whether F is `a == m`, with both sides bilinear."""
    sides = (F.lhs, F.rhs) if isinstance(F, Equation) else (None,)
    return all(
        isinstance(side, ufl.Form)
        and all(a.part() is None for a in extract_type(side, ufl.Argument))
        and compute_form_arities(expand_derivatives(side)) == {2}
        for side in sides
    )


def _terms(
    F: object, u: Sequence[fem.Function]
) -> Iterator[tuple[list[ufl.Form], int | None, int | None, bool]]:
    """Each term's signed sides, its block row and column, and whether it is in an equation."""
    count = len(u)
    if not isinstance(F, list | tuple):
        yield from _sides(F, None)
    elif len(F) == 2 and all(isinstance(side, list | tuple) for side in F):
        matrix, loads = F
        rows = [row for row in matrix if isinstance(row, list | tuple) and len(row) == count]
        if not len(rows) == len(matrix) == len(loads) == count:
            raise ValueError(
                f"In the pair (a, L), a must be {count} lists of {count} forms and L a list of "
                f"{count}, as u has {count} blocks. Write None for a block that is zero."
            )
        for i, (row, load) in enumerate(zip(rows, loads, strict=True)):
            yield from (([_form(a)], i, j, True) for j, a in enumerate(row) if not _is_zero(a))
            if not _is_zero(load):
                yield [-_form(load)], i, None, True
                if not _is_zero(row[i]) and holds(load, u[i]):
                    warn(
                        f"In the pair (a, L), L[{i}] holds u[{i}], which is taken for the unknown "
                        "and not for the values that it holds. If a and L are a Newton step, pass "
                        "the residuals instead. For the last time step's value, use history=."
                    )
    elif (len(F), count) == (2, 1) and [_has_trial(side) for side in F] == [True, False]:
        yield from _sides(Equation(*F), None)
    elif len(F) != count:
        raise ValueError(
            f"F lists {len(F)} forms, and u has {count} block(s). Pass one residual and one "
            "Function for each block: StochasticProblem([F0, F1], [u0, u1])."
        )
    else:
        for i, block in enumerate(F):
            yield from _sides(block, i)


def _sides(F: object, row: int | None) -> Iterator[tuple[list[ufl.Form], int | None, None, bool]]:
    if not isinstance(F, Equation):
        yield [_form(F)], row, None, False
    else:
        yield _signed(F), row, None, True


def _signed(equation: Equation) -> list[ufl.Form]:
    return [_form(equation.lhs), *([] if _is_zero(equation.rhs) else [-_form(equation.rhs)])]


def _has_trial(form: object) -> bool:
    return isinstance(form, ufl.Form) and any(a.number() for a in extract_type(form, ufl.Argument))


def _is_zero(form: object) -> bool:
    zero = isinstance(form, int | float) and form == 0
    return zero or form is None or isinstance(form, ufl.ZeroBaseForm)


def _form(F: object) -> ufl.Form:
    if isinstance(F, ufl.Form):
        return F
    hint = ""
    if isinstance(F, fem.Form | bool):
        hint = " It seems compiled: pass the form as it was before fem.form."
    if isinstance(F, bool):
        hint += " Lists of blocks go in as the pair (a, L), as Python itself compares them."
    kind = "fem.Form" if isinstance(F, fem.Form) else type(F).__name__
    raise TypeError(
        "F must be a UFL form (an integrand times a measure such as ufl.dx), `F == 0` or "
        f"`a == L`, not {kind}.{hint}"
    )


def _check_trials(form: ufl.Form, u: Sequence[fem.Function], equation: bool) -> None:
    derived = bool(extract_type(form, CoefficientDerivative))
    if holds(expand_derivatives(form) if derived else form, *u):
        raise ValueError(
            "F holds both u and a TrialFunction, as the derivative of a nonlinear form does. Pass "
            "the residual itself, and not its derivative."
            if derived
            else "F holds both u and a TrialFunction. Write u in place of the TrialFunction. If u "
            "stands for its value at the last step, write a Function u_old for that, and pass "
            "history={u_old: u}."
        )
    if not equation:
        raise ValueError(
            "F holds a TrialFunction in place of u. Write the residual in the Function u, or pass "
            "the linear problem as `a == L`."
        )


def _block(
    argument: Expr, u: Sequence[fem.Function], place: int | None, tied: Collection[int]
) -> int:
    """The block of a test or trial function, which stands at a `place` in a list of forms."""
    named = place if argument.part() is None else argument.part()
    space = argument.ufl_function_space()
    found = [i for i, f in enumerate(u) if named in (None, i) and f.function_space == space]
    # A constraint has a second space for the same dofs.
    found = found or [
        i for i in tied if named in (None, i) and same_dofs(space, u[i].function_space)
    ]
    if not found or argument.number() > 1:
        raise ValueError(
            "F's test or trial function is not in the space of u. Use one space V for all of them "
            "or, for blocks, list the Functions in the order of the forms and their spaces."
        )
    if len(found) > 1:
        raise ValueError(
            "Several blocks of u share a space, so a test or trial function of F may be that of "
            "any. Take them from a ufl.MixedFunctionSpace, or pass a list of residuals in u."
        )
    return found[0]
