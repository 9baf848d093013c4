"""Switching sequences: among corners of gains, ages of a discrete delay, or sampling intervals.

A *level* is a value that one group of blocks can take, and a *mode* is a level for each group.
"""

import math
from collections.abc import Iterator, Sequence
from functools import partial, reduce
from itertools import groupby
from typing import Any

import numpy as np
from scipy.linalg import expm
from scipy.optimize import minimize

from ..._support.arguments import Array
from ..._support.deadline import winding_up
from ...blocks import Block, Delay, Sampling
from ..counterexample import Counterexample
from ..members import Instants, VaryingDelay, VaryingGain
from .least_factor import LEAST_GROWTH, Monodromy, Pattern, exponent, worst_patterns
from .modes import MOST_MODES, combinations, corner_gains, corners, flow, is_varying_gain, speeds
from .partly_closed import MOST_STATES, PartlyClosedLFT, rate_of

# A sequence has at most this many steps, plus twice the longest delay.
_LONGEST = 24
# In continuous time a corner is held for multiples of this phase of a pole.
_DWELL = math.pi / 6
# A parameter with a bounded rate has at most this many evenly spaced levels.
_MOST_LEVELS = 7
# Powell's method refines the dwell times with this many evaluations.
_REFINEMENTS = 150
# The sampling intervals that are tried, as fractions of the longest.
_FRACTIONS = np.linspace(1, 0, 24, endpoint=False)
# A sampling pattern has at most this many intervals; known unstable ones have two or three.
_MOST_INTERVALS = 10
# The products that the beam search tries at each length have this many rows in all.
_ROWS = 1280
# However small the matrices, about this many products are tried at most.
_MOST_TRIED = 160
# The beam keeps at least this many, so that it is more than a greedy search.
_LEAST_KEPT = 4
# A longer sequence has to grow faster by this much, or it is a shorter one repeated.
_FASTER = 1e-9


def can_switch(block: Block, discrete: bool) -> bool:
    if discrete and type(block) in (Delay, Sampling):
        return rate_of(block) >= 1 and block.width > 0
    return is_varying_gain(block) and (discrete or rate_of(block) == math.inf)


def switching_sequences(lft: PartlyClosedLFT) -> Iterator[Counterexample]:
    fastest = _best_sequence if lft.dt else _best_dwells
    return worst_patterns(lft, fastest, LEAST_GROWTH[bool(lft.dt)])


def sampling_patterns(lft: PartlyClosedLFT) -> Iterator[Counterexample]:
    """In continuous time, sampling intervals that are each safe may fail when taken in turn."""
    return worst_patterns(lft, _best_intervals, LEAST_GROWTH[False])


