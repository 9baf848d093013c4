"""The search for the member whose closed loop has the largest norm, such as H2 or peak-to-peak."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._support.arguments import Array, Matrices
from ..claims import Witness
from ..claims.worst_case import Measure
from ..loop import Loop
from ..lti.connect import IllPosedError, feed_back, side_by_side
from ..solvers.scaled_plant import ScaledPlant
from .confirm import realisation
from .cube import LARGE_PLANT_CORNERS, MemberCube, Start, corners, scatter
from .local_search import pattern_search
from .searches import confirmed_rate

# On a small plant the search starts from up to this many corners, all that five coordinates have.
_CORNERS = 32
# There it also starts from this many scattered points for each coordinate.
_SCATTERED = 6
# Each point costs a norm, so the pattern search takes at most this many moves.
_ROUNDS = 10
# The pattern search tries only these lengths of move; a norm is flat near its maximum.
_MOVE_LENGTHS = 0.25 ** np.array([1, 2, 4])
# A continuous delay is cut into this many Padé approximants, and then into twice as many.
_SECTIONS = 4


def worst_system(
    loop: Loop, model: ScaledPlant, measure: Measure, starts: Sequence[Start] = ()
) -> Witness:
    """Return the member of highest measure found; inf if it is unstable.

    Given `starts` inside the ranges, the search begins there and not at corners.
    """
    cube = MemberCube(model, loop.blocks)
    # With complex members, a last coordinate is the frequency at which they have their phase.
    has_complex = bool(cube.is_complex.any())
    dimension, inner = cube.dimension + has_complex, cube.grid[2:-2] if has_complex else np.ones(0)
    grid = inner if len(inner) else np.ones(1)
    positions = np.linspace(0, 1, len(grid))

    def split(point: Array) -> tuple[Array, float | None]:
        if has_complex:
            return point[:-1], float(np.interp(point[-1], positions, grid))
        return point, None

    def value(point: Array) -> float:
        point, frequency = split(point)
        if cube.growth(cube.poles(point, frequency)) >= 0:
            return math.inf if confirmed_rate(loop, cube, point, frequency).unstable else -math.inf
        plant = model.A, model.B, model.C, model.D
        return _measured(measure, plant, cube.deviation_system(point, frequency), loop.discrete)

    def values(points: Array) -> Array:
        return np.array([value(point) for point in points])

    if starts:
        points = np.array([[*p, np.interp(f, grid, positions)][:dimension] for p, f in starts])
    elif cube.is_small:
        points = np.r_[corners(dimension, _CORNERS), scatter(dimension, _SCATTERED * dimension)]
    else:
        points = corners(dimension, LARGE_PLANT_CORNERS)
    norms = values(points)
    point, estimate = points[norms.argmax()], float(norms.max())
    if cube.is_small and math.isfinite(estimate):
        point, estimate = pattern_search(values, (point, estimate), _ROUNDS, _MOVE_LENGTHS)
    if estimate == math.inf and (worst := confirmed_rate(loop, cube, *split(point))).unstable:
        return replace(worst, value=math.inf)
    members = cube.members(loop, *split(point))
    return Witness(max(_confirmed(loop, members, measure, estimate), 0.0), members)


def _measured(measure: Measure, plant: Matrices, member: Matrices, discrete: bool) -> float:
    driven, read = member[3].shape  # D's shape gives the lengths of w and v.
    try:
        A, B, C, D = feed_back(plant, member)
        norm = measure((A, B[:, driven:], C[read:], D[read:, driven:]), discrete)
    except (IllPosedError, np.linalg.LinAlgError):
        return -math.inf
    return -math.inf if math.isnan(norm) else norm


def _confirmed(loop: Loop, members: tuple[Any, ...], measure: Measure, estimate: float) -> float:
    """Measure on the user's matrices, less twice what a finer approximant of a delay changes."""

    def measured(sections: int) -> float:
        pairs = zip(loop.blocks, members, strict=True)
        member = side_by_side([realisation(*pair, loop.discrete, sections) for pair in pairs])
        return _measured(measure, loop.matrices(True), member, loop.discrete)

    coarse = measured(_SECTIONS)
    has_delay = any(b.is_delay and m for b, m in zip(loop.blocks, members, strict=True))
    if loop.discrete or not has_delay or not math.isfinite(coarse):
        return min(coarse, estimate)
    fine = measured(2 * _SECTIONS)
    return fine - 2 * abs(fine - coarse) if math.isfinite(fine) else -math.inf
