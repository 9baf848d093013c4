"""Limit cycles in continuous time: simulate saturations and dead zones, then use shooting.

An orbit that is found at one factor is continued down to the least factor at which it exists. The
*rough* model is a fixed-step simulation, and the *fine* one an adaptive integration.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from ..._support.arguments import Array
from ..._support.deadline import heed_deadline, winding_up
from ..._support.lsoda import using_lsoda
from ...lti.connect import close_gain
from ..counterexample import Counterexample
from ..members import Curve
from .curves import functions, members
from .partly_closed import PartlyClosedLFT

# A shape is ψ(v) = a v + b clip(v, low, 1) + c clip(v, -2, 2), as (a, b, c, low). The member is
# lower v + (upper - lower) ψ(v). These are a saturation and a dead zone.
_ODD = [(0, 1, 0, -1), (1, -1, 0, -1)]
# These shapes have unequal limits, which a block that is odd does not allow.
_UNEVEN = [(0, 1, 0, -0.125), (0, 1, 0, -1024), (1, -1, 0, -1024)]
# These shapes lie in the sector [0, 1], but their slopes do not.
_FOLDED = [(0, 2, -1, -1), (1, -2, 1, -1)]
# Each shape starts from this many states, whose sizes span two decades.
_STARTS = 12
# A step is this many radians of the fastest oscillation, which a second-order method resolves.
_PHASE = 0.2
# A run has this many steps, about 75 periods, for its transient to die out.
_STEPS = 2400
# A run is a start for shooting if it comes back to within this fraction of its size.
_RETURN = 0.25
# The runs of one shape mostly end on one orbit, so only this many of them are shot from.
_MOST_SHOTS = 4
# Shooting gives up after this many steps of Newton's method.
_NEWTON_STEPS = 10
# The step of shooting's finite differences, and the miss that closes the rough model's orbit.
_ROUGH = 1e-5
# The fine model's orbit has to close this well, to pass the check.
_FINE = 1e-9
# This many factors are simulated, between the proved one and the linear limit.
_FACTORS = 8
# Continuation first lowers the factor by this fraction, and halves that after each failure.
_FIRST_DROP = 0.2
# Continuation ends at this fraction, near the fold where the orbit vanishes.
_LEAST_DROP = 4e-3
# Passes around an algebraic loop, on the rough and on the fine model.
_PASSES = 6, 60
# No more orbits are sought after this many evaluations of the curves.
_MOST_SEEKING = 150_000
# The orbits found are refined until this many evaluations have been used.
_MOST_EVALUATIONS = 250_000


@dataclass
class _Effort:
    evaluations: int = 0

    @property
    def is_exhausted(self) -> bool:
        return self.evaluations > _MOST_SEEKING or winding_up()


class _LimitCycle(NamedTuple):
    shape: Array
    state: Array
    period: float


def sustained_oscillations(lft: PartlyClosedLFT) -> Iterator[Counterexample]:
    target = lft.target
    factors = [1.0]
    if target.is_margin and target.ceiling > target.floor * (1 + _LEAST_DROP):
        highest = target.ceiling * (1 - _LEAST_DROP)
        factors = np.geomspace(target.floor, highest, _FACTORS + 1)[1:].tolist()
    elif target.is_margin:
        factors = [target.ceiling]
    effort = _Effort()
    for factor in factors:
        if effort.is_exhausted:
            return
        simulator = _Simulator(lft.at(factor), effort)
        histories = [simulator.continued(orbit) for orbit in simulator.orbits()]
        # Near its least factor an orbit may exist in the rough model alone, so the last three are
        # tried, and then every third.
        tried = [each for history in histories for each in history[:-4:-1] + history[:-3][::-3]]
        for simulator, orbit in sorted(tried, key=lambda each: each[0].lft.factor):
            if closed := simulator.shoot(orbit, fine=True):
                yield simulator.example(closed)


class _Simulator:
    """The loop closed at the middle of each range, and driven by what is left of the curves."""

    def __init__(self, lft: PartlyClosedLFT, effort: _Effort, units: Array | None = None) -> None:
        """`units` hold the value of v that counts as 1 in a shape, for each channel."""
        self.lft, self.effort = lft, effort
        self.parts, self.ends = functions(lft), [lft.ends(block) for block in lft.open_blocks]
        lower, upper = (lft.gain(end) for end in np.array(self.ends).T)
        self.A, self.B, self.C, self.D = close_gain(lft.plant, (lower + upper) / 2)
        self.span = np.diag(upper - lower)[:, None]
        self.units = np.ones((len(lower), 1)) if units is None else units
        for part in self.parts if units is None else ():
            self.units[part.channels] = np.linalg.norm(self.C[part.channels]) or 1
        poles = np.linalg.eigvals([lft.closed_A(lower), self.A, lft.closed_A(upper)])
        self.step = _PHASE / (np.abs(poles.imag).max() or np.median(np.abs(poles)) or 1)

    def _nonlinear_input(self, shape: Array, x: Array, fine: bool = False) -> Array:
        """Return w less its linear part, iterating around an algebraic loop if there is one."""
        (a, b, c, low), known, u = shape, self.C @ x, None
        for _ in range(_PASSES[fine] if self.D.any() else 1):
            self.effort.evaluations += 1
            v = (known if u is None else known + self.D @ u) / self.units
            saturated = b * np.minimum(np.maximum(v, low), 1) + c * np.minimum(np.maximum(v, -2), 2)
            before, u = u, self.span * self.units * ((a - 0.5) * v + saturated)
            if before is not None and np.array_equal(before, u):
                break
        assert u is not None
        return u

    def _run(self, shape: Array, x: Array, step: float, count: int) -> Array:
        """Return the states, by an exponential integrator of second order."""
        heed_deadline()
        n, m = self.B.shape
        augmented = np.eye(n + 2 * m, k=m)
        augmented[:n] = np.c_[self.A, self.B, np.zeros((n, m))] * step
        free, held, ramp = np.split(expm(augmented)[:n], [n, n + m], axis=1)
        states = [x]
        for _ in range(count):
            u = self._nonlinear_input(shape, x)
            guess = free @ x + held @ u
            states.append(x := guess + ramp @ (self._nonlinear_input(shape, guess) - u))
        return np.array(states)

    def orbits(self) -> Iterator[_LimitCycle]:
        """Yield at most one orbit for each shape."""
        shapes: list[tuple[float, ...]] = [*_ODD]
        shapes += [] if any(part.odd for part in self.parts) else _UNEVEN
        shapes += [] if any(part.sloped for part in self.parts) else _FOLDED
        columns = np.repeat(shapes, _STARTS, axis=0).T
        x = np.random.default_rng(0).standard_normal((len(self.A), columns.shape[1]))
        sizes = np.tile(np.geomspace(2, 200, _STARTS), len(shapes))
        x *= sizes / np.abs(self.C @ x / self.units).max(axis=0)
        backwards = self._run(columns, x, self.step, _STEPS)[-_STEPS // 4 :][::-1]
        distance = np.linalg.norm(backwards - backwards[0], axis=1)
        distance /= np.maximum.accumulate(distance)
        saturated = np.abs(self.C @ backwards[: _STEPS // 8] / self.units).max(axis=(0, 1)) > 1
        inner = distance[1:-1]
        dips = (inner <= distance[:-2]) & (inner < distance[2:]) & (inner < _RETURN) & saturated
        shots = [(int(dips[:, run].argmax()) + 1, run) for run in np.flatnonzero(dips.any(axis=0))]
        shots.sort(key=lambda shot: distance[shot])
        for shape in range(len(shapes)):
            for lag, run in [shot for shot in shots if shot[1] // _STARTS == shape][:_MOST_SHOTS]:
                guess = _LimitCycle(columns[:, run], backwards[0, :, run], lag * self.step)
                if not self.effort.is_exhausted and (orbit := self.shoot(guess)):
                    yield orbit
                    break

    def continued(self, orbit: _LimitCycle) -> list[tuple["_Simulator", _LimitCycle]]:
        """Follow an orbit to lower and lower factors, if the question is a margin."""
        history, drop = [(self, orbit)], _FIRST_DROP
        while self.lft.target.is_margin and drop > _LEAST_DROP and not self.effort.is_exhausted:
            last, orbit = history[-1]
            lower = _Simulator(self.lft.at(last.lft.factor * (1 - drop)), self.effort, self.units)
            if closed := lower.shoot(orbit):
                history.append((lower, closed))
            else:
                drop /= 2
        return history

    def shoot(self, orbit: _LimitCycle, fine: bool = False) -> _LimitCycle | None:
        """Close the orbit by Newton's method, whose matrix is always the rough model's."""
        shape, x, period = orbit

        def rates(t: float, x: Array) -> Array:
            heed_deadline()
            return self.A @ x + self.B @ self._nonlinear_input(shape, x[:, None], True)[:, 0]

        n, count, last = len(x), math.ceil(2 * period / self.step), math.inf
        for _ in range(_NEWTON_STEPS):
            if self.effort.evaluations > _MOST_EVALUATIONS or count > _STEPS:
                return None
            size = float(np.linalg.norm(x))
            nudged = x[:, None] + _ROUGH * size * np.eye(n, n + 1, 1)
            path = self._run(shape, nudged, period / count, count)
            moving = np.ptp(self.C @ path[..., :1] / self.units, axis=0).max() > 1 / 2
            if not (moving and np.isfinite(path).all()):
                return None
            end = path[-1, :, 0]
            jacobian = (path[-1, :, 1:] - end[:, None]) / (_ROUGH * size) - np.eye(n)
            if fine:
                options = {"rtol": _FINE / 100, "atol": _FINE / 100 * size}
                with using_lsoda():
                    end = solve_ivp(rates, (0, period), x, "LSODA", **options).y[:, -1]
            if (miss := float(np.linalg.norm(end - x)) / size) < (_FINE if fine else _ROUGH):
                return _LimitCycle(shape, x, period)
            if not miss < 2 * last:
                return None
            bordered = np.r_[np.c_[jacobian, rates(period, end)], [[*rates(0, x), 0]]]
            change = np.linalg.lstsq(bordered, np.r_[x - end, 0])[0]
            if abs(change[n]) > period / 2:
                return None
            x, period, last = x + change[:n], period + float(change[n]), miss
        return None

    def example(self, orbit: _LimitCycle) -> Counterexample:
        a, b, c, low = map(Fraction, orbit.shape.tolist())
        knots = sorted({low, Fraction(0), Fraction(1), *(map(Fraction, (-2, 2)) if c else ())})
        psi = [a * v + b * min(max(v, low), 1) + c * min(max(v, -2), 2) for v in knots]
        curves = []
        for part in self.parts:
            ends, unit = self.ends[part.group], Fraction(self.units[part.channels[0], 0])
            lower, upper = map(Fraction, ends)
            w = (unit * (lower * v + (upper - lower) * y) for v, y in zip(knots, psi, strict=True))
            curves.append(Curve(tuple(unit * v for v in knots), tuple(w), (ends[int(a)],) * 2))
        return self.lft.example(members(self.parts, curves), orbit.state, float(orbit.period))
