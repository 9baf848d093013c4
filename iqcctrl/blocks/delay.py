"""Uncertain constant delays."""

import math
from fractions import Fraction
from typing import Self

import numpy as np

from .._support.arguments import Array, integer, nonnegative
from .base import Block, round_towards
from .parameter import RealParameter


class Delay(Block):
    """A constant delay, ``w(t) = v(t - τ)`` with τ in ``[0, max_delay]``.

    Parameters
    ----------
    max_delay : float
        The longest delay: in the plant's time unit, or a whole number of samples in discrete time.
    size : int
        Number of channels that share the one delay.

    Examples
    --------
    >>> import iqcctrl as iqc
    >>> iqc.Delay(0.5)
    Delay(0.5)
    """

    def __init__(self, max_delay: float, *, size: int = 1) -> None:
        self.max_delay = nonnegative("max_delay", max_delay)
        self.size = integer("size", size)
        self.shape = (self.size, self.size)

    @property
    def nominal(self) -> Array:
        return np.eye(self.size)

    @property
    def width(self) -> float:
        return 1.0 if self.max_delay else 0.0

    @property
    def parts(self) -> list[tuple[list[int], list[int]]]:
        return [([channel], [channel]) for channel in range(self.size)]

    @property
    def extremes(self) -> list[Array]:
        return [self.nominal]

    @property
    def grows_affinely(self) -> bool:
        return False

    def scaled(self, factor: float, discrete: bool = False) -> Self:
        longest = Fraction(factor) * Fraction(self.max_delay)
        if discrete:
            longest = Fraction(math.floor(longest))
        return self._replace(max_delay=round_towards(longest, math.inf))

    def least_factor(self, factor: float, discrete: bool) -> float:
        if not discrete or not self.max_delay:
            return factor
        longest = self.scaled(factor, discrete).max_delay
        return round_towards(Fraction(longest) / Fraction(self.max_delay), math.inf)

    def instantaneous(self, discrete: bool) -> Block:
        # A sampled delay passes its input at once or not at all.
        return RealParameter(0, 1, size=self.size) if discrete and self.max_delay else self

    def check_timebase(self, discrete: bool) -> None:
        if discrete and not self.max_delay.is_integer():
            raise ValueError(
                f"max_delay of {self} must be a whole number of samples (an integer) in discrete "
                f"time; use {math.floor(self.max_delay)} or {math.ceil(self.max_delay)}"
            )
