"""From the argument `correlation` to a Gaussian copula that travels with a problem's inputs."""

from __future__ import annotations

import numbers
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from .._samples.laws import Copula
from .inputs import RandomInput, RandomVariable

type Correlations = Mapping[tuple[RandomVariable, RandomVariable], float]

_LEAST_EIGENVALUE = 1e-12
"""With an eigenvalue below this, a correlation matrix is singular up to rounding."""


class Inputs(tuple[RandomInput, ...]):
    """A problem's inputs. Pass it on whole: a list or a slice of it knows of no correlation.

    Attributes:
        labels: Those of the last inputs, which only outputs hold: see `extras`.
    """

    copula: Copula | None = None
    labels: tuple[str, ...] = ()


def copula_of(inputs: Sequence[RandomInput]) -> Copula | None:
    """What joins these inputs, or None if they are independent."""
    return inputs.copula if isinstance(inputs, Inputs) else None


def with_partners(inputs: Sequence[RandomInput], correlation: object) -> list[RandomInput]:
    """A problem's inputs, and then the variables on their mesh that only `correlation` names."""
    pairs = correlation if isinstance(correlation, Mapping) and inputs else ()
    named = [one for pair in pairs if isinstance(pair, tuple) for one in pair]
    found = {
        one._serial: one
        for one in named
        if isinstance(one, RandomVariable) and one._mesh is inputs[0]._mesh
    }
    return [*inputs, *(found[n] for n in sorted(found.keys() - {one._serial for one in inputs}))]


def correlate(inputs: Iterable[RandomInput], correlation: Correlations | None) -> Inputs:
    """`problem.inputs`, from the inputs in order and the user's `correlation`. No communication."""
    joined = Inputs(inputs)
    if correlation is None:
        return joined
    if not isinstance(correlation, Mapping):
        raise TypeError(
            "correlation must be a dict {(a, b): rho}, with one entry for each pair of "
            f"RandomVariables that are correlated, not a {type(correlation).__name__}."
        )
    pairs: dict[tuple[int, int], float] = {}
    for pair, rho in correlation.items():
        i, j = sorted(_places(joined, pair))
        names = f"{joined[i].name} and {joined[j].name}"
        if isinstance(rho, bool) or not isinstance(rho, numbers.Real):
            raise TypeError(f"The correlation of {names} must be a number, not {rho!r}.")
        if i == j and rho != 1:
            raise ValueError(f"correlation pairs {joined[i].name} with itself. Leave that out.")
        if i != j and not -1 < float(rho) < 1:
            raise ValueError(
                f"The correlation of {names} is {rho}, and must lie strictly between -1 and 1 for "
                "the matrix to be positive definite. For ±1, write one as a function of the other."
            )
        if abs(pairs.setdefault((i, j), float(rho)) - float(rho)) > _LEAST_EIGENVALUE:
            raise ValueError(f"{names} are given two different correlations. Keep one.")
    matrix = np.eye(len(joined))
    for (i, j), rho in pairs.items():
        matrix[i, j] = matrix[j, i] = rho
    members = np.flatnonzero(np.count_nonzero(matrix, axis=1) > 1)
    if len(members):
        matrix = matrix[np.ix_(members, members)]
        if (least := np.linalg.eigvalsh(matrix)[0]) < _LEAST_EIGENVALUE:
            raise ValueError(
                f"The correlation matrix of {', '.join(joined[i].name for i in members)} is not "
                f"positive definite (its least eigenvalue is {least:.3g}), so no variables have "
                "it. Weaken the correlations, or add the pairs left out, which count as zero."
            )
        joined.copula = Copula(tuple(members.tolist()), np.linalg.cholesky(matrix))
    return joined


def _places(inputs: Inputs, pair: object) -> list[int]:
    if not isinstance(pair, tuple) or len(pair) != 2:
        raise TypeError("Each key of correlation must be a pair (a, b) of RandomVariables.")
    places = {id(one): i for i, one in enumerate(inputs)}
    for one in pair:
        if not isinstance(one, RandomVariable):
            raise TypeError(
                f"correlation joins RandomVariables, and got a {type(one).__name__}. Pass the "
                "variable itself. To correlate fields, build both from a field that they share."
            )
        if id(one) not in places:
            raise ValueError(
                f"correlation names {one.name}, which is not in the problem. Leave its pairs out."
            )
    return [places[id(one)] for one in pair]
