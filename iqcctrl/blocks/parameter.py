"""Uncertain real parameters."""

import math

from .._support.arguments import nonnegative, real
from .base import Interval, outward


class RealParameter(Interval):
    """An uncertain real gain, ``w = δ v`` with δ in ``[lower, upper]``.

    Parameters
    ----------
    lower, upper : float
        The range of δ.
    size : int
        Number of channels that the one δ multiplies.
    max_rate : float
        Bound on ``|dδ/dt|``, or on the change per sample in discrete time. 0 is a constant and
        ``inf`` is arbitrarily fast. A stability margin grows the range and keeps this bound.

    Examples
    --------
    >>> import iqcctrl as iqc
    >>> iqc.RealParameter(-1, 1, max_rate=0.1)
    RealParameter(-1, 1, max_rate=0.1)
    """

    linear = True
    channelwise = True

    def __init__(self, lower: float, upper: float, *, size: int = 1, max_rate: float = 0) -> None:
        super().__init__(lower, real("upper", outward(upper, math.inf)), size)
        self.max_rate = nonnegative("max_rate", outward(max_rate, math.inf), infinite=True)

    @property
    def lti(self) -> bool:
        return not self.max_rate

    @property
    def functions(self) -> list[list[list[int]]]:
        return [[list(range(self.size))]]

    @property
    def grows_affinely(self) -> bool:
        return self.max_rate in (0, math.inf)
