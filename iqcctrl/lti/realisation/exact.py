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

# An exact realisation further from the floats than this fraction would make proofs fail.
_NEAR = 1e-11
# With more states that are tied together, the rationals get too long.
_MOST_STATES = 24
# So they do with a Hankel matrix of more rows than this.
_MOST_ROWS = 100


def residuals_of_merged(
    matrices: Matrices, parts: Sequence[Subsystem], entries: Sequence[Ratio]
) -> Residuals | None:
    """Return what `matrices` lack of a realisation of `entries`; None if none is near.

    The roots of one irreducible factor have no rational realisation apart. Other states stay
    uncoupled, so an integrator or a lag keeps the zeros in its row.
    """
    A, B, C, D = matrices
    dens = {str(entry.den): entry.den for entry in entries}
    powers: dict[str, tuple[Any, int]] = {}
    for factor, count in (pair for den in dens.values() for pair in den.factor()[1]):
        powers[str(factor)] = factor, max(count, powers.get(str(factor), (0, 0))[1])
    factors = list(powers.values())
    if any(factor.degree() * count > _MOST_STATES for factor, count in factors):
        return None
    owners, poles = zip(
        *((k, complex(pole)) for k, (factor, _) in enumerate(factors) for pole in roots(factor)),
        strict=True,
    )
    holds = np.zeros((len(parts), len(factors)), dtype=int)
    for row, part in zip(holds, parts, strict=True):
        row[np.take(owners, np.abs(np.linalg.eigvals(part.A)[:, None] - poles).argmin(axis=1))] = 1
    if not holds.any(axis=0).all():
        return None
    count, group = connected_components(holds.T @ holds, directed=False)
    of_state = np.repeat(group[holds.argmax(axis=1)], [len(part.A) for part in parts])
    outputs, inputs = (len(A) + np.arange(size) for size in D.shape)
    lost = {}
    for index in range(count):
        own, den = np.flatnonzero(of_state == index), fmpq_poly([1])
        for k in np.flatnonzero(group == index):
            den *= factors[k][0] ** factors[k][1]
        if len(own) > _MOST_STATES or den.degree() * max(D.shape) > _MOST_ROWS:
            return None
        found = _differences(
            A[np.ix_(own, own)], B[own], C[:, own], _hankel(entries, den, (len(C), B.shape[1]))
        )
        if found is None:
            return None
        places = (own, own), (own, inputs), (outputs, own)
        for matrix, (rows, columns) in zip(found, places, strict=True):
            for i, j in np.ndindex(len(rows), len(columns)):
                if matrix[i, j]:
                    lost[int(rows[i]), int(columns[j])] = matrix[i, j]
    return lost


def _hankel(entries: Sequence[Ratio], den: Any, shape: tuple[int, int]) -> Array:
    """Return enough Markov parameters to fix the partial fractions over factors of `den`."""
    depth = den.degree()
    terms = np.full((2 * depth, *shape), fmpq(), dtype=object)
    for entry in entries:
        if (own := entry.den.gcd(den)).degree():
            num = entry.num * (entry.den // own).xgcd(own)[1] % own
            series = num.left_shift(len(terms)) // own
            terms[:, entry.row, entry.column] = [series[k] for k in reversed(range(len(terms)))]
    return np.block([[terms[i + j] for j in range(depth + 1)] for i in range(depth)])


def _differences(A: Array, B: Array, C: Array, hankel: Array) -> list[fmpq_mat] | None:
    """Realise `hankel` so that its independent columns give the same states as in the floats."""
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
    found = [
        basis * exact(rows[:, pivots + inputs]) * inverse - exact(A),
        basis * exact(rows[:, :inputs]) - exact(B),
        exact(hankel[: len(C), pivots]) * inverse - exact(C),
    ]
    sizes = np.abs(A).max(), np.abs(B).max(axis=0), np.abs(C).max(axis=1, keepdims=True)
    pairs = zip(found, sizes, strict=True)
    return found if all((abs(narrow(lost)) <= _NEAR * size).all() for lost, size in pairs) else None
