"""Searches for the member with the worst rate, margin or gain."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import brentq

from .._arguments import Array
from ..blocks import Block, NormBounded
from ..loop import Loop
from ..model import Model
from ..response import local_minima
from .climb import climb, corners, scatter
from .family import Family

_COARSE_STEPS = 0.25 ** np.arange(1, 9, 2)
_FINE_STEPS = 0.25 ** np.arange(1, 9)
# With more states than this, each eigenvalue problem costs too much for a local search.
_SMALL = 40


@dataclass(frozen=True)
class Witness:
    """Members, one per block, and the value that they attain."""

    value: float
    members: tuple[Any, ...]
    #: Where they do the harm, in radians per time unit or per sample.
    frequency: float | None = None
    unstable: bool = False
    ill_posed: bool = False


def _critical(family: Family, poles: Array | None) -> float | None:
    if poles is None or not len(poles):
        return None
    if family.model.discrete:
        return abs(float(np.angle(poles[np.abs(poles).argmax()])))
    return abs(float(poles[poles.real.argmax()].imag))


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

    points = _starts(family, min(7 * int(active.sum()), 40))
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


def _destabilising(loop: Loop, model: Model, blocks: list[Block], place: Array) -> Witness:
    """Scale and turn the members of free phase so that they put a pole just past the axis."""
    family = Family(model, blocks)
    frequency = float(_frequencies(_inner_grid(family), place[-1]))
    root = family.phased_roots(place[None, :-1], np.array([frequency]))[0]
    share = min(1.0, (1 + 1e-7) / abs(root))
    family = Family(model, [b.scaled(share) if isinstance(b, NormBounded) else b for b in blocks])
    point = family.turned(place[:-1], -float(np.angle(root)))
    return Witness(float(loop.discrete), family.witness(loop, point, frequency), frequency, True)


def worst_rate(loop: Loop, model: Model) -> Witness:
    """Return the slowest member found, with its spectral radius or its decay rate."""
    family = Family(model, loop.blocks)
    point, growth = _least_stable(family)
    poles = family.poles(point)
    # A pole that rounding alone separates from the boundary is on it.
    size = 1.0 if loop.discrete or poles is None else np.abs(poles).max(initial=0.0)
    unstable = bool(growth >= -2e-15 * size)
    if not unstable and model.stable and family.phased.any():
        place, radius = _phased_search(family)
        if radius >= 1:
            return _destabilising(loop, model, list(loop.blocks), place)
    growth = max(growth, 0.0) if unstable else growth
    value = 1 + growth if loop.discrete else 0.0 - growth
    members = family.witness(loop, point, None)
    return Witness(value, members, _critical(family, poles), unstable, poles is None)


def worst_gain(loop: Loop, model: Model) -> Witness:
    """Return the member of largest gain found; the gain is inf if it is unstable."""
    slowest = worst_rate(loop, model)
    if slowest.unstable or not model.stable:
        return Witness(math.inf, slowest.members, slowest.frequency, True, slowest.ill_posed)
    family = Family(model, loop.blocks)
    place, gain = _frequency_search(family, family.gains)
    frequency = float(_frequencies(_inner_grid(family), place[-1]))
    return Witness(gain, family.witness(loop, place[:-1], frequency), frequency)


def worst_margin(loop: Loop, model: Model, least: float, most: float) -> Witness | None:
    """Return the least factor found, up to `most`, at which a member is not stable."""

    def blocks(factor: float) -> list[Block]:
        return [block.scaled(factor, loop.discrete) for block in loop.blocks]

    def grown(factor: float) -> Family:
        return Family(model, blocks(factor))

    found = _real_margin(grown, least, most)
    witness = None
    if found:
        factor, point = found
        family = grown(factor)
        poles = family.poles(point)
        members = family.witness(loop, point, None)
        witness = Witness(factor, members, _critical(family, poles), True, poles is None)
    if grown(1).phased.any() and (
        phased := _phased_margin(grown, least, found[0] if found else most)
    ):
        factor, place = phased
        unstable = _destabilising(loop, model, blocks(factor), place)
        witness = Witness(factor, unstable.members, unstable.frequency, True)
    return witness


def _first_crossing(excess: Callable[[float], float], stable: float, unstable: float) -> float:
    """Return a factor just past the one at which `excess` turns nonnegative."""
    for _ in range(60):
        if excess(stable) < 0:
            break
        stable, unstable = stable / 2, stable
    else:
        return unstable
    root = brentq(
        lambda k: math.atan(excess(k)), stable, unstable, xtol=1e-300, rtol=1e-10, disp=False
    )
    nudged = (root * (1 + nudge) for nudge in (3e-10, 1e-8, 1e-6, 1e-4))
    return next((k for k in nudged if k < unstable and excess(k) >= 0), unstable)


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
        if factor > most or len(unit.model.A) + _added_states(grown(factor)) > 400 + len(
            unit.model.A
        ):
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


def _added_states(family: Family) -> float:
    sampled = [getattr(m.block, "max_delay", 0) * m.block.shape[0] for m in family.members]
    return sum(sampled) if family.model.discrete else 0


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
