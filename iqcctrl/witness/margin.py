"""The least factor by which the blocks can grow before a member is unstable."""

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
from .family import Family, Hint, Start
from .searches import (
    MANY,
    NUDGES,
    SMALL,
    destabilising,
    frequencies_at,
    inner_grid,
    judged,
    least_stable,
    phased_search,
    starting_points,
)

# Rays whose eigenloci are followed, those that are also scanned, and the scan's factors a decade.
_RAYS, _SCANNED_RAYS, _PER_DECADE = 16, 8, 3
# Crossings kept on each ray, and trials in all on a plant whose eigenvalues are costly.
_CROSSINGS, _COSTLY_TRIALS = 6, 12
# Entries of the matrices whose eigenvalues are found between two looks at the clock.
_BATCH = 200_000
# A crossing read from the grid is tried just past its estimate, and then well past.
_PAST = 1.002, 1.05
# The first guess at a stable factor below an unstable one; halving takes over if it is wrong.
_BELOW, _HALVINGS = 1.1, 60
# Rounds of looking for a worse member; they end once the factor gains less than this share.
_ROUNDS, _SETTLED = 10, 1e-5
# Inside the ranges each round gains less, as the values there have to be found again.
_INNER_ROUNDS = 20
# The search of free phase starts this far above `least`, and grows by these ratios.
_START, _STRIDE, _LEAP = 1e3, 1.3, 10


def worst_margin(
    loop: Loop,
    model: ScaledPlant,
    least: float,
    most: float,
    hint: Hint | None = None,
    inside: Sequence[float] = (),
) -> Witness | None:
    """Return the least factor found, up to `most`, at which a member is not stable.

    Given factors `inside`, it searches the inside of the ranges there, and not the corners.
    """

    def blocks(factor: float) -> list[Block]:
        return [block.scaled(factor, loop.discrete) for block in loop.blocks]

    def grown(factor: float) -> Family:
        return Family(model, blocks(factor), hint)

    def confirmed(factor: float, judge: Callable[[float], Witness | None]) -> Witness | None:
        for nudged in (factor * (1 + nudge) for nudge in NUDGES):
            if (found := judge(nudged)) and found.unstable:
                return replace(found, value=nudged)
        return None

    witness = None
    if real := _inner_margin(grown, inside) if inside else _real_margin(grown, least, most):
        witness = confirmed(real[0], lambda k: judged(loop, grown(k), real[1]))
    most = witness.value if witness else most
    first = min(inside[0], most) if inside else min(_START * least, most / _BELOW)
    if grown(1).phased.any() and (phased := _phased_margin(grown, first, most, bool(inside))):
        found = confirmed(phased[0], lambda k: destabilising(loop, model, blocks(k), phased[1]))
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
    tolerance = NUDGES[0] / 10
    return brentq(
        lambda k: math.atan(excess(k)),
        stable,
        unstable,
        xtol=math.ulp(0),
        rtol=tolerance,
        disp=False,
    )


def _real_margin(
    grown: Callable[[float], Family], least: float, most: float
) -> tuple[float, Array] | None:
    """Follow rays from the centre to their first instability, then look for a nearer one."""
    unit = grown(1)
    if unit.phased.all():
        return None
    small, best = len(unit.model.A) <= SMALL, None
    delayed = any(not m.block.grows_affinely and not m.block.memoryless for m in unit.members)

    def along(point: Array) -> Callable[[float], float]:
        return lambda factor: (family := grown(factor)).growth(family.poles(point))

    trials = []
    for point in starting_points(unit, 0)[:_RAYS]:
        trials += [(k, point) for k in _locus_crossings(unit, point)]
        if remaining() < math.inf and winding_up():
            break
    many = (~unit.phased).sum() >= MANY
    if (small and not many) or delayed:
        scan = np.geomspace(least, most, 1 + round(_PER_DECADE * math.log10(most / least)))
        trials += [(k, p) for p in starting_points(unit, 0)[:_SCANNED_RAYS] for k in scan]
    for factor, point in sorted(trials, key=lambda trial: trial[0])[
        : None if small or delayed or many else _COSTLY_TRIALS
    ]:
        if factor > most:
            break
        if along(point)(factor) >= 0:
            best = _first_crossing(along(point), factor / _PAST[1], factor), point
            break
    # Members of free phase are searched together with the others next, and nearly always win.
    refine = not unit.phased.any() if many else small and (delayed or unit.dimension > 1)
    for _ in range(_ROUNDS if best and refine else 0):
        assert best is not None
        factor = best[0] * (1 - _SETTLED)
        point, growth = least_stable(grown(factor))
        if growth < 0:
            break
        best = _first_crossing(along(point), factor / _BELOW, factor), point
    return best