def _fastest_sequence(
    matrices: Array, durations: Array, longest: int, allowed: Array | None = None
) -> list[int]:
    """Return up to `longest` indices, not all alike; j may follow i where ``allowed[i, j]``.

    It is a beam search for the product that grows fastest, as for a joint spectral radius.
    """
    count, order = matrices.shape[:2]
    allowed = np.ones((count, count), dtype=bool) if allowed is None else allowed
    kept = max(int(min(_MOST_TRIED, _ROWS / order) / allowed.sum(1).mean()), _LEAST_KEPT)
    sequences, products, logs = np.arange(count)[:, None], matrices, np.zeros(count)
    best, sequence = -np.inf, []
    for _ in range(longest - 1):
        old, new = np.nonzero(allowed[sequences[:, -1]])
        sequences, products = np.c_[sequences[old], new], matrices[new] @ products[old]
        norms = np.linalg.norm(products, axis=(1, 2))
        alive = (norms > 0) & (norms < np.inf)
        if not alive.any() or winding_up():
            break
        sequences, products = sequences[alive], products[alive] / norms[alive, None, None]
        logs, times = logs[old][alive] + np.log(norms[alive]), durations[sequences].sum(1)
        rates = (logs + np.log(np.abs(np.linalg.eigvals(products)).max(1))) / times
        closes = allowed[sequences[:, -1], sequences[:, 0]] & (np.ptp(sequences, axis=1) > 0)
        rates = np.where(closes, rates, -np.inf)
        if rates.max() > best + _FASTER / times.max():
            best, sequence = rates.max(), sequences[rates.argmax()].tolist()
        # The norm shows what a sequence may yet become, and the radius what it is.
        chosen = np.union1d(np.argsort(-logs / times)[:kept], np.argsort(-rates)[: kept // 2])
        sequences, products, logs = sequences[chosen], products[chosen], logs[chosen]
    return sequence


def _level_count(lft: PartlyClosedLFT, block: Any) -> int:
    if block.is_delay:
        oldest = min(MOST_STATES // len(lft.v), MOST_MODES - 1)
        return int(min(block.longest(True), oldest)) + 1
    if rate_of(block) == math.inf:
        return len(corners(lft, block))
    return min(math.ceil(block.width / rate_of(block)) + 1, _MOST_LEVELS)


def _values(lft: PartlyClosedLFT, counts: Sequence[int], modes: Array) -> list[Array]:
    """Return each group's value in each mode. A delay's ages do not depend on the factor."""
    values = []
    for block, count, levels in zip(lft.open_blocks, counts, modes.T, strict=True):
        if block.is_delay:
            values.append(levels)
        elif rate_of(block) == math.inf:
            values.append(np.array(corners(lft, block))[levels])
        else:
            values.append(np.linspace(block.lower, block.upper, count)[levels])
    return values


def _may_follow(block: Any, before: Array, after: Array) -> Any:
    if block.is_sampler:
        return (after == 0) | (after == before + 1)
    return rate_of(block) == math.inf or np.abs(after - before) <= rate_of(block)


def _oldest_age(lft: PartlyClosedLFT, values: Sequence[Array]) -> int:
    pairs = zip(lft.open_blocks, values, strict=True)
    return max((int(series.max()) for block, series in pairs if block.is_delay), default=0)


def _step(lft: PartlyClosedLFT, values: Sequence[Any], depth: int) -> Array:
    """Return one discrete step on the state and `depth` past values of the delayed signals."""
    if not depth and not any(block.is_delay for block in lft.open_blocks):
        return lft.closed_A(lft.gain(values))
    A, B, C, D = lft.plant
    pairs = list(zip(lft.open_blocks, values, strict=True))
    gain = lft.gain([float(not x) if block.is_delay else x for block, x in pairs])
    taps = [
        (w, v, int(age))
        for group, (block, age) in zip(lft.groups, pairs, strict=True)
        if block.is_delay
        for index in group
        for w, v in zip(*lft.channels[index], strict=True)
    ]
    n = len(A)
    state = np.eye(n + depth * len(taps))
    known = gain @ C @ state[:n]
    for tap, (w, _, age) in enumerate(taps):
        if age:
            known[w] = state[n + (age - 1) * len(taps) + tap]
    driven = np.linalg.solve(np.eye(len(gain)) - gain @ D, known)
    read = (C @ state[:n] + D @ driven)[[v for _, v, _ in taps]]
    return np.r_[A @ state[:n] + B @ driven, read, state[n:]][: len(state)]


def _best_sequence(lft: PartlyClosedLFT) -> Pattern | None:
    counts = [_level_count(lft, block) for block in lft.open_blocks]
    modes = np.array(combinations(counts))
    values = _values(lft, counts, modes)
    allowed, depth = np.ones((len(modes),) * 2, dtype=bool), _oldest_age(lft, values)
    for block, series in zip(lft.open_blocks, values, strict=True):
        allowed &= _may_follow(block, series[:, None], series[None])
    matrices = np.array([_step(lft, mode, depth) for mode in zip(*values, strict=True)])
    sequence = _fastest_sequence(matrices, np.ones(len(modes)), _LONGEST + 2 * depth, allowed)
    if not sequence:
        return None
    ages = modes[sequence][:, [block.is_sampler for block in lft.open_blocks]]
    start = int(ages.sum(1).argmin())  # every sampler's first instant is 0
    if ages[start].any():
        return None
    return partial(_sequence, counts, np.roll(modes[sequence], -start, 0))


def _sequence(counts: Sequence[int], sequence: Array, lft: PartlyClosedLFT) -> Monodromy | None:
    values = _values(lft, counts, sequence)
    members: list[Any] = []
    for block, series in zip(lft.open_blocks, values, strict=True):
        if block.is_delay and series.max() > block.longest(True):
            return None
        if block.is_sampler:
            members.append(Instants(np.diff(np.r_[np.flatnonzero(series == 0), len(series)])))
        else:
            schedule = VaryingDelay if block.is_delay else VaryingGain
            members.append(schedule(np.arange(len(series)), series.astype(float), lft.dt))
    depth = _oldest_age(lft, values)
    steps = [_step(lft, mode, depth) for mode in zip(*values, strict=True)]
    return Monodromy(members, len(sequence), reduce(np.matmul, steps[::-1]))


def _best_dwells(lft: PartlyClosedLFT) -> Pattern | None:
    """Search in continuous time, where the unknowns are the logarithms of the dwell times."""
    gains, tried = corner_gains(lft), []
    modes, closed = np.array(list(gains)), np.array([lft.closed_A(g) for g in gains.values()])
    for speed in speeds(list(closed), False):
        steps = expm(closed * _DWELL / speed)
        if sequence := _fastest_sequence(steps, np.ones(len(modes)), _LONGEST):
            runs = np.array([(mode, len(list(run))) for mode, run in groupby(sequence)])
            tried.append((modes[runs[:, 0]], np.log(runs[:, 1] * _DWELL / speed)))
    if not tried:
        return None
    order, logs = max(tried, key=lambda each: exponent(partial(_dwells, *each), lft))

    def loss(trial: Array) -> float:
        return -exponent(partial(_dwells, order, trial), lft, LEAST_GROWTH[False])

    bounds, options = np.c_[logs - 1, logs + 1], {"maxfev": _REFINEMENTS, "xtol": 1e-2}
    refined = minimize(loss, logs, method="Powell", bounds=bounds, options=options)
    patterns = (partial(_dwells, order, x) for x in (logs, refined.x))
    return max(patterns, key=lambda pattern: exponent(pattern, lft))


def _dwells(order: Array, logs: Array, lft: PartlyClosedLFT) -> Monodromy:
    times = np.repeat(np.cumsum([0, *np.exp(logs)]), 2)[1:-1]
    members = [
        VaryingGain(times, np.repeat(np.array(corners(lft, block))[column], 2, axis=0), 0)
        for block, column in zip(lft.open_blocks, order.T, strict=True)
    ]
    return Monodromy(members, float(times[-1]), flow(lft, members))


def _holds(lft: PartlyClosedLFT, fractions: Array) -> tuple[Array, Array]:
    """Return the intervals and their matrices. All samplers act at the same instants."""
    A, B, C, _ = lft.plant
    intervals = fractions * min(block.max_interval for block in lft.open_blocks)
    held = np.r_[np.c_[A, B], np.zeros((len(C), len(A) + len(C)))]
    return intervals, expm(held * intervals[:, None, None])[:, : len(A)] @ np.r_[np.eye(len(A)), C]


def _best_intervals(lft: PartlyClosedLFT) -> Pattern | None:
    if lft.plant[3].any():  # a sample would depend on what is being held
        return None
    sequence = _fastest_sequence(_holds(lft, _FRACTIONS)[1], _FRACTIONS, _MOST_INTERVALS)
    patterns = [partial(_sampled, _FRACTIONS[each]) for each in ([0], sequence) if each]
    return max(patterns, key=lambda pattern: exponent(pattern, lft))


def _sampled(fractions: Array, lft: PartlyClosedLFT) -> Monodromy:
    intervals, steps = _holds(lft, fractions)
    members = [Instants(intervals)] * len(lft.groups)
    return Monodromy(members, sum(intervals.tolist()), reduce(np.matmul, steps[::-1]))
