"""The Nyquist curve beside the region that the circle criterion forbids."""

import math
from dataclasses import dataclass, field
from typing import Any

import control as ct
import numpy as np

from .._support.arguments import Array
from ..analysis import analyze
from ..blocks import SectorBounded
from ..loop import lure
from ..multipliers import Sector
from ..result import Result
from ._axes import axes_for, control_plot
from ._locus import Locus, draw_arrow, draw_origin, locus, scalar_system, sector_bounds, view
from ._names import label_curve


@dataclass(frozen=True, eq=False, repr=False)
class CircleResponse:
    """A Nyquist curve with the region that it has to avoid, from `circle_response`.

    Attributes
    ----------
    omega, response : ndarray
        Frequencies, and the complex values of G there.
    sector : (float, float)
    forbidden : str
        "disk" or "exterior": the inside or the outside of the circle that has the diameter
        `crossings`. "left" or "right": the half-plane on that side of the finite crossing.
    crossings : (float, float)
        Where the region's edge meets the real axis, -1/lower and -1/upper, in rising order.
    certified : bool
        Whether stability is proved. That takes the right encirclements too.
    result : Result
        The analysis behind `certified`.

    Examples
    --------
    >>> import control as ct, iqcctrl as iqc
    >>> response = iqc.circle_response(ct.tf(1, [1, -1]), (2, 4))
    >>> response.forbidden, response.crossings, response.certified
    ('disk', (-0.5, -0.25), True)
    """

    omega: Array
    response: Array
    sector: tuple[float, float]
    result: Result
    _locus: Locus = field(kw_only=True)

    @property
    def certified(self) -> bool:
        return self.result.certified

    @property
    def forbidden(self) -> str:
        lower, upper = self.sector
        if lower == 0 or upper == 0:
            return "left" if lower == 0 else "right"
        return "exterior" if lower < 0 < upper else "disk"

    @property
    def crossings(self) -> tuple[float, float]:
        far = math.inf if self.forbidden == "right" else -math.inf
        first, second = sorted(0.0 - 1 / bound if bound else far for bound in self.sector)
        return first, second

    def plot(
        self, *, ax: Any = None, label: str | None = None, title: str | None = None
    ) -> ct.ControlPlot:
        """Draw the curve and the region; see `circle_plot`."""
        (ax,) = axes_for(ax)
        x, y = (self._locus.with_gaps(part) for part in (self.response.real, self.response.imag))
        lines = ax.plot(x, y)
        label_curve(lines[0], label or "Nyquist curve")
        lines += ax.plot(x, -y, "--", color=lines[0].get_color(), linewidth=1)
        draw_origin(ax)
        both = np.r_[self.response, self.response.conj()]
        xlim, ylim = view(self._locus, both, self._marks())
        # A circle has to look like one, so the view is widened to the usual shape of a plot.
        height = max(np.ptp(ylim), 0.72 * np.ptp(xlim))
        sides = np.array([-0.5, 0.5]) * height
        xlim, ylim = xlim.mean() + sides / 0.72, ylim.mean() + sides
        lines += self._draw_region(ax, 10 * float(np.abs([xlim, ylim]).max()))
        ax.set(xlim=xlim, ylim=ylim, xlabel="Re G", ylabel="Im G", aspect="equal")
        draw_arrow(ax, lines[0])
        title = f"Circle criterion: {self._verdict()}" if title is None else title
        return control_plot([ax], [lines], title)

    def _marks(self) -> list[complex]:
        """Return the points of the forbidden region that the view has to hold."""
        left, right = self.crossings
        if self.forbidden in ("left", "right"):
            # The view goes beyond the edge, so that the half-plane shows.
            return [1.3 * edge for edge in (left, right) if math.isfinite(edge)]
        size = float(np.abs(self.response).max())
        if self.forbidden == "disk" and right - left > 10 * size:
            return [1.3 * min(left, right, key=abs)]
        top = complex(left + right, right - left) / 2
        return [left, right, top, top.conjugate()]

    def _draw_region(self, ax: Any, far: float) -> list[Any]:
        left, right = self.crossings
        if self.sector[0] == self.sector[1]:
            style = {"color": "C3", "label": "critical point"}
            return ax.plot(left, 0, "+", **style) if self.sector[0] else []
        if self.forbidden in ("left", "right"):
            x, side = (right, -far) if self.forbidden == "left" else (left, far)
            edge = x + 1j * np.array([-far, far])
            region = np.r_[edge, edge[::-1] + side]
        else:
            turn = np.exp(1j * np.linspace(0, 2 * math.pi, 1441))
            region = edge = (left + right) / 2 + (right - left) / 2 * turn
            if self.forbidden == "exterior":
                region = np.r_[edge, far * turn[::-1]]
        ax.fill(region.real, region.imag, color="C3", alpha=0.15, linewidth=0, label="forbidden")
        return ax.plot(edge.real, edge.imag, color="C3", linewidth=1.2)

    def _verdict(self) -> str:
        sector = "[{:g}, {:g}]".format(*self.sector).replace("inf]", "∞)")
        return f"the sector {sector} is {'' if self.certified else 'not '}proved stable"

    def __repr__(self) -> str:
        return f"<CircleResponse: {self._verdict()}>"


def circle_response(
    sys: Any, sector: Any, *, omega: Any = None, dt: float | bool | None = None
) -> CircleResponse:
    """Return the Nyquist curve of `sys`, the region that `sector` forbids, and the verdict.

    The verdict is a checked certificate, and covers time-varying nonlinearities.

    Parameters
    ----------
    sys : LTI system or tuple
        G, with one input and one output, in negative feedback; any form that `lure` takes.
    sector : (float, float), float, SectorBounded or SlopeRestricted
        A number k means (0, k).
    omega : array_like, optional
        Frequencies in radians per time unit; by default a grid that resolves every pole.
    dt : float or True, optional
        The timebase of a plant given as arrays.

    Returns
    -------
    CircleResponse

    Examples
    --------
    >>> import control as ct, iqcctrl as iqc
    >>> [iqc.circle_response(ct.tf(1, [1, 3, 3, 1]), k).certified for k in (3.9, 4.1)]
    [True, False]
    """
    system, bounds = scalar_system(sys, dt), sector_bounds(sector)
    curve = locus(system, 0.0, omega)
    block = SectorBounded(*bounds, time_varying=True)
    result = analyze(lure(system, block), Sector() if block.width else None)
    return CircleResponse(curve.omega, curve.values, bounds, result, _locus=curve)


def circle_plot(
    sys: Any,
    sector: Any,
    *,
    omega: Any = None,
    dt: float | bool | None = None,
    ax: Any = None,
    label: str | None = None,
    title: str | None = None,
) -> ct.ControlPlot:
    """Plot the Nyquist curve of `sys` and the disk or half-plane that `sector` forbids.

    Parameters
    ----------
    sys, sector, omega, dt
        As for `circle_response`.
    ax : matplotlib.axes.Axes, optional
    label, title : str, optional
        The name of the curve in the legend, and a title in place of the verdict.

    Returns
    -------
    control.ControlPlot

    Examples
    --------
    >>> import control as ct, iqcctrl as iqc, matplotlib.pyplot as plt
    >>> plot = iqc.circle_plot(ct.tf(1, [1, 3, 3, 1]), (0.5, 4))
    >>> plot.axes[0, 0].get_title()
    'Circle criterion: the sector [0.5, 4] is proved stable'
    >>> plt.close(plot.figure)
    """
    return circle_response(sys, sector, omega=omega, dt=dt).plot(ax=ax, label=label, title=title)
