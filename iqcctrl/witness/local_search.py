"""Local maximisation on the unit cube: Hooke and Jeeves's pattern search, and L-BFGS-B.

The first is for few dimensions. SciPy's derivative-free minimisers take one point a call, and one
call scores hundreds here for the same cost.
"""

from collections.abc import Callable
from itertools import product

import numpy as np
from scipy.optimize import minimize

from .._support.arguments import Array
from .._support.deadline import winding_up

Objective = Callable[[Array], Array]

# Points are drawn this far outside the cube and clipped, since the worst is mostly on a face.
_OVERHANG = 0.25
# Pattern moves continue the progress of up to this many steps, which follows a ridge.
_MEMORY = 3
# They are tried at these multiples of that progress, since a ridge may bend or run on.
_PATTERN_LENGTHS = 0.5, 1, 3
# A smaller relative gain is rounding.
_PROGRESS = 1e-8
# The step of a finite difference: about the square root of the rounding error.
_DIFFERENCE = 1e-7
# A quasi-Newton ascent that has not settled by now is creeping along a ridge.
_MOST_EVALUATIONS = 120


def corners(dimension: int, most: int) -> Array:
    """Return the corners of the cube, or a fixed sample of them with both ends."""
    if 2**dimension <= most:
        return np.array(list(product((1.0, 0.0), repeat=dimension)))
    sample = np.random.default_rng(0).integers(2, size=(most, dimension)).astype(float)
    sample[0], sample[1] = 1, 0
    return sample


def scatter(dimension: int, count: int) -> Array:
    """Return fixed points that cover the cube, its edges and its faces."""
    if dimension < 2:
        return np.linspace(0, 1, count + 2)[1:-1, None][: count * dimension, :dimension]
    return np.clip(
        np.random.default_rng(1).uniform(-_OVERHANG, 1 + _OVERHANG, (count, dimension)), 0, 1
    )


def pattern_search(
    objective: Objective,
    point: Array,
    value: float,
    rounds: int,
    steps: Array,
    random_directions: int = 0,
) -> tuple[Array, float]:
    """Improve `point` by moves of several lengths along the axes and along recent progress."""
    rng, axes, history = np.random.default_rng(2), np.eye(len(point)), [point]
    for _ in range(rounds if len(point) else 0):
        directions = np.r_[
            axes, rng.normal(size=(random_directions, len(point))) / np.sqrt(len(point))
        ]
        moves = (np.r_[directions, -directions][:, None] * steps[:, None]).reshape(-1, len(point))
        momentum = [
            (point - past) * factor
            for past in history[-1 - _MEMORY : -1]
            for factor in _PATTERN_LENGTHS
        ]
        trials = np.clip(point + np.array([*moves, *momentum]), 0, 1)
        trials = trials[(trials != point).any(axis=1)]
        values = objective(trials)
        if not values.max() > value + _PROGRESS * abs(value) or winding_up():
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
) -> tuple[Array, float]:
    """Improve `point`, given the value and gradient; `units` are the natural lengths of moves."""
    best, highest, size = point, -np.inf, objective(point)[0]

    def negated(scaled: Array) -> tuple[float, Array]:
        nonlocal best, highest
        trial = np.clip(scaled * units, 0, 1)
        value, gradient = objective(trial)
        if value > highest:
            best, highest = trial, value
        if winding_up() or not np.isfinite([value, *gradient]).all():
            return 0.0, 0 * point  # a gradient of zero ends the ascent
        return -value / (abs(size) or 1.0), -gradient * units / (abs(size) or 1.0)

    bounds = np.c_[0 * point, np.ones_like(point) / units]
    options = {"maxfun": _MOST_EVALUATIONS, "ftol": _PROGRESS, "gtol": _PROGRESS}
    minimize(negated, point / units, jac=True, bounds=bounds, method="L-BFGS-B", options=options)
    return best, float(highest)
