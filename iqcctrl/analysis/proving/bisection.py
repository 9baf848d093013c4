"""The strongest claim that one family of multipliers proves."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

from ..._support.deadline import winding_up
from ..._support.scalar_search import Bracket, best_fraction, bisect
from ...certificate import Certificate
from ...claims import BisectionRange, Claim

#: From this cost on, an attempt takes long enough to plan the next with care.
COSTLY = 700
# From this one on it takes seconds, and the last digits take the most. Where a gap to the witness
# remains anyway, the bound is then found only to this share of it, or so many steps if fewer.
VERY_COSTLY, _SHARE_OF_GAP, _MOST_STEPS = 3500, 0.05, 30
# Bisection alone would cross the whole range of floats in fewer attempts.
_MOST_ATTEMPTS = 150
# Shares of a step. The first attempt lies just inside the limit; if its proof fails, the second
# uses nearly all of the step; and a move of a whole step stays just within one, or just beyond.
_JUST_INSIDE, _WELL_INSIDE, _UNDER_ONE, _OVER_ONE = 0.1, 0.85, 0.95, 1.05
# An attempt lands this far short of the estimated root, so that it holds and the next one fails.
_SHORT = 0.3
# After a failed proof the bound retreats by 1, 2, 4 and 8 steps, then by this factor each time.
_PATIENT_RETREAT, _HASTY_FACTOR = 8, 16
# The first long retreat keeps this share of the bound, and each later one the square of the last,
# down to the second number. A loop gain that cancels to rounding is proved only far from its limit.
_FIRST_KEPT, _LEAST_KEPT = 0.25, 1e-10
# Over this many steps the margin is as good as a straight line.
_STRAIGHT = 30
# While nothing holds, the strength falls by this factor, then by its square, and so on. It is no
# round number, as the simple fractions of a limit are where textbook loops are degenerate.
_FIRST_FALL = 2**0.8
# After this many such falls the strength is 1e-30 of the limit.
_MOST_FALLS = 8
# A bisection by whole proofs ends when its bracket is within this ratio.
_ROUGH = 1.5
# A bracket wider than this ratio is halved on a log scale.
_WIDE = 3
# Margins outside this range mark a breakdown or an undecided solve, and tell no distance.
_INFORMATIVE = -1, -1e-12
# Margins on the two sides that differ by more than this have a kink between them, and no line.
_LOPSIDED = 30
# Two failures whose margins are within this ratio may lie on a plateau.
_PLATEAU = 0.6
# A costly family's second attempt lies this near its first, so that the two give a slope.
_PROBE = 1.02
# Secants from inside are given up unless two of them cut the margin to this share.
_CONVERGING = 0.6
# Where a free scalar is tried first, and how closely its best share is then found.
_SHARES, _SHARE_ACCURACY = (0.05, 0.25, 0.5, 0.75, 0.95), 3e-3


class Attempts(Protocol):
    """What the bracket needs of a prover. An attempt has a `margin` and a `method`."""

    #: Weights times squared inputs: the size of one frequency in the last problem.
    cost: int

    def attempt(self, claim: Claim) -> Any: ...

    def prove(self, attempt: Any, retry: bool = True) -> Any: ...


@dataclass(frozen=True)
class Found:
    strength: float
    proof: Certificate
    method: str


def strongest(
    prover: Attempts, ladder: BisectionRange, floor: float, tick: Callable[[Claim], None]
) -> Found | None:
    """Return the strongest claim above `floor` that `prover` proves, to within the ladder's step.

    Attempts are cheap and proofs are not, so only the last promising attempt is proved. That,
    and a margin that is kinked at its root or flat beyond, is why this is not SciPy's brentq.
    """
    promising: dict[float, Any] = {}
    failed: dict[float, float] = {}
    ceiling, retreat, kept, widths = ladder.limit, 1.0, _FIRST_KEPT, [math.inf] * 3
    for _ in range(_MOST_ATTEMPTS):
        low, high = max(promising, default=floor), min([ceiling, *failed])
        margins = {strength: attempt.margin for strength, attempt in promising.items()}
        root = _root_from_inside(margins, failed, high) if prover.cost > COSTLY else None
        closed = low and _closed(low, high, ladder.step(low), margins, failed)
        closed = closed or (root is not None and root - low < _accuracy(prover, ladder, low))
        if not closed and not (promising and winding_up()):
            if not promising and (failed if floor else _hopeless(prover, ladder, failed)):
                return None
            strength = _next(ladder, low, high, margins, failed, high - low > widths[-3] / 2)
            if root is not None:
                strength = min(root, high) - _JUST_INSIDE * ladder.step(low)
            elif prover.cost > COSTLY and floor and len(margins) == 1 and not failed:
                strength = min(strength, _PROBE * low)
            widths.append(high - low if promising else math.inf)
            tick(ladder.claim(strength))
            attempt = prover.attempt(ladder.claim(strength))
            if attempt.margin > 0:
                promising[strength] = attempt
            else:
                failed[strength] = attempt.margin
            continue
        if not promising:
            return None
        attempt = promising.pop(low)
        # Next to the limit, the rest of the step is cheaper to spend than a retry is.
        safer = ladder.limit - _WELL_INSIDE * ladder.step(low)
        has_room = floor < safer < low
        if proof := prover.prove(attempt, retry=not has_room):
            return Found(low, proof, attempt.method)
        if has_room:
            ceiling = safer
        else:  # give up a little of the bound, and more each time, for a margin that survives
            if (ceiling := low - retreat * ladder.step(low)) < kept * low:
                ceiling, kept = kept * low, kept**2
            retreat *= 2 if retreat < _PATIENT_RETREAT else _HASTY_FACTOR
        promising = {strength: a for strength, a in promising.items() if strength < ceiling}
        failed.clear()  # they lie above the ceiling, and would only slow the way to it
        if kept < _LEAST_KEPT:
            break
    return None


def bisect_roughly(holds: Callable[[float], bool | None], low: float, high: float) -> None:
    """Close in roughly on the greatest strength between two that `holds`; `low` may be 0."""
    bisect(
        lambda strength: None if winding_up() else bool(holds(strength)),
        Bracket(low, high, ratio=_FIRST_FALL, power=2),
        _ROUGH - 1,
        least=high / _FIRST_FALL ** (2**_MOST_FALLS - 1),
    )


def try_variants(at: Callable[[float], Found | None]) -> None:
    """Call `at` at shares of a claim's free scalar that close in on the best one."""
    best_fraction(
        lambda share: -found.strength if (found := at(share)) else math.inf,
        _SHARES,
        _SHARE_ACCURACY,
    )


