"""The worst members at given frequencies, which are the lower bounds of a μ plot."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq

from .._support.arguments import Array
from ..claims import Margin
from ..claims.worst_case import CAP, Score
from ..loop import Loop
from ..solvers.scaled_plant import ScaledPlant
from .cube import MemberCube
from .local_search import corners, gradient_ascent, scatter, with_differences

# Corners and scattered members among which an ascent, or a pair of opposite phases, is chosen.
_STARTS = 32
# Rounds between the worst member at one factor and the factor that it needs.
_ROUNDS = 3
# The factor grows by this until a member fails.
_GROWTH = 1.5
# Finer than a plot shows.
_TOL = 1e-4
# An eigenvalue with less phase than this is real but for rounding.
_REAL = 1e-11


def _members(cube: MemberCube) -> Array:
    return np.r_[corners(cube.dimension, _STARTS), scatter(cube.dimension, _STARTS)]


def _highest(
    objective: Callable[..., Array], starts: Array, frequency: float
) -> tuple[Array, float]:
    def with_gradient(point: Array) -> tuple[float, Array]:
        trials, steps = with_differences(point)
        values = objective(trials, np.full(len(trials), frequency), True)
        return float(values[0]), (values[1:] - values[0]) / steps

    values = objective(starts, np.full(len(starts), frequency))
    best = starts[values.argmax()]
    return gradient_ascent(with_gradient, best) if len(best) else (best, float(values.max()))


def highest_at(loop: Loop, model: ScaledPlant, score: Score, frequencies: Array) -> Array:
    """Return the highest score found at each frequency."""
    cube, found = MemberCube(model, loop.blocks), []
    starts = _members(cube)
    for frequency in frequencies:
        starts[-1], value = _highest(
            lambda *at: score(cube.responses(*at), at[1]), starts, frequency
        )
        found.append(value)
    return np.array(found)


def least_factor_at(loop: Loop, model: ScaledPlant, frequencies: Array, scale: float) -> Array:
    """Return the least factor found that puts a pole at each frequency; inf if there is none."""

    def grown(factor: float) -> MemberCube:
        return MemberCube(model, Margin(factor).blocks(loop))

    unit = grown(1.0)
    if not unit.is_complex.any():
        affine = all(block.grows_affinely for block in loop.blocks)
        return np.array([_real_factor(unit, each) if affine else np.inf for each in frequencies])
    starts, found = _members(unit), list[float]()
    for frequency in frequencies:
        at, best, rounds = np.array([frequency]), np.inf, 0
        factor = found[-1] if found and found[-1] < np.inf else scale

        def excess(k: float, at: Array = at) -> float:
            return float(np.abs(grown(k).complex_eigenvalues(starts[-1:], at)[0])) - 1

        while rounds < _ROUNDS and factor < CAP * scale:
            roots = grown(factor).complex_eigenvalues
            starts[-1], radius = _highest(lambda *at, f=roots: np.abs(f(*at)), starts, frequency)
            if radius >= 1:
                factor = best = brentq(excess, 0, factor, rtol=_TOL) * (1 + 2 * _TOL)
            elif best < np.inf:
                break
            rounds, factor = (rounds + 1, factor) if radius >= 1 else (0, _GROWTH * factor)
        found.append(best)
    return np.array(found)


def _real_factor(cube: MemberCube, frequency: float) -> float:
    """Between members with an eigenvalue above and below the real axis, one has it real."""
    G = cube.model.response(cube.contour.points(np.array([frequency])))

    def root(points: Array) -> Array:
        roots = np.linalg.eigvals(G @ cube.deviations(points, np.full(len(points), frequency)))
        return roots[np.arange(len(roots)), roots.real.argmax(axis=1)]

    points = _members(cube)
    roots = root(points)
    best = roots.real[np.abs(roots.imag) <= _REAL * np.abs(roots)].max(initial=0.0)
    order = np.argsort(-roots.real)
    above, below = (points[order][sign * roots[order].imag > 0][:_ROUNDS] for sign in (1, -1))
    for a, b in ((a, b) for a in above for b in below):
        fraction = brentq(
            lambda t, a=a, b=b: root((a + t * (b - a))[None])[0].imag, 0, 1, disp=False
        )
        value = root((a + fraction * (b - a))[None])[0]
        best = max(best, value.real) if abs(value.imag) <= _REAL * abs(value) else best
    return 1 / best if best > 0 else np.inf
