"""Sequential Monte Carlo from the prior to the posterior, on a model that is refitted to it."""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import scipy.special

from ..._common.arrays import Array, Batch
from ..._common.errors import SolverError
from ..response import Response
from .chains import CHAINS, Chains, effective_size
from .likelihood import Likelihood, unexplained

LIMIT = 0.1
"""The largest standard deviation of the cheap log-likelihood's error."""
_LENGTH = 8
_POPULATION = _LENGTH * CHAINS
_KEPT = 0.5
"""Each level's weights keep this share of the effective samples."""
_MOST_LEVELS, _LAST_LEVELS = 120, 10
"""The most levels in all, and after the evaluations are spent."""
_ON_THE_WAY = (0.75, 4), (0.2, 24)
"""For the likelihood, and for every input: a level's share of effective samples, and the most
thinning to reach it. The first serves the evidence, and the second keeps the samples apart."""
_MIXED, _AIM, _MOST_THINNING = 0.5, 0.65, 400
"""The posterior's share of effective samples: at least, and to aim for."""
_FIRST_RTOL, _RTOL = 0.05, (1e-4, 0.2)
_ROUGH, _FINE, _HOPELESS = 0.5, 0.6 * LIMIT, 2.0
"""Errors of a level's log-density: that will do on the way, at the end, and that at the end
would void the run. They grow about as the root of the power."""
_AHEAD = 10.0
"""A model is fitted to serve up to this multiple of the present power."""
_CHECKED, _MOST_FITS, _MOST_ATTEMPTS = 2, 3, 3


class Updating(Response, Protocol):
    """The readings' values by a model, and the solution at the samples that they lead to."""

    def finish(self, batch: Batch) -> tuple[Array, Array, Array]:
        """Solve at these samples. Return those solved in full, their shares and their values."""

    def exhausted(self) -> str:
        """Return why no more evaluations are to be spent than must be, or ""."""

    def obstacle(self) -> str:
        """Return why the last fit has missed its tolerance, or ""."""

    def say(self, text: str) -> None:
        """Begin a phase of the progress."""


@dataclass
class Sampled:
    """Samples z of a posterior.

    Attributes:
        note: Why they cannot be trusted, or "".
        worst: If the readings are unexplained, the worst one and its residual.
    """

    z: Array
    effective_samples: float
    log_evidence: float
    likelihood_error: float
    note: str
    worst: tuple[int, float] | None


