"""`StochasticProblem`: a statement that can show its mode equation."""

from .._problem.statement import Statement, freeze
from .projected import describe


class StochasticProblem(Statement):
    __doc__ = Statement.__doc__

    def projected_form(self) -> str:
        """The mode equation E[λ_k F(Σ λ_i d_i; v)] = 0, term by term, as UFL prints it.

        Its last line says which variant of the equation each method solves.
        """
        return describe(freeze(self))
