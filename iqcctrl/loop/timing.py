"""Delays that vary and samplers, as systems that python-control can simulate.

Its simulations keep no history, so each member keeps its own in extra states.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import control as ct
import numpy as np

from .._support.arguments import Array, entries, is_number, nonnegative, real_array
from .._support.limits import MOST_STATES
from ..blocks import Block, Delay, Sampling

# A continuous past is kept as this many polynomial pieces, which resolves a few oscillations.
_PIECES = 8
# Each has this many coefficients; a higher degree would make the simulation stiff.
_COEFFICIENTS = 6
# A hold tracks its next sample at this rate over the time left, so the error falls like its cube.
_PURSUIT = 3
# This fraction of the interval is added to the time left, to keep that rate finite.
_LATE = 1e-4
# The first sample has only that time, so it is tracked at this rate, which leaves an error of e⁻²⁰.
_FIRST_PURSUIT = 20
# A time within this fraction of a step or a period counts as that step, despite rounding.
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Timed:
    """A member with `order` states for each channel. Both functions take (t, states, v)."""

    order: int
    update: Callable[[float, Array, Array], Array]
    output: Callable[[float, Array, Array], Array]


def timed_member(name: str, block: Block, member: Any, dt: float | bool | None) -> Timed | None:
    """Return the member if it is a delay's τ(t), or a sampler's period or instants."""
    if not isinstance(block, Delay) or block.lti or isinstance(member, ct.InputOutputSystem):
        return None
    if isinstance(block, Sampling):
        interval = _intervals(name, member, bool(dt))
        return interval and (_stepped_hold(interval, float(dt)) if dt else _hold(interval))
    if not callable(member):
        return None

    # A counterexample says how far it goes, which for a margin is beyond the block.
    block = block._replace(max_delay=getattr(member, "longest", block.max_delay))

    def age(t: float) -> float:
        value = nonnegative(f"{name}({t:g})", member(t))
        if value > block.max_delay * (1 + _ROUNDING) or (dt and not value.is_integer()):
            whole = "a whole number of samples " * bool(dt)
            raise ValueError(f"{name}({t:g}) is {value:g}; return {whole}up to {block.max_delay:g}")
        return value

    age(0.0)  # fail now, not deep inside a simulation
    if dt and block.max_delay * block.size > MOST_STATES:
        raise ValueError(f"{name} needs more than {MOST_STATES} states; use a longer sample time")
    if dt or not block.max_delay:
        return _register(age, int(block.max_delay))
    return _transport(age, block.max_delay)


def _register(age: Callable[[float], float], length: int) -> Timed:
    return Timed(
        length,
        lambda t, past, v: np.r_[v[None], past][:-1],
        lambda t, past, v: np.r_[v[None], past][int(age(t))],
    )


def _transport(age: Callable[[float], float], length: float) -> Timed:
    """Carry the past through pieces in Legendre's basis: an upwind Galerkin method."""
    k = np.arange(_COEFFICIENTS)
    speed = (2 * k + 1) * _PIECES / length
    own = speed[:, None] * np.where(k[:, None] > k, -((-1.0) ** (k[:, None] - k)), -1.0)
    entry = speed * (-1.0) ** k
    A = np.kron(np.eye(_PIECES), own) + np.kron(np.eye(_PIECES, k=-1), np.outer(entry, k >= 0))
    B = np.r_[entry, np.zeros(len(A) - len(entry))]

    def output(t: float, past: Array, v: Array) -> Array:
        if not (place := age(t) / length * _PIECES):
            return v
        piece = min(int(place), _PIECES - 1)
        coefficients = past[piece * _COEFFICIENTS : (piece + 1) * _COEFFICIENTS]
        return np.asarray(np.polynomial.legendre.legval(2 * (place - piece) - 1, coefficients))

    return Timed(len(A), lambda t, past, v: A @ past + np.outer(B, v), output)


#: Takes a time, and returns the number of the last sample, its instant and that of the next.
Intervals = Callable[[float], tuple[int, float, float]]


def _intervals(name: str, member: Any, discrete: bool) -> Intervals | None:
    """Read a period or a list of instants. A period of 0 never holds, and gives None."""
    if callable(member) or (not is_number(member) and entries(member) is None):
        raise TypeError(f"{name} must be a sampling period, or a list of sampling instants")
    given = real_array(name, member).ravel()
    if discrete and (given % 1).any():
        raise ValueError(f"{name} counts steps in discrete time; give whole numbers")
    if is_number(member):
        period = nonnegative(name, member)

        def periodic(t: float) -> tuple[int, float, float]:
            count = math.floor(t / period + _ROUNDING)
            return count, count * period, (count + 1) * period

        return periodic if period else None
    if not len(given) or given[0] != 0 or (np.diff(given) <= 0).any():
        raise ValueError(f"{name} must be increasing sampling instants, the first of them 0")
    ends = np.r_[given, math.inf]

    def listed(t: float) -> tuple[int, float, float]:
        count = max(int(np.searchsorted(given, t, "right")) - 1, 0)
        return count, ends[count], ends[count + 1]

    return listed


def _stepped_hold(interval: Intervals, dt: float) -> Timed:
    def output(t: float, held: Array, v: Array) -> Array:
        step = round(t / dt)
        return v if interval(step)[1] == step else held[0]

    return Timed(1, lambda t, held, v: output(t, held, v)[None], output)


def _hold(interval: Intervals) -> Timed:
    """Two states take turns: one holds, while the other closes in on the next sample."""

    def starting(t: float) -> bool:
        return t < _LATE * interval(0.0)[2]

    def update(t: float, held: Array, v: Array) -> Array:
        count, start, end = interval(t)
        rates = np.zeros((2, 1))
        rates[(count + 1) % 2] = _PURSUIT / (end - t + _LATE * (end - start))
        if starting(t):
            rates[0] = _FIRST_PURSUIT / (_LATE * end)
        return rates * (v - held)

    return Timed(2, update, lambda t, held, v: v if starting(t) else held[interval(t)[0] % 2])
