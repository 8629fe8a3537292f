"""From space-time modes to the system that steps each sample through its history."""

import math

import numpy as np

from .._common.arrays import Array, Batch, join, select
from .._common.basis import Basis
from .._common.parallel import allreduce, poll
from .._samples.rates import ENTRY, FLOP
from .._samples.stepped import StepInputs, SteppedSystem, step_inputs
from .._samples.terms import Cubature
from .._symbolic import graph
from .._symbolic.graph import Node, Symbol
from .empirical_cubature import Conditions, empirical_cubature, jitter
from .history import InternalVariableTables
from .projector import Projector
from .tiles import SpaceTimePoints, Tile

_PAIRS = 640
"""The (sample, step) pairs that a rule is fitted to."""
_STEPS_PER_SAMPLE = 5
_SPATIAL = 1.5
"""The error of the spatial modes, as a multiple of the accuracy of the cubature."""


def stepped_system(
    projector: Projector, modes: Array, duals: Array, states: tuple[Batch, Array], accuracy: float
) -> SteppedSystem:
    """The system for a problem with load steps and a history. Collective.

    Args:
        modes: The d_k without d_0.
        duals: N d_k, whose products with a space-time vector are its λ.
        states: Typical samples and their λ.
        accuracy: The error that cubature may cause, relative to the fluctuation.
    """
    reference, space = projector.reference, projector.reference.space
    spatial = _spatial_modes(projector, modes, states[1], _SPATIAL * accuracy)
    steps, size = len(modes), spatial.shape[1]
    tests = np.broadcast_to(spatial, (steps, *spatial.shape))

    def by_step(x: Array) -> Array:
        return allreduce(space.comm, spatial[: space.owned].T @ x[:, : space.owned])

    references = by_step(reference.apply(tests.copy()))
    scale = np.abs(references).max()  # keeps single precision in range
    references, constants = references / scale, by_step(reference.defect)[:, :, 0] / scale
    metric = np.linalg.pinv(references).mean(axis=0).T

    count = min(len(states[1]), _PAIRS // min(steps, _STEPS_PER_SAMPLE))
    # The extreme states stand at both ends: the first to check a rule, and the last to fit it.
    some = np.arange(count) + (np.arange(count) >= count // 2) * (len(states[1]) - count)
    lam = np.column_stack([np.ones(count), states[1][some], jitter(count, size, accuracy)])
    training = (
        join([reference.sample, select(states[0], some)]),
        np.vstack([np.eye(1, lam.shape[1]), lam]),
    )
    wide = np.concatenate([reference.state, modes, tests], axis=2)
    trials = np.concatenate([reference.state, tests], axis=2)

    variables, rules, feeds, inputs = (
        InternalVariableTables(reference.model.forms),
        [],
        [],
        len(reference.sample),
    )
    for part in projector.parts:
        domain, nodes = part.whole
        if not (domain.count and graph.symbols_of(nodes, "u", "history", *graph.INPUT_KINDS)):
            continue
        outputs = dict(zip(part.slots, nodes, strict=True))
        chosen = _chosen(domain, outputs, wide, spatial / scale, training, metric, accuracy)
        rule, feed = _rule(
            domain.only(chosen[0]),
            outputs,
            trials,
            tests / scale,
            chosen[1],
            variables,
            inputs,
            projector.single,
        )
        rules.append(rule)
        feeds.append(feed)
        inputs += len(feed.steps) + len(feed.reads)
        work = len(graph.ordered(nodes)) * ENTRY + 4 * len(nodes) * lam.shape[1] * FLOP
        projector.seconds += (
            2 * count * domain.count * work + 8 * _PAIRS * size * rule.size**2 * FLOP
        )

    # Each rule gives its change from the reference, whose own residual is DOLFINx's.
    batches = step_inputs(feeds, variables.marching, reference.sample, np.eye(1, 1 + size))
    for constant, batch in zip(constants, batches, strict=True):
        constant -= sum(
            rule.value(rule.inputs(batch), np.zeros((1, 1 + size)))[0] for rule in rules
        )
    return SteppedSystem(
        constants[0],
        np.zeros((size, size)),
        [],
        rules,
        references[0],
        0.0,
        projector.tolerance,
        constants=constants,
        references=references,
        projections=by_step(duals),
        step_inputs=feeds,
        variables=variables.marching,
    )


def _spatial_modes(projector: Projector, modes: Array, lam: Array, tolerance: float) -> Array:
    """Return the POD in space of the modes at every step, in units of the fluctuation.

    Errors are relative to the fluctuation in energy, at the step where that is smallest of those
    that reach a tenth of the largest.
    """
    reference, space = projector.reference, projector.reference.space
    factor = np.linalg.qr(lam / math.sqrt(len(lam)), mode="r").T
    equation = reference.full.equation(reference.sample)
    energy = equation.local_jacobian(0, [reference.state[0, :, 0]], np.ones(3))
    energy = (energy + energy.T) * (np.sign(reference.solver.diagonal) / 2)

    def gram(x: Array, y: Array) -> Array:
        return allreduce(space.comm, x.T @ (energy @ y))

    sizes = np.sqrt([abs(np.trace(gram(x @ factor, x @ factor))) for x in modes])
    empty = Basis(space.comm, gram, modes[0, :, :0])
    spatial, values = empty.vectors, np.empty(0)
    for x, size in zip(modes, np.maximum(sizes, 0.1 * sizes.max()), strict=True):
        snapshots = np.hstack([spatial * values, x @ factor / (size or 1.0)])
        spatial, values = empty.complement(snapshots, discard=min(tolerance, 0.5) ** 2)
    return spatial * sizes.mean()


def _chosen(
    domain: SpaceTimePoints,
    outputs: dict[Symbol, Node],
    trials: Array,
    tests: Array,
    states: tuple[Batch, Array],
    metric: Array,
    tolerance: float,
) -> tuple[list[Array], Array]:
    """Return the points in space that serve every step, by chunk, and their factors."""
    comm, generator = domain.points.mesh.comm, np.random.default_rng(1)
    steps, count = len(domain.rows), len(states[1]) - 1
    samples = np.repeat(np.arange(count), min(steps, _STEPS_PER_SAMPLE))
    rows = generator.permutation(len(samples)) % steps
    live = domain.live or [np.arange(chunk.size) for chunk in domain.points.chunks()]
    own = sum(map(len, live))
    values = np.empty((own, len(outputs), len(rows)))
    weighted = np.empty((own, len(outputs), len(metric)))
    for tile in domain.tiles(trials, trials[:, :, :0], count):
        found = np.nan_to_num(tile.values(list(outputs.values()), *states), posinf=0, neginf=0)
        change = found[:, :, rows, 1 + samples] - found[:, :, rows, 0]
        values[tile.span] = change.transpose(1, 0, 2)
        weighted[tile.span] = np.stack(_tested(tile, outputs, tests), axis=1) @ metric
    poll(comm)
    targets = allreduce(comm, np.tensordot(values, weighted, ((0, 1), (0, 1))))

    def conditions(gathered: tuple[Array, list[tuple[Array, Array]]]) -> Conditions:
        all_values, all_tests = map(np.concatenate, zip(*gathered[1], strict=True))
        return Conditions(all_values, all_tests, targets, len(rows) // 5)

    (offered, _), fitted, _ = empirical_cubature(
        comm,
        np.sum(np.linalg.norm(values, axis=2) * np.linalg.norm(weighted, axis=2), axis=1),
        lambda points: (points, comm.gather((values[points], weighted[points])) or []),
        conditions,
        tolerance,
    )
    factors, first = np.zeros(own), sum(comm.allgather(len(offered))[: comm.rank])
    factors[offered] = 1 if fitted is None else fitted[first : first + len(offered)]
    kept = np.split(factors > 0, np.cumsum([len(index) for index in live]))
    return [index[mask] for index, mask in zip(live, kept, strict=False)], factors[factors > 0]


def _tested(tile: Tile, slots: dict[Symbol, Node], tests: Array) -> list[Array]:
    return [tile.weights * (tile.operator(slot) @ tests) for slot in slots]


def _rule(
    domain: SpaceTimePoints,
    outputs: dict[Symbol, Node],
    trials: Array,
    tests: Array,
    factors: Array,
    variables: InternalVariableTables,
    inputs: int,
    single: bool,
) -> tuple[Cubature, StepInputs]:
    """Return the rule at a domain's points, and its inputs that change from step to step."""
    symbols = [s for s in graph.symbols_of(outputs.values()) if s.kind != "variable"]
    pieces = []
    for tile in domain.tiles(trials, tests):
        piece = {
            ("test", s): w * factors[tile.span, None]
            for s, w in zip(outputs, _tested(tile, outputs, tests[0]), strict=True)
        }
        for s in symbols:
            if s.kind == "history":
                nodes, piece["reads", s] = tile.history_nodes(s)
            elif s.kind == "u":
                piece["steps", s], piece["fixed", s] = tile.table(s)[:, :, 0], tile.table(s)[:, 0]
            elif s.kind in ("field", "data"):
                piece["fixed", s] = tile.table(s)[:, 0]
        if any(s.kind == "history" for s in symbols):
            piece |= {
                ("nodes", s): table for s, table in variables.tables(nodes.ravel(), trials).items()
            }
        pieces.append(piece)
    pieces = [piece for part in domain.points.mesh.comm.allgather(pieces) for piece in part]

    def joined(role: str) -> dict[Symbol, Array]:
        return {s: np.concatenate([p[r, s] for p in pieces]) for r, s in pieces[0] if r == role}

    forms = domain.points.forms
    steps = {s: table.T.copy() for s, table in joined("steps").items()}
    steps |= {s: forms.evaluation_times[0][:, None] for s in symbols if s.kind == "time"}
    steps |= {s: forms.tables[s.number][0] for s in symbols if s.kind == "process"}
    reads = joined("reads")
    fed = {s: graph.symbol(Symbol("variable", inputs + k)) for k, s in enumerate([*steps, *reads])}
    fed |= {s: fed[s] + graph.symbol(s) for s in steps if s.kind == "u"}
    rule = Cubature(
        [graph.substitute(node, fed) for node in outputs.values()],
        list(joined("test").values()),
        joined("fixed"),
        np.zeros(tests.shape[2]),
        single,
    )
    return rule, StepInputs(
        steps, [(domain.variable(s), w) for s, w in reads.items()], joined("nodes")
    )
