"""`StochasticEigenproblem`: two bilinear forms, each frozen as a residual of its own."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms.analysis import extract_type
from ufl.algorithms.check_arities import ArityMismatch
from ufl.algorithms.map_integrands import map_integrands
from ufl.classes import Expr

from .._analysis.checks import holds
from .._analysis.integrals import check_arity, lowered
from .._common.arrays import join, select
from .._common.checks import whole_number
from .._common.parallel import allreduce, collective_errors
from .._common.spaces import local_matrix
from .._discrete.constraints import MultiPointConstraint
from .._discrete.data import Condition
from .._discrete.forms import Forms
from .._discrete.model import FullModel, Realizations
from .._discrete.snapshot import Posed
from .._discrete.staged import model_of
from .._inputs.correlation import Correlations
from .._inputs.inputs import RandomVariable
from .._inputs.sampling import draw
from .._inputs.sketch import spanning
from .._problem import design
from .._problem.chain import Chain
from .._problem.stages import Repeat, Solve, Stage, listed_stages
from .._problem.statement import Statement
from .after import EarlierStages, arbitrary

_SKEW = 1e-10
"""A symmetric form's matrix may differ from its transpose by this share, from rounding."""
_TRIALS = 4
"""Samples at which a form is assembled, if its integrands do not show it to be symmetric."""


class FullEigenmodel(NamedTuple):
    """A frozen eigenproblem: a(u, v) and m(u, v), with the same inputs and conditions."""

    a: FullModel
    m: FullModel
    wanted: int
    after: EarlierStages | None = None


class StochasticEigenproblem(Statement):
    """a(u, v) = λ m(u, v) for every sample of the random inputs. Collective.

    Args:
        a: A symmetric form in a TrialFunction and a TestFunction.
        m: Another. One of the two must be positive definite.
        bcs: Dirichlet conditions. The eigenfunctions are zero on their dofs.
        count: How many of the smallest positive λ to find. A free body's zeros are left out.
        deformation: A vector w in x and the inputs. Each sample's domain is x + w.
        correlation: {(a, b): rho} joins RandomVariables by a Gaussian copula.
        after: Stages that are solved first, such as a preload. a and m may hold their unknowns.
        mpc: A finalised `dolfinx_mpc.MultiPointConstraint` on the space of a and m.

    Attributes:
        inputs: The random inputs, in the order of their creation.
        count: As given.
    """

    def __init__(
        self,
        a: ufl.Form,
        m: ufl.Form,
        bcs: Sequence[Condition] | None = (),
        count: int = 1,
        deformation: Expr | None = None,
        correlation: Correlations | None = None,
        *,
        after: Sequence[Stage | Repeat] | None = None,
        mpc: MultiPointConstraint | None = None,
    ) -> None:
        forms = [_bilinear(a, "a"), _bilinear(m, "m")]
        V, *others = (x.ufl_function_space() for form in forms for x in form.arguments())
        if any(other != V for other in others):
            raise ValueError("a and m must take their trial and test functions from one space.")
        u = fem.Function(V, name="u")
        self._sides = [ufl.replace(form, {form.arguments()[1]: u}) for form in forms]
        if (before := [] if after is None else listed_stages(after)) is None:
            raise TypeError("after must be a list of Stage(F, u, bcs).")
        self._earlier: Posed | None = None
        self._earlier_forms: Forms | None = None
        stages = [*before, Solve(self._sides[0] + self._sides[1], u, bcs, mpc=mpc)]
        super().__init__(stages, deformation=deformation, correlation=correlation)
        with collective_errors(self.comm):
            self.count = whole_number("count", count)
        held = self._forms.fixed | self._forms.constraints.slaves
        free = int(allreduce(self.comm, np.sum(~held[: self._forms.space.owned])))
        if self.count > free:
            raise ValueError(
                f"count={self.count} is above the {free} dofs that the Dirichlet conditions leave "
                "free, so there are not that many eigenvalues. Lower count, or refine the mesh."
            )
        self._both: list[Forms] = []
        freeze_pair(self)

    def _chained(self, chain: Chain) -> Posed:
        (*links, own), (*solved, u) = chain.links, chain.functions
        if links:
            self._earlier = replace(chain, links=links, functions=solved).posed()
        posed = replace(chain, links=[own], functions=[u], listed=False).posed()
        return replace(posed, history={f: f for f in solved if holds(posed.form, f)})

    def _varied(self, variables: Sequence[RandomVariable]) -> Self:
        other = super()._varied(variables)
        other._earlier = self._earlier and design.varied(self._earlier, variables)
        other._earlier_forms, other._both = None, []
        return other

    def _has(self, variable: RandomVariable) -> bool:
        return super()._has(variable) or bool(self._earlier and design.has(self._earlier, variable))

    def _after(self) -> EarlierStages | None:
        if self._earlier is None:
            return None
        self._earlier_forms = self._current(self._earlier, self._earlier_forms)
        unknown = self._earlier.unknown
        blocks = dict(zip(unknown.functions, unknown.blocks, strict=True))
        dofs = [blocks[f].dofs for f in self._posed.history]
        return EarlierStages(model_of(self._earlier_forms), dofs)

    def _pair(self) -> FullEigenmodel:
        snapshot = self._frozen().snapshot
        if snapshot.is_complex or ((after := self._after()) and after.model.space.parts == 2):
            raise NotImplementedError(
                "This eigenproblem holds complex values, and only real symmetric ones are "
                "supported. Write a Hermitian one in its real and imaginary parts, on a mixed "
                "space; each eigenvalue then comes twice."
            )
        if not self._both or self._both[0].snapshot is not snapshot:
            both = [Forms(replace(self._posed, form=f, terms=[f]), snapshot) for f in self._sides]
            for name, forms in zip("am", both, strict=True):
                # The symmetry and the fingerprint of a form must not rest on a preload of zero.
                history = forms.history
                history.starts = [f.copy() for f in history.starts]
                for start in history.starts:
                    start.x.array[:] = arbitrary(start.function_space)
                history.load(history.start())
                _try_symmetry(FullModel(forms), name)
            self._both = both
        a, m = map(FullModel, self._both)
        if after:
            a.earlier = after.model
        return FullEigenmodel(a, m, self.count, after)


