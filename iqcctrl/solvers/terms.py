"""Matrix inequalities as sums of products of rows, and a linear objective over them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from .._support.arguments import Array
from .interior import Cones, Dense, Products, maximise_margin

# The objective, of size 1, is one more cone and the others are magnified by this. So the greatest
# margin is the optimum, among points that keep the inverse of this from every boundary.
_STRICTNESS = 1e6
# Each sweep halves the logarithm of the imbalance between rows.
_SWEEPS = 12
# Up to this many entries, a sparse product costs more in overhead than it saves.
_MOST_DENSE = 200


class _Sparse(Products):
    """With thousands of entries, adding them up by unknown must not take a dense product."""

    def __init__(self, z: Array, unknown: Array, row: Array, column: Array, coefficient: Array):
        super().__init__(z, unknown, row, column, coefficient)
        self._spread = csr_array(self._spread)


class Terms:
    """A symmetric matrix that has to be positive definite, linear in the unknowns."""

    def __init__(self, size: int) -> None:
        self._rows, self._height = [np.zeros((0, size))], 0
        self._entries: list[list[Array]] = []

    def _place(self, rows: Array) -> int:
        self._rows.append(rows)
        self._height += len(rows)
        return self._height - len(rows)

    def _extend(self, *entries: Any) -> None:
        self._entries.append([each.ravel() for each in np.broadcast_arrays(*entries)])

    def add_form(self, z: Array, unknown: Any, row: Any, column: Any, coefficient: Any) -> None:
        """Add ``y[unknown] * coefficient * z[row]ᵀ z[column]``, for symmetric entries."""
        start = self._place(z)
        self._extend(unknown, start + row, start + column, coefficient)

    def add_square(self, unknown: int, z: Array, coefficient: float = 1.0) -> None:
        self.add_form(z, unknown, np.arange(len(z)), np.arange(len(z)), coefficient)

    def add_quadratic(self, unknowns: Array, z: Array, coefficient: float = 1.0) -> None:
        """Add zᵀ X z for a symmetric matrix X of unknowns."""
        rows, columns = np.indices(unknowns.shape)
        self.add_form(z, unknowns, rows, columns, coefficient)

    def add_cross(self, unknowns: Array, a: Array, b: Array, coefficient: float = 1.0) -> None:
        """Add aᵀ X b and its transpose, for a matrix X of unknowns; -1 stands for zero."""
        i, j = np.nonzero(unknowns >= 0)
        first, second = self._place(a) + i, self._place(b) + j
        self._extend(unknowns[i, j], first, second, coefficient)
        self._extend(unknowns[i, j], second, first, coefficient)

    def _joined(self) -> list[Array]:
        return [np.vstack(self._rows), *map(np.concatenate, zip(*self._entries, strict=True))]

    def sizes(self, count: int) -> Array:
        """Return roughly the norm of each unknown's term."""
        z, unknown, row, column, coefficient = self._joined()
        norms = np.linalg.norm(z, axis=1)
        return np.bincount(unknown, np.abs(coefficient) * norms[row] * norms[column], count)

    def balance(self, typical: Array, units: Array) -> Array:
        """Return a diagonal congruence after which the terms of every row are of size 1.

        If no `typical` value is known for any of its unknowns, each counts as one of its `units`.
        """
        z, unknown, row, column, coefficient = self._joined()
        typical = typical if typical[unknown].any() else units
        total = (np.abs(z[row]).T * np.abs(coefficient * typical[unknown])) @ np.abs(z[column])
        scale = np.ones(len(total))
        for _ in range(_SWEEPS):
            largest = (total * scale).max(axis=1) * scale
            scale /= np.sqrt(np.where(largest > 0, largest, 1))
        return scale

    def cone(self, scale: Array, units: Array) -> Cones:
        z, unknown, row, column, coefficient = self._joined()
        return (_Sparse if len(row) > _MOST_DENSE else Products)(
            z * scale, unknown, row, column, coefficient * units[unknown]
        )


def optimise(
    matrices: Sequence[Terms],
    scalars: Array,
    objective: Array | None,
    typical: Array,
    units: Array,
    accuracy: float,
) -> tuple[Array, bool]:
    """Return the y with y[0] = 1 and most ``objective @ y``, and whether it is strictly feasible.

    The objective has to be about 1 there; with none, y is as far inside as can be. The entries of
    y are expected to be like `typical`, and measured in `units`.
    """
    factor = 1.0 if objective is None else _STRICTNESS
    cones = [each.cone(each.balance(typical, units) * np.sqrt(factor), units) for each in matrices]
    sizes = np.abs(scalars) @ np.abs(typical)
    sizes = np.where(sizes > 0, sizes, np.abs(scalars) @ units)
    rows = scalars * (factor / sizes[:, None])
    rows = rows if objective is None else np.vstack([rows, objective])
    cones.append(Dense((rows * units)[:, None, None]))
    found = maximise_margin(cones, np.eye(1, len(units))[0], accuracy, typical / units)
    return found.y * units, found.margin > 0
