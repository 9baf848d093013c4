"""Searches for the member with the worst rate, margin or gain."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import brentq

from .._arguments import Array
from ..blocks import Block, Delay, NormBounded
from ..loop import Loop
from ..model import Model
from ..poles import Pole
from ..response import local_minima
from .climb import climb, corners, scatter
from .confirm import ClosedLoop
from .family import Family

_COARSE_STEPS = 0.25 ** np.arange(1, 9, 2)
_FINE_STEPS = 0.25 ** np.arange(1, 9)
# With more states than this, each eigenvalue problem costs too much for a local search.
_SMALL = 40
# A pole this near the boundary, relative to the fastest, may be on it: rounding splits a double
# pole by the square root of its own size.
_SUSPECT = 1e-7
# How far past a crossing a witness is put, in turn, until the user's matrices confirm it.
_NUDGES = (1e-9, 1e-7, 1e-5, 1e-3, 1e-2)


@dataclass(frozen=True)
class Witness:
    """Members, one per block, and the value that they attain on the user's own matrices."""

    value: float
    members: tuple[Any, ...]
    #: Where they do the harm, in radians per time unit or per sample.
    frequency: float | None = None
    #: The closed loop has a pole on or past the boundary, or is ill-posed.
    unstable: bool = False
    ill_posed: bool = False
    #: The pole behind `value` or `unstable`, if it was confirmed.
    pole: Pole | None = None


