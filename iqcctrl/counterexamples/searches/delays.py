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
from ...blocks import Delay
from ..counterexample import Counterexample
from ..members import VaryingDelay
from .least_factor import Pattern, Period, exponent, worst_patterns
from .partly_closed import MOST_STATES, PartlyClosedLFT, Target, Wanted

# The longest delay is divided into this many steps, for an error of about a thousandth.
_STEPS = 24
# This much growth in a period is left for that error.
_LEAST_GROWTH = 2e-3
# Trial shapes: the swing, and the stays at the top and at the bottom, all in longest delays.
_SHAPES = list(product((1, 0.6, 0.3, 0.1), (0.01, 0.35, 0.7, 1.3), (0.0, 0.6)))
# The best is refined within these bounds; a longer stay is as good as a constant delay.
_BOUNDS = [(0.02, 1), (0, 4), (0, 4)]
# The refinement tries about as many shapes as the table did.
_REFINEMENTS = 50
# A period of more steps than this takes too long to multiply out.
_MOST_STEPS = 600
# A ramp is this fraction slower than allowed, for the sake of its rounding.
_SLOWER = 1e-9


def wanted(target: Target) -> Wanted:
    return lambda block: (
        type(block) is Delay and not block.lti and block.width > 0 and not target.loop.discrete
    )


def varying_delays(target: Target) -> Iterator[Counterexample]:
    return worst_patterns(target, wanted(target), _best, _LEAST_GROWTH)


def _best(lft: PartlyClosedLFT) -> Pattern | None:
    def loss(shape: Sequence[float]) -> float:
        return math.inf if winding_up() else -exponent(partial(_period, shape), lft, _LEAST_GROWTH)

    if lft.plant[3].any() or len(lft.v) * _STEPS > MOST_STATES:
        return None
    start = np.array(min(_SHAPES, key=loss))
    simplex = np.r_[[start], start + np.diag([-start[0] / 4, 0.15, 0.15])]
    options = {"maxfev": _REFINEMENTS, "initial_simplex": simplex}
    return partial(
        _period, minimize(loss, start, method="Nelder-Mead", bounds=_BOUNDS, options=options).x
    )


def _period(shape: Sequence[float], lft: PartlyClosedLFT) -> Period | None:
    """All delays vary in step, each in proportion to its own range."""
    longest = max(block.max_delay for block in lft.open_blocks)
    rate = min(block.max_rate * longest / block.max_delay for block in lft.open_blocks) * (
        1 - _SLOWER
    )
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
    ranges = np.diag(lft.gain([block.max_delay for block in lft.open_blocks]))
    places = depth + (middles[:, None] - np.interp(middles, times, fractions)[:, None] * ranges) / h
    before = np.minimum(places.astype(int), depth + np.arange(count)[:, None] - 1)
    state, channel = np.eye(n + depth * m), np.arange(m)
    x, past = state[:n], np.zeros((depth + count + 1, m, len(state)))
    past[:depth] = state[n:].reshape(depth, m, -1)
    for k, (index, fraction) in enumerate(zip(before, (places - before)[..., None], strict=True)):
        past[depth + k] = C @ x
        w = (1 - fraction) * past[index, channel] + fraction * past[index + 1, channel]
        x = flows[:, :n] @ x + flows[:, n:] @ w
    return Period(members, float(times[-1]), np.r_[x, past[count:-1].reshape(depth * m, -1)])
