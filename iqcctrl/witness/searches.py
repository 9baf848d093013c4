"""Searches for the linear member with the slowest pole, or with the worst frequency response.

Each tabulates corners and scattered members, and then climbs from the best of them. For complex
blocks that gives the usual lower bound of μ: the greatest spectral radius found of MΔ, where Δ is
the complex members and M the loop that they see. `cube` defines *complex* and *growth*.

A *joint point* is a point of the cube with one more coordinate: a position along `cube.grid`.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from .._support.arguments import Array
from ..blocks import NormBounded
from ..claims import Witness
from ..claims.worst_case import Score
from ..loop import Loop
from ..lti.minima import local_minima
from ..solvers.scaled_plant import ScaledPlant
from .confirm import ClosedLoop
from .continuation import distinct_modes, hypercube, least_damped, resonances
from .cube import MANY_COORDINATES, MemberCube, Start, corners, scatter
from .delay_roots import with_fast_roots
from .local_search import Maximum, difference_ascent, gradient_ascent, highest, pattern_search

#: Takes points, their frequencies and optionally `nearby`, as `MemberCube.spectral_radii` does.
FrequencyObjective = Callable[..., Array]

#: A witness is put these fractions beyond the size at which a pole reaches the stability boundary,
#: in turn, until the user's matrices confirm it.
OVERSHOOTS = (1e-9, 1e-7, 1e-5, 1e-3, 1e-2)
# The lengths of a pattern search's moves, as fractions of a range.
_MOVE_LENGTHS = 0.25 ** np.arange(1, 9)
# The worst pole may lie inside the ranges: its search has up to this many scattered starts, unless
# one block asks for more.
_SCATTERED = 40
# A gradient ascent is local, so it starts from up to this many peaks or members.
_ASCENTS = 6
# A frequency search tabulates up to this many scattered points for each coordinate.
_TABLE_SCATTERED = 8
# The table for a pattern search holds at most about this many responses.
_TABLE = 12_000
# An ascent needs only rough starts, so its table is smaller.
_ASCENT_TABLE = 2000
# However long the grid, a table may have this many members: the corners of two parameters.
_LEAST_MEMBERS = 4
# On a grid this long, a table of one or two coordinates has only `_LEAST_MEMBERS`.
_LONG_GRID = 300
# A pattern search, or an ascent that is given a start, begins at no more peaks than this.
_PEAKS = 3
# A peak that is lower than the highest by more than this fraction seldom climbs above it.
_CONTENDER = 0.4
# A pattern search takes this many moves for each coordinate, and twice as many for the frequency.
_ROUNDS_EACH = 10
# An ascent weighs a move across a whole range like one across this many cells of the grid.
_CELLS = 4
# A pole this near the boundary, relative to the fastest, may be on it: rounding splits a double
# pole by about the square root of the rounding error.
_SUSPECT = 1e-7


def confirmed_rate(
    loop: Loop,
    cube: MemberCube,
    point: Array,
    frequency: float | None = None,
    accurate: bool = False,
) -> Witness:
    """Return the members at `point` with their rate, as far as the user's matrices confirm it."""
    members, poles = cube.members(loop, point, frequency), cube.poles(point, frequency)
    if poles is None:  # The loop is ill-posed without the delays, so they are set to zero.
        pairs = zip(loop.blocks, members, strict=True)
        members = tuple(0 * member if block.is_delay else member for block, member in pairs)
        return Witness(_rate(loop, math.inf), members, unstable=True, ill_posed=True)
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
    """Return the spectral radius, or the decay rate, which is never a negative zero."""
    return 1 + growth if loop.discrete else 0.0 - growth


