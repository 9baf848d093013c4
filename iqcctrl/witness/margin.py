"""The least factor by which the blocks can grow before a linear member is unstable.

For real blocks, rays from the centre through the corners are followed to the first crossing of an
eigenlocus of GΔ (the generalised Nyquist criterion). For complex blocks the factor is that at which
the spectral radius of MΔ reaches 1. Both then look for a worse member at the factor found.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy.optimize import brentq

from .._support.arguments import Array
from .._support.deadline import heed_deadline, remaining, winding_up
from ..blocks import Block
from ..claims import Witness
from ..loop import Loop
from ..solvers.scaled_plant import ScaledPlant
from .continuation import least_damped, polished
from .cube import MemberCube, Start
from .searches import (
    MANY_COORDINATES,
    OVERSHOOTS,
    SMALL_PLANT,
    complex_search,
    confirmed_rate,
    destabilising,
    frequencies_at,
    inner_grid,
    least_stable,
    starting_points,
)

# The eigenloci of this many rays are followed, which is all corners of four parameters.
_RAYS = 16
# A delay does not scale GΔ as it grows, so with one this many rays are scanned factor by factor.
_SCANNED_RAYS = 8
# The scan tries this many factors in each decade; an unstable stretch is seldom shorter.
_PER_DECADE = 3
# This many crossings are kept on each ray, since some only come from sorting the eigenvalues.
_CROSSINGS = 6
# On a large plant only this many are tested in all, as each costs an eigenvalue problem.
_COSTLY_TRIALS = 12
# Entries of the matrices whose eigenvalues are found between two looks at the clock.
_BATCH = 200_000
# A crossing read from the grid is tried just past its estimate, and then well past.
_PAST = 1.002, 1.05
# A stable factor is first sought this far below an unstable one, since the two are mostly close.
_BELOW = 1.1
# Failing that the factor is halved, at most this often, which is beyond the digits of floats.
_HALVINGS = 60
# A worse member is sought at each new factor, until that gains less than this fraction.
_LEAST_PROGRESS = 1e-5
# That takes a few rounds at the corners; inside the ranges each gains less, and twice this is used.
_ROUNDS = 10
# The search of complex members starts this far above `least`, at about the small-gain margin.
_START = 1e3
# The factor for fixed members grows by this ratio; a longer step could skip a real instability.
_GROWTH = 1.3


def worst_margin(
    loop: Loop,
    model: ScaledPlant,
    least: float,
    most: float,
    inside: Sequence[float] = (),
) -> Witness | None:
    """Return the least factor found, up to `most`, at which a member is not stable.

    Given factors `inside`, it searches the inside of the ranges there, and not the corners.
    """

    def blocks(factor: float) -> list[Block]:
        return [block.scaled(factor, loop.discrete) for block in loop.blocks]

    def grown(factor: float) -> MemberCube:
        return MemberCube(model, blocks(factor))

    def confirmed(factor: float, judge: Callable[[float], Witness | None]) -> Witness | None:
        for beyond in (factor * (1 + overshoot) for overshoot in OVERSHOOTS):
            if (found := judge(beyond)) and found.unstable:
                return replace(found, value=beyond)
        return None

    witness = None
    if real := _inner_margin(grown, inside) if inside else _real_margin(grown, least, most):
        witness = confirmed(real[0], lambda k: confirmed_rate(loop, grown(k), real[1]))
    most = witness.value if witness else most
    first = min(inside[0], most) if inside else min(_START * least, most / _BELOW)
    if grown(1).is_complex.any() and (place := _complex_margin(grown, first, most, bool(inside))):
        found = confirmed(place[0], lambda k: destabilising(loop, model, blocks(k), place[1]))
        witness = found or witness
    return witness


def _first_crossing(excess: Callable[[float], float], stable: float, unstable: float) -> float:
    """Return the factor at which `excess` turns nonnegative."""
    for _ in range(_HALVINGS):
        if excess(stable) < 0:
            break
        stable, unstable = stable / 2, stable
    else:
        return unstable
    options = {"xtol": math.ulp(0), "rtol": OVERSHOOTS[0] / 10, "disp": False}
    return brentq(lambda k: math.atan(excess(k)), stable, unstable, **options)


def _real_margin(
    grown: Callable[[float], MemberCube], least: float, most: float
) -> tuple[float, Array] | None:
    """Follow rays from the centre to their first instability, then look for a nearer one."""
    unit = grown(1)
    if unit.is_complex.all():
        return None
    small, best = len(unit.model.A) <= SMALL_PLANT, None
    delayed = any(not m.block.grows_affinely and not m.block.memoryless for m in unit.members)

    def along(point: Array) -> Callable[[float], float]:
        return lambda factor: (cube := grown(factor)).growth(cube.poles(point))

    trials = []
    for point in starting_points(unit, 0)[:_RAYS]:
        trials += [(k, point) for k in _locus_crossings(unit, point)]
        if remaining() < math.inf and winding_up():
            break
    many = (~unit.is_complex).sum() >= MANY_COORDINATES
    if delayed:
        scan = np.geomspace(least, most, 1 + round(_PER_DECADE * math.log10(most / least)))
        trials += [(k, p) for p in starting_points(unit, 0)[:_SCANNED_RAYS] for k in scan]
    trials.sort(key=lambda trial: trial[0])
    for factor, point in trials if small or delayed or many else trials[:_COSTLY_TRIALS]:
        if factor > most:
            break
        if along(point)(factor) >= 0:
            best = _first_crossing(along(point), factor / _PAST[1], factor), point
            break
    # Complex members are searched together with the others next, and nearly always win.
    refine = not unit.is_complex.any() if many else small and (delayed or unit.dimension > 1)
    for _ in range(_ROUNDS if best and refine else 0):
        assert best is not None
        factor = best[0] * (1 - _LEAST_PROGRESS)
        point, growth = least_stable(grown(factor))
        if growth < 0:
            break
        best = _first_crossing(along(point), factor / _BELOW, factor), point
    return best


def _inner_margin(
    grown: Callable[[float], MemberCube], factors: Sequence[float]
) -> tuple[float, Array] | None:
    """Find an unstable member at one of the `factors`, and shrink the ranges while one remains."""

    def crossing(factor: float, starts: list[Start]) -> tuple[float, Array] | None:
        cube, found = grown(factor), []
        for point, _ in starts:
            # The values inside their ranges are held, so that two resonances stay together.
            def excess(k: float, point: Array = point) -> float:
                return cube.growth(grown(k).poles(cube.shrunk(point, k / factor)))

            if excess(factor) >= 0:
                k = _first_crossing(excess, factor / _BELOW, factor)
                found.append((k, cube.shrunk(point, k / factor)))
        return min(found, key=lambda each: each[0], default=None)

    searched = (crossing(factor, least_damped(grown(factor))) for factor in factors)
    if (best := next(filter(None, searched), None)) is None:
        return None
    for _ in range(2 * _ROUNDS):
        cube = grown(factor := best[0] * (1 - _LEAST_PROGRESS))
        if winding_up():
            break
        poles = cube.poles(best[1])
        pole = 0j if poles is None or not len(poles) else cube.outermost(poles)
        starts = [polished(cube, best[1], np.log(pole) if cube.model.discrete else pole)]
        if not (nearer := crossing(factor, starts) or crossing(factor, least_damped(cube))):
            break
        best = nearer
    return best


def _locus_crossings(cube: MemberCube, point: Array) -> list[float]:
    """Return factors a little past those at which an eigenlocus crosses the positive real axis."""
    grid = inner_grid(cube)
    grid = np.union1d(grid, (grid[1:] + grid[:-1]) / 2)
    found = []
    for part in np.array_split(grid, 1 + len(grid) * cube.model.D.size // _BATCH):
        heed_deadline()
        deviations = cube.deviations(np.tile(point, (len(part), 1)), part)
        G = cube.model.response.cached(cube.contour.points(part))
        found.append(np.linalg.eigvals(G @ deviations))
    roots = np.sort(np.concatenate(found), axis=1)
    before, after = roots[:-1], roots[1:]
    crossed = before.imag * after.imag < 0
    before, after = before[crossed], after[crossed]
    crossings = before.real + (after - before).real * before.imag / (before - after).imag
    values = np.sort(np.r_[crossings, roots[0].real, roots[-1].real])[::-1][:_CROSSINGS]
    return [past / value for value in values if value > 0 for past in _PAST]


def _complex_margin(
    grown: Callable[[float], MemberCube], factor: float, most: float, inside: bool
) -> tuple[float, Array] | None:
    """Alternate between the worst members at one factor and the factor that they need."""
    best, place, moved = None, None, True
    for _ in range(_ROUNDS):
        cube = grown(factor)
        place = complex_search(cube, place, not moved, inside and place is None)[0]
        frequency = np.array([frequencies_at(inner_grid(cube), place[-1])])

        def excess(k: float, point: Array = place[None, :-1], at: Array = frequency) -> float:
            return float(abs(grown(k).complex_eigenvalues(point, at)[0])) - 1

        unstable = factor
        while excess(unstable) < 0 and unstable < most:
            unstable = min(_GROWTH * unstable, most)
        if excess(unstable) < 0:
            if best or factor >= most / _PAST[0]:
                break
            factor = min(10 * factor, most / _PAST[0])
            continue
        needed = _first_crossing(excess, unstable / _GROWTH, unstable)
        improved = best is None or needed < best[0] * (1 - _LEAST_PROGRESS)
        best = (needed, place) if best is None or needed < best[0] else best
        if not improved:
            break
        moved = abs(best[0] / factor - 1) > _BELOW - 1
        factor = best[0]
    return best