def freeze_pair(problem: StochasticEigenproblem) -> FullEigenmodel:
    """The problem with its data as they are now, for one solve and its solution. Collective."""
    return problem._pair()


def _bilinear(form: object, name: str) -> ufl.Form:
    if not isinstance(form, ufl.Form):
        raise TypeError(
            f"{name} must be a bilinear UFL form, such as u * v * ufl.dx, as it was before any "
            f"fem.form. It is a {type(form).__module__}.{type(form).__name__}."
        )
    form = map_integrands(lowered, form)
    arguments = sorted(extract_type(form, ufl.Argument), key=lambda x: x.number())
    if any(x.part() is not None for x in arguments):
        raise ValueError(
            f"{name} is a block form on a ufl.MixedFunctionSpace. For an eigenproblem, use one "
            "space with a basix.ufl.mixed_element."
        )
    mend = "Write each term in u = ufl.TrialFunction(V) and v = ufl.TestFunction(V), once each."
    if [x.number() for x in arguments] != [0, 1]:
        raise ValueError(f"{name} is not bilinear: it needs a trial and a test function. {mend}")
    try:
        check_arity(form, arguments)
    except ArityMismatch as error:
        raise ValueError(f"{name} is not bilinear. {mend} ({error})") from None
    return form


def _try_symmetry(model: FullModel, name: str) -> None:
    """Refuse early a form that is not symmetric at typical or at far samples."""
    if model.symmetric:
        return
    inputs = model.forms.inputs
    drawn = draw(inputs, "random", _TRIALS, 0).rows(slice(0, _TRIALS))
    samples = Realizations(model.forms, join([drawn, spanning(inputs, select(drawn, slice(1)))]))
    for n in range(samples.count):
        samples.load(n, 0)
        check_symmetry(model, name)


def check_symmetry(model: FullModel, name: str) -> None:
    """Refuse a form that is not symmetric at the sample that is loaded. Collective.

    Terms may be symmetric only in their sum over integrals, so the matrix has the last word.
    """
    if model.symmetric:
        return
    forms, space = model.forms, model.space
    x = np.random.default_rng(model.comm.rank).standard_normal(space.size)
    x = space.halo.share(x) * ~forms.fixed
    forms.weights.value = np.ones(1)
    matrix = local_matrix(forms.jacobian)
    with np.errstate(all="ignore"):  # a far sample may overflow
        skew = np.abs(space.halo.gather(matrix @ x - matrix.T @ x))
        size = space.halo.gather(abs(matrix) @ np.abs(x) + abs(matrix).T @ np.abs(x))
    if allreduce(model.comm, np.sum((skew > _SKEW * size) & ~forms.fixed)):
        raise ValueError(
            f"{name} is not symmetric: {name}(u, v) differs from {name}(v, u), so the "
            "eigenvalues may be complex. Only symmetric eigenproblems are supported: leave "
            "out the term that is not, such as one of advection."
        )
