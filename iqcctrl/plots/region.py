"""A region of attraction in two states, over simulated trajectories."""

import numbers
from typing import Any

import control as ct
import numpy as np

from .._support.arguments import Array
from .._support.products import EPS
from .._support.quiet import quietly
from ..analysis.regions.failing_start import constant_members
from ..analysis.regions.vector_field import VectorField
from ..result import Region
from ._axes import axes_for, control_plot
from ._names import name_axis

# About this many trajectories start on the boundary; more would clutter the plot.
_STARTS = 16
# An ellipse of this many points looks smooth.
_POINTS = 200
# A slow trajectory is cut off after this many steps, so that the plot comes promptly.
_MOST_STEPS = 1200
# Trajectories also start on the boundary scaled by this factor, to show what lies beyond.
_OUTSIDE = 1.5
# Continuous trajectories take this fraction of the simulation's step, so that they look smooth.
_FINE = 0.25


def region_plot(result: Region, states: Any, ax: Any, title: str | None) -> ct.ControlPlot:
    """Draw the slice of the region xᵀQx <= 1 in which the other states are zero."""
    loop, Q = result.loop, result.region
    assert Q is not None
    pair = _state_indices(states, loop.state_labels)
    angles = np.linspace(0, 2 * np.pi, _POINTS)
    edge, section = np.zeros((_POINTS, len(Q))), Q[np.ix_(pair, pair)] if Q.any() else np.eye(2)
    circle = np.c_[np.cos(angles), np.sin(angles)]
    edge[:, pair] = circle @ np.linalg.inv(np.linalg.cholesky(section))
    starts = edge[:: _POINTS // _STARTS]
    failing = np.zeros((0, len(Q))) if result.start is None else result.start[None]
    (ax,) = axes_for(ax)
    with quietly():
        field = VectorField(loop, constant_members(loop)[0])
        paths = _simulated(field, np.r_[starts, _OUTSIDE * starts])
    lines = ax.plot(paths[..., pair[0]], paths[..., pair[1]], color="0.65", linewidth=0.6)
    lines[0].set_label("nominal trajectories")
    if Q.any():
        label = "proved region" + ", other states at zero" * (len(Q) > 2)
        ax.fill(*edge[:, pair].T, color="C0", alpha=0.15)
        lines += ax.plot(*edge[:, pair].T, color="C0", linewidth=2, label=label)
    if len(failing):
        label = f"a start that {result._fate}" + " (projected)" * (len(Q) > 2)
        lines += ax.plot(*failing[:, pair].T, "X", color="C3", markersize=9, label=label)
    x, y = 1.15 * np.abs(np.r_[_OUTSIDE * edge, failing][:, pair]).max(axis=0)
    ax.set(xlim=(-x, x), ylim=(-y, y))
    for axis, index in zip((ax.xaxis, ax.yaxis), pair, strict=True):
        name_axis(axis, loop.state_labels[index])
    default = "Region of attraction" if Q.any() else "Every start converges"
    return control_plot([ax], [lines], default if title is None else title)


def _simulated(field: VectorField, starts: Array) -> Array:
    paths = [starts]
    for _ in range(min(field.steps, _MOST_STEPS)):
        paths.append(field.advanced(paths[-1], _FINE))
    # Matplotlib cannot clip a line that has run off to the end of the floats.
    return np.where(np.abs(paths) < np.abs(starts).max() / EPS**0.5, paths, np.nan)


def _state_indices(states: Any, labels: list[str]) -> list[int]:
    if len(labels) < 2:
        raise ValueError("the loop has one state, so its region is the interval that value gives")
    given = [0, 1] if states is None else list(states) if np.iterable(states) else []
    indices = [labels.index(each) if each in labels else each for each in given]
    valid = all(isinstance(i, numbers.Integral) and i in range(len(labels)) for i in indices)
    if not valid or len(indices) != 2 or indices[0] == indices[1]:
        raise ValueError(f"states must be two of {labels}, by label or index; got {states!r}")
    return indices
