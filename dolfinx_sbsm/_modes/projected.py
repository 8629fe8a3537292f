"""The stochastic Galerkin projection E[λ_k F(Σ λ_i d_i; v)] = 0, as UFL forms for d_k.

A polynomial term is multilinear in its factors, each a sum Σ α_a(θ) φ_a(x). Its expectation is
that term with one Function per factor, and the moments of the α folded into the last of them.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from petsc4py import PETSc
from ufl.classes import Expr

from .._analysis.integrals import Integrand, Signature
from .._analysis.polynomials import Monomial
from .._analysis.scalars import component_of, to_ufl
from .._common.arithmetic import SCALAR, marked
from .._common.arrays import Array, Batch, row_products
from .._common.jit import compile_form
from .._common.spaces import add_vector
from .._discrete.model import FullModel
from .._samples.terms import Feature
from .._symbolic import graph
from .._symbolic.graph import Node, Symbol

_VARIANTS = (
    "method='greedy' solves this for d_k, with the exact operator. method='subspace', the default, "
    "takes its left side at d_k = 0 as the load, and E[λ_k²] times the Jacobian at the mean input "
    "as the operator."
)
_MOST_ASSEMBLIES = 4096
"""Beyond this many for one term, an average over samples is cheaper than moments."""


class _Named(fem.Constant):
    def __init__(self, mesh: Mesh, name: str) -> None:
        super().__init__(mesh, SCALAR.type(1))
        self._name = name

    def __str__(self) -> str:
        return self._name


class ProjectedTerm:
    """The monomials of one integral that share their factors, as a form in one placeholder each."""

    def __init__(
        self,
        model: FullModel,
        integral: ufl.Integral,
        data: list[Expr],
        key: tuple[Node, Signature],
        monomials: list[tuple[Symbol, Monomial, Node]],
    ) -> None:
        forms, V = model.forms, model.space.V
        scalar, self.signature = key
        self.model, self.degree = model, sum(kind == "u" for kind, _ in self.signature)
        self.feature = Feature(scalar, tuple(i for _, i in self.signature[self.degree :]))
        letters = "ijlmn"[: self.degree]
        random = [forms.inputs[i].name for i in self.feature.inputs]
        variables = [forms.inputs[s.number].name for s in graph.symbols_of([scalar])]
        if variables:
            random.append(variables[0] if scalar.op == "symbol" else f"f({', '.join(variables)})")
        moment = " ".join(["λ_k", *(f"λ_{letter}" for letter in letters), *random])
        self.sums = f"Σ_{letters} " if letters else ""
        self.weight = _Named(V.mesh, "" if self.feature.inputs else f"E[{moment}]")
        self.factors: list[Expr] = []
        for position, (kind, number) in enumerate(self.signature):
            name = f"E[{moment}]" if position == len(self.signature) - 1 else "φ"
            if kind == "u":
                mode = fem.Function(V, name=f"d_{letters[position]}" + "'" * number)
                self.factors.append(marked(mode, model.space.parts == 2))
            elif kind == "field":
                self.factors.append(fem.Function(forms.inputs[number].function_space, name=name))
            else:
                self.factors.append(_Named(V.mesh, name))

        restricted = integral.integral_type() == "interior_facet"

        def known(s: Symbol) -> Expr:
            if s.kind == "time":
                return forms.clocks[s.number]
            return component_of(data[s.number], s, restricted)

        integrand = ufl.zero()
        for test, monomial, coefficient in monomials:
            term = to_ufl(coefficient, known)
            for factor, s in zip(self.factors, monomial.factors, strict=True):
                term = term * component_of(factor, s, restricted and s.kind != "process")
            integrand = integrand + term * component_of(ufl.TestFunction(V), test, restricted)
        self.shown = ufl.Form(
            [integral.reconstruct(integrand if self.feature.inputs else self.weight * integrand)]
        )
        self.form = ufl.Form([integral.reconstruct(self.weight * integrand)])

    @cached_property
    def _residual(self) -> fem.Form:
        return compile_form(self.form)

    @cached_property
    def _jacobians(self) -> list[fem.Form]:
        return [compile_form(ufl.derivative(self.form, f)) for f in self.factors[: self.degree]]

    def moment(self, lam: Array, batch: Batch) -> Array:
        """Σ_n λ_k λ_i λ_j ... θ_a over a batch, with k the last column: a flat array."""
        left = row_products([lam[:, -1:]] + [lam] * self.degree)
        return (left.T @ self.feature.evaluate(batch)).ravel()

    def shape(self, modes: int) -> tuple[int, ...]:
        """The moment's extent for each factor."""
        return (modes,) * self.degree + tuple(
            self.model.forms.inputs[i].dimension for i in self.feature.inputs
        )

    def _loaded(
        self, moment: Array, positions: list[int], j: int, modes: list[Array]
    ) -> Iterator[None]:
        """Load the placeholders at `positions` once for each term of the moment's sum."""
        forms = self.model.forms

        def load(position: int, weights: Array) -> None:
            kind, number = self.signature[position]
            if kind == "process":
                self.factors[position].value = forms.tables[number][0, j] @ weights
            elif kind == "field":
                self.factors[position].x.array[:] = forms.inputs[number]._modes.combine(
                    weights[None]
                )[:, 0]
            else:
                self.factors[position].x.array[:] = modes[number] @ weights

        forms.load_time(j)
        self.weight.value = 1.0 if positions else moment
        for index in np.ndindex(moment.shape[:-1]):
            if not moment[index].any():
                continue
            for position, i, extent in zip(positions, index, moment.shape, strict=False):
                load(position, np.eye(1, extent, i)[0])
            if positions:
                load(positions[-1], moment[index])
            yield

    def add_residual(self, out: Array, moment: Array, j: int, modes: list[Array]) -> None:
        """Add the term. `modes` holds (dofs, modes) per time derivative, with d_k last."""
        for _ in self._loaded(moment, list(range(len(self.signature))), j, modes):
            add_vector(out, self._residual, 1)
            self.model.operations.vectors += 1

    def add_jacobian(self, matrix: PETSc.Mat, moment: Array, j: int, modes: list[Array]) -> None:
        """Add the term's derivative in row j of d_k."""
        for position, form in enumerate(self._jacobians):
            derivative = self.model.rows[j].stage[self.signature[position][1], 3]
            others = [p for p in range(len(self.signature)) if p != position]
            for _ in self._loaded(derivative * moment.take(-1, axis=position), others, j, modes):
                self.model.add_to_matrix(matrix, form)


