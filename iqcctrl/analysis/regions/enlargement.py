"""The search for a regional proof with one family of multipliers: choosing the intervals."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ..._support.deadline import winding_up
from ...claims.regional import Regional
from ...loop import Loop
from ...multipliers.selection import Term
from .coordinates import first_storage, small_signal_gains
from .lmi import Candidate, Goal, RegionalProblem, spread
from .signal_bounds import Intervals, Ranges

# A first solution is sought this often, each time in the units that the last attempt suggests.
_ATTEMPTS = 3
# The first ellipsoid widens no sector by more than this share of its slopes.
_GENTLE = 0.1
# Its size is sought in steps of this factor, through thirty decades either way at most.
_STRIDE, _MOST_STRIDES = 8.0, 34
# If it admits no proof, so many smaller ones are tried.
_MOST_RETREATS = 6
# The ellipsoid first grows by this factor, and never by more than the second in one step.
_FIRST_STEP, _LONGEST_STEP = 2.0, 30.0
# The search ends after this many solves, or this far beyond its first region.
_MOST_SOLVES, _FARTHEST = 80, 1e6
# Steps are refined to this many times the tolerance, since the value is flat near the best size;
# but always to the second number.
_STEP_PER_TOL, _COARSEST = 30, 0.15
# New intervals have to gain the finest step divided by this, or the step is shortened.
_WORTHWHILE = 3
# The set V <= 1 is shrunk by this factor beyond what its constraints ask, to be strictly inside.
_INSIDE = 1.01
# A weight is expected to change by at most this factor from one solve to the next.
_LEAD = 3.0
# While solves gain less than the first share, the trend is raised to this power; it is over when
# they gain the tolerance divided by the last number.
_SLOW, _EAGER, _CREEPING = 0.2, 1.5, 5
# Richer multipliers that add less than this share are not worth their slower solves.
_NO_BETTER = 0.003


class Grower:
    """Alternates between intervals for an ellipsoid, and the best ellipsoid for those intervals."""

    def __init__(
        self, loop: Loop, claim: Regional, terms: Sequence[Term], ranges: Ranges, tol: float
    ) -> None:
        self.loop, self.claim, self.terms = loop, claim, tuple(terms)
        self._ranges, self._tol, self._states = ranges, tol, len(loop.system.A)
        self._steers = any(block.has_limits for block in loop.blocks)

    def solve(
        self, intervals: Intervals, near: Candidate, goal: Goal, step: float = 0.0
    ) -> Candidate | None:
        about = self.loop, self.claim, self.terms, self._ranges.paths
        try:
            return RegionalProblem(*about, intervals, near, goal).solve(
                max(self._tol / 2, min(step, 1) / _STEP_PER_TOL)
            )
        except (np.linalg.LinAlgError, ArithmeticError):
            return None

    def worth(self, found: Candidate | None, goal: Goal) -> float:
        """Return what a solution proves, such that more is better; 0 for nothing."""
        if found is None or not found.feasible:
            return 0.0
        if goal == "region":
            return spread(self.claim, found.storage[: self._states, : self._states]) ** -0.5
        supplied, charged, direct = found.weights[-3:]
        if goal == "size":
            return min(supplied**-0.5, found.intervals.size)
        return math.sqrt(max(charged, 0) / (supplied + direct))

    def inside(self, intervals: Intervals) -> Candidate | None:
        """Return a solution of the homogeneous LMIs alone, at no particular scale."""
        near = Candidate(intervals, first_storage(self.loop), np.zeros(0))
        for _ in range(_ATTEMPTS):
            found = self.solve(replace(intervals, rows=None), near, "inside")
            if found is None or found.feasible:
                return found
            values, vectors = np.linalg.eigh(found.storage)
            near = found if values[0] > 0 else replace(found, storage=near.storage)
        return None

    def _around(self, found: Candidate, step: float, size: float | None = None) -> Intervals:
        if size is None:
            size = step * found.weights[-3] ** -0.5 if self.claim.performance else 0.0
        return self._ranges.over(found.extent(self._states) * step**2, size)

    def start(self, goal: Goal, guess: Intervals | None) -> Candidate | None:
        """Return a first proof, inside the intervals of another family if there are any."""
        if guess and guess.rows is not None and (found := self._within(guess, goal)):
            return found
        tangent = self._ranges.vanishing()
        if (found := self.inside(tangent)) is None:
            return None
        found = self._gentle(found, tangent)
        for _ in range(_MOST_RETREATS):
            if first := self._within(self._around(found, 1.0), goal):
                return first
            found = found.times(_STRIDE**2)
        return None

    def _within(self, intervals: Intervals, goal: Goal) -> Candidate | None:
        if (found := self.inside(intervals)) is None:
            return None
        assert intervals.rows is not None
        ranges = np.einsum(
            "ij,jk,ik->i", intervals.rows, found.extent(self._states), intervals.rows
        )
        factor = max(ranges.max(initial=0), found.steering) * _INSIDE or 1.0
        found = replace(found.times(factor), intervals=intervals)
        better = self.solve(intervals, found, goal)
        return better if self.worth(better, goal) > self.worth(found, goal) else found

    def _gentle(self, found: Candidate, tangent: Intervals) -> Candidate:
        """Scale the ellipsoid to about where the functions begin to bend, whatever the units."""

        # A function with no greatest slope is measured against the gain of the loop around it.
        gains = small_signal_gains(self.loop) + np.finfo(float).tiny

        def is_gentle(each: Candidate) -> bool:
            local = self._around(each, 1.0).local
            for i, (block, _, j) in self._ranges.paths.known.items():
                (low, high), (lower, upper) = tangent.local[i].sector, local[i].sector
                slopes = block.width if block.width < math.inf else 1 / gains[i, j]
                if self._ranges.kept[i] and not upper - lower <= high - low + _GENTLE * slopes:
                    return False
            return each.steering <= _INSIDE

        found = found.times(found.steering or 1.0)
        grow = is_gentle(found)
        for _ in range(_MOST_STRIDES):
            other = found.times(_STRIDE ** (-2 if grow else 2))
            if is_gentle(other) != grow:
                return found if grow else other
            found = other
        return found

    def improve(
        self,
        best: Candidate,
        goal: Goal,
        keep: Callable[[Candidate], None],
        enough: float = math.inf,
        rival: float = 0.0,
    ) -> Candidate:
        """Return the best solution found from `best`; `keep` is told of each better one.

        It gives up early if it merely matches the worth of a `rival`, found with fewer multipliers.
        """
        fixed = self.claim.input_size if goal == "gain" else None
        enough = min(enough, _FARTHEST * self.worth(best, goal) or math.inf)
        varies = self._ranges.kept.any() and best.intervals.steered
        step, sign = math.log(_FIRST_STEP), -1 if fixed else 1
        turned, finest = False, min(_STEP_PER_TOL * self._tol, _COARSEST)
        best = replace(best, trend=np.ones(len(best.weights)) if self._steers else None)
        bold, tol = True, max(self._tol, finest / _WORTHWHILE) if varies else self._tol
        for _ in range(_MOST_SOLVES):
            if (worth := self.worth(best, goal)) >= enough or winding_up():
                break
            step = min(step, math.log(_LONGEST_STEP))
            if goal == "size":
                step = min(step, math.log(enough / worth) + finest)
            intervals = replace(best.intervals, size=fixed or math.inf)
            if varies:
                intervals = self._around(best, math.exp(sign * step), fixed)
            found = self.solve(intervals, replace(best, bold=bold), goal, step * varies / 2)
            gained = self.worth(found, goal) / worth - 1 if worth else self.worth(found, goal)
            bold = bold and gained > 0
            if gained <= tol and abs(worth - rival) < _NO_BETTER * rival:
                break
            led, before = best.trend is not None, best.weights
            if found and gained > 0:
                keep(best := found)
            # A tangent holds t near its place, so the next is taken where t is heading.
            ratios = np.divide(best.weights, before, np.ones(len(before)), where=before != 0)
            # Far from its best place t moves steadily and gains little, so the search goes on.
            heading = self._steers and gained > (tol if fixed or varies else tol / _CREEPING)
            trend = np.abs(ratios) ** (_EAGER if gained < _SLOW else 1)
            best = replace(best, trend=trend.clip(1 / _LEAD, _LEAD) if heading else None)
            if heading or gained > tol or (gained > 0 and not worth):
                # A step that is used in full may be longer; any other only loosens the bounds.
                used = math.log1p(gained) / step
                step *= 1.5 if used > 0.8 else 1 if used > 0.2 or fixed else 0.6
                turned = False
            elif led and (gained <= 0 or not varies):
                continue
            elif not varies or step < finest:
                break
            elif fixed and not turned:  # a gain may need wider intervals, or narrower ones
                sign, turned = -sign, True
            else:
                step, turned = step / 3, False
        return best
