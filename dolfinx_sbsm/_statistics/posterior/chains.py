"""Many Markov chains at once, whose proposals are fitted to a population of samples.

A proposal is a Crank-Nicolson move that keeps a mixture of normal distributions in the directions
that the readings inform, and the prior in all others. So its steps do not shrink with the
dimension, and it can jump between modes.
"""

from collections.abc import Callable

import numpy as np
import scipy.special

from ..._common.arrays import Array, spans
from ..mixture import Mixture, WeightedPoints, moved

type Model = Callable[[Array], tuple[Array, Array]]
"""Maps z (n, dimension) to residuals (n, m) and log-likelihoods (n,)."""

CHAINS = 250
"""Sample n of a population belongs to chain n % CHAINS."""
_WHOLE, _MOST_AXES, _INFORMED = 64, 200, 0.3
"""Up to the first dimension all directions are fitted; beyond it, up to so many with this slope."""
_DIFFERENCE = 0.03
_POINTS, _SLOPES = (2, 16), 1000
"""The Jacobian is taken at between so many points, by the evaluations that it may take."""
_ACCEPTANCE, _JUMPS, _SCATTER = 0.3, 0.25, 0.4
"""The share of moves to accept, that which draws a part anew, and the spread of ln(step)."""
_CORRECTIONS = 2


class _Frame:
    """Coordinates y in which the Gauss-Newton approximation of a tempered posterior is standard.

    Precise readings confine it to a thin, curved set. Corrections straighten that: each measures
    the stiff coordinates from a further Gauss-Newton step towards it. Those steps depend on the
    other coordinates alone, so the map keeps volumes, however poor they are.

    Args:
        jacobians: Those of the residuals at some points, times √beta: (points, m, dimension).

    Attributes:
        axes: The directions of y: (dimension, its size).
    """

    def __init__(
        self, model: Model, beta: float, centre: Array, jacobians: Array, corrections: int
    ) -> None:
        self._model, self._beta, self._corrections = model, beta, corrections
        # Between modes the Jacobians cancel, and their squares do not.
        matrix = jacobians.reshape(-1, len(centre)) / np.sqrt(len(jacobians))
        matrix = jacobians.mean(axis=0) if corrections else matrix
        whole = len(centre) <= _WHOLE
        left, slopes, right = np.linalg.svd(matrix, whole and len(matrix) < len(centre))
        size = len(centre) if whole else int(np.clip(np.sum(slopes > _INFORMED), 1, _MOST_AXES))
        self.axes, slopes = right[:size].T, np.pad(slopes, (0, size))[:size]
        self._centre, self._widths = centre @ self.axes, 1 / np.sqrt(1 + slopes**2)
        self._stiff = stiff = slice(np.count_nonzero(slopes > 1))
        self._gains = left[:, stiff] * slopes[stiff]

    def _origin(self, z: Array) -> Array:
        origin, stiff = np.tile(self._centre, (len(z), 1)), self._stiff
        axes, own = self.axes[:, stiff], origin[:, stiff]
        for _ in range(self._corrections):
            residuals = self._model(z + (own - z @ axes) @ axes.T)[0]
            residuals = np.sqrt(self._beta) * np.nan_to_num(residuals, posinf=0, neginf=0)
            own -= np.clip((residuals @ self._gains + own) * self._widths[stiff] ** 2, -3, 3)
        return origin

    def coordinates(self, z: Array) -> Array:
        """Return the y of some z."""
        return (z @ self.axes - self._origin(z)) / self._widths

    def point(self, y: Array, rest: Array) -> Array:
        """Return the z that have these y, and are like `rest` in all other directions."""
        soft = rest + (self._centre + y * self._widths - rest @ self.axes) @ self.axes.T
        return soft + (self._origin(soft) - self._centre) @ self.axes.T


