"""Searches for the member with the worst rate, or the worst frequency response."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from .._support.arguments import Array
from ..blocks import Block, Delay, NormBounded
from ..claims import Witness
from ..claims.evidence import Score
from ..loop import Loop
from ..lti.minima import local_minima
from ..solvers.scaled_plant import ScaledPlant
from .climb import climb, corners, scatter
from .confirm import ClosedLoop
from .family import Family

# Lengths of the climb's moves; a pole search takes every other one, as each trial is costly.
_COARSE_STEPS = 0.25 ** np.arange(1, 9, 2)
_FINE_STEPS = 0.25 ** np.arange(1, 9)
# With more states than this, each eigenvalue problem costs too much for a local search.
SMALL = 40
# Corners and scattered points from which a pole search starts, and the rounds of its climb.
_CORNERS, _LARGE_PLANT_CORNERS, _SCATTERED, _CLIMBS = 64, 4, 40, 12
# The same for a frequency search: points for each coordinate and at most, and the fewest members.
_SWEPT_CORNERS, _SWEPT_EACH, _SWEPT_MOST, _SWEPT_LEAST = 16, 8, 48, 4
# Responses in its first table. One or two coordinates on a grid this long need only the fewest.
_TABLE, _LONG_GRID = 12_000, 300
# It climbs from this many peaks, if they come within this share of the highest.
_PEAKS, _CONTENDER = 3, 0.4
# The rounds of that climb: some for the frequency, and more for each coordinate.
_BASE_ROUNDS, _ROUNDS_EACH = 20, 10
# The grid reaches this near to the ends of the axis, and has evenly spaced points for delays.
_NEAR_END, _EVEN_POINTS = 1e-4, 24
# A pole this near the boundary, relative to the fastest, may be on it: rounding splits a double
# pole by the square root of its own size.
_SUSPECT = 1e-7
# How far past a crossing a witness is put, in turn, until the user's matrices confirm it.
NUDGES = (1e-9, 1e-7, 1e-5, 1e-3, 1e-2)


def judged(
    loop: Loop, family: Family, point: Array, frequency: float | None = None, accurate: bool = False
) -> Witness:
    """Return the members at `point` with their rate, as far as the user's matrices confirm it."""
    members, poles = family.witness(loop, point, frequency), family.poles(point, frequency)
    if poles is None:
        members = tuple(
            0 * m if isinstance(b, Delay) else m for b, m in zip(loop.blocks, members, strict=True)
        )
        return Witness(_rate(loop, math.inf), members, None, True, True)
    if not len(poles):
        return Witness(_rate(loop, family.growth(poles)), members)
    place, growth = family.outermost(poles), family.growth(poles)
    pole, size = None, 1.0 if loop.discrete else np.abs(poles).max()
    if accurate or growth >= -_SUSPECT * size:
        pole = ClosedLoop(loop, members).pole(place, accurate)
        place, growth = (pole.place, pole.growth) if pole else (place, min(growth, 0.0))
    frequency = abs(float(np.angle(place)) if loop.discrete else place.imag)
    return Witness(_rate(loop, growth), members, frequency, bool(pole and growth >= 0), pole=pole)


def _rate(loop: Loop, growth: float) -> float:
    return 1 + growth if loop.discrete else 0.0 - growth


def starting_points(family: Family, count: int) -> Array:
    """Return corners and scattered points; members of free phase do not count as dimensions."""
    active = ~family.phased
    size, small = int(active.sum()), len(family.model.A) <= SMALL
    inner = np.r_[
        corners(size, _CORNERS if small else _LARGE_PLANT_CORNERS),
        scatter(size, count if small else 0),
    ]
    points = np.zeros((len(inner), family.dimension))
    points[:, active] = inner
    return points


def least_stable(family: Family, enough: float = math.inf) -> tuple[Array, float]:
    """Return the point whose poles lie furthest out, or any whose growth exceeds `enough`."""
    active = ~family.phased

    def growths(points: Array) -> Array:
        return np.array([family.growth(family.poles(point)) for point in points])

    def on_active(inner: Array) -> Array:
        points = np.zeros((len(inner), family.dimension))
        points[:, active] = inner
        return growths(points)

    wanted = sum(m.samples * m.dimension for m in family.members if not m.free_phase)
    points = starting_points(
        family, min(wanted, max([_SCATTERED, *(m.samples for m in family.members)]))
    )
    values = growths(points)
    point, value = points[values.argmax()], float(values.max())
    if len(family.model.A) <= SMALL and value < enough:
        point[active], value = climb(on_active, point[active], value, _CLIMBS, _COARSE_STEPS)
    return point, value


