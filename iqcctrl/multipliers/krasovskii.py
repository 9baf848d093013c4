"""Multipliers for delays that vary, for sampling, and for any delay at a rate."""

import math
from itertools import product
from typing import Any

import numpy as np

from .._support.arguments import integer
from ..blocks import Block, Delay, Sampling
from .base import BuiltIn, Hints
from .basis import Scaling
from .forms import IQC, Builder, Setting, Signal, stack
from .functional import Corner, Functional, ages, changes, moment_rates
from .stepped_delay import stepped

# At each level: the moments of the past, and the length of the basis on a single channel.
_DEGREES, _LENGTHS = (0, 1, 2, 2, 3), (0, 1, 2, 4, 5)
# Channels times (degree + 1) up to which the automatic choice goes; the cost is its sixth power.
_MOST_MOMENTS = 6
# The corner of the low-pass that stands in for a v with no derivative, times the longest delay.
# Any value is valid; this one is about where a delay stops being small.
_CORNER = 2
# Just above 2/π, the gain in Wirtinger's inequality.
_WIRTINGER = 0.63662


class Krasovskii(Scaling, BuiltIn):
    """Any quadratic form in (v, dv/dt, w) and filtered v that a functional of v's past proves.

    The constraint is ``∫ μ zᵀ M z >= 0`` for the rate's weight μ. The cone holds every M whose form
    exceeds the change of a Lyapunov-Krasovskii functional, for every delay and rate of change that
    the block allows; for `Sampling`, of a looped functional, with Wirtinger's inequality. So it
    knows that w is close to v at low frequencies. A nonnegative functional makes it hard.

    If v has no derivative, a low-pass of v takes its place, which needs ``max_rate < 1``. In
    discrete time M reads the past values of v, or for a long delay their differences.
    docs/theory.md has the functionals and the proofs.

    Parameters
    ----------
    order : int, optional
        Length of the basis through which v passes, or the multiplicity of each pole if `poles` is
        given. Continuous time only. By default it grows until the bound stops improving.
    poles : sequence of complex, optional
        Stable poles of the basis, chosen from the plant by default. Conjugates are implied.
    degree : int, optional
        How many Legendre moments of the past the functional holds. In discrete time, any degree
        above 0 keeps up to 16 past values. Chosen with the basis by default.

    Examples
    --------
    >>> import control as ct, iqcctrl as iqc
    >>> loop = iqc.lure(ct.tf(1, [1, 0]), iqc.Delay(1.3, max_rate=float("inf")))  # fails from 3/2
    >>> iqc.analyze(loop, iqc.Krasovskii()).certified
    True
    """

    def __init__(
        self, order: int | None = None, *, poles: Any = None, degree: int | None = None
    ) -> None:
        super().__init__(order, poles=poles)
        self.degree = None if degree is None else integer("degree", degree, least=0, most=5)

    @classmethod
    def recommended(cls, block: Block) -> bool:
        return not block.lti  # DelayScaling is cheaper and sharper where it applies

    @classmethod
    def stands_in(cls, block: Block) -> bool:
        return True

    def objection(self, block: Block, dt: float | bool | None, rated: bool) -> str | None:
        if not isinstance(block, Delay):
            return "it needs a Delay or Sampling block"
        if dt and (self.order or self.poles):
            return "order and poles apply in continuous time; in discrete time give degree"
        return self.unstable(dt)

    def resolve(self, block: Block, hints: Hints) -> "Krasovskii":
        assert isinstance(block, Delay)
        most = 1 if hints.discrete else max(_MOST_MOMENTS // block.size - 1, 0)
        degree = min(_DEGREES[hints.level], most) if self.degree is None else self.degree
        filtered = block.size == 1 and not hints.discrete
        lengths = _LENGTHS if filtered else (0,) * len(_LENGTHS)
        return self._replace(degree=degree).chosen(block, hints, lengths)

    def iqcs(self, block: Block, setting: Setting) -> list[IQC]:
        assert isinstance(block, Delay)
        builder = Builder(block, setting)
        if setting.discrete:
            return stepped(builder, block, self.degree or 0)
        smooth = all(setting.smooth or ()) and not any(setting.noisy or ())
        corners = ages(builder, block.max_delay)
        if not corners or (block.needs_derivative and not smooth):
            return []
        h, alpha, v = setting.number(block.max_delay), setting.level, builder.v
        if smooth:
            y, slope = v, (builder.input(block.size) + v * alpha) * h
        else:
            y = builder.lag(v, -_CORNER / h - alpha, _CORNER / h)
            slope = (v - y) * _CORNER
        filtered = self.filtered(builder, v)
        functional = Functional(builder, [*filtered, y, slope, builder.w])
        A, B = (setting.number(np.kron(m, np.eye(block.size))) for m in self.basis(builder))
        basis = (A + setting.number(np.eye(len(A))) * alpha) * h, B * h

        def past() -> _Past:
            return _Past(functional, basis, self.degree or 0, smooth)

        if isinstance(block, Sampling):
            for age, growth in corners:
                for remaining in [0, 1 - age] if age != 1 else [0]:
                    past().sampled(age, growth, remaining)
        else:
            rate = block.max_rate
            drifts = [None] if math.isinf(rate) else map(setting.number, sorted({-rate, rate}))
            for drift, (age, growth) in product(drifts, corners):
                past().delayed(age, growth, drift, rate < 1)
        return [functional.finish(derivative=smooth)]


class _Past(Corner):
    """The variables of one corner: y and its slope now, q at the age of w, and means between."""

    def __init__(self, functional: Functional, basis: Any, degree: int, smooth: bool) -> None:
        super().__init__(functional)
        self.degree, self.smooth, self.soft = degree, smooth, not functional.hard
        self.y, self.slope, self.q = self.signal(), self.signal(), self.signal()
        self.means = [self.signal() for _ in range(degree)]
        A, B = basis
        v = self.y if smooth else self.y + self.slope / _CORNER
        self.filtered = [self.side.input(len(A))] if len(A) else []
        self.filtered_rates = [A @ state + B @ v for state in self.filtered]
        self.known = [*self.filtered, self.y, self.slope]

    def delayed(self, age: Any, growth: Any, drift: Any, slow: bool) -> None:
        """Spend the change of the functional while the delay changes at the rate `drift`."""
        y, slope, q, means = self.y, self.slope, self.q, self.means
        p, old_means = self.signal(), [self.signal() for _ in means]
        state, rates = [*self.filtered, y], [*self.filtered_rates, slope]
        now, then, last, source = y, q, p, q
        if not self.smooth or (slow and self.degree > 1):  # the slopes in the past count too
            q_slope, p_slope = self.signal(), self.signal()
            now, then, last = stack([y, slope]), stack([q, q_slope]), stack([p, p_slope])
            state, rates = [*state, q, p], [*rates, q_slope * (1 - drift), p_slope]
            source = q if self.smooth else q + q_slope / _CORNER
        self.offer(self.known, source, growth)
        if drift is None:  # only the whole interval has ends that move smoothly
            state += [means[0] * age + old_means[0] * (1 - age)] if means else []
            rates += [y - p] if means else []
        else:
            state += [mean * age for mean in means] + [mean * (1 - age) for mean in old_means]
            rates += moment_rates(y, q, means, (1, 1 - drift))
            rates += moment_rates(q, p, old_means, (1 - drift, 1))
            self.spend("Q recent", then, then, drift - 1, self.soft)
            self.spend("Q old", then, then, 1 - drift, self.soft)
        self.spend("Q old" if drift is None else "Q recent", now, now, 1, self.soft)
        self.spend("Q old", last, last, -1, self.soft)
        self.spend("P", stack(state), stack(rates), 2, self.soft)
        self.spend("R", slope, slope)
        recent, old = changes(y, q, means), changes(q, p, old_means)
        partners = stack([*recent, *old] + [*self.known] * (len(y) == 1))
        self.recover("recent", age, recent, partners)
        self.recover("old", 1 - age, old, partners)

    def sampled(self, age: Any, growth: Any, remaining: Any) -> None:
        """Spend the change of `remaining` times a functional that is zero just after a sample."""
        y, slope, q, means = self.y, self.slope, self.q, self.means
        self.offer(self.known, q, growth)
        recent = changes(y, q, means)
        error = recent[0]
        self.spend("Wirtinger", slope, slope, self.functional.number(_WIRTINGER) ** 2)
        self.spend("Wirtinger", error, error, -1)
        self.spend("passive", error, slope)
        self.spend("S", error, slope * (2 * remaining) - error, 1, self.soft)
        self.spend("X", q, q, remaining - age, self.soft)
        self.spend("R", slope, slope, remaining)
        self.recover("recent", age, recent, stack([*self.known, q, *means]))
        if self.soft:  # products of either sign
            others: list[Signal] = [q, *self.filtered]
            moving = stack([q * 0, *self.filtered_rates])
            self.spend_free("cross", slope * remaining - error, stack(others))
            self.spend_free("cross", error * remaining, moving)
            if means:
                self.spend_free("area", y * remaining - means[0] * age, q)
