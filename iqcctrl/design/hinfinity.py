"""The K step: γ-iteration on the central H∞ controller of Glover and Doyle (1988).

Slycot's own iteration can run for hours on a singular problem, and at a fixed level it may return a
controller that misses it. So each controller is judged by its closed loop. The routine is sb10fd:
with more measurements than controls, sb10ad refuses some plants at every level. The level is kept
at γ = 1, and the plant is weighted by the `margin` instead.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from slycot import sb10fd

from .._support.arguments import Array, Matrices
from .._support.interruptible import interruptible
from .._support.progress import log
from .._support.scalar_search import Bracket
from ..lti.connect import close_gain
from .regularising import Regularisation, feedthroughs, has_full_feedthroughs, in_units, regularised
from .systems import balanced, closed, ignoring_breakdown, norm, rescaled, speed

#: Takes a margin, and returns the plant whose closed loop then needs a norm below 1.
Weighted = Callable[[float], Matrices]

# The optimum is found to this fraction, which is below what order reduction then costs.
_ACCURACY = 2e-3
# At the optimum a pole of the controller is infinite, so the margin backs off by this fraction.
_BACK_OFF = 4e-3
# The norm may exceed the level by this much, which is rounding where the loop is all-pass.
_ROUNDING = 5e-4
# The guess is usually close, so the search for a bracket starts with this small ratio.
_FIRST_RATIO = 1.1
# Its ratios grow only to this, since far too small a margin fails by rounding.
_LARGEST_RATIO = 100.0
# A margin this far below the first guess is given up, as floats cannot hold the weights.
_WEAKEST = 1e-14
# At the optimum the central controller's norm is above this; otherwise rounding ended the search.
_TIGHT = 0.97
# The search is then resumed, at most this often.
_MOST_RESTARTS = 3
# A singular problem is regularised by signals of these sizes in turn, relative to the plant's own.
_REGULARISATIONS = 10.0 ** -np.arange(1, 15)
# That ends after more than this many sizes in a row that do not improve the margin.
_PATIENCE = 2
# A controller that is faster than the plant warrants has to have this many times the margin.
_WORTH_STIFFNESS = 1.1
# With a feedthrough from u to y the central controller can be improper; it stays this far off.
_IMPROPER = 1e-4
# The Riccati equations cost as much as an eigenvalue problem of this many times the order.
_COST = 4
# SLICOT's manual asks for less workspace than this many times the size squared.
_WORKSPACE = 16


@dataclass(frozen=True, eq=False)
class Controller:
    """A controller, its margin, whether that is optimal, and how it was regularised."""

    controller: Matrices
    margin: float
    is_tight: bool
    regularisation: Regularisation | None


def optimal_controller(
    weighted: Weighted,
    shape: tuple[int, int],
    band: Array,
    guess: float,
    most: float,
    fastest: float,
) -> Controller | None:
    """Return a controller of this shape and of margin up to `most`.

    The plant acts at the frequencies `band`. A pole past `fastest` needs a good reason.
    """
    first = weighted(guess)
    fastest = max(fastest, 2 * speed(first[0]))

    def search(
        regularisation: Regularisation | None, start: float, least: float
    ) -> Controller | None:
        found = _bisected(
            partial(_attempt, weighted, shape, band, regularisation), start, least, most
        )
        return found and Controller(*found, regularisation)

    is_full = has_full_feedthroughs(first, shape)
    plain = search(None, guess, guess * _WEAKEST) if is_full else None
    if plain and plain.is_tight and speed(plain.controller[0]) <= fastest:
        return plain
    log.info("the H∞ problem is singular or stiff, so it is regularised")
    best, idle = None, 0
    for size in _REGULARISATIONS:
        start = best.margin * (1 + _BACK_OFF + _ACCURACY) if best else guess
        if start > most:
            break
        step = search((size, size), start, start if best else guess * _WEAKEST)
        # A mode on the axis may need a larger signal than the feedthroughs do.
        if best and best.regularisation and not step:
            step = search((size, best.regularisation[1]), start, start)
        idle = 0 if step or not best else idle + 1
        is_stiff = step and speed(step.controller[0]) > fastest
        if idle > _PATIENCE or (
            best and step and is_stiff and step.margin < _WORTH_STIFFNESS * best.margin
        ):
            break
        best = step or best
    if plain and not (best and best.margin * (1 + _ACCURACY) > plain.margin):
        return plain
    return best


def _bisected(
    attempt: Callable[[float], tuple[Matrices | None, float]],
    margin: float,
    least: float,
    most: float,
) -> tuple[Matrices, float, bool] | None:
    """Return the best controller, its margin, and whether its norm shows that to be optimal."""
    bracket = Bracket(ratio=_FIRST_RATIO, power=2, largest_ratio=_LARGEST_RATIO)
    best, level, restarts = None, 1.0, 0
    while bracket.low < most and bracket.high > least:
        controller, gain = attempt(margin)
        bracket.record(margin, controller is not None)
        if controller is not None:
            best, level = controller, gain
        if bracket.is_within(_ACCURACY):
            if level > _TIGHT or (restarts := restarts + 1) > _MOST_RESTARTS:
                break
            bracket.high = math.inf  # the Riccati equations failed by rounding
        margin = max(bracket.next_trial(), least)
        if math.isinf(bracket.high):
            margin = min(max(margin, bracket.low * _TIGHT / (level or 1)), most)
    low = bracket.low
    if best is None:
        return None
    suboptimal, is_tight = attempt(low / (1 + _BACK_OFF))[0], level > _TIGHT or low >= most
    return (
        (best, low, is_tight)
        if suboptimal is None
        else (suboptimal, low / (1 + _BACK_OFF), is_tight)
    )


def _attempt(
    weighted: Weighted,
    shape: tuple[int, int],
    band: Array,
    regularisation: Regularisation | None,
    margin: float,
) -> tuple[Matrices | None, float]:
    """Return the central controller, if its closed loop has a norm up to 1, and that norm."""
    with ignoring_breakdown():
        plant = (
            regularised(weighted(margin), shape, band, regularisation)
            if regularisation
            else weighted(margin)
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
