"""The K step: γ-iteration on the central H∞ controller of Glover and Doyle (1988).

Slycot's own iteration can run for hours on a singular problem, and at a fixed γ it may return a
controller that misses it. So each controller is judged by its closed loop. The routine is sb10fd:
with more measurements than controls, sb10ad refuses some plants at every γ. Here γ stays at 1, and
the plant is weighted by a `margin`, which acts as 1/γ. A `shape` is (controls, measurements).
The plant maps (d, u) to (z, y), and has the feedthrough [[D11, D12], [D21, D22]].
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.linalg import null_space
from slycot import sb10fd

from .._support.arguments import Array, Matrices
from .._support.interruptible import interruptible
from .._support.progress import log
from .._support.scalar_search import Bracket
from ..lti.connect import close_gain
from .systems import balanced, closed, ignoring_breakdown, norm, rescaled, response, speed

#: Takes a margin, and returns the plant whose closed loop then needs a norm below 1.
Weighted = Callable[[float], Matrices]
#: The size of the signals that give D12 and D21 full rank, and of those that remove zeros on the
#: imaginary axis. These are assumptions A2 to A4 in Skogestad and Postlethwaite, section 9.3.
Regularisation = tuple[float, float]

# The optimum is found to this fraction, which is below what order reduction then costs.
_ACCURACY = 2e-3
# At the optimum a pole of the controller is infinite, so the margin backs off by this fraction.
_BACK_OFF = 4e-3
# The norm may exceed 1 by this much, which is rounding where the loop is all-pass.
_ROUNDING = 5e-4
# The guess is usually close, so the search for a bracket starts with this small ratio.
_FIRST_RATIO = 1.1
# The ratio grows only to this, since far too small a margin fails by rounding.
_LARGEST_RATIO = 100.0
# A margin below this fraction of the guess is given up, as floats cannot hold the weights.
_LEAST_MARGIN = 1e-14
# At the optimum the closed loop's norm is above this; otherwise rounding ended the search.
_TIGHT = 0.97
# A search that rounding has ended is resumed, at most this often.
_MOST_RESTARTS = 3
# A singular problem is regularised by signals of these sizes in turn, relative to the plant's own.
_REGULARISATIONS = 10.0 ** -np.arange(1, 15)
# Columns of unit length are dependent if a singular value is below this fraction of the largest.
_DEPENDENT = 1e-7
# Regularising ends after more than this many sizes in a row that do not improve the margin.
_PATIENCE = 2
# A controller with a pole past `fastest` is taken only if it has this many times the margin.
_WORTH_STIFFNESS = 1.1
# The controller would be improper if D22 times its feedthrough had an eigenvalue this near to -1.
_IMPROPER = 1e-4
# The Riccati equations cost as much as an eigenvalue problem of this many times the order.
_COST = 4
# SLICOT's manual asks for less workspace than this many times the size squared.
_WORKSPACE = 16


@dataclass(frozen=True, eq=False)
class HinfDesign:
    """A controller and its margin, which `is_tight` at its cap or at a closed-loop norm of 1."""

    controller: Matrices
    margin: float
    is_tight: bool
    regularisation: Regularisation | None


def optimal_controller(
    weighted: Weighted,
    shape: tuple[int, int],
    frequencies: Array,
    guess: float,
    most: float,
    fastest: float,
) -> HinfDesign | None:
    """Return the controller of greatest margin up to `most`, searching from the margin `guess`.

    Ever smaller regularisations are tried if the problem is singular, if the plain design is not
    tight, or if it has a pole past both `fastest` and twice the plant's fastest. They are sized by
    the plant's gains at `frequencies`.
    """
    first = weighted(guess)
    fastest = max(fastest, 2 * speed(first[0]))
    search = partial(_gamma_iteration, weighted, shape, frequencies, most)
    is_regular = all(map(_has_full_rank, _feedthroughs(first[3], shape)))
    plain = search(None, guess, guess * _LEAST_MARGIN) if is_regular else None
    if plain and plain.is_tight and speed(plain.controller[0]) <= fastest:
        return plain
    log.info("the H∞ problem is singular or stiff, so it is regularised")
    best, failures = None, 0
    for size in _REGULARISATIONS:
        start = best.margin * (1 + _BACK_OFF + _ACCURACY) if best else guess
        if start > most:
            break
        candidate = search((size, size), start, start if best else guess * _LEAST_MARGIN)
        # A mode on the axis may need a larger signal than the feedthroughs do.
        if best and best.regularisation and not candidate:
            candidate = search((size, best.regularisation[1]), start, start)
        failures = 0 if candidate or not best else failures + 1
        if failures > _PATIENCE:
            break
        is_stiff = candidate is not None and speed(candidate.controller[0]) > fastest
        if best and candidate and is_stiff and candidate.margin < _WORTH_STIFFNESS * best.margin:
            break
        best = candidate or best
    if plain and not (best and best.margin * (1 + _ACCURACY) > plain.margin):
        return plain
    return best


def _gamma_iteration(
    weighted: Weighted,
    shape: tuple[int, int],
    frequencies: Array,
    most: float,
    regularisation: Regularisation | None,
    margin: float,
    least: float,
) -> HinfDesign | None:
    """Bisect for the greatest margin between `least` and `most`, starting at `margin`."""

    def attempt(margin: float) -> tuple[Matrices, float] | None:
        """Return the central controller and its closed loop's norm, unless that is above 1."""
        with ignoring_breakdown():
            plant = weighted(margin)
            if regularisation:
                plant = _regularised(plant, shape, frequencies, regularisation)
            u_scales, y_scales = (np.linalg.norm(D, axis=0) for D in _feedthroughs(plant[3], shape))
            on_outputs, on_inputs = map(np.ones, plant[3].shape)
            on_outputs[-len(y_scales) :], on_inputs[-len(u_scales) :] = 1 / y_scales, 1 / u_scales
            plant = balanced(rescaled(plant, on_outputs, on_inputs))
            controller = _central(plant, shape)
            if (gain := norm(closed(plant, controller))) <= 1 + _ROUNDING:
                return balanced(rescaled(controller, 1 / u_scales, 1 / y_scales)), gain
        return None

    bracket = Bracket(ratio=_FIRST_RATIO, power=2, largest_ratio=_LARGEST_RATIO)
    best, best_norm, restarts = None, 1.0, 0
    while bracket.low < most and bracket.high > least:
        if success := attempt(margin):
            best, best_norm = success
        bracket.record(margin, success is not None)
        if bracket.is_within(_ACCURACY):
            if best_norm > _TIGHT or (restarts := restarts + 1) > _MOST_RESTARTS:
                break
            bracket.high = math.inf  # The Riccati equations failed by rounding.
        margin = max(bracket.next_trial(), least)
        if math.isinf(bracket.high):
            margin = min(max(margin, bracket.low * _TIGHT / (best_norm or 1)), most)
    if best is None:
        return None
    margin, is_tight = bracket.low, best_norm > _TIGHT or bracket.low >= most
    if suboptimal := attempt(margin / (1 + _BACK_OFF)):
        best, margin = suboptimal[0], margin / (1 + _BACK_OFF)
    return HinfDesign(best, margin, is_tight, regularisation)


