"""Systems side by side and in feedback, as arrays.

python-control's append and lft do the same, but build a system object on each call: the witness
search closes thousands of loops, and would take several times as long.
"""

from collections.abc import Sequence
from functools import cache

import control as ct
import numpy as np
from scipy.linalg import matrix_balance

from .._support.arguments import Array, Matrices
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


def feed_back(plant: Matrices, member: Matrices) -> Matrices:
    """Add `member`, driven by the plant's leading outputs, to its leading inputs.

    Every input and output of the plant is kept. The member's states come last.
    """
    (A, B, C, D), (a, b, c, d) = plant, member
    (driven, read), states = d.shape, len(A)
    around = D[:read, :driven] @ d
    into = np.zeros((B.shape[1], len(a)))
    into[:driven] = c
    CD = np.concatenate([C, D @ into, D], axis=1)
    v = CD[:read]
    if around.any():
        if np.abs(np.linalg.eigvals(around) - 1).min() < _SINGULAR:
            raise IllPosedError("members make the loop ill-posed: I - D Δ is singular")
        scale = matrix_balance(around, permute=False, separate=True)[1][0][:, None]
        v = scale * np.linalg.solve(np.eye(read) - around * scale.T / scale, v / scale)
    order = states + len(a)
    AB = np.concatenate([np.concatenate([A, B @ into, B], axis=1) + B[:, :driven] @ (d @ v), b @ v])
    AB[states:, states:order] += a
    CD = CD + D[:, :driven] @ (d @ v)
    return AB[:, :order], AB[:, order:], CD[:, :order], CD[:, order:]
