"""The D step, and the tuning of a controller together with its multipliers, by path following.

The barrier method (Boyd and Vandenberghe, "Convex optimization", section 11.3) minimises
``-Σ log det S(ω) - t log(margin)`` for a growing barrier parameter t, where S is the slack of the
frequency-domain inequality. Points on the central path leave slack at every frequency, which the
next K step needs; the weights of a proof may be tight at all of them. The margin is then about the
fraction 1/t below its optimum, so the tolerances here are in units of 1/t.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from .._support.deadline import heed_deadline, winding_up
from .barrier import Barrier, BarrierPoint
from .newton import DampedNewton, PoleRegion
from .scalings import BLENDS
from .slack import SampledPlant, Slack
from .systems import AXIS, closed, distinct_poles, ignoring_breakdown, modal
from .trial import Trial

# The spacing of the fine grid, as `Contour.grid` takes it: several points across each resonance.
_SPACING = 0.14
# Newton's method works on one in this many of its frequencies, and on those at which S has dipped.
_THINNING = 5
# The lowest frequency is this fraction of the next, since the plant may be infinite at zero.
_NEARLY_ZERO = 0.01
# The grid is laid again when a pole comes within this factor of its last finite frequency.
_HEADROOM = 10
# Around a suspected dip the fine grid gets these points, in units of its cells.
_BETWEEN = np.array([-2, -1, 1, 2]) / 3
# That is repeated this often, as the dip where a real parameter's loop crosses the axis is sharp.
_MOST_REFINEMENTS = 3
# Centring ends when a step of Newton's method gains less than this for each frequency.
_LEAST_DECREASE = 0.02
# It also ends after this many steps, so that the controller is put in modal form again.
_MOST_STEPS = 7
# A t is kept for another centring while the last raised the margin by more than this over t.
_LEAST_PROGRESS = 0.7
# It is kept at most this often, since a larger t gains more.
_MOST_CENTRINGS = 4
# A frequency is solved for if leaving it out overstates the margin by more than this over t.
_GRID_ERROR = 0.5
# Tuning may make the closed loop this much faster than it was; it would otherwise grow stiff.
_STIFFER = 5.0


def path_followed(trial: Trial, barrier_parameters: Sequence[float], tune: bool = False) -> Trial:
    """Improve the weights; with `tune`, the controller too.

    If nothing is found, the trial comes back with a margin of zero.
    """
    best = replace(trial, margin=0.0)
    with ignoring_breakdown():
        for found in _central_path(
            trial, barrier_parameters, _pole_region(trial) if tune else None
        ):
            best = found if found.margin > best.margin else best
    return best


def with_margin(trial: Trial) -> Trial:
    """Return the trial with the margin that its multipliers give its controller."""
    slack = _AdaptiveGrid(trial).fine.slack(trial.scalings.weights, trial.controller)
    return replace(
        trial, margin=slack.greatest_margin(trial.margin or 1.0, trial.scalings.most_margin)
    )


def _pole_region(trial: Trial) -> PoleRegion:
    """Keep the poles from the axis and from infinity, where the grid would not see them."""
    poles = np.linalg.eigvals(trial.loop[0])
    if not len(poles):
        return 0.0, np.inf
    return min(trial.plant.speed_range[0], -poles.real.max() / 2), _STIFFER * np.abs(poles).max()


def _central_path(
    trial: Trial, barrier_parameters: Sequence[float], region: PoleRegion | None
) -> Iterator[Trial]:
    grid = _AdaptiveGrid(trial)
    for t in barrier_parameters:
        for _ in range(_MOST_CENTRINGS):
            if region:
                trial = replace(trial, controller=modal(trial.controller))
            point, before = _centred(trial, t, grid, region), trial.margin
            margin = grid.slack(point).greatest_margin(point.margin, trial.scalings.most_margin)
            scalings = replace(trial.scalings, weights=point.weights)
            yield (trial := Trial(trial.plant, point.controller, scalings, margin))
            if winding_up() or trial.is_at_cap:
                return
            if margin < before * (1 + _LEAST_PROGRESS / t):
                break


class _AdaptiveGrid:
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
        self.fine = SampledPlant(self._plant, self._scalings, np.union1d(frequencies, self._dips))
        self._thinned = np.r_[frequencies[::_THINNING], np.inf]

    @property
    def samples(self) -> SampledPlant:
        return self.fine.taken(np.isin(self.fine.frequencies, np.r_[self._thinned, self._dips]))

    def slack(self, point: BarrierPoint) -> Slack:
        return self.fine.slack(point.weights, point.controller)

    def refine(self, point: BarrierPoint, tolerance: float) -> bool:
        """Take in the frequencies at which `point` is worse than it seems, if there are any."""
        poles = np.linalg.eigvals(closed(self._plant.system, point.controller)[0])
        distances = np.abs(self._thinned[:, None] - np.abs(poles.imag)).min(axis=0)
        is_unresolved = (distances > -poles.real) | (
            _HEADROOM * np.abs(poles) > self.fine.frequencies[-2]
        )
        if is_unresolved.any():
            self._lay(poles)
        margin, slack = point.margin / (1 + tolerance), self.slack(point)
        for _ in range(_MOST_REFINEMENTS):
            frequencies = self.fine.frequencies
            suspects = np.setdiff1d(slack.dips(margin, frequencies), slack.dips(margin))
            if not len(suspects := suspects[(suspects > 0) & (suspects < len(frequencies) - 2)]):
                break
            places = (suspects[:, None] + _BETWEEN).ravel()
            self.fine = self.fine.with_more(np.interp(places, range(len(frequencies)), frequencies))
            slack = self.slack(point)
        dips = np.setdiff1d(
            self.fine.frequencies[slack.dips(margin)], np.r_[self._thinned, self._dips]
        )
        self._dips = np.r_[self._dips, dips]
        return bool(is_unresolved.any() or len(dips))


def _centred(
    trial: Trial, t: float, grid: _AdaptiveGrid, region: PoleRegion | None
) -> BarrierPoint:
    """Return a point near the central path at t."""
    samples, newton = grid.samples, DampedNewton(trial.controller, region)
    for anchor in map(trial.scalings.blended, BLENDS):
        barrier = Barrier(samples, anchor, t)
        if point := barrier.at(anchor, trial.controller, trial.margin or 1.0):
            break
    else:
        raise ArithmeticError("the multipliers leave no slack")
    is_slow = False
    for _ in range(_MOST_STEPS):
        heed_deadline()
        if winding_up() or (moved := newton.step(barrier, point)) is None:
            break
        if grid.refine(moved, _GRID_ERROR / t):
            barrier = Barrier(grid.samples, anchor, t)
            both = (barrier.at(p.weights, p.controller, p.margin) for p in (point, moved))
            if (better := min(filter(None, both), key=lambda p: p.value, default=None)) is None:
                break
            point = better
            continue
        point, gain = moved, point.value - moved.value
        was_slow, is_slow = is_slow, gain < _LEAST_DECREASE * len(point.roots)
        # One slow step of tuning may be due to the damping.
        if is_slow and (was_slow or not region):
            break
    return point
