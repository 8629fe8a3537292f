"""What `print` and a notebook show of a result."""

import html

from .data import SolutionData

type Lines = list[tuple[str, str]]


def of_solution(data: SolutionData, converged: bool) -> Lines:
    """Return each fact of a solution, after its name."""
    expansion, info, sample_set = data.expansion, data.info, data.sample_set
    dofmap, posterior = expansion.V.dofmap, info.posterior
    worth = f" of a posterior, worth {posterior.effective_samples:,.0f}" if posterior else ""
    spatial = ": spatial modes, marched" if expansion.marched else ""
    rtol = f" (rtol {info.rtol:g})" * (info.method != "greedy")
    lines = [
        ("samples", f"{sample_set.count:,}{worth}"),
        ("dofs", f"{dofmap.index_map.size_global * dofmap.index_map_bs:,}"),
    ]
    if len(expansion.levels) > 1:
        times = [t for t in expansion.levels if t is not None]
        name = "swept values" if expansion.swept else "time points"
        lines.append((name, f"{len(times)}, from {times[0]:g} to {times[-1]:g}"))
    lines += [
        ("rank", f"{sample_set.rank} ({info.method}){spatial}"),
        ("measured error", f"{info.error_estimate:.3g} of the fluctuation{rtol}"),
        ("full solves", f"{info.full_solves:,}" if info.full_solves else "not recorded"),
    ]
    if posterior:
        lines.append(("log evidence", f"{posterior.log_evidence:.2f}"))
        lines.append(("log-likelihood", f"off by {posterior.likelihood_error:.2g}"))
    why = f". {posterior.note}" if posterior and posterior.note else ""
    lines.append(("converged", "yes" if converged else f"NO{why}"))
    counts = {
        "unsolved": len(sample_set.faults.unsolved),
        "ill-posed": len(sample_set.faults.negative),
        "out-of-range": sample_set.outside,
    }
    lines += [(f"{name} samples", f"{count:,}") for name, count in counts.items() if count]
    return lines + [(output.label, str(output)) for output in info.outputs]


def text(title: str, lines: Lines) -> str:
    """Return some facts as plain text."""
    return "\n".join([title, *(f"  {name + ':':16} {value}" for name, value in lines)])


def table(title: str, lines: Lines) -> str:
    """Return them as HTML."""
    cells = ((html.escape(name), html.escape(value)) for name, value in lines)
    rows = "".join(f"<tr><th>{name}</th><td>{value}</td></tr>" for name, value in cells)
    return f"<table><caption>{title}</caption>{rows}</table>"
