"""The multiplier step, and the tuning of a controller together with its multipliers.

Both minimise ``-Σ log det S(ω) - urge · log(strength)`` for a growing urge, where S is the slack of
the frequency-domain inequality. So the weights leave room at every frequency for the next H∞ step.
Those of a proof may be tight at all of them.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from .._support.deadline import heed_deadline, winding_up
from .barrier import Barrier, Point
from .newton import Newton, Walls
from .scalings import BLENDS
from .slack import Samples, Slack
from .systems import AXIS, closed, distinct_poles, modal, surviving
from .trial import Trial

# The spacing of the fine grid, as `Contour.grid` takes it, and one in how many are solved for.
_SPACING, _THINNING = 0.14, 5
# The lowest frequency, as a share of the next; at zero the plant may be infinite.
_NEARLY_ZERO = 0.01
# The grid is laid again when a pole comes within this factor of its last finite frequency.
_HEADROOM = 10
# Around a suspected dip the fine grid gets these points, so many times over.
_BETWEEN, _ZOOMS = np.array([-2, -1, 1, 2]) / 3, 3
# The barrier holds back about 1 / urge of the strength, and these are shares of that. A round ends
# when a step gains less than the first. An urge gets another round while a round gains the second.
# A frequency is taken in if leaving it out gains the third.
_SETTLED, _STILL_GAINING, _MISSED = 0.02, 0.7, 0.5
_MOST_STEPS, _MOST_ROUNDS = 7, 4
# Tuning may make the closed loop this much faster than it was.
_STIFFER = 5.0


def centred(trial: Trial, urges: Sequence[float], tune: bool = False) -> Trial:
    """Improve the weights; with `tune`, the controller too.

    If nothing is found, the trial comes back with a strength of zero.
    """
    best = replace(trial, strength=0.0)
    with surviving():
        for found in _rounds(trial, urges, _walls(trial) if tune else None):
            best = found if found.strength > best.strength else best
    return best


def measured(trial: Trial) -> Trial:
    """Return the trial with the strength that its multipliers give its controller."""
    slack = _Grid(trial).fine.slack(trial.scalings.weights, trial.controller)
    return replace(trial, strength=slack.limit(trial.strength or 1.0, trial.scalings.strongest))


def _walls(trial: Trial) -> Walls:
    poles = np.linalg.eigvals(trial.loop[0])
    if not len(poles):
        return 0.0, np.inf
    return min(trial.plant.span[0], -poles.real.max() / 2), _STIFFER * np.abs(poles).max()


def _rounds(trial: Trial, urges: Sequence[float], walls: Walls | None) -> Iterator[Trial]:
    grid = _Grid(trial)
    for urge in urges:
        for _ in range(_MOST_ROUNDS):
            if walls:
                trial = replace(trial, controller=modal(trial.controller))
            point, before = _descend(trial, urge, grid, walls), trial.strength
            strength = grid.slack(point).limit(point.strength, trial.scalings.strongest)
            scalings = replace(trial.scalings, weights=point.weights)
            yield (trial := Trial(trial.plant, point.controller, scalings, strength))
            if winding_up() or trial.is_ample:
                return
            if strength < before * (1 + _STILL_GAINING / urge):
                break


class _Grid:
    """A fine grid that judges each step, and the part of it that is solved for."""

    def __init__(self, trial: Trial) -> None:
        self._plant, self._scalings = trial.plant, trial.scalings
        self._filters = distinct_poles(*(part.form.A for part in trial.scalings.parts))
        self._dips = np.zeros(0)
        self._lay(np.linalg.eigvals(trial.loop[0]))

    def _lay(self, poles: np.ndarray) -> None:
        poles = np.r_[poles, self._filters]
        frequencies = AXIS.grid(poles if len(poles) else -np.ones(1), _SPACING)
        frequencies[0] = _NEARLY_ZERO * frequencies[1]
        self.fine = Samples(self._plant, self._scalings, np.union1d(frequencies, self._dips))
        self._thinned = np.r_[frequencies[::_THINNING], np.inf]

    @property
    def samples(self) -> Samples:
        return self.fine.taken(np.isin(self.fine.frequencies, np.r_[self._thinned, self._dips]))

    def slack(self, point: Point) -> Slack:
        return self.fine.slack(point.weights, point.controller)

    def mend(self, point: Point, room: float) -> bool:
        """Take in the frequencies at which `point` is worse than it seems, if there are any."""
        poles = np.linalg.eigvals(closed(self._plant.system, point.controller)[0])
        distances = np.abs(self._thinned[:, None] - np.abs(poles.imag)).min(axis=0)
        strayed = (distances > -poles.real) | (
            _HEADROOM * np.abs(poles) > self.fine.frequencies[-2]
        )
        if strayed.any():
            self._lay(poles)
        strength, slack = point.strength / (1 + room), self.slack(point)
        for _ in range(_ZOOMS):  # where a real parameter's loop crosses the real axis, for one
            frequencies = self.fine.frequencies
            suspects = np.setdiff1d(slack.dips(strength, frequencies), slack.dips(strength))
            if not len(suspects := suspects[(suspects > 0) & (suspects < len(frequencies) - 2)]):
                break
            places = (suspects[:, None] + _BETWEEN).ravel()
            self.fine = self.fine.with_more(np.interp(places, range(len(frequencies)), frequencies))
            slack = self.slack(point)
        dips = np.setdiff1d(
            self.fine.frequencies[slack.dips(strength)], np.r_[self._thinned, self._dips]
        )
        self._dips = np.r_[self._dips, dips]
        return bool(strayed.any() or len(dips))


def _descend(trial: Trial, urge: float, grid: _Grid, walls: Walls | None) -> Point:
    """Return a point near the barrier's minimum."""
    samples, newton = grid.samples, Newton(trial.controller, walls)
    for anchor in map(trial.scalings.blended, BLENDS):
        barrier = Barrier(samples, anchor, urge)
        if point := barrier.at(anchor, trial.controller, trial.strength or 1.0):
            break
    else:
        raise ArithmeticError("the multipliers leave no slack")
    is_slow = False
    for _ in range(_MOST_STEPS):
        heed_deadline()
        if winding_up() or (moved := newton.step(barrier, point)) is None:
            break
        if grid.mend(moved, _MISSED / urge):
            barrier = Barrier(grid.samples, anchor, urge)
            both = (barrier.at(p.weights, p.controller, p.strength) for p in (point, moved))
            if (better := min(filter(None, both), key=lambda p: p.value, default=None)) is None:
                break
            point = better
            continue
        point, gain = moved, point.value - moved.value
        was_slow, is_slow = is_slow, gain < _SETTLED * len(point.roots)
        if is_slow and (
            was_slow or not walls
        ):  # one slow step of tuning may be the damping's fault
            break
    return point
