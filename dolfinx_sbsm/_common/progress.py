"""What a solve tells of itself: lines on rank 0, and the history."""

import sys
import time
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

_QUIET_SECONDS = 5.0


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

    def __getitem__(self, name: str) -> Any:
        return vars(self)[name]


class Progress:
    """Prints on rank 0: always, never, or (with None) once a run has proved long."""

    def __init__(self, comm: MPI.Comm, shown: bool | None) -> None:
        self._shown = shown if comm.rank == 0 else False
        self._began = self._last = time.monotonic()

    @property
    def seconds(self) -> float:
        """The time since the run began."""
        return time.monotonic() - self._began

    def say(self, text: str) -> None:
        """Print a line."""
        if self._shown or (self._shown is None and self.seconds > _QUIET_SECONDS):
            print(f"[sbsm {self.seconds:6.1f} s] {text}", file=sys.stderr, flush=True)
            self._last = time.monotonic()

    def count(self, what: str, done: int, count: int) -> None:
        """Print how far a long loop has come, every few seconds."""
        if time.monotonic() - self._last > _QUIET_SECONDS:
            self.say(f"{what}: {done:,} of {count:,}")
