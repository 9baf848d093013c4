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
from .cube import MemberCube, Start
from .local_search import corners, pattern_search, scatter
from .searches import LARGE_PLANT_CORNERS, SMALL_PLANT, confirmed_rate, frequencies_at, inner_grid

# The search starts from this many corners, which is all of them for up to five coordinates.
_CORNERS = 32
# It also starts from this many scattered points for each coordinate.
_SCATTERED = 6
# Each point costs a norm, so the pattern search takes only this many moves.
_ROUNDS = 10
# For the same reason it tries few lengths; a norm is flat near its maximum.
_STEPS = 0.25 ** np.array([1, 2, 4])
# A continuous delay is cut into this many Padé approximants, and then into twice as many.
_SECTIONS = 4


def worst_system(
    loop: Loop, model: ScaledPlant, measure: Measure, inside: Sequence[Start] = ()
) -> Witness:
    """Return the member of highest measure found; inf if it is unstable.

    Given members from `inside` the ranges, it starts from those and not from corners.
    """
    cube = MemberCube(model, loop.blocks)
    # With complex members, a last coordinate is the frequency at which they have their phase.
    is_complex = bool(cube.is_complex.any())
    grid, size = inner_grid(cube)[2:-2] if is_complex else np.ones(0), cube.dimension + is_complex
    grid = grid if len(grid) else np.ones(1)

    def split(point: Array) -> tuple[Array, float | None]:
        return (point[:-1], float(frequencies_at(grid, point[-1]))) if is_complex else (point, None)

    def value(point: Array) -> float:
        if cube.growth(cube.poles(*split(point))) >= 0:
            return math.inf if confirmed_rate(loop, cube, *split(point)).unstable else -math.inf
        inner, frequency = split(point)
        fractions = np.split(inner, np.cumsum([members.dimension for members in cube.members]))
        pairs = zip(cube.members, fractions, strict=False)
        a, b, c, d = side_by_side([members.realisation(own, frequency) for members, own in pairs])
        plant = model.A, model.B, model.C, model.D
        return _measured(measure, plant, (a, b, c, d - model.shift), loop.discrete)

    def values(points: Array) -> Array:
        return np.array([value(point) for point in points])

    small = len(model.A) <= SMALL_PLANT
    points = np.r_[
        corners(size, _CORNERS if small else LARGE_PLANT_CORNERS),
        scatter(size, _SCATTERED * size * small),
    ]
    if inside:
        places = np.linspace(0, 1, len(grid))
        points = np.array([[*p, np.interp(f, grid, places)][:size] for p, f in inside])
    found = values(points)
    point, estimate = points[found.argmax()], float(found.max())
    if small and math.isfinite(estimate):
        point, estimate = pattern_search(values, point, estimate, _ROUNDS, _STEPS)
    if estimate == math.inf and (worst := confirmed_rate(loop, cube, *split(point))).unstable:
        return replace(worst, value=math.inf)
    members = cube.witness(loop, *split(point))
    return Witness(max(_confirmed(loop, members, measure, estimate), 0.0), members)


def _measured(measure: Measure, plant: Matrices, member: Matrices, discrete: bool) -> float:
    driven, read = member[3].shape
    try:
        A, B, C, D = feed_back(plant, member)
        found = measure((A, B[:, driven:], C[read:], D[read:, driven:]), discrete)
    except (IllPosedError, np.linalg.LinAlgError):
        return -math.inf
    return -math.inf if math.isnan(found) else found


def _confirmed(loop: Loop, members: tuple[Any, ...], measure: Measure, estimate: float) -> float:
    """Measure on the user's matrices, less twice what a finer approximant of a delay changes."""

    def measured(sections: int) -> float:
        pairs = zip(loop.blocks, members, strict=True)
        member = side_by_side([realisation(*pair, loop.discrete, sections) for pair in pairs])
        return _measured(measure, loop.matrices(True), member, loop.discrete)

    coarse = measured(_SECTIONS)
    delays = any(b.is_delay and m for b, m in zip(loop.blocks, members, strict=True))
    if loop.discrete or not delays or not math.isfinite(coarse):
        return min(coarse, estimate)
    fine = measured(2 * _SECTIONS)
    return fine - 2 * abs(fine - coarse)
