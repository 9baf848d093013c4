"""From the fastest-growing periodic variation at one factor to the least factor that fails.

By Floquet's theory a periodic loop is unstable if its monodromy matrix, the map over one period,
has a spectral radius above 1. *Growth* is the logarithm of that radius.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._support.arguments import Array
from ..._support.deadline import heed_deadline, winding_up
from ..._support.scalar_search import Bracket, bisect
from ...lti.connect import IllPosedError
from ..counterexample import Counterexample
from .partly_closed import MOST_STATES, PartlyClosedLFT, Target, Wanted

# The search is repeated at each new threshold until that gains less than the questions' tolerance.
_LEAST_PROGRESS = 1e-4
# The pattern has stopped changing long before this many repeats.
_MOST_ROUNDS = 10
# A threshold is bisected to this fraction, since seven digits of it are printed.
_RESOLUTION = 1e-7
# With no linear limit, the factor rises by this ratio until something grows.
_RATIO = 4.0
# If the check cannot see the growth, this many times as much is left for its errors.
_CAUTION = (1.0, 30.0, 1000.0)


@dataclass(frozen=True)
class Period:
    """A periodic member for each open group, and the monodromy matrix."""

    members: Sequence[Any]
    period: float
    matrix: Array

    @property
    def growth(self) -> float:
        """The logarithm of the spectral radius; -inf if that cannot be told."""
        heed_deadline()
        if not np.isfinite(self.matrix).all():
            return -math.inf
        return float(np.log(np.abs(np.linalg.eigvals(self.matrix)).max()))

    @property
    def mode(self) -> Array:
        values, vectors = np.linalg.eig(self.matrix)
        vector = vectors[:, np.abs(values).argmax()]
        return np.asarray((vector / vector[np.abs(vector).argmax()]).real)


#: A way to vary the members, which can be tried at any factor.
Pattern = Callable[[PartlyClosedLFT], Period | None]


def exponent(pattern: Pattern, lft: PartlyClosedLFT, least_growth: float = 0.0) -> float:
    """Return the growth per time unit or step, less `least_growth` in each period."""
    try:
        period_map = pattern(lft)
        return (period_map.growth - least_growth) / period_map.period if period_map else -math.inf
    except (IllPosedError, np.linalg.LinAlgError):
        return -math.inf


def worst_patterns(
    target: Target,
    wanted: Wanted,
    best: Callable[[PartlyClosedLFT], Pattern | None],
    least_growth: float,
) -> Iterator[Counterexample]:
    """Yield what the `best` pattern attains, with `least_growth` of its growth left for errors."""
    if len(PartlyClosedLFT(target, wanted).plant[0]) > MOST_STATES:
        return
    if not target.grows:
        pattern = best(lft := PartlyClosedLFT(target, wanted))
        if pattern and (period_map := pattern(lft)) and period_map.growth > -math.inf:
            for caution in _CAUTION:
                rate = (period_map.growth - least_growth * caution) / period_map.period
                if rate >= 0 or not target.result.claim.performance:
                    yield lft.found(period_map.members, period_map.mode, period_map.period, rate)
        return
    history = _improving_patterns(target, wanted, best, least_growth)
    for pattern, factor, start in history[::-1]:
        for caution in _CAUTION:
            if caution > 1:
                factor = _threshold(target, wanted, pattern, start, least_growth * caution)
            if period_map := pattern(lft := PartlyClosedLFT(target, wanted, factor)):
                yield lft.found(period_map.members, period_map.mode, period_map.period)


def _improving_patterns(
    target: Target,
    wanted: Wanted,
    best: Callable[[PartlyClosedLFT], Pattern | None],
    least_growth: float,
) -> list[tuple[Pattern, float, float]]:
    """Return better and better patterns, each with its threshold and a factor at which it grows."""
    history: list[tuple[Pattern, float, float]] = []
    factor = min(target.floor * _RATIO, target.ceiling)
    while len(history) < _MOST_ROUNDS and not winding_up():
        pattern = best(lft := PartlyClosedLFT(target, wanted, factor))
        if pattern and exponent(pattern, lft, least_growth) > 0:
            least = _threshold(target, wanted, pattern, factor, least_growth)
            history.append((pattern, least, min(target.ceiling, factor * (2 if history else 1))))
            factor = least * (1 - _LEAST_PROGRESS)
        elif history or factor >= target.ceiling:
            break
        else:
            factor = min(factor * _RATIO, target.ceiling)
    return history


def _threshold(
    target: Target, wanted: Wanted, pattern: Pattern, high: float, least_growth: float
) -> float:
    def fails(factor: float) -> bool:
        return exponent(pattern, PartlyClosedLFT(target, wanted, factor), least_growth) > 0

    high = least_factor(fails, high, max(_RESOLUTION, least_growth / 10))
    return (
        max(block.least_factor(high, target.loop.discrete) for block in target.loop.blocks) or high
    )


def least_factor(fails: Callable[[float], bool], high: float, resolution: float) -> float:
    """Bisect from a factor that fails. No proof bounds it below, or a false one would hide."""

    def holds(factor: float) -> bool | None:
        return None if bracket.low and winding_up() else not fails(factor)

    bracket = Bracket(high=high)
    return bisect(holds, bracket, resolution, least=high * np.finfo(float).eps).high
