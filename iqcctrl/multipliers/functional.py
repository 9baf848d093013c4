"""IQCs that are proved by a functional of the signal's past; docs/theory.md has the proofs.

A free matrix M acts on signals that the loop knows. At each corner of what a delay can be doing,
a side constraint asks that its form exceed the change of the functional, whatever the past is.
All signals here carry the rate's weight, and time is counted in units of the longest delay.
"""

import math
from collections.abc import Sequence
from typing import Any

from .._support.arguments import Array
from .forms import IQC, Builder, Signal, stack

# Far more than the rounding of an exponential or a sine, and far less than any margin.
OUTWARD = 1e-12
# A weight that grows by more than e to this power within one delay leaves nothing to prove.
_MOST_GROWTH = 30


class Functional:
    """The weights that all corners share, each made when it is first named."""

    def __init__(self, builder: Builder, known: Sequence[Signal]) -> None:
        """The last of the `known` signals is w."""
        self.builder, self.number, self.hard = builder, builder.setting.number, builder.setting.hard
        self._named: dict[Any, Array] = {}
        signals = stack(known)
        self.M = builder.symmetric(len(signals))
        builder.add_matrix(self.M, signals, signals)

    def free(self, name: Any, rows: int, columns: int) -> Array:
        if name not in self._named:
            self._named[name] = self.builder.matrix(rows, columns)
        return self._named[name]

    def symmetric(self, name: Any, size: int, positive: bool) -> Array:
        if name not in self._named:
            self._named[name] = self.builder.symmetric(size)
            if positive:
                self._require_sign(self._named[name], 1)
        return self._named[name]

    def _require_sign(self, weights: Array, sign: int) -> None:
        side = self.builder.positive()
        probe = side.input(len(weights))
        side.add_matrix(weights, probe, probe, sign)

    def finish(self, derivative: bool) -> IQC:
        """Without dv/dt the homotopy is a straight line, for which M has to be concave in w."""
        if not derivative and not self.hard:
            size = len(self.builder.w)
            self._require_sign(self.M[-size:, -size:], -1)
        return self.builder.finish(hard=self.hard, derivative=derivative)


class Corner:
    """One side constraint: the form of M, less all that is spent, is nonnegative."""

    def __init__(self, functional: Functional) -> None:
        self.functional, self.side = functional, functional.builder.positive()
        self._size = len(functional.builder.w)

    def signal(self) -> Signal:
        """Return a new variable of the size of v."""
        return self.side.input(self._size)

    def offer(self, known: Sequence[Signal], source: Signal, growth: Any) -> None:
        """Add the form of M on `known` and w, where ``w = growth * source``."""
        w = source if growth is None else self.signal()
        signals = stack([*known, w])
        self.side.add_matrix(self.functional.M, signals, signals)
        if growth is not None:
            self.vanishes("growth", w - source * growth, stack([signals, source]))

    def spend(self, name: Any, a: Signal, b: Signal, factor: Any = 1, signed: bool = False) -> None:
        """Subtract ``factor aᵀXb`` for a symmetric X, which is nonnegative unless `signed`."""
        X = self.functional.symmetric(name, len(a), not signed)
        self.side.add_matrix(X, a if factor == 1 else a * factor, b, -1)

    def spend_free(self, name: Any, a: Signal, b: Signal) -> None:
        self.side.add_matrix(self.functional.free(name, len(a), len(b)), a, b, -1)

    def vanishes(self, name: Any, zero: Signal, partners: Signal) -> None:
        """Use that a signal is zero, by adding any product with it."""
        self.spend_free(name, zero, partners)

    def recover(self, name: Any, length: Any, changes: list[Signal], partners: Signal) -> None:
        """Add Bessel's lower bound on ``∫ y'ᵀ R y'`` over an interval, given its `changes`."""
        gaps = changes
        if length:
            means = [self.signal() for _ in changes]
            for k, mean in enumerate(means):
                self.spend("R", mean, mean, -length * (2 * k + 1))
            gaps = [change - mean * length for change, mean in zip(changes, means, strict=True)]
        self.vanishes(name, stack(gaps), partners)


def changes(newest: Signal, oldest: Signal, means: list[Signal]) -> list[Signal]:
    """Return ``∫ L_k y'`` over an interval, from its ends and the means of ``L_k y`` over it.

    L_k is Legendre's polynomial on the interval, equal to 1 at the newest end.
    """
    found = []
    for k in range(len(means) + 1):
        change = newest - oldest * (-1) ** k
        for j in range(k - 1, -1, -2):
            change -= means[j] * (2 * (2 * j + 1))
        found.append(change)
    return found


def moment_rates(
    newest: Signal, oldest: Signal, means: list[Signal], speeds: tuple[Any, Any]
) -> list[Signal]:
    """Return the derivative of each ``∫ L_k y``, when the interval's ends move at `speeds`."""
    (front, back), found = speeds, []
    for k, change in enumerate(changes(newest, oldest, means)[:-1]):
        stretch = newest - means[k] * k
        for j in range(k):
            stretch -= means[j] * (2 * j + 1)
        found.append(change * back + stretch * (front - back))
    return found


def ages(builder: Builder, longest: float) -> list[tuple[Any, Any]]:
    """Return corners around the curve (θ, exp(xθ)): the age of w, and the weight gained since.

    The gain is None if there is no rate. With no corners, there is no IQC.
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
    return [(number(age), number(gain)) for age, gain in corners]
