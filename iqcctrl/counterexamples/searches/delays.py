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
from .descent import Cycle, Pattern, descend, exponent
from .stage import MOST_STATES, Goal, Stage, Wanted

# Steps in the longest delay, and the growth in a period that is left for their error.
_STEPS, _SPARE = 24, 2e-3
# Trial shapes: the swing, and the stays at the top and at the bottom, all in longest delays.
_SHAPES = list(product((1, 0.6, 0.3, 0.1), (0.01, 0.35, 0.7, 1.3), (0.0, 0.6)))
_BOUNDS, _REFINEMENTS = [(0.02, 1), (0, 4), (0, 4)], 50
# A period of more steps than this is not tried.
_MOST_STEPS = 600
# A ramp is this share slower than allowed, for the sake of its rounding.
_SLOWER = 1e-9


def wanted(goal: Goal) -> Wanted:
    return lambda block: (
        type(block) is Delay and not block.lti and block.width > 0 and not goal.loop.discrete
    )


def varying_delays(goal: Goal) -> Iterator[Counterexample]:
    return descend(goal, wanted(goal), _best, _SPARE)


def _best(stage: Stage) -> Pattern | None:
    def loss(shape: Sequence[float]) -> float:
        return math.inf if winding_up() else -exponent(partial(_cycle, shape), stage, _SPARE)

    if stage.plant[3].any() or len(stage.v) * _STEPS > MOST_STATES:
        return None
    start = np.array(min(_SHAPES, key=loss))
    simplex = np.r_[[start], start + np.diag([-start[0] / 4, 0.15, 0.15])]
    options = {"maxfev": _REFINEMENTS, "initial_simplex": simplex}
    return partial(
        _cycle, minimize(loss, start, method="Nelder-Mead", bounds=_BOUNDS, options=options).x
    )


def _cycle(shape: Sequence[float], stage: Stage) -> Cycle | None:
    """All delays vary in step, each in proportion to its own range."""
    longest = max(head.max_delay for head in stage.heads)
    rate = min(head.max_rate * longest / head.max_delay for head in stage.heads) * (1 - _SLOWER)
    swing, top, bottom = (longest * share for share in shape)
    times = np.cumsum([0, bottom, swing / min(rate, 1), top, swing / rate])
    shares = 1 - shape[0] * np.array([1, 1, 0, 0, 1])
    members = [VaryingDelay(times, shares * head.max_delay, 0) for head in stage.heads]
    count = max(math.ceil(times[-1] / longest * _STEPS), _STEPS // 2)
    h = times[-1] / count
    depth = math.ceil(longest / h) + 1
    if max(count, depth * len(stage.v)) > _MOST_STEPS:
        return None
    A, B, C, _ = stage.plant
    n, m = B.shape
    flows = expm(np.r_[np.c_[A, B], np.zeros((m, n + m))] * h)[:n]
    # w is held at its value in the middle of each step, which the past gives by interpolation.
    middles = (np.arange(count) + 0.5) * h
    ranges = np.diag(stage.gain([head.max_delay for head in stage.heads]))
    places = depth + (middles[:, None] - np.interp(middles, times, shares)[:, None] * ranges) / h
    before = np.minimum(places.astype(int), depth + np.arange(count)[:, None] - 1)
    state, channel = np.eye(n + depth * m), np.arange(m)
    x, past = state[:n], np.zeros((depth + count + 1, m, len(state)))
    past[:depth] = state[n:].reshape(depth, m, -1)
    for k, (index, share) in enumerate(zip(before, (places - before)[..., None], strict=True)):
        past[depth + k] = C @ x
        w = (1 - share) * past[index, channel] + share * past[index + 1, channel]
        x = flows[:, :n] @ x + flows[:, n:] @ w
    return Cycle(members, float(times[-1]), np.r_[x, past[count:-1].reshape(depth * m, -1)])
