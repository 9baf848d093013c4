"""The user's fractions as exact polynomials, and their poles in high precision."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from flint import acb, arb, fmpq_poly

from ..._support.arguments import Array
from ..rounding import rational

#: Roots are found to at least 256 bits, so one within this relative distance is on the boundary.
_ON_BOUNDARY = 2.0**-200


def precision(order: int) -> int:
    """Return the bits to work in. Each root can cost a few of them in cancellation."""
    return 256 + 64 * min(order, 16) + 2 * order


def polynomial(coefficients: Any) -> Any:
    """Return the exact polynomial with these coefficients, the highest power first."""
    return fmpq_poly([rational(c) for c in coefficients[::-1]])


def roots(exact: Any) -> list[Any]:
    """Return the roots, with multiplicity. Real ones have no imaginary part at all."""
    return [root.mid() for root, count in exact.complex_roots() for _ in range(count)]


def side(pole: Any, discrete: bool) -> int:
    """Return -1 for a stable pole, 0 for one on the boundary and 1 for one beyond it."""
    beyond = float(abs(pole) - 1 if discrete else pole.real)
    return 0 if abs(beyond) <= _ON_BOUNDARY * float(abs(pole)) else 1 if beyond > 0 else -1


def rounded(pole: Any, discrete: bool) -> complex:
    """Round a pole, but never from stable to not stable, or back."""
    sign, a, b = side(pole, discrete), complex(pole).real, complex(pole).imag
    if not discrete:
        return complex(a * abs(sign), b)
    while (side(acb(a, b), True) < 0) != (sign < 0):
        a, b = (math.nextafter(x, 0 if sign < 0 else 2 * x) if x else x for x in (a, b))
    return complex(a, b)


def boundary_points(poles: Array, discrete: bool) -> Array:
    """Return the point of the stability boundary that is nearest to each pole."""
    return np.exp(1j * np.angle(poles)) if discrete else 1j * poles.imag


def midpoint(ball: Any) -> float:
    return float(arb(ball).mid())


@dataclass(eq=False)
class Ratio:
    """One entry of a transfer matrix, as FLINT polynomials. The denominator is monic."""

    row: int
    column: int
    num: Any
    den: Any
    #: The cache of `poles`: one list, shared by the entries that have the same denominator.
    known_poles: list[Any]

    @property
    def order(self) -> int:
        return int(self.den.degree())

    @cached_property
    def poles_at_zero(self) -> int:
        return next(k for k in range(self.order + 1) if self.den[k])

    @cached_property
    def feedthrough(self) -> Any:
        return self.num[self.order]

    @property
    def poles(self) -> list[Any]:
        if not self.known_poles:
            self.known_poles += roots(self.den)
        return self.known_poles

    @cached_property
    def locations(self) -> Array:
        """The poles as floats."""
        return np.array([complex(pole) for pole in self.poles], dtype=complex)
