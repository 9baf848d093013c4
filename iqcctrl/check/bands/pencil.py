"""A frequency-domain inequality on a whole interval, decided in enclosures or in rationals.

Floats suggest a polynomial for the state's response. Its residual bounds its error, and the form is
negative if its Bernstein coefficients are, by more than that error; see docs/theory.md. A complex
matrix is held as its real part above its imaginary part, or `embedded` where it acts on one.
"""

import math
from functools import cache
from typing import Any

import numpy as np
from flint import fmpq

from ..._support.arguments import Array
from ..._support.deadline import heed_deadline
from ..arithmetic import UndecidedError, rational

# The polynomial's degrees, in turn. The last is for a response that is a difference of large terms.
_DEGREES = 2, 4, 9
# The first degree serves an interval over which the pencil changes by less than this fraction.
_SMALL_CHANGE = 0.02
# Beyond this fraction the error bound would not contract, so the interval is halved at once.
_MOST_CHANGE = 0.4
# A fixed-point iteration suggests the error bound. It contracts, so this many rounds are plenty.
_ROUNDS = 100
# Each round inflates the bound by this factor, so that it holds strictly despite rounding.
_INFLATION = 1.05
# Keeps that bound positive; far above underflow, and far below any margin.
_TINY = 1e-150
# Halvings of a piece that the polynomial resolves, before the inequality counts as not shown.
_MOST_HALVINGS = 5
# Pieces of one band, which only a pole on the axis could need.
_MOST_PIECES = 20_000
# A piece wider than this ratio is cut on a log scale.
_WIDE = 4


@cache
def _interpolation(degree: int) -> tuple[Array, Array]:
    """Return Chebyshev's nodes in [0, 1], and the map from values there to coefficients."""
    powers = np.arange(degree + 1)
    nodes = (1 - np.cos(np.pi * (powers + 1 / 2) / (degree + 1))) / 2
    return nodes, np.linalg.inv(nodes[:, None] ** powers * (1 - nodes[:, None]) ** powers[::-1])


def embedded(real: Any, imaginary: Any) -> Any:
    """Return the real matrix that acts as ``real + j imaginary`` does; None stands for zero."""
    Matrix = type(imaginary if real is None else real)
    zero = Matrix.of(np.zeros((imaginary if real is None else real).shape))
    real, imaginary = (zero if part is None else part for part in (real, imaginary))
    return _both(Matrix.join([real, imaginary], 0))


def _both(stacked: Any) -> Any:
    half, Matrix = stacked.shape[0] // 2, type(stacked)
    return Matrix.join([stacked, Matrix.join([-stacked[half:], stacked[:half]], 0)], 1)


