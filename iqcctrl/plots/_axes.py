"""Axes to draw on, and the object that python-control's plots return."""

from typing import Any

import control as ct
import numpy as np

from ._names import legend, set_title


def axes_for(ax: Any, rows: int = 1) -> list[Any]:
    """Return the user's axes, or `rows` stacked ones on a blank figure."""
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes

    if ax is not None:
        given = list(np.ravel(np.array(ax, dtype=object)))
        if not given or not all(isinstance(each, Axes) for each in given):
            raise TypeError(f"ax must be Matplotlib axes, as from plt.subplots(); got {ax!r}")
        if len(given) > rows:
            raise ValueError(f"ax holds {len(given)} axes, but this plot has {rows}; pass fewer")
        return given
    figure = plt.gcf() if plt.get_fignums() else None
    if figure and len(figure.axes) == rows and not any(a.has_data() for a in figure.axes):
        return list(figure.axes)
    if figure is None or figure.axes:
        figure = plt.figure(layout="constrained")
    return list(figure.subplots(rows, sharex=True, squeeze=False)[:, 0])


def control_plot(axes: list[Any], lines: list[list[Any]], title: str) -> ct.ControlPlot:
    """Add the title, grids and legends; `lines` holds the curves of each axes."""
    table = np.empty((len(axes), 1), dtype=object)
    legends = np.full((len(axes), 1), None, dtype=object)
    for row, ax in enumerate(axes):
        table[row, 0] = lines[row]
        ax.grid(True, alpha=0.3)
        legends[row, 0] = legend(ax)
    set_title(axes[0], title)
    return ct.ControlPlot(table, np.array(axes)[:, None], axes[0].figure, legend=legends)
