"""Extra inputs: those that only an output holds. In a batch they follow the problem's own.

Each has a label, which keys its draws and its place in a file. So neither depends on which other
extras there are, or on the order in which outputs are asked for.
"""

import bisect
from collections.abc import Iterable, Sequence

from .correlation import Inputs, copula_of
from .inputs import RandomInput


def labels_of(inputs: Sequence[RandomInput]) -> tuple[str, ...]:
    """The labels of the extras among some inputs."""
    return inputs.labels if isinstance(inputs, Inputs) else ()


def extras_of(inputs: Sequence[RandomInput]) -> Sequence[RandomInput]:
    """The extras among some inputs."""
    return inputs[len(inputs) - len(labels_of(inputs)) :]


def label(one: RandomInput, inputs: Sequence[RandomInput]) -> str:
    """Its name, its place among those of that name from the problem's first on, and its size.

    That is the same in every run of a script, whatever else the process has made.
    """
    name, serials = one._namesakes
    place = serials.index(one._serial) - bisect.bisect_left(serials, inputs[0]._serial)
    return f"{name}:{place}:{one.dimension}"


def with_extras(inputs: Sequence[RandomInput], wanted: Iterable[RandomInput] = ()) -> Inputs:
    """The problem's own inputs, and then the others of `wanted` in the order of their creation."""
    own = inputs[: len(inputs) - len(labels_of(inputs))]
    found = {one._serial: one for one in wanted}
    extras = [found[serial] for serial in sorted(found.keys() - {one._serial for one in own})]
    for one in extras:
        if one._mesh is not own[0]._mesh:
            raise ValueError(
                f"The random input {one.name} is on another mesh than u. Make it on the mesh of u."
            )
    joined = Inputs([*own, *extras])
    joined.copula, joined.labels = copula_of(inputs), tuple(label(one, own) for one in extras)
    return joined
