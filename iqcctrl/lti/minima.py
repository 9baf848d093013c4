"""The lowest points of a function of frequency."""

from collections.abc import Callable

import numpy as np

from .._support.arguments import Array

# Each round narrows a minimum tenfold. SciPy's minimisers take one point a call, and a call costs
# as much here as a hundred points do.
_ZOOM = np.linspace(0, 1, 21)


def local_minima(values: Array, count: int) -> Array:
    """Return the indices of the `count` lowest local minima, lowest first."""
    padded = np.concatenate([[np.inf], values, [np.inf]])
    found = np.flatnonzero((values < padded[:-2]) & (values <= padded[2:]))
    return found[np.argsort(values[found])[:count]]


def refine_minima(
    function: Callable[[Array], Array], grid: Array, values: Array, count: int
) -> tuple[Array, Array]:
    """Zoom in on the lowest local minima of `function`, whose `values` on `grid` are given."""
    index = local_minima(values, count)
    best, lowest = grid[index], values[index]
    last = len(grid) - 1 - int(np.isinf(grid[-1]))
    inner = np.flatnonzero(index <= last)
    left, right = grid[np.maximum(index[inner] - 1, 0)], grid[np.minimum(index[inner] + 1, last)]
    each, end = np.arange(len(inner)), len(_ZOOM) - 1
    for _ in range(2 if len(inner) else 0):
        trial = left[:, None] + (right - left)[:, None] * _ZOOM
        found = function(trial.ravel()).reshape(trial.shape)
        at = found.argmin(axis=1)
        better = found[each, at] < lowest[inner]
        best[inner[better]], lowest[inner[better]] = (
            trial[each, at][better],
            found[each, at][better],
        )
        left, right = trial[each, np.maximum(at - 1, 0)], trial[each, np.minimum(at + 1, end)]
    return best, lowest