def _judged(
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


def _starts(family: Family, count: int) -> Array:
    """Return corners and scattered points; members of free phase do not count as dimensions."""
    active = ~family.phased
    size, small = int(active.sum()), len(family.model.A) <= _SMALL
    inner = np.r_[corners(size, 64 if small else 4), scatter(size, count if small else 0)]
    points = np.zeros((len(inner), family.dimension))
    points[:, active] = inner
    return points


def _least_stable(family: Family, enough: float = math.inf) -> tuple[Array, float]:
    """Return the point whose poles lie furthest out, or any whose growth exceeds `enough`."""
    active = ~family.phased

    def growths(points: Array) -> Array:
        return np.array([family.growth(family.poles(point)) for point in points])

    def on_active(inner: Array) -> Array:
        points = np.zeros((len(inner), family.dimension))
        points[:, active] = inner
        return growths(points)

    wanted = sum(m.samples * m.dimension for m in family.members if not m.free_phase)
    points = _starts(family, min(wanted, max([40, *(m.samples for m in family.members)])))
    values = growths(points)
    point, value = points[values.argmax()], float(values.max())
    if len(family.model.A) <= _SMALL and value < enough:
        point[active], value = climb(on_active, point[active], value, 12, _COARSE_STEPS)
    return point, value


def _frequency_search(
    family: Family, objective: Callable[[Array, Array], Array], start: Array | None = None
) -> tuple[Array, float]:
    """Maximise over members and frequency; the last coordinate is a place in the grid."""
    grid = _inner_grid(family)

    def located(points: Array) -> Array:
        return objective(points[:, :-1], _frequencies(grid, points[:, -1]))

    size = family.dimension
    members = np.r_[corners(size, 16), scatter(size, min(8 * size, 48))]
    members = members[: max(4, (12_000 if size > 2 or len(grid) < 300 else 0) // len(grid))]
    places = np.linspace(0, 1, len(grid))
    points = np.c_[np.repeat(members, len(grid), axis=0), np.tile(places, len(members))]
    table = objective(points[:, :-1], np.tile(grid, len(members))).reshape(len(members), -1)
    peaks = local_minima(-table.max(axis=0), 3)
    peaks = peaks[table.max(axis=0)[peaks] >= 0.6 * table.max()]
    starts = [points[table[:, peak].argmax() * len(grid) + peak] for peak in peaks]
    best = starts[0], -math.inf
    for point in starts if start is None else [start, starts[0]]:
        wander = 2 * size if size > 2 or family.phased.any() else 0
        found = climb(located, point, located(point[None])[0], 20 + 10 * size, _FINE_STEPS, wander)
        best = max(best, found, key=lambda pair: pair[1])
    return best


def _inner_grid(family: Family) -> Array:
    """Return a grid that stops just short of both ends, where no real system has a phase."""
    grid = family.contour.grid(family.model.response.poles)
    if family.model.discrete:
        grid = np.union1d(grid, np.linspace(0, math.pi, 24))
        return np.r_[1e-4 * grid[1], grid[1:-1], math.pi - 1e-4 * (math.pi - grid[-2])]
    inner = grid[1:-1] if len(grid) > 2 else np.ones(1)
    return np.r_[inner[0] * np.array([1e-4, 0.1]), inner, inner[-1] * np.array([10, 1e3])]


def _frequencies(grid: Array, places: Any) -> Any:
    return np.interp(places, np.linspace(0, 1, len(grid)), grid)


def _phased_search(family: Family, start: Array | None = None) -> tuple[Array, float]:
    return _frequency_search(family, lambda p, w: np.abs(family.phased_roots(p, w)), start)


def _destabilising(loop: Loop, model: Model, blocks: list[Block], place: Array) -> Witness | None:
    """Scale and turn the members of free phase so that they put a pole just past the axis."""
    family = Family(model, blocks)
    frequency = float(_frequencies(_inner_grid(family), place[-1]))
    root = family.phased_roots(place[None, :-1], np.array([frequency]))[0]
    # Whether more gain or less moves the pole outward depends on the slope of the phase.
    wanted = (1 + sign * nudge for nudge in _NUDGES[1:] for sign in (1, -1))
    for share in dict.fromkeys(min(1.0, size / abs(root)) for size in wanted):
        scaled = [b.scaled(share) if isinstance(b, NormBounded) else b for b in blocks]
        family = Family(model, scaled)
        point = family.turned(place[:-1], -float(np.angle(root)))
        if (found := _judged(loop, family, point, frequency)).unstable:
            return replace(found, frequency=_reported(family, place[-1]))
    return None


def _reported(family: Family, place: float) -> float:
    """Return the frequency at a place in the grid, whose ends stand for those of the axis."""
    ends = {0.0: 0.0, 1.0: family.contour.top}
    return ends.get(place, float(_frequencies(_inner_grid(family), place)))


def worst_rate(loop: Loop, model: Model, accurate: bool = False) -> Witness:
    """Return the slowest member found, with its spectral radius or its decay rate.

    Instability is always confirmed, and the rate of a stable member if `accurate`.
    """
    family = Family(model, loop.blocks)
    slowest = _judged(loop, family, _least_stable(family)[0], accurate=accurate)
    if not slowest.unstable and model.stable and family.phased.any():
        place, radius = _phased_search(family)
        if radius >= 1:
            return _destabilising(loop, model, list(loop.blocks), place) or slowest
    return slowest


def worst_gain(loop: Loop, model: Model) -> Witness:
    """Return the member of largest gain found; the gain is inf if it is unstable."""
    slowest = worst_rate(loop, model)
    if slowest.unstable:
        return replace(slowest, value=math.inf)
    family = Family(model, loop.blocks)
    place, gain = _frequency_search(family, family.gains)
    frequency = float(_frequencies(_inner_grid(family), place[-1]))
    members = family.witness(loop, place[:-1], frequency)
    gain = ClosedLoop(loop, members).gain(frequency, gain)
    return Witness(gain, members, _reported(family, place[-1]))


def worst_margin(loop: Loop, model: Model, least: float, most: float) -> Witness | None:
    """Return the least factor found, up to `most`, at which a member is not stable."""

    def blocks(factor: float) -> list[Block]:
        return [block.scaled(factor, loop.discrete) for block in loop.blocks]

    def grown(factor: float) -> Family:
        return Family(model, blocks(factor))

    def confirmed(factor: float, judge: Callable[[float], Witness | None]) -> Witness | None:
        for nudged in (factor * (1 + nudge) for nudge in _NUDGES):
            if (found := judge(nudged)) and found.unstable:
                return replace(found, value=nudged)
        return None

    witness = None
    if real := _real_margin(grown, least, most):
        witness = confirmed(real[0], lambda k: _judged(loop, grown(k), real[1]))
    most = witness.value if witness else most
    if grown(1).phased.any() and (phased := _phased_margin(grown, least, most)):
        found = confirmed(phased[0], lambda k: _destabilising(loop, model, blocks(k), phased[1]))
        witness = found or witness
    return witness


def _first_crossing(excess: Callable[[float], float], stable: float, unstable: float) -> float:
    """Return the factor at which `excess` turns nonnegative."""
    for _ in range(60):
        if excess(stable) < 0:
            break
        stable, unstable = stable / 2, stable
    else:
        return unstable
    tolerance = _NUDGES[0] / 10
    return brentq(
        lambda k: math.atan(excess(k)), stable, unstable, xtol=1e-300, rtol=tolerance, disp=False
    )


def _real_margin(
    grown: Callable[[float], Family], least: float, most: float
) -> tuple[float, Array] | None:
    """Follow rays from the centre to their first instability, then look for a nearer one."""
    unit = grown(1)
    if unit.phased.all():
        return None
    small, best = len(unit.model.A) <= _SMALL, None
    delayed = any(not m.block.grows_affinely and not m.block.memoryless for m in unit.members)

    def along(point: Array) -> Callable[[float], float]:
        return lambda factor: (family := grown(factor)).growth(family.poles(point))

    trials = [(k, p) for p in _starts(unit, 0)[:16] for k in _locus_crossings(unit, p)]
    if small or delayed:
        scan = np.geomspace(least, most, 1 + round(3 * math.log10(most / least)))
        trials += [(k, p) for p in _starts(unit, 0)[:8] for k in scan]
    for factor, point in sorted(trials, key=lambda trial: trial[0])[
        : None if small or delayed else 12
    ]:
        if factor > most:
            break
        if along(point)(factor) >= 0:
            best = _first_crossing(along(point), factor / 1.03, factor), point
            break
    for _ in range(8 if small and best and (delayed or unit.dimension > 1) else 0):
        assert best is not None
        factor = best[0] * (1 - 1e-4)
        point, growth = _least_stable(grown(factor))
        if growth < 0:
            break
        best = _first_crossing(along(point), factor / 1.1, factor), point
    return best


def _locus_crossings(family: Family, point: Array) -> list[float]:
    """Return factors a little past those at which an eigenlocus crosses the positive real axis."""
    grid = _inner_grid(family)
    grid = np.union1d(grid, (grid[1:] + grid[:-1]) / 2)
    deviations = family.deviations(np.tile(point, (len(grid), 1)), grid)
    G = family.model.response.cached(family.contour.points(grid))
    roots = np.sort(np.linalg.eigvals(G @ deviations), axis=1)
    before, after = roots[:-1], roots[1:]
    crossed = before.imag * after.imag < 0
    before, after = before[crossed], after[crossed]
    crossings = before.real + (after - before).real * before.imag / (before - after).imag
    values = np.sort(np.r_[crossings, roots[0].real, roots[-1].real])[::-1][:6]
    return [past / value for value in values if value > 1e-100 for past in (1.002, 1.05)]


def _phased_margin(
    grown: Callable[[float], Family], least: float, most: float
) -> tuple[float, Array] | None:
    """Alternate between the worst members at one factor and the factor that they need."""
    best, factor, place = None, min(1e3 * least, 0.9 * most), None
    for _ in range(10):
        family = grown(factor)
        place, radius = _phased_search(family, place)
        frequency = np.array([_frequencies(_inner_grid(family), place[-1])])

        def excess(k: float, point: Array = place[None, :-1], at: Array = frequency) -> float:
            return float(abs(grown(k).phased_roots(point, at)[0])) - 1

        unstable = factor
        while excess(unstable) < 0 and unstable < most:
            unstable = min(1.3 * unstable, most)
        if excess(unstable) < 0:
            if best or factor >= 0.99 * most:
                break
            factor = min(10 * factor, 0.999 * most)
            continue
        needed = _first_crossing(excess, unstable / 1.3, unstable)
        improved = best is None or needed < best[0] * (1 - 1e-5)
        best = (needed, place) if best is None or needed < best[0] else best
        if not improved:
            break
        factor = best[0]
    return best
