"""Local maximisation on the unit cube: Hooke and Jeeves's pattern search, and L-BFGS-B.

The pattern search is for few dimensions. SciPy's derivative-free minimisers take one point a call,
whereas one call of an objective here scores hundreds for the same cost.
"""

from collections.abc import Callable, Iterable

import numpy as np
from scipy.optimize import minimize

from .._support.arguments import Array
from .._support.deadline import winding_up

#: Takes points as rows, and returns their values.
Objective = Callable[[Array], Array]
#: A point and its value.
Maximum = tuple[Array, float]

# Pattern moves continue the progress of up to this many steps, which follows a ridge.
_MEMORY = 3
# Pattern moves are tried at these multiples of the progress, since a ridge may bend or run on.
_PATTERN_LENGTHS = 0.5, 1, 3
# A smaller relative increase is rounding. L-BFGS-B also stops at a relative slope this small.
_RTOL = 1e-8
# The step of a finite difference: about the square root of the rounding error.
_DIFFERENCE = 1e-7
# The evaluations that one quasi-Newton ascent may take.
_MOST_EVALUATIONS = 120


def highest(maxima: Iterable[Maximum]) -> Maximum:
    return max(maxima, key=lambda maximum: maximum[1])


def pattern_search(
    objective: Objective, start: Maximum, rounds: int, lengths: Array, random_directions: int = 0
) -> Maximum:
    """Improve `start` by moves of `lengths` along axes and random directions, and pattern moves."""
    point, value = start
    rng, axes, history = np.random.default_rng(2), np.eye(len(point)), [point]
    for _ in range(rounds if len(point) else 0):
        drawn = rng.normal(size=(random_directions, len(point))) / np.sqrt(len(point))
        directions = np.r_[axes, drawn]
        moves = (np.r_[directions, -directions][:, None] * lengths[:, None]).reshape(-1, len(point))
        recent = history[-1 - _MEMORY : -1]
        pattern_moves = [(point - past) * k for past in recent for k in _PATTERN_LENGTHS]
        trials = np.clip(point + np.array([*moves, *pattern_moves]), 0, 1)
        trials = trials[(trials != point).any(axis=1)]
        values = objective(trials)
        if not values.max() > value + _RTOL * abs(value) or winding_up():
            break
        point, value = trials[values.argmax()], float(values.max())
        history.append(point)
    return point, value


def difference_steps(points: Array) -> Array:
    """Return the step of a finite difference in each coordinate, which stays inside the cube."""
    return np.where(points > 1 / 2, -_DIFFERENCE, _DIFFERENCE)


def with_differences(point: Array) -> tuple[Array, Array]:
    """Return `point` and then its neighbours along each axis, inside the cube, with their steps."""
    steps = difference_steps(point)
    return np.r_[point[None], point + np.diag(steps)], steps


def gradient_ascent(
    objective: Callable[[Array], tuple[float, Array]], point: Array, units: Array | float = 1.0
) -> Maximum:
    """Improve `point`, given the value and gradient; `units` are the natural lengths of moves."""
    best, best_value, scale = point, -np.inf, abs(objective(point)[0]) or 1.0

    def negated(scaled: Array) -> tuple[float, Array]:
        nonlocal best, best_value
        trial = np.clip(scaled * units, 0, 1)
        value, gradient = objective(trial)
        if value > best_value:
            best, best_value = trial, value
        if winding_up() or not np.isfinite([value, *gradient]).all():
            return 0.0, 0 * point  # a gradient of zero ends the ascent
        return -value / scale, -gradient * units / scale

    bounds = np.c_[0 * point, np.ones_like(point) / units]
    options = {"maxfun": _MOST_EVALUATIONS, "ftol": _RTOL, "gtol": _RTOL}
    minimize(negated, point / units, jac=True, bounds=bounds, method="L-BFGS-B", options=options)
    return best, float(best_value)


def difference_ascent(objective: Objective, point: Array, units: Array | float = 1.0) -> Maximum:
    """Do as `gradient_ascent`, with an objective that is given the points of `with_differences`."""

    def with_gradient(trial: Array) -> tuple[float, Array]:
        trials, steps = with_differences(trial)
        values = objective(trials)
        return float(values[0]), (values[1:] - values[0]) / steps

    return gradient_ascent(with_gradient, point, units)
