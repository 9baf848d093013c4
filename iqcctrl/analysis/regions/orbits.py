"""What becomes of one start. Only what the simulation shows counts as a failure.

An orbit that is still on its way when the simulation ends has no fate, however far out it is.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.integrate import LSODA
from scipy.linalg import eig

from ..._support.arguments import Array
from ..._support.deadline import heed_deadline
from ..._support.lsoda import using_lsoda
from .vector_field import VectorField, levels

Fate = Literal["diverges", "settles elsewhere", "keeps oscillating"]

#: An orbit that has grown by this factor, and not at a falling rate, diverges.
ESCAPED = 1e8
# Growth like a power of time can be an integrator chain's overshoot, so it needs this factor.
_ESCAPED_SLOWLY = 1e40
# The rate of growth is compared between the last two rises by this factor.
_RISE = 1e3
# The rate is not falling if the last rise took at most this many times as long as the one before.
_SLOWING = 1.5
# An orbit that has grown by `_RISE` also diverges if a state's last this many peaks each doubled.
_SWINGS = 4
# A simulation ends after this many evaluations of the loop's equations.
_MOST_EVALUATIONS = 20_000
# In discrete time it also ends after this many times the time in which small signals die out.
_PATIENCE = 100
# In continuous time a slow drift costs few steps, so this multiple of that time is allowed.
_LONG_PATIENCE = 1e10
# An attractor is tested by restarting from this fraction of the last state.
_PULLED_IN = 0.95
# Two stretches of an orbit agree if each state's range does, to this fraction of its size.
_SAME_RANGE = 0.005
# A state this small, relative to the proved region, counts as zero.
_NEGLIGIBLE = 1e-3
# A sum that cancels to this fraction of its terms is zero but for rounding.
_ROUNDING = 1e-13
# An unstable mode is seen in an orbit only if its logarithm has had time to rise by this much.
_VISIBLE_GROWTH = 0.05


@dataclass(frozen=True, eq=False)
class Trajectory:
    """The states of one simulation, a row for each time, and their sizes √(xᵀQx)."""

    times: Array
    states: Array
    sizes: Array

    def ranges(self, first: float, last: float) -> Array:
        """Return each state's least and greatest value between two fractions of the whole time."""
        ends = self.times[-1] * np.array([first, last])
        inside = self.states[(ends[0] <= self.times) & (self.times <= ends[1])]
        at_ends = np.transpose([np.interp(ends, self.times, x) for x in self.states.T])
        states = np.r_[inside, at_ends]
        return np.array([states.min(axis=0), states.max(axis=0)])


def fate(field: VectorField, start: Array, Q: Array) -> Fate | None:
    """Return how `start` is seen to fail; None if it enters ``xᵀQx <= 1`` or nothing is seen."""
    end = field.steps * field.step * (_PATIENCE if field.discrete else _LONG_PATIENCE)
    orbit = _simulated(field, start, Q, end)
    if not orbit.sizes[-1] > 1 or len(orbit.times) < 2:
        return None
    if _has_escaped(orbit.times, orbit.sizes) or _swings_out(orbit) or _mode_grows(field, orbit):
        return "diverges"
    scales = np.diag(Q) ** -0.5
    if field.piecewise_linear and _is_at_rest(field, orbit.states[-1], scales):
        return "settles elsewhere"
    last = orbit.ranges(3 / 4, 1)
    tolerance = _SAME_RANGE * np.maximum(np.abs(last).max(axis=0), _NEGLIGIBLE * scales)
    if (np.abs(orbit.ranges(1 / 2, 3 / 4) - last) > tolerance).any():
        return None
    # A slow approach looks steady too, but it does not come back out when it is pulled in.
    again = _simulated(field, _PULLED_IN * orbit.states[-1], Q, orbit.times[-1] / 2)
    if not again.sizes[-1] > 1 or (np.abs(again.ranges(1 / 2, 1) - last) > 2 * tolerance).any():
        return None
    return "settles elsewhere" if (last[1] - last[0] <= tolerance).all() else "keeps oscillating"


