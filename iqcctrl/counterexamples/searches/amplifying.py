"""Finite gains: a periodic gain, and the periodic input that the loop then amplifies most."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy.linalg import expm

from ..._support.arguments import Array
from ..._support.deadline import winding_up
from ...lti.connect import close_gain
from ..counterexample import Counterexample
from ..members import VaryingGain
from .parametric_resonance import trials, waves
from .partly_closed import PartlyClosedLFT

# The input may take this many periods of the gain to repeat, which gives it seven frequencies.
_REPEATS = 12
# The input has at most this many samples, for the sake of the check.
_MOST_SAMPLES = 2000
# In continuous time the input is held over this many steps in each period of the gain.
_STEPS = 20
# The fractions of the estimate that are given up, in turn, until the check agrees; keyed by
# whether time is discrete.
_DISCOUNTS = {True: (1e-10, 1e-6), False: (1e-3, 5e-3, 0.02, 0.05)}
# Each trial costs a lifted loop, so only this many are made.
_MOST_TRIALS = 300


def amplified_inputs(lft: PartlyClosedLFT) -> Iterator[Counterexample]:
    best = None
    for pair, shape in trials(lft)[:_MOST_TRIALS]:
        if winding_up():
            break
        members = waves(pair, shape, lft)
        worst = _worst_input(lft, members)
        if worst and (best is None or worst[0] > best[0]):
            best = *worst, members
    if best is None:
        return
    gain, state, inputs, repeats, members = best
    example = lft.example(members, state, members[0].period * repeats)
    for discount in _DISCOUNTS[bool(lft.dt)]:
        yield replace(example, value=gain * (1 - discount), disturbance=inputs)


def _lifted(lft: PartlyClosedLFT, members: Sequence[VaryingGain]) -> tuple[Array, Array]:
    """Return the next state, and all of z, over one period, from the state and all of d."""
    period, m, p = members[0].period, len(lft.w), len(lft.v)
    count, n = int(period) if lft.dt else _STEPS, len(lft.plant[0])
    q = lft.balanced[0][1].shape[1] - m
    state, *inputs = np.split(np.eye(n + count * q), n + q * np.arange(count))
    outputs = []
    for k, d in enumerate(inputs):
        middle = (k + 0.5) * (lft.dt or period / count)
        A, B, C, D = close_gain(lft.balanced[0], lft.gain([x.at(middle) for x in members]))
        move, both = np.c_[A, B[:, m:]], np.r_[state, d]
        if not lft.dt:  # z is read in the middle of the step
            half = expm(np.r_[move, np.zeros((q, n + q))] * period / count / 2)
            move, both = half[:n], half @ both
        outputs.append(np.c_[C[p:], D[p:, m:]] @ both)
        state = move @ both
    return state, np.concatenate(outputs)


def _worst_input(
    lft: PartlyClosedLFT, members: Sequence[VaryingGain]
) -> tuple[float, Array, Array, int] | None:
    """Return the gain, the periodic state, the input, and how many periods that takes."""
    n, q = len(lft.plant[0]), lft.target.loop.performance_shape[1]
    if q * (members[0].period if lft.dt else _STEPS) * _REPEATS > _MOST_SAMPLES:
        return None
    state, outputs = _lifted(lft, members)
    if not np.isfinite(state).all() or np.abs(np.linalg.eigvals(state[:, :n])).max() >= 1:
        return None
    turns = np.arange(_REPEATS // 2 + 1)
    points = np.exp(2j * np.pi * turns / _REPEATS)
    A, B = state[:, :n], state[None, :, n:]
    states = np.linalg.solve(np.multiply.outer(points, np.eye(n)) - A, B)
    _, gains, directions = np.linalg.svd(outputs[:, :n] @ states + outputs[:, n:], False)
    turn = int(gains[:, 0].argmax())
    d, repeats = directions[turn, 0].conj(), _REPEATS // math.gcd(turn, _REPEATS)
    d = d / d[np.abs(d).argmax()]
    inputs = np.outer(points[turn] ** np.arange(repeats), d).real.reshape(-1, q)
    return float(gains[turn, 0]), (states[turn] @ d).real, inputs, repeats
