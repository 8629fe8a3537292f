"""A solution with more or fewer of the inputs that only outputs hold. u depends on none of them."""

import copy
from collections.abc import Iterable, Sequence
from dataclasses import replace

from .._common.arrays import Batch
from .._discrete.extras import with_inputs
from .._inputs.extras import extras_of, label, labels_of, with_extras
from .._inputs.inputs import RandomInput
from .._inputs.sampling import completed, draw, typical
from .._samples.marched.system import MarchedSurrogate
from .._samples.sources import Drawn, Given
from .._samples.surrogate import Surrogate
from .data import SolutionData


def holding(data: SolutionData, wanted: Iterable[RandomInput]) -> SolutionData:
    """The solution with these extra inputs, and no others. Collective."""
    inputs = with_extras(data.problem.forms.inputs, wanted)
    if inputs.labels == labels_of(data.problem.forms.inputs):
        return data
    return replace(regrouped(data, inputs), model=with_inputs(data.problem, inputs))


def recognised(data: SolutionData, keys: Iterable[object]) -> list[RandomInput]:
    """Those keys that were extra inputs of the solution before it was saved."""
    inputs, held_out = data.problem.forms.inputs, data.expansion.held_out
    spares = held_out.spares if held_out else {}
    return [one for one in keys if isinstance(one, RandomInput) and label(one, inputs) in spares]


def regrouped(data: SolutionData, inputs: Sequence[RandomInput]) -> SolutionData:
    """As `holding`, but with no model. Extras that are left out keep their samples as spares."""
    old, expansion = labels_of(data.problem.forms.inputs), data.expansion
    own, source = len(inputs) - len(labels_of(inputs)), data.sample_set.source
    if not (old or labels_of(inputs)):
        return data

    def rearranged(given: Given) -> Given:
        spares = given.spares | dict(zip(old, given.batch[own:], strict=True))
        return completed(inputs, given.batch[:own], spares)

    sample_set = copy.copy(data.sample_set)
    sample_set.in_time = None
    if isinstance(source, Drawn):
        sample_set.source = draw(inputs, source.sampler, source.count, source.seed, source.fixed)
        sample_set.source.wrapped = source.wrapped
    elif isinstance(source, Given):
        sample_set.source = rearranged(source)
    if held_out := expansion.held_out:
        kept = rearranged(Given(held_out.batch, held_out.spares))
        held_out = replace(held_out, batch=kept.batch, spares=kept.spares)
    if surrogate := expansion.surrogate:
        extras = typical(draw(extras_of(inputs), "random", 1, 0))
        surrogate = _on_own_inputs(surrogate, surrogate.reference[:own], extras)
    expansion = replace(expansion, held_out=held_out, surrogate=surrogate)
    return replace(data, expansion=expansion, sample_set=sample_set, model=None)


def _on_own_inputs(surrogate: Surrogate, own: Batch, extras: Batch) -> Surrogate:
    """The surrogate for batches with these extras, whose values then matter to no part of it."""
    width = sum(xi.shape[1] for xi in own)
    surrogate = replace(surrogate, reference=own + extras, envelope=surrogate.envelope.first(width))
    if isinstance(surrogate, MarchedSurrogate) and (rescued := surrogate.system.rescued):
        surrogate.system = replace(surrogate.system, rescued=[(x[:width], y) for x, y in rescued])
    return surrogate
