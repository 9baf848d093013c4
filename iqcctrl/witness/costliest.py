"""The search for the member whose whole closed loop measures most."""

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
from .climb import climb, corners, scatter
from .confirm import realisation
from .family import Family, Start
from .searches import SMALL, frequencies_at, inner_grid, judged

# Starting corners, and points for each coordinate; then the rounds and the moves of the climb.
_CORNERS, _LARGE_PLANT_CORNERS, _SCATTERED, _ROUNDS = 32, 4, 6, 10
_STEPS = 0.25 ** np.array([1, 2, 4])
# A continuous delay is cut into this many approximants, and then into twice as many.
_SECTIONS = 4


def worst_system(
    loop: Loop, model: ScaledPlant, measure: Measure, inside: Sequence[Start] = ()
) -> Witness:
    """Return the member of highest measure found; inf if it is unstable.

    Given members from `inside` the ranges, it starts from those and not from corners.
    """
    family = Family(model, loop.blocks)
    phased = bool(family.phased.any())  # then a last coordinate says where the phase is taken
    grid, size = inner_grid(family)[2:-2] if phased else np.ones(0), family.dimension + phased
    grid = grid if len(grid) else np.ones(1)

    def split(point: Array) -> tuple[Array, float | None]:
        return (point[:-1], float(frequencies_at(grid, point[-1]))) if phased else (point, None)

    def value(point: Array) -> float:
        if family.growth(family.poles(*split(point))) >= 0:
            return math.inf if judged(loop, family, *split(point)).unstable else -math.inf
        inner, frequency = split(point)
        shares = np.split(inner, np.cumsum([members.dimension for members in family.members]))
        pairs = zip(family.members, shares, strict=False)
        a, b, c, d = side_by_side([members.realisation(own, frequency) for members, own in pairs])
        plant = model.A, model.B, model.C, model.D
        return _measured(measure, plant, (a, b, c, d - model.shift), loop.discrete)

    def values(points: Array) -> Array:
        return np.array([value(point) for point in points])

    small = len(model.A) <= SMALL
    points = np.r_[
        corners(size, _CORNERS if small else _LARGE_PLANT_CORNERS),
        scatter(size, _SCATTERED * size * small),
    ]
    if inside:
        places = np.linspace(0, 1, len(grid))
        points = np.array([[*p, np.interp(f, grid, places)][:size] for p, f in inside])
    found = values(points)
    point, estimate = points[found.argmax()], float(found.max())
    if small and math.isfinite(estimate):
        point, estimate = climb(values, point, estimate, _ROUNDS, _STEPS)
    if estimate == math.inf and (worst := judged(loop, family, *split(point))).unstable:
        return replace(worst, value=math.inf)
    members = family.witness(loop, *split(point))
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
