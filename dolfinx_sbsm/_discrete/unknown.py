"""The user's unknown, which may be a list of blocks, as one Function on one space."""

from collections.abc import Collection, Sequence
from functools import reduce
from typing import Any, NamedTuple

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms.map_integrands import map_integrands
from ufl.classes import Expr

from .._analysis.scalars import components, shaped
from .._analysis.time_derivative import replace_dt
from .._common.arithmetic import SCALAR, constant
from .._common.arrays import Array
from .._common.real_view import real_indices
from .._common.spaces import cell_dofs, local_size, showing, without_extra_ghosts
from .data import Condition, Prescription


class Block(NamedTuple):
    """One block of the unknown. Of a vector x on the joint space, its values are `x[dofs]`.

    Attributes:
        space: The user's space.
        dofs: The joint space's local dof for each of this space's, ghosts included.
        name: That of the user's Function.
    """

    space: fem.FunctionSpace
    dofs: Array
    name: str


class Unknown:
    """The unknown u on one space. Several blocks become the parts of a mixed element. Collective.

    Args:
        shown: How many of the leading blocks a solution shows; all if None.

    Attributes:
        functions: The user's Functions.
        orders: Those, then what stands for their first and second time derivatives.
        V: The space that holds them all.
        blocks: One for each Function.
        listed: Whether the user gave a list.
    """

    def __init__(
        self, functions: list[fem.Function], listed: bool, shown: int | None = None
    ) -> None:
        self.functions, self.listed = functions, listed
        spaces = [without_extra_ghosts(f.function_space) for f in functions]
        self.orders = [functions, *([ufl.Coefficient(V) for V in spaces] for _ in range(2))]
        self.V = spaces[0]
        maps = [np.arange(local_size(V), dtype=np.int32) for V in spaces]
        if len(spaces) > 1:
            if any(V.ufl_element().is_real for V in spaces):
                raise NotImplementedError(
                    "A block in a real space is not supported. For a multiplier that fixes a "
                    "mean, leave it out and pass nullspace=."
                )
            element = basix.ufl.mixed_element([V.ufl_element() for V in spaces])
            self.V = showing(fem.functionspace(self.V.mesh, element), shown)
            for i, (V, dofs) in enumerate(zip(spaces, maps, strict=True)):
                dofs[cell_dofs(V)] = cell_dofs(self.V.sub(i))
        self.blocks = list(map(Block, spaces, maps, [f.name for f in functions]))

    def split(self, function: Expr) -> Sequence[Expr]:
        """The blocks of a Function or test function on V."""
        return ufl.split(function) if len(self.blocks) > 1 else [function]

    def join(self, values: Sequence[Expr | None]) -> Expr:
        """One expression for each block, or None for zero, as one with the shape of V's values."""
        parts = [
            constant(V.mesh, np.zeros(V.value_shape)) if value is None else value
            for value, (V, *_) in zip(values, self.blocks, strict=True)
        ]
        flat = [c for part in parts for c in components(part)]
        return ufl.as_vector(flat) if len(self.blocks) > 1 else parts[0]

    def parts(self, value: Expr) -> list[Expr]:
        """The inverse of `join`."""
        flat = iter(components(value))
        return [shaped([next(flat) for _ in components(f)], f.ufl_shape) for f in self.functions]

    def without_dt(self, form: ufl.Form, timed: Sequence[Expr]) -> ufl.Form:
        """A form with each `Dt` expanded. `timed` is whatever else varies in time."""
        return map_integrands(lambda e: replace_dt(e, self.orders, timed), form)

    def sum(self, forms: Sequence[ufl.Form], blocks: Sequence[int] | None = None) -> ufl.Form:
        """Residuals in the test functions of the blocks, or of some, as one in that of V."""
        parts = self.split(ufl.TestFunction(self.V))
        tests = {
            ufl.Argument(self.functions[b].function_space, 0, i): parts[b]
            for i, b in enumerate(blocks or range(len(parts)))
        }
        integrals = (i for form in forms for i in form.integrals())
        return ufl.Form([i.reconstruct(ufl.replace(i.integrand(), tests)) for i in integrals])

    def vector(self, functions: Sequence[fem.Function]) -> Array:
        """The dofs on V of one Function for each block."""
        x = np.zeros(local_size(self.V), SCALAR)
        for block, f in zip(self.blocks, functions, strict=True):
            x[block.dofs] = f.x.array[: len(block.dofs)]
        return x

    def in_view(self, parts: int) -> list[Block]:
        """The blocks, with the dofs of real views."""
        return [block._replace(dofs=real_indices(block.dofs, parts)) for block in self.blocks]

    def constrained(self, bc: Condition, tied: Collection[int] = ()) -> list[int]:
        """The blocks whose space holds that of a condition.

        Args:
            tied: Blocks with a multi-point constraint, which has a second space for the same dofs.
        """
        space = bc.space._cpp_object if isinstance(bc, Prescription) else bc.function_space
        own = (f.function_space._cpp_object for f in self.functions)
        found = [i for i, V in enumerate(own) if V.contains(space)]
        return found or [i for i in tied if _has_like(self.blocks[i].space, space)]

    def prescription(self, given: Prescription, i: int) -> Prescription:
        """A prescription on block i, or on a subspace of it, as one on V."""
        path = [i] * (len(self.blocks) > 1) + list(given.space.component())
        space = reduce(lambda V, k: V.sub(k), path, self.V)
        dofs = self.blocks[i].dofs
        return Prescription(given.value, dofs[given.dofs[given.dofs < len(dofs)]], space)


def _has_like(V: fem.FunctionSpace, other: Any) -> bool:
    """Whether V has the dofs of a C++ space, in the same part."""
    for k in other.component():
        if k >= V.num_sub_spaces:
            return False
        V = V.sub(k)
    own = V._cpp_object
    same = own.mesh is other.mesh and own.element == other.element
    return same and np.array_equal(own.dofmap.map(), other.dofmap.map())
