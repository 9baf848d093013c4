"""Varying delays in continuous time: the delay rises, stays, falls back and stays.

With no bound on its rate it rises as fast as time does, and so holds one old value of v.
"""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import product

import numpy as np
from scipy.linalg import expm
from scipy.optimize import minimize

from ..._support.deadline import winding_up
from ..counterexample import Counterexample
from ..members import VaryingDelay
from .least_factor import Monodromy, Pattern, exponent, worst_patterns
from .modes import SLOWER
from .partly_closed import MOST_STATES, PartlyClosedLFT

# The longest delay is divided into this many steps, for an error of about a thousandth.
_STEPS = 24
# This much growth in a period is left for the error of the steps.
_LEAST_GROWTH = 2e-3
# Trial shapes: the swing, and the stays at the top and at the bottom, all in longest delays.
_SHAPES = list(product((1, 0.6, 0.3, 0.1), (0.01, 0.35, 0.7, 1.3), (0.0, 0.6)))
# The best shape is refined within these bounds; a longer stay is as good as a constant delay.
_BOUNDS = [(0.02, 1), (0, 4), (0, 4)]
# Nelder and Mead's method refines it with this many evaluations.
_REFINEMENTS = 50
# A period of more steps than this takes too long to multiply out.
_MOST_STEPS = 600


def varying_delays(lft: PartlyClosedLFT) -> Iterator[Counterexample]:
    return worst_patterns(lft, _best, _LEAST_GROWTH)


def _best(lft: PartlyClosedLFT) -> Pattern | None:
    def loss(shape: Sequence[float]) -> float:
        pattern = partial(_monodromy, shape)
        return math.inf if winding_up() else -exponent(pattern, lft, _LEAST_GROWTH)

    if lft.plant[3].any() or len(lft.v) * _STEPS > MOST_STATES:
        return None
    start = np.array(min(_SHAPES, key=loss))
    simplex = np.r_[[start], start + np.diag([-start[0] / 4, 0.15, 0.15])]
    options = {"maxfev": _REFINEMENTS, "initial_simplex": simplex}
    refined = minimize(loss, start, method="Nelder-Mead", bounds=_BOUNDS, options=options)
    return partial(_monodromy, refined.x)


def _monodromy(shape: Sequence[float], lft: PartlyClosedLFT) -> Monodromy | None:
    """All delays vary in step, each in proportion to its own range."""
    longest = max(block.max_delay for block in lft.open_blocks)
    rate = min(block.max_rate * longest / block.max_delay for block in lft.open_blocks)
    rate *= 1 - SLOWER
    swing, top, bottom = (longest * fraction for fraction in shape)
    times = np.cumsum([0, bottom, swing / min(rate, 1), top, swing / rate])
    fractions = 1 - shape[0] * np.array([1, 1, 0, 0, 1])
    members = [VaryingDelay(times, fractions * block.max_delay, 0) for block in lft.open_blocks]
    count = max(math.ceil(times[-1] / longest * _STEPS), _STEPS // 2)
    h = times[-1] / count
    depth = math.ceil(longest / h) + 1
    if max(count, depth * len(lft.v)) > _MOST_STEPS:
        return None
    A, B, C, _ = lft.plant
    n, m = B.shape
    flows = expm(np.r_[np.c_[A, B], np.zeros((m, n + m))] * h)[:n]
    # w is held at its value in the middle of each step, which the past gives by interpolation.
    middles = (np.arange(count) + 0.5) * h
    max_delays = np.diag(lft.gain([block.max_delay for block in lft.open_blocks]))
    ages = np.interp(middles, times, fractions)[:, None] * max_delays
    positions = depth + (middles[:, None] - ages) / h
    before = np.minimum(positions.astype(int), depth + np.arange(count)[:, None] - 1)
    state, channel = np.eye(n + depth * m), np.arange(m)
    x, past = state[:n], np.zeros((depth + count + 1, m, len(state)))
    past[:depth] = state[n:].reshape(depth, m, -1)
    for k, index in enumerate(before):
        fraction = (positions[k] - index)[:, None]
        past[depth + k] = C @ x
        w = (1 - fraction) * past[index, channel] + fraction * past[index + 1, channel]
        x = flows[:, :n] @ x + flows[:, n:] @ w
    return Monodromy(members, float(times[-1]), np.r_[x, past[count:-1].reshape(depth * m, -1)])
