"""A singular operator has a solution only for loads that do no work on its null space."""

from collections.abc import Callable, Sequence

import numpy as np
from ufl.algorithms.analysis import extract_type
from ufl.classes import Abs, Conditional, MaxValue, MinValue

from .._common.arrays import Batch, select, spans
from .._common.parallel import allreduce, poll
from .._samples.sources import BLOCK, Source
from .._symbolic import graph
from .convergence import ResidualScaling
from .data import Interpolant
from .history import HistoryValues
from .model import FullModel, Realizations
from .nullspace import NullSpace

_IMBALANCE = 1e-4
"""The net load may be this share of the loads on all dofs, as quadrature leaves it."""
_JITTER = 1e-6
"""The state is stirred by this share, so that loads which cancel are not judged by rounding."""
_COUNTED_DOFS = 2**25
"""Samples are counted until this many dofs have been assembled, which takes some seconds."""
_SMOOTH_SAMPLES = 32
"""A load that is smooth in the inputs, and balanced at this many samples, is so at all."""
_ROUGH_SAMPLES = 1024
"""So many samples are searched for a load that switches. Full solves find rarer ones."""


def unbalanced(
    model: FullModel,
    kernel: NullSpace,
    sample: Realizations,
    rows: Sequence[int],
    history: HistoryValues,
) -> bool:
    """Whether Nᵀ F is not zero at one of some rows. It does not depend on the state. Collective."""
    forms, space = model.forms, model.space
    vectors, scaling = kernel.vectors[: space.owned], ResidualScaling(space)
    noise = space.halo.share(np.random.default_rng(0).standard_normal(space.size)) * ~forms.fixed
    forms.history.load(history)
    for j in rows:
        if model.rows[j].kind == "stage" and model.rows[j].level is not None:
            x = np.where(forms.fixed, model.data(j, sample)[:, 0], forms.guess)
            sample.load(0, j)
            model.load_state([x + _JITTER * scaling.sizes(x)[0, space.field] * noise, None, None])
            loads = space.halo.gather(model.assemble_residual(np.zeros(space.size)))[: space.owned]
            net, gross = allreduce(space.comm, [loads @ vectors, np.abs(loads) @ np.abs(vectors)])
            if np.any(np.abs(net) > _IMBALANCE * gross):
                return True
    return False


def count_incompatible(
    model: FullModel, source: Source, kernel_of: Callable[[Batch], NullSpace]
) -> tuple[int, int]:
    """How many samples are `unbalanced`, and how many of the first were looked at. Collective.

    `kernel_of` gives the null space of one sample's matrix, which a deformed domain needs.
    """
    forms = model.forms
    most = min(
        source.count, max(BLOCK, _COUNTED_DOFS // (len(model.rows) * model.space.global_size))
    )
    smooth, rows = _is_smooth(model), range(len(model.rows))
    count = 0
    for span in spans(most, _SMOOTH_SAMPLES):
        poll(model.comm)
        batch, factorised = source.rows(span), False
        samples = Realizations(forms, batch)
        for n in range(samples.count):
            kernel = forms.nullspace
            if kernel.moves:
                kernel = kernel_of(select(batch, slice(n, n + 1)))
                factorised |= kernel is not forms.nullspace
            count += unbalanced(model, kernel, samples.one(n), rows, forms.history.start())
        if factorised or (not count and (smooth or span.stop >= _ROUGH_SAMPLES)):
            return count, span.stop
    return count, most


def _is_smooth(model: FullModel) -> bool:
    """Whether no load or boundary value has a kink in the inputs. Stresses balance themselves."""
    roots = [node for _, integrand in model.integrands for node in integrand.outputs.values()]
    kinks = (n for n in graph.ordered(roots) if n.op in ("where", "minimum", "maximum", "abs"))
    values = (
        bc.value for bc in model.forms.conditions if isinstance(bc, Interpolant) and bc.random
    )
    return not any(n.kinds & graph.INPUT_KINDS and "u" not in n.kinds for n in kinks) and not any(
        extract_type(value, (Conditional, MinValue, MaxValue, Abs)) for value in values
    )


def refusal(samples: str) -> ValueError:
    """Return the error for loads that the null space forbids, in the samples named."""
    return ValueError(
        f"The load is not compatible with the null space in {samples}, so there is no solution. "
        "Sources and boundary fluxes, or forces and moments, must sum to zero in each sample: "
        "subtract their mean, or hold the body with a Dirichlet condition."
    )
