"""A solution at other samples: from its surrogate, or by the loop where that was not measured."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._accuracy.faults import require_room
from .._common.errors import warn
from .._inputs.sampling import DEFAULT_SAMPLES, support
from .._reduction.signs import SignCheck
from .._samples.sources import Drawn, Source
from .data import SolutionData
from .sample_set import Prediction, SampleSet

UNMEASURED = (
    "The modes were built from too few samples to measure their error at others, so "
    "the accuracy of this prediction is unknown. Solve with more samples."
)


def predicted(data: SolutionData, source: Source, conditional: bool) -> SolutionData:
    """See `Solution.predict`. Collective.

    Args:
        conditional: The samples hold some inputs fixed. That leaves less spread, perhaps far from
            the mean input, so the errors that were measured say nothing of them.
    """
    surrogate, info = data.expansion.surrogate, data.info
    assert data.solve_again is not None
    if surrogate is None:
        require_room(data.sample_set.comm, source.count, 2 * data.sample_set.rank)
        return data.solve_again(data.problem, source, None)
    if conditional:
        if not isinstance(source, Drawn) or source.count <= DEFAULT_SAMPLES:
            return data.solve_again(data.problem, source, data)
        first = source.independent(source.stream, DEFAULT_SAMPLES)
        return predicted(data.solve_again(data.problem, first, data), source, False)
    if np.isnan(surrogate.error):
        warn(UNMEASURED)
    elif isinstance(source, Drawn) and not surrogate.drawn:
        warn(
            "The modes were built from your own samples, and these are drawn from the inputs' "
            "distributions. error_estimate holds only if the two agree."
        )
    good = surrogate.error <= info.rtol or (info.method == "greedy" and surrogate.error >= 0)
    info = replace(info, error_estimate=surrogate.error, converged=info.converged and good)
    info.outputs, info.posterior = (), None
    return replace(data, info=info, noise=None, sample_set=predictor(data, source)(source))


def predictor(data: SolutionData, like: Source) -> Callable[[Source], SampleSet]:
    """What gives the coefficients of samples like these, by the surrogate. Collective."""
    surrogate, model = data.expansion.surrogate, data.problem
    assert surrogate is not None
    pilot = like.rows(slice(0, min(16, like.count)))
    signs = SignCheck(model, surrogate.reference, pilot, support(like))
    return lambda source: Prediction(model.comm, source, surrogate, signs)
