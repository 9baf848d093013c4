"""Searches for the member with the worst rate, or the worst frequency response."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._support.arguments import Array
from ..blocks import Block, NormBounded
from ..claims import Witness
from ..claims.worst_case import Score
from ..loop import Loop
from ..lti.minima import local_minima
from ..solvers.scaled_plant import ScaledPlant
from .climb import ascend, climb, corners, nudged, scatter
from .confirm import ClosedLoop
from .continuation import distinct_modes, hypercube, least_damped, resonances
from .delay_roots import with_fast_roots
from .family import Family, Hint, Start

# Lengths of the climb's moves; a pole search takes every other one, as each trial is costly.
_COARSE_STEPS = 0.25 ** np.arange(1, 9, 2)
_FINE_STEPS = 0.25 ** np.arange(1, 9)
# With more states than this, each eigenvalue problem costs too much for a local search.
SMALL = 40
# From this many coordinates on, gradients find a maximum sooner than trial moves do.
MANY = 5
# The peaks, or outermost poles, from which an ascent then starts, and the responses in its table.
_ASCENTS, _SMALL_TABLE = 6, 2000
# A whole range moves a resonance by about this many cells of the grid.
_CELLS = 4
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
            0 * m if b.is_delay else m for b, m in zip(loop.blocks, members, strict=True)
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
    if size >= MANY:  # too many corners to try, so go where the poles are pushed furthest
        pushed = family.pole_slopes(np.full(family.dimension, 1 / 2), len(family.model.A))
        chosen = (pushed[1] > 0).astype(float) if pushed else points[:0]
        points = np.r_[chosen[: 2 * _ASCENTS], points[: _LARGE_PLANT_CORNERS + _ASCENTS]]
    return np.r_[family.hinted[0][None], points] if family.hinted else points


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
    if active.sum() >= MANY and value < enough:
        outermost = partial(_growth_and_slopes, family)
        starts = points[np.argsort(-values)[: _ASCENTS // 2]]
        return max((ascend(outermost, start) for start in starts), key=lambda pair: pair[1])
    if len(family.model.A) <= SMALL and value < enough:
        point[active], value = climb(on_active, point[active], value, _CLIMBS, _COARSE_STEPS)
    return point, value


def _outermost_from(family: Family, starts: Sequence[Start]) -> Array:
    """Return the point whose poles lie furthest out, after ascents from the best starts."""
    points = [*(point for point, _ in starts), *hypercube(family)]
    points.sort(key=lambda point: -family.growth(family.poles(point)))
    count = _ASCENTS if len(family.model.A) <= SMALL else 1
    found = (ascend(partial(_growth_and_slopes, family), point) for point in points[:count])
    return max(found, key=lambda pair: pair[1])[0]


def _growth_and_slopes(family: Family, point: Array) -> tuple[float, Array]:
    found = family.pole_slopes(point)
    return (found[0][0], found[1][0]) if found else (family.growth(family.poles(point)), 0 * point)


def _frequency_search(
    family: Family,
    objective: Callable[..., Array],
    start: Array | None = None,
    local: bool = False,
    inside: Sequence[Start] | None = None,
) -> tuple[Array, float]:
    """Maximise over members and frequency; the last coordinate is a place in the grid.

    Given members from `inside` the ranges, it starts from the best of those and not from corners.
    """
    grid = inner_grid(family)
    if inside:
        return _from_inside(family, objective, grid, inside)

    def located(points: Array) -> Array:
        return objective(points[:, :-1], frequencies_at(grid, points[:, -1]))

    size = family.dimension
    if size >= MANY:
        return _frequency_ascent(family, objective, grid, start, local)
    members = np.r_[
        corners(size, _SWEPT_CORNERS), scatter(size, min(_SWEPT_EACH * size, _SWEPT_MOST))
    ]
    budget = _TABLE if size > 2 or len(grid) < _LONG_GRID else 0
    members = members[: max(_SWEPT_LEAST, budget // len(grid))]
    members[:, family.phased] = _inward(members[:, family.phased])
    places = np.linspace(0, 1, len(grid))
    points = np.c_[np.repeat(members, len(grid), axis=0), np.tile(places, len(members))]
    table = objective(points[:, :-1], np.tile(grid, len(members))).reshape(len(members), -1)
    peaks = local_minima(-table.max(axis=0), _PEAKS)
    peaks = peaks if len(peaks) else np.zeros(1, dtype=int)  # every score is -inf
    peaks = peaks[table.max(axis=0)[peaks] >= table.max() - _CONTENDER * abs(table.max())]
    starts = [points[table[:, peak].argmax() * len(grid) + peak] for peak in peaks]
    if family.hinted:
        starts.append(np.append(family.hinted[0], np.interp(family.hinted[1], grid, places)))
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


def _from_inside(
    family: Family, objective: Callable[..., Array], grid: Array, starts: Sequence[Start]
) -> tuple[Array, float]:
    points, frequencies = (np.array(each) for each in zip(*starts, strict=True))
    points[:, family.phased] = _inward(points[:, family.phased])
    values = np.nan_to_num(objective(points, frequencies), nan=-np.inf)
    places = np.c_[points, np.interp(frequencies, grid, np.linspace(0, 1, len(grid)))]
    chosen = distinct_modes(frequencies, values, _ASCENTS)
    found = (_frequency_ascent(family, objective, grid, places[i], True) for i in chosen)
    return max(found, key=lambda pair: pair[1], default=(places[0], -math.inf))


def _inward(phases: Array) -> Array:
    """Keep to the middle turn of two, so that a phase is free to move either way."""
    return (1 + 2 * phases) / 4


def _frequency_ascent(
    family: Family, objective: Callable[..., Array], grid: Array, start: Array | None, local: bool
) -> tuple[Array, float]:
    """Ascend from the highest peaks of a few members, or if `local` from `start` alone."""
    places = np.linspace(0, 1, len(grid))

    def with_gradient(point: Array) -> tuple[float, Array]:
        trials, steps = nudged(point)
        values = objective(trials[:, :-1], frequencies_at(grid, trials[:, -1]), True)
        return float(values[0]), (values[1:] - values[0]) / steps

    units = np.append(np.ones(family.dimension), _CELLS / len(grid))
    if local and start is not None:
        return ascend(with_gradient, start, units)
    members = starting_points(family, 0)[: max(_SWEPT_LEAST, _SMALL_TABLE // len(grid))]
    members[:, family.phased] = _inward(
        scatter(family.dimension + 1, len(members))[:, 1:][:, family.phased]
    )
    table = np.array([objective(np.tile(member, (len(grid), 1)), grid) for member in members])
    peaks = local_minima(-table.max(axis=0), _ASCENTS if start is None else _PEAKS)
    starts = [np.append(members[table[:, peak].argmax()], places[peak]) for peak in peaks]
    starts += [] if start is None else [start]
    if family.hinted:
        starts.append(np.append(family.hinted[0], np.interp(family.hinted[1], grid, places)))
    return max((ascend(with_gradient, point, units) for point in starts), key=lambda pair: pair[1])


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


def phased_search(
    family: Family, start: Array | None = None, local: bool = False, inside: bool = False
) -> tuple[Array, float]:
    starts = resonances(family) + least_damped(family) if inside else None
    return _frequency_search(
        family, lambda *at: np.abs(family.phased_roots(*at)), start, local, starts
    )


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


def worst_rate(
    loop: Loop,
    model: ScaledPlant,
    accurate: bool = False,
    hint: Hint | None = None,
    inside: Sequence[Start] = (),
) -> Witness:
    """Return the slowest member found, with its spectral radius or its decay rate.

    Instability is always confirmed, and the rate of a stable member if `accurate`. Given members
    from `inside` the ranges, it starts from those.
    """
    family = Family(model, loop.blocks, hint)
    point = _outermost_from(family, inside) if inside else least_stable(family)[0]
    slowest = with_fast_roots(loop, judged(loop, family, point, accurate=accurate))
    if not slowest.unstable and model.stable and family.phased.any():
        place, radius = phased_search(family, inside=bool(inside))
        if radius >= 1:
            return destabilising(loop, model, list(loop.blocks), place) or slowest
    return slowest


def worst_response(
    loop: Loop,
    model: ScaledPlant,
    score: Score,
    hint: Hint | None = None,
    inside: Sequence[Start] = (),
) -> Witness:
    """Return the member of highest score found at any frequency; inf if it is unstable."""
    slowest = worst_rate(loop, model, hint=hint, inside=inside)
    if slowest.unstable:
        return replace(slowest, value=math.inf)
    family = Family(model, loop.blocks, hint)
    starts = [*inside, *resonances(family)] if inside else None
    place, value = _frequency_search(
        family, lambda *at: score(family.responses(*at), at[1]), inside=starts
    )
    frequency = float(frequencies_at(inner_grid(family), place[-1]))
    members = family.witness(loop, place[:-1], frequency)
    value = ClosedLoop(loop, members).score(score, frequency, value)
    return Witness(value, members, _reported(family, place[-1]))
