"""Sample and hold."""

import math
from typing import Self

from .._support.arguments import nonnegative
from .base import outward
from .delay import Delay


class Sampling(Delay):
    """Sample and hold: ``w(t) = v(t_k)`` on ``[t_k, t_(k+1))``, at any intervals up to a bound.

    It is a delay that grows with time and is reset at each sample, the first of which is at time 0.
    In continuous time v must have a derivative, so nothing may feed through to it.

    Parameters
    ----------
    max_interval : float
        The longest interval: in the plant's time unit, or a whole number of steps in discrete time.
    size : int
        Number of channels that are sampled together.

    Examples
    --------
    >>> import control as ct, iqcctrl as iqc
    >>> iqc.analyze(iqc.lure(ct.tf(1, [1, 0]), iqc.Sampling(1.9))).certified  # unstable from 2
    True
    """

    is_sampler = True

    def __init__(self, max_interval: float, *, size: int = 1) -> None:
        self.max_interval = nonnegative("max_interval", outward(max_interval, math.inf))
        super().__init__(self.max_interval, size=size, max_rate=math.inf)

    def longest(self, discrete: bool) -> float:
        return max(self.max_interval - discrete, 0.0)

    def scaled(self, factor: float, discrete: bool = False) -> Self:
        grown = super().scaled(factor, discrete)
        return grown._replace(max_interval=grown.max_delay)

    def check_timebase(self, discrete: bool) -> None:
        if discrete and not self.max_interval.is_integer():
            raise ValueError(
                f"max_interval of {self} must be a whole number of steps in discrete time; use "
                f"{math.ceil(self.max_interval)}"
            )
