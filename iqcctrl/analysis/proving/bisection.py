"""The best claim that one family of multipliers proves, by bisection with secant steps.

Each attempt returns the solver's margin: positive if the claim seems to hold, and roughly linear in
the objective near the best claim. This is not SciPy's `brentq`, because the margin is often kinked
at its root or flat beyond it, and because the last claim has to pass the check or be weakened.
Below, a `step` is the accuracy that the user asked for, and `good` and `bad` map the objectives
that were tried to their margins.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

from ..._support.deadline import winding_up
from ..._support.progress import log
from ..._support.scalar_search import Bracket, bisect
from ...certificate import Certificate
from ...claims import BisectionRange, Claim

#: From this `cost` on, an attempt takes long enough to choose the next with care.
COSTLY = 700
#: From this one on, an attempt takes seconds.
VERY_COSTLY = 3500
# A very costly bound that is far from the witness anyway is found only to this fraction of the gap.
_FRACTION_OF_GAP = 0.05
# That is limited to this many steps, so that a finer `tol` still gives a tighter bound.
_MOST_STEPS = 30
# Plain bisection would cross the whole range of floats in fewer attempts.
_MOST_ATTEMPTS = 150
# The first attempt lies this many steps inside the witness's value, which is often the truth.
_JUST_INSIDE = 0.1
# If its proof fails the check, the next uses nearly all of the tolerance, for a larger margin.
_WELL_INSIDE = 0.85
# An attempt lands this many steps short of the estimated root, so that it holds.
_SHORT = 0.3
# A move of one step is made this much shorter or longer, so that rounding does not decide its side.
_NUDGE = 0.05
# After a failed check the bound retreats by 1, 2, 4 and so on up to this many steps, then faster.
_SLOW_RETREAT = 8
# A long retreat keeps this fraction of the objective, and each later one the square of the last.
_FIRST_KEPT = 0.25
# Retreats end here. A loop gain that cancels to rounding is proved only far from its limit.
_LEAST_KEPT = 1e-10
# While nothing holds, the objective falls by this factor, then by its square, and so on. It is no
# round number, as the simple fractions of a limit are where textbook loops are degenerate.
_FIRST_FALL = 2**0.8
# After this many such falls the objective is 1e-30 of the limit.
_MOST_FALLS = 8
# A bisection in which every attempt is a whole proof ends at this relative width.
_ROUGH = 0.5
# A bracket wider than this ratio is halved on a log scale.
_WIDE = 3
# Margins outside this range mark a breakdown or an undecided solve, and tell no distance.
_INFORMATIVE = -1, -1e-12
# Margins on the two sides that differ by more than this ratio have a kink between them.
_KINKED = 30
# Two margins within this ratio lie on a plateau, where a secant is no guide.
_PLATEAU = 0.6
# A costly family's second attempt lies this near its first, so that the two give a slope.
_PROBE = 1.02


class Attempts(Protocol):
    """What the bisection needs of a prover. An attempt has a `margin` and a `method`."""

    #: Weights times squared inputs: the size of one frequency in the last problem.
    cost: int

    def attempt(self, claim: Claim) -> Any: ...

    def prove(self, attempt: Any, retry: bool = True) -> Any: ...


@dataclass(frozen=True)
class Proved:
    """A certificate, the objective of its claim, and the method that found it."""

    objective: float
    proof: Certificate
    method: str


def strongest(
    prover: Attempts, interval: BisectionRange, floor: float, announce: Callable[[Claim], None]
) -> Proved | None:
    """Return the best claim with an objective above `floor` that `prover` proves, to one step.

    Attempts are cheap and proofs are not, so only the last promising attempt is proved.
    """
    promising: dict[float, Any] = {}
    failed: dict[float, float] = {}
    ceiling, retreat, kept, widths = interval.limit, 1.0, _FIRST_KEPT, [math.inf] * 3
    for _ in range(_MOST_ATTEMPTS):
        low, high = max(promising, default=floor), min([ceiling, *failed])
        margins = {objective: attempt.margin for objective, attempt in promising.items()}
        root = _root_from_inside(margins, failed, high) if prover.cost > COSTLY else None
        has_converged = low and high - low <= interval.step(low)
        has_converged = has_converged or (
            root is not None and root - low < _accuracy(prover, interval, low)
        )
        if not has_converged and not (promising and winding_up()):
            if not promising and (failed if floor else _nothing_holds(prover, interval, failed)):
                return None
            objective = _next_objective(
                interval, low, high, margins, failed, high - low > widths[-3] / 2
            )
            if root is not None:
                objective = min(root, high) - _JUST_INSIDE * interval.step(low)
            elif prover.cost > COSTLY and floor and len(margins) == 1 and not failed:
                objective = min(objective, _PROBE * low)
            widths.append(high - low if promising else math.inf)
            announce(interval.claim(objective))
            attempt = prover.attempt(interval.claim(objective))
            log.debug("objective %.9g has the margin %.3g", objective, attempt.margin)
            if attempt.margin > 0:
                promising[objective] = attempt
            else:
                failed[objective] = attempt.margin
            continue
        if not promising:
            return None
        attempt = promising.pop(low)
        # Next to the limit, the rest of the step is cheaper to spend than a retry is.
        safer = interval.limit - _WELL_INSIDE * interval.step(low)
        is_next_to_limit = floor < safer < low
        if proof := prover.prove(attempt, retry=not is_next_to_limit):
            return Proved(low, proof, attempt.method)
        log.info("objective %.9g failed the check, so the claim is weakened", low)
        if is_next_to_limit:
            ceiling = safer
        else:  # give up a little of the bound, and more each time, for a margin that survives
            if (ceiling := low - retreat * interval.step(low)) < kept * low:
                ceiling, kept = kept * low, kept**2
            retreat *= 2 if retreat < _SLOW_RETREAT else 2 * _SLOW_RETREAT
        promising = {objective: a for objective, a in promising.items() if objective < ceiling}
        failed.clear()  # they lie above the ceiling, and would only slow the way to it
        if kept < _LEAST_KEPT:
            break
    return None


def bisect_roughly(holds: Callable[[float], bool | None], low: float, high: float) -> None:
    """Close in roughly on the greatest objective between two that `holds`; `low` may be 0."""
    bisect(
        lambda objective: None if winding_up() else bool(holds(objective)),
        Bracket(low, high, ratio=_FIRST_FALL, power=2),
        _ROUGH,
        least=high / _FIRST_FALL ** (2**_MOST_FALLS - 1),
    )


def _accuracy(prover: Attempts, interval: BisectionRange, objective: float) -> float:
    """Return how near to the root a costly search has to come."""
    step = interval.step(objective)
    if prover.cost <= VERY_COSTLY:
        return _SHORT * step
    return max(
        _SHORT * step, min(_FRACTION_OF_GAP * (interval.limit - objective), _MOST_STEPS * step)
    )


def _root_from_inside(
    good: dict[float, float], bad: dict[float, float], high: float
) -> float | None:
    """Follow the margin to zero from the claims that hold, where it is smooth; None if it is not.

    Failures tell little of the distance, and a costly problem cannot afford to bisect. The forms
    are polynomials in the inverse of the objective, so that is the variable.
    """
    points = sorted(good.items(), reverse=True)[:3]
    if len(points) < 2 or points[0][1] >= points[1][1]:
        return None
    if len(points) == 3 and points[0][1] > _PLATEAU * points[2][1]:
        return None
    (low, at_low), (before, at_before) = points[:2]
    inverse = 1 / low + at_low * (1 / low - 1 / before) / (at_before - at_low)
    if inverse > 1 / high:
        return 1 / inverse
    return None if high in bad or inverse <= 0 else high


def _nothing_holds(prover: Attempts, interval: BisectionRange, failed: dict[float, float]) -> bool:
    if len(failed) == 2 and interval.weakest:
        return prover.attempt(interval.weakest).margin <= 0
    return len(failed) >= _MOST_FALLS


def _next_objective(
    interval: BisectionRange,
    low: float,
    high: float,
    good: dict[float, float],
    bad: dict[float, float],
    slow: bool,
) -> float:
    """Choose the next objective in (low, high) from the margins seen so far."""
    if low and not good and not bad:  # a richer family first has to beat the last one at all
        return min(low + (1 + _NUDGE) * interval.step(low), (low + high) / 2)
    if not bad:
        if interval.guess is None or high < interval.limit:
            return max(high - _JUST_INSIDE * interval.step(high), (low + high) / 2)
        rising = max(interval.guess, low * 10 ** max(len(good), 1 / 2))  # ever more decades
        return min(rising, high - _JUST_INSIDE * interval.step(high))
    if not good and interval.likely and interval.likely < high:
        return interval.likely
    if not good:
        return high / _FIRST_FALL**2 ** (len(bad) - 1)
    middle = math.sqrt(low * high) if high > _WIDE * low else (low + high) / 2
    estimate = None if slow else _root(good, bad, low, high)
    if estimate is None:
        return middle
    # Land just to one side of the estimate, so that two attempts close the bracket.
    step = interval.step(low)
    if estimate - low < 2 * _SHORT * step:
        return low + (1 - _NUDGE) * step
    if high - estimate < 2 * _SHORT * step:
        return high - (1 - _NUDGE) * step
    return estimate - _SHORT * step


def _root(
    good: dict[float, float], bad: dict[float, float], low: float, high: float
) -> float | None:
    """Estimate where the margin vanishes. It is often kinked there, or flat beyond."""
    inside = sorted(good.items(), reverse=True)[:2]
    lowest, highest = _INFORMATIVE
    outside = sorted(pair for pair in bad.items() if lowest < pair[1] < highest)[:2]
    pairs = [side for side in (inside, outside) if len(side) > 1]
    if outside and inside[0][1] < -_KINKED * outside[0][1]:
        pairs.append([inside[0], outside[0]])
    estimates = []
    for (a, at_a), (b, at_b) in pairs:
        if (at_a - at_b) * (b - a) > 0:
            root = a + at_a * (b - a) / (at_a - at_b)
            if low <= root <= high:
                # A secant errs in proportion to both distances; one across a kink, by far more.
                error = abs(root - a) * abs(root - b) * (1 if at_a * at_b > 0 else 2)
                estimates.append((error, root))
    return min(estimates)[1] if estimates else None
