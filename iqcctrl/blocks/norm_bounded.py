"""Operators of bounded gain."""

import math
from fractions import Fraction
from typing import Self

import numpy as np

from .._support.arguments import Array, nonnegative, shape_pair
from .base import Block, outward, round_towards


class NormBounded(Block):
    """Any causal operator, nonlinear or time-varying, of L2 gain at most `bound`.

    Parameters
    ----------
    bound : float
        The bound on the gain.
    shape : (int, int)
        Outputs and inputs of Δ.

    Examples
    --------
    >>> import iqcctrl as iqc
    >>> iqc.NormBounded(0.5, shape=(2, 1)).shape
    (2, 1)
    """

    star_shaped = True

    def __init__(self, bound: float, *, shape: tuple[int, int] = (1, 1)) -> None:
        self.bound = nonnegative("bound", outward(bound, math.inf))
        self.shape = shape_pair(shape)

    @property
    def extent(self) -> tuple[float, float]:
        return 0.0, self.bound

    @property
    def width(self) -> float:
        return self.bound

    @property
    def extremes(self) -> list[Array]:
        return [sign * self.bound * np.eye(*self.shape) for sign in (-1, 1)]

    def scaled(self, factor: float, discrete: bool = False) -> Self:
        return self._replace(bound=round_towards(Fraction(factor) * Fraction(self.bound), math.inf))


class LTIDynamics(NormBounded):
    """A stable linear time-invariant system of H∞ norm at most `bound`.

    Parameters
    ----------
    bound : float
        The bound on the norm.
    shape : (int, int)
        Outputs and inputs of Δ.

    Examples
    --------
    >>> import iqcctrl as iqc
    >>> iqc.LTIDynamics(0.2)
    LTIDynamics(0.2)
    """

    linear = True

    @property
    def lti(self) -> bool:
        return True
