"""What separates a realisation in floats from the exact model that it stands for."""

from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np
from flint import fmpq

from .._support.arguments import Array, Matrices
from .._support.products import EPS, UNDERFLOW
from .matrices import stacked, unstacked

#: The rounding residuals: the exact entry minus the float, by its row and column in [A B; C D].
Residuals = Mapping[tuple[int, int], fmpq]
#: The relative error assumed in a coefficient from a product of polynomials or from control.tf.
ROUNDING = 64 * EPS


def rational(number: float | Fraction) -> fmpq:
    return fmpq(*(number if type(number) is Fraction else float(number)).as_integer_ratio())


def nearest(number: Any) -> float:
    """Return the float that is nearest to a FLINT rational."""
    return int(number.p) / int(number.q)


@dataclass(frozen=True, eq=False)
class Rounding:
    """The exact model is `matrices` plus `lost`. A proof has to hold for it and for the floats."""

    matrices: Matrices
    lost: Residuals
    #: The (input, output) of each remaining channel of a parameter that is repeated fewer times
    #: than in the exact model, because a rank was taken to be lower up to rounding.
    lowered: tuple[tuple[int, int], ...] = ()
    #: Whether a check in rationals reads the exact entries, or else the floats.
    undone: bool = False
    #: The values of `System.merged_speeds`; empty if no poles were merged up to rounding.
    merged: tuple[float, ...] = ()

    @cached_property
    def bounds(self) -> Array:
        """A bound on the size of the residual of each entry of [A B; C D]."""
        bounds = np.zeros(np.add(self.matrices[0].shape, self.matrices[3].shape))
        for place, lost in self.lost.items():
            bounds[place] = abs(nearest(lost)) * (1 + 2 * EPS) + UNDERFLOW
        return bounds

    def exact(self) -> Matrices:
        """Return the matrices before rounding, as arrays of rationals."""
        whole = _rationals(stacked(self.matrices))
        for place, lost in self.lost.items():
            whole[place] += lost
        return unstacked(whole, len(self.matrices[0]))

    def exact_feedthrough(self) -> Array:
        """Return only the exact D, which is quick even if the model has many states."""
        order, D = len(self.matrices[0]), _rationals(self.matrices[3])
        for i, j in np.argwhere(self.bounds[order:, order:]).tolist():
            D[i, j] += self.lost[order + i, order + j]
        return D


def _rationals(matrix: Array) -> Array:
    return np.array(list(map(rational, matrix.flat)), dtype=object).reshape(matrix.shape)
