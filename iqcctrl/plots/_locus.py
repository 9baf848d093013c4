"""What the Popov and circle plots share: their arguments, a locus, and a readable view."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._support.arguments import Array, entries, is_number, real
from .._support.limits import MOST_STATES
from .._support.quiet import quietly
from ..blocks import Gradient, SectorBounded, SlopeRestricted
from ..claims import Stability
from ..loop import lure
from ..lti.connect import IllPosedError
from ..lti.contour import Contour
from ..lti.reading import as_system
from ..lti.system import System
from ..solvers.scaled_plant import prepare
from ._frequencies import fine_grid, given_frequencies, on_boundary


def scalar_system(sys: Any, dt: float | bool | None) -> System:
    system = as_system(sys, "sys", dt)
    if system.D.shape != (1, 1):
        raise ValueError(
            f"sys must have one input and one output, got {system.D.shape[1]} and "
            f"{system.D.shape[0]}; for several channels use stability_margin(loop).plot()"
        )
    if len(system.A) > MOST_STATES:  # the locus comes before the analysis, which would refuse too
        raise ValueError(
            f"sys has {len(system.A)} states and the limit is {MOST_STATES}; reduce it with "
            "control.balred"
        )
    return system


def sector_bounds(sector: Any) -> tuple[float, float]:
    if isinstance(sector, SectorBounded | SlopeRestricted | Gradient):
        if sector.shape != (1, 1):
            raise ValueError(f"sector must have one channel, got {sector}; use size=1")
        return sector.lower, sector.upper
    pair = [0, sector] if is_number(sector) else entries(sector)
    if pair is None or len(pair) != 2:
        raise TypeError(
            "sector must be (lower, upper), a number k for (0, k), or a SectorBounded or "
            f"SlopeRestricted block; got {sector!r}"
        )
    lower = real("the lower bound of sector", pair[0])
    upper = real("the upper bound of sector", pair[1], infinite=True)
    if lower > upper:
        raise ValueError(f"sector has lower > upper in ({lower:g}, {upper:g}); swap the bounds")
    return lower, upper


@dataclass(frozen=True, eq=False)
class Locus:
    """The frequency response of ``G / (1 + shift G)``, where G is the user's SISO plant."""

    omega: Array
    values: Array
    #: Frequencies of the poles on the stability boundary, where the locus passes through infinity.
    gaps: Array
    #: The geometric mean of the poles' frequencies, and the typical gain near that frequency.
    speed: float
    gain: float

    def with_gaps(self, values: Array) -> Array:
        """Return `values` with NaN at the gaps, so that no line joins their two sides."""
        order = np.argsort(self.omega)
        return np.insert(values[order], np.searchsorted(self.omega[order], self.gaps), np.nan)


def locus(system: System, shift: float, omega: Any) -> Locus:
    dt, contour = system.dt or 1, Contour(bool(system.dt))
    frequencies = None if omega is None else given_frequencies(omega, system.dt)
    with quietly():
        try:
            response = prepare(lure(system, SectorBounded(shift, shift)), Stability()).response
        except IllPosedError:
            raise ValueError(
                f"sector: the loop is ill-posed at the lower bound {shift:g}, where 1 + lower * D "
                "is zero; move that bound"
            ) from None
        poles = response.poles
        marginal = on_boundary(poles, contour.discrete)
        speeds = np.abs(np.log(poles + 1e-300) if contour.discrete else poles)
        gaps = np.abs(np.angle(poles) if contour.discrete else poles.imag)[marginal]
        speeds = speeds[~marginal | (speeds > 1e-4 * speeds.max(initial=0.0))]
        speeds = np.minimum(speeds, contour.top) if len(speeds) else np.ones(1)
        speed = float(np.exp(np.log(speeds).mean()))
        if frequencies is None:
            # Damping the marginal poles a little stops the grid from crowding onto them.
            damping = 1e-3 * speeds.min()
            moved = poles * (1 - damping) if contour.discrete else poles - damping
            anchor = math.exp(-speed) if contour.discrete else -speed
            grid = fine_grid(contour, np.r_[np.where(marginal, moved, poles), anchor])
            frequencies = grid[(np.abs(grid[:, None] - gaps) > damping / 10).all(axis=1)]
        nearby = np.minimum(speed * np.array([0.37, 0.71, 1.31]), contour.top)
        gain = float(np.median(np.abs(response(contour.points(nearby))))) or 1.0
        values = -response(contour.points(frequencies))[:, 0, 0]
    return Locus(frequencies / dt, values, np.unique(gaps) / dt, speed / dt, gain)


def view(curve: Locus, points: Array, marks: list[complex]) -> tuple[Array, Array]:
    """Return x and y limits that hold `marks`, and as much of `points` as stays readable."""
    focus = max(map(abs, marks), default=0.0)
    if len(curve.gaps):
        focus = max(focus, curve.gain / 2)
    sizes = np.abs(points)
    # A mark far smaller than the plant's usual gain is as good as the origin.
    if focus > 1e-3 * curve.gain and sizes.max() > 25 * focus:
        points = points[sizes <= 3 * focus]
    points = np.r_[points[np.isfinite(points)], marks, 0]
    least = 0.2 * max(np.ptp(points.real), np.ptp(points.imag)) or 1.0

    def limits(values: Array) -> Array:
        half = 0.58 * max(np.ptp(values), least)
        return (values.max() + values.min()) / 2 + np.array([-half, half])

    return limits(points.real), limits(points.imag)


def draw_origin(ax: Any) -> None:
    for line in (ax.axhline, ax.axvline):
        line(0, color="0.5", linewidth=0.6, zorder=1)


def draw_arrow(ax: Any, line: Any) -> None:
    """Show the direction of rising frequency, half way along the visible part of `line`."""
    points = line.get_xydata()
    if np.nanmax(np.abs(points - points[-1])) <= 1e-9 * np.nanmax(np.abs(points)):
        line.set(marker="o", markevery=[-1])  # the locus is one point, which no line would show
        return
    corner, opposite = np.array([ax.get_xlim(), ax.get_ylim()]).T
    scaled = (points - corner) / (opposite - corner)
    visible = ((scaled > 0) & (scaled < 1)).all(axis=1)
    lengths = np.where(visible[1:] & visible[:-1], np.hypot(*np.diff(scaled, axis=0).T), 0).cumsum()
    if len(lengths) and lengths[-1] > 0:
        index = np.searchsorted(lengths, lengths[-1] / 2)
        style = {"arrowstyle": "-|>", "color": line.get_color(), "shrinkA": 0, "shrinkB": 0}
        ax.annotate("", points[index + 1], points[index], arrowprops=style, size=15)
