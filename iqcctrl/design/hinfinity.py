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
from ..lti.connect import feed_back, static
from .systems import balanced, closed, norm, rescaled, response, speed, surviving

#: Takes a strength, and returns the plant whose closed loop then needs a norm below 1.
Weighted = Callable[[float], Matrices]

# The optimum is found to this share. At the optimum itself a pole of the controller is infinite,
# so the level is eased by the second share.
_BRACKET, _EASED = 2e-3, 4e-3
# The norm may exceed the level by this much, which is rounding where the loop is all-pass.
_ROUNDING = 5e-4
# The first step of the search for a bracket; each is then the square of the last.
_FIRST_STRIDE = 1.1
# A strength this far below the first guess is given up.
_WEAKEST = 1e-20
# The sizes of the regularising signals beside the plant's own, down to what a Riccati equation
# resolves. A smaller one has to gain the next share.
_SHARES, _WORTHWHILE = 10.0 ** -np.arange(1, 8), 5e-3
# A feedthrough this far below the plant's usual gain counts as none.
_SINGULAR = 1e-7
# With a feedthrough from u to y the central controller can be improper; it stays this far off.
_IMPROPER = 1e-4
# The Riccati equations cost as much as an eigenvalue problem of this many times the order.
_COST = 4
# SLICOT's manual asks for less workspace than this many times the size squared.
_WORKSPACE = 16


@dataclass(frozen=True, eq=False)
class Step:
    """A controller, the strength that it has, and the share by which it was regularised."""

    controller: Matrices
    strength: float
    share: float


def strongest_controller(
    weighted: Weighted,
    shape: tuple[int, int],
    band: Array,
    guess: float,
    most: float,
    fastest: float,
) -> Step | None:
    """Return a controller of this shape and of strength up to `most`.

    The plant acts at the frequencies `band`. Regularising leaves no pole past `fastest`, if it can.
    """
    first = weighted(guess)
    sizes = _sizes(first, shape, band)
    fastest = max(fastest, 2 * speed(first[0]))

    def search(share: float, start: float, least: float) -> Step | None:
        found = _bisected(
            partial(_attempt, weighted, shape, band, share, sizes), start, least, most
        )
        return found and Step(*found, share)

    direct, (controls, sensors) = first[3], shape
    parts = direct[:-sensors, -controls:] / sizes[0], direct[-sensors:, :-controls].T / sizes[1]
    regular = all(np.linalg.matrix_rank(part, _SINGULAR) == part.shape[1] for part in parts)
    if regular and (best := search(0.0, guess, guess * _WEAKEST)):
        return best
    best = None
    for share in _SHARES:
        start = best.strength * (1 + _EASED + _WORTHWHILE) if best else guess
        step = search(share, start, start if best else guess * _WEAKEST) if start <= most else None
        if best and step and speed(step.controller[0]) > fastest:
            break
        best = step or best
    return best


def _bisected(
    attempt: Callable[[float], Matrices | None], strength: float, least: float, most: float
) -> tuple[Matrices, float] | None:
    low, high, stride, best = 0.0, math.inf, _FIRST_STRIDE, None
    while high > low * (1 + _BRACKET) and low < most and high > least:
        if (controller := attempt(strength)) is None:
            high = strength
        else:
            low, best = strength, controller
        if not low or math.isinf(high):
            strength = min(low * stride, most) if low else max(high / stride, least)
            stride *= stride
        else:
            strength = math.sqrt(low * high)
    if best is None:
        return None
    eased = attempt(low / (1 + _EASED))
    return (best, low) if eased is None else (eased, low / (1 + _EASED))


def _sizes(plant: Matrices, shape: tuple[int, int], band: Array) -> tuple[Array, Array, float]:
    """Return how much each control moves z, each sensor sees of d, and the plant between them."""
    gains = np.abs(response(plant, band))

    def typical(magnitudes: Array) -> Array:
        middle = np.median(magnitudes, axis=0)
        return np.where(middle > 0, middle, 1.0)

    controls, sensors = shape
    effort = typical(np.linalg.norm(gains[:, :-sensors, -controls:], axis=1))
    noise = typical(np.linalg.norm(gains[:, -sensors:, :-controls], axis=2))
    between = gains[:, -sensors:, -controls:] / effort / noise[:, None]
    return effort, noise, float(np.median(np.linalg.norm(between, axis=(1, 2))))


def _attempt(
    weighted: Weighted,
    shape: tuple[int, int],
    band: Array,
    share: float,
    sizes: tuple[Array, Array, float],
    strength: float,
) -> Matrices | None:
    with surviving():
        plant = weighted(strength)
        effort, noise, between = _sizes(plant, shape, band) if share else sizes
        outputs, inputs = map(np.ones, plant[3].shape)
        outputs[-shape[1] :], inputs[-shape[0] :] = 1 / noise, 1 / effort
        plant = rescaled(plant, outputs, inputs)
        plant = balanced(_regularised(plant, shape, share, between) if share else plant)
        controller = _central(plant, shape)
        if norm(closed(plant, controller)) <= 1 + _ROUNDING:
            return balanced(rescaled(controller, 1 / effort, 1 / noise))
    return None


def _regularised(plant: Matrices, shape: tuple[int, int], share: float, between: float) -> Matrices:
    """Add small noises to u and y, and small costs of both.

    The cost of u and the noise on y give the feedthroughs full rank. The other two reach every
    mode on the imaginary axis, if the plant can be stabilised at all.
    """
    A, B, C, D = plant
    (controls, sensors), (outputs, inputs) = shape, D.shape
    around = share / between if between else 0.0
    spread = np.insert(np.eye(inputs), [inputs - controls] * sum(shape), 0, axis=1)
    spread[-controls:, inputs - controls : inputs] = around * np.eye(controls)
    gather = np.insert(np.eye(outputs), [outputs - sensors] * sum(shape), 0, axis=0)
    gather[outputs - sensors : outputs, -sensors:] = around * np.eye(sensors)
    D = gather @ D @ spread
    D[outputs:-sensors, -controls:] = share * np.eye(controls)
    D[-sensors:, inputs:-controls] = share * np.eye(sensors)
    return A, B @ spread, gather @ C, D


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
    return feed_back((a * root**2, b * root, c * root, d), static(-D[corner]))
