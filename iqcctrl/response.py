"""Frequency responses at O(n²) each, and grids that resolve them."""

import contextlib
import copy
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import rsf2csf, schur

from ._arguments import Array
from ._interruptible import interruptible

_PANEL = 48
_ZOOM = np.linspace(0, 1, 21)
_MODAL_CONDITION = 300
# Below this many states a response is cheaper to compute than to look up.
_WORTH_CACHING = 24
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

    def clearance(self, poles: Array) -> float:
        """Return how far inside the contour the outermost pole lies."""
        gaps = self.level - np.abs(poles) if self.discrete else -self.level - poles.real
        return float(gaps.min(initial=math.inf))

    def encloses(self, poles: Array) -> bool:
        return self.clearance(poles) > 0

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
        # Sample the density of the grid geometrically around each pole, then invert its integral.
        if self.discrete:
            centres, distances = np.abs(np.angle(poles)), np.abs(1 - np.abs(poles))
        else:
            centres, distances = np.abs(poles.imag), np.abs(poles.real)
        distances = np.maximum(distances, 1e-10 * centres + 1e-15 * size)
        offsets = 1.6 ** np.arange(-2, math.log(end / distances.min(), 1.6) + 1)
        nodes = (centres[:, None] + distances[:, None] * np.r_[-offsets, 0, offsets]).ravel()
        if len(poles) > 8:  # far from its pole a node is wanted only where no other pole has one
            nodes = nodes[(nodes > 0) & (nodes < end)]
            nodes = _thinned(np.unique(nodes), centres, distances)
        nodes = np.unique(np.r_[0.0, nodes.clip(0, end), end])
        crowding = np.sqrt((1 / ((nodes[:, None] - centres) ** 2 + distances**2)).sum(axis=1))
        count = np.r_[0, np.cumsum(np.diff(nodes) * (crowding[1:] + crowding[:-1]) / (2 * step))]
        grid = np.interp(np.linspace(0, count[-1], 2 + int(count[-1])), count, nodes)
        return np.r_[grid[:-1], self.top]


def _thinned(nodes: Array, centres: Array, distances: Array) -> Array:
    """Keep about three nodes within the distance to the poles on either side."""
    order = np.argsort(centres)
    after = np.searchsorted(centres[order], nodes)
    sides = order[np.stack([after - 1, after]).clip(0, len(order) - 1)]
    reach = np.maximum(np.abs(nodes - centres[sides]).min(axis=0), distances.min())
    cell = np.exp2(np.floor(np.log2(reach / 2)))
    return np.unique(np.round(nodes / cell) * cell)


def _reduced(A: Array) -> tuple[Array, Array | None, Array, Array]:
    """Return the poles, an upper triangle unless A is diagonalised, a basis and its inverse."""
    rows, columns = np.nonzero(A)
    if (rows >= columns).all():  # a cascade, as most filters are
        reverse = np.eye(len(A))[::-1]
        triangle = A[::-1, ::-1].astype(complex) if (rows > columns).any() else None
        return np.diag(A)[::-1].astype(complex), triangle, reverse, reverse
    poles, modes = interruptible(len(A), np.linalg.eig, A)
    with contextlib.suppress(np.linalg.LinAlgError):
        inverse = np.linalg.inv(modes)
        if np.abs(inverse).max() < _MODAL_CONDITION:
            return poles.astype(complex), None, modes, inverse
    triangle, basis = rsf2csf(*interruptible(len(A), schur, A), check_finite=False)
    return np.diag(triangle), np.ascontiguousarray(triangle), basis, basis.conj().T


class Response:
    """A system reduced once, to modal form where that is well conditioned and else to Schur's."""

    def __init__(self, A: Array, B: Array, C: Array, D: Array) -> None:
        self.A, self.B, self.C, self.D = A, B, C, D
        self.poles, self._triangle, self._basis, inverse = _reduced(A)
        self._input, self._output = (inverse @ B).astype(complex), C @ self._basis
        self._known: dict[complex, Array] = {}

    @property
    def modal(self) -> bool:
        """Whether the modes are well separated in these coordinates."""
        return self._triangle is None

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
        if len(self.poles) < _WORTH_CACHING:
            return self(points)
        if len(self._known) > _CACHED_POINTS:
            self._known.clear()
        points, places = np.unique(points, return_inverse=True)
        keys = points.tolist()
        if missing := [key for key in keys if key not in self._known]:
            self._known.update(zip(missing, self(np.array(missing)), strict=True))
        return np.array([self._known[key] for key in keys])[places]

    def states(self, points: Array) -> Array:
        """Return the response of the state, shaped (points, states, inputs)."""
        return self._project(self._basis, points)

    def _project(self, rows: Array, points: Array) -> Array:
        (states, inputs), count = self.B.shape, len(points)
        finite = np.isfinite(points)
        gaps = np.where(finite, points, 0) - self.poles[:, None]
        gaps[gaps == 0] = 1e-30  # a pole on the contour gives a huge gain, not NaN
        inverse_gaps = finite / gaps
        if self._triangle is None:
            if len(rows) < states:  # one product with the residues
                residues = (rows.T[:, :, None] * self._input[:, None]).reshape(states, -1)
                return (inverse_gaps.T @ residues).reshape(count, len(rows), inputs)
            solution = (inverse_gaps[:, :, None] * self._input[:, None]).reshape(
                states, count * inputs
            )
        else:
            solution = self._substitute(np.repeat(inverse_gaps, inputs, axis=1), count)
        return (rows @ solution).reshape(len(rows), count, inputs).transpose(1, 0, 2)

    def _substitute(self, inverse_gaps: Array, count: int) -> Array:
        """Back-substitute at all points at once, in panels so that most work is one product."""
        assert self._triangle is not None
        solution, states = np.tile(self._input, (1, count)), len(self.poles)
        for end in range(states, 0, -_PANEL):
            start = max(end - _PANEL, 0)
            solution[start:end] += self._triangle[start:end, end:] @ solution[end:]
            for row in range(end - 1, start - 1, -1):
                solution[row] += self._triangle[row, row + 1 : end] @ solution[row + 1 : end]
                solution[row] *= inverse_gaps[row]
        return solution


def local_minima(values: Array, count: int) -> Array:
    """Return the indices of the `count` lowest local minima, lowest first."""
    padded = np.concatenate([[np.inf], values, [np.inf]])
    found = np.flatnonzero((values < padded[:-2]) & (values <= padded[2:]))
    return found[np.argsort(values[found])[:count]]


def refine_minima(
    function: Callable[[Array], Array], grid: Array, values: Array, count: int
) -> tuple[Array, Array]:
    """Zoom in on the lowest local minima of `function`, whose `values` on `grid` are given."""
    index = local_minima(values, count)
    best, lowest = grid[index], values[index]
    last = len(grid) - 1 - int(np.isinf(grid[-1]))
    inner = np.flatnonzero(index <= last)
    left, right = grid[np.maximum(index[inner] - 1, 0)], grid[np.minimum(index[inner] + 1, last)]
    each, end = np.arange(len(inner)), len(_ZOOM) - 1
    for _ in range(2 if len(inner) else 0):
        trial = left[:, None] + (right - left)[:, None] * _ZOOM
        found = function(trial.ravel()).reshape(trial.shape)
        at = found.argmin(axis=1)
        better = found[each, at] < lowest[inner]
        best[inner[better]], lowest[inner[better]] = (
            trial[each, at][better],
            found[each, at][better],
        )
        left, right = trial[each, np.maximum(at - 1, 0)], trial[each, np.minimum(at + 1, end)]
    return best, lowest
