"""Searches for the linear member with the slowest pole, or with the worst frequency response.

Each tabulates corners and scattered members, and then climbs from the best of them. For complex
blocks that gives the usual lower bound of μ, the greatest spectral radius of MΔ that is found.
"""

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
from .confirm import ClosedLoop
from .continuation import distinct_modes, hypercube, least_damped, resonances
from .cube import MemberCube, Start
from .delay_roots import with_fast_roots
from .local_search import corners, gradient_ascent, pattern_search, scatter, with_differences

#: With more states than this, each eigenvalue problem costs too much for a local search.
SMALL_PLANT = 40
#: From this many coordinates on, gradients find a maximum sooner than a pattern search does.
MANY_COORDINATES = 5
#: How far past a crossing a witness is put, in turn, until the user's matrices confirm it.
OVERSHOOTS = (1e-9, 1e-7, 1e-5, 1e-3, 1e-2)
# The lengths of a pattern search's moves, down to the accuracy that is printed.
_STEPS = 0.25 ** np.arange(1, 9)
# A pole search starts from this many corners, which is all of them for up to six coordinates.
_CORNERS = 64
#: On a large plant it can afford only this many.
LARGE_PLANT_CORNERS = 4
# It also starts from this many scattered points, since the worst member may lie inside.
_SCATTERED = 40
# A gradient ascent is local, so it starts from this many peaks or poles.
_ASCENTS = 6
# A frequency search tabulates this many corners, and half as many other points a coordinate.
_TABLE_CORNERS = 16
# The table holds about this many responses, which take a few hundredths of a second.
_TABLE = 12_000
# An ascent needs only rough starts, so its table is smaller.
_ASCENT_TABLE = 2000
# However long the grid, a table has this many members: the corners of two parameters.
_LEAST_MEMBERS = 4
# On a grid this long, those few are enough for one or two coordinates.
_LONG_GRID = 300
# A pattern search is slower than an ascent, so it starts from only this many peaks.
_PEAKS = 3
# A peak that is lower than the highest by more than this fraction seldom climbs above it.
_CONTENDER = 0.4
# The search takes this many moves for each coordinate, and twice as many for the frequency.
_ROUNDS_EACH = 10
# A whole range moves a resonance by about this many cells of the grid.
_CELLS = 4
# The grid comes this near to the ends of the axis, where no real system has a phase.
_NEAR_END = 1e-4
# A sampled delay turns evenly with frequency, so the grid also has this many evenly spaced points.
_EVEN_POINTS = 24
# A pole this near the boundary, relative to the fastest, may be on it: rounding splits a double
# pole by the square root of its own size.
_SUSPECT = 1e-7


def confirmed_rate(
    loop: Loop,
    cube: MemberCube,
    point: Array,
    frequency: float | None = None,
    accurate: bool = False,
) -> Witness:
    """Return the members at `point` with their rate, as far as the user's matrices confirm it."""
    members, poles = cube.witness(loop, point, frequency), cube.poles(point, frequency)
    if poles is None:
        members = tuple(
            0 * m if b.is_delay else m for b, m in zip(loop.blocks, members, strict=True)
        )
        return Witness(_rate(loop, math.inf), members, None, True, True)
    if not len(poles):
        return Witness(_rate(loop, cube.growth(poles)), members)
    place, growth = cube.outermost(poles), cube.growth(poles)
    pole, size = None, 1.0 if loop.discrete else np.abs(poles).max()
    if accurate or growth >= -_SUSPECT * size:
        pole = ClosedLoop(loop, members).pole(place, accurate)
        place, growth = (pole.place, pole.growth) if pole else (place, min(growth, 0.0))
    frequency = abs(float(np.angle(place)) if loop.discrete else place.imag)
    return Witness(_rate(loop, growth), members, frequency, bool(pole and growth >= 0), pole=pole)


def _rate(loop: Loop, growth: float) -> float:
    return 1 + growth if loop.discrete else 0.0 - growth


def starting_points(cube: MemberCube, count: int) -> Array:
    """Return corners and scattered points; complex members do not count as dimensions."""
    active = ~cube.is_complex
    size, small = int(active.sum()), len(cube.model.A) <= SMALL_PLANT
    inner = np.r_[
        corners(size, _CORNERS if small else LARGE_PLANT_CORNERS),
        scatter(size, count if small else 0),
    ]
    points = np.zeros((len(inner), cube.dimension))
    points[:, active] = inner
    if (
        size >= MANY_COORDINATES
    ):  # too many corners to try, so go where the poles are pushed furthest
        pushed = cube.pole_slopes(np.full(cube.dimension, 1 / 2), len(cube.model.A))
        chosen = (pushed[1] > 0).astype(float) if pushed else points[:0]
        points = np.r_[chosen[: 2 * _ASCENTS], points[: LARGE_PLANT_CORNERS + _ASCENTS]]
    return points


