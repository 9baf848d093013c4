"""Nonlinear and time-varying members: plain data that `Loop.close` can call."""

from bisect import bisect_right
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np

from .._support.arguments import Array

# A time within this fraction of a step counts as that step, despite rounding.
_ROUNDING = 1e-9
# `Loop.close` takes a finite list of instants, so a pattern is written out this many times.
_REPEATS = 1000


@dataclass(frozen=True, repr=False)
class Curve:
    """The piecewise-linear function through rational points, with the slopes `tails` beyond."""

    v: tuple[Fraction, ...]
    w: tuple[Fraction, ...]
    tails: tuple[float, float]

    @cached_property
    def points(self) -> tuple[Array, Array]:
        return np.array(self.v, dtype=float), np.array(self.w, dtype=float)

    def __call__(self, v: Any) -> Any:
        knots, values = self.points
        below, above = np.minimum(v - knots[0], 0), np.maximum(v - knots[-1], 0)
        return np.interp(v, knots, values) + self.tails[0] * below + self.tails[1] * above

    def slope(self, v: float) -> float:
        knots, values = self.points
        if not 0 < (i := bisect_right(knots, v)) < len(knots):
            return self.tails[bool(i)]
        return float((values[i] - values[i - 1]) / (knots[i] - knots[i - 1]))

    def potential(self, v: float) -> float:
        """Return the function whose gradient this is, taken as 0 at 0."""
        knots = self.points[0]
        grid = np.sort(np.r_[0, v, knots[(knots > min(v, 0)) & (knots < max(v, 0))]])
        return float(np.sign(v) * np.trapezoid(self(grid), grid))

    def __repr__(self) -> str:
        return f"a piecewise-linear function through {len(self.v)} points"


@dataclass(frozen=True, repr=False)
class Curves:
    """One curve for each channel; for a gradient, one for each coordinate."""

    curves: tuple[Curve, ...]

    def __call__(self, v: Any) -> Array:
        return np.array([curve(entry) for curve, entry in zip(self.curves, v, strict=True)])

    def __repr__(self) -> str:
        return f"{len(self.curves)} piecewise-linear functions"


@dataclass(frozen=True, eq=False, repr=False)
class Schedule:
    """A periodic signal. In discrete time it has one value a step, and `times` counts the steps.

    In continuous time it is linear between `times`, which run from 0 to the period, and it jumps
    where a time is repeated.
    """

    times: Array
    values: Array
    dt: float | bool

    @property
    def period(self) -> float:
        return len(self.values) if self.dt else float(self.times[-1])

    def at(self, t: float) -> Any:
        if self.dt:
            return self.values[int(t / self.dt + _ROUNDING) % len(self.values)]
        t %= self.period
        i = min(bisect_right(self.times, t), len(self.times) - 1)
        fraction = (t - self.times[i - 1]) / ((self.times[i] - self.times[i - 1]) or 1)
        return self.values[i - 1] + fraction * (self.values[i] - self.values[i - 1])


class VaryingGain(Schedule):
    """``w = δ(t) v``. Each value is a number, a diagonal or a matrix."""

    def __call__(self, t: float, v: Any) -> Any:
        gain = self.at(t)
        return gain @ np.atleast_1d(v) if np.ndim(gain) == 2 else gain * v

    def __repr__(self) -> str:
        return "a periodic matrix" if self.values.ndim > 1 else "a periodic gain"


class VaryingDelay(Schedule):
    """τ(t), in samples in discrete time."""

    @property
    def longest(self) -> float:
        return float(self.values.max())

    def __call__(self, t: float) -> float:
        return max(float(self.at(t)), 0.0)

    def __repr__(self) -> str:
        return "a periodic delay"


class Instants(list[float]):
    """The sampling instants that follow from repeating `intervals`."""

    def __init__(self, intervals: Any) -> None:
        self.intervals = tuple(map(float, intervals))
        super().__init__(np.cumsum([0.0, *self.intervals * _REPEATS]).tolist())

    def __repr__(self) -> str:
        return f"sampling at the intervals {', '.join(f'{h:.6g}' for h in self.intervals)} in turn"


def curves_of(member: Any, channels: int) -> list[Curve]:
    """Return the curve on each channel of a block, or none if the member is of another kind."""
    curves = [member] if isinstance(member, Curve) else list(getattr(member, "curves", []))
    return curves * (channels // len(curves)) if curves else []
