"""The slowest root of a loop with delays, where it oscillates too fast for Padé's approximant.

A neutral loop has a chain of such roots, which approach a vertical line. A lightly damped mode
that oscillates many times within a delay has a few.
"""

import math
from dataclasses import replace
from itertools import compress

import numpy as np

from .._support.arguments import Array
from ..claims import Witness
from ..loop import Loop
from ..lti.connect import IllPosedError
from ..lti.minima import local_minima
from ..lti.response import Response
from .confirm import ClosedLoop, partly_closed
from .members import trusted_speed

# A continuous scan ends at least this factor above the fastest pole, where a chain meets its line.
_BEYOND = 1e4
# The scan has this many frequencies, besides those of the poles.
_POINTS = 300
# Roots are sought at up to this many peaks of the loop gain, as many poles, and the scan's end.
_PEAKS = 3
# A root needs a loop gain of spectral radius 1; this allows for a peak between two frequencies.
_LEAST_GAIN = 0.9
# Around a peak, Newton's method starts at these offsets in the phase of the longest delay.
_PHASES = np.linspace(-2 * math.pi, 2 * math.pi, 9)
# Beyond this order each step of Newton's method costs more than the witness is worth.
_MOST_STATES = 200


def with_fast_roots(loop: Loop, slowest: Witness) -> Witness:
    """Return `slowest` with the rate of a slower root, if its members have one."""
    if slowest.unstable or not 0 < len(loop.system.A) <= _MOST_STATES:
        return slowest
    pairs = zip(loop.blocks, slowest.members, strict=True)
    speeds = [trusted_speed(member, loop.discrete) for block, member in pairs if block.is_delay]
    valid_up_to = min(speeds, default=math.inf)
    if valid_up_to == math.inf:
        return slowest
    decay = -np.log(slowest.value) if loop.discrete else slowest.value
    guesses = _guesses(loop, slowest.members, min(decay, valid_up_to), valid_up_to)
    closed = ClosedLoop(loop, slowest.members)
    roots = (closed.newton(np.exp(guess) if loop.discrete else guess) for guess in guesses)
    if not (root := max(filter(None, roots), key=lambda pole: pole.growth, default=None)):
        return slowest
    value = 1 + root.growth if loop.discrete else -root.growth
    if (value - slowest.value) * (1 if loop.discrete else -1) <= root.error:
        return slowest
    frequency = abs(float(np.angle(root.place)) if loop.discrete else root.place.imag)
    return replace(slowest, value=value, frequency=frequency, unstable=root.growth > 0, pole=root)


def _guesses(loop: Loop, members: tuple[object, ...], decay: float, valid_up_to: float) -> Array:
    """Return values of s, or of log z, near which a root may decay more slowly than `decay`."""
    pairs = list(zip(loop.blocks, members, strict=True))
    is_delayed = [bool(block.is_delay and member) for block, member in pairs]
    try:
        plant = Response(*partly_closed(loop, members, is_delayed))
    except IllPosedError:
        return np.zeros(0)
    delays = np.concatenate([np.full(b.shape[0], m, float) for b, m in compress(pairs, is_delayed)])
    poles = np.log(plant.poles[plant.poles != 0] + 0j) if loop.discrete else plant.poles
    top = math.pi if loop.discrete else _BEYOND * max(np.abs(poles).max(), valid_up_to)
    poles = poles[poles.imag >= valid_up_to / 2]
    line = 1j * np.union1d(np.geomspace(valid_up_to / 2, top, _POINTS), poles.imag) - decay
    G = plant(np.exp(line) if loop.discrete else line)
    loop_gain = G * np.exp(-np.outer(line, delays))[:, None]
    gains = np.abs(np.linalg.eigvals(np.nan_to_num(loop_gain))).max(axis=1)
    peaks = np.union1d(local_minima(-gains, _PEAKS), [len(line) - 1]).astype(int)
    peaks = peaks[gains[peaks] >= _LEAST_GAIN]
    # Where the gain is flat, the delay itself brings it down to 1 this far to the right.
    centres = line[peaks] + np.log(gains[peaks]) / delays.max()
    slow = poles[poles.real > -decay]
    nearby = np.r_[centres, line[peaks]][:, None] + 1j * _PHASES / delays.max()
    return np.r_[nearby.ravel(), slow[np.argsort(-slow.real)[:_PEAKS]]]