def _central(plant: Matrices, shape: tuple[int, int]) -> Matrices:
    """Return the central controller for γ = 1, designed without D22 and then corrected for it."""
    A, B, C, D = plant
    if not all(np.isfinite(matrix).all() for matrix in plant):
        raise ArithmeticError
    if not len(A):  # Slycot returns zeros for a plant with no states
        padded = -np.eye(1), np.zeros((1, D.shape[1])), np.zeros((len(D), 1)), D
        return A, np.zeros((0, shape[1])), np.zeros((shape[0], 0)), _central(padded, shape)[3]
    root = np.sqrt(np.abs(A).max() or 1.0)  # Slycot's rank tests depend on the unit of time.
    D22, D0 = D[-shape[1] :, -shape[0] :], D.copy()
    D0[-shape[1] :, -shape[0] :] = 0
    arguments = *B.shape, len(C), *shape, 1.0, A / root**2, B / root, C / root, D0
    work = _WORKSPACE * (len(A) + max(D.shape) + 2) ** 2
    a, b, c, d = interruptible(_COST * len(A), sb10fd, *arguments, ldwork=work)[:4]
    if np.abs(np.linalg.eigvals(D22 @ d) + 1).min() < _IMPROPER:
        d = d * (1 - 2 * _IMPROPER)
    return close_gain((a * root**2, b * root, c * root, d), -D22)


