"""Passive operators."""

import math

import numpy as np

from .._support.arguments import Array, integer
from .base import Block


class Passive(Block):
    """Any causal operator with ``∫ v·w dt >= 0`` over every horizon [0, T].

    Parameters
    ----------
    size : int
        Number of channels.

    Examples
    --------
    >>> import iqcctrl as iqc
    >>> iqc.Passive(size=2).shape
    (2, 2)
    """

    star_shaped = True

    def __init__(self, *, size: int = 1) -> None:
        self.size = integer("size", size)
        self.shape = (self.size, self.size)

    @property
    def extent(self) -> tuple[float, float]:
        return 0.0, math.inf

    @property
    def width(self) -> float:
        return math.inf

    @property
    def extremes(self) -> list[Array]:
        return [self.nominal, np.eye(self.size)]
