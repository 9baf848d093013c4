"""Rounding residuals: the exact realisation of a transfer function, minus that in floats."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from flint import fmpq, fmpq_poly

from ..._support.arguments import Array
from ..rounding import Residuals, rational


def residuals_of_companion(A: Array, C: Array, nums: Sequence[Any], den: Any) -> Residuals:
    """Compare the coefficients with their floats."""
    order = len(A)
    rows = [(0, A[0], -den)]
    rows += [(order + i, C[i], num - num[order] * den) for i, num in enumerate(nums)]
    return dict(
        residual
        for i, row, exact in rows
        for residual in _residuals(i, row, exact.coeffs()[:order], True)
    )


def residuals_of_cascade(A: Array, B: Array, C: Array, nums: Sequence[Any], den: Any) -> Residuals:
    """Put all that the poles lost into the row that the input enters, which keeps it rational.

    The other rows make each state a polynomial in s times the first, of one degree more than the
    state before. So the last row and the outputs are digits in that basis.
    """
    order, states = len(A), [fmpq_poly([1])]
    for i in range(order - 1):
        known = sum(states[j] * rational(A[i, j]) for j in np.flatnonzero(A[i, : i + 1]))
        states.append((states[i].left_shift(1) - known) / rational(A[i, i + 1]))
    lead = states[-1][order - 1]
    rows = [(order - 1, A[-1], states[-1].left_shift(1) - den * lead)]
    gain = lead / rational(B[-1, 0])
    rows += [(order + i, C[i], (num - num[order] * den) * gain) for i, num in enumerate(nums)]
    return dict(
        residual
        for i, row, exact in rows
        for residual in _residuals(i, row, _digits(exact, states))
    )


def _digits(exact: Any, basis: Sequence[Any]) -> list[fmpq]:
    digits = []
    for degree in reversed(range(len(basis))):
        digits.append(digit := exact[degree] / basis[degree][degree])
        exact = exact - basis[degree] * digit
    return digits[::-1]


def _residuals(
    i: int, row: Array, exact: Sequence[fmpq], descending: bool = False
) -> Iterator[tuple[tuple[int, int], fmpq]]:
    for k, entry in enumerate(exact):
        j = len(row) - 1 - k if descending else k
        if lost := entry - rational(row[j]):
            yield (i, j), lost
