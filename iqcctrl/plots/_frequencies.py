"""Frequencies as users give them, and grids fine enough to draw."""

import math
from typing import Any

import numpy as np

from .._support.arguments import Array, is_vector, real_array
from ..lti.contour import Contour


def given_frequencies(omega: Any, dt: float | bool | None) -> Array:
    """Check frequencies in radians per time unit, and return them per sample if `dt` is set."""
    frequencies = real_array("omega", omega)
    if not is_vector(frequencies.shape) or not frequencies.size or (frequencies < 0).any():
        raise ValueError("omega must be a list of frequencies, none of them negative")
    if dt and frequencies.max() * dt > math.pi * (1 + 1e-9):
        raise ValueError(f"omega must not exceed the Nyquist frequency, {math.pi / dt:.6g}")
    return frequencies.ravel() * (dt or 1)


def fine_grid(contour: Contour, poles: Array) -> Array:
    """Return finite frequencies from 0 that resolve every pole, on linear and on log axes."""
    # With a rate, a pole acts both at its own speed and at its distance from the contour.
    if contour.discrete:
        speeds = np.abs(np.log(poles[poles != 0, None] / np.array([1, contour.decay])))
    else:
        speeds = np.abs(poles[:, None] + np.array([0, contour.decay]))
    speeds = speeds[speeds > 1e-12 * speeds.max(initial=0.0)]
    low, high = (speeds.min(), speeds.max()) if len(speeds) else (1.0, 1.0)
    low, high = (min(low, 1) / 30, math.pi) if contour.discrete else (low / 30, 100 * high)
    logarithmic = np.geomspace(low, high, int(60 * math.log10(high / low)))
    linear = np.linspace(0, math.pi, 361 * contour.discrete)
    grid = np.unique(np.r_[0.0, contour.grid(poles, step=0.05), logarithmic, linear])
    return grid[np.isfinite(grid)]


def on_boundary(poles: Array, discrete: bool) -> Array:
    """Say which poles lie on the stability boundary, such as integrators."""
    size = 1.0 if discrete else np.abs(poles).max(initial=0.0)
    # Rounding splits a repeated pole widely, but keeps the mean of the pieces.
    near = np.abs(poles[:, None] - poles) <= 1e-4 * size
    tried = np.array([poles, near @ poles / near.sum(axis=1)])
    return (np.abs(np.abs(tried) - 1 if discrete else tried.real) <= 1e-11 * size).any(axis=0)
