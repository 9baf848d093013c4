"""The search for a reduced system matrix, which has as many states as det T has roots.

The polynomial system matrix [T U; V W] is that of Rosenbrock (1970); see `system_matrix`.
It is reduced if each row and column can be given a degree, such that no entry's degree in s exceeds
its row's plus its column's, and they all add up to that of det T. A chain of integrators for each
row and column is then a realisation that divides only by the leading coefficient of det T.
"""

import heapq
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import reduce
from itertools import count, product
from typing import Any

import numpy as np

from .system_matrix import Polynomial, SystemMatrix, degree, leading

Test = Callable[[Polynomial], bool]
# After visiting this many matrices, the search tries only a first-order form of the best one.
_MOST_VISITS = 100


def reduced_form(
    matrix: SystemMatrix, order: int, may_divide: Test, has_poles: Test
) -> SystemMatrix | None:
    """Search, best first, for an equivalent matrix with `order` states; None if none is found.

    Over a field, Euclid's steps would always get there. Here `may_divide` must allow each divisor,
    so the search keeps the other choices. A factor `has_poles` unless it holds parameters alone.
    """
    queue: list[tuple[Any, ...]] = []
    seen, tie = set(), count()

    def push(new: SystemMatrix) -> None:
        new = new.without_constant_pivots()
        for _ in range(2):  # the rows, then the columns
            new = _primitive(new, has_poles).transposed()
        if (key := str(new.rows)) not in seen:
            seen.add(key)
            length = int((new.degrees + 1).sum()), len(key)
            heapq.heappush(queue, (new.states, length, next(tie), new))

    push(matrix)
    visited: list[tuple[Any, ...]] = []
    while queue and len(visited) < _MOST_VISITS:
        visited.append(heapq.heappop(queue))
        states, *_, best = visited[-1]
        if states == order:
            return best
        for step in _row_steps(best, may_divide):
            push(step)
        for step in _row_steps(best.transposed(), may_divide):
            push(step.transposed())
    # Some responses need more unknowns than T has, as V(s) U(s) / t(s) does for vectors V and U.
    best = _diagonalised(_first_order(min(visited)[-1], may_divide), may_divide, has_poles)
    return best if best.states == order else None


def _first_order(matrix: SystemMatrix, may_divide: Test) -> SystemMatrix:
    """Make an unknown of each derivative of an unknown, where the highest can be solved for."""
    rows, size = [list(row) for row in matrix.rows], matrix.size
    s = rows[0][0].context().gen(0)
    j = 0
    while j < size:
        if any(degree(x[j]) > 1 and may_divide(leading(x[j])) for x in rows[:size]):
            for row in rows:
                row[j : j + 1] = row[j] % s, row[j] // s
            rows.insert(0, [0 * s] * len(rows[0]))
            rows[0][j : j + 2], size = (s, -(s**0)), size + 1
        j += 1
    return replace(matrix, rows=rows, size=size)


def _diagonalised(matrix: SystemMatrix, may_divide: Test, has_poles: Test) -> SystemMatrix:
    """Cancel every s in the column and row of each entry a s + b of T, if `may_divide` allows a."""
    # A sweep diagonalises T, or lowers the degree of U by one.
    for _ in range(matrix.size + matrix.degrees.max()):
        for k, j in product(range(matrix.size), repeat=2):
            if matrix.degrees[k, j] == 1 and may_divide(leading(matrix.rows[k][j])):
                for row, column in (k, j), (j, k):  # the pivot, and then its place in the transpose
                    for i in range(len(matrix.rows)):
                        while i != row and degree(matrix.rows[i][column]) > 0:
                            matrix = matrix.with_row(i, *_euclid(matrix, i, row, column), row)
                    matrix = _primitive(matrix, has_poles).transposed()
        matrix = _without_algebraic_equations(matrix, may_divide)
    return matrix


def _without_algebraic_equations(matrix: SystemMatrix, may_divide: Test) -> SystemMatrix:
    of_t = matrix.degrees[: matrix.size, : matrix.size]
    for k, j in np.argwhere(of_t == 0).tolist():
        if of_t[k].max() == of_t[:, j].max() == 0 and may_divide(matrix.rows[k][j]):
            return _without_algebraic_equations(matrix.eliminated(k, j), may_divide)
    return matrix


def _euclid(matrix: SystemMatrix, i: int, k: int, j: int) -> tuple[Polynomial, Polynomial]:
    """Return the factors for rows i and k that make their leading terms in column j equal."""
    entry, pivot = matrix.rows[i][j], matrix.rows[k][j]
    of_entry, of_pivot = leading(entry), leading(pivot)
    common, s = of_pivot.gcd(of_entry), entry.context().gen(0)
    return of_pivot // common, of_entry // common * s ** (degree(entry) - degree(pivot))


def _gcd(entries: Sequence[Polynomial]) -> Polynomial:
    return reduce(lambda a, b: a.gcd(b), entries)


def _primitive(matrix: SystemMatrix, has_poles: Test) -> SystemMatrix:
    """Cancel each equation's factors in parameters alone, and each output's with its divisor."""
    rows, divisors = list(matrix.rows), list(matrix.output_divisors)
    for i, row in enumerate(rows):
        if i < matrix.size:
            common = next(x for x in row if x != 0).leading_coefficient() * row[0] ** 0
            for factor, times in _gcd(row).factor()[1]:
                common *= 1 if has_poles(factor) else factor**times
        else:
            divisor = divisors[i - matrix.size]
            common = _gcd([*row, divisor]) * divisor.leading_coefficient()
            divisors[i - matrix.size] //= common
        rows[i] = [entry // common for entry in row]
    return replace(matrix, rows=rows, output_divisors=divisors)


def _row_steps(matrix: SystemMatrix, may_divide: Test) -> Iterator[SystemMatrix]:
    rows, degrees = matrix.rows, matrix.degrees
    s = rows[0][0].context().gen(0)
    for k, j in product(range(matrix.size), range(len(rows[0]))):
        if degrees[k, j] < 0:
            continue
        if j < matrix.size:
            if degrees[k, j] == 0 and may_divide(rows[k][j]):
                yield matrix.eliminated(k, j)
            others = _gcd([0 * s, *rows[k][:j], *rows[k][j + 1 :]])
            if not (factor := others // others.gcd(rows[k][j])).is_constant():
                yield _with_factor_moved(matrix, k, j, factor)
        # Euclid's step cancels the leading term of another entry in the column.
        for i in np.flatnonzero(degrees[:, j] >= degrees[k, j]).tolist():
            scale, gain = _euclid(matrix, i, k, j)
            if i != k and may_divide(scale):
                yield matrix.with_row(i, scale, gain, k)


def _with_factor_moved(matrix: SystemMatrix, k: int, j: int, factor: Polynomial) -> SystemMatrix:
    """Multiply column j by a factor of the rest of row k, and divide that row by it.

    This lets a factor in front of a scalar system change places with it.
    """
    rows = [[*row[:j], row[j] * factor, *row[j + 1 :]] for row in matrix.rows]
    rows[k] = [entry // factor for entry in rows[k]]
    return replace(matrix, rows=rows)
