"""Anti-windup gains that are worth a proof: nearly optimal, and no bolder than pays."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

from .._support.arguments import Array
from .._support.deadline import winding_up
from .windup_lmi import Estimate, Goal, Restraint, Synthesis

# The optimum is usually approached as the gain grows without bound, so the search starts from the
# boldest design that can still be simulated, and calms it a decade at a time.
_BOLDEST, _GENTLEST, _DECADE = Restraint(5e3, 5e-5), Restraint(5.0, 0.5), 10.0
# The share of the bound that a decade is worth. Stiffness slows every simulation, whereas an
# algebraic loop is solved exactly.
_PRICE_OF_SPEED, _PRICE_OF_POSEDNESS = 3e-3, 1e-3
# A solve is repeated in the units of its answer, until it gains less than this share.
_SETTLED, _MOST_PASSES = 2e-3, 6
# Where the size that was asked fails, the design is for this share of the greatest that fits.
_FALLBACK = 0.9


@dataclass(frozen=True, eq=False)
class Suggestion:
    """A gain, and the bound that its LMI promises; inf if that was for a smaller size."""

    gain: Array
    bound: float


def suggestions(synthesis: Synthesis, size: float) -> Iterator[Suggestion]:
    """Yield the best gain for inputs up to `size`, and then others in case that disappoints."""
    fitted, bold = _boldest(synthesis, size)
    if bold is None:
        return
    found = _calmed(synthesis, bold, fitted)
    for each in dict.fromkeys([found[-1], found[0]]):
        assert each.gain is not None
        yield Suggestion(each.gain, each.worth**-0.5 if fitted == size else math.inf)
    if (gentle := synthesis.solve(found[-1], "gain", _GENTLEST, fitted)) is not None:
        assert gentle.gain is not None
        yield Suggestion(gentle.gain, gentle.worth**-0.5 if fitted == size else math.inf)


def _boldest(synthesis: Synthesis, size: float) -> tuple[float, Estimate | None]:
    """Return `size`, or a smaller one if it has no solution, and the solution for it."""
    if found := _settled(synthesis, synthesis.guess("gain"), "gain", size):
        return size, found
    if (widest := _settled(synthesis, synthesis.guess("size"), "size", size)) is None:
        return size, None
    near, reach = synthesis.for_gain(widest), math.sqrt(widest.worth)
    for tried in (size, _FALLBACK * min(size, reach)):
        if found := _settled(synthesis, near, "gain", tried):
            return tried, found
    return tried, near


def _settled(synthesis: Synthesis, near: Estimate, goal: Goal, size: float) -> Estimate | None:
    """Solve until the units fit the answer; for a size, only until there is room for `size`."""
    best = None
    for _ in range(_MOST_PASSES):
        found = synthesis.solve(best or near, goal, _BOLDEST, size)
        if found is None or (best and found.worth < best.worth * (1 + _SETTLED)):
            return found if found and best and found.worth > best.worth else best
        best = found
        if winding_up() or (goal == "size" and _FALLBACK**2 * best.worth > size**2):
            break
    return best


def _calmed(synthesis: Synthesis, bold: Estimate, size: float) -> list[Estimate]:
    """Return `bold`, and gentler solutions for as long as each costs less than its price."""
    found, restraint = [bold], _BOLDEST

    def accepts(gentler: Restraint, price: float) -> bool:
        calm = None if winding_up() else synthesis.solve(found[-1], "gain", gentler, size)
        if cheap := calm is not None and calm.worth * (1 + price) ** 2 > found[-1].worth:
            assert calm is not None
            found.append(calm)
        return cheap

    while not synthesis.discrete and restraint.speed > _GENTLEST.speed:
        if not accepts(gentler := replace(restraint, speed=restraint.speed / _DECADE), _PRICE_OF_SPEED):
            break
        restraint = gentler
    while len(synthesis.limits) > 1 and restraint.posedness * math.sqrt(_DECADE) < _GENTLEST.posedness:
        gentler = replace(restraint, posedness=restraint.posedness * _DECADE)
        if not accepts(gentler, _PRICE_OF_POSEDNESS):
            break
        restraint = gentler
    return found
