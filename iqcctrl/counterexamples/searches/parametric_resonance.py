"""Parametric resonance: gains swing between two corners, as fast as their rates allow.

A wave's *shape* is the logarithm of its period, its duty cycle, and its offset: where in the range
the swing lies, from 0 to 1, if the rate allows no full swing.
"""

import math
from collections.abc import Iterator, Sequence
from functools import partial, reduce
from itertools import combinations, product
from typing import Any

import numpy as np
from scipy.optimize import minimize

from ..._support.deadline import winding_up
from ..counterexample import Counterexample
from ..members import VaryingGain
from .least_factor import LEAST_GROWTH, Monodromy, Pattern, exponent, worst_patterns
from .modes import SLOWER, corner_gains, corners, flow, speeds
from .partly_closed import PartlyClosedLFT, rate_of

# Trial periods, in half-periods of a pole: its parametric resonances, and what lies around them.
_HALF_PERIODS = (0.3, 0.6, 0.8, 0.9, 1, 1.1, 1.25, 1.5, 2, 3, 4)
# Only this many pairs of corners are tried, those furthest apart, as they excite the most.
_MOST_PAIRS = 6
# A discrete period of more steps than this takes the exact check too long.
_MOST_STEPS = 120
# Nelder and Mead's method refines the best trial's shape with this many evaluations.
_REFINEMENTS = 80

#: The two modes between which the gains swing.
Pair = tuple[tuple[int, ...], tuple[int, ...]]


def periodic_gains(lft: PartlyClosedLFT) -> Iterator[Counterexample]:
    return worst_patterns(lft, _best, LEAST_GROWTH[bool(lft.dt)])


def trials(lft: PartlyClosedLFT) -> list[tuple[Pair, tuple[float, float, float]]]:
    """Return pairs of corners, each with a shape."""
    gains = corner_gains(lft)
    apart = sorted(combinations(gains, 2), key=lambda p: -np.abs(gains[p[0]] - gains[p[1]]).sum())
    slow = any(rate_of(block) < math.inf for block in lft.open_blocks)
    # Each is a duty cycle and an offset.
    shapes = [(0.5, 0.5), (0.5, 0.0), (0.5, 1.0)] if slow else [(0.5, 0), (0.2, 0), (0.8, 0)]
    tried = []
    for pair in apart[:_MOST_PAIRS]:
        first, second = (gains[mode] for mode in pair)
        closed = [lft.closed_A(gain) for gain in ((first + second) / 2, first, second)]
        periods = np.outer(math.pi / np.array(speeds(closed, bool(lft.dt))), _HALF_PERIODS)
        if lft.dt:
            periods = np.unique(np.clip(periods.round(), 2, _MOST_STEPS))
        tried += [(pair, (math.log(T), *rest)) for T, rest in product(periods.ravel(), shapes)]
    return tried


def _best(lft: PartlyClosedLFT) -> Pattern | None:
    def loss(pair: Pair, shape: Sequence[float]) -> float:
        pattern = partial(_monodromy, pair, shape)
        return math.inf if winding_up() else -exponent(pattern, lft, LEAST_GROWTH[bool(lft.dt)])

    if not (tried := trials(lft)):
        return None
    pair, start = min(tried, key=lambda trial: loss(*trial))
    inward = np.diag([0.05, 0.1, 0.2 if start[2] < 1 else -0.2])
    bounds = [(start[0] - 1, start[0] + 1), (0, 1), (0, 1)]
    options = {"maxfev": _REFINEMENTS, "initial_simplex": np.r_[[start], start + inward]}
    objective = partial(loss, pair)
    refined = minimize(objective, start, method="Nelder-Mead", bounds=bounds, options=options)
    return partial(_monodromy, pair, refined.x)


def waves(pair: Pair, shape: Sequence[float], lft: PartlyClosedLFT) -> list[VaryingGain]:
    period = min(max(round(math.exp(shape[0])), 2), _MOST_STEPS) if lft.dt else math.exp(shape[0])
    members = []
    for block, first, second in zip(lft.open_blocks, *pair, strict=True):
        extremes = corners(lft, block)
        wave = _trapezium(extremes[first], extremes[second], rate_of(block), period, *shape[1:])
        if lft.dt:
            values = np.array([wave.at(k) for k in range(int(period))])
            values = np.clip(values, wave.values.min(0), wave.values.max(0))
            wave = VaryingGain(np.arange(len(values)), values, lft.dt)
        members.append(wave)
    return members


def _trapezium(
    first: Any, second: Any, rate: float, period: float, duty: float, offset: float
) -> VaryingGain:
    ramp = 0.0
    if rate < math.inf:
        rate *= 1 - SLOWER
        span, ends = second - first, sorted((first, second))
        swing = math.copysign(min(abs(span), rate * period / 2), span)
        first, second = np.clip(first + offset * (span - swing) + np.array([0, swing]), *ends)
        ramp = min(abs(swing) / rate, period / 2)
    held = duty * (period - 2 * ramp)
    times = np.maximum.accumulate(np.minimum([0, held, held + ramp, period - ramp, period], period))
    return VaryingGain(times, np.array([first, first, second, second, first]), 0)


def _monodromy(pair: Pair, shape: Sequence[float], lft: PartlyClosedLFT) -> Monodromy:
    members = waves(pair, shape, lft)
    if not lft.dt:
        return Monodromy(members, members[0].period, flow(lft, members))
    modes = zip(*(member.values for member in members), strict=True)
    steps = [lft.closed_A(lft.gain(mode)) for mode in modes]
    return Monodromy(members, len(steps), reduce(np.matmul, steps[::-1]))