class Tempering:
    """Raises the likelihood's power `beta` from zero to one, level by level."""

    def __init__(self, response: Updating, likelihood: Likelihood) -> None:
        self._response, self._likelihood = response, likelihood
        self._generator = np.random.default_rng(likelihood.source.seed)
        self._chains = Chains(self._cheap, self._generator)
        self._z = self._generator.standard_normal((_POPULATION, likelihood.dimension))
        self._logs = self._weights = np.zeros(_POPULATION)
        self._beta = self._evidence = self._error = 0.0
        self._thinning, self._rtol, self._stalled = 2, _FIRST_RTOL, False
        self._lost = self._z[:0]

    def _cheap(self, z: Array) -> tuple[Array, Array]:
        residuals = self._likelihood.residuals(self._response.cheap, z)
        logs = self._likelihood.logs(residuals, z)
        self._lost = np.vstack([z[np.isinf(logs)], self._lost])[:_LENGTH]
        return residuals, logs

    def _exact(self, z: Array) -> Array:
        return self._likelihood.residuals(self._response.exact, z)

    def run(self, count: int) -> Sampled:
        """Return so many samples, for which the response has been told to `finish`."""
        self._refit(self._rtol)
        levels = _MOST_LEVELS
        while levels and self._beta < 1 and not self._hopeless:
            self._advance()
            levels = min(levels - 1, _LAST_LEVELS if self._hurried else levels)
        for attempt in range(_MOST_ATTEMPTS):
            size = self._mix(max(_LENGTH, math.ceil(count / CHAINS)))
            z, logs = self._z[-count:], self._logs[-count:]
            solved, shares, values = self._response.finish(self._likelihood.inputs(z))
            exact = self._likelihood.logs(self._likelihood.scaled(values, z[solved]), z[solved])
            errors = np.nan_to_num(exact - logs[solved], neginf=-1e100)
            error = float(np.sqrt(shares @ (errors - shares @ errors) ** 2))
            if error <= LIMIT or self._stalled or self._beta < 1 or attempt + 1 == _MOST_ATTEMPTS:
                break
            self._refit(self._rtol * max(0.1, _FINE / 2 / error))
            self._move(_LENGTH)
        evidence = self._evidence + float(scipy.special.logsumexp(errors, b=shares))
        worth = 1 / (1 / size + 1 / count - 1 / len(self._z))
        note, some = self._shortfall(error, size), self._z[-_POPULATION:]
        cut_short = self._beta < 1 and self._hurried
        worst = None if cut_short else unexplained(self._cheap(some)[0], some)
        return Sampled(z, worth, evidence if self._beta == 1 else np.nan, error, note, worst)

    def _refit(self, rtol: float) -> None:
        """Fit the model to the population, and weigh that for the change in its likelihood."""
        self._rtol, some = float(np.clip(rtol, *_RTOL)), self._z[-_POPULATION:]
        fitted = self._response.refine(self._likelihood.inputs(some), self._rtol)
        self._stalled = not fitted or bool(self._response.obstacle()) or rtol < _RTOL[0]
        before, self._logs = self._logs, self._cheap(self._z)[1]
        if np.isinf(self._logs).all():
            raise SolverError(
                f"The readings have no value in any of {len(self._z):,} samples: the problem has "
                "no solution, or the outputs are not finite. Narrow the distributions."
            )
        if self._beta:
            self._weights = self._weights + self._beta * (self._logs - np.nan_to_num(before))

    def _next_beta(self) -> tuple[float, Array]:
        """Return the highest power whose weights keep enough of the samples, and their logs."""

        def weights(rise: float) -> Array:
            return self._weights + rise * self._logs

        def size(rise: float) -> float:
            return float(1 / np.sum(scipy.special.softmax(weights(rise)) ** 2))

        low, high, wanted = 1e-100, 1 - self._beta, _KEPT * size(1e-300)
        if size(high) >= wanted:
            return 1.0, weights(high)
        while high > 1.01 * low:
            middle = math.sqrt(low * high)
            low, high = (middle, high) if size(middle) >= wanted else (low, middle)
        return self._beta + low, weights(low)

    def _advance(self) -> None:
        """Go to the next level, with a model that full solves have checked there."""
        for fits in range(_MOST_FITS + 1):
            beta, weights = self._next_beta()
            count = _CHECKED * (1 + (beta == 1))
            z = self._generator.choice(self._z, count, p=scipy.special.softmax(weights))
            self._error = self._level_error(z, beta)
            if self._error <= (_FINE if beta == 1 else _ROUGH) or self._stalled:
                break
            if fits == _MOST_FITS:
                self._stalled = True
                break
            spread = np.linalg.norm(np.nanstd(self._cheap(self._z[-CHAINS:])[0], axis=0))
            # A fit passes with a margin, so its error ends near half of this aim.
            aim = LIMIT if _AHEAD * beta >= 1 else _ROUGH / math.sqrt(_AHEAD * beta)
            aim /= max(spread, 1e-100)
            self._refit(min(aim, self._rtol / 3) if fits else aim)
        self._beta, self._weights = beta, weights
        self._response.say(f"tempering, at {beta:.2g} of the log-likelihood")
        self._move(_LENGTH)
        needs = [
            min(most, self._needed(effective_size(values), share * _POPULATION))
            for values, (share, most) in zip((self._logs, self._z), _ON_THE_WAY, strict=True)
        ]
        self._thinning = 1 if self._hurried else max(needs)

    def _level_error(self, z: Array, beta: float) -> float:
        """Return the likely error of beta × the log-likelihood, from that of the residuals."""
        exact, ours = self._exact(z), self._cheap(z)[0]
        errors = np.linalg.norm(exact - ours, axis=1)
        each = beta * errors * (np.sqrt(np.mean(exact**2, axis=1)) + errors / 2)
        return float(np.sqrt(np.mean(np.nan_to_num(each, posinf=0) ** 2)))

    def _move(self, length: int) -> None:
        """Replace the weighted population by one of equal weights."""
        self._evidence += float(scipy.special.logsumexp(self._weights)) - math.log(len(self._z))
        weights, self._lost = scipy.special.softmax(self._weights), self._z[:0]
        self._z, self._logs = self._chains.run(
            self._z, self._logs, weights, self._beta, length, self._thinning
        )
        self._weights = np.zeros(len(self._z))

    def _needed(self, size: float, wanted: float) -> int:
        """Return the thinning that should give an effective size, from that of the last."""
        growth = (wanted - CHAINS) / max(size - CHAINS, 1.0)
        return math.ceil(self._thinning * float(np.clip(growth, 0.6, 4)))

    @property
    def _hopeless(self) -> bool:
        return self._stalled and self._error > _HOPELESS * math.sqrt(self._beta)

    @property
    def _hurried(self) -> bool:
        return self._hopeless or bool(self._response.exhausted())

    def _mix(self, length: int) -> float:
        """Run ever longer chains until they have mixed, and return their effective size."""
        size = effective_size(np.column_stack([self._z, self._logs]))
        while True:
            wanted = self._needed(size, _AIM * len(self._z))
            self._thinning = 1 if self._hurried or self._beta < 1 else min(wanted, _MOST_THINNING)
            self._response.say(f"{CHAINS} chains of {length * self._thinning:,} moves")
            self._move(length)
            size = effective_size(np.column_stack([self._z, self._logs]))
            last = self._hurried or self._beta < 1 or self._thinning == _MOST_THINNING
            if last or size >= _MIXED * len(self._z):
                return size

    def _shortfall(self, error: float, size: float) -> str:
        """Return why the samples cannot be trusted, if they cannot."""
        cause = self._response.obstacle() or "more modes did not lower it. Pass method='full'"
        if self._beta < 1:
            why = self._response.exhausted() or "Check the units of values and noise."
            why = (
                f"The reduced model is too far off to go on, as {cause}." if self._hopeless else why
            )
            return f"The samples heed only {self._beta:.2g} of the log-likelihood. {why}"
        if error > LIMIT:
            return (
                f"Full solves show an error of {error:.2g} in the reduced log-likelihood, above "
                f"{LIMIT:g}, as {cause}."
            )
        if size < _MIXED * len(self._z):
            cause = self._response.exhausted() or (
                "The posterior may have modes that they cannot pass between, or be very narrow: "
                "check that the noise allows for the model's own error."
            )
            worth = f"{len(self._z):,} samples are worth {size:,.0f}"
            return f"The chains have not mixed: {worth}. {cause}"
        lost = self._lost
        if len(lost) and self._likelihood.logs(self._exact(lost), lost).max() > self._logs.min():
            return (
                "The reduced equations have no solution at samples that fit the readings in full "
                "solves, so part of the posterior is left out. Pass method='full'."
            )
        return ""
