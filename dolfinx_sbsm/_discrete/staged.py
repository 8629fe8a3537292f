"""The discrete problem of several stages: one model for each, on its own space."""

from collections.abc import Iterator, Sequence

import numpy as np

from .._common.arrays import Array, Batch
from .._samples.schemes import ByRow, stages
from .forms import Forms
from .model import FullModel, Realizations


class StageModel(FullModel):
    """One stage. Its history variables are what it reads of the whole problem's values.

    Those values are the dofs of each block of the unknown, and then of each history variable.

    Attributes:
        place: Its blocks, its unknowns and its `Repeat`.
        dofs: The whole problem's dof for each of its own.
        reads: The value that each of its history variables takes.
    """

    def __init__(self, whole: FullModel, number: int) -> None:
        super().__init__(whole.forms.stages[number])
        posed, self.operations = whole.forms._posed, whole.operations
        self.place, own = posed.stages[number], self.forms._posed
        blocks = posed.unknown.in_view(self.space.parts)
        self.pieces = [block.dofs for block in own.unknown.in_view(self.space.parts)]
        self.dofs = np.empty(self.space.size, dtype=int)
        for piece, i in zip(self.pieces, self.place.blocks, strict=True):
            self.dofs[piece] = blocks[i].dofs
        values = [*posed.unknown.functions, *posed.history]
        self.reads = [values.index(f) for f in own.history]
        self._inputs = [list(posed.inputs).index(one) for one in own.inputs]

    def own(self, batch: Batch) -> Batch:
        """Return its own inputs of a batch."""
        return [batch[i] for i in self._inputs]

    def joined(self, blocks: list[Array]) -> Array:
        """Return its unknown, from the values of each of its blocks."""
        if len(blocks) == 1:
            return blocks[0]
        u = np.empty(self.space.size)
        u[np.concatenate(self.pieces)] = np.concatenate(blocks)
        return u

    def restricted(self, vectors: Sequence[Array | None]) -> list[Array | None]:
        """Return its own dofs of some of the whole problem's vectors."""
        return [None if z is None else z[self.dofs] for z in vectors]


class StagedModel(FullModel):
    """Several stages. `linear` and the like speak of all their equations, taken together.

    Attributes:
        blocks: The dofs of each block of the unknown.
        copies: For each history variable, the value that its update merely copies, or -1.
    """

    def __init__(self, forms: Forms) -> None:
        super().__init__(forms)
        self.stages = [StageModel(self, n) for n in range(len(forms.stages))]
        self.blocks = [
            block.dofs.astype(int) for block in forms._posed.unknown.in_view(self.space.parts)
        ]
        posed = forms._posed
        places = {f: i for i, f in enumerate([*posed.unknown.functions, *posed.history])}
        self.copies = [
            places.get(update, -1)
            if getattr(update, "function_space", None) is f.function_space
            else -1
            for f, update in posed.history.items()
        ]
        self.iterates = any(stage.place.limits for stage in self.stages)

    @property
    def solved(self) -> list[FullModel]:
        return [stage for stage in self.stages if stage.place.form is not None]

    def residuals(self, x: ByRow, batch: Batch, rows: bool = True) -> Iterator[Array]:
        whole, history = Realizations(self.forms, batch), self.forms.history
        samples = [Realizations(stage.forms, stage.own(batch)) for stage in self.stages]
        memories, steps = [history.start()] * whole.count, stages(self.rows, x)
        for j, row in enumerate(self.rows):
            own_row, rates = x[j], next(steps)[1] if row.kind == "stage" else []
            result = np.zeros((whole.count, self.space.size))
            for c, out in enumerate(result):
                state = [None if z is None else z[:, c] for z in rates]
                values = [own_row[dofs, c] for dofs in self.blocks] + memories[c]
                for stage, own in zip(self.stages, samples, strict=True):
                    stage.forms.history.load([values[i] for i in stage.reads])
                    seen = [own_row[:, c]] if stage.steady_state else state
                    u = own_row[stage.dofs, c]
                    out[stage.dofs] = _residual(stage, j, own.one(c), u, stage.restricted(seen))
                if self.has_history and rates:
                    history.load(memories[c])
                    memories[c] = self.update_history(j, state, own_row[:, c], whole, c)
            yield result.T.copy()


def _residual(
    stage: FullModel, j: int, sample: Realizations, u: Array, state: list[Array | None]
) -> Array:
    residual = np.zeros(stage.space.size)
    if stage.rows[j].kind == "stage":
        sample.load(0, j)
        stage.load_state(state)
        residual = stage.space.halo.gather(stage.assemble_residual(residual))
        residual = stage.forms.constraints.condensed(residual)
    return np.where(stage.prescribed(j), u - stage.data(j, sample)[:, 0], residual)


def model_of(forms: Forms) -> FullModel:
    """Return the discrete problem of some forms, of one stage or of several."""
    return StagedModel(forms) if forms.stages else FullModel(forms)