def least_stable(cube: MemberCube) -> Maximum:
    """Return the point whose poles lie furthest out, and their growth."""
    real = [family for family in cube.families if not family.is_complex]
    wanted = sum(family.start_count * family.dimension for family in real)
    points = cube.starting_points(min(wanted, max([_SCATTERED, *(f.start_count for f in real)])))
    growths = np.array([cube.growth_at(point) for point in points])
    maxima = [(points[growths.argmax()], float(growths.max()))]
    if cube.real_dimension >= (1 if cube.is_small else MANY_COORDINATES) and growths.max() < np.inf:
        maxima += [_ascend_growth(cube, p) for p in points[np.argsort(-growths)[: _ASCENTS // 2]]]
    return highest(maxima)


def _least_stable_from(cube: MemberCube, starts: Sequence[Start]) -> Maximum:
    """Do as `least_stable`, from the best of `starts` and of a Latin hypercube."""
    points = [*(point for point, _ in starts), *hypercube(cube)]
    points.sort(key=lambda point: -cube.growth_at(point))
    return highest(_ascend_growth(cube, p) for p in points[: _ASCENTS if cube.is_small else 1])


def _ascend_growth(cube: MemberCube, start: Array) -> Maximum:
    def with_gradient(point: Array) -> tuple[float, Array]:
        if outermost := cube.pole_slopes(point):
            return outermost[0][0], outermost[1][0]
        return cube.growth_at(point), 0 * point

    return gradient_ascent(with_gradient, start)


def _frequency_search(
    cube: MemberCube, objective: FrequencyObjective, start: Array | None = None
) -> Maximum:
    """Return the best joint point, climbing from the peaks of a table and from `start`."""
    grid, size = cube.grid, cube.dimension
    if size >= MANY_COORDINATES:
        return _ascend_from_peaks(cube, objective, start)

    def at_joint(joints: Array) -> Array:
        return objective(joints[:, :-1], cube.frequency_at(joints[:, -1]))

    points = np.r_[corners(size, 2**size), scatter(size, _TABLE_SCATTERED * size)]
    budget = _TABLE if size > 2 or len(grid) < _LONG_GRID else 0
    points = points[: max(_LEAST_MEMBERS, budget // len(grid))]
    points[:, cube.is_complex] = _inward(points[:, cube.is_complex])
    table = objective(np.repeat(points, len(grid), axis=0), np.tile(grid, len(points)))
    (first, top), *others = _peaks(points, table.reshape(len(points), -1), _PEAKS)
    starts = [first, *(joint for joint, score in others if score >= top - _CONTENDER * abs(top))]
    random_directions = 2 * size if size > 2 or cube.is_complex.any() else 0
    rounds, maxima = _ROUNDS_EACH * (size + 2), [(starts[0], -math.inf)]
    for joint in starts if start is None else [start, starts[0]]:
        scored = joint, at_joint(joint[None])[0]
        maxima.append(pattern_search(at_joint, scored, rounds, _MOVE_LENGTHS, random_directions))
    return highest(maxima)


def _peaks(points: Array, table: Array, count: int) -> list[Maximum]:
    """Return 1 to `count` peaks over frequency of a table with a row for each point, best first."""
    table = np.where(np.isnan(table), -np.inf, table)
    scores, positions = table.max(axis=0), np.linspace(0, 1, table.shape[1])
    columns = local_minima(-scores, count).tolist() or [0]  # Every score may be -inf.
    return [(np.append(points[table[:, k].argmax()], positions[k]), scores[k]) for k in columns]


def _ascend_from_peaks(
    cube: MemberCube, objective: FrequencyObjective, start: Array | None
) -> Maximum:
    """Ascend from the highest peaks of a few members, and from `start`."""
    grid = cube.grid
    points = cube.starting_points()[: max(_LEAST_MEMBERS, _ASCENT_TABLE // len(grid))]
    scattered = scatter(cube.dimension + 1, len(points))[:, 1:]
    points[:, cube.is_complex] = _inward(scattered[:, cube.is_complex])
    table = np.array([objective(np.tile(point, (len(grid), 1)), grid) for point in points])
    starts = [joint for joint, _ in _peaks(points, table, _ASCENTS if start is None else _PEAKS)]
    starts += [] if start is None else [start]
    return highest(_ascend(cube, objective, joint) for joint in starts)


def _ascend_from_starts(
    cube: MemberCube, objective: FrequencyObjective, starts: Sequence[Start]
) -> Maximum:
    """Ascend from the best of `starts` at each of a few distinct frequencies."""
    points, frequencies = (np.array(each) for each in zip(*starts, strict=True))
    points[:, cube.is_complex] = _inward(points[:, cube.is_complex])
    values = np.nan_to_num(objective(points, frequencies), nan=-np.inf)
    joints = np.c_[points, np.interp(frequencies, cube.grid, np.linspace(0, 1, len(cube.grid)))]
    chosen = joints[distinct_modes(frequencies, values, _ASCENTS)]
    return highest([_ascend(cube, objective, j) for j in chosen] or [(joints[0], -math.inf)])


def _ascend(cube: MemberCube, objective: FrequencyObjective, joint: Array) -> Maximum:
    def at_nearby(joints: Array) -> Array:
        return objective(joints[:, :-1], cube.frequency_at(joints[:, -1]), True)

    units = np.append(np.ones(cube.dimension), _CELLS / len(cube.grid))
    return difference_ascent(at_nearby, joint, units)


def _inward(phases: Array) -> Array:
    """Map phase coordinates, which span two turns, to the middle turn, so they can go both ways."""
    return (1 + 2 * phases) / 4


def largest_radius(
    cube: MemberCube, start: Array | None = None, local: bool = False, interior: bool = False
) -> Maximum:
    """Return the joint point at which the spectral radius of MΔ is greatest, and that radius.

    An `interior` search starts at resonances inside the ranges, and not at corners. With many
    coordinates, a `local` one climbs from `start` alone.
    """
    if interior and (starts := resonances(cube) + least_damped(cube)):
        return _ascend_from_starts(cube, cube.spectral_radii, starts)
    if local and start is not None and cube.dimension >= MANY_COORDINATES:
        return _ascend(cube, cube.spectral_radii, start)
    return _frequency_search(cube, cube.spectral_radii, start)


def destabilising(loop: Loop, cube: MemberCube, joint: Array) -> Witness | None:
    """Scale and rotate the complex members so that they put a pole just past the boundary."""
    frequency = float(cube.frequency_at(joint[-1]))
    eigenvalue = cube.complex_eigenvalues(joint[None, :-1], np.array([frequency]))[0]
    point = cube.rotated(joint[:-1], -float(np.angle(eigenvalue)))
    # Whether more gain or less moves the pole outward depends on the slope of the phase.
    radii = (1 + sign * overshoot for overshoot in OVERSHOOTS[1:] for sign in (1, -1))
    for fraction in dict.fromkeys(min(1.0, radius / abs(eigenvalue)) for radius in radii):
        scaled = [b.scaled(fraction) if isinstance(b, NormBounded) else b for b in cube.blocks]
        witness = confirmed_rate(loop, MemberCube(cube.model, scaled), point, frequency)
        if witness.unstable:
            return replace(witness, frequency=_reported_frequency(cube, joint[-1]))
    return None


def _reported_frequency(cube: MemberCube, position: float) -> float:
    """Return the frequency at a position along the grid, whose ends stand for those of the axis."""
    return {0.0: 0.0, 1.0: cube.contour.top}.get(position, float(cube.frequency_at(position)))


def worst_rate(
    loop: Loop, model: ScaledPlant, accurate: bool = False, starts: Sequence[Start] = ()
) -> Witness:
    """Return the slowest member found, with its spectral radius or its decay rate.

    An unstable pole is always confirmed on the user's matrices, and a stable one if `accurate`.
    Given `starts` inside the ranges, the search begins there and not at corners.
    """
    cube = MemberCube(model, loop.blocks)
    point, _ = _least_stable_from(cube, starts) if starts else least_stable(cube)
    slowest = with_fast_roots(loop, confirmed_rate(loop, cube, point, accurate=accurate))
    if not slowest.unstable and model.stable and cube.is_complex.any():
        joint, radius = largest_radius(cube, interior=bool(starts))
        if radius >= 1:
            return destabilising(loop, cube, joint) or slowest
    return slowest


def worst_response(
    loop: Loop, model: ScaledPlant, score: Score, starts: Sequence[Start] = ()
) -> Witness:
    """Return the member of highest score found at any frequency; inf if it is unstable."""
    if (slowest := worst_rate(loop, model, starts=starts)).unstable:
        return replace(slowest, value=math.inf)
    cube = MemberCube(model, loop.blocks)
    objective = partial(cube.scores, score)
    if starts:
        joint, estimate = _ascend_from_starts(cube, objective, [*starts, *resonances(cube)])
    else:
        joint, estimate = _frequency_search(cube, objective)
    frequency = float(cube.frequency_at(joint[-1]))
    members = cube.members(loop, joint[:-1], frequency)
    value = ClosedLoop(loop, members).score(score, frequency, estimate)
    return Witness(value, members, _reported_frequency(cube, joint[-1]))
