"""Systems side by side and in feedback, as arrays.

python-control's append and lft do the same, but build a system object on each call: the witness
search closes thousands of loops, and would take several times as long.
"""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import control as ct
import numpy as np
from flint import arb_mat
from scipy.linalg import matrix_balance

from .._support.arguments import Array, Matrices
from .._support.wide import exact
from .reading import as_system

PADE_ORDER = 8
# An algebraic loop this near to singular has no solution that floats can find.
_SINGULAR = 1e-12


class IllPosedError(ValueError):
    """The algebraic loop has no unique solution."""


def static(gain: Array) -> Matrices:
    return np.zeros((0, 0)), np.zeros((0, gain.shape[1])), np.zeros((len(gain), 0)), gain


@cache
def _unit_delay() -> Matrices:
    unit = as_system(ct.tf(*ct.pade(1, PADE_ORDER), 0))  # whatever the user's default dt is
    A, (scale, _) = matrix_balance(unit.A, permute=False, separate=True)
    return A, unit.B / scale[:, None], unit.C * scale, unit.D


def delay(length: float, size: int, discrete: bool) -> Matrices:
    """Realise a delay: exactly in discrete time, and by Padé's approximant otherwise."""
    if not length:
        return static(np.eye(size))
    if discrete:
        count = int(length)
        one = np.eye(count, k=-1), np.eye(count, 1), np.eye(1, count, count - 1), np.zeros((1, 1))
    else:
        A, B, C, D = _unit_delay()
        one = A / length, B / length, C, D
    A, B, C, D = (np.kron(np.eye(size), matrix) for matrix in one) if size > 1 else one
    return A, B, C, D


def side_by_side(members: Sequence[Matrices]) -> Matrices:
    """Return the block-diagonal system of `members`."""
    if len(members) == 1:
        return members[0]
    joined = []
    for matrices in zip(static(np.zeros((0, 0))), *members, strict=True):
        whole, row, column = np.zeros(np.sum([m.shape for m in matrices], axis=0)), 0, 0
        for matrix in matrices:  # scipy's block_diag is too slow for the witness search
            whole[row : row + len(matrix), column : column + matrix.shape[1]] = matrix
            row, column = row + len(matrix), column + matrix.shape[1]
        joined.append(whole)
    return joined[0], joined[1], joined[2], joined[3]


def close_gain(plant: Matrices, gain: Array) -> Matrices:
    """Add `gain` times the plant's leading outputs to its leading inputs.

    Every input and output of the plant is kept.
    """
    (A, B, C, D), (driven, read), order = plant, gain.shape, plant[0].shape[1]
    AB, CD = np.concatenate([A, B], axis=1), np.concatenate([C, D], axis=1)
    v, loop_gain = CD[:read], D[:read, :driven] @ gain
    if loop_gain.any():
        if np.abs(np.linalg.eigvals(loop_gain) - 1).min() < _SINGULAR:
            raise IllPosedError("members make the loop ill-posed: I - D Δ is singular")
        scale = matrix_balance(loop_gain, permute=False, separate=True)[1][0][:, None]
        v = scale * np.linalg.solve(np.eye(read) - loop_gain * scale.T / scale, v / scale)
    w = gain @ v
    AB, CD = AB + B[:, :driven] @ w, np.concatenate([v, CD[read:] + D[read:, :driven] @ w])
    return AB[:, :order], AB[:, order:], CD[:, :order], CD[:, order:]


def feed_back(plant: Matrices, member: Matrices) -> Matrices:
    """Do as `close_gain` with a dynamic `member`, whose states come last."""
    (A, B, C, D), (a, b, c, d) = plant, member
    (driven, read), states = d.shape, len(A)
    A = np.concatenate([A, B[:, :driven] @ c], axis=1)
    C = np.concatenate([C, D[:, :driven] @ c], axis=1)
    A, B, C, D = close_gain((A, B, C, D), d)
    A = np.concatenate([A, b @ C[:read]])
    A[states:, states:] += a
    return A, np.concatenate([B, b @ D[:read]]), C, D


def close_gain_in_flint(plant: Matrices, gain: Array, convert: Callable[[Array], Any]) -> Any:
    """Do as `close_gain` in rationals or in high precision, as `convert` is `exact` or `wide`.

    Returns FLINT matrices. An ill-posed loop raises ZeroDivisionError.
    """
    padded = np.zeros(plant[3].shape[::-1])
    padded[: len(gain), : gain.shape[1]] = gain
    A, B, C, D, K, identity = map(convert, (*plant, padded, np.eye(len(padded))))
    if not gain.any():
        return A, B, C, D
    # Balls would grow with the condition number, and only their midpoints are used.
    method = {"algorithm": "approx"} if isinstance(K, arb_mat) else {}
    S = (identity - K * D).solve(identity, **method)
    feedback = S * (K * C)
    return A + B * feedback, B * S, C + D * feedback, D * S


def feed_back_exactly(plant: Matrices, member: Matrices) -> Any:
    """Join two systems in rationals. The inputs and outputs are the plant's, then the member's."""
    driven, read = member[3].shape
    crossed_wires = np.roll(np.eye(driven + read), read, axis=1)
    return close_gain_in_flint(side_by_side([plant, member]), crossed_wires, exact)
