"""An exact realisation beside one with merged modes, if the entries share their poles exactly."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from flint import fmpq, fmpq_mat, fmpq_poly
from scipy.sparse.csgraph import connected_components

from ..._support.arguments import Array, Matrices
from ..._support.wide import exact, narrow
from ..rounding import Residuals
from .forms import Subsystem
from .ratios import Ratio, roots

# Residuals above this fraction of the floats' size are given up, since proofs would fail on them.
_NEAR = 1e-11
# This limits the states of one coupled group, whose rationals grow long with their number.
_MOST_STATES = 24
# This limits the rows of a group's Hankel matrix, which is reduced in rationals.
_MOST_ROWS = 100


def residuals_of_merged(
    matrices: Matrices, parts: Sequence[Subsystem], entries: Sequence[Ratio]
) -> Residuals | None:
    """Return an exact realisation of `entries` minus `matrices`; None if none is found nearby.

    The roots of one irreducible factor can be realised in rationals only together, so their parts
    form a group. Groups stay uncoupled, so an integrator or a lag keeps the zeros in its row.
    """
    A, B, C, D = matrices
    dens = {str(entry.den): entry.den for entry in entries}
    powers: dict[str, tuple[Any, int]] = {}
    for factor, count in (pair for den in dens.values() for pair in den.factor()[1]):
        powers[str(factor)] = factor, max(count, powers.get(str(factor), (0, 0))[1])
    factors = list(powers.values())
    if any(factor.degree() * count > _MOST_STATES for factor, count in factors):
        return None
    owners = [k for k, (factor, _) in enumerate(factors) for _ in range(factor.degree())]
    poles = [complex(pole) for factor, _ in factors for pole in roots(factor)]
    has_factor = np.zeros((len(parts), len(factors)), dtype=int)
    for row, part in zip(has_factor, parts, strict=True):
        row[np.take(owners, np.abs(np.linalg.eigvals(part.A)[:, None] - poles).argmin(axis=1))] = 1
    if not has_factor.any(axis=0).all():
        return None
    count, group = connected_components(has_factor.T @ has_factor, directed=False)
    of_state = np.repeat(group[has_factor.argmax(axis=1)], [len(part.A) for part in parts])
    outputs, inputs = (len(A) + np.arange(size) for size in D.shape)
    lost = {}
    for index in range(count):
        states, den = np.flatnonzero(of_state == index), fmpq_poly([1])
        for k in np.flatnonzero(group == index):
            den *= factors[k][0] ** factors[k][1]
        if len(states) > _MOST_STATES or den.degree() * max(D.shape) > _MOST_ROWS:
            return None
        hankel = _hankel(entries, den, (len(C), B.shape[1]))
        residuals = _differences(A[np.ix_(states, states)], B[states], C[:, states], hankel)
        if residuals is None:
            return None
        places = (states, states), (states, inputs), (outputs, states)
        for matrix, (rows, columns) in zip(residuals, places, strict=True):
            for i, j in np.ndindex(len(rows), len(columns)):
                if matrix[i, j]:
                    lost[int(rows[i]), int(columns[j])] = matrix[i, j]
    return lost


def _hankel(entries: Sequence[Ratio], den: Any, shape: tuple[int, int]) -> Array:
    """Return the block Hankel matrix of the entries' partial fractions over factors of `den`."""
    depth = den.degree()
    markov = np.full((2 * depth, *shape), fmpq(), dtype=object)
    for entry in entries:
        if (common := entry.den.gcd(den)).degree():
            num = entry.num * (entry.den // common).xgcd(common)[1] % common
            series = num.left_shift(len(markov)) // common
            markov[:, entry.row, entry.column] = [series[k] for k in reversed(range(len(markov)))]
    return np.block([[markov[i + j] for j in range(depth + 1)] for i in range(depth)])


def _differences(A: Array, B: Array, C: Array, hankel: Array) -> list[fmpq_mat] | None:
    """Realise `hankel` exactly, in the floats' controllability basis, and subtract A, B and C."""
    (order, inputs), (echelon, rank) = B.shape, exact(hankel).rref()
    if rank != order:  # the poles or the ranks agree only up to rounding, or a mode is hidden
        return None
    rows = np.array(echelon.tolist()[:rank], dtype=object)
    pivots, reached = (rows != 0).argmax(axis=1), [exact(B)]
    for _ in range(pivots[-1] // inputs):
        reached.append(exact(A) * reached[-1])
    basis = exact(np.hstack([np.array(each.tolist(), dtype=object) for each in reached])[:, pivots])
    if not basis.det():
        return None
    inverse = basis.inv()
    residuals = [
        basis * exact(rows[:, pivots + inputs]) * inverse - exact(A),
        basis * exact(rows[:, :inputs]) - exact(B),
        exact(hankel[: len(C), pivots]) * inverse - exact(C),
    ]
    sizes = np.abs(A).max(), np.abs(B).max(axis=0), np.abs(C).max(axis=1, keepdims=True)
    pairs = zip(map(narrow, residuals), sizes, strict=True)
    return residuals if all((abs(lost) <= _NEAR * size).all() for lost, size in pairs) else None