def _frequency_search(
    family: Family, objective: Callable[[Array, Array], Array], start: Array | None = None
) -> tuple[Array, float]:
    """Maximise over members and frequency; the last coordinate is a place in the grid."""
    grid = inner_grid(family)

    def located(points: Array) -> Array:
        return objective(points[:, :-1], frequencies_at(grid, points[:, -1]))

    size = family.dimension
    members = np.r_[
        corners(size, _SWEPT_CORNERS), scatter(size, min(_SWEPT_EACH * size, _SWEPT_MOST))
    ]
    budget = _TABLE if size > 2 or len(grid) < _LONG_GRID else 0
    members = members[: max(_SWEPT_LEAST, budget // len(grid))]
    places = np.linspace(0, 1, len(grid))
    points = np.c_[np.repeat(members, len(grid), axis=0), np.tile(places, len(members))]
    table = objective(points[:, :-1], np.tile(grid, len(members))).reshape(len(members), -1)
    peaks = local_minima(-table.max(axis=0), _PEAKS)
    peaks = peaks[table.max(axis=0)[peaks] >= table.max() - _CONTENDER * abs(table.max())]
    starts = [points[table[:, peak].argmax() * len(grid) + peak] for peak in peaks]
    best = starts[0], -math.inf
    for point in starts if start is None else [start, starts[0]]:
        wander = 2 * size if size > 2 or family.phased.any() else 0
        found = climb(
            located,
            point,
            located(point[None])[0],
            _BASE_ROUNDS + _ROUNDS_EACH * size,
            _FINE_STEPS,
            wander,
        )
        best = max(best, found, key=lambda pair: pair[1])
    return best


def inner_grid(family: Family) -> Array:
    """Return a grid that stops just short of both ends, where no real system has a phase."""
    grid = family.contour.grid(family.model.response.poles)
    if family.model.discrete:
        grid = np.union1d(grid, np.linspace(0, math.pi, _EVEN_POINTS))
        return np.r_[_NEAR_END * grid[1], grid[1:-1], math.pi - _NEAR_END * (math.pi - grid[-2])]
    inner = grid[1:-1] if len(grid) > 2 else np.ones(1)
    return np.r_[
        inner[0] * np.array([_NEAR_END, 1 / 10]),
        inner,
        inner[-1] * np.array([10, 1 / (10 * _NEAR_END)]),
    ]


def frequencies_at(grid: Array, places: Any) -> Any:
    return np.interp(places, np.linspace(0, 1, len(grid)), grid)


def phased_search(family: Family, start: Array | None = None) -> tuple[Array, float]:
    return _frequency_search(family, lambda p, w: np.abs(family.phased_roots(p, w)), start)


def destabilising(
    loop: Loop, model: ScaledPlant, blocks: list[Block], place: Array
) -> Witness | None:
    """Scale and turn the members of free phase so that they put a pole just past the axis."""
    family = Family(model, blocks)
    frequency = float(frequencies_at(inner_grid(family), place[-1]))
    root = family.phased_roots(place[None, :-1], np.array([frequency]))[0]
    # Whether more gain or less moves the pole outward depends on the slope of the phase.
    wanted = (1 + sign * nudge for nudge in NUDGES[1:] for sign in (1, -1))
    for share in dict.fromkeys(min(1.0, size / abs(root)) for size in wanted):
        scaled = [b.scaled(share) if isinstance(b, NormBounded) else b for b in blocks]
        family = Family(model, scaled)
        point = family.turned(place[:-1], -float(np.angle(root)))
        if (found := judged(loop, family, point, frequency)).unstable:
            return replace(found, frequency=_reported(family, place[-1]))
    return None


def _reported(family: Family, place: float) -> float:
    """Return the frequency at a place in the grid, whose ends stand for those of the axis."""
    ends = {0.0: 0.0, 1.0: family.contour.top}
    return ends.get(place, float(frequencies_at(inner_grid(family), place)))


def worst_rate(loop: Loop, model: ScaledPlant, accurate: bool = False) -> Witness:
    """Return the slowest member found, with its spectral radius or its decay rate.

    Instability is always confirmed, and the rate of a stable member if `accurate`.
    """
    family = Family(model, loop.blocks)
    slowest = judged(loop, family, least_stable(family)[0], accurate=accurate)
    if not slowest.unstable and model.stable and family.phased.any():
        place, radius = phased_search(family)
        if radius >= 1:
            return destabilising(loop, model, list(loop.blocks), place) or slowest
    return slowest


def worst_response(loop: Loop, model: ScaledPlant, score: Score) -> Witness:
    """Return the member of highest score found at any frequency; inf if it is unstable."""
    slowest = worst_rate(loop, model)
    if slowest.unstable:
        return replace(slowest, value=math.inf)
    family = Family(model, loop.blocks)
    place, value = _frequency_search(family, lambda p, w: score(family.responses(p, w), w))
    frequency = float(frequencies_at(inner_grid(family), place[-1]))
    members = family.witness(loop, place[:-1], frequency)
    value = ClosedLoop(loop, members).score(score, frequency, value)
    return Witness(value, members, _reported(family, place[-1]))
