"""Periodic orbits in continuous time: simulate saturations and their kin, then shoot.

An orbit that is found at one factor is followed down to the least at which it exists.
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
from .functions import functions, is_nonlinear, members
from .stage import MOST_STATES, Goal, Stage, Wanted

# A shape is ψ(v) = a v + b clip(v, low, 1) + c clip(v, -2, 2), as (a, b, c, low). The member is
# lower v + (upper - lower) ψ(v). The last two have a sector, but no slopes, in [0, 1].
_ODD = [(0, 1, 0, -1), (1, -1, 0, -1)]
_LOPSIDED = [(0, 1, 0, -0.125), (0, 1, 0, -1024), (1, -1, 0, -1024)]
_FOLDED = [(0, 2, -1, -1), (1, -2, 1, -1)]
# Each shape starts from this many states, and runs for these steps of this phase of a pole.
_STARTS, _STEPS, _PHASE = 12, 2400, 0.2
# A run is shot from if it comes back to within this share of its size; so many are at most.
_RETURN, _MOST_SHOTS = 0.25, 4
# Newton's method: its steps, its differences, and its goals on the rough and the fine model.
_NEWTON, _DIFFERENCE, _ROUGH, _FINE = 10, 1e-5, 1e-5, 1e-9
# Factors that are simulated, and the first and the least share by which one is then lowered.
_RUNGS, _FIRST_DROP, _LEAST_DROP = 8, 0.2, 4e-3
# Passes around an algebraic loop, on the rough and on the fine model.
_PASSES = 6, 60
# Evaluations of the curves after which no more orbits are sought, and no more are polished. Each
# takes some 20 microseconds, and a loop with no orbit would otherwise use millions.
_SEEKING, _POLISHING = 150_000, 250_000


@dataclass
class _Effort:
    evaluations: int = 0

    @property
    def is_spent(self) -> bool:
        return self.evaluations > _SEEKING or winding_up()


class _Orbit(NamedTuple):
    shape: Array
    state: Array
    period: float


def wanted(goal: Goal) -> Wanted:
    return lambda block: is_nonlinear(block) and not goal.loop.discrete


def sustained_oscillations(goal: Goal) -> Iterator[Counterexample]:
    if len(Stage(goal, is_nonlinear).plant[0]) > MOST_STATES:
        return
    factors = [1.0]
    if goal.grows and goal.ceiling > goal.floor * (1 + _LEAST_DROP):
        factors = np.geomspace(goal.floor, goal.ceiling * (1 - _LEAST_DROP), _RUNGS + 1)[
            1:
        ].tolist()
    elif goal.grows:
        factors = [goal.ceiling]
    effort = _Effort()
    for factor in factors:
        if effort.is_spent:
            return
        model = _Model(goal, factor, effort)
        trails = [_lowered(goal, model, orbit) for orbit in model.orbits()]
        # Near its least factor an orbit may be one of the rough model alone.
        tried = [each for trail in trails for each in trail[:-4:-1] + trail[:-3][::-3]]
        for own, orbit in sorted(tried, key=lambda each: each[0].stage.factor):
            if polished := own.shoot(orbit, fine=True):
                yield own.found(polished)


def _lowered(goal: Goal, model: "_Model", orbit: _Orbit) -> list[tuple["_Model", _Orbit]]:
    trail, drop = [(model, orbit)], _FIRST_DROP
    while goal.grows and drop > _LEAST_DROP and not model.effort.is_spent:
        model = _Model(goal, trail[-1][0].stage.factor * (1 - drop), model.effort, model.units)
        if lower := model.shoot(trail[-1][1]):
            trail.append((model, lower))
        else:
            drop /= 2
    return trail


class _Model:
    """The loop closed at the middle of each range, and driven by what is left of the curves."""

    def __init__(
        self, goal: Goal, factor: float, effort: _Effort, units: Array | None = None
    ) -> None:
        self.effort = effort
        self.stage = stage = Stage(goal, is_nonlinear, factor)
        self.parts, self.ends = functions(stage), [stage.ends(head) for head in stage.heads]
        lower, upper = (stage.gain(end) for end in np.array(self.ends).T)
        self.A, self.B, self.C, self.D = close_gain(stage.plant, (lower + upper) / 2)
        self.span = np.diag(upper - lower)[:, None]
        self.units = np.ones((len(lower), 1)) if units is None else units
        for part in self.parts if units is None else ():
            self.units[part.channels] = np.linalg.norm(self.C[part.channels]) or 1
        poles = np.linalg.eigvals([stage.closed(lower), self.A, stage.closed(upper)])
        self.step = _PHASE / (np.abs(poles.imag).max() or np.median(np.abs(poles)) or 1)

    def _push(self, shape: Array, x: Array, fine: bool = False) -> Array:
        (a, b, c, low), known, u = shape, self.C @ x, None
        for _ in range(_PASSES[fine] if self.D.any() else 1):
            self.effort.evaluations += 1
            v = (known if u is None else known + self.D @ u) / self.units
            bent = b * np.minimum(np.maximum(v, low), 1) + c * np.minimum(np.maximum(v, -2), 2)
            before, u = u, self.span * self.units * ((a - 0.5) * v + bent)
            if before is not None and np.array_equal(before, u):
                break
        assert u is not None
        return u

    def _run(self, shape: Array, x: Array, step: float, count: int) -> Array:
        """Return the states, by an exponential integrator of second order."""
        heed_deadline()
        n, m = self.B.shape
        joined = np.eye(n + 2 * m, k=m)
        joined[:n] = np.c_[self.A, self.B, np.zeros((n, m))] * step
        free, held, ramp = np.split(expm(joined)[:n], [n, n + m], axis=1)
        states = [x]
        for _ in range(count):
            u = self._push(shape, x)
            guess = free @ x + held @ u
            states.append(x := guess + ramp @ (self._push(shape, guess) - u))
        return np.array(states)

    def orbits(self) -> Iterator[_Orbit]:
        """Yield at most one orbit for each shape."""
        shapes: list[tuple[float, ...]] = [*_ODD]
        shapes += [] if any(part.odd for part in self.parts) else _LOPSIDED
        shapes += [] if any(part.sloped for part in self.parts) else _FOLDED
        columns = np.repeat(shapes, _STARTS, axis=0).T
        x = np.random.default_rng(0).standard_normal((len(self.A), columns.shape[1]))
        sizes = np.tile(np.geomspace(2, 200, _STARTS), len(shapes))
        x *= sizes / np.abs(self.C @ x / self.units).max(axis=0)
        late = self._run(columns, x, self.step, _STEPS)[-_STEPS // 4 :][::-1]
        away = np.linalg.norm(late - late[0], axis=1)
        away /= np.maximum.accumulate(away)
        bent = np.abs(self.C @ late[: _STEPS // 8] / self.units).max(axis=(0, 1)) > 1
        dips = (away[1:-1] <= away[:-2]) & (away[1:-1] < away[2:]) & (away[1:-1] < _RETURN) & bent
        shots = [(int(dips[:, run].argmax()) + 1, run) for run in np.flatnonzero(dips.any(axis=0))]
        shots.sort(key=lambda shot: away[shot])
        for shape in range(len(shapes)):
            for lag, run in [shot for shot in shots if shot[1] // _STARTS == shape][:_MOST_SHOTS]:
                guess = _Orbit(columns[:, run], late[0, :, run], lag * self.step)
                if not self.effort.is_spent and (orbit := self.shoot(guess)):
                    yield orbit
                    break

    def _rates(self, shape: Array, x: Array) -> Array:
        heed_deadline()
        return self.A @ x + self.B @ self._push(shape, x[:, None], True)[:, 0]

    def shoot(self, orbit: _Orbit, fine: bool = False) -> _Orbit | None:
        """Close the orbit by Newton's method, whose matrix is always the rough model's."""
        shape, x, period = orbit
        n, count, last = len(x), math.ceil(2 * period / self.step), math.inf
        for _ in range(_NEWTON):
            if self.effort.evaluations > _POLISHING or count > _STEPS:
                return None
            size = float(np.linalg.norm(x))
            nudged = x[:, None] + _DIFFERENCE * size * np.eye(n, n + 1, 1)
            path = self._run(shape, nudged, period / count, count)
            moving = np.ptp(self.C @ path[..., :1] / self.units, axis=0).max() > 1 / 2
            if not (moving and np.isfinite(path).all()):
                return None
            end = path[-1, :, 0]
            jacobian = (path[-1, :, 1:] - end[:, None]) / (_DIFFERENCE * size) - np.eye(n)
            if fine:
                options = {"rtol": _FINE / 100, "atol": _FINE / 100 * size}
                with using_lsoda():
                    ran = solve_ivp(
                        lambda t, x: self._rates(shape, x), (0, period), x, "LSODA", **options
                    )
                end = ran.y[:, -1]
            if (miss := float(np.linalg.norm(end - x)) / size) < (_FINE if fine else _ROUGH):
                return _Orbit(shape, x, period)
            if not miss < 2 * last:
                return None
            bordered = np.r_[
                np.c_[jacobian, self._rates(shape, end)], [[*self._rates(shape, x), 0]]
            ]
            change = np.linalg.lstsq(bordered, np.r_[x - end, 0])[0]
            if abs(change[n]) > period / 2:
                return None
            x, period, last = x + change[:n], period + float(change[n]), miss
        return None

    def found(self, orbit: _Orbit) -> Counterexample:
        a, b, c, low = map(Fraction, orbit.shape.tolist())
        knots = sorted({low, Fraction(0), Fraction(1), *(map(Fraction, (-2, 2)) if c else ())})
        bent = [a * v + b * min(max(v, low), 1) + c * min(max(v, -2), 2) for v in knots]
        curves = []
        for part in self.parts:
            ends, unit = self.ends[part.group], Fraction(self.units[part.channels[0], 0])
            lower, upper = map(Fraction, ends)
            w = (unit * (lower * v + (upper - lower) * y) for v, y in zip(knots, bent, strict=True))
            curves.append(Curve(tuple(unit * v for v in knots), tuple(w), (ends[int(a)],) * 2))
        return self.stage.found(members(self.parts, curves), orbit.state, float(orbit.period))
