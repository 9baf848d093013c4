"""Complex closed-loop poles are followed towards the stability boundary, from many members at once.

The other searches watch only the outermost pole, mostly at corners. A resonance is often least
damped inside a range, where it meets another one, while a slow pole stays the outermost.
G is the plant, and Δ the real members minus their nominal gain. Discrete poles are held as log z.
"""

import numpy as np

from .._support.arguments import Array
from .._support.deadline import heed_deadline, winding_up
from .cube import MemberCube, Start
from .local_search import gradient_ascent

# The starts are the poles of this many members for each coordinate, so that each range is sampled.
_MEMBERS_EACH = 24
# Each member costs an eigenvalue problem, so there are at most this many.
_MOST_MEMBERS = 96
# The members' eigenvalue problems together cost no more than one of this order.
_TOTAL_ORDER = 300
# At most this many poles are followed at once.
_MOST_POLES = 256
# With many channels fewer poles are followed, so that their matrices GΔ hold this many entries.
_MOST_ENTRIES = 80_000
# Scoring a start is cheaper than following it, so `resonances` returns up to this many.
_MOST_SCORED = 400
# Steps of the joint ascent. It is Rprop (Riedmiller and Braun, 1993), which needs no line search.
_ASCENT_STEPS = 14
# A coordinate's move starts at this fraction of its range, and is lengthened before its first use.
_INITIAL_MOVE = 0.08
# Rprop lengthens a move by this factor while its slope keeps its sign, and otherwise halves it.
_LONGER = 1.3
# After each move the pole is predicted from its slope, and corrected by this many Newton steps.
_NEWTON_STEPS = 3
# Newton's method has converged if the last step is below this fraction of the pole's real part.
_CONVERGED = 1e-3
# Newton's steps towards a meeting of two resonances, whose frequencies are nearly linear.
_MEETING_STEPS = 2
# The relative step of the finite differences: about the square root of the rounding error.
_DIFFERENCE = 1e-7
# Poles within this relative distance count as one mode, so that each is refined only once.
_SAME_MODE = 0.03
# This many of the least damped modes are refined, as the worst need not be the first.
_REFINED = 6


def least_damped(cube: MemberCube, slowest: bool = False) -> list[Start]:
    """Return members that each leave one mode least damped, with that mode's frequency.

    What counts is the damping ratio, or if `slowest` the decay rate.
    """
    points, poles = _starts(cube, _MOST_POLES)
    if not len(poles):
        return []
    moves, last_signs = np.full(points.shape, _INITIAL_MOVE), np.zeros(points.shape)
    best, best_poles, values = points.copy(), poles.copy(), np.full(len(poles), -np.inf)
    for _ in range(_ASCENT_STEPS):
        poles, slopes, converged = _follow(cube, points, poles)
        objective, gradients = _objectives(poles, slopes, slowest)
        is_better = converged & (objective > values)
        best[is_better], best_poles[is_better] = points[is_better], poles[is_better]
        values[is_better] = objective[is_better]
        if winding_up():
            break
        signs = np.sign(gradients)
        moves *= np.where(signs * last_signs < 0, 1 / 2, _LONGER)
        moved = np.clip(points + signs * np.minimum(moves, 1 / 2), 0, 1)
        poles = poles + (slopes * (moved - points)).sum(axis=1)
        points, last_signs = moved, signs
    chosen = distinct_modes(np.abs(best_poles.imag), values, _REFINED)
    return [push_pole(cube, best[index], best_poles[index], slowest) for index in chosen]


def resonances(cube: MemberCube) -> list[Start]:
    """Return scattered members, each at the frequency of one of its own poles."""
    points, poles = _starts(cube, _MOST_SCORED)
    return list(zip(points, poles.imag.tolist(), strict=True))


def distinct_modes(frequencies: Array, values: Array, count: int) -> list[int]:
    """Return the indices of the highest values, no two of which have nearly the same frequency."""
    chosen: list[int] = []
    for index in np.argsort(-values)[: (values > -np.inf).sum()]:
        distances = np.abs(frequencies[chosen] - frequencies[index])
        if len(chosen) < count and (distances > _SAME_MODE * frequencies[index]).all():
            chosen.append(index)
    return chosen


def push_pole(cube: MemberCube, point: Array, pole: complex, slowest: bool = False) -> Start:
    """Push one pole, given in the s-plane, as far out as an ascent from `point` can."""
    last, poles, slopes, best_value = point, np.array([pole]), np.zeros((1, len(point))), -np.inf

    def objective(trial: Array) -> tuple[float, Array]:
        nonlocal last, poles, slopes, best_value
        new, new_slopes, converged = _follow(cube, trial[None], poles + slopes @ (trial - last))
        if not converged[0]:
            return -abs(pole) if slowest else -1.0, 0 * trial
        (value,), (gradient,) = _objectives(new, new_slopes, slowest)
        if value > best_value:
            last, poles, slopes, best_value = trial, new, new_slopes, value
        return value, gradient

    gradient_ascent(objective, point, _INITIAL_MOVE)
    return last, float(abs(poles[0].imag))


def _objectives(poles: Array, slopes: Array, slowest: bool) -> tuple[Array, Array]:
    """Return minus the damping ratio, or minus the decay rate, and its gradient."""
    if slowest:
        return poles.real, slopes.real
    turning = (slopes / poles[:, None]).imag
    return poles.real / np.abs(poles), -turning * (poles.imag / np.abs(poles))[:, None]


