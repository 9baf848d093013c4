"""Rosenbrock's system matrix [T U; V W], in polynomials of s and of blocks that commute with it.

It stands for T ξ + U u = 0 and y = V ξ + W u. Its response is W - V T⁻¹ U, and its characteristic
function is det T. Elimination keeps both, except for factors of det T in parameters alone.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment, linprog

from .._support.arguments import Array

#: A `flint.fmpq_mpoly` whose first symbol is s.
Polynomial = Any
_Row = Sequence[Polynomial]
# This limits the terms of one entry, and so the time that multiplying out takes.
_MOST_TERMS = 2000


class TooLongError(Exception):
    """The polynomials are too long to work with."""


def degree(entry: Polynomial) -> int:
    """Return the degree in s, which is -1 for zero."""
    return int(entry.degrees()[0])


def coefficient(entry: Polynomial, power: int) -> Polynomial:
    terms = {(0, *exponents): gain for (of_s, *exponents), gain in entry.terms() if of_s == power}
    return entry.context().from_dict(terms)


def leading(entry: Polynomial) -> Polynomial:
    """Return the coefficient of the highest power of s."""
    return coefficient(entry, degree(entry))


def _difference(a: Polynomial, row: _Row, b: Polynomial, other: _Row) -> list[Polynomial]:
    """Return a * row - b * other."""
    result = [a * x - b * y for x, y in zip(row, other, strict=True)]
    if max(map(len, result)) > _MOST_TERMS:
        raise TooLongError
    return result


@dataclass(frozen=True, eq=False)
class SystemMatrix:
    rows: Sequence[_Row]
    #: The number of rows and of columns of T.
    size: int
    #: Each output and each input is divided by one of these, so that all entries are polynomials.
    output_divisors: Sequence[Polynomial]
    input_divisors: Sequence[Polynomial]

    @cached_property
    def degrees(self) -> Array:
        return np.array([[degree(entry) for entry in row] for row in self.rows])

    @cached_property
    def states(self) -> int:
        """The least Σr + Σc over degrees with deg entry (i, j) <= r[i] + c[j] (König-Egerváry)."""
        orders = np.maximum(self.degrees, 0)
        return int(orders[linear_sum_assignment(orders, maximize=True)].sum())

    def row_and_column_degrees(self) -> tuple[list[int], list[int]]:
        """Return degrees that add up to `states`, preferring columns (a controllable form)."""
        height, width = self.degrees.shape
        sums = np.c_[np.repeat(np.eye(height), width, axis=0), np.tile(np.eye(width), (height, 1))]
        cost = np.r_[np.full(height, 1 + 1 / (self.states + 1)), np.ones(width)]
        degrees = linprog(cost, -sums, -self.degrees.ravel()).x.round().astype(int).tolist()
        return degrees[:height], degrees[height:]

    def transposed(self) -> "SystemMatrix":
        columns = list(zip(*self.rows, strict=True))
        return SystemMatrix(columns, self.size, self.input_divisors, self.output_divisors)

    def solved(self) -> tuple[Polynomial, list[Polynomial]]:
        """Return ±det T and the entries of W - V T⁻¹ U times it, by Bareiss's elimination."""
        rows, pivot = list(self.rows), self.rows[0][0] ** 0
        for remaining in range(self.size, 0, -1):
            usable = [i for i in range(remaining) if rows[i][0] != 0]
            if not usable:
                return 0 * pivot, []
            chosen = rows.pop(min(usable, key=lambda i: len(rows[i][0])))
            scaled = (_difference(chosen[0], row, row[0], chosen)[1:] for row in rows)
            rows, pivot = [[entry // pivot for entry in row] for row in scaled], chosen[0]
        return pivot, [entry for row in rows for entry in row]

    def with_row(self, i: int, scale: Polynomial, gain: Polynomial, k: int) -> "SystemMatrix":
        """Replace row i by `scale` times itself, less `gain` times row k, a row of [T U]."""
        rows, divisors = list(self.rows), list(self.output_divisors)
        rows[i] = _difference(scale, rows[i], gain, rows[k])
        if i >= self.size:
            divisors[i - self.size] *= scale
        return replace(self, rows=rows, output_divisors=divisors)

    def eliminated(self, k: int, j: int) -> "SystemMatrix":
        """Solve equation k for the unknown j, whose coefficient has no s."""
        result, pivot = self, self.rows[k][j]
        for i, row in enumerate(self.rows):
            if i != k and row[j] != 0:
                common = pivot.gcd(row[j]) * pivot.leading_coefficient()
                result = result.with_row(i, pivot // common, row[j] // common, k)
        rows = [(*row[:j], *row[j + 1 :]) for i, row in enumerate(result.rows) if i != k]
        return replace(result, rows=rows, size=self.size - 1)

    def without_constant_pivots(self) -> "SystemMatrix":
        matrix = self
        while True:
            nonzero = np.array([[entry != 0 for entry in row] for row in matrix.rows])
            pivots = [
                (k, j)
                for k, j in np.argwhere(nonzero[: matrix.size, : matrix.size]).tolist()
                if matrix.rows[k][j].is_constant()
            ]
            if not pivots:
                return matrix
            # Markowitz's rule keeps the matrix sparse.
            in_row, in_column = nonzero.sum(axis=1) - 1, nonzero.sum(axis=0) - 1
            matrix = matrix.eliminated(*min(pivots, key=lambda p: in_row[p[0]] * in_column[p[1]]))
