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
from .descent import Cycle, Pattern, descend, exponent
from .modes import MOST_MODES, combinations, corners, flow, is_varying_gain, rate_of, speeds, step
from .stage import MOST_STATES, Goal, Stage, Wanted
from .words import fastest_word

# Growth in a period that rounding cannot explain, and that an integration can see.
SPARE = {True: 1e-11, False: 1e-6}
# The longest sequence, beyond twice the longest delay.
_LONGEST = 24
# In continuous time a corner is held for multiples of this phase of a pole.
_DWELL = math.pi / 6
# A parameter whose rate needs more levels than this is left to pumping.
_MOST_LEVELS = 7
_REFINEMENTS = 150


def wanted(goal: Goal) -> Wanted:
    if not goal.loop.discrete:
        return lambda block: is_varying_gain(block) and rate_of(block) == math.inf
    return lambda block: (
        is_varying_gain(block)
        or (type(block) in (Delay, Sampling) and rate_of(block) >= 1 and block.width > 0)
    )


def switching_sequences(goal: Goal) -> Iterator[Counterexample]:
    best = _best_sequence if goal.loop.discrete else _best_dwells
    return descend(goal, wanted(goal), best, SPARE[goal.loop.discrete])


def _level_count(stage: Stage, block: Any) -> int:
    if block.is_delay:
        room = min(MOST_STATES // len(stage.v), MOST_MODES - 1)
        return int(min(block.longest(True), room)) + 1
    if rate_of(block) == math.inf:
        return len(corners(stage, block))
    return min(math.ceil(block.width / rate_of(block)) + 1, _MOST_LEVELS)


def _levels(stage: Stage, counts: Sequence[int]) -> list[Any]:
    """Return the values of each group. A delay's are its ages, which do not grow with the rest."""
    return [
        np.arange(count)
        if head.is_delay
        else np.array(corners(stage, head))
        if rate_of(head) == math.inf
        else np.linspace(head.lower, head.upper, count)
        for head, count in zip(stage.heads, counts, strict=True)
    ]


def _may_follow(block: Any, before: Array, after: Array) -> Any:
    if block.is_sampler:
        return (after == 0) | (after == before + 1)
    return rate_of(block) == math.inf or np.abs(after - before) <= rate_of(block)


def _depth(stage: Stage, values: Sequence[Array]) -> int:
    pairs = zip(stage.heads, values, strict=True)
    return max((int(own.max()) for head, own in pairs if head.is_delay), default=0)


def _best_sequence(stage: Stage) -> Pattern | None:
    counts = [_level_count(stage, head) for head in stage.heads]
    modes = np.array(combinations(counts))
    values = [own[column] for own, column in zip(_levels(stage, counts), modes.T, strict=True)]
    allowed, depth = np.ones((len(modes),) * 2, dtype=bool), _depth(stage, values)
    for head, own in zip(stage.heads, values, strict=True):
        allowed &= _may_follow(head, own[:, None], own[None])
    matrices = np.array([step(stage, mode, depth) for mode in zip(*values, strict=True)])
    word = fastest_word(matrices, np.ones(len(modes)), _LONGEST + 2 * depth, allowed)
    if not word:
        return None
    ages = modes[word][:, [head.is_sampler for head in stage.heads]]
    start = int(ages.sum(1).argmin())  # every sampler's first instant is 0
    return (
        None if ages[start].any() else partial(_sequence, counts, np.roll(modes[word], -start, 0))
    )


def _sequence(counts: Sequence[int], word: Array, stage: Stage) -> Cycle | None:
    values = [own[column] for own, column in zip(_levels(stage, counts), word.T, strict=True)]
    members: list[Any] = []
    for head, own in zip(stage.heads, values, strict=True):
        if head.is_delay and own.max() > head.longest(True):
            return None
        if head.is_sampler:
            members.append(Instants(np.diff(np.r_[np.flatnonzero(own == 0), len(own)])))
        else:
            kind = VaryingDelay if head.is_delay else VaryingGain
            members.append(kind(np.arange(len(own)), own.astype(float), stage.dt))
    depth = _depth(stage, values)
    steps = [step(stage, mode, depth) for mode in zip(*values, strict=True)]
    return Cycle(members, len(word), reduce(np.matmul, steps[::-1]))


def _best_dwells(stage: Stage) -> Pattern | None:
    levels = [corners(stage, head) for head in stage.heads]
    modes = np.array(combinations([len(own) for own in levels]))
    gains = [stage.gain([own[i] for own, i in zip(levels, mode, strict=True)]) for mode in modes]
    closed, tried = np.array([stage.closed(gain) for gain in gains]), []
    for speed in speeds(list(closed), False):
        if word := fastest_word(expm(closed * _DWELL / speed), np.ones(len(modes)), _LONGEST):
            runs = np.array([(mode, len(list(run))) for mode, run in groupby(word)])
            tried.append((modes[runs[:, 0]], np.log(runs[:, 1] * _DWELL / speed)))
    if not tried:
        return None
    order, logs = max(tried, key=lambda each: exponent(partial(_dwells, *each), stage))
    refined = minimize(
        lambda x: -exponent(partial(_dwells, order, x), stage, SPARE[False]),
        logs,
        method="Powell",
        bounds=[(log - 1, log + 1) for log in logs],
        options={"maxfev": _REFINEMENTS, "xtol": 1e-2},
    )
    patterns = (partial(_dwells, order, x) for x in (logs, refined.x))
    return max(patterns, key=lambda pattern: exponent(pattern, stage))


def _dwells(order: Array, logs: Array, stage: Stage) -> Cycle:
    times = np.repeat(np.cumsum([0, *np.exp(logs)]), 2)[1:-1]
    members = [
        VaryingGain(times, np.repeat(np.array(corners(stage, head))[column], 2, axis=0), 0)
        for head, column in zip(stage.heads, order.T, strict=True)
    ]
    return Cycle(members, float(times[-1]), flow(stage, members))