def _steps(field: VectorField, start: Array, Q: Array) -> Iterator[tuple[float, Array]]:
    if field.discrete:
        for count in range(1, _MOST_EVALUATIONS):
            yield count, (start := field(start[None])[0])
        return
    accuracy = {"rtol": 1e-7, "atol": 1e-9 * np.diag(Q) ** -0.5, "first_step": field.step / 100}
    solver = LSODA(lambda t, x: field(x[None])[0], 0, start, math.inf, **accuracy)
    while solver.nfev < _MOST_EVALUATIONS and solver.step() is None:
        yield solver.t, solver.y


@using_lsoda()
def _simulated(field: VectorField, start: Array, Q: Array, end: float) -> Trajectory:
    """Simulate until entry or escape, or `end`; a continuous orbit grown by `_RISE` goes on."""
    times, states, sizes = [0.0], [start], [math.sqrt(levels(start[None], Q)[0])]
    next_test = ESCAPED * sizes[0]
    for time, state in _steps(field, start, Q):
        heed_deadline()
        times.append(time)
        states.append(state)
        sizes.append(math.sqrt(abs(state @ Q @ state)))
        if not sizes[-1] > 1 or (time >= end and (field.discrete or sizes[-1] < _RISE * sizes[0])):
            break
        if sizes[-1] >= next_test:
            next_test = 10 * sizes[-1]
            if _has_escaped(np.array(times), np.array(sizes)):
                break
        if time > _ESCAPED_SLOWLY * end:
            break
    return Trajectory(np.array(times), np.array(states), np.array(sizes))


def _has_escaped(times: Array, sizes: Array) -> bool:
    """Whether the orbit is far out and grows exponentially or faster, or is very far out."""
    peaks = np.log(np.maximum.accumulate(sizes) / sizes[0])
    if sizes[-1] < sizes.max() or not math.log(ESCAPED) <= peaks[-1] < math.log(_ESCAPED_SLOWLY):
        return bool(sizes[-1] >= _ESCAPED_SLOWLY * sizes[0])
    before, last = np.diff(np.interp(peaks[-1] - math.log(_RISE) * np.r_[2, 1, 0], peaks, times))
    return bool(last <= _SLOWING * before)


def _swings_out(orbit: Trajectory) -> bool:
    """Whether a state's peaks keep doubling to the end, as in a saturated triple integrator."""
    for state in orbit.states.T:
        crossings = np.flatnonzero(np.diff(np.sign(state))) + 1
        if len(crossings) > _SWINGS + 1:
            peaks = np.maximum.reduceat(np.abs(state), crossings)[-_SWINGS - 2 : -1]
            doubling = (peaks[1:] >= 2 * peaks[:-1]).all()
            if doubling and orbit.sizes[crossings[-2] :].max() >= _RISE * orbit.sizes[0]:
                return True
    return False


def _mode_grows(field: VectorField, orbit: Trajectory) -> bool:
    """Whether an unstable mode of the large-signal dynamics grows at about its own rate.

    That shows a slowly growing oscillation behind a saturation long before it has escaped.
    """
    far = np.diag(ESCAPED * np.abs(orbit.states).max(axis=0) + np.finfo(float).tiny)
    A, mirrored = (field(side).T / np.diag(side) for side in (far, -far))
    if not (np.isfinite(A).all() and np.allclose(A, mirrored)):
        return False
    poles, left, _ = eig(A, left=True)
    rates = np.log(np.abs(poles) + np.finfo(float).tiny) if field.discrete else poles.real
    middle = len(orbit.times) // 2
    expected = rates * (orbit.times[-1] - orbit.times[middle])
    before, after = np.abs(orbit.states[[middle, -1]] @ left.conj()) + np.finfo(float).tiny
    seen = np.log(after / before)
    return bool(((expected > _VISIBLE_GROWTH) & (np.abs(seen - expected) < expected / 3)).any())


def _is_at_rest(field: VectorField, state: Array, scales: Array) -> bool:
    """Whether `state` is an equilibrium. One on a flat piece would fail the test by restart."""
    change = field(state[None])[0] - field.discrete * state
    return bool((np.abs(change) <= _ROUNDING * (np.abs(state) + scales) @ np.abs(field.A)).all())
