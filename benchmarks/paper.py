"""Reproduce the paper: every M of its three examples, by both methods, as a Markdown table.

python benchmarks/paper.py [elliptic] [burgers] [wave]
"""

import sys
import time
import warnings

import problems

import dolfinx_sbsm as sbsm

# Per example: ε_global, and for each M the published (rank, last ε_global, seconds).
PUBLISHED = {
    "elliptic": (
        1e-6,
        {
            100: (4, 2.46e-7, 3.49),
            1000: (4, 2.63e-7, 44.2),
            2000: (4, 2.89e-7, 113),
            3000: (5, 3.11e-7, 149),
            4000: (5, 2.76e-7, 183),
            5000: (5, 2.73e-7, 226),
        },
    ),
    "burgers": (1e-2, {1000: (5, 5.26e-3, 159), 2000: (5, 3.98e-3, 266), 3000: (5, 2.60e-3, 377)}),
    "wave": (1e-2, {1000: (None, None, 162), 2000: (None, None, 303), 3000: (None, None, 424)}),
}


def row(cells: list[object]) -> None:
    if problems.COMM.rank == 0:
        print(
            "| "
            + " | ".join(
                "-" if c is None else f"{c:.3g}" if isinstance(c, float) else str(c) for c in cells
            )
            + " |",
            flush=True,
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", sbsm.AccuracyWarning)
    columns = ["rank", "ε_global", "error", "s"]
    header = [
        "example",
        "M",
        "published rank",
        "ε_global",
        "s",
        "greedy rank",
        *columns[1:],
        "subspace rank",
        *columns[1:],
    ]
    row([*header])
    row(["---"] * len(header))
    for name in sys.argv[1:] or PUBLISHED:
        eps_global, published = PUBLISHED[name]
        methods = [
            {"method": "greedy", "eps_global": eps_global, "eps_local": 1e-3},
            {"rtol": 0.01},
        ]
        for options in methods:  # compile the forms
            sbsm.Solver(getattr(problems, name)(4).problem(), progress=False, **options).solve(100)
        for modes, figures in published.items():
            cells, setup = [name, modes, *figures], getattr(problems, name)(modes)
            for options in methods:
                began = time.perf_counter()
                solution = sbsm.Solver(setup.problem(), progress=False, **options).solve(100_000)
                seconds = time.perf_counter() - began
                cells += [
                    solution.rank,
                    solution.history[-1].eps_global,
                    solution.error_estimate,
                    seconds,
                ]
                del solution
            row(cells)
