"""From an orbit in floats to one in rationals, and the curves through its points."""

from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np

from ..._support.arguments import Array
from ..._support.wide import exact
from ...lti.connect import feed_back_exactly
from ..counterexample import Counterexample
from ..members import Curve
from .functions import functions, members
from .partly_closed import PartlyClosedLFT

# Sweeps over the channels in search of an equilibrium; one is enough for a single channel.
_SWEEPS = 50
# A curve is continued this far beyond its points, so that an equilibrium lies on it.
_FAR = 1e6
# It has this fraction of its mean slope there, which keeps it increasing and inside its class.
_GENTLY = 1e-3


def centred(u: Array, v: Array, steady: Array) -> Array:
    """Return u less its value at an equilibrium on the curves through the points (v, u)."""
    curves = []
    for inputs, outputs in zip(v.T, u.T, strict=True):
        order = np.argsort(inputs)
        knots, values = inputs[order], outputs[order]
        run, rise = _FAR * np.ptp(knots), _FAR * _GENTLY * (values[-1] - values[0])
        knots = np.r_[knots[0] - run, knots, knots[-1] + run]
        curves.append((knots, np.r_[values[0] - rise, values, values[-1] + rise]))
    rest = u.mean(axis=0)
    for _ in range(_SWEEPS):
        for i, (knots, values) in enumerate(curves):
            others = steady[i] @ rest - steady[i, i] * rest[i]
            rest[i] = np.interp(others, knots - steady[i, i] * values, values)
    return u - rest


def _fractions(column: Any) -> tuple[Fraction, ...]:
    return tuple(Fraction(int(entry.p), int(entry.q)) for entry in column.entries())


def exact_orbit(lft: PartlyClosedLFT, anchors: Array, u: Array) -> Counterexample | None:
    """Take ``w = anchors v + u`` as exact, and solve for the periodic state that it drives."""
    gains = {index: np.diag(anchors[w]) for index, (w, _) in lft.places.items()}
    plant, member = lft.target.loop.matrices(False), lft.closure(gains)
    driven, read = member[3].shape
    # The inputs of the two systems are (w, v), and their outputs (v, w - u).
    pushes = np.zeros((len(u), driven + read, 1))
    pushes[:, lft.w, 0] = u
    try:
        A, B, C, D = feed_back_exactly(plant, member)
        pushed, state = [exact(push) for push in pushes], exact(np.zeros((A.nrows(), 1)))
        for push in pushed:
            state = A * state + B * push
        start = (exact(np.eye(A.nrows()) * bool(lft.dt)) - A ** len(u)).solve(state)
    except ZeroDivisionError:
        return None
    state, samples = start, []
    for push in pushed:
        outputs = _fractions(C * state + D * push)
        w = [a + b for a, b in zip(outputs[read:], _fractions(push)[:driven], strict=True)]
        samples.append((*w, *outputs[:read]))
        state = A * state + B * push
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
    found = lft.found(members(parts, curves), np.zeros(len(rational)), len(u) * bool(lft.dt))
    orbit = rational, tuple(row[:driven] for row in samples)
    return replace(found, initial_state=np.array(rational, dtype=float), _orbit=orbit)
