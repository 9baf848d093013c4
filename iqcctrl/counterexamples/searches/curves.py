"""The scalar functions in the open blocks, and curves for them through an orbit in rationals.

The signal u is what is left of w beside a linear part: ``u = w - K v``, for a diagonal gain K.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any

import numpy as np

from ..._support.arguments import Array
from ..._support.wide import exact
from ...blocks import Block, Gradient, SectorBounded, SlopeRestricted
from ...lti.connect import feed_back_exactly
from ..counterexample import Counterexample
from ..members import Curve, Curves
from .partly_closed import PartlyClosedLFT

# Sweeps over the channels in search of an equilibrium; one is enough for a single channel.
_SWEEPS = 50
# A curve is continued this far beyond its points, so that an equilibrium lies on it.
_FAR = 1e6
# There the curve has this fraction of its mean slope, which keeps it increasing and in its class.
_FAR_SLOPE = 1e-3


@dataclass(frozen=True)
class Function:
    """One scalar function, and every channel on which it is evaluated."""

    group: int
    channels: list[int]
    #: Its slopes are bounded, and not just its sector.
    sloped: bool
    odd: bool


def is_nonlinear(block: Block) -> bool:
    """Only these very types: a subclass may be a smaller class, or one known function."""
    return type(block) in (SlopeRestricted, SectorBounded, Gradient) and block.width > 0


def functions(lft: PartlyClosedLFT) -> list[Function]:
    """A gradient is taken to be that of a sum of functions of one coordinate each."""
    parts = []
    for number, (group, block) in enumerate(zip(lft.groups, lft.open_blocks, strict=True)):
        count = 1 if getattr(block, "repeated", False) else block.size
        channels = [channel for index in group for channel in lft.channels[index][0]]
        sloped, odd = not isinstance(block, SectorBounded), block.odd
        parts += [Function(number, channels[i::count], sloped, odd) for i in range(count)]
    return parts


def members(parts: Sequence[Function], curves: Sequence[Curve]) -> list[Any]:
    """Return a member for each group, given a curve for each function."""
    groups: dict[int, list[Curve]] = {}
    for part, curve in zip(parts, curves, strict=True):
        groups.setdefault(part.group, []).append(curve)
    return [each[0] if len(each) == 1 else Curves(tuple(each)) for each in groups.values()]


def centred(u: Array, v: Array, dc_gain: Array) -> Array:
    """Return u less its value at an equilibrium on the curves through the points (v, u).

    `dc_gain` is the steady-state gain from u to v.
    """
    curves = []
    for inputs, outputs in zip(v.T, u.T, strict=True):
        order = np.argsort(inputs)
        knots, values = inputs[order], outputs[order]
        run, rise = _FAR * np.ptp(knots), _FAR * _FAR_SLOPE * (values[-1] - values[0])
        knots = np.r_[knots[0] - run, knots, knots[-1] + run]
        curves.append((knots, np.r_[values[0] - rise, values, values[-1] + rise]))
    equilibrium = u.mean(axis=0)
    for _ in range(_SWEEPS):
        for i, (knots, values) in enumerate(curves):
            others = dc_gain[i] @ equilibrium - dc_gain[i, i] * equilibrium[i]
            equilibrium[i] = np.interp(others, knots - dc_gain[i, i] * values, values)
    return u - equilibrium


def _fractions(column: Any) -> tuple[Fraction, ...]:
    return tuple(Fraction(int(entry.p), int(entry.q)) for entry in column.entries())


def exact_orbit(lft: PartlyClosedLFT, anchors: Array, u: Array) -> Counterexample | None:
    """Take u as exact, and solve for the periodic state that it drives; K is diag(`anchors`)."""
    gains = {index: np.diag(anchors[w]) for index, (w, _) in lft.channels.items()}
    plant, member = lft.target.loop.matrices(False), lft.members_as_system(gains)
    driven, read = member[3].shape
    # The inputs of the two systems are (w, v), and their outputs (v, w - u).
    inputs_by_step = np.zeros((len(u), driven + read, 1))
    inputs_by_step[:, lft.w, 0] = u
    try:
        A, B, C, D = feed_back_exactly(plant, member)
        drives, state = [exact(drive) for drive in inputs_by_step], exact(np.zeros((A.nrows(), 1)))
        for drive in drives:
            state = A * state + B * drive
        start = (exact(np.eye(A.nrows()) * bool(lft.dt)) - A ** len(u)).solve(state)
    except ZeroDivisionError:
        return None
    state, samples = start, []
    for drive in drives:
        outputs = _fractions(C * state + D * drive)
        w = [a + b for a, b in zip(outputs[read:], _fractions(drive)[:driven], strict=True)]
        samples.append((*w, *outputs[:read]))
        state = A * state + B * drive
    parts, curves = functions(lft), []
    for part in parts:
        points = {Fraction(0): Fraction(0)}
        for channel in part.channels:
            points |= {row[driven + lft.v[channel]]: row[lft.w[channel]] for row in samples}
        if part.odd:
            points |= {-v: -w for v, w in points.items()}
        knots, tail = sorted(points), float(anchors[part.channels[0]])
        curves.append(Curve(tuple(knots), tuple(points[v] for v in knots), (tail, tail)))
    rational = _fractions(start)
    example = lft.example(members(parts, curves), np.zeros(len(rational)), len(u) * bool(lft.dt))
    orbit = rational, tuple(row[:driven] for row in samples)
    return replace(example, initial_state=np.array(rational, dtype=float), _orbit=orbit)