def _inner_margin(
    grown: Callable[[float], Family], factors: Sequence[float]
) -> tuple[float, Array] | None:
    """Find an unstable member at one of the `factors`, and shrink the ranges while one remains."""

    def crossing(factor: float, starts: list[Start]) -> tuple[float, Array] | None:
        family, found = grown(factor), []
        for point, _ in starts:
            # The values inside their ranges are held, so that two resonances stay together.
            def excess(k: float, point: Array = point) -> float:
                return family.growth(grown(k).poles(family.shrunk(point, k / factor)))

            if excess(factor) >= 0:
                k = _first_crossing(excess, factor / _BELOW, factor)
                found.append((k, family.shrunk(point, k / factor)))
        return min(found, key=lambda each: each[0], default=None)

    searched = (crossing(factor, least_damped(grown(factor))) for factor in factors)
    if (best := next(filter(None, searched), None)) is None:
        return None
    for _ in range(_INNER_ROUNDS):
        family = grown(factor := best[0] * (1 - _SETTLED))
        if winding_up():
            break
        poles = family.poles(best[1])
        pole = 0j if poles is None or not len(poles) else family.outermost(poles)
        starts = [polished(family, best[1], np.log(pole) if family.model.discrete else pole)]
        if not (nearer := crossing(factor, starts) or crossing(factor, least_damped(family))):
            break
        best = nearer
    return best


def _locus_crossings(family: Family, point: Array) -> list[float]:
    """Return factors a little past those at which an eigenlocus crosses the positive real axis."""
    grid = inner_grid(family)
    grid = np.union1d(grid, (grid[1:] + grid[:-1]) / 2)
    found = []
    for part in np.array_split(grid, 1 + len(grid) * family.model.D.size // _BATCH):
        heed_deadline()
        deviations = family.deviations(np.tile(point, (len(part), 1)), part)
        G = family.model.response.cached(family.contour.points(part))
        found.append(np.linalg.eigvals(G @ deviations))
    roots = np.sort(np.concatenate(found), axis=1)
    before, after = roots[:-1], roots[1:]
    crossed = before.imag * after.imag < 0
    before, after = before[crossed], after[crossed]
    crossings = before.real + (after - before).real * before.imag / (before - after).imag
    values = np.sort(np.r_[crossings, roots[0].real, roots[-1].real])[::-1][:_CROSSINGS]
    return [past / value for value in values if value > 0 for past in _PAST]


def _phased_margin(
    grown: Callable[[float], Family], factor: float, most: float, inside: bool
) -> tuple[float, Array] | None:
    """Alternate between the worst members at one factor and the factor that they need."""
    best, place, moved = None, None, True
    for _ in range(_ROUNDS):
        family = grown(factor)
        place = phased_search(family, place, not moved, inside and place is None)[0]
        frequency = np.array([frequencies_at(inner_grid(family), place[-1])])

        def excess(k: float, point: Array = place[None, :-1], at: Array = frequency) -> float:
            return float(abs(grown(k).phased_roots(point, at)[0])) - 1

        unstable = factor
        while excess(unstable) < 0 and unstable < most:
            unstable = min(_STRIDE * unstable, most)
        if excess(unstable) < 0:
            if best or factor >= most / _PAST[0]:
                break
            factor = min(_LEAP * factor, most / _PAST[0])
            continue
        needed = _first_crossing(excess, unstable / _STRIDE, unstable)
        improved = best is None or needed < best[0] * (1 - _SETTLED)
        best = (needed, place) if best is None or needed < best[0] else best
        if not improved:
            break
        moved = abs(best[0] / factor - 1) > _BELOW - 1
        factor = best[0]
    return best
