"""A bar for each uncertainty."""

from collections.abc import Sequence
from typing import Any

import control as ct
import numpy as np

from ._axes import axes_for, control_plot
from ._names import name_axis, name_ticks


def plot_sensitivities(
    names: Sequence[str], values: Sequence[float], quantity: str, ax: Any, title: str | None
) -> ct.ControlPlot:
    """Draw the values from the top down; one that is NaN gets a word and no bar."""
    (ax,) = axes_for(ax)
    places = -np.arange(len(names))
    bars = ax.barh(places, np.nan_to_num(values), height=0.6)
    ax.bar_label(bars, ["unknown" if np.isnan(x) else f"{x:.3f}" for x in values], padding=3)
    name_ticks(ax.yaxis, places, names)
    ax.margins(x=0.15)
    ax.set_xlim(left=0)
    ax.set_axisbelow(True)
    name_axis(ax.xaxis, f"Estimated change in the {quantity}, in %, for a range 1% wider")
    return control_plot([ax], [list(bars)], "Which uncertainty matters" if title is None else title)
