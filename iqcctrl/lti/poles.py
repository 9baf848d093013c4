"""On which side of the stability boundary the poles of a rational matrix lie, decided exactly."""

from dataclasses import dataclass
from typing import Any

from flint import acb, fmpq_mat, fmpq_poly

from .._support.precision import bits
from .._support.wide import BITS
from .rounding import rational

#: Up to this order an exact characteristic polynomial and its roots take seconds.
MOST_EXACT = 150


@dataclass(frozen=True)
class Pole:
    """A pole at `place`. Its `growth` is Re s or |z| - 1, and exactly 0 on the boundary."""

    place: complex
    growth: float
    #: A bound on the error in `place` and in `growth`.
    error: float = 0.0


def outermost(A: fmpq_mat, discrete: bool, rate: float | None = None) -> Pole | None:
    """Return the pole of most growth, relative to `rate`; None if the side of any is undecided."""
    boundary = rational(float(discrete if rate is None else rate))
    polynomial = A.charpoly()
    # Move the boundary to the unit circle or the imaginary axis, and mirror the roots in it.
    polynomial = polynomial(fmpq_poly([0, boundary] if discrete else [-boundary, 1]))
    mirror = fmpq_poly(polynomial.coeffs()[::-1]) if discrete else polynomial(fmpq_poly([0, -1]))
    symmetric, poles = polynomial.gcd(mirror), []
    with bits(BITS):
        for factor, paired in ((symmetric, True), (polynomial / symmetric, False)):
            roots: Any = factor.complex_roots()
            for root, _ in roots:
                growth = abs(root) - 1 if discrete else root.real
                touches = growth.contains(0)
                # A root on the boundary is its own mirror image, so it is among the paired ones.
                if touches and not paired:
                    return None
                place = acb(boundary) * root if discrete else root - acb(boundary)
                poles.append(Pole(complex(place), 0.0 if touches else float(growth)))
    return max(poles, key=lambda pole: (pole.growth, pole.place.imag))