def hypercube(cube: MemberCube) -> Array:
    """Return a Latin hypercube of members, in which each part of each range occurs."""
    affordable = max(int((_TOTAL_ORDER / max(len(cube.model.A), 1)) ** 3), 1)
    count = min(_MEMBERS_EACH * cube.real_dimension, _MOST_MEMBERS, affordable)
    cells = np.tile(np.arange(count)[:, None], cube.dimension)
    return (np.random.default_rng(3).permuted(cells, axis=0) + 1 / 2) / max(count, 1)


def _starts(cube: MemberCube, most: int) -> tuple[Array, Array]:
    """Return scattered members, each paired with one of its complex poles in the s-plane."""
    most = min(most, 1 + _MOST_ENTRIES // (cube.model.D.size or 1))
    points, poles = _with_poles(cube, hypercube(cube))
    meetings = _with_poles(cube, _meetings(cube, points, poles, most))
    points, poles = np.r_[points, meetings[0]], np.r_[poles, meetings[1]]
    # Half are the least damped. The others are drawn, since a fixed mode may fill that half.
    order = np.argsort(-poles.real / np.abs(poles))
    drawn = np.random.default_rng(4).permutation(order[most // 2 :])
    order = np.r_[order[: most // 2], drawn][:most]
    return points[order], poles[order]


def _with_poles(cube: MemberCube, members: Array) -> tuple[Array, Array]:
    """Return each member once for each of its complex poles, and the poles by rising frequency."""
    points, all_poles = [], []
    for point in members:
        poles = cube.poles(point)
        poles = np.zeros(0) if poles is None else poles[poles.imag > 0]
        all_poles += sorted(np.log(poles) if cube.model.discrete else poles, key=np.imag)
        points += [point] * len(poles)
        if winding_up():
            break
    return np.reshape(points, (len(points), cube.dimension)), np.array(all_poles, dtype=complex)


def _meetings(cube: MemberCube, points: Array, poles: Array, most: int) -> Array:
    """Move members to where two neighbouring resonances have one frequency, by Newton's method.

    A resonance's damping hardly changes until it is near another, so no ascent leads there.
    """
    pairs = np.flatnonzero((points[1:] == points[:-1]).all(axis=1))
    member_count = len(np.unique(points, axis=0))
    pairs = pairs[np.argsort(poles.imag[pairs + 1] / poles.imag[pairs])][: min(member_count, most)]
    points, both = points[pairs], np.r_[poles[pairs], poles[pairs + 1]]
    for _ in range(_MEETING_STEPS if len(pairs) else 0):
        both, slopes, _ = _follow(cube, np.r_[points, points], both)
        gaps, gradients = (np.subtract(*np.split(each.imag, 2)) for each in (both, slopes))
        squares = np.square(gradients).sum(axis=1)
        steps = gradients * (gaps / np.where(squares > 0, squares, np.inf))[:, None]
        moves = np.clip(points - steps, 0, 1) - points
        points, both = points + moves, both + (slopes * np.r_[moves, moves]).sum(axis=1)
    return points


def _follow(cube: MemberCube, points: Array, poles: Array) -> tuple[Array, Array, Array]:
    """Return the pole near each guess, its derivative by each coordinate, and which converged.

    It is Newton's method on det(sI - A) det(I - GΔ), where A is the state matrix of G.
    """
    heed_deadline()
    model, (driven, read) = cube.model, cube.model.shift.shape

    def loop_at(poles: Array) -> tuple[Array, Array, Array]:
        places = np.exp(poles) if model.discrete else poles
        deviations = cube.deviations(points, -1j * poles, with_complex=False)[:, :driven, :read]
        return places, model.response(places)[:, :read, :driven], deviations

    for _ in range(_NEWTON_STEPS):
        places, G, deviations = loop_at(poles)
        step = _DIFFERENCE * np.abs(poles)
        _, moved, moved_deviations = loop_at(poles + step)
        # The small addition keeps the matrix regular at an exact pole.
        return_difference = (1 + _DIFFERENCE**2) * np.eye(read) - G @ deviations
        return_difference[~np.isfinite(return_difference).all(axis=(1, 2))] = np.eye(read)
        try:
            inverse = np.linalg.inv(return_difference)
        except np.linalg.LinAlgError:
            return poles, np.zeros(points.shape), np.zeros(len(poles), dtype=bool)
        change = (moved @ moved_deviations - G @ deviations) / step[:, None, None]
        plant_log_slope = (1 / (places[:, None] - model.response.poles)).sum(axis=1)
        trace = np.einsum("kij,kji->k", inverse, change)
        log_slope = plant_log_slope * (places if model.discrete else 1) - trace
        usable = np.isfinite(log_slope) & (log_slope != 0)
        previous, poles = poles, np.where(usable, poles - 1 / log_slope, poles)
        converged = usable & (np.abs(poles - previous) < _CONVERGED * np.abs(poles.real))
        if converged.all():
            break
    slopes = cube.trace_slopes(points, -1j * previous, inverse @ G) / log_slope[:, None]
    return poles, np.where(np.isfinite(slopes), slopes, 0), converged
