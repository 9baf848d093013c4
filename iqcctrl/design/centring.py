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
from .newton import Newton, modal
from .scalings import BLENDS
from .slack import Samples, Slack
from .systems import AXIS, closed, distinct_poles, surviving
from .trial import STRONGEST, Trial

# The spacing of the fine grid, as `Contour.grid` takes it, and one in how many are solved for.
_SPACING, _THINNING = 0.14, 4
# The lowest frequency, as a share of the next; at zero the plant may be infinite.
_NEARLY_ZERO = 0.01
# The grid is laid again when a pole comes within this factor of its last finite frequency.
_HEADROOM = 10
# The barrier holds back about 1 / urge of the strength, and these are shares of that. A round ends
# when a step gains less than the first. An urge gets another round while a round gains the second.
# A frequency is taken in if leaving it out gains the third.
_SETTLED, _STILL_GAINING, _MISSED = 0.01, 0.7, 0.5
_MOST_STEPS, _MOST_ROUNDS = 12, 4


def centred(trial: Trial, urges: Sequence[float], fastest: float | None = None) -> Trial:
    """Improve the weights; and the controller too, given the `fastest` pole that it may cause.

    If nothing is found, the trial comes back with a strength of zero.
    """
    best = replace(trial, strength=0.0)
    with surviving():
        for found in _rounds(trial, urges, fastest):
            best = found if found.strength > best.strength else best
    return best


def measured(trial: Trial) -> Trial:
    """Return the trial with the strength that its multipliers give its controller."""
    slack = _Grid(trial).fine.slack(trial.scalings.weights, trial.controller)
    return replace(trial, strength=slack.limit(trial.strength or 1.0, STRONGEST))


def _rounds(trial: Trial, urges: Sequence[float], fastest: float | None) -> Iterator[Trial]:
    grid = _Grid(trial)
    for urge in urges:
        for _ in range(_MOST_ROUNDS):
            if fastest:
                trial = replace(trial, controller=modal(trial.controller))
            point, before = _descend(trial, urge, grid, fastest), trial.strength
            strength = grid.slack(point).limit(point.strength, STRONGEST)
            scalings = replace(trial.scalings, weights=point.weights)
            yield (trial := Trial(trial.plant, point.controller, scalings, strength))
            if winding_up() or strength >= STRONGEST:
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
        solved = np.r_[frequencies[::_THINNING], np.inf, self._dips]
        self._used = np.isin(self.fine.frequencies, solved)

    @property
    def samples(self) -> Samples:
        return self.fine.taken(self._used)

    def slack(self, point: Point) -> Slack:
        return self.fine.slack(point.weights, point.controller)

    def mend(self, point: Point, room: float) -> bool:
        """Take in the frequencies at which `point` is worse than it seems, if there are any."""
        poles = np.linalg.eigvals(closed(self._plant.system, point.controller)[0])
        frequencies = self.fine.frequencies
        distances = np.abs(frequencies[self._used, None] - np.abs(poles.imag)).min(axis=0)
        strayed = (distances > -poles.real) | (_HEADROOM * np.abs(poles) > frequencies[-2])
        if strayed.any():
            self._lay(poles)
        dips = self.slack(point).dips(point.strength / (1 + room))
        dips = dips[~self._used[dips]]
        self._used[dips], self._dips = True, np.r_[self._dips, self.fine.frequencies[dips]]
        return bool(strayed.any() or len(dips))


def _descend(trial: Trial, urge: float, grid: _Grid, fastest: float | None) -> Point:
    """Return a point near the barrier's minimum."""
    samples, newton = grid.samples, Newton(trial.controller, fastest)
    for anchor in map(trial.scalings.blended, BLENDS):
        barrier = Barrier(samples, anchor, urge)
        if point := barrier.at(anchor, trial.controller, trial.strength or 1.0):
            break
    else:
        raise ArithmeticError("the multipliers leave no slack")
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
        if gain < _SETTLED * len(point.roots):
            break
    return point
