"""Damped Newton steps on the barrier, in the weights alone or in the controller too."""

import math

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from .._support.arguments import Array, Matrices
from ..lti.matrices import stacked, unstacked
from .barrier import Barrier, Entries, Point
from .systems import closed

#: The least decay rate and the greatest size of a pole of the closed loop.
Walls = tuple[float, float]

# Levenberg and Marquardt's damping. The least also covers the rounding of a unit diagonal.
_LEAST_DAMPING, _FIRST_DAMPING, _MOST_DAMPING = 1e-11, 1e-6, 1e5
# A step is tried at these lengths; after the first, the damping falls by the next factor.
_LENGTHS, _RELIEF = (1.0, 0.5, 0.25, 0.1), 0.2
# Changing an entry of the controller by its own size weighs this much, at each frequency, in the
# damping. Otherwise a state that hardly matters would take steps far beyond its linear range.
_OWN_SIZE = 100.0
# A pole's real part counts as no less than this share of its size.
_LEAST_DAMPED = 0.05


class Newton:
    """Takes steps that lower the barrier. The controller moves if its poles are given `walls`."""

    def __init__(self, controller: Matrices, walls: Walls | None) -> None:
        self._walls, self._order = walls, len(controller[0])
        self._damping = _LEAST_DAMPING if walls is None else _FIRST_DAMPING
        rows, columns = np.meshgrid(*map(np.arange, stacked(controller).shape), indexing="ij")
        # Three diagonals of A let two real poles become a complex pair, and back.
        moves = (np.abs(rows - columns) <= 1) | (np.maximum(rows, columns) >= self._order)
        self._tuned: Entries = rows[moves & bool(walls)], columns[moves & bool(walls)]

    def step(self, barrier: Barrier, point: Point) -> Point | None:
        gradient, convex, rest = barrier.derivatives(point, self._tuned)
        scale = 1 / np.sqrt(np.where(np.diag(convex) > 0, np.diag(convex), np.inf))
        hessian = metric = convex * np.outer(scale, scale)
        if self._walls:  # a direction of negative curvature is taken downhill too
            values, vectors = np.linalg.eigh(metric + rest * np.outer(scale, scale))
            hessian, sizes = (vectors * np.abs(values)) @ vectors.T, self._sizes(point.controller)
            relative = np.r_[np.zeros(len(point.weights) + 1), 1 / sizes] * scale
            metric = metric + np.diag(_OWN_SIZE * len(point.roots) * relative**2)
        hessian = hessian + _LEAST_DAMPING * np.eye(len(scale))
        while self._damping <= _MOST_DAMPING:
            damped = cho_factor(
                hessian + self._damping * (metric + np.eye(len(scale)) / _MOST_DAMPING)
            )
            change = -scale * cho_solve(damped, scale * gradient)
            for length in _LENGTHS:
                moved = self._moved(barrier, point, length * change)
                if moved is not None and moved.value < point.value:
                    self._damping *= _RELIEF if length == 1 else 1 / length
                    self._damping = max(self._damping, _LEAST_DAMPING)
                    return moved
            self._damping /= _LENGTHS[-1] ** 2
        return None

    def _sizes(self, controller: Matrices) -> Array:
        A, B, C, D = controller
        decay = np.maximum(np.abs(np.diag(A)), _LEAST_DAMPED * np.abs(A).max(axis=1, initial=0.0))
        into, out = np.linalg.norm(B, axis=1)[:, None] + 0 * B, np.linalg.norm(C, axis=0) + 0 * C
        sizes = stacked((np.sqrt(np.outer(decay, decay)), into, out, 0 * D))[self._tuned]
        return np.where(sizes > 0, sizes, np.inf)

    def _moved(self, barrier: Barrier, point: Point, change: Array) -> Point | None:
        count, controller = len(point.weights), point.controller
        if self._walls:
            whole = stacked(controller)
            whole[self._tuned] += change[count + 1 :]
            controller = unstacked(whole, self._order)
            poles = np.linalg.eigvals(closed(barrier.samples.plant.system, controller)[0])
            if (poles.real >= -self._walls[0]).any() or (np.abs(poles) > self._walls[1]).any():
                return None
        strength = point.strength * math.exp(np.clip(change[count], -1, 1))
        return barrier.at(point.weights + change[:count], controller, strength)
