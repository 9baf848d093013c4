"""Searches over one number: bisection for a threshold, and Brent's method for a minimum.

A root of a continuous function needs neither; use SciPy's `brentq` for that.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache

from scipy.optimize import minimize_scalar


@dataclass
class Bracket:
    """An interval around the positive threshold below which some property holds.

    `low` is the greatest value known to hold, or 0; `high` is the least known to fail, or inf.
    While an end is unknown, each trial lies `ratio` times beyond the known end. After each such
    trial the ratio is raised to `power`, but not above `largest_ratio`.
    """

    low: float = 0.0
    high: float = math.inf
    ratio: float = 2.0
    power: float = 1.0
    largest_ratio: float = 1e50
    _step: float = field(default=1.0, init=False)

    def record(self, value: float, holds: bool) -> None:
        if holds:
            self.low = value
        else:
            self.high = value

    def is_within(self, rtol: float) -> bool:
        return self.high <= self.low * (1 + rtol)

    def next_trial(self) -> float:
        """Return the midpoint on a log scale, or a step towards the end that is unknown."""
        if self.low and self.high < math.inf:
            self._step = 1.0
            return math.sqrt(self.low) * math.sqrt(self.high)
        self._step = min(max(self._step**self.power, self.ratio), self.largest_ratio)
        return self.low * self._step if self.low else self.high / self._step


def bisect(
    holds: Callable[[float], bool | None],
    bracket: Bracket,
    rtol: float,
    *,
    start: float | None = None,
    least: float = 0.0,
    most: float = math.inf,
) -> Bracket:
    """Narrow `bracket` to the relative width `rtol`, and return it.

    Trials lie between `least` and `most`, and the first is `start`, which a bracket with no known
    end needs. The search ends early if `holds` returns None.
    """
    while not bracket.is_within(rtol):
        trial = min(max(bracket.next_trial() if start is None else start, least), most)
        if not bracket.low < trial < bracket.high or (verdict := holds(trial)) is None:
            break
        bracket.record(trial, verdict)
        start = None
    return bracket


def best_fraction(
    cost: Callable[[float], float], grid: Sequence[float], xatol: float
) -> float | None:
    """Return the number in (0, 1) of least `cost`, or None if all of `grid` costs inf.

    Brent's method refines the best point of the increasing `grid` between its two neighbours.
    """
    cost = cache(cost)
    best = min(grid, key=cost)
    if math.isinf(cost(best)):
        return best if cost(best) < 0 else None
    # Brent's parabolas need finite values, so a failure counts as worse than any point of the grid.
    worst = max(value for value in map(cost, grid) if value < math.inf)
    ceiling = worst + (abs(worst) or 1.0)
    edges, place = (0.0, *grid, 1.0), grid.index(best)
    refined = minimize_scalar(
        lambda x: min(cost(float(x)), ceiling),
        bounds=(edges[place], edges[place + 2]),
        options={"xatol": xatol},
    )
    return min(best, float(refined.x), key=cost)
