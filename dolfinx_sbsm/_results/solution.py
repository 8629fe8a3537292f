"""`Solution`: what a solve returns, and `load`, which reads one back."""

from __future__ import annotations

import html
import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl

from .._common.checks import positive_number, whole_number
from .._common.errors import SolverError, warn
from .._common.progress import Step
from .._common.resources import require_memory
from .._discrete.model import Model
from .._inputs.sampling import make_source, support
from .._outputs.monte_carlo import solve_outputs
from .._outputs.times import is_history, rows_at
from .._problem.statement import Statement, check_problem, freeze
from .._reduction.signs import SignCheck
from .._samples import statistics
from .._samples.arrays import Array, Batch, select
from .._samples.sources import Drawn, Given, Source
from .._samples.statistics import Estimate
from . import export, sensitivity, storage
from .ensemble import Ensemble, Prediction
from .expansion import Expansion, Facts
from .fields import FieldQueries
from .outputs import Functional
from .sensitivity import SobolIndices


class Solution(FieldQueries):
    """u ≈ Σ λ_k(θⁿ) d_k at N samples. `Solver.solve`, `predict` and `load` make one.

    Every method is collective. Those with `time` take one of the problem's time points, and use
    the last when it is left out. An output is a point or a functional.
    """

    def __init__(
        self,
        expansion: Expansion,
        facts: Facts,
        ensemble: Ensemble,
        model: Model | None,
        petsc: tuple[Any, Any],
    ) -> None:
        self._expansion, self._facts, self._ensemble = expansion, facts, ensemble
        self._given_model, self._petsc = model, petsc

    @property
    def converged(self) -> bool:
        """Whether the stopping rule was met, with no sample unsolved, ill-posed or out of range."""
        return self._facts.converged and not self._ensemble.faults and not self._ensemble.outside

    @property
    def error_estimate(self) -> float:
        """√(E‖u - u_r‖² / E‖u - E u‖²), measured by full solves; the worst field's, if mixed."""
        return self._facts.error_estimate

    @property
    def history(self) -> list[Step]:
        """One record per step of the outer loop."""
        return list(self._facts.history)

    @property
    def unsolved_samples(self) -> Array:
        """The indices of the samples that did not converge. Their coefficients are NaN."""
        return self._ensemble.faults.unsolved.copy()

    @property
    def ill_posed_samples(self) -> Array:
        """The indices of the samples in which a leading coefficient of F changes sign."""
        return self._ensemble.faults.negative.copy()

    @property
    def _model(self) -> Model:
        if self._given_model is None:
            raise ValueError("This query needs the problem. Pass it: load(path, comm, problem).")
        return self._given_model

    def samples(self, indices: Any = None) -> dict[Any, Array]:
        """The ξ of some samples, or of all, as `solve` takes them: {input: (n, dimension)}."""
        inputs, source = self._model.forms.inputs, self._ensemble.samples()
        if indices is None:
            size = 8.0 * source.count * sum(source.dimensions)
            require_memory(self._ensemble.comm, size, "All samples", "Pass the indices of some.")
        chosen = np.arange(source.count)[slice(None) if indices is None else indices]
        return dict(zip(inputs, source.take(np.atleast_1d(chosen)), strict=True))

    def functional(self, J: ufl.Form, time: Any = None) -> Array:
        """Each sample's value of a UFL 0-form in u and the inputs: shape (N,), or (N, times)."""
        if isinstance(J, list | tuple | np.ndarray | float | int):
            raise TypeError(
                "functional takes a UFL 0-form, such as u * ufl.dx. For a point, use at()."
            )
        return self._evaluator(J, time)(self._ensemble)

    def _evaluator(self, output: Any, time: Any) -> Callable[[Ensemble], Array]:
        """The output as a function of an ensemble."""
        if not isinstance(output, ufl.Form | ufl.core.expr.Expr):
            modes = self._point_modes(output, time)
            return lambda e: e.map(lambda _, lam: np.tensordot(lam, modes, 1), modes.shape[1:])

        def states() -> tuple[Batch, Array]:
            span = slice(0, min(self.num_samples, 1500))
            lam = self._ensemble.rows(span)
            solved = np.isfinite(lam).all(axis=1)
            return select(self._ensemble.samples().rows(span), solved), lam[solved]

        forms, expansion = self._model.forms, self._expansion
        parts = [
            Functional(
                forms,
                output,
                expansion.modes,
                row,
                states,
                self.num_samples,
                0.1 * self._facts.rtol,
            )
            for row in rows_at(expansion.levels, time)
        ]

        def evaluate(ensemble: Ensemble) -> Array:
            values = ensemble.map(
                lambda batch, lam: np.column_stack([part(batch, lam) for part in parts]),
                (len(parts),),
                parts[0].random,
            )
            return values if is_history(time) else values[:, 0]

        return evaluate

    def _in_full(self, output: Any, time: Any, indices: Array) -> Array:
        """The output by full solves at some of the samples."""
        if not self._expansion.fingerprint.matches(self._model, self._expansion.modes):
            raise ValueError(
                "A Function or Constant of the problem has changed since the solve, so full solves "
                "would be of another problem. Restore it, or solve again."
            )
        source = Given(self._ensemble.samples().take(indices))
        rows = rows_at(self._expansion.levels, time)
        values = solve_outputs(self._model, [output], source, rows, self._petsc, None)
        if not np.isfinite(values).all():
            raise SolverError(
                "A full solve did not converge, so there is no correction. Pass full_solves=0."
            )
        return values.reshape(len(indices), -1)

    def expectation(
        self, output: Any, time: Any = None, *, full_solves: int = 0, confidence: float = 0.95
    ) -> Estimate:
        """The mean of an output, with its confidence interval.

        Args:
            output: A point or a functional.
            time: As in `at`.
            full_solves: With none, the interval covers the sampling error alone. With some tens,
                the surrogate is a control variate: the estimate is unbiased, and the interval
                covers the surrogate's error too.
            confidence: The interval's level.
        """
        confidence = positive_number("confidence", confidence, below=1)
        full_solves = whole_number("full_solves", full_solves, least=0)
        values = self._evaluator(output, time)(self._ensemble)
        self._note_omissions()
        solved = np.setdiff1d(
            np.arange(len(values)), self._ensemble.faults.unsolved, assume_unique=True
        )
        corrections = None
        if full_solves:
            chosen = np.sort(
                np.random.default_rng(1).choice(
                    solved, min(full_solves, len(solved)), replace=False
                )
            )
            corrections = (
                self._in_full(output, time, chosen).reshape(values[chosen].shape) - values[chosen]
            )
        return statistics.mean(values[solved], confidence, corrections)

    def probability(
        self,
        output: Any,
        threshold: float,
        time: float | None = None,
        *,
        below: bool = False,
        component: int | None = None,
        full_solves: int = 0,
        confidence: float = 0.95,
    ) -> Estimate:
        """The probability that a scalar output is above a threshold, with its confidence interval.

        Args:
            output: A point or a functional.
            threshold: The limit.
            time: One time point.
            below: Count the samples below the threshold instead.
            component: Which component, at a point of a vector or mixed space.
            full_solves: Solve this many samples, those nearest the threshold, in full. The
                interval then also covers the others that are within the largest error seen.
            confidence: The interval's level.
        """
        confidence = positive_number("confidence", confidence, below=1)
        full_solves = whole_number("full_solves", full_solves, least=0)
        if np.ndim(threshold) or np.isnan(threshold):
            raise ValueError(f"threshold must be one number, not {threshold!r}.")
        sign = -1 if below else 1
        margin = sign * (
            _scalar(self._evaluator(output, time)(self._ensemble), component) - threshold
        )
        self._note_omissions()
        doubtful = np.zeros(len(margin), dtype=bool)
        if full_solves:
            chosen = np.sort(
                np.argsort(np.abs(margin))[: min(full_solves, np.isfinite(margin).sum())]
            )
            exact = sign * (self._in_full(output, time, chosen)[:, component or 0] - threshold)
            doubtful = np.abs(margin) < np.abs(exact - margin[chosen]).max()
            margin[chosen], doubtful[chosen] = exact, False
        hit = margin > 0
        least, most = np.sum(hit & ~doubtful), np.sum(hit | doubtful | np.isnan(margin))
        return statistics.proportion(int(hit.sum()), int(least), int(most), len(hit), confidence)

    def predict(
        self,
        num_samples: int | None = None,
        seed: int | None = None,
        samples: Mapping[Any, Any] | None = None,
        sampler: str = "random",
    ) -> Solution:
        """The solution at other samples, from the same modes and with no PDE solve.

        The arguments are those of `Solver.solve`, but the seed defaults to the one after this
        solution's. A large prediction keeps no coefficients: each query streams the samples.
        """
        comm, own = self._ensemble.comm, self._ensemble.source
        if seed is None:
            seed = own.seed + 1 if isinstance(own, Drawn) else 1
        source = make_source(comm, self._model.forms.inputs, num_samples, seed, sampler, samples)
        surrogate = self._expansion.surrogate
        if np.isnan(surrogate.error):
            warn(
                "The modes were built from too few samples to measure their error at others, so "
                "the accuracy of this prediction is unknown. Solve with more samples."
            )
        elif isinstance(source, Drawn) and not surrogate.drawn:
            warn(
                "The modes were built from your own samples, and these are drawn from the inputs' "
                "distributions. error_estimate holds only if the two agree."
            )
        facts = self._facts
        good = surrogate.error <= facts.rtol or (facts.method == "greedy" and surrogate.error >= 0)
        facts = replace(facts, error_estimate=surrogate.error, converged=facts.converged and good)
        return Solution(
            self._expansion, facts, self._predictor(source)(source), self._model, self._petsc
        )

    def _predictor(self, like: Source) -> Callable[[Source], Ensemble]:
        surrogate, forms = self._expansion.surrogate, self._model.forms
        signs = SignCheck(
            self._model,
            surrogate.reference,
            like.rows(slice(0, min(16, like.count))),
            support(like),
        )
        return lambda source: Prediction(forms.space.comm, source, surrogate, signs)

    def sobol_indices(
        self,
        output: Any,
        time: float | None = None,
        *,
        component: int | None = None,
        num_samples: int = 65536,
        seed: int = 0,
        confidence: float = 0.95,
    ) -> SobolIndices:
        """Each input's share of a scalar output's variance. A field counts as one input.

        It evaluates the surrogate at (inputs + 2) × `num_samples` new, independent samples.
        """
        confidence = positive_number("confidence", confidence, below=1)
        inputs = self._model.forms.inputs
        if not self._expansion.surrogate.drawn:
            raise ValueError(
                "Sobol indices need independent inputs, and your own samples may be correlated. "
                "Give each input its distribution, and solve with num_samples."
            )
        source = make_source(
            self._ensemble.comm,
            inputs,
            whole_number("num_samples", num_samples, 2),
            seed,
            "random",
            None,
        )
        assert isinstance(source, Drawn)
        evaluate, predictor = self._evaluator(output, time), self._predictor(source)
        return sensitivity.sobol_indices(
            inputs, source, lambda s: _scalar(evaluate(predictor(s)), component), confidence
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one HDF5 file that `load` reads on any number of ranks. The write is atomic."""
        storage.save(path, self._expansion, self._facts, self._ensemble)

    def export(self, path: str | os.PathLike[str], num_modes: int | None = None) -> None:
        """Write the mean, the std and the modes, at every time point, for ParaView.

        Args:
            path: A name that ends in .pvd or .xdmf.
            num_modes: How many leading modes to write; all when left out.
        """
        count = self.rank if num_modes is None else whole_number("num_modes", num_modes, least=0)
        export.write(path, self._expansion, self._moments(), min(count, self.rank))

    def _summary(self) -> list[tuple[str, str]]:
        dofmap, facts, faults = self._expansion.V.dofmap, self._facts, self._ensemble.faults
        lines = [
            ("samples", f"{self.num_samples:,}"),
            ("dofs", f"{dofmap.index_map.size_global * dofmap.index_map_bs:,}"),
            ("rank", f"{self.rank} ({facts.method})"),
            (
                "measured error",
                f"{self.error_estimate:.3g} of the fluctuation"
                + f" (rtol {facts.rtol:g})" * (facts.method != "greedy"),
            ),
            ("converged", "yes" if self.converged else "NO"),
        ]
        if (times := self.times) is not None:
            lines.insert(2, ("time points", f"{len(times)}, from {times[0]:g} to {times[-1]:g}"))
        counts = {
            "unsolved": len(faults.unsolved),
            "ill-posed": len(faults.negative),
            "out-of-range": self._ensemble.outside,
        }
        return lines + [
            (f"{name} samples", f"{count:,}") for name, count in counts.items() if count
        ]

    def __repr__(self) -> str:
        return "\n".join(
            ["Solution", *(f"  {name + ':':16} {value}" for name, value in self._summary())]
        )

    def _repr_html_(self) -> str:
        rows = "".join(
            f"<tr><th>{name}</th><td>{html.escape(value)}</td></tr>"
            for name, value in self._summary()
        )
        return f"<table><caption>Solution</caption>{rows}</table>"


def _scalar(values: Array, component: int | None) -> Array:
    if values.ndim == 1 and not component:
        return values
    if values.ndim != 2 or component not in range(values.shape[1]):
        raise ValueError(
            f"The output has shape {values.shape[1:]} for each sample, and component={component} "
            "does not make it a scalar. Pass one point and one time, and component= for a vector."
        )
    return values[:, component]


def load(
    path: str | os.PathLike[str],
    comm: MPI.Comm = MPI.COMM_WORLD,
    problem: Statement | None = None,
) -> Solution:
    """Read a solution that `Solution.save` wrote, on any number of ranks. Collective.

    Args:
        path: The file.
        comm: The ranks to distribute it over.
        problem: The problem that it solves; another is refused. Without it the mesh comes from
            the file, and field and point queries work. With it, everything does.
    """
    model = None if problem is None else freeze(check_problem(problem))
    return Solution(*storage.load(path, comm, model), model, (None, None))