def projected_terms(model: FullModel) -> list[ProjectedTerm]:
    """The polynomial terms of the mode equation."""
    return [
        ProjectedTerm(model, integral, integrand.data, key, monomials)
        for integral, integrand in model.integrands
        for key, monomials in integrand.groups().items()
    ]


def has_moments(model: FullModel, terms: list[ProjectedTerm], modes: int) -> bool:
    """Whether moments give the whole mode equation, in a tolerable number of assemblies."""
    # The terms of a complex form are in real and imaginary parts, and none is a complex matrix.
    return (
        model.space.parts == 1
        and not _remainders(model)
        and all(
            np.prod(t.shape(modes)[:-1]) <= _MOST_ASSEMBLIES and len(t.feature.inputs) < 3
            for t in terms
        )
    )


def _remainders(model: FullModel) -> list[tuple[ufl.Integral, Integrand]]:
    return [
        (integral, integrand)
        for integral, integrand in model.integrands
        if any(parts.rest is not graph.ZERO for parts in integrand.splits.values())
    ]


def describe(model: FullModel) -> str:
    """The mode equation as text: one line per term."""
    forms = model.forms
    if model.has_history:
        raise NotImplementedError(
            "A problem with history variables has no mode equation: they depend on each sample's "
            "whole path."
        )
    if forms.stages:
        raise NotImplementedError("This takes one form. Call it on a problem of that stage alone.")
    lines = [term.sums + _one_line(term.shown) for term in projected_terms(model)]
    names = {role: placeholder for placeholder, role in forms.roles.items()}
    for i, one in enumerate(forms.inputs):
        names[one._kind, i] = one
    for integral, integrand in _remainders(model):
        restricted = integral.integral_type() == "interior_facet"
        known = names | {("data", i): datum for i, datum in enumerate(integrand.data)}

        def leaf(
            s: Symbol, restricted: bool = restricted, known: dict[tuple[str, int], Expr] = known
        ) -> Expr:
            return component_of(known[s.kind, s.number], s, restricted)

        test = ufl.TestFunction(model.space.V)
        rest = sum(
            to_ufl(p.rest, leaf) * component_of(test, s, restricted)
            for s, p in integrand.splits.items()
        )
        lines.append(
            f"E[λ_k {_one_line(ufl.Form([integral.reconstruct(rest)]))}] with u = Σ_i λ_i d_i"
        )
    return "  " + "\n+ ".join(lines) + "\n= 0\n" + _VARIANTS


def _one_line(form: ufl.Form) -> str:
    (integral,) = form.integrals()
    measure = ufl.measure.integral_type_to_measure_name[integral.integral_type()]
    where = "" if integral.subdomain_id() == "everywhere" else f"({integral.subdomain_id()})"
    return f"({integral.integrand()}) * {measure}{where}"
