"""The strongest claim that one family of multipliers proves."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from .certificate.proof import Proof
from .claim import Claim
from .prover import Attempt, Prover

_MOST_ATTEMPTS = 150


@dataclass(frozen=True)
class Ladder:
    """Claims in order of strength: a number that is 0 for the weakest and grows from there."""

    claim: Callable[[float], Claim]
    #: The accuracy wanted at each strength.
    step: Callable[[float], float]
    #: No claim from here on is true, or none is worth trying.
    limit: float
    #: Where to start if `limit` is merely a cap.
    guess: float | None = None
    #: If this fails then every claim does.
    weakest: Claim | None = None


@dataclass(frozen=True)
class Found:
    strength: float
    proof: Proof
    method: str


def strongest(
    prover: Prover, ladder: Ladder, floor: float, tick: Callable[[Claim], None]
) -> Found | None:
    """Return the strongest claim above `floor` that `prover` proves, to within the ladder's step.

    Attempts are cheap and proofs are not, so only the last promising attempt is proved.
    """
    promising: dict[float, Attempt] = {}
    failed: dict[float, float] = {}
    ceiling, retreat, widths = ladder.limit, 1.0, [math.inf] * 3
    for _ in range(_MOST_ATTEMPTS):
        low, high = max(promising, default=floor), min([ceiling, *failed])
        margins = {strength: attempt.margin for strength, attempt in promising.items()}
        if not low or not _closed(low, high, ladder.step(low), margins, failed):
            if not promising and (failed if floor else _hopeless(prover, ladder, failed)):
                return None
            strength = _next(ladder, low, high, margins, failed, high - low > widths[-3] / 2)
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
        safer = ladder.limit - 0.85 * ladder.step(low)
        has_room = floor < safer < low
        if proof := prover.prove(attempt, retry=not has_room):
            return Found(low, proof, attempt.method)
        if has_room:
            ceiling = safer
        else:  # give up a little of the bound, and more each time, for a margin that survives
            ceiling = max(low - retreat * ladder.step(low), low / 4)
            retreat *= 2 if retreat < 8 else 16
        promising = {strength: a for strength, a in promising.items() if strength < ceiling}
        if retreat > 1e8:
            break
    return None


def _closed(
    low: float, high: float, step: float, good: dict[float, float], bad: dict[float, float]
) -> bool:
    """Whether the bracket is one step wide, or so narrow that a straight line shows it is."""
    if high - low <= step:
        return True
    if high - low > 30 * step or len(good) < 2 or bad.get(high, 0) >= 0:
        return False
    before = sorted(good)[-2]
    slope = min((good[before] - good[low]) / (low - before), (good[low] - bad[high]) / (high - low))
    return good[low] < 0.5 * step * slope


def _hopeless(prover: Prover, ladder: Ladder, failed: dict[float, float]) -> bool:
    if len(failed) == 2 and ladder.weakest:
        return prover.attempt(ladder.weakest).margin <= 0
    return len(failed) > 7


def _next(
    ladder: Ladder,
    low: float,
    high: float,
    good: dict[float, float],
    bad: dict[float, float],
    slow: bool,
) -> float:
    """Choose the next strength in (low, high) from the margins seen so far."""
    if low and not good and not bad:  # a richer family first has to beat the last one at all
        return min(low + 1.05 * ladder.step(low), (low + high) / 2)
    if not bad:
        if ladder.guess is None or high < ladder.limit:
            return max(high - ladder.step(high) / 10, (low + high) / 2)
        rising = max(ladder.guess, low * 10 ** max(len(good), 0.5))
        return min(rising, high - ladder.step(high) / 10)
    if not good:
        return high / 2 ** (2 ** (len(bad) - 1) * 0.8)
    middle = math.sqrt(low * high) if high > 3 * low else (low + high) / 2
    estimate = None if slow else _root(good, bad, low, high)
    if estimate is None:
        return middle
    # Land just to one side of the estimate, so that two attempts close the bracket.
    step = ladder.step(low)
    if estimate - low < 0.6 * step:
        return low + 0.95 * step
    if high - estimate < 0.6 * step:
        return high - 0.95 * step
    return estimate - 0.3 * step


def _root(
    good: dict[float, float], bad: dict[float, float], low: float, high: float
) -> float | None:
    """Estimate where the margin vanishes. It is often kinked there, or flat beyond."""
    inside = sorted(good.items(), reverse=True)[:2]
    outside = sorted(pair for pair in bad.items() if -1 < pair[1] < -1e-12)[:2]
    if len(outside) > 1 and _is_flat(outside[0], outside[1], low):
        outside = []
    pairs = [side for side in (inside, outside) if len(side) > 1]
    pairs += [[inside[0], outside[0]]] if outside else []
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
    return near[1] < 0.6 * far[1] and slope * (near[0] - low) < -2 * near[1]
