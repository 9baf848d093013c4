"""Frequency responses at O(n²) each, and grids that resolve them."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import rsf2csf, schur

from ._arguments import Array

_PANEL = 48
_CACHED_POINTS = 50_000


@dataclass(frozen=True)
class Contour:
    """The boundary of the poles that decay at `rate`; the stability boundary if that is None."""

    discrete: bool
    rate: float | None = None

    @property
    def level(self) -> float:
        """ρ in discrete time, α in continuous time."""
        return float(self.discrete) if self.rate is None else self.rate

    @property
    def top(self) -> float:
        """The highest frequency; discrete frequencies are in radians per sample."""
        return math.pi if self.discrete else math.inf

    def points(self, frequencies: Array) -> Array:
        if self.discrete:
            return self.level * np.exp(1j * frequencies)
        points = np.full(len(frequencies), -self.level, dtype=complex)
        points.imag = frequencies
        return points

    def encloses(self, poles: Array) -> bool:
        inside = np.abs(poles) < self.level if self.discrete else poles.real < -self.level
        return bool(inside.all())

    def frequencies_of(self, poles: Array) -> Array:
        """Return both ends of the axis and the frequency at which each pole acts."""
        own = np.abs(np.angle(poles)) if self.discrete else np.abs(poles + self.level)
        return np.unique(np.r_[0.0, own, self.top])

    def grid(self, poles: Array, step: float = 0.3) -> Array:
        """Return frequencies from 0 to `top`, spaced at `step` of the distance to the poles."""
        if not len(poles):
            return np.array([0.0, self.top])
        poles = poles / self.level if self.discrete else poles + self.level
        size = 1.0 if self.discrete else float(np.abs(poles).max()) or 1.0
        end = math.pi if self.discrete else 100 * size
        poles = poles / size
        frequencies = [0.0]
        while (now := frequencies[-1]) < end:
            here = complex(math.cos(now), math.sin(now)) if self.discrete else 1j * now / size
            crowding = math.sqrt((1 / (np.abs(poles - here) ** 2 + 1e-30)).sum())
            frequencies.append(now + max(step * size / crowding, 1e-10 * now))
        return np.array([*frequencies[:-1], self.top])


class Response:
    """A state-space system, reduced once to Schur form for evaluation at many points."""

    def __init__(self, A: Array, B: Array, C: Array, D: Array) -> None:
        self.A, self.B, self.C, self.D = A, B, C, D
        triangle, basis = rsf2csf(*schur(A), check_finite=False) if len(A) else (A, A)
        self._triangle, self._basis = np.ascontiguousarray(triangle), basis
        self._input, self._output = basis.conj().T @ B, C @ basis
        self.poles = np.diag(triangle).astype(complex)
        self._known: dict[complex, Array] = {}

    def __call__(self, points: Array) -> Array:
        """Return the transfer matrix at each point, shaped (points, outputs, inputs)."""
        return self._project(self._output, points) + self.D

    def with_outputs(self, C: Array, D: Array) -> "Response":
        """Return the response of other outputs, without reducing the system again."""
        other = copy.copy(self)
        other.C, other.D, other._output, other._known = C, D, C @ self._basis, {}
        return other

    def cached(self, points: Array) -> Array:
        """Return ``self(points)``, evaluating only the points that are new."""
        if len(self._known) > _CACHED_POINTS:
            self._known.clear()
        keys = points.tolist()
        if missing := [key for key in keys if key not in self._known]:
            self._known.update(zip(missing, self(np.array(missing)), strict=True))
        return np.array([self._known[key] for key in keys])

    def states(self, points: Array) -> Array:
        """Return the response of the state, shaped (points, states, inputs)."""
        return self._project(self._basis, points)

    def _project(self, rows: Array, points: Array) -> Array:
        """Back-substitute at all points at once, in panels so that most work is one product."""
        (states, inputs), count = self.B.shape, len(points)
        finite = np.isfinite(points)
        gaps = np.where(finite, points, 0) - self.poles[:, None]
        gaps[gaps == 0] = 1e-30  # a pole on the contour gives a huge gain, not NaN
        inverse_gaps = np.repeat(finite / gaps, inputs, axis=1)
        solution = np.tile(self._input.astype(complex), (1, count))
        for end in range(states, 0, -_PANEL):
            start = max(end - _PANEL, 0)
            solution[start:end] += self._triangle[start:end, end:] @ solution[end:]
            for row in range(end - 1, start - 1, -1):
                solution[row] += self._triangle[row, row + 1 : end] @ solution[row + 1 : end]
                solution[row] *= inverse_gaps[row]
        return (rows @ solution).reshape(len(rows), count, inputs).transpose(1, 0, 2)


def local_minima(values: Array, count: int) -> Array:
    """Return the indices of the `count` lowest local minima, lowest first."""
    padded = np.r_[np.inf, values, np.inf]
    found = np.flatnonzero((values < padded[:-2]) & (values <= padded[2:]))
    return found[np.argsort(values[found])[:count]]


def refine_minima(
    function: Callable[[Array], Array], grid: Array, values: Array, count: int, rounds: int = 3
) -> tuple[Array, Array]:
    """Zoom in on the lowest local minima of `function`, whose `values` on `grid` are given."""
    index = local_minima(values, count)
    best, lowest = grid[index], values[index]
    inner = np.flatnonzero(np.isfinite(best))
    if not len(inner):
        return best, lowest
    last = len(grid) - 1 - int(np.isinf(grid[-1]))
    left, right = grid[np.maximum(index[inner] - 1, 0)], grid[np.minimum(index[inner] + 1, last)]
    each = np.arange(len(inner))
    for _ in range(rounds):
        trial = np.linspace(left, right, 11, axis=1)
        found = function(trial.ravel()).reshape(trial.shape)
        where = found.argmin(axis=1)
        better = found[each, where] < lowest[inner]
        best[inner[better]] = trial[each, where][better]
        lowest[inner[better]] = found[each, where][better]
        left, right = trial[each, np.maximum(where - 1, 0)], trial[each, np.minimum(where + 1, 10)]
    return best, lowest
