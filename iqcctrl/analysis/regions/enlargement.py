"""Enlarge a region, or lower a local gain, with one family of multipliers.

Sector bounds hold only for bounded signals, and the signals' bounds follow from the region. So the
two are found in turn: bounds for an ellipsoid somewhat larger than the last, and then the best
ellipsoid within those bounds. The step between the ellipsoids adapts like a trust region.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ..._support.arguments import Array
from ..._support.deadline import winding_up
from ..._support.progress import log
from ...claims.regional import Regional
from ...loop import Loop
from ...multipliers.selection import Term
from .coordinates import first_storage, small_signal_gains
from .lmi import Objective, RegionalProblem, RegionalSolution, highest_level
from .signal_bounds import BoundPropagation, SignalBounds

# The first ellipsoid widens no sector by more than this fraction, so the loop is nearly linear.
_FIRST_WIDENING = 0.1
# Its radius is sought in steps of this factor.
_RADIUS_RATIO = 8.0
# So many of those steps span thirty decades, which covers any choice of units.
_MOST_RADII = 34
# If that ellipsoid admits no proof, this many smaller ones are tried.
_MOST_RETREATS = 6
# The first step doubles the ellipsoid. A step is the logarithm of the ratio of the radii.
_FIRST_STEP = math.log(2)
# Over a longer step than this, the last solution is too far off to scale the next solve.
_LONGEST_STEP = math.log(30)
# The search ends after this many solves, so that slow progress cannot take minutes.
_MOST_SOLVES = 80
# It also ends this far beyond its first region, since the true one may be unbounded.
_FARTHEST = 1e6
# Steps are refined only to this many times the tolerance, since the optimum is flat.
_STEP_PER_TOL = 30
# However loose the tolerance, they are refined to this length.
_COARSEST_STEP = 0.15
# A weight is expected to change by at most this factor from one solve to the next.
_MOST_TREND = 3.0
# The set V <= 1 is shrunk by this factor beyond what its constraints ask, to be strictly inside.
_INSIDE = 1.01


class Enlargement:
    """Finds a first solution of the regional LMIs, and improves it."""

    def __init__(
        self,
        loop: Loop,
        claim: Regional,
        terms: Sequence[Term],
        propagation: BoundPropagation,
        tol: float,
    ) -> None:
        self.loop, self.claim, self.terms = loop, claim, tuple(terms)
        self._propagation, self._tol, self._states = propagation, tol, len(loop.system.A)
        self._has_limits = any(block.has_limits for block in loop.blocks)

    def solve(
        self, bounds: SignalBounds, near: RegionalSolution, objective: Objective, step: float = 0.0
    ) -> RegionalSolution | None:
        about = self.loop, self.claim, self.terms, self._propagation.paths
        try:
            return RegionalProblem(*about, bounds, near, objective).solve(
                max(self._tol / 2, min(step, 1) / _STEP_PER_TOL)
            )
        except (np.linalg.LinAlgError, ArithmeticError):
            return None

    def merit(self, found: RegionalSolution | None, objective: Objective) -> float:
        """Return what a solution proves, such that more is better; 0 for nothing."""
        if found is None or not found.feasible:
            return 0.0
        if objective == "region":
            return highest_level(self.claim, found.storage[: self._states, : self._states]) ** -0.5
        supplied, charged, direct = found.weights[-3:]
        if objective == "size":
            return min(supplied**-0.5, found.bounds.size)
        return math.sqrt(max(charged, 0) / (supplied + direct))

    def feasible_point(self, bounds: SignalBounds) -> RegionalSolution | None:
        """Return a solution of the homogeneous LMIs alone, at no particular scale."""
        near = RegionalSolution(bounds, first_storage(self.loop), np.zeros(0))
        found = self.solve(replace(bounds, rows=None), near, "feasible")
        return found if found and found.feasible else None

    def _around(
        self, found: RegionalSolution, step: float, size: float | None = None
    ) -> SignalBounds:
        """Return the signals' bounds over the ellipsoid of `found`, `step` times as large."""
        if size is None:
            size = step * found.weights[-3] ** -0.5 if self.claim.performance else 0.0
        return self._propagation.over(found.extent(self._states) * step**2, size)

    def start(self, objective: Objective, guess: SignalBounds | None) -> RegionalSolution | None:
        """Return a first proof, within the bounds of another family if there are any."""
        if guess and guess.rows is not None and (found := self._within(guess, objective)):
            return found
        tangent = self._propagation.vanishing()
        if (found := self.feasible_point(tangent)) is None:
            return None
        found = self._nearly_linear(found, tangent)
        for _ in range(_MOST_RETREATS):
            if first := self._within(self._around(found, 1.0), objective):
                return first
            log.info("the first ellipsoid has no proof, so a smaller one is tried")
            found = found.times(_RADIUS_RATIO**2)
        return None

    def _within(self, bounds: SignalBounds, objective: Objective) -> RegionalSolution | None:
        if (found := self.feasible_point(bounds)) is None:
            return None
        assert bounds.rows is not None
        ranges = np.einsum("ij,jk,ik->i", bounds.rows, found.extent(self._states), bounds.rows)
        factor = max(ranges.max(initial=0), found.limit_ratio) * _INSIDE or 1.0
        found = replace(found.times(factor), bounds=bounds)
        better = self.solve(bounds, found, objective)
        return better if self.merit(better, objective) > self.merit(found, objective) else found

    def _nearly_linear(self, found: RegionalSolution, tangent: SignalBounds) -> RegionalSolution:
        """Scale the ellipsoid to about where the functions begin to bend, whatever the units."""

        # A function with no greatest slope is measured against the gain of the loop around it.
        gains = small_signal_gains(self.loop) + np.finfo(float).tiny

        def is_nearly_linear(each: RegionalSolution) -> bool:
            local = self._around(each, 1.0).local
            for i, (block, _, j) in self._propagation.paths.known.items():
                (low, high), (lower, upper) = tangent.local[i].sector, local[i].sector
                slopes = block.width if block.width < math.inf else 1 / gains[i, j]
                if (
                    self._propagation.is_bounded[i]
                    and not upper - lower <= high - low + _FIRST_WIDENING * slopes
                ):
                    return False
            return each.limit_ratio <= _INSIDE

        found = found.times(found.limit_ratio or 1.0)
        grow = is_nearly_linear(found)
        for _ in range(_MOST_RADII):
            other = found.times(_RADIUS_RATIO ** (-2 if grow else 2))
            if is_nearly_linear(other) != grow:
                return found if grow else other
            found = other
        return found

    def improve(
        self,
        best: RegionalSolution,
        objective: Objective,
        keep: Callable[[RegionalSolution], None],
        enough: float = math.inf,
    ) -> RegionalSolution:
        """Return the best solution found from `best`; `keep` is told of each better one."""
        size = self.claim.input_size if objective == "gain" else None
        enough = min(enough, _FARTHEST * self.merit(best, objective) or math.inf)
        moves_bounds = self._propagation.is_bounded.any() and best.bounds.uses_h
        step, finest = _FIRST_STEP, min(_STEP_PER_TOL * self._tol, _COARSEST_STEP)
        tol = max(self._tol, finest / 3) if moves_bounds else self._tol
        # A gain may need narrower bounds or wider ones, so its search tries both directions.
        direction, has_turned, caps_t = -1 if size else 1, False, True
        best = replace(best, trend=np.ones(len(best.weights)) if self._has_limits else None)
        for _ in range(_MOST_SOLVES):
            if (merit := self.merit(best, objective)) >= enough or winding_up():
                break
            step = min(step, _LONGEST_STEP)
            if objective == "size":
                step = min(step, math.log(enough / merit) + finest)
            bounds = replace(best.bounds, size=size or math.inf)
            if moves_bounds:
                bounds = self._around(best, math.exp(direction * step), size)
            near = replace(best, caps_t=caps_t)
            found = self.solve(bounds, near, objective, step * moves_bounds / 2)
            progress = (new := self.merit(found, objective)) / (merit or 1) - bool(merit)
            log.debug("%s: step %.3g, merit %.6g after %.6g", objective, step, new, merit)
            caps_t = caps_t and progress > 0
            if found and progress > 0:
                keep(best := found)
            # Far from its best value, t moves steadily and gains little, so the search goes on.
            t_moves = self._has_limits and progress > (tol if size or moves_bounds else tol / 5)
            best = replace(best, trend=_trend(near, best, progress) if t_moves else None)
            if t_moves or progress > tol or (progress > 0 and not merit):
                # A step that is used in full may be longer; any other only loosens the bounds.
                used = math.log1p(progress) / step
                step *= 1.5 if used > 0.8 else 1 if used > 0.2 or size else 0.6
                has_turned = False
            elif near.trend is not None and (progress <= 0 or not moves_bounds):
                continue  # The prediction may have been wrong, so the step is repeated without it.
            elif not moves_bounds or step < finest:
                break
            elif size and not has_turned:
                direction, has_turned = -direction, True
            else:
                step, has_turned = step / 3, False
        return best


def _trend(old: RegionalSolution, new: RegionalSolution, progress: float) -> Array:
    """Predict the weights' next change from their last; further ahead if progress is slow.

    The tangent of t² holds t near the point of linearisation, so that point has to lead.
    """
    ratios = np.divide(new.weights, old.weights, np.ones(len(old.weights)), where=old.weights != 0)
    return (np.abs(ratios) ** (1.5 if progress < 0.2 else 1)).clip(1 / _MOST_TREND, _MOST_TREND)
