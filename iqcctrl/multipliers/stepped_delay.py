"""The functionals of `Krasovskii` in discrete time, where an age is a whole number of steps."""

import math

from ..blocks import Delay, Sampling
from .forms import IQC, Builder, stack
from .functional import OUTWARD, Corner, Functional, ages, changes

# The most past values that M reads, and the most on which each age has a storage of its own.
# The weights grow like the square of the first and the cube of the second.
_MOST_REMEMBERED, _MOST_STORED = 16, 8


def stepped(builder: Builder, block: Delay, degree: int) -> list[IQC]:
    longest = int(block.longest(True))
    if not longest or (degree and longest * block.size <= _MOST_REMEMBERED):
        return [_remembered(builder, block, longest)]
    return _summed(builder, block, longest)


def _next_ages(block: Delay, age: int, longest: int) -> list[int]:
    if isinstance(block, Sampling):
        return [0, age + 1] if age < longest else [0]
    return [later for later in range(longest + 1) if abs(later - age) <= block.max_rate]


def _remembered(builder: Builder, block: Delay, longest: int) -> IQC:
    """Keep every value that w can be. Each age is a corner, with each age that can follow it."""
    rho, register = builder.setting.level, [builder.v]
    for _ in range(longest):
        register.append(builder.lag(register[-1], 0, rho))
    functional = Functional(builder, [*register, builder.w])
    stored = 0 < longest * block.size <= _MOST_STORED
    for age in range(longest + 1):
        for later in _next_ages(block, age, longest) if stored else [age]:
            corner = Corner(functional)
            past = [corner.signal() for _ in register]
            corner.offer(past, past[age] / rho**age, None)
            if stored:
                before, after = stack(past[1:]), stack(past[:-1])
                corner.spend(later, after, after, signed=not functional.hard)
                corner.spend(age, before, before, -1, signed=not functional.hard)
    return functional.finish(derivative=False)


def _summed(builder: Builder, block: Delay, longest: int) -> list[IQC]:
    """Bound the past by sums of squares, whose cost does not grow with the delay."""
    if not (corners := ages(builder, longest)):
        return []
    v = builder.v
    step = (v - builder.lag(v, 0, builder.setting.level)) * longest
    functional = Functional(builder, [v, step, builder.w])
    for age, growth in corners:
        corner = Corner(functional)
        y, slope, q, p = (corner.signal() for _ in range(4))
        corner.offer([y, slope], q, growth)
        corner.spend("Q", y, y)
        corner.spend("Q", p, p, -1)
        corner.spend("R", slope, slope)
        recent, old = changes(y, q, []), changes(q, p, [])
        partners = stack([y, slope, q, p])
        corner.recover("recent", age, recent, partners)
        corner.recover("old", 1 - age, old, partners)
        # One value of v is put out at most this often.
        corner.spend("gain", y, y, longest + 1 if block.max_rate >= 1 else 1)
        corner.spend("gain", q, q, -1)
        if isinstance(block, Sampling):
            gain = (1 + OUTWARD) / (2 * longest * math.sin(math.pi / (4 * longest + 2)))
            corner.spend("Wirtinger", slope, slope, functional.number(gain) ** 2)
            corner.spend("Wirtinger", recent[0], recent[0], -1)
            corner.spend("passive", recent[0], slope)
    return [functional.finish(derivative=False)]
