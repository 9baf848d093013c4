"""Parametric resonance: gains swing between two corners, as fast as their rates allow."""

import math
from collections.abc import Iterator, Sequence
from functools import partial, reduce
from itertools import combinations as pairs_of
from itertools import product
from typing import Any

import numpy as np
from scipy.optimize import minimize

from ..._support.deadline import winding_up
from ..counterexample import Counterexample
from ..members import VaryingGain
from .least_factor import Pattern, Period, exponent, worst_patterns
from .modes import combinations, corners, flow, is_varying_gain, rate_of, speeds
from .partly_closed import PartlyClosedLFT, Target, Wanted
from .switching import LEAST_GROWTH

# Trial periods, in half-periods of a pole: its parametric resonances, and what lies around them.
_HALF_PERIODS = (0.3, 0.6, 0.8, 0.9, 1, 1.1, 1.25, 1.5, 2, 3, 4)
# Only this many pairs of corners are tried, those furthest apart, as they excite the most.
_MOST_PAIRS = 6
# A discrete period of more steps than this takes the exact check too long.
_MOST_STEPS = 120
# The best trial's three numbers are refined by this many steps of the simplex method.
_REFINEMENTS = 80
# A ramp is this fraction slower than allowed, for the sake of its rounding.
_SLOWER = 1e-9

#: For each group, the indices of its two corners.
Pair = tuple[tuple[int, ...], tuple[int, ...]]


def wanted(target: Target) -> Wanted:
    return is_varying_gain


def periodic_gains(target: Target) -> Iterator[Counterexample]:
    return worst_patterns(target, is_varying_gain, _best, LEAST_GROWTH[target.loop.discrete])


def trials(lft: PartlyClosedLFT) -> list[tuple[Pair, tuple[float, float, float]]]:
    """Return pairs of corners, each with the logarithm of a period, a duty and a level."""
    levels = [corners(lft, block) for block in lft.open_blocks]
    gains = {
        mode: lft.gain([own[i] for own, i in zip(levels, mode, strict=True)])
        for mode in combinations([len(own) for own in levels])
    }
    apart = sorted(pairs_of(gains, 2), key=lambda p: -np.abs(gains[p[0]] - gains[p[1]]).sum())
    slow = any(rate_of(block) < math.inf for block in lft.open_blocks)
    shapes = [(0.5, 0.5), (0.5, 0.0), (0.5, 1.0)] if slow else [(0.5, 0), (0.2, 0), (0.8, 0)]
    found = []
    for pair in apart[:_MOST_PAIRS]:
        first, second = (gains[mode] for mode in pair)
        closed = [lft.closed(gain) for gain in ((first + second) / 2, first, second)]
        periods = np.outer(math.pi / np.array(speeds(closed, bool(lft.dt))), _HALF_PERIODS)
        if lft.dt:
            periods = np.unique(np.clip(periods.round(), 2, _MOST_STEPS))
        found += [(pair, (math.log(T), *shape)) for T, shape in product(periods.ravel(), shapes)]
    return found


def _best(lft: PartlyClosedLFT) -> Pattern | None:
    def loss(pair: Pair, shape: Sequence[float]) -> float:
        pattern = partial(_period, pair, shape)
        return math.inf if winding_up() else -exponent(pattern, lft, LEAST_GROWTH[bool(lft.dt)])

    if not (tried := trials(lft)):
        return None
    pair, start = min(tried, key=lambda trial: loss(*trial))
    inward = np.diag([0.05, 0.1, 0.2 if start[2] < 1 else -0.2])
    refined = minimize(
        partial(loss, pair),
        start,
        method="Nelder-Mead",
        bounds=[(start[0] - 1, start[0] + 1), (0, 1), (0, 1)],
        options={"maxfev": _REFINEMENTS, "initial_simplex": np.r_[[start], start + inward]},
    )
    return partial(_period, pair, refined.x)


def waves(pair: Pair, shape: Sequence[float], lft: PartlyClosedLFT) -> list[VaryingGain]:
    period = min(max(round(math.exp(shape[0])), 2), _MOST_STEPS) if lft.dt else math.exp(shape[0])
    members = []
    for block, first, second in zip(lft.open_blocks, *pair, strict=True):
        own = corners(lft, block)
        wave = _trapezium(own[first], own[second], rate_of(block), period, *shape[1:])
        if lft.dt:
            values = np.array([wave.at(k) for k in range(int(period))])
            values = np.clip(values, wave.values.min(0), wave.values.max(0))
            wave = VaryingGain(np.arange(len(values)), values, lft.dt)
        members.append(wave)
    return members


def _trapezium(
    first: Any, second: Any, rate: float, period: float, duty: float, level: float
) -> VaryingGain:
    """If the rate allows no full swing, `level` says where in the range the swing lies."""
    ramp = 0.0
    if rate < math.inf:
        rate *= 1 - _SLOWER
        span, ends = second - first, sorted((first, second))
        swing = math.copysign(min(abs(span), rate * period / 2), span)
        first, second = np.clip(first + level * (span - swing) + np.array([0, swing]), *ends)
        ramp = min(abs(swing) / rate, period / 2)
    held = duty * (period - 2 * ramp)
    times = np.maximum.accumulate(np.minimum([0, held, held + ramp, period - ramp, period], period))
    return VaryingGain(times, np.array([first, first, second, second, first]), 0)


def _period(pair: Pair, shape: Sequence[float], lft: PartlyClosedLFT) -> Period:
    members = waves(pair, shape, lft)
    if not lft.dt:
        return Period(members, members[0].period, flow(lft, members))
    modes = zip(*(member.values for member in members), strict=True)
    steps = [lft.closed(lft.gain(mode)) for mode in modes]
    return Period(members, len(steps), reduce(np.matmul, steps[::-1]))
