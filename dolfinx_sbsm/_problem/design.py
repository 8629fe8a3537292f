"""A problem in which some of the user's Constants vary, as further inputs."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import scipy.stats
from dolfinx import fem
from dolfinx.mesh import Mesh

from .._analysis.checks import holds, terminals
from .._common.arrays import Array
from .._common.checks import real_array
from .._discrete.data import Called, Condition
from .._discrete.snapshot import Posed
from .._inputs.correlation import Inputs, copula_of
from .._inputs.inputs import RandomVariable
from .arguments import following, is_plain_scalar


def checked_bounds(over: object, t: fem.Constant | None) -> Array:
    """Return the bounds (2, constants) of the argument `over`."""
    if not isinstance(over, Mapping) or not over:
        raise TypeError("over must be a dict {constant: (low, high)}, with at least one entry.")
    found = []
    for constant, given in over.items():
        if not is_plain_scalar(constant) or constant is t:
            raise TypeError(
                "Each key of over must be a scalar fem.Constant that is neither random nor time. "
                "For a vector, join several with ufl.as_vector."
            )
        found.append(pair := real_array("The bounds in over", given))
        if pair.shape != (2,) or not np.isfinite(pair).all() or pair[0] >= pair[1]:
            raise ValueError(
                f"Each value of over must be two finite numbers (low, high), with low below high, "
                f"not {given!r}. To keep a Constant as it is, leave it out."
            )
    return np.transpose(found)


def variable_for(constant: fem.Constant, bounds: Array, mesh: Mesh) -> RandomVariable:
    """Return the input that stands for a Constant, anywhere between its bounds."""
    low, high = bounds.tolist()
    law = scipy.stats.loguniform(low, high) if low > 0 else scipy.stats.uniform(low, high - low)
    variable = RandomVariable(mesh, law, name="design variable")
    variable._stands_for = constant
    return variable


def varied(posed: Posed, variables: Sequence[RandomVariable], every: bool = True) -> Posed:
    """Return a problem with these inputs after its own: `every` one, or those that it holds."""

    def followed(i: int, bc: Condition) -> Condition:
        for constant in (one._stands_for for one in variables):
            if (
                isinstance(bc, fem.DirichletBC)
                and constant is not None
                and bc.g is constant._cpp_object
            ):
                return following(bc, constant, posed.unknown.blocks[i].space)
        return bc

    called = [f for e in posed.expressions() for f in terminals(e) if isinstance(f, Called)]
    if any(f.reads(x._stands_for, x.distribution.support()) for f in called for x in variables):
        raise ValueError(
            "A boundary or initial value is a callable that reads a Constant of over, and would "
            "not follow the design. Write it in UFL, with ufl.SpatialCoordinate(mesh)."
        )
    posed = replace(posed, conditions=[(i, followed(i, bc)) for i, bc in posed.conditions])
    inputs = Inputs([*posed.inputs, *(one for one in variables if every or has(posed, one))])
    inputs.copula = copula_of(posed.inputs)
    stages = [x._replace(posed=varied(x.posed, variables, False)) for x in posed.stages]
    return replace(posed, inputs=inputs, stages=stages)


def has(posed: Posed, variable: RandomVariable) -> bool:
    """Return whether a problem holds the Constant that an input stands for."""
    return any(holds(expression, variable._stands_for) for expression in posed.expressions())