def least_stable(cube: MemberCube) -> tuple[Array, float]:
    """Return the point whose poles lie furthest out, and their growth."""
    real = [members for members in cube.members if not members.is_complex]
    wanted = sum(members.samples * members.dimension for members in real)
    points = starting_points(cube, min(wanted, max([_SCATTERED, *(m.samples for m in real)])))
    values = np.array([cube.growth(cube.poles(point)) for point in points])
    found, coordinates = [(points[values.argmax()], float(values.max()))], (~cube.is_complex).sum()
    if coordinates >= (1 if len(cube.model.A) <= SMALL_PLANT else MANY_COORDINATES):
        starts = points[np.argsort(-values)[: _ASCENTS // 2 if values.max() < math.inf else 0]]
        found += [gradient_ascent(partial(_growth_and_slopes, cube), start) for start in starts]
    return max(found, key=lambda pair: pair[1])


def _outermost_from(cube: MemberCube, starts: Sequence[Start]) -> Array:
    """Return the point whose poles lie furthest out, after ascents from the best starts."""
    points = [*(point for point, _ in starts), *hypercube(cube)]
    points.sort(key=lambda point: -cube.growth(cube.poles(point)))
    count = _ASCENTS if len(cube.model.A) <= SMALL_PLANT else 1
    found = (gradient_ascent(partial(_growth_and_slopes, cube), point) for point in points[:count])
    return max(found, key=lambda pair: pair[1])[0]


def _growth_and_slopes(cube: MemberCube, point: Array) -> tuple[float, Array]:
    found = cube.pole_slopes(point)
    return (found[0][0], found[1][0]) if found else (cube.growth(cube.poles(point)), 0 * point)


def _frequency_search(
    cube: MemberCube,
    objective: Callable[..., Array],
    start: Array | None = None,
    local: bool = False,
    inside: Sequence[Start] | None = None,
) -> tuple[Array, float]:
    """Maximise over members and frequency; the last coordinate is a place in the grid.

    Given members from `inside` the ranges, it starts from the best of those and not from corners.
    """
    grid = inner_grid(cube)
    if inside:
        return _from_inside(cube, objective, grid, inside)

    def located(points: Array) -> Array:
        return objective(points[:, :-1], frequencies_at(grid, points[:, -1]))

    size = cube.dimension
    if size >= MANY_COORDINATES:
        return _frequency_ascent(cube, objective, grid, start, local)
    members = np.r_[corners(size, _TABLE_CORNERS), scatter(size, _TABLE_CORNERS // 2 * size)]
    budget = _TABLE if size > 2 or len(grid) < _LONG_GRID else 0
    members = members[: max(_LEAST_MEMBERS, budget // len(grid))]
    members[:, cube.is_complex] = _inward(members[:, cube.is_complex])
    places = np.linspace(0, 1, len(grid))
    points = np.c_[np.repeat(members, len(grid), axis=0), np.tile(places, len(members))]
    table = objective(points[:, :-1], np.tile(grid, len(members))).reshape(len(members), -1)
    peaks = local_minima(-table.max(axis=0), _PEAKS)
    peaks = peaks if len(peaks) else np.zeros(1, dtype=int)  # every score is -inf
    peaks = peaks[table.max(axis=0)[peaks] >= table.max() - _CONTENDER * abs(table.max())]
    starts = [points[table[:, peak].argmax() * len(grid) + peak] for peak in peaks]
    best = starts[0], -math.inf
    for point in starts if start is None else [start, starts[0]]:
        random_directions = 2 * size if size > 2 or cube.is_complex.any() else 0
        value, rounds = located(point[None])[0], _ROUNDS_EACH * (size + 2)
        found = pattern_search(located, point, value, rounds, _STEPS, random_directions)
        best = max(best, found, key=lambda pair: pair[1])
    return best


def _from_inside(
    cube: MemberCube, objective: Callable[..., Array], grid: Array, starts: Sequence[Start]
) -> tuple[Array, float]:
    points, frequencies = (np.array(each) for each in zip(*starts, strict=True))
    points[:, cube.is_complex] = _inward(points[:, cube.is_complex])
    values = np.nan_to_num(objective(points, frequencies), nan=-np.inf)
    places = np.c_[points, np.interp(frequencies, grid, np.linspace(0, 1, len(grid)))]
    chosen = distinct_modes(frequencies, values, _ASCENTS)
    found = (_frequency_ascent(cube, objective, grid, places[i], True) for i in chosen)
    return max(found, key=lambda pair: pair[1], default=(places[0], -math.inf))


def _inward(phases: Array) -> Array:
    """A phase coordinate spans two turns. Start in the middle, so that it can move either way."""
    return (1 + 2 * phases) / 4


def _frequency_ascent(
    cube: MemberCube, objective: Callable[..., Array], grid: Array, start: Array | None, local: bool
) -> tuple[Array, float]:
    """Ascend from the highest peaks of a few members, or if `local` from `start` alone."""
    places = np.linspace(0, 1, len(grid))

    def with_gradient(point: Array) -> tuple[float, Array]:
        trials, steps = with_differences(point)
        values = objective(trials[:, :-1], frequencies_at(grid, trials[:, -1]), True)
        return float(values[0]), (values[1:] - values[0]) / steps

    units = np.append(np.ones(cube.dimension), _CELLS / len(grid))
    if local and start is not None:
        return gradient_ascent(with_gradient, start, units)
    members = starting_points(cube, 0)[: max(_LEAST_MEMBERS, _ASCENT_TABLE // len(grid))]
    members[:, cube.is_complex] = _inward(
        scatter(cube.dimension + 1, len(members))[:, 1:][:, cube.is_complex]
    )
    table = np.array([objective(np.tile(member, (len(grid), 1)), grid) for member in members])
    peaks = local_minima(-table.max(axis=0), _ASCENTS if start is None else _PEAKS)
    starts = [np.append(members[table[:, peak].argmax()], places[peak]) for peak in peaks]
    starts += [] if start is None else [start]
    return max(
        (gradient_ascent(with_gradient, point, units) for point in starts), key=lambda pair: pair[1]
    )


def inner_grid(cube: MemberCube) -> Array:
    """Return a grid that stops just short of both ends."""
    grid = cube.contour.grid(cube.model.response.poles)
    if cube.model.discrete:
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


def complex_search(
    cube: MemberCube, start: Array | None = None, local: bool = False, inside: bool = False
) -> tuple[Array, float]:
    starts = resonances(cube) + least_damped(cube) if inside else None
    return _frequency_search(
        cube, lambda *at: np.abs(cube.complex_eigenvalues(*at)), start, local, starts
    )


def destabilising(
    loop: Loop, model: ScaledPlant, blocks: list[Block], place: Array
) -> Witness | None:
    """Scale and rotate the complex members so that they put a pole just past the axis."""
    cube = MemberCube(model, blocks)
    frequency = float(frequencies_at(inner_grid(cube), place[-1]))
    root = cube.complex_eigenvalues(place[None, :-1], np.array([frequency]))[0]
    # Whether more gain or less moves the pole outward depends on the slope of the phase.
    wanted = (1 + sign * overshoot for overshoot in OVERSHOOTS[1:] for sign in (1, -1))
    for fraction in dict.fromkeys(min(1.0, size / abs(root)) for size in wanted):
        scaled = [b.scaled(fraction) if isinstance(b, NormBounded) else b for b in blocks]
        cube = MemberCube(model, scaled)
        point = cube.rotated(place[:-1], -float(np.angle(root)))
        if (found := confirmed_rate(loop, cube, point, frequency)).unstable:
            return replace(found, frequency=_reported(cube, place[-1]))
    return None


def _reported(cube: MemberCube, place: float) -> float:
    """Return the frequency at a place in the grid, whose ends stand for those of the axis."""
    ends = {0.0: 0.0, 1.0: cube.contour.top}
    return ends.get(place, float(frequencies_at(inner_grid(cube), place)))


def worst_rate(
    loop: Loop,
    model: ScaledPlant,
    accurate: bool = False,
    inside: Sequence[Start] = (),
) -> Witness:
    """Return the slowest member found, with its spectral radius or its decay rate.

    Instability is always confirmed, and the rate of a stable member if `accurate`. Given members
    from `inside` the ranges, it starts from those.
    """
    cube = MemberCube(model, loop.blocks)
    point = _outermost_from(cube, inside) if inside else least_stable(cube)[0]
    slowest = with_fast_roots(loop, confirmed_rate(loop, cube, point, accurate=accurate))
    if not slowest.unstable and model.stable and cube.is_complex.any():
        place, radius = complex_search(cube, inside=bool(inside))
        if radius >= 1:
            return destabilising(loop, model, list(loop.blocks), place) or slowest
    return slowest


def worst_response(
    loop: Loop,
    model: ScaledPlant,
    score: Score,
    inside: Sequence[Start] = (),
) -> Witness:
    """Return the member of highest score found at any frequency; inf if it is unstable."""
    slowest = worst_rate(loop, model, inside=inside)
    if slowest.unstable:
        return replace(slowest, value=math.inf)
    cube = MemberCube(model, loop.blocks)
    starts = [*inside, *resonances(cube)] if inside else None
    place, value = _frequency_search(
        cube, lambda *at: score(cube.responses(*at), at[1]), inside=starts
    )
    frequency = float(frequencies_at(inner_grid(cube), place[-1]))
    members = cube.witness(loop, place[:-1], frequency)
    value = ClosedLoop(loop, members).score(score, frequency, value)
    return Witness(value, members, _reported(cube, place[-1]))
