"""What separates a realisation in floats from the exact model that it stands for."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np
from flint import fmpq

from .._support.arguments import Array, Matrices
from .._support.products import EPS, UNDERFLOW
from .matrices import stacked, unstacked

#: The rounding residuals: the exact entry less the float, by its place in [A B; C D].
Residuals = Mapping[tuple[int, int], fmpq]
#: The relative error of a coefficient that came from products of polynomials or from control.tf.
ROUNDING = 64 * EPS


def rational(number: float | Fraction) -> fmpq:
    return fmpq(*(number if type(number) is Fraction else float(number)).as_integer_ratio())


def nearest(number: Any) -> float:
    """Round a rational correctly."""
    return int(number.p) / int(number.q)


@dataclass(frozen=True, eq=False)
class Rounding:
    """What rounding took from `matrices`. A proof has to hold with it and without it."""

    matrices: Matrices
    lost: Residuals
    #: The input and output of each channel of a parameter whose coefficients got a lower rank.
    lowered: tuple[tuple[int, int], ...] = ()
    #: Whether a check in rationals reads the exact entries, or else the floats.
    undone: bool = False
    #: For each state, its speed when it was merged up to rounding; empty if none was.
    merged: tuple[float, ...] = ()

    @cached_property
    def bounds(self) -> Array:
        """A bound on what each entry of [A B; C D] lost."""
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
        """Return D alone, which takes no time in a large model."""
        order, D = len(self.matrices[0]), _rationals(self.matrices[3])
        for i, j in np.argwhere(self.bounds[order:, order:]).tolist():
            D[i, j] += self.lost[order + i, order + j]
        return D

    def scaled(self, matrices: Matrices, signs: Sequence[float] | Array) -> "Rounding":
        """Return the same for `matrices`, whose inputs are these times `signs`."""
        columns = [1] * len(matrices[0]) + [int(sign) for sign in signs]
        lost = {(i, j): each * columns[j] for (i, j), each in self.lost.items()}
        return replace(self, matrices=matrices, lost=lost)


def _rationals(matrix: Array) -> Array:
    return np.array(list(map(rational, matrix.flat)), dtype=object).reshape(matrix.shape)
