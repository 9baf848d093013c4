"""The companion and cascade forms of entries with one denominator. Neither cancels anything."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from flint import arb, arb_poly, fmpq_poly

from ..._support.arguments import Array
from ..rounding import Residuals, nearest, rational
from .ratios import Ratio, boundary_points, midpoint, rounded, side

#: A companion form is used if a relative change of its coefficients grows by no more than this on
#: the boundary. Rounding then changes the response by 1e-10 or so, and no pole crosses over.
_WELL_CONDITIONED = 1e6


@dataclass(frozen=True)
class Subsystem:
    """States that are coupled to no others, with the outputs (`rows`) and inputs that they use."""

    A: Array
    B: Array
    C: Array
    rows: Sequence[int]
    columns: Sequence[int]
    #: The rounding residuals. Empty for merged modes, which are left to `residuals_of_merged`.
    lost: Residuals = field(default_factory=dict)

    def transposed(self) -> "Subsystem":
        lost = {(j, i): each for (i, j), each in self.lost.items()}
        return Subsystem(self.A.T, self.C.T, self.B.T, self.columns, self.rows, lost)


def companion(column: Sequence[Ratio]) -> Subsystem:
    """Realise the strictly proper parts of entries with one denominator as control.ss would."""
    den, order = column[0].den, column[0].order
    # The first row of A and the rows of C, by their places in [A; C].
    exact = {0: -den} | {order + i: e.num - e.feedthrough * den for i, e in enumerate(column)}
    A = np.eye(order, k=-1)
    A[:1] = [-nearest(c) for c in den.coeffs()[-2::-1]]
    C = [[nearest(row[k]) for k in reversed(range(order))] for i, row in exact.items() if i]
    lost = {
        (i, order - 1 - k): residual
        for i, row in exact.items()
        for k in range(order)
        if (residual := row[k] - rational(nearest(row[k])))
    }
    rows = [entry.row for entry in column]
    return Subsystem(A, np.eye(order, 1), np.array(C), rows, [column[0].column], lost)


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
    place at most. The input enters the last section. C holds the numerators' coefficients in the
    Newton basis of the poles, the slowest first unless `reverse`.
    """
    upper = [pole for pole in poles if pole.imag >= 0]
    speeds = [abs(complex(pole - int(discrete))) for pole in upper]
    least = min((speed for speed in speeds if speed > 1e-8 * max(speeds)), default=1.0)
    order, rests = len(poles), [arb_poly(num) for num in nums]
    A, B, C = np.zeros((order, order)), np.zeros((order, 1)), np.zeros((len(nums), order))
    sections, start = [], 0
    for index in sorted(range(len(upper)), key=speeds.__getitem__, reverse=reverse):
        pole, scale = upper[index], 2.0 ** round(math.log2(max(speeds[index], least)))
        a, block = pole.real, _section(pole, scale, discrete)
        factor = arb_poly([-a, 1]) if len(block) == 1 else arb_poly([abs(pole) ** 2, -2 * a, 1])
        rests, terms = zip(*(divmod(rest, factor) for rest in rests), strict=True)  # type: ignore[assignment]
        end = start + len(block)
        A[start:end, start:end] = block
        if end < order:
            A[end - 1, end] = scale
        sections.append((start, len(block), scale, a, terms))
        start = end
    B[-1] = scale
    gain = arb(1)  # of the chain, from the input up to this section
    for start, size, scale, a, terms in reversed(sections):
        gain *= arb(scale) ** size
        C[:, start] = [midpoint(term(a) / gain) for term in terms]
        if size == 2:
            C[:, start + 1] = [midpoint(term[1] * scale / gain) for term in terms]
    return A, B, C


def _section(pole: Any, scale: float, discrete: bool) -> Array:
    """Return a pole or a pair in a form that stays well scaled as the pair closes up."""
    point = rounded(pole, discrete)
    if pole.imag == 0:
        return np.array([[point.real]])
    stable = side(pole, discrete) < 0
    square = midpoint(pole.imag**2)
    if discrete:
        slack = 1 - rational(point.real) ** 2
        if (rational(square) < slack) != stable:
            square = math.nextafter(nearest(slack), 0 if stable else 2)
    return np.array([[point.real, scale], [-square / scale, point.real]])


def residuals_of_cascade(A: Array, B: Array, C: Array, nums: Sequence[Any], den: Any) -> Residuals:
    """Return the rational changes to C and to the last row of A that make a cascade exact.

    The other rows of A make state k a polynomial in s of degree k times the first state. The exact
    last row and outputs are the coefficients of `den` and `nums` in that basis of polynomials.
    """
    order, states = len(A), [fmpq_poly([1])]
    for i in range(order - 1):
        known = sum(states[j] * rational(A[i, j]) for j in np.flatnonzero(A[i, : i + 1]))
        states.append((states[i].left_shift(1) - known) / rational(A[i, i + 1]))
    lead = states[-1][order - 1]
    rows = [(order - 1, A[-1], states[-1].left_shift(1) - den * lead)]
    gain = lead / rational(B[-1, 0])
    rows += [(order + i, C[i], (num - num[order] * den) * gain) for i, num in enumerate(nums)]
    lost: dict[tuple[int, int], Any] = {}
    for i, floats, rest in rows:
        terms = {}
        for j in reversed(range(order)):
            terms[j] = rest[j] / states[j][j]
            rest = rest - states[j] * terms[j]
        lost |= {(i, j): terms[j] - rational(floats[j]) for j in range(order)}
    return {place: residual for place, residual in lost.items() if residual}
