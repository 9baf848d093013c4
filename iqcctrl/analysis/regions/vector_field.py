"""The loop's equations with its known functions as they are, for simulation."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.linalg import block_diag

from ..._support.arguments import Array
from ...blocks import Known
from ...lft.channels import channels
from ...loop import Loop
from ...lti.connect import close_gain
from ..linearisation import small_signal_dynamics

# Small signals have died out after this many of their slowest time constants.
_HORIZON = 30
# An algebraic loop is solved by damped iteration, in at most this many passes.
_MOST_PASSES = 200
# It is solved when a pass changes w by less than this fraction.
_RESIDUAL = 1e-10


class VectorField:
    """The unforced loop, with `gains` for the blocks; a known function has None and is kept."""

    def __init__(self, loop: Loop, gains: Sequence[Array | None]) -> None:
        A, B, C, D = loop.matrices(False)
        pairs = list(zip(loop.blocks, gains, strict=True))
        K = block_diag(np.zeros((0, 0)), *(np.zeros(b.shape) if g is None else g for b, g in pairs))
        #: The linear part, transposed, since the states are rows.
        self.A, self._B, self._C, self._D = (matrix.T for matrix in close_gain((A, B, C, D), K))
        self._functions = [
            (block, slice(w[0], w[-1] + 1), slice(v[0], v[-1] + 1))
            for block, (w, v) in zip(loop.blocks, channels(loop.blocks), strict=True)
            if isinstance(block, Known)
        ]
        self._ordered = not any(self._D[w.start :, v].any() for _, w, v in self._functions)
        self.discrete = loop.discrete
        #: Only then can a function be truly flat; the tail of a tanh or an ELU looks so in floats.
        self.piecewise_linear = all(block.piecewise_linear for block, _, _ in self._functions)
        poles = np.linalg.eigvals(small_signal_dynamics(loop))
        if loop.discrete:
            self.step, slowest = 1.0, 1 - np.abs(poles).max()
        else:
            fastest = np.abs(np.r_[poles, np.linalg.eigvals(self.A)]).max()
            self.step, slowest = 1 / fastest, -poles.real.max()
        #: Small signals die out in this many time steps of length `step`.
        self.steps = math.ceil(_HORIZON / slowest / self.step)

    def __call__(self, x: Array) -> Array:
        """Return the next state or the derivative, for a state in each row; NaN if unsolved."""
        from_state, w = x @ self._C, np.zeros((len(x), len(self._B)))
        for count in range(_MOST_PASSES):
            before = w if self._ordered else w.copy()
            for block, drives, reads in self._functions:
                w[:, drives] = block._floats(from_state[:, reads] + w @ self._D[:, reads])
            if self._ordered:
                break
            moved = np.abs(w - before).max(axis=1) > _RESIDUAL * np.abs(w).max(axis=1)
            if not moved.any():
                break
            if count > len(self._functions):  # it is an algebraic loop, and not just out of order
                w = (w + before) / 2
        else:
            w[moved] = math.nan
        return x @ self.A + w @ self._B

    def advanced(self, x: Array, fraction: float = 1.0) -> Array:
        """Return the states one sample later, or after this fraction of a Runge-Kutta step."""
        first, h = self(x), self.step * fraction
        if self.discrete:
            return first
        second = self(x + h / 2 * first)
        third = self(x + h / 2 * second)
        return x + h / 6 * (first + 2 * (second + third) + self(x + h * third))


def levels(x: Array, Q: Array) -> Array:
    """Return xᵀQx for a state in each row."""
    return ((x @ Q) * x).sum(axis=1)
