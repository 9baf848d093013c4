"""The H∞ step: the strongest level that Slycot's central controller really reaches.

Slycot's own search for the level can run for hours on a singular problem, and at a fixed level it
may return a controller that misses it. So each controller is judged by its closed loop. The routine
is sb10fd: with more measurements than controls, sb10ad refuses some plants at every level.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from slycot import sb10fd

from .._support.arguments import Array, Matrices
from .._support.interruptible import interruptible
from .._support.scalar_search import Bracket
from ..lti.connect import close_gain
from .regularising import Shares, feedthroughs, has_full_feedthroughs, in_units, regularised
from .systems import balanced, closed, norm, rescaled, speed, surviving

#: Takes a strength, and returns the plant whose closed loop then needs a norm below 1.
Weighted = Callable[[float], Matrices]

# The optimum is found to this share. At the optimum itself a pole of the controller is infinite,
# so the level is eased by the second share.
_BRACKET, _EASED = 2e-3, 4e-3
# The norm may exceed the level by this much, which is rounding where the loop is all-pass.
_ROUNDING = 5e-4
# The first and longest steps of the search for a bracket. Far too weak a level fails by rounding.
_FIRST_STRIDE, _LONGEST_STRIDE = 1.1, 100.0
# A strength this far below the first guess is given up.
_WEAKEST = 1e-14
# At its limit the central controller's norm is above this. If not, the search goes on, so often.
_TIGHT, _MOST_DOUBTS = 0.97, 3
# The sizes of the regularising signals beside the plant's own. A smaller one has to gain the next
# share, and the search ends after more than so many in a row that do not.
_SHARES, _WORTHWHILE, _PATIENCE = 10.0 ** -np.arange(1, 15), 2e-3, 2
# A controller that is faster than the plant warrants has to be this many times as strong.
_MUCH = 1.1
# With a feedthrough from u to y the central controller can be improper; it stays this far off.
_IMPROPER = 1e-4
# The Riccati equations cost as much as an eigenvalue problem of this many times the order.
_COST = 4
# SLICOT's manual asks for less workspace than this many times the size squared.
_WORKSPACE = 16


@dataclass(frozen=True, eq=False)
class Step:
    """A controller, its strength, whether that is the limit, and how it was regularised."""

    controller: Matrices
    strength: float
    is_tight: bool
    shares: Shares | None


def strongest_controller(
    weighted: Weighted,
    shape: tuple[int, int],
    band: Array,
    guess: float,
    most: float,
    fastest: float,
) -> Step | None:
    """Return a controller of this shape and of strength up to `most`.

    The plant acts at the frequencies `band`. A pole past `fastest` needs a good reason.
    """
    first = weighted(guess)
    fastest = max(fastest, 2 * speed(first[0]))

    def search(shares: Shares | None, start: float, least: float) -> Step | None:
        found = _bisected(partial(_attempt, weighted, shape, band, shares), start, least, most)
        return found and Step(*found, shares)

    is_full = has_full_feedthroughs(first, shape)
    plain = search(None, guess, guess * _WEAKEST) if is_full else None
    if plain and plain.is_tight and speed(plain.controller[0]) <= fastest:
        return plain
    best, idle = None, 0
    for share in _SHARES:
        start = best.strength * (1 + _EASED + _WORTHWHILE) if best else guess
        if start > most:
            break
        step = search((share, share), start, start if best else guess * _WEAKEST)
        if best and best.shares and not step:  # a mode on the axis may need more than a control
            step = search((share, best.shares[1]), start, start)
        idle = 0 if step or not best else idle + 1
        is_stiff = step and speed(step.controller[0]) > fastest
        if idle > _PATIENCE or (
            best and step and is_stiff and step.strength < _MUCH * best.strength
        ):
            break
        best = step or best
    if plain and not (best and best.strength * (1 + _WORTHWHILE) > plain.strength):
        return plain
    return best


def _bisected(
    attempt: Callable[[float], tuple[Matrices | None, float]],
    strength: float,
    least: float,
    most: float,
) -> tuple[Matrices, float, bool] | None:
    """Return the best controller, its strength, and whether its norm shows that to be the limit."""
    bracket = Bracket(ratio=_FIRST_STRIDE, power=2, largest_ratio=_LONGEST_STRIDE)
    best, level, doubts = None, 1.0, 0
    while bracket.low < most and bracket.high > least:
        controller, reached = attempt(strength)
        bracket.record(strength, controller is not None)
        if controller is not None:
            best, level = controller, reached
        if bracket.is_within(_BRACKET):
            if level > _TIGHT or (doubts := doubts + 1) > _MOST_DOUBTS:
                break
            bracket.high = math.inf  # the Riccati equations failed by rounding
        strength = max(bracket.next_trial(), least)
        if math.isinf(bracket.high):
            strength = min(max(strength, bracket.low * _TIGHT / (level or 1)), most)
    low = bracket.low
    if best is None:
        return None
    eased, is_tight = attempt(low / (1 + _EASED))[0], level > _TIGHT or low >= most
    return (best, low, is_tight) if eased is None else (eased, low / (1 + _EASED), is_tight)


def _attempt(
    weighted: Weighted, shape: tuple[int, int], band: Array, shares: Shares | None, strength: float
) -> tuple[Matrices | None, float]:
    """Return the central controller, if its closed loop has a norm up to 1, and that norm."""
    with surviving():
        plant = (
            regularised(weighted(strength), shape, band, shares) if shares else weighted(strength)
        )
        effort, noise = (np.linalg.norm(each, axis=0) for each in feedthroughs(plant[3], shape))
        plant = balanced(in_units(plant, effort, noise))
        controller = _central(plant, shape)
        if (level := norm(closed(plant, controller))) <= 1 + _ROUNDING:
            return balanced(rescaled(controller, 1 / effort, 1 / noise)), level
    return None, math.inf


def _central(plant: Matrices, shape: tuple[int, int]) -> Matrices:
    A, B, C, D = plant
    if not all(np.isfinite(matrix).all() for matrix in plant):
        raise ArithmeticError
    if not len(A):  # Slycot returns zeros for a plant with no states
        padded = -np.eye(1), np.zeros((1, D.shape[1])), np.zeros((len(D), 1)), D
        return A, np.zeros((0, shape[1])), np.zeros((shape[0], 0)), _central(padded, shape)[3]
    root = np.sqrt(np.abs(A).max() or 1.0)  # its tests of rank depend on the unit of time
    corner, strict = np.s_[-shape[1] :, -shape[0] :], D.copy()
    strict[corner] = 0
    arguments = *B.shape, len(C), *shape, 1.0, A / root**2, B / root, C / root, strict
    work = _WORKSPACE * (len(A) + max(D.shape) + 2) ** 2
    a, b, c, d = interruptible(_COST * len(A), sb10fd, *arguments, ldwork=work)[:4]
    if np.abs(np.linalg.eigvals(D[corner] @ d) + 1).min() < _IMPROPER:
        d = d * (1 - 2 * _IMPROPER)
    return close_gain((a * root**2, b * root, c * root, d), -D[corner])
