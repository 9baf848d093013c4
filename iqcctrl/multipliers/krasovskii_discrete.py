"""The functionals of `Krasovskii` in discrete time; see "Discrete time" in docs/theory.md."""

import math

from ..blocks import Delay
from .forms import IQC, Builder
from .functional import OUTWARD, Corner, Functional, delay_corners, slope_moments
from .signals import stack

# The most past values of v that M reads. The number of weights grows like its square.
_MOST_PAST_VALUES = 16
# The most past values on which W has a matrix for each delay. The weights grow like its cube.
_MOST_SWITCHED_VALUES = 8


def discrete_iqcs(builder: Builder, block: Delay, degree: int) -> list[IQC]:
    h = int(block.longest(True))
    if not h or (degree and h * block.size <= _MOST_PAST_VALUES):
        return [_lifted(builder, block, h)]
    return _jensen(builder, block, h)


def _next_delays(block: Delay, tau: int, h: int) -> list[int]:
    if block.is_sampler:
        return [0, tau + 1] if tau < h else [0]
    return [later for later in range(h + 1) if abs(later - tau) <= block.max_rate]


def _lifted(builder: Builder, block: Delay, h: int) -> IQC:
    """Keep the last h values of v in the filter, so that w is one of them.

    W is a switched Lyapunov function of those values, with a matrix P for each delay τ. Each τ is
    a corner, together with each delay that can follow it.
    """
    rho, register = builder.setting.level, [builder.v]
    for _ in range(h):
        register.append(builder.lag(register[-1], 0, rho))
    functional, size = Functional(builder, register), h * block.size
    switched = 0 < size <= _MOST_SWITCHED_VALUES
    for tau in range(h + 1):
        for later in _next_delays(block, tau, h) if switched else [tau]:
            corner = Corner(functional)
            past = [corner.variable() for _ in register]
            dissipation = corner.supply(past, past[tau] / rho**tau, None)
            if switched:
                x, x_next = stack(past[1:]), stack(past[:-1])
                P_next, P = functional.storage(later, size), functional.storage(tau, size)
                dissipation -= x_next @ P_next @ x_next - x @ P @ x
            corner.side.add_constraint(dissipation >= 0)
    return functional.finish(derivative=False)


def _jensen(builder: Builder, block: Delay, h: int) -> list[IQC]:
    """Bound the past by sums of squares and Jensen's inequality, at a cost that is free of h.

    y is v, dy is h times its last step, q is y at the delay, and p is y at the longest delay.
    """
    if not (corners := delay_corners(builder, h)):
        return []
    v, size = builder.v, block.size
    functional = Functional(builder, [v, h * (v - builder.lag(v, 0, builder.setting.level))])
    for theta, growth in corners:
        corner = Corner(functional)
        y, dy, q, p = (corner.variable() for _ in range(4))
        supply = corner.supply([y, dy], q, growth)
        Q, R = functional.positive("Q", size), functional.positive("R", size)
        recent, old, others = slope_moments(y, q, []), slope_moments(q, p, []), stack([y, dy, q, p])
        dW = y @ Q @ y - p @ Q @ p + dy @ R @ dy
        dW -= corner.bessel("recent", theta, recent, others)
        dW -= corner.bessel("old", 1 - theta, old, others)
        # These forms have nonnegative sums. First, one value of v comes out at most this often.
        repeats, X = h + 1 if block.max_rate >= 1 else 1, functional.positive("X", size)
        nonnegative = (repeats * y) @ X @ y - q @ X @ q
        if block.is_sampler:  # Wirtinger's inequality and passivity hold for the error e = y - q.
            gain = builder.setting.number((1 + OUTWARD) / (2 * h * math.sin(math.pi / (4 * h + 2))))
            e, Z, Y = recent[0], functional.positive("Z", size), functional.positive("Y", size)
            nonnegative += (gain**2 * dy) @ Z @ dy - e @ Z @ e + e @ Y @ dy
        corner.side.add_constraint(supply >= dW + nonnegative)
    return [functional.finish(derivative=False)]
