"""Anti-windup gains that are worth a proof: nearly optimal, and no bolder than pays."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

from .._support.arguments import Array
from .._support.deadline import winding_up
from .windup_lmi import Estimate, Goal, Restraint, Synthesis

# The optimum is often approached only as the gain grows without bound. So the search starts from
# the boldest design that can still be simulated, and calms it a decade at a time.
_SPEEDS, _POSEDNESSES = (5e3, 5e2, 50.0, 5.0), (5e-5, 5e-4, 5e-3, 0.05, 0.5)
_BOLDEST, _GENTLEST = (Restraint(_SPEEDS[end], _POSEDNESSES[end]) for end in (0, -1))
# The share of the bound that a decade is worth. Stiffness slows every simulation, whereas an
# algebraic loop is solved exactly.
_PRICE_OF_SPEED, _PRICE_OF_POSEDNESS = 1e-2, 1e-3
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

    def suggested(found: Estimate) -> Suggestion:
        assert found.gain is not None
        return Suggestion(found.gain, found.worth**-0.5 if fitted == size else math.inf)

    calm, restraint = _calmed(synthesis, bold, fitted)
    yield suggested(calm)
    if restraint != _GENTLEST and (gentle := synthesis.solve(calm, "gain", _GENTLEST, fitted)):
        yield suggested(gentle)
    if calm is not bold:
        yield suggested(bold)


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
    return size, None


def _settled(synthesis: Synthesis, near: Estimate, goal: Goal, size: float) -> Estimate | None:
    """Solve until the units fit the answer; for a size, only until there is room for `size`."""
    best = None
    for _ in range(_MOST_PASSES):
        found = synthesis.solve(best or near, goal, _BOLDEST, size)
        if found is None or (best and found.worth < best.worth * (1 + _SETTLED)):
            break
        best = found
        if winding_up() or (goal == "size" and _FALLBACK * math.sqrt(best.worth) > size):
            break
    return best


def _calmed(synthesis: Synthesis, found: Estimate, size: float) -> tuple[Estimate, Restraint]:
    """Restrain the boldest solution for as long as each decade costs less than its price."""
    restraint = _BOLDEST
    ladders = (
        ("speed", _SPEEDS, _PRICE_OF_SPEED, not synthesis.discrete),
        ("posedness", _POSEDNESSES, _PRICE_OF_POSEDNESS, len(synthesis.limits) > 1),
    )
    for name, steps, price, matters in ladders:
        for step in steps[1:]:
            gentler = replace(restraint, **{name: step})
            if matters:
                calm = None if winding_up() else synthesis.solve(found, "gain", gentler, size)
                if calm is None or calm.worth * (1 + price) ** 2 < found.worth:
                    break
                found = calm
            restraint = gentler
    return found, restraint
