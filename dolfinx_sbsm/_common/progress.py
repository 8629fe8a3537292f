"""What a solve tells of itself: lines on rank 0, and the steps of its outer loop."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from .checks import flag

_QUIET_SECONDS, _PHASE_SECONDS = 5.0, 1.0
_SLOWEST = 4.0
"""Beyond this many seconds for a nominal one, the time went into compiling forms."""


@dataclass(frozen=True)
class Step:
    """One step of the outer loop. `step["rank"]` is `step.rank`.

    Attributes:
        rank: The number of modes after the step.
        eps_global: The step's share of E‖u‖², with its sign.
        error_estimate: The error measured after the step, or NaN if it was not measured.
        iterations: The inner iterations.
        seconds: The time since the solve began.
    """

    rank: int
    eps_global: float
    error_estimate: float
    iterations: int
    seconds: float

    def __getitem__(self, name: str) -> float:
        return vars(self)[name]


class _Loop(NamedTuple):
    """The loop that was counted last, of the several that a phase may have."""

    what: str
    done: int
    total: int
    began: float
    last: float


class Progress:
    """Prints on rank 0: always, never, or (with None) once a run has proved long."""

    def __init__(
        self, comm: MPI.Comm, shown: bool | None, ensemble: MPI.Comm | None = None
    ) -> None:
        first = comm.rank == 0 and not getattr(ensemble, "rank", 0)
        shown = None if shown is None else flag("progress", shown)
        self._shown = shown if first else False
        self._began = self._last = self._counted = time.monotonic()
        self._loop = _Loop("", 0, 0, self._began, self._began)
        self._phase, self._outlook = "", ""
        self.steps: list[Step] = []

    @property
    def seconds(self) -> float:
        """The time since the run began."""
        return time.monotonic() - self._began

    def say(self, text: str) -> None:
        """Print a line."""
        if self._shown or (self._shown is None and self.seconds > _QUIET_SECONDS):
            print(f"[sbsm {self.seconds:6.1f} s] {text}", file=sys.stderr, flush=True)
            self._last = time.monotonic()

    def record(self, rank: int, eps_global: float, error: float, iterations: int) -> None:
        """Add a step of the outer loop to `steps`, and print it."""
        self.steps.append(Step(rank, float(eps_global), error, iterations, self.seconds))
        measured = "" if np.isnan(error) else f", measured error {error:.2e}"
        self.say(f"rank {rank}: eps_global {eps_global:.2e}{measured}")

    def expect(self, error: float, spent: float, left: float) -> None:
        """Note the last measured error, and the nominal cost so far and to come."""
        self._outlook = f"; error {error:.2g}, about {duration(self.clock(left, spent))} left"

    def expect_nothing(self) -> None:
        """Drop that note, as the fit that it was of has ended."""
        self._outlook = ""

    def clock(self, nominal: float, spent: float) -> float:
        """The time that some nominal seconds should take, from those spent so far."""
        return nominal * min(self.seconds / spent, _SLOWEST)

    def phase(self, name: str) -> None:
        """Begin a part of the run, and print it unless a line has just been printed."""
        self._phase, self._counted = name, time.monotonic()
        self._loop = _Loop("", 0, 0, self._counted, self._counted)
        if self._counted - self._last > _PHASE_SECONDS:
            self.say(name + self._outlook)

    @contextmanager
    def running(self) -> Iterator[None]:
        """Make this the progress that the module's function `beat` reports to."""
        token = _RUNNING.set(self)
        try:
            yield
        finally:
            _RUNNING.reset(token)

    def beat(self) -> None:
        """Repeat the phase, if no loop in it has had a count to print for a while."""
        if self._phase and time.monotonic() - self._last > 2 * _QUIET_SECONDS:
            self.say(f"still {self._phase}")

    def count(self, what: str, done: int, count: int) -> None:
        """Print how far a long loop has come, every few seconds."""
        now, loop = time.monotonic(), self._loop
        same = (what, count) == (loop.what, loop.total) and done > loop.done
        self._loop = _Loop(what, done, count, loop.began if same else loop.last, now)
        # It has a clock of its own, as a beat within each slow step would silence it for good.
        if now - self._counted > _QUIET_SECONDS:
            self._counted = now
            self._outlook = self._outlook.partition(",")[0]  # this loop knows better
            left = duration((now - self._loop.began) * (count - done) / done)
            phase = self._phase and f"{self._phase}: "
            self.say(f"{phase}{what}: {done:,} of {count:,}, about {left} left in this phase")


_RUNNING: ContextVar[Progress | None] = ContextVar("progress", default=None)


def beat() -> None:
    """Keep the progress lines of the running solve coming. Not collective."""
    if progress := _RUNNING.get():
        progress.beat()


def duration(seconds: float) -> str:
    """A rough time, in a unit that suits it."""
    for unit, length in (("days", 86400), ("hours", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:.0f} {unit}"
    return f"{max(seconds, 1):.0f} s"