def _both_sizes(sizes: Array) -> Array:
    return np.c_[sizes, np.roll(sizes, len(sizes) // 2, axis=0)]


def _complex(matrix: Any) -> Array:
    real, imaginary = np.split(matrix.middle[:, : matrix.shape[1] // 2], 2)
    return real + 1j * imaginary


def _stacked(matrix: Array) -> Array:
    return np.r_[matrix.real, matrix.imag]


class Pencil:
    """The equation ``(q K₀ + p K₁) y = 0`` that ties y = (state, input) at the frequency p / q."""

    def __init__(self, state: Any, update: Any, discrete: bool, Matrix: Any) -> None:
        self._Matrix, (self._order, self._size) = Matrix, state.shape
        still, moving = (state + -update, state + update) if discrete else (-update, state)
        self._parts = embedded(still, None), embedded(None, moving)
        self._floats = [_complex(part) for part in self._parts]
        self._states = np.r_[: self._order, self._size : self._size + self._order]

    def doubtful_frequency(self, z: Any, M: Any, low: float, high: float) -> float | None:
        """Return a frequency near which ``(z y)* M (z y) < 0`` is not shown; None if it is."""
        pieces, rough = [(low, high, 0)], (_complex(z), _complex(M))
        for _ in range(_MOST_PIECES):
            if not pieces:
                return None
            heed_deadline()
            low, high, halvings = pieces.pop()
            ends = (low, 1.0), (high, 1.0) if high < math.inf else (low or 1.0, 0.0)
            try:
                suggestion = self._suggest(ends, *rough, halvings)
            except np.linalg.LinAlgError:
                return _between(low, high)
            if isinstance(suggestion, float):
                return suggestion
            if suggestion and self._holds(ends, z, M, *suggestion):
                continue
            middle, halvings = _between(low, high), halvings + bool(suggestion)
            if halvings > _MOST_HALVINGS or not low < middle < high:
                return middle
            pieces += [(low, middle, halvings), (middle, high, halvings)]
        return low

    def _suggest(
        self, ends: Any, z: Array, M: Array, failures: int
    ) -> tuple[Array, Array] | float | None:
        """Return y's coefficients and an inverse, or a failing frequency; None if too wide."""
        n, inputs = self._order, self._size - self._order
        first, last = (q * self._floats[0] + p * self._floats[1] for p, q in ends)
        inverse = np.linalg.inv((first + last)[:, :n] / 2)
        change = inverse @ (last - first)[:, :n] / 2
        change = np.abs(change.real) + np.abs(change.imag)
        if (radius := float(np.abs(np.linalg.eigvals(change)).max(initial=0.0))) > _MOST_CHANGE:
            return None
        nodes, interpolate = _interpolation(
            _DEGREES[min(failures + (radius > _SMALL_CHANGE), len(_DEGREES) - 1)]
        )
        pencils = first + nodes[:, None, None] * (last - first)
        states = -np.linalg.solve(pencils[:, :, :n], pencils[:, :, n:])
        y = np.concatenate([states, np.tile(np.eye(inputs), (len(nodes), 1, 1))], axis=1)
        roots = []
        for node, outputs in zip(nodes, z @ y, strict=True):
            try:
                roots.append(np.linalg.cholesky(-outputs.conj().T @ M @ outputs))
            except np.linalg.LinAlgError:
                p, q = (1 - node) * np.array(ends[0]) + node * np.array(ends[1])
                return float(p / q)
        # Inputs in which the form is the identity at the middle.
        y = y @ np.linalg.inv(roots[len(roots) // 2]).conj().T
        return np.concatenate(np.tensordot(interpolate, y, 1), axis=1), inverse

    def _holds(self, ends: Any, z: Any, M: Any, coefficients: Array, inverse: Array) -> bool:
        """Decide it for t in [0, 1], given y ≈ Σ coefficient_k t^k (1 - t)^(degree - k)."""
        Matrix, inputs = self._Matrix, self._size - self._order
        if not (np.isfinite(coefficients).all() and np.isfinite(inverse).all()):
            return False
        y = Matrix.of(_stacked(coefficients))
        outputs = z @ y
        weighted = M @ outputs
        error = self._state_error(ends, y, inverse)
        if error is None:
            return False
        sizes = Matrix.of
        error = sizes(_both_sizes((sizes(z[:, self._states].magnitude()) @ error).magnitude()))
        largest, ones = (
            sizes(_both_sizes(_largest(weighted, inputs))),
            sizes(np.ones((2 * inputs, 1))),
        )
        row_sums = error @ ones
        # Row sums of a bound on what the error adds to the form.
        error_bound = (
            error.T @ (largest @ ones + sizes(M.magnitude()) @ row_sums) + largest.T @ row_sums
        )
        error_bound = sizes(np.diag(error_bound.magnitude()[:, 0]))
        degree = y.shape[1] // inputs - 1
        own = [np.s_[:, k * inputs : (k + 1) * inputs] for k in range(degree + 1)]
        gram = Matrix.join([_both(outputs[k]) for k in own], 1).T @ weighted
        for k in range(2 * degree + 1):
            pairs = range(max(0, k - degree), min(k, degree) + 1)
            terms = [gram[2 * inputs * i : 2 * inputs * (i + 1)][own[k - i]] for i in pairs]
            form = _both(sum(terms[1:], terms[0])) + error_bound * float(math.comb(2 * degree, k))
            try:
                if not (-form).is_positive_definite():
                    return False
            except UndecidedError:
                return False
        return True

    def _state_error(self, ends: Any, y: Any, inverse: Array) -> Any:
        """Return a bound on each entry of the true state minus the polynomial, if one is found."""
        Matrix, inputs = self._Matrix, self._size - self._order
        left = _both(Matrix.of(_stacked(inverse)))
        first, last = (left @ (self._parts[0] * q + self._parts[1] * p) for p, q in ends)
        gap = Matrix.of(np.zeros((first.shape[0], inputs)))
        residual = Matrix.join([first @ y, gap], 1) + Matrix.join([gap, last @ y], 1)
        minus_one = Matrix.of(-np.eye(len(self._states)))
        change = np.maximum(
            *((end[:, self._states] + minus_one).magnitude() for end in (first, last))
        )
        residual = _largest(residual, inputs)
        step, source = change.astype(float), residual.astype(float) + _TINY
        bound = source
        for _ in range(_ROUNDS):
            image = source + step @ bound
            if (image * math.sqrt(_INFLATION) < bound).all():
                break
            bound = _INFLATION * image
        if not np.isfinite(bound).all():
            return None
        error = Matrix.of(bound)
        image = (Matrix.of(residual) + Matrix.of(change) @ error).magnitude()
        return (
            error if (image < (bound if image.dtype == float else rational(bound))).all() else None
        )


def _largest(coefficients: Any, width: int) -> Array:
    """Bound each entry of a polynomial over [0, 1] by its largest Bernstein coefficient."""
    degree = coefficients.shape[1] // width - 1
    own = (coefficients[:, k * width : (k + 1) * width] for k in range(degree + 1))
    sizes = [(each * fmpq(1, math.comb(degree, k))).magnitude() for k, each in enumerate(own)]
    return np.maximum.reduce(sizes)


def _between(low: float, high: float) -> float:
    if high == math.inf:
        return _WIDE * low or 1.0
    if high <= _WIDE * low:
        return (low + high) / 2
    return math.sqrt(low * high) if low else high / _WIDE