def _closed(
    low: float, high: float, step: float, good: dict[float, float], bad: dict[float, float]
) -> bool:
    """Whether the bracket is one step wide, or so narrow that a straight line shows it is."""
    if high - low <= step:
        return True
    if high - low > _STRAIGHT * step or len(good) < 2 or bad.get(high, 0) >= 0:
        return False
    before = sorted(good)[-2]
    slope = min((good[before] - good[low]) / (low - before), (good[low] - bad[high]) / (high - low))
    return good[low] < step * slope / 2


def _accuracy(prover: Attempts, ladder: BisectionRange, strength: float) -> float:
    """Return how near to the root a costly search has to come."""
    step = ladder.step(strength)
    if prover.cost <= VERY_COSTLY:
        return _SHORT * step
    return max(_SHORT * step, min(_SHARE_OF_GAP * (ladder.limit - strength), _MOST_STEPS * step))


def _root_from_inside(
    good: dict[float, float], bad: dict[float, float], high: float
) -> float | None:
    """Follow the margin to zero from the claims that hold, where it is smooth; None if it is not.

    Failures tell little of the distance, and a costly problem cannot afford to bisect. The forms
    are polynomials in the inverse of the strength, so that is the variable.
    """
    points = sorted(good.items(), reverse=True)[:3]
    if len(points) < 2 or points[0][1] >= points[1][1]:
        return None
    if len(points) == 3 and points[0][1] > _CONVERGING * points[2][1]:
        return None
    (low, at_low), (before, at_before) = points[:2]
    inverse = 1 / low + at_low * (1 / low - 1 / before) / (at_before - at_low)
    if inverse > 1 / high:
        return 1 / inverse
    return None if high in bad or inverse <= 0 else high


def _hopeless(prover: Attempts, ladder: BisectionRange, failed: dict[float, float]) -> bool:
    if len(failed) == 2 and ladder.weakest:
        return prover.attempt(ladder.weakest).margin <= 0
    return len(failed) >= _MOST_FALLS


def _next(
    ladder: BisectionRange,
    low: float,
    high: float,
    good: dict[float, float],
    bad: dict[float, float],
    slow: bool,
) -> float:
    """Choose the next strength in (low, high) from the margins seen so far."""
    if low and not good and not bad:  # a richer family first has to beat the last one at all
        return min(low + _OVER_ONE * ladder.step(low), (low + high) / 2)
    if not bad:
        if ladder.guess is None or high < ladder.limit:
            return max(high - _JUST_INSIDE * ladder.step(high), (low + high) / 2)
        rising = max(ladder.guess, low * 10 ** max(len(good), 1 / 2))  # ever more decades
        return min(rising, high - _JUST_INSIDE * ladder.step(high))
    if not good and ladder.likely and ladder.likely < high:
        return ladder.likely
    if not good:
        return high / _FIRST_FALL**2 ** (len(bad) - 1)
    middle = math.sqrt(low * high) if high > _WIDE * low else (low + high) / 2
    estimate = None if slow else _root(good, bad, low, high)
    if estimate is None:
        return middle
    # Land just to one side of the estimate, so that two attempts close the bracket.
    step = ladder.step(low)
    if estimate - low < 2 * _SHORT * step:
        return low + _UNDER_ONE * step
    if high - estimate < 2 * _SHORT * step:
        return high - _UNDER_ONE * step
    return estimate - _SHORT * step


def _root(
    good: dict[float, float], bad: dict[float, float], low: float, high: float
) -> float | None:
    """Estimate where the margin vanishes. It is often kinked there, or flat beyond."""
    inside = sorted(good.items(), reverse=True)[:2]
    outside = sorted(pair for pair in bad.items() if _INFORMATIVE[0] < pair[1] < _INFORMATIVE[1])[
        :2
    ]
    if len(outside) > 1 and _is_flat(outside[0], outside[1], low):
        outside = []
    pairs = [side for side in (inside, outside) if len(side) > 1]
    if outside and inside[0][1] < -_LOPSIDED * outside[0][1]:
        pairs.append([inside[0], outside[0]])
    estimates = []
    for (a, at_a), (b, at_b) in pairs:
        if (at_a - at_b) * (b - a) > 0:
            root = a + at_a * (b - a) / (at_a - at_b)
            if low <= root <= high:
                # A secant errs in proportion to both distances; one across a kink, by far more.
                doubt = abs(root - a) * abs(root - b) * (1 if at_a * at_b > 0 else 2)
                estimates.append((doubt, root))
    return min(estimates)[1] if estimates else None


def _is_flat(near: tuple[float, float], far: tuple[float, float], low: float) -> bool:
    """Whether two failures have much the same margin, and put its root far below them."""
    slope = (near[1] - far[1]) / (far[0] - near[0])
    return near[1] < _PLATEAU * far[1] and slope * (near[0] - low) < -2 * near[1]
