"""A frozen problem that also takes the inputs which only its outputs hold."""

import copy
from collections.abc import Sequence
from dataclasses import replace

from .._common.parallel import collective_errors
from .._inputs.extras import labels_of
from .._inputs.inputs import RandomInput, RandomProcess
from .._samples.schemes import clock
from .model import FullModel
from .staged import model_of


def with_inputs(model: FullModel, inputs: Sequence[RandomInput]) -> FullModel:
    """The model with the same data, and the inputs that `with_extras` gave. Collective."""
    forms, own = model.forms, len(inputs) - len(labels_of(inputs))
    if labels_of(inputs) == labels_of(forms.inputs):
        return model
    model.space.require_unmoved()
    snapshot, times = copy.copy(forms.snapshot), clock(forms._posed.rows)
    snapshot.tables = {i: table for i, table in snapshot.tables.items() if i < own}
    with collective_errors(model.comm):
        for i, one in enumerate(inputs[own:], own):
            if isinstance(one, RandomProcess):
                if len(forms.rows) == 1:
                    raise ValueError(
                        f"The output holds the process {one.name}, and the problem is stationary. "
                        "Pass times to the problem, or use a RandomVariable."
                    )
                snapshot.tables[i] = one._table(times.ravel()).reshape(*times.shape, -1)
    return model_of(type(forms)(replace(forms._posed, inputs=inputs), snapshot))
