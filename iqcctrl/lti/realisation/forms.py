"""Two realisations of fractions over one denominator, neither of which cancels anything."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from flint import arb, arb_poly, fmpq_poly

from ..._support.arguments import Array
from ..rounding import Residuals, nearest, rational
from .ratios import boundary_points, middle, rounded, side

#: A companion form is used if a relative change of its coefficients grows by no more than this on
#: the boundary. Rounding then changes the response by 1e-10 or so, and no pole crosses over.
_WELL_CONDITIONED = 1e6


@dataclass(frozen=True)
class Subsystem:
    """Some of the states, which are coupled to no others, and the channels that they touch."""

    A: Array
    B: Array
    C: Array
    rows: Sequence[int]
    columns: Sequence[int]
    #: What rounding took; for merged modes, `exact_residuals` finds that if it can.
    lost: Residuals = field(default_factory=dict)

    def transposed(self) -> "Subsystem":
        lost = {(j, i): each for (i, j), each in self.lost.items()}
        return Subsystem(self.A.T, self.C.T, self.B.T, self.columns, self.rows, lost)


def companion(nums: Sequence[Any], den: Any) -> tuple[Array, Array, Array]:
    """Realise the strictly proper parts of a column of fractions as control.ss would."""
    order = den.degree()
    A = np.eye(order, k=-1)
    A[:1] = [-nearest(c) for c in den.coeffs()[-2::-1]]
    rests = [num - num[order] * den for num in nums]
    C = np.array([[nearest(rest[k]) for k in reversed(range(order))] for rest in rests])
    return A, np.eye(order, 1), C


def fits_floats(exact: Any) -> bool:
    return all(rational(nearest(c)) == c for c in exact.coeffs())


def suits_companion(den: Any, discrete: bool) -> bool:
    """Say whether the companion form in floats holds these poles and the response they give."""
    coefficients = den.coeffs()
    den = fmpq_poly(coefficients[next(k for k, c in enumerate(coefficients) if c) :])
    if fits_floats(den):
        if not discrete:
            return True
        # Poles on the circle stay on it. Fast sampling crowds the others, and then even an exact
        # companion form is of no use to floats.
        den //= den.gcd(fmpq_poly(den.coeffs()[::-1]))
    floats = np.array([nearest(c) for c in den.coeffs()[::-1]])
    with np.errstate(all="ignore"):
        points = boundary_points(np.roots(floats).astype(complex), discrete)
        sizes = np.polyval(np.abs(floats), np.abs(points))
        return bool((sizes < _WELL_CONDITIONED * np.abs(np.polyval(floats, points))).all())


def cascade(
    nums: Sequence[Any], poles: Sequence[Any], discrete: bool, reverse: bool = False
) -> tuple[Array, Array, Array]:
    """Realise the strictly proper parts of ``num / prod(s - pole)`` as a chain of sections.

    Each section holds one pole or pair as it is, so rounding moves a pole by one unit in its last
    place at most. The input enters the last section. The outputs are the numerators' digits in the
    Newton basis of the poles, the slowest first unless `reverse`.
    """
    upper = [pole for pole in poles if pole.imag >= 0]
    speeds = [abs(complex(pole - int(discrete))) for pole in upper]
    least = min((speed for speed in speeds if speed > 1e-8 * max(speeds)), default=1.0)
    order, rests = len(poles), [arb_poly(num) for num in nums]
    A, B, C = np.zeros((order, order)), np.zeros((order, 1)), np.zeros((len(nums), order))
    sections, start = [], 0
    for index in sorted(range(len(upper)), key=speeds.__getitem__, reverse=reverse):
        pole, unit = upper[index], 2.0 ** round(math.log2(max(speeds[index], least)))
        a, block = pole.real, _section(pole, unit, discrete)
        factor = arb_poly([-a, 1]) if len(block) == 1 else arb_poly([abs(pole) ** 2, -2 * a, 1])
        rests, digits = zip(*(divmod(rest, factor) for rest in rests), strict=True)  # type: ignore[assignment]
        end = start + len(block)
        A[start:end, start:end] = block
        (A[end - 1, end:] if end < order else B[-1])[0] = unit
        sections.append((start, len(block), unit, a, digits))
        start = end
    gain = arb(1)  # of the chain, from the input up to this section
    for start, size, unit, a, digits in reversed(sections):
        gain *= arb(unit) ** size
        C[:, start] = [middle(digit(a) / gain) for digit in digits]
        if size == 2:
            C[:, start + 1] = [middle(digit[1] * unit / gain) for digit in digits]
    return A, B, C


def _section(pole: Any, unit: float, discrete: bool) -> Array:
    """Return a pole or a pair in a form that stays well scaled as the pair closes up."""
    point = rounded(pole, discrete)
    if pole.imag == 0:
        return np.array([[point.real]])
    stable = side(pole, discrete) < 0
    square = middle(pole.imag**2)
    if discrete:
        slack = 1 - rational(point.real) ** 2
        if (rational(square) < slack) != stable:
            square = math.nextafter(nearest(slack), 0 if stable else 2)
    return np.array([[point.real, unit], [-square / unit, point.real]])
