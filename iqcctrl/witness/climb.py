"""Derivative-free maximisation on the unit cube, many points at a time.

SciPy's minimisers take one point a call, and one call scores hundreds here for the same cost.
"""

from collections.abc import Callable
from itertools import product

import numpy as np

from .._support.arguments import Array

Objective = Callable[[Array], Array]

# Points are drawn this far outside the cube and clipped, since the worst is mostly on a face.
_OVERHANG = 0.25
# The last few moves are continued by these multiples, which follows a ridge.
_MEMORY, _CARRY = 3, (0.5, 1, 3)
# A smaller relative gain is rounding.
_PROGRESS = 1e-8


def corners(dimension: int, most: int) -> Array:
    """Return the corners of the cube, or a fixed sample of them with both ends."""
    if 2**dimension <= most:
        return np.array(list(product((1.0, 0.0), repeat=dimension))).reshape(
            2**dimension, dimension
        )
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


def climb(
    objective: Objective, point: Array, value: float, rounds: int, steps: Array, wander: int = 0
) -> tuple[Array, float]:
    """Improve `point` by moves of several lengths along the axes and along recent progress."""
    rng, axes, trail = np.random.default_rng(2), np.eye(len(point)), [point]
    for _ in range(rounds if len(point) else 0):
        directions = np.r_[axes, rng.normal(size=(wander, len(point))) / np.sqrt(len(point))]
        moves = (np.r_[directions, -directions][:, None] * steps[:, None]).reshape(-1, len(point))
        momentum = [
            (point - past) * factor for past in trail[-1 - _MEMORY : -1] for factor in _CARRY
        ]
        trials = np.clip(point + np.array([*moves, *momentum]), 0, 1)
        trials = trials[(trials != point).any(axis=1)]
        values = objective(trials)
        if not values.max() > value + _PROGRESS * abs(value):
            break
        point, value = trials[values.argmax()], float(values.max())
        trail.append(point)
    return point, value
