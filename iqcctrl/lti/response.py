"""Frequency responses at O(n²) each."""

import contextlib
import copy

import numpy as np
from scipy.linalg import rsf2csf, schur

from .._support.arguments import Array
from .._support.interruptible import interruptible

# Rows that back-substitution takes at a time, so that they stay in the cache.
_PANEL = 48
# The modal form is used if the inverse of the unit eigenvectors has no entry as large as this.
_MODAL_CONDITION = 300
# Below this many states a response is cheaper to compute than to look up.
_WORTH_CACHING = 24
# The cache is emptied when it holds more points than this, to limit its memory.
_CACHED_POINTS = 50_000


def _triangularised(A: Array) -> tuple[Array, Array | None, Array, Array]:
    """Return the poles, T, V and V⁻¹ with A = V T V⁻¹. T is upper triangular; None if diagonal."""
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
        self.poles, self._triangle, self._basis, inverse = _triangularised(A)
        self._input, self._output = (inverse @ B).astype(complex), C @ self._basis
        self._cache: dict[complex, Array] = {}

    @property
    def modal(self) -> bool:
        """Whether the modes are well separated in these coordinates."""
        return self._triangle is None

    def __call__(self, points: Array) -> Array:
        """Return the transfer matrix at each point, shaped (points, outputs, inputs)."""
        return self._evaluate(self._output, points) + self.D

    def with_outputs(self, C: Array, D: Array) -> "Response":
        """Return the response of other outputs, without reducing the system again."""
        other = copy.copy(self)
        other.C, other.D, other._output, other._cache = C, D, C @ self._basis, {}
        return other

    def cached(self, points: Array) -> Array:
        """Return ``self(points)``, evaluating only the points that are new."""
        if len(self.poles) < _WORTH_CACHING:
            return self(points)
        if len(self._cache) > _CACHED_POINTS:
            self._cache.clear()
        points, places = np.unique(points, return_inverse=True)
        keys = points.tolist()
        if missing := [key for key in keys if key not in self._cache]:
            self._cache.update(zip(missing, self(np.array(missing)), strict=True))
        return np.array([self._cache[key] for key in keys])[places]

    def states(self, points: Array) -> Array:
        """Return the response of the state, shaped (points, states, inputs)."""
        return self._evaluate(self._basis, points)

    def _evaluate(self, rows: Array, points: Array) -> Array:
        """Return ``rows (sI - T)⁻¹ V⁻¹ B`` at each point s, and 0 at infinity."""
        (states, inputs), count = self.B.shape, len(points)
        finite = np.isfinite(points)
        gaps = np.where(finite, points, 0) - self.poles[:, None]
        gaps[gaps == 0] = 1e-30  # a pole on the contour gives a huge gain, not NaN
        inverse_gaps = finite / gaps
        if self._triangle is None:
            if len(rows) < states:  # one product with the residues
                residues = (rows.T[:, :, None] * self._input[:, None]).reshape(states, -1)
                return (inverse_gaps.T @ residues).reshape(count, len(rows), inputs)
            solution = inverse_gaps[:, :, None] * self._input[:, None]
            solution = solution.reshape(states, count * inputs)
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