def _feedthroughs(D: Array, shape: tuple[int, int]) -> tuple[Array, Array]:
    """Return D12 and the transpose of D21, which have a column for each control and sensor."""
    controls, sensors = shape
    return D[..., :-sensors, -controls:], D[..., -sensors:, :-controls].mT


def _regularised(
    plant: Matrices, shape: tuple[int, int], frequencies: Array, sizes: Regularisation
) -> Matrices:
    """Add noises to u and y, and costs of both, relative to the plant's gains at `frequencies`.

    The cost of u and the noise on y give the feedthroughs full rank. The noise on u and the cost
    of y excite and weight every mode on the imaginary axis. Only the directions that a feedthrough
    lacks are filled, since a weight with a high DC gain would magnify even a faint noise.
    """
    A, B, C, D = plant
    (controls, sensors), (outputs, inputs) = shape, D.shape
    gains = np.abs(response(plant, frequencies))
    u_scales, y_scales = map(_column_sizes, _feedthroughs(D, shape), _feedthroughs(gains, shape))
    u_to_y = gains[:, -sensors:, -controls:] / u_scales / y_scales[:, None]
    u_to_y = np.quantile(np.linalg.norm(u_to_y, axis=(1, 2)), 0.25)
    costless, noiseless = map(_null_projection, _feedthroughs(D, shape), (u_scales, y_scales))
    mode_size = sizes[1] / u_to_y if u_to_y else 0.0
    # The inputs become (d, noise on u, noise on y, u) and the outputs (z, cost of y, cost of u, y).
    spread = np.insert(np.eye(inputs), [inputs - controls] * sum(shape), 0, axis=1)
    spread[-controls:, inputs - controls : inputs] = np.diag(mode_size / u_scales)
    gather = np.insert(np.eye(outputs), [outputs - sensors] * sum(shape), 0, axis=0)
    gather[outputs - sensors : outputs, -sensors:] = np.diag(mode_size / y_scales)
    D = gather @ D @ spread
    D[outputs:-sensors, -controls:] = sizes[0] * costless * u_scales
    D[-sensors:, inputs:-controls] = sizes[0] * y_scales[:, None] * noiseless
    return A, B @ spread, gather @ C, D


def _null_projection(columns: Array, sizes: Array) -> Array:
    """Return the projection on the null space of `columns`, for signals multiplied by `sizes`."""
    lengths = np.linalg.norm(columns, axis=0)
    lengths = np.where(lengths > 0, lengths, sizes)
    null = null_space(columns / lengths, _DEPENDENT)
    basis = np.linalg.qr((sizes / lengths)[:, None] * null)[0]
    return basis @ basis.T


def _has_full_rank(columns: Array) -> bool:
    return not _null_projection(columns, np.ones(columns.shape[1])).any()


def _column_sizes(direct: Array, gains: Array) -> Array:
    """Return the column norms of a full-rank feedthrough, or else the response's median ones."""
    if _has_full_rank(direct):
        return np.linalg.norm(direct, axis=0)
    median = np.median(np.linalg.norm(gains, axis=1), axis=0)
    return np.where(median > 0, median, 1.0)
