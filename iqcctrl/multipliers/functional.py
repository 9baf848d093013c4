"""The parts from which `Krasovskii` builds its functionals; docs/theory.md has the proofs.

A free matrix M acts on the signals ζ that the loop knows. Side constraints ask that ζᵀMζ exceed
the change of a functional W, whatever the past is. They are affine in the delay and in its rate,
so one is imposed at each corner of a polygon that holds those. All signals here carry the decay
rate's weighting, and time is counted in units of the longest delay.
"""

import math
from collections.abc import Sequence
from typing import Any

from .._support.arguments import Array
from .forms import IQC, Builder
from .signals import QuadraticForm, Signal, stack, total

#: A relative margin that is far more than the rounding of an exponential or a sine.
OUTWARD = 1e-12
# A weighting that grows by more than e to this power within one delay leaves nothing to prove.
_MOST_GROWTH = 30


class Functional:
    """The matrices that all corners have in common. Each is created when it is first named."""

    def __init__(self, builder: Builder, known: Sequence[Signal]) -> None:
        """ζ is the `known` signals, followed by w."""
        self.builder = builder
        self._matrices: dict[Any, Array] = {}
        zeta = stack([*known, builder.w])
        self.M = builder.symmetric(len(zeta))
        builder.add_constraint(zeta @ self.M @ zeta >= 0)

    def free(self, name: str, a: Signal, b: Signal) -> QuadraticForm:
        """Return aᵀNb for a matrix N with no structure or sign."""
        if name not in self._matrices:
            self._matrices[name] = self.builder.matrix(len(a), len(b))
        return a @ self._matrices[name] @ b

    def positive(self, name: Any, size: int) -> Array:
        """Return a positive semidefinite matrix."""
        if name not in self._matrices:
            self._matrices[name] = self.builder.semidefinite(self.builder.symmetric(size))
        return self._matrices[name]

    def storage(self, name: Any, size: int) -> Array:
        """Return a symmetric matrix of W. Only a hard IQC needs it positive semidefinite."""
        if self.builder.setting.hard:
            return self.positive(name, size)
        if name not in self._matrices:
            self._matrices[name] = self.builder.symmetric(size)
        return self._matrices[name]

    def finish(self, derivative: bool) -> IQC:
        """Without dv/dt the homotopy is a straight line, for which M has to be concave in w."""
        hard, size = self.builder.setting.hard, len(self.builder.w)
        if not derivative and not hard:
            self.builder.semidefinite(self.M[-size:, -size:], -1)
        return self.builder.finish(hard=hard, derivative=derivative)


class Corner:
    """The side constraint at one corner, which has to hold for all values of its variables.

    A signal that is zero for the true past enters it times a free matrix (Finsler's lemma).
    """

    def __init__(self, functional: Functional) -> None:
        self.functional, self.side = functional, functional.builder.positive()

    def variable(self) -> Signal:
        """Return a new variable of the size of v."""
        return self.side.input(len(self.functional.builder.v))

    def supply(self, known: Sequence[Signal], delayed: Signal, growth: Any) -> QuadraticForm:
        """Return ζᵀMζ for ``w = growth * delayed``. With no decay rate, `growth` is None."""
        w = delayed if growth is None else self.variable()
        zeta = stack([*known, w])
        form = zeta @ self.functional.M @ zeta
        if growth is None:
            return form
        return form - self.functional.free("growth", w - growth * delayed, stack([zeta, delayed]))

    def bessel(
        self, name: str, length: Any, moments: list[Signal], others: Signal
    ) -> QuadraticForm:
        """Return Bessel's lower bound on ``∫ y'ᵀ R y'`` over an interval, given `slope_moments`.

        The variables e_k are the means of L_k y', so ``moments[k] - length * e_k`` is zero. That
        equality is multiplied by the signals `others`.
        """
        R = self.functional.positive("R", len(moments[0]))
        e = [self.variable() for _ in moments] if length else []
        bound = total((length * (2 * k + 1) * e_k) @ R @ e_k for k, e_k in enumerate(e))
        zero = stack(moments) - length * stack(e) if length else stack(moments)
        return bound - self.functional.free(name, zero, others)


def slope_moments(newer: Signal, older: Signal, a: list[Signal]) -> list[Signal]:
    """Return each ``∫ L_k y'`` over an interval, from y at its ends and the means a_k of L_k y.

    L_k is Legendre's polynomial on the interval, equal to 1 at the newer end.
    """
    moments = []
    for k in range(len(a) + 1):
        moment = newer - (-1) ** k * older
        for j in range(k - 1, -1, -2):
            moment -= 2 * (2 * j + 1) * a[j]
        moments.append(moment)
    return moments


def moment_rates(newer: Signal, older: Signal, a: list[Signal], f: Any, b: Any) -> list[Signal]:
    """Return the derivative of each ``∫ L_k y``; the newer end has the speed f, the older b."""
    rates = []
    for k, moment in enumerate(slope_moments(newer, older, a)[:-1]):
        stretch = newer - k * a[k]
        for j in range(k):
            stretch -= (2 * j + 1) * a[j]
        rates.append(b * moment + (f - b) * stretch)
    return rates


def delay_corners(builder: Builder, longest: float) -> list[tuple[Any, Any]]:
    """Return the corners of a polygon around the curve (θ, exp(xθ)), or none if it is too steep.

    θ is the delay as a fraction of the `longest`, and exp(xθ) is how much the decay rate's
    weighting grows in that time. With no rate, that growth is None.
    """
    setting, number = builder.setting, builder.setting.number
    if not setting.rate:
        return [(0, None), (1, None)]
    x = longest * (-math.log(setting.rate) if setting.discrete else setting.rate)
    if x > _MOST_GROWTH:
        return []
    top = math.exp(x)
    # The curve is convex: below its chord, and above the tangents at its ends.
    corners = [(0.0, 1.0), (0.5, top * (1 - x / 2 - OUTWARD))]
    corners += [(1.0, top * (1 - OUTWARD)), (1.0, top * (1 + OUTWARD))]
    return [(number(theta), number(growth)) for theta, growth in corners]
