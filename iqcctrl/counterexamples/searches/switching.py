"""Switching sequences: among the corners of gains, and in discrete time among ages of a delay."""

import math
from collections.abc import Iterator, Sequence
from functools import partial, reduce
from itertools import groupby
from typing import Any

import numpy as np
from scipy.linalg import expm
from scipy.optimize import minimize

from ..._support.arguments import Array
from ...blocks import Delay, Sampling
from ..counterexample import Counterexample
from ..members import Instants, VaryingDelay, VaryingGain
from .beam_search import fastest_sequence
from .least_factor import Pattern, Period, exponent, worst_patterns
from .modes import MOST_MODES, combinations, corners, flow, is_varying_gain, rate_of, speeds, step
from .partly_closed import MOST_STATES, PartlyClosedLFT, Target, Wanted

# Growth in a period that rounding cannot explain, and that an integration can see.
LEAST_GROWTH = {True: 1e-11, False: 1e-6}
# The longest sequence, beyond twice the longest delay.
_LONGEST = 24
# In continuous time a corner is held for multiples of this phase of a pole.
_DWELL = math.pi / 6
# A parameter whose rate needs more levels than this is left to `parametric_resonance`.
_MOST_LEVELS = 7
# The dwell times are refined by this many steps; a sweep over all of them takes about that.
_REFINEMENTS = 150


def wanted(target: Target) -> Wanted:
    if not target.loop.discrete:
        return lambda block: is_varying_gain(block) and rate_of(block) == math.inf
    return lambda block: (
        is_varying_gain(block)
        or (type(block) in (Delay, Sampling) and rate_of(block) >= 1 and block.width > 0)
    )


def switching_sequences(target: Target) -> Iterator[Counterexample]:
    best = _best_sequence if target.loop.discrete else _best_dwells
    return worst_patterns(target, wanted(target), best, LEAST_GROWTH[target.loop.discrete])


def _level_count(lft: PartlyClosedLFT, block: Any) -> int:
    if block.is_delay:
        slack = min(MOST_STATES // len(lft.v), MOST_MODES - 1)
        return int(min(block.longest(True), slack)) + 1
    if rate_of(block) == math.inf:
        return len(corners(lft, block))
    return min(math.ceil(block.width / rate_of(block)) + 1, _MOST_LEVELS)


def _levels(lft: PartlyClosedLFT, counts: Sequence[int]) -> list[Any]:
    """Return the values of each group. A delay's are its ages, which do not grow with the rest."""
    return [
        np.arange(count)
        if block.is_delay
        else np.array(corners(lft, block))
        if rate_of(block) == math.inf
        else np.linspace(block.lower, block.upper, count)
        for block, count in zip(lft.open_blocks, counts, strict=True)
    ]


def _may_follow(block: Any, before: Array, after: Array) -> Any:
    if block.is_sampler:
        return (after == 0) | (after == before + 1)
    return rate_of(block) == math.inf or np.abs(after - before) <= rate_of(block)


def _depth(lft: PartlyClosedLFT, values: Sequence[Array]) -> int:
    pairs = zip(lft.open_blocks, values, strict=True)
    return max((int(own.max()) for block, own in pairs if block.is_delay), default=0)


def _best_sequence(lft: PartlyClosedLFT) -> Pattern | None:
    counts = [_level_count(lft, block) for block in lft.open_blocks]
    modes = np.array(combinations(counts))
    values = [own[column] for own, column in zip(_levels(lft, counts), modes.T, strict=True)]
    allowed, depth = np.ones((len(modes),) * 2, dtype=bool), _depth(lft, values)
    for block, own in zip(lft.open_blocks, values, strict=True):
        allowed &= _may_follow(block, own[:, None], own[None])
    matrices = np.array([step(lft, mode, depth) for mode in zip(*values, strict=True)])
    sequence = fastest_sequence(matrices, np.ones(len(modes)), _LONGEST + 2 * depth, allowed)
    if not sequence:
        return None
    ages = modes[sequence][:, [block.is_sampler for block in lft.open_blocks]]
    start = int(ages.sum(1).argmin())  # every sampler's first instant is 0
    return (
        None
        if ages[start].any()
        else partial(_sequence, counts, np.roll(modes[sequence], -start, 0))
    )


def _sequence(counts: Sequence[int], sequence: Array, lft: PartlyClosedLFT) -> Period | None:
    values = [own[column] for own, column in zip(_levels(lft, counts), sequence.T, strict=True)]
    members: list[Any] = []
    for block, own in zip(lft.open_blocks, values, strict=True):
        if block.is_delay and own.max() > block.longest(True):
            return None
        if block.is_sampler:
            members.append(Instants(np.diff(np.r_[np.flatnonzero(own == 0), len(own)])))
        else:
            kind = VaryingDelay if block.is_delay else VaryingGain
            members.append(kind(np.arange(len(own)), own.astype(float), lft.dt))
    depth = _depth(lft, values)
    steps = [step(lft, mode, depth) for mode in zip(*values, strict=True)]
    return Period(members, len(sequence), reduce(np.matmul, steps[::-1]))


def _best_dwells(lft: PartlyClosedLFT) -> Pattern | None:
    levels = [corners(lft, block) for block in lft.open_blocks]
    modes = np.array(combinations([len(own) for own in levels]))
    gains = [lft.gain([own[i] for own, i in zip(levels, mode, strict=True)]) for mode in modes]
    closed, tried = np.array([lft.closed(gain) for gain in gains]), []
    for speed in speeds(list(closed), False):
        if sequence := fastest_sequence(
            expm(closed * _DWELL / speed), np.ones(len(modes)), _LONGEST
        ):
            runs = np.array([(mode, len(list(run))) for mode, run in groupby(sequence)])
            tried.append((modes[runs[:, 0]], np.log(runs[:, 1] * _DWELL / speed)))
    if not tried:
        return None
    order, logs = max(tried, key=lambda each: exponent(partial(_dwells, *each), lft))
    refined = minimize(
        lambda x: -exponent(partial(_dwells, order, x), lft, LEAST_GROWTH[False]),
        logs,
        method="Powell",
        bounds=[(log - 1, log + 1) for log in logs],
        options={"maxfev": _REFINEMENTS, "xtol": 1e-2},
    )
    patterns = (partial(_dwells, order, x) for x in (logs, refined.x))
    return max(patterns, key=lambda pattern: exponent(pattern, lft))


def _dwells(order: Array, logs: Array, lft: PartlyClosedLFT) -> Period:
    times = np.repeat(np.cumsum([0, *np.exp(logs)]), 2)[1:-1]
    members = [
        VaryingGain(times, np.repeat(np.array(corners(lft, block))[column], 2, axis=0), 0)
        for block, column in zip(lft.open_blocks, order.T, strict=True)
    ]
    return Period(members, float(times[-1]), flow(lft, members))
