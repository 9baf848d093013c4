"""Newton's method on the barrier, with the damping of Levenberg and Marquardt."""

import math

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from .._support.arguments import Array, Matrices
from ..lti.matrices import stacked, unstacked
from .barrier import Barrier, BarrierPoint, TunedEntries
from .systems import closed

#: The least decay rate and the greatest modulus of a pole of the closed loop.
PoleRegion = tuple[float, float]

# The least damping covers the rounding of the Hessian's unit diagonal.
_LEAST_DAMPING = 1e-11
# Tuning a controller is not convex, so it starts with some damping.
_FIRST_DAMPING = 1e-6
# If a step with this damping still improves nothing, the point is a minimum up to rounding.
_MOST_DAMPING = 1e5
# A backtracking line search is cheaper than another factorisation with more damping.
_STEP_LENGTHS = 1.0, 0.5, 0.25, 0.1
# After a full step the damping is multiplied by this.
_DAMPING_DECREASE = 0.2
# The damping has this factor, for each frequency, on the squared relative change of a controller's
# entry. Otherwise a state that hardly matters would take steps far beyond its linear range.
_ENTRY_PENALTY = 100.0
# A diagonal entry of A counts as at least this fraction of its row's largest, so that it can move.
_LEAST_DIAGONAL = 0.05


class DampedNewton:
    """Takes steps that lower the barrier. The controller moves only if `region` is given."""

    def __init__(self, controller: Matrices, region: PoleRegion | None) -> None:
        self._pole_region, self._order = region, len(controller[0])
        self._damping = _LEAST_DAMPING if region is None else _FIRST_DAMPING
        rows, columns = np.meshgrid(*map(np.arange, stacked(controller).shape), indexing="ij")
        # Three diagonals of A let two real poles become a complex pair, and back.
        is_free = (np.abs(rows - columns) <= 1) | (np.maximum(rows, columns) >= self._order)
        self._tuned: TunedEntries = rows[is_free & bool(region)], columns[is_free & bool(region)]

    def step(self, barrier: Barrier, point: BarrierPoint) -> BarrierPoint | None:
        """Return a point with a lower barrier, or None if no damping gives one."""
        gradient, gauss_newton, rest = barrier.derivatives(point, self._tuned)
        scale = 1 / np.sqrt(np.where(np.diag(gauss_newton) > 0, np.diag(gauss_newton), np.inf))
        hessian = metric = gauss_newton * np.outer(scale, scale)
        if self._pole_region:  # Absolute eigenvalues make negative curvature lead downhill.
            values, vectors = np.linalg.eigh(metric + rest * np.outer(scale, scale))
            hessian, sizes = (vectors * np.abs(values)) @ vectors.T, self._sizes(point.controller)
            relative = np.r_[np.zeros(len(point.weights) + 1), 1 / sizes] * scale
            metric = metric + np.diag(_ENTRY_PENALTY * len(point.roots) * relative**2)
        hessian = hessian + _LEAST_DAMPING * np.eye(len(scale))
        while self._damping <= _MOST_DAMPING:
            damped = hessian + self._damping * (metric + np.eye(len(scale)) / _MOST_DAMPING)
            change = -scale * cho_solve(cho_factor(damped), scale * gradient)
            for length in _STEP_LENGTHS:
                moved = self._moved(barrier, point, length * change)
                if moved is not None and moved.value < point.value:
                    self._damping *= _DAMPING_DECREASE if length == 1 else 1 / length
                    self._damping = max(self._damping, _LEAST_DAMPING)
                    return moved
            self._damping /= _STEP_LENGTHS[-1] ** 2
        return None

    def _sizes(self, controller: Matrices) -> Array:
        """Return the typical size of each tuned entry, or inf where it has none."""
        A, B, C, D = controller
        diag = np.maximum(np.abs(np.diag(A)), _LEAST_DIAGONAL * np.abs(A).max(axis=1, initial=0.0))
        into, out = np.linalg.norm(B, axis=1)[:, None] + 0 * B, np.linalg.norm(C, axis=0) + 0 * C
        sizes = stacked((np.sqrt(np.outer(diag, diag)), into, out, 0 * D))[self._tuned]
        return np.where(sizes > 0, sizes, np.inf)

    def _moved(self, barrier: Barrier, point: BarrierPoint, change: Array) -> BarrierPoint | None:
        count, controller = len(point.weights), point.controller
        if self._pole_region:
            whole = stacked(controller)
            whole[self._tuned] += change[count + 1 :]
            controller = unstacked(whole, self._order)
            poles = np.linalg.eigvals(closed(barrier.samples.plant.system, controller)[0])
            least_decay, fastest = self._pole_region
            if (poles.real >= -least_decay).any() or (np.abs(poles) > fastest).any():
                return None
        margin = point.margin * math.exp(np.clip(change[count], -1, 1))
        return barrier.at(point.weights + change[:count], controller, margin)
