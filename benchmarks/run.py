"""Run the product beside its rivals, and print each ratio against its target.

    python benchmarks/run.py [group ...]

Every case runs in a process of its own, on one core per rank. All groups take about three hours.
"""

import json
import os
import shutil
import statistics
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

N = 100_000
ROOT = Path(__file__).resolve().parents[1]
type Line = tuple[str, float, str, float]
"""What is compared, the figure, and its target: "≥", "≤" or "" with a number."""


def launch(
    request: dict[str, Any],
    ranks: int = 1,
    script: str = "measure.py",
    python: str = sys.executable,
) -> dict[str, Any]:
    search = f"{Path(python).parent}{os.pathsep}{os.environ['PATH']}"
    mpi = [shutil.which("mpiexec", path=search) or "mpiexec", "-n", str(ranks)] * (ranks > 1)
    command = [
        *mpi,
        python,
        str(Path(__file__).with_name(script)),
        json.dumps(request),
    ]
    environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    environment["PYTHONPATH"] = os.pathsep.join(
        filter(None, [str(ROOT), os.environ.get("PYTHONPATH")])
    )
    output = subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE, text=True)
    return json.loads(output.stdout.splitlines()[-1])


def case(
    title: str,
    name: str,
    rtol: float,
    *extras: str,
    count: int = N,
    checks: int = 200,
    repeats: int = 3,
    ranks: int = 1,
    **arguments: Any,
) -> dict[str, Any]:
    request = {
        "name": name,
        "arguments": arguments,
        "rtol": rtol,
        "count": count,
        "checks": checks,
        "repeats": repeats,
        "extras": extras,
    }
    figures = launch(request, ranks)
    heading(f"{title}, rtol {rtol}", figures)
    show((f"true error / rtol, by {checks} plain solves", figures["error"] / rtol, "≤", 1.25))
    return figures


def heading(title: str, figures: dict[str, Any]) -> None:
    listed = (f"{k} {v:.4g}" if isinstance(v, float) else f"{k} {v}" for k, v in figures.items())
    print(f"\n{title}\n  {', '.join(listed)}")


def show(line: Line) -> None:
    what, figure, relation, target = line
    met = figure >= target if relation == "≥" else figure <= target
    verdict = f"(target {relation} {target:g}) {'met' if met else 'MISSED'}" if relation else ""
    print(f"  {what:58} {figure:9.3g} {verdict}", flush=True)


def against_monte_carlo(f: dict[str, Any], tuned: float = 0, own: float = 0) -> Iterator[Line]:
    yield (
        "speed-up over plain DOLFINx (extrapolated)",
        N * f["plain"] / f["time"],
        "≥" * bool(tuned),
        tuned,
    )
    yield (
        "speed-up over monte_carlo (extrapolated)",
        N * f["monte_carlo"] / f["time"],
        "≥" * bool(own),
        own,
    )


def posed(name: str, count: int, checks: int, ranks: int = 1, **more: Any) -> dict[str, Any]:
    """A problem of engineering.py, with the default options."""
    figures = launch({"name": name, "count": count, "checks": checks, **more}, ranks, "everyday.py")
    heading(f"{name} {more or ''}, N = {count:,}, {ranks} rank(s)", figures)
    show(("converged", figures["converged"], "≥", 1))
    return figures