class Chains:
    """Moves samples under the prior times the likelihood to a power."""

    def __init__(self, model: Model, generator: np.random.Generator) -> None:
        self._model, self._generator = model, generator
        self._steps = {0: 1.0, _CORRECTIONS: 1.0}

    def _jacobian(self, z: Array) -> Array:
        size, origin = len(z), self._model(z[None])[0]
        nudges = (np.eye(s.stop - s.start, size, s.start) for s in spans(size, 2**22 // size))
        slopes = np.vstack([self._model(z + _DIFFERENCE * x)[0] - origin for x in nudges])
        return np.nan_to_num(slopes.T / _DIFFERENCE, posinf=0, neginf=0)

    def _fitted(
        self, z: Array, weights: Array, beta: float, corrections: int
    ) -> tuple[_Frame, Array, Mixture]:
        """Return a frame, the y of some weighted samples, and their density."""
        count = int(np.clip(_SLOPES // z.shape[1], *_POINTS))
        jacobians = np.array(
            [self._jacobian(x) for x in self._generator.choice(z, count, p=weights)]
        )
        frame = _Frame(self._model, beta, weights @ z, np.sqrt(beta) * jacobians, corrections)
        y, side = frame.coordinates(z), np.arange(len(z)) % CHAINS < CHAINS // 2
        owns = (own & (weights > 0) for own in (side, ~side))
        halves = [WeightedPoints(y[own], weights[own], np.full(own.sum(), 2.0)) for own in owns]
        return frame, y, Mixture.fit(np.eye(y.shape[1]), halves, y[:0], self._generator)

    def run(
        self, z: Array, logs: Array, weights: Array, beta: float, length: int, thinning: int
    ) -> tuple[Array, Array]:
        """Start chains from weighted samples, and return `length` states of each, with their logs.

        Args:
            logs: The samples' log-likelihoods.
            thinning: The moves from one state to the next.
        """
        generator = self._generator
        # The kind that went furthest for each evaluation when it was last used.
        corrections = max(self._steps, key=lambda n: self._steps[n] ** 2 / (1 + n))
        frame, y, mixture = self._fitted(z, weights, beta, corrections)

        def state(z: Array, y: Array, logs: Array) -> list[Array]:
            parts, along = mixture.logs(y), z @ frame.axes
            prior = (np.sum(y**2, axis=1) - np.sum(along**2, axis=1)) / 2
            return [z, y, logs, parts, beta * logs + prior - scipy.special.logsumexp(parts, axis=1)]

        marks = (np.arange(CHAINS) + generator.random()) / CHAINS
        order = np.argsort(np.arange(len(z)) % CHAINS, kind="stable")  # keeps relatives together
        starts = order[np.searchsorted(np.cumsum(weights[order]), marks * (1 - 1e-9), "right")]
        now, kept = state(z[starts], y[starts], logs[starts]), []
        for move in range(1, length * thinning + 1):
            step, jumps = self._steps[corrections], generator.random(CHAINS) < _JUMPS
            steps = np.minimum(1, step * np.exp(_SCATTER * generator.standard_normal((CHAINS, 1))))
            y = self._proposed(mixture, now[1], now[3], steps, jumps)
            z = frame.point(y, moved(now[0], steps, generator))
            new = state(z, y, self._model(z)[1])
            taken = np.log(generator.random(CHAINS)) < new[-1] - now[-1]
            for old, own in zip(now, new, strict=True):
                old[taken] = own[taken]
            step *= np.exp(0.5 * (taken[~jumps].mean() - _ACCEPTANCE))
            self._steps[corrections] = min(1.5, step)
            if move % thinning == 0:
                kept.append((now[0].copy(), now[2].copy()))
        return np.vstack([z for z, _ in kept]), np.concatenate([logs for _, logs in kept])

    def _proposed(
        self, mixture: Mixture, y: Array, parts: Array, steps: Array, jumps: Array
    ) -> Array:
        """Move within the part that each y is drawn to belong to, or to its place in another."""
        generator, y = self._generator, y.copy()
        owners = np.argmax(parts + generator.gumbel(size=parts.shape), axis=1)
        for k in np.unique(owners):
            y[owners == k] = mixture.parts[k].standardised(y[owners == k])
        y = moved(y, steps, generator)
        owners[jumps] = generator.choice(len(mixture.parts), jumps.sum(), p=mixture.shares)
        for k in np.unique(owners):
            y[owners == k] = mixture.parts[k].mapped(y[owners == k])
        return y


def effective_size(values: Array) -> float:
    """Return the least effective size of a population's columns, from the spread of its chains."""
    values = values.reshape(len(values), -1)
    between = values.reshape(-1, CHAINS, values.shape[1]).mean(axis=0).var(axis=0, ddof=1)
    shares = between[between > 0] / values.var(axis=0)[between > 0]
    return float(CHAINS / shares.max(initial=CHAINS / len(values)))
