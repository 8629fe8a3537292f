"""The data of a solution that does not depend on which samples it is evaluated at."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import basix.ufl
import numpy as np
from dolfinx import fem

from .._accuracy.held_out import HeldOut
from .._common.arrays import Array
from .._common.progress import Step
from .._common.real_view import real_view, scalars
from .._common.spaces import fields_of, require_unmoved
from .._outputs.quantities import Quantity
from .._reduction.marched.outputs import Marched, marched_output
from .._reduction.outputs import reduced_output
from .._reduction.reader import ReducedOutput
from .._samples.marched.system import MarchedSurrogate
from .._samples.surrogate import Surrogate
from .fingerprint import Fingerprint
from .older_files import FirstFingerprint
from .time_modes import TimeModes


@dataclass
class Summary:
    """A declared output at the last time point; for a field, root mean squares over the mesh.

    Attributes:
        error: At the time point that is worst off.
    """

    label: str
    mean: Array
    std: Array
    error: float
    constant: bool

    @classmethod
    def of(cls, label: str, values: Array, error: float, constant: object) -> "Summary":
        """Return the summary of a scalar's values (N, width), less those that are not finite."""
        masked = np.ma.masked_invalid(values)
        mean, std = (np.ma.filled(f(axis=0), np.nan) for f in (masked.mean, masked.std))
        return cls(label, mean, std, float(error), bool(constant))

    def __str__(self) -> str:
        mean, std = (
            np.array2string(
                np.squeeze(x), formatter={"all": f"{{:.{digits}g}}".format}, threshold=9
            )
            for x, digits in ((self.mean, 6), (self.std, 3))
        )
        if self.constant and np.isfinite(self.mean).all():  # older files call NaN constant
            return f"{mean}; it does not vary"
        return f"mean {mean}, std {std}, error {self.error:.2g}"


@dataclass
class Posterior:
    """What is known of samples that chains have drawn from a posterior.

    Attributes:
        note: Why they cannot be trusted, or "".
    """

    effective_samples: float
    log_evidence: float
    likelihood_error: float
    note: str


@dataclass
class SolveInfo:
    """How a solve went.

    Attributes:
        planned: For a checkpoint of full solves, how many samples the whole run has; else zero.
    """

    method: str
    rtol: float
    converged: bool
    error_estimate: float
    history: list[Step]
    full_solves: int = 0
    outputs: Sequence[Summary] = ()
    planned: int = 0
    posterior: Posterior | None = None


@dataclass
class Expansion:
    """The modes, and the means to find their coefficients.

    Attributes:
        modes: Shape (rows, local dofs, rank), each of unit norm. A marched solution has one row
            of spatial modes, and its samples hold their coefficients at the last time point.
        levels: The time at which each row is u, or None.
        surrogate: None where every sample was solved in full.
        held_out: None in a checkpoint, or in a file of version 1.
        blocks: The names of the unknown's blocks, if the user gave a list.
        parts: 2 if u is complex. The dofs are then those of its real view.
        swept: The levels are the values of a sweep.
        time_modes: For a marched solution, its space-time modes.
        nodes: The mesh's nodes as they were in the solve; left out, as they are now.
    """

    V: fem.FunctionSpace
    modes: Array
    levels: list[float | None]
    surrogate: Surrogate | None
    fingerprint: Fingerprint | FirstFingerprint
    held_out: HeldOut | None
    blocks: Sequence[str] = ()
    nodes: Array | None = None
    parts: int = field(default=1, kw_only=True)
    swept: bool = field(default=False, kw_only=True)
    time_modes: TimeModes | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if self.nodes is None:
            self.nodes = self.V.mesh.geometry.x.copy()

    @property
    def marched(self) -> MarchedSurrogate | None:
        """The surrogate, if it marches each sample on spatial modes."""
        return self.surrogate if isinstance(self.surrogate, MarchedSurrogate) else None

    def basis(self, row: int) -> Array:
        """Return the vectors (dofs, rank) that λ multiplies at a row."""
        return self.modes[0 if self.marched else row]

    def reader(self, quantity: Quantity, rows: Sequence[int]) -> ReducedOutput:
        """Return an output on the modes. Collective."""
        if self.marched:
            return marched_output(quantity, rows).along(Marched(self.modes[0], self.marched.system))
        return reduced_output(quantity, rows).on(self.modes)

    def require_unmoved(self) -> None:
        """Refuse to read positions from a mesh that was moved after the solve. Collective."""
        require_unmoved(self.V.mesh, self.nodes)

    @contextmanager
    def on_own_mesh(self) -> Iterator[None]:
        """Put the mesh's nodes back where they were in the solve, for the time being."""
        x = self.V.mesh.geometry.x
        moved, x[:] = x.copy(), self.nodes
        try:
            yield
        finally:
            x[:] = moved

    def function(
        self, values: Array, name: str, space: fem.FunctionSpace | None = None
    ) -> fem.Function:
        """A Function with a real view of u as its dofs, or with real values on some space."""
        function = fem.Function(self.V if space is None else space, name=name)
        function.x.array[:] = scalars(values, self.parts) if space is None else values
        return function

    def part(self, V: fem.FunctionSpace, dofs: Array) -> "Expansion":
        """Return the expansion of some of the dofs, as the dofs of another space."""
        held_out = self.held_out and replace(self.held_out, errors=self.held_out.errors[:, dofs])
        return replace(self, V=V, modes=self.modes[:, dofs], held_out=held_out, blocks=())

    def nodal(self, row: int) -> tuple[fem.FunctionSpace, Array]:
        """A space whose dofs are point values, and the modes (dofs, rank) in it.

        A variance or a quantile of other dofs, such as fluxes through facets, is not that of u.
        """
        V, fields = self.V, fields_of(self.V)
        if all(f.element.interpolation_ident for f in fields):
            return V, self.basis(row)
        self.require_unmoved()
        elements = [
            basix.ufl.element(
                "DG",
                V.mesh.basix_cell(),
                f.ufl_element().embedded_superdegree,
                shape=tuple(f.value_shape) or None,
            )
            for f in fields
        ]
        W = fem.functionspace(
            V.mesh, basix.ufl.mixed_element(elements) if len(fields) > 1 else elements[0]
        )
        source, target = fem.Function(V), fem.Function(W)
        modes = np.empty((self.parts * len(target.x.array), self.modes.shape[2]))
        for k in range(modes.shape[1]):
            source.x.array[:] = scalars(self.basis(row)[:, k], self.parts)
            for own, nodal in zip(fields, fields_of(W), strict=True):
                fem.Function(nodal, target.x).interpolate(fem.Function(own, source.x))
            target.x.scatter_forward()
            modes[:, k] = real_view(target.x.array, self.parts)
        return W, modes
