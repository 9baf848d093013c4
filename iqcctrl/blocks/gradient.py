"""Gradients of convex functions."""

import math

from .._support.arguments import integer, nonnegative, real
from .base import Interval, outward


class Gradient(Interval):
    """The gradient of a `mu`-strongly convex, `L`-smooth function with its minimum at zero.

    Parameters
    ----------
    mu, L : float
        ``0 <= mu <= L``. With ``L=inf`` the block is a subdifferential, such as a normal cone.
    size : int
        Dimension of the function's argument.
    evaluations : int
        How many times the loop evaluates this one function; the block then has
        ``size * evaluations`` channels, one evaluation after the other.

    Examples
    --------
    >>> import iqcctrl as iqc
    >>> iqc.Gradient(1, 10, size=3, evaluations=2).shape
    (6, 6)
    """

    def __init__(self, mu: float, L: float, *, size: int = 1, evaluations: int = 1) -> None:
        mu = nonnegative("mu", outward(mu, -math.inf))
        L = real("L", outward(L, math.inf), infinite=True)
        if mu > L:
            raise ValueError(f"mu ({mu}) exceeds L ({L}); give them in the order (mu, L)")
        self.evaluations = integer("evaluations", evaluations, most=100)
        super().__init__(mu, L, size, self.evaluations)

    @property
    def mu(self) -> float:
        return self.lower

    @property
    def L(self) -> float:
        return self.upper

    @property
    def functions(self) -> list[list[list[int]]]:
        starts = range(0, self.shape[0], self.size)
        return [[list(range(start, start + self.size)) for start in starts]]

    @property
    def parts(self) -> list[tuple[list[int], list[int]]]:
        return [(channels, channels) for channels in self.functions[0]]
