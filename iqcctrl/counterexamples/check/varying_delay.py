"""Growth under a varying delay in continuous time, on finer and finer grids of the past."""

import math
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.linalg import expm

from ..._support.arguments import Array
from ..._support.deadline import heed_deadline
from ...lft.channels import channels
from ..members import Instants, Schedule, VaryingDelay
from .integration import clears
from .linear import loop_at

# The coarsest grid has this many steps in the longest delay, so that it is finer than the search's.
_STEPS = 40
# A step spans at most this many radians of an oscillation, for the trapezoidal rule to converge.
_PHASE = 0.25
# A past of more values than this takes too long.
_MOST_VALUES = 1500
# The delay is read this fraction inside each step, and so on the step's own side of a jump.
_INSET = 1e-6


def _grid(example: Any, step: float, split: int) -> Array:
    """Return one period's times, with every corner of the delays; each step is cut in `split`."""
    delays = [member for member in example.members if isinstance(member, VaryingDelay)]
    knots = np.unique(np.concatenate([member.times for member in delays]))
    spans = [
        np.linspace(start, end, split * math.ceil((end - start) / step), endpoint=False)
        for start, end in pairwise(knots)
    ]
    return np.concatenate([*spans, knots[-1:]])


def _growth(example: Any, step: float, split: int) -> float:
    """Return the log of the spectral radius over a period, with w linear across each step."""
    taps = [
        (member, i, j)
        for member, pair in zip(example.members, channels(example.result.loop.blocks), strict=True)
        if isinstance(member, VaryingDelay)
        for i, j in zip(*pair, strict=True)
    ]
    delays, w, v = (list(column) for column in zip(*taps, strict=True))
    A, B, C, D = loop_at(example, 0.0)
    B, C, n, m = B[:, w], C[v], len(A), len(w)
    times, longest = _grid(example, step, split), max(delay.longest for delay in delays)
    turns = np.arange(-math.floor(longest / example.period) - 1, 0)
    before = np.add.outer(example.period * turns, times[:-1]).ravel()
    before = before[np.searchsorted(before, -longest, "right") - 1 :]
    if D[v][:, w].any() or len(before) * m > _MOST_VALUES:
        return math.nan
    clock, depth = np.r_[before, times], len(before)
    state = np.eye(n + depth * m)
    x, past = state[:n], np.zeros((len(clock), m, len(state)))
    past[:depth], past[depth] = state[n:].reshape(depth, m, -1), C @ x

    def delayed_v(t: float, now: int) -> Array:
        rows = []
        for channel, delay in enumerate(delays):
            then = t - delay(t)
            i = int(np.clip(np.searchsorted(clock, then), 1, now))
            fraction = (then - clock[i - 1]) / (clock[i] - clock[i - 1])
            rows.append((1 - fraction) * past[i - 1, channel] + fraction * past[i, channel])
        return np.array(rows)

    for now, (start, end) in enumerate(pairwise(times), depth + 1):
        heed_deadline()
        augmented = np.eye(n + 2 * m, k=m)
        augmented[:n] = (end - start) * np.c_[A, B, np.zeros((n, m))]
        free, held, ramp = np.split(expm(augmented)[:n], [n, n + m], axis=1)
        inset = _INSET * (end - start)
        first = delayed_v(start + inset, now - 1)
        guess = free @ x + held @ first
        past[now] = C @ guess
        x = guess + ramp @ (delayed_v(end - inset, now) - first)
        past[now] = C @ x
    matrix = np.r_[x, past[-depth - 1 : -1].reshape(depth * m, -1)]
    return float(np.log(np.abs(np.linalg.eigvals(matrix)).max()))


def growth_flaw(example: Any, least: float) -> str | None:
    """Say why three grids, each twice as fine, do not agree on this growth in a period."""
    timed = [member for member in example.members if isinstance(member, Schedule | Instants)]
    delays = [m for m in timed if isinstance(m, VaryingDelay) and m.period == example.period]
    if len(delays) < len(timed) or not (longest := max(delay.longest for delay in delays)):
        return "a varying delay is checked beside constant members alone"
    frequency = np.abs(np.linalg.eigvals(loop_at(example, 0.0)[0]).imag).max()
    step = min(longest / _STEPS, _PHASE / frequency if frequency else math.inf)
    coarse, rough, fine = (_growth(example, step, split) for split in (1, 2, 4))
    # The method is of second order, so the first difference should be four times the second.
    shown = clears(rough, fine, least) and clears(fine + (coarse - rough) / 4, fine, least)
    return None if shown else "the state does not grow that fast"
