"""From the fastest-growing periodic variation at one factor to the least factor that fails."""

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
from .stage import MOST_STATES, Goal, Stage, Wanted

# The search is repeated at each new threshold until that gains less than this share.
_WORTHWHILE, _MOST_ROUNDS = 1e-4, 10
# A threshold is bisected to this share.
_RESOLUTION = 1e-7
# With no linear limit, the factor rises by this ratio until something grows.
_STRIDE = 4.0
# If the check cannot see the growth, this many times as much is left for its errors.
_CAUTION = (1.0, 30.0, 1000.0)


@dataclass(frozen=True)
class Cycle:
    """A periodic member for each open group, and the matrix of one period."""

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
Pattern = Callable[[Stage], Cycle | None]


def exponent(pattern: Pattern, stage: Stage, spare: float = 0.0) -> float:
    """Return the growth per time unit or step, less `spare` in each period."""
    try:
        cycle = pattern(stage)
        return (cycle.growth - spare) / cycle.period if cycle else -math.inf
    except (IllPosedError, np.linalg.LinAlgError):
        return -math.inf


def descend(
    goal: Goal, wanted: Wanted, best: Callable[[Stage], Pattern | None], spare: float
) -> Iterator[Counterexample]:
    """Yield what the `best` pattern attains, with `spare` of its growth left for errors."""
    if len(Stage(goal, wanted).plant[0]) > MOST_STATES:
        return
    if not goal.grows:
        pattern = best(stage := Stage(goal, wanted))
        if pattern and (cycle := pattern(stage)) and cycle.growth > -math.inf:
            for caution in _CAUTION:
                rate = (cycle.growth - spare * caution) / cycle.period
                if rate >= 0 or not goal.result.claim.performance:
                    yield stage.found(cycle.members, cycle.mode, cycle.period, rate)
        return
    trail = _trail(goal, wanted, best, spare)
    for pattern, factor, start in trail[::-1]:
        for caution in _CAUTION:
            if caution > 1:
                factor = _threshold(goal, wanted, pattern, start, spare * caution)
            if cycle := pattern(stage := Stage(goal, wanted, factor)):
                yield stage.found(cycle.members, cycle.mode, cycle.period)


def _trail(
    goal: Goal, wanted: Wanted, best: Callable[[Stage], Pattern | None], spare: float
) -> list[tuple[Pattern, float, float]]:
    """Return better and better patterns, each with its threshold and a factor at which it grows."""
    trail: list[tuple[Pattern, float, float]] = []
    factor = min(goal.floor * _STRIDE, goal.ceiling)
    while len(trail) < _MOST_ROUNDS and not winding_up():
        pattern = best(stage := Stage(goal, wanted, factor))
        if pattern and exponent(pattern, stage, spare) > 0:
            least = _threshold(goal, wanted, pattern, factor, spare)
            trail.append((pattern, least, min(goal.ceiling, factor * (2 if trail else 1))))
            factor = least * (1 - _WORTHWHILE)
        elif trail or factor >= goal.ceiling:
            break
        else:
            factor = min(factor * _STRIDE, goal.ceiling)
    return trail


def _threshold(goal: Goal, wanted: Wanted, pattern: Pattern, high: float, spare: float) -> float:
    def fails(factor: float) -> bool:
        return exponent(pattern, Stage(goal, wanted, factor), spare) > 0

    high = least_factor(fails, high, max(_RESOLUTION, spare / 10))
    return max(block.least_factor(high, goal.loop.discrete) for block in goal.loop.blocks) or high


def least_factor(fails: Callable[[float], bool], high: float, resolution: float) -> float:
    """Bisect from a factor that fails. No proof bounds it below, or a false one would hide."""

    def holds(factor: float) -> bool | None:
        return None if bracket.low and winding_up() else not fails(factor)

    bracket = Bracket(high=high)
    return bisect(holds, bracket, resolution, least=high * np.finfo(float).eps).high