def everyday() -> Iterator[Line]:
    usual = ("beam", "duct", "radiator", "slab", "aquifer", "room")
    hard = ("liner", "hum", "dike", "corbel", "tank")
    for count in (N // 10, N):
        gains = []
        for name in usual + hard:
            f = posed(name, count, 20 if name in ("beam", "slab", "corbel") else 60)
            gains.append(count * f["plain"] / f["time"])
            yield "true error of the output / rtol", f["error"] / 0.01, "≤", 1.25
            yield "speed-up over plain DOLFINx (extrapolated)", gains[-1], "≥", 1
            yield (
                "speed-up over monte_carlo (extrapolated)",
                count * f["monte_carlo"] / f["time"],
                "≥",
                5,
            )
        yield "geometric mean over plain DOLFINx", statistics.geometric_mean(gains), "", 0


def long() -> Iterator[Line]:
    gains, times, count = [], {}, N // 10
    for name in ("mast", "casting", "brake", "gasket"):
        f = posed(name, count, 30)
        gains.append(count * f["monte_carlo"] / f["time"])
        times[name] = f["time"]
        yield "true error of the output / rtol", f["error"] / 0.01, "≤", 1.25
        yield "speed-up over monte_carlo (extrapolated)", gains[-1], "≥", 10
        yield "GiB", f["memory"], "≤", 2
    yield "geometric mean of the speed-ups", statistics.geometric_mean(gains), "≥", 50
    f = posed("casting", count, 30, by_hand=False)
    yield "time of the loop by hand / this", times["casting"] / f["time"], "≤", 1.5
    f = posed("mast", N, 30)
    yield "speed-up over monte_carlo (extrapolated)", N * f["monte_carlo"] / f["time"], "≥", 500
    f = posed("mast", count, 3, steps=10_000)
    yield "time / that of a tenth of the steps", f["time"] / times["mast"], "≤", 12
    yield "GiB", f["memory"], "≤", 2


def staged() -> Iterator[Line]:
    for name, count, arguments in (
        ("heat_then_stress", N // 10, {}),
        ("preloaded", N // 10, {"buckling": True}),
        ("preloaded", N // 10, {}),
        ("flow_then_transport", N // 10, {}),
        ("pressure_correction", N // 10, {}),
        ("crack", 0, {}),
    ):
        request = {"name": name, "count": count, "checks": 30 if count else 3}
        f = launch(request | {"arguments": arguments}, script="staged.py")
        heading(f"{name} {arguments or ''}", f)
        yield "true error of the outputs / rtol", f["error"] / 0.01, "≤", 1.25
        yield "time of a full solve / that of the tuned loop", f["full"] / f["plain"], "≤", 1.2
        if count:
            gain = count * f["plain"] / f["time"]
            yield "speed-up over the tuned loop (extrapolated)", gain, "≥", 20


def no_basis() -> Iterator[Line]:
    for name, count in {
        "front": 1000,
        "source": 10_000,
        "rough": 10_000,
        "resonances": 5000,
    }.items():
        f = posed(name, count, count // 5, declare=False)
        yield "time / monte_carlo's", f["time"] / (count * f["monte_carlo"]), "≤", 1.2


def heavy() -> Iterator[Line]:
    f = posed("beam", N, 3, declare=False, cells=[50, 7, 8])
    yield "time / one full solve", f["time"] / f["monte_carlo"], "≤", 40
    yield "a scalar query / the solve", f["query"] / f["time"], "≤", 0.1
    f = posed("slab", N, 3, declare=False, cells=200)
    yield "time / one full solve", f["time"] / f["monte_carlo"], "≤", 100
    yield "GiB", f["memory"], "≤", 2


def ensemble() -> Iterator[Line]:
    one, two = (posed("aquifer", 5 * N, 2000, ranks) for ranks in (1, 2))
    ours, plain = one["time"] / two["time"], 2 * one["plain"] / two["plain"]
    yield "speed-up over one rank", ours, "", 0
    yield "the same / that of two plain loops side by side", ours / plain, "≥", 0.9


def eigen() -> Iterator[Line]:
    f = launch({"count": N, "checks": 30}, script="eigen.py")
    heading("The bracket's first six frequencies", f)
    yield "true error / rtol", f["error"] / 0.01, "≤", 1.25
    yield "time / one full eigensolve by monte_carlo", f["time"] / f["monte_carlo"], "≤", 60
    yield "time / one by plain SLEPc", f["time"] / f["plain"], "", 0


def sweep() -> Iterator[Line]:
    subprocess.run(["sh", ROOT / ".ci" / "stack", "complex"], check=True)
    python = str(ROOT / ".stacks" / "complex" / "bin" / "python")
    f = launch({"count": N // 10, "checks": 10}, script="sweep.py", python=python)
    heading("The damped bracket at 200 frequencies", f)
    yield "resonances", f["resonances"], "≥", 3
    yield "true error at the worst frequency / rtol", f["error"] / 0.01, "≤", 1.25
    yield "time / one plain sweep", f["time"] / f["plain"], "≤", 40


def elliptic() -> Iterator[Line]:
    base = case(
        "Elliptic, M = 1000",
        "elliptic",
        0.05,
        "monte_carlo",
        "rivals",
        "pymor",
        "greedy",
        repeats=5,
    )
    yield from against_monte_carlo(base)
    yield "speed-up over hand-written NumPy", base["numpy"] / base["time"], "≥", 1.5
    yield "speed-up over pyMOR (extrapolated)", base["pymor"] / base["time"], "≥", 500
    yield "speed-up over method='greedy'", base["greedy"] / base["time"], "", 0
    f = case("Elliptic, M = 1000", "elliptic", 0.01, "monte_carlo", "rivals")
    yield from against_monte_carlo(f, 180)
    yield "time / the floor", f["time"] / f["floor"], "≤", 3
    yield "speed-up over hand-written NumPy", f["numpy"] / f["time"], "≥", 5
    f = case("Elliptic, M = 5000", "elliptic", 0.05, modes=5000)
    yield "time / that at M = 1000", f["time"] / base["time"], "≤", 5.5
    yield "GiB", f["memory"], "≤", 1
    f = case("Elliptic, M = 5000", "elliptic", 0.01, "monte_carlo", modes=5000)
    yield from against_monte_carlo(f, 100)
    yield "GiB", f["memory"], "≤", 1
    f = case("Elliptic, N = 1,000,000", "elliptic", 0.05, count=10 * N)
    yield "time / that at N = 100,000", f["time"] / base["time"], "≤", 10.5
    yield (
        "growth in memory / growth in λ",
        (f["memory"] - base["memory"]) / (9 * N * f["rank"] * 8 / 2**30),
        "",
        0,
    )


def in_solves(f: dict[str, Any], target: float, reused: float = 0) -> Iterator[Line]:
    yield "time / one deterministic solve", f["time"] / f["one solve"], "≤", target
    yield (
        "time / one solve that reuses its matrix and analysis",
        f["time"] / f["plain"],
        "≤" * bool(reused),
        reused,
    )


def large() -> Iterator[Line]:
    options: dict[str, Any] = {"cells": 500, "checks": 20, "repeats": 1}
    one = case("Elliptic, 251,001 dofs", "elliptic", 0.05, **options)
    yield from in_solves(one, 25, 20)
    yield "GiB", one["memory"], "≤", 3
    two = case("The same on 2 ranks", "elliptic", 0.05, ranks=2, **options)
    yield "speed-up over 1 rank", one["time"] / two["time"], "≥", 1.6
    yield "memory per rank / that of 1 rank", two["memory"] / one["memory"], "≤", 0.65
    used = [f["memory"] - f["idle memory"] for f in (one, two)]
    yield "the same, less what the imports take", used[1] / used[0], "", 0


def solid() -> Iterator[Line]:
    f = case(
        "3D, 1,000,000 dofs, M = 100, 2 ranks",
        "elliptic",
        0.05,
        checks=8,
        repeats=1,
        ranks=2,
        modes=100,
        cells=99,
        dimension=3,
    )
    yield from in_solves(f, 80)


def transient() -> Iterator[Line]:
    yield from against_monte_carlo(
        case("Burgers, M = 1000", "burgers", 0.01, "monte_carlo", checks=100), 300
    )
    f = case("Wave, M = 1000", "wave", 0.05, "monte_carlo", checks=100, repeats=1)
    yield from against_monte_carlo(f, 300)
    yield "GiB", f["memory"], "≤", 1


def darcy() -> Iterator[Line]:
    f = case(
        "Lognormal Darcy, 3,025 dofs", "darcy", 0.05, "monte_carlo", cells=54, checks=400, repeats=1
    )
    yield from against_monte_carlo(f, own=60)
    f = case(
        "Lognormal Darcy, 100,489 dofs",
        "darcy",
        0.05,
        "monte_carlo",
        cells=316,
        checks=50,
        repeats=1,
    )
    yield from against_monte_carlo(f, own=200)
    yield "time / one solve that reuses its matrix and analysis", f["time"] / f["plain"], "≤", 200


def expansion() -> Iterator[Line]:
    f = launch({"cells": 499, "modes": 200})
    print(f"\n200 Matérn modes on 250,000 dofs\n  {f}")
    yield from in_solves(f, 30)
    yield "GiB", f["memory"], "≤", 3


GROUPS = {
    g.__name__: g
    for g in (
        everyday,
        long,
        staged,
        no_basis,
        heavy,
        ensemble,
        eigen,
        sweep,
        elliptic,
        large,
        solid,
        transient,
        darcy,
        expansion,
    )
}

if __name__ == "__main__":
    if set(sys.argv[1:]) - set(GROUPS):
        sys.exit(f"{__doc__}\nGroups: {', '.join(GROUPS)}")
    for group in sys.argv[1:] or GROUPS:
        for line in GROUPS[group]():
            show(line)
