"""Proved and attained values along a sweep."""

import numbers
from collections.abc import Sequence
from typing import Any

import control as ct
import numpy as np

from ._axes import axes_for, control_plot
from ._names import label_curve, name_ticks


def plot_sweep(
    values: Sequence[Any], outcomes: Sequence[Any], ax: Any, label: str | None, title: str | None
) -> ct.ControlPlot:
    """Draw `outcomes`, which are numbers or have a `value`, against `values`."""
    results = [getattr(outcome, "result", outcome) for outcome in outcomes]
    proved = np.array([_number(getattr(result, "value", result)) for result in results])
    attained = np.array([_number(getattr(result, "attained", None)) for result in results])
    # A plain number has no verdict, so it is neither proved nor refused.
    verdicts = np.array([getattr(result, "certified", None) for result in results], object)
    certified, refused = (np.equal(verdicts, verdict) for verdict in (True, False))
    all_proved = (certified | np.isnan(proved)).all()
    (ax,) = axes_for(ax)
    if all(isinstance(value, numbers.Real) for value in values):
        x = np.array(values, dtype=float)
        if len(x) and x.min() > 0 and x.max() >= 100 * x.min():
            ax.set_xscale("log")
    else:
        x = np.arange(len(values), dtype=float)
        name_ticks(ax.xaxis, x, map(str, values))
    order = np.argsort(x)
    lines = ax.plot(x[order], proved[order], "o-", markersize=4)
    label_curve(lines[0], label or ("proved" if all_proved else "value"))
    colour, prefix = lines[0].get_color(), f"{label}: " if label else ""
    if not np.isnan(attained).all():
        lines += ax.plot(x[order], attained[order], "+:", color=colour)
        label_curve(lines[-1], f"{prefix}attained")
    # Points with no number to show go along the bottom of the axes.
    marks = {"certified": ("^", certified & np.isnan(proved)), "not certified": ("x", refused)}
    for name, (marker, where) in marks.items():
        if where.any():
            style = {"color": colour, "transform": ax.get_xaxis_transform()}
            lines += ax.plot(x[where], [0.03] * where.sum(), marker, **style)
            label_curve(lines[-1], prefix + name)
    ax.set_xlabel(ax.get_xlabel() or "Swept value")
    quantities = (str(r.claim.label(r.loop.discrete)) for r in results if hasattr(r, "question"))
    ax.set_ylabel(next(quantities, ax.get_ylabel()))
    return control_plot([ax], [lines], ax.get_title() if title is None else title)


def _number(value: Any) -> float:
    if value is None:
        return np.nan
    if not isinstance(value, numbers.Real):
        raise TypeError(
            f"plot needs a function that returns a Result or a number, got {type(value).__name__}"
        )
    return float(value) if np.isfinite(float(value)) else np.nan
