"""Build the function that `Solution.surrogate` gives, from a solution's queries."""

from collections.abc import Sequence

import numpy as np

from .._common.arrays import join, select
from .._inputs.sampling import PILOT_SAMPLES
from .._outputs.composite import Composite
from .._reduction.reader import ReducedOutput
from .._reduction.screened import SHORTCUT
from .._samples.stepped import SteppedSystem
from .._surrogate.function import SurrogateFunction
from .data import SolutionData
from .query import Query

_FEW_POINTS, _FEW_SAMPLES = 4096, 320
"""An output keeps all its points if they are this few, or with so few samples to fit a subset."""
_MOST_WORK = 2**29
"""Points × samples to spend on the choice of a subset."""
_STRETCH = 2.0
"""A subset must also serve samples this many times as far out, which already bring a warning."""
_WORST = 10.0
"""At any one sample, a subset may be off by this multiple of its share of rtol."""


def surrogate_of(data: SolutionData, queries: Sequence[Query]) -> SurrogateFunction:
    """See `Solution.surrogate`. Collective."""
    surrogate, model = data.expansion.surrogate, data.model
    if surrogate and any(isinstance(s, SteppedSystem) for s in surrogate.systems):
        raise ValueError(
            "This file has history variables in a format that surrogate does not serve. Solve "
            "again, or use predict(samples=...)"
            + (", after load(path, comm, problem)." if model is None else ".")
        )
    if surrogate is None:
        raise ValueError(
            "This solution comes from full solves, so it has no reduced model to hand over. Solve "
            "with method='subspace', or use predict(samples=...), which solves each in full."
        )
    inputs = () if model is None else model.forms.inputs
    names = [one.name for one in inputs for _ in range(one.dimension)]
    for query in queries:
        if isinstance(query.quantity, Composite) and query.quantity.functions:
            raise TypeError(
                f"The {query.quantity.label} holds a Python function, which a surrogate can "
                "neither store nor differentiate. Write it with +, -, *, /, abs and TimeIntegral, "
                "or ask for its outputs and apply the function to the surrogate's values."
            )
        query.check()
    outputs = [_fewest(q.reduced, data).arrays() for q in queries]
    return SurrogateFunction(surrogate, outputs, names, [q.quantity.parts for q in queries])


def _fewest(whole: ReducedOutput, data: SolutionData) -> ReducedOutput:
    """An output on a subset of its points, if that is accurate far into the tails. Collective."""
    if whole.work <= _FEW_POINTS or whole.thresholds or data.sample_set.count < _FEW_SAMPLES:
        return whole
    count = int(np.clip(_MOST_WORK // whole.work, _FEW_SAMPLES // 2, PILOT_SAMPLES))
    batch, lam = data.sample_set.first(count, True)
    *far, far_lam = (x + (_STRETCH - 1) * (x - x.mean(axis=0)) for x in (*batch, lam))
    mixed = np.arange(2 * len(lam)).reshape(2, -1).T.ravel()
    batch, lam = select(join([batch, far]), mixed), np.vstack([lam, far_lam])[mixed]
    accuracy = SHORTCUT * data.info.rtol
    short = whole.shortened(batch, lam, accuracy)
    # The fit discounts the largest values, which a surrogate is often used for.
    exact, ours = (whole.quantity.finished(output(batch, lam)) for output in (whole, short))
    allowed = _WORST * accuracy * (exact[::2].std(axis=0) + abs(exact - np.median(exact, axis=0)))
    return short if data.sample_set.comm.bcast(np.all(abs(ours - exact) <= allowed)) else whole
