"""Problems from a grammar: the result meets rtol or says that it does not, and most do meet it.

To run one alone and see what it is made of: python tests/helpers/generated.py 137
"""

import json
from concurrent.futures import ThreadPoolExecutor

import generated
import grammar
import launch

import pytest

COUNT = 200
ON_AN_EDGE = 25
"""Its form jumps with u, and one sample in a hundred lies within rtol of the jump."""


def is_false(outcome):
    """Whether it raised, is wrong and says `converged`, or warns only if it has converged."""
    if "exception" in outcome or outcome["converged"] == bool(outcome["warnings"]):
        return True
    return not all(ratio <= 1.5 for ratio in outcome["errors"].values())


def outcomes_of(numbers):
    process = launch.start(generated.__file__, *numbers)
    output = launch.finish(process, timeout=1500)
    assert process.returncode == 0, output[-6000:]
    return [json.loads(line) for line in output.splitlines() if line.startswith('{"k"')]


@pytest.mark.parametrize("k", [211, 212])
def test_a_few_problems_converge_by_modes(k):
    outcome = generated.outcome(k)
    assert outcome["converged"] and outcome["method"] == "subspace"
    assert not is_false(outcome), outcome


@pytest.mark.long
@pytest.mark.ranks
@pytest.mark.launches
def test_converged_means_accurate_and_most_converge_by_modes():
    # A process takes a whole structure, so that two never wait for the same form to compile.
    structures = [
        [k for k in range(COUNT) if grammar.structure_of(k) == i]
        for i in reversed(range(len(grammar.STRUCTURES)))
    ]
    with ThreadPoolExecutor(2) as pool:
        outcomes = [one for some in pool.map(outcomes_of, structures) for one in some]
    outcomes.sort(key=lambda one: one["k"])
    converged = [one for one in outcomes if one.get("converged")]
    by_modes = [one for one in converged if one["method"] == "subspace"]
    worst = max((ratio for one in converged for ratio in one["errors"].values()), default=0)
    print("", *outcomes, sep="\n")
    print(f"{len(converged)} converged, {len(by_modes)} by modes; at worst {worst:.2f} × rtol")

    assert len(outcomes) == COUNT
    assert [one for one in outcomes if is_false(one)] == []
    assert len(converged) >= 0.9 * COUNT
    assert len(by_modes) >= 0.7 * COUNT
    assert outcomes[ON_AN_EDGE] in converged


@pytest.mark.long
@pytest.mark.ranks
@pytest.mark.launches
def test_marched_problems_are_accurate_where_they_converge():
    kinds, first = len(grammar.MARCHED), grammar.FIRST_MARCHED
    structures = [range(first + i, first + 3 * kinds, kinds) for i in range(kinds)]
    with ThreadPoolExecutor(2) as pool:
        outcomes = [one for some in pool.map(outcomes_of, structures) for one in some]
    print("", *outcomes, sep="\n")
    assert len(outcomes) == 3 * kinds
    assert [one for one in outcomes if is_false(one) or not one["marched"]] == []
    assert sum(one["converged"] for one in outcomes) >= 0.85 * len(outcomes)
