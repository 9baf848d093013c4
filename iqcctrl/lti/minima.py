"""The lowest points of a function of frequency."""

from collections.abc import Callable

import numpy as np

from .._support.arguments import Array

# Each round tries these fractions of a bracket in one call, and narrows it tenfold. SciPy's
# minimisers take one point a call, and here a call costs far more than a point.
_ZOOM = np.linspace(0, 1, 21)


def local_minima(values: Array, count: int) -> Array:
    """Return the indices of the `count` lowest local minima, lowest first."""
    padded = np.concatenate([[np.inf], values, [np.inf]])
    minima = np.flatnonzero((values < padded[:-2]) & (values <= padded[2:]))
    return minima[np.argsort(values[minima])[:count]]


def refine_minima(
    function: Callable[[Array], Array], grid: Array, values: Array, count: int
) -> tuple[Array, Array]:
    """Return the frequencies and values of the `count` lowest minima, from `values` on `grid`."""
    index = local_minima(values, count)
    best, lowest = grid[index], values[index]
    last = len(grid) - 1 - int(np.isinf(grid[-1]))
    finite = np.flatnonzero(index <= last)
    left, right = grid[np.maximum(index[finite] - 1, 0)], grid[np.minimum(index[finite] + 1, last)]
    rows, end = np.arange(len(finite)), len(_ZOOM) - 1
    for _ in range(2 if len(finite) else 0):
        trials = left[:, None] + (right - left)[:, None] * _ZOOM
        tried = function(trials.ravel()).reshape(trials.shape)
        at = tried.argmin(axis=1)
        better = tried[rows, at] < lowest[finite]
        best[finite[better]] = trials[rows, at][better]
        lowest[finite[better]] = tried[rows, at][better]
        left, right = trials[rows, np.maximum(at - 1, 0)], trials[rows, np.minimum(at + 1, end)]
    return best, lowest
