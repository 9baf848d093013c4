"""The least factor by which the blocks' ranges can be scaled before a linear member is unstable.

G is the plant, and Δ the members minus their nominal gain. For real blocks, rays from the centre
through the corners are followed to the first crossing of an eigenlocus of GΔ (the generalised
Nyquist criterion). For complex blocks the factor is that at which the spectral radius of MΔ reaches
1, where M is G with the real blocks closed. Both then look for a worse member at the factor found.
A pole's *growth* is its real part, or in discrete time its modulus minus 1.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy.optimize import brentq

from .._support.arguments import Array
from .._support.deadline import heed_deadline, remaining, winding_up
from ..claims import Margin, Witness
from ..loop import Loop
from ..solvers.scaled_plant import ScaledPlant
from .continuation import least_damped, push_pole
from .cube import MANY_COORDINATES, MemberCube, Start
from .searches import OVERSHOOTS, confirmed_rate, destabilising, largest_radius, least_stable

#: The members of the blocks once their ranges are scaled by a factor.
CubeAt = Callable[[float], MemberCube]
#: A factor, and the point of the cube that loses stability there.
Crossing = tuple[float, Array]

# The eigenloci of at most this many rays are followed.
_RAYS = 16
# Scaling a delay's range does not scale GΔ, so with a delay this many rays are also scanned.
_SCANNED_RAYS = 8
# The scan tries this many factors in each decade; an unstable stretch is seldom shorter.
_PER_DECADE = 3
# Eigenvalues are sorted and not tracked, so some crossings are false. Each ray keeps this many.
_CROSSINGS = 6
# A large plant with no delay and few coordinates has its poles computed at this many crossings.
_COSTLY_TRIALS = 12
# Entries of the matrices whose eigenvalues are found between two looks at the clock.
_BATCH = 200_000
# A crossing read from the grid is tried at these multiples of its factor: just past, and well past.
_PAST = 1.002, 1.05
# Factors within this ratio count as close, so a stable one is first sought this far down.
_CLOSE = 1.1
# The search for a stable factor halves it at most this often, which is beyond the digits of floats.
_HALVINGS = 60
# A worse member is sought at each new factor, until that falls by less than this fraction.
_LEAST_PROGRESS = 1e-5
# A worse member is sought at most this often.
_ROUNDS = 10
# Inside the ranges each round lowers the factor less, so there are more.
_INTERIOR_ROUNDS = 20
# This multiple of `least` is about the small-gain margin, where the complex search starts.
_COMPLEX_START = 1e3
# For fixed complex members the factor rises by this ratio; a longer step could skip an instability.
_STEP_RATIO = 1.3


def worst_margin(
    loop: Loop, model: ScaledPlant, least: float, most: float, interior: Sequence[float] = ()
) -> Witness | None:
    """Return the least factor found, up to `most`, at which a member is not stable.

    Scans start at `least`, but the answer may be lower. Given the factors `interior`, it searches
    inside the ranges at those, and not at the corners.
    """

    def cube_at(factor: float) -> MemberCube:
        return MemberCube(model, Margin(factor).blocks(loop))

    def confirmed(factor: float, witness_at: Callable[[float], Witness | None]) -> Witness | None:
        for beyond in (factor * (1 + overshoot) for overshoot in OVERSHOOTS):
            if (candidate := witness_at(beyond)) and candidate.unstable:
                return replace(candidate, value=beyond)
        return None

    witness = None
    real = _interior_margin(cube_at, interior) if interior else _real_margin(cube_at, least, most)
    if real:
        witness = confirmed(real[0], lambda k: confirmed_rate(loop, cube_at(k), real[1]))
    most = witness.value if witness else most
    first = min(interior[0], most) if interior else min(_COMPLEX_START * least, most / _CLOSE)
    if mixed := _complex_margin(cube_at, first, most, bool(interior)):
        factor, joint = mixed
        nearer = confirmed(factor, lambda k: destabilising(loop, cube_at(k), joint))
        witness = min(filter(None, (nearer, witness)), key=lambda each: each.value, default=None)
    return witness


def _root(excess: Callable[[float], float], low: float, high: float) -> float:
    """Return a factor below `high` at which `excess` changes sign, lowering `low` as needed."""
    for _ in range(_HALVINGS):
        if excess(low) < 0:
            # The arctangent keeps the excess of an ill-posed loop finite.
            options = {"xtol": math.ulp(0), "rtol": OVERSHOOTS[0] / 10, "disp": False}
            return brentq(lambda k: math.atan(excess(k)), low, high, **options)
        low, high = low / 2, low
    return high


def _real_margin(cube_at: CubeAt, least: float, most: float) -> Crossing | None:
    """Follow rays from the centre to their first instability, then look for a nearer one."""
    cube = cube_at(1)
    if cube.is_complex.all():
        return None
    has_delay = any(not b.grows_affinely and not b.memoryless for b in cube.blocks)
    many_coordinates = cube.real_dimension >= MANY_COORDINATES

    def growth_along(ray: Array) -> Callable[[float], float]:
        return lambda factor: cube_at(factor).growth_at(ray)

    rays, trials = cube.starting_points(), []
    for ray in rays[:_RAYS]:
        trials += [(k, ray) for k in _locus_crossings(cube, ray)]
        if remaining() < math.inf and winding_up():  # With no time limit, every ray is followed.
            break
    if has_delay:
        scan = np.geomspace(least, most, 1 + round(_PER_DECADE * math.log10(most / least)))
        trials += [(k, ray) for ray in rays[:_SCANNED_RAYS] for k in scan]
    trials.sort(key=lambda trial: trial[0])
    if not (cube.is_small or has_delay or many_coordinates):
        trials = trials[:_COSTLY_TRIALS]
    for factor, ray in trials:
        if factor <= most and growth_along(ray)(factor) >= 0:
            best = _root(growth_along(ray), factor / _PAST[1], factor), ray
            break
    else:
        return None
    if many_coordinates:  # `_complex_margin` will search all of them, if any is complex
        refine = not cube.is_complex.any()
    else:
        refine = cube.is_small and (has_delay or cube.dimension > 1)
    for _ in range(_ROUNDS if refine else 0):
        factor = best[0] * (1 - _LEAST_PROGRESS)
        ray, growth = least_stable(cube_at(factor))
        if growth < 0:
            break
        best = _root(growth_along(ray), factor / _CLOSE, factor), ray
    return best


def _interior_margin(cube_at: CubeAt, factors: Sequence[float]) -> Crossing | None:
    """Find an unstable member at one of the `factors`, and shrink the ranges while one remains."""

    def least_crossing(factor: float, starts: list[Start]) -> Crossing | None:
        cube, crossings = cube_at(factor), []
        for point, _ in starts:
            # A gain keeps its value until its shrinking range reaches it. Moving it along a ray
            # would detune the two resonances whose meeting makes the loop unstable.
            def growth(k: float, point: Array = point) -> float:
                return cube_at(k).growth_at(cube.rescaled(point, k / factor))

            if growth(factor) >= 0:
                k = _root(growth, factor / _CLOSE, factor)
                crossings.append((k, cube.rescaled(point, k / factor)))
        return min(crossings, key=lambda crossing: crossing[0], default=None)

    searched = (least_crossing(factor, least_damped(cube_at(factor))) for factor in factors)
    if (best := next(filter(None, searched), None)) is None:
        return None
    for _ in range(_INTERIOR_ROUNDS):
        cube = cube_at(factor := best[0] * (1 - _LEAST_PROGRESS))
        if winding_up():
            break
        poles = cube.poles(best[1])
        pole = 0j if poles is None or not len(poles) else cube.outermost(poles)
        start = push_pole(cube, best[1], np.log(pole) if cube.model.discrete else pole)
        nearer = least_crossing(factor, [start]) or least_crossing(factor, least_damped(cube))
        if not nearer:
            break
        best = nearer
    return best


def _locus_crossings(cube: MemberCube, point: Array) -> list[float]:
    """Return factors a little past those at which an eigenlocus of GΔ passes through 1."""
    grid, batches = np.union1d(cube.grid, (cube.grid[1:] + cube.grid[:-1]) / 2), []
    for part in np.array_split(grid, 1 + len(grid) * cube.model.D.size // _BATCH):
        heed_deadline()
        deviations = cube.deviations(np.tile(point, (len(part), 1)), part)
        G = cube.model.response.cached(cube.contour.points(part))
        batches.append(np.linalg.eigvals(G @ deviations))
    loci = np.sort(np.concatenate(batches), axis=1)
    crossed = loci[:-1].imag * loci[1:].imag < 0
    before, after = loci[:-1][crossed], loci[1:][crossed]
    intercepts = before.real + (after - before).real * before.imag / (before - after).imag
    largest = np.sort(np.r_[intercepts, loci[0].real, loci[-1].real])[::-1][:_CROSSINGS]
    return [past / intercept for intercept in largest if intercept > 0 for past in _PAST]


def _complex_margin(cube_at: CubeAt, factor: float, most: float, interior: bool) -> Crossing | None:
    """Alternate between the worst members at one factor and the factor that they need.

    The crossing's point is a joint one, whose last coordinate gives the frequency.
    """
    if not cube_at(1).is_complex.any():
        return None
    best, joint, is_close = None, None, False
    for _ in range(_ROUNDS):
        cube = cube_at(factor)
        joint, _ = largest_radius(cube, joint, local=is_close, interior=interior and joint is None)
        frequency = np.array([cube.frequency_at(joint[-1])])

        def excess(k: float, point: Array = joint[None, :-1], at: Array = frequency) -> float:
            return float(abs(cube_at(k).complex_eigenvalues(point, at)[0])) - 1

        high = factor
        while excess(high) < 0 and high < most:
            high = min(_STEP_RATIO * high, most)
        if excess(high) < 0:
            if best or factor >= most / _PAST[0]:
                break
            factor = min(10 * factor, most / _PAST[0])
            continue
        needed = _root(excess, high / _STEP_RATIO, high)
        improved = best is None or needed < best[0] * (1 - _LEAST_PROGRESS)
        best = (needed, joint) if best is None or needed < best[0] else best
        if not improved:
            break
        is_close, factor = abs(best[0] / factor - 1) <= _CLOSE - 1, best[0]
    return best
