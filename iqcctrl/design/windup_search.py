"""Anti-windup gains that are worth a proof: nearly optimal, and no stiffer than they need to be.

The optimum is often approached only as the gain grows without bound. So the search starts from the
most aggressive design that can still be simulated, and tightens its caps a decade at a time.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

from .._support.arguments import Array
from .._support.deadline import winding_up
from .windup_lmi import Caps, Iterate, Objective, Synthesis

# Caps on the saturated loop's modes, as multiples of its fastest linear pole.
_SPEEDS = 5e3, 5e2, 50.0, 5.0
# Floors for the return difference I - Λ₂ of the algebraic loop; at 1 there is no loop.
_RETURN_DIFFERENCES = 5e-5, 5e-4, 5e-3, 0.05, 0.5
# A decade less speed may cost this fraction of the bound, since stiffness slows every simulation.
_COST_OF_SPEED = 1e-2
# A decade of return difference may cost less, since an algebraic loop is solved exactly.
_COST_OF_RETURN_DIFFERENCE = 1e-3
# A solve is repeated in the units of its answer until the objective gains less than this fraction.
_LEAST_PROGRESS = 2e-3
# The units have settled by this many passes, if they ever do.
_MOST_PASSES = 6
# If the size that was asked fails, the design is for this fraction of the greatest that fits.
_SIZE_MARGIN = 0.9

_LOOSEST = Caps(_SPEEDS[0], _RETURN_DIFFERENCES[0])


@dataclass(frozen=True, eq=False)
class Suggestion:
    """A gain, and the bound that its LMI promises; inf if that was for a smaller size."""

    gain: Array
    bound: float


def suggestions(synthesis: Synthesis, size: float) -> Iterator[Suggestion]:
    """Yield the best gain for inputs up to `size`, and a slower one in case its proof fails."""
    fitted, aggressive = _most_aggressive(synthesis, size)
    if aggressive is None:
        return

    def suggested(found: Iterate) -> Suggestion:
        assert found.gain is not None
        return Suggestion(found.gain, found.merit**-0.5 if fitted == size else math.inf)

    moderate, caps = _moderated(synthesis, aggressive, fitted)
    yield suggested(moderate)
    tightest = Caps(_SPEEDS[-1], _RETURN_DIFFERENCES[-1])
    if caps != tightest and (slowest := synthesis.solve(moderate, "gain", tightest, fitted)):
        yield suggested(slowest)


def _most_aggressive(synthesis: Synthesis, size: float) -> tuple[float, Iterate | None]:
    """Return `size`, or a smaller one if it has no solution, and the solution for it."""
    if found := _solved(synthesis, synthesis.guess("gain"), "gain", size):
        return size, found
    if (widest := _solved(synthesis, synthesis.guess("size"), "size", size)) is None:
        return size, None
    for tried in (size, _SIZE_MARGIN * min(size, math.sqrt(widest.merit))):
        if found := _solved(synthesis, synthesis.for_gain(widest), "gain", tried):
            return tried, found
    return size, None


def _solved(given: Synthesis, near: Iterate, objective: Objective, size: float) -> Iterate | None:
    """Solve until the units fit the answer; for a size, only until inputs of `size` fit."""
    best = None
    for _ in range(_MOST_PASSES):
        found = given.solve(best or near, objective, _LOOSEST, size)
        if found is None or (best and found.merit < best.merit * (1 + _LEAST_PROGRESS)):
            break
        best = found
        if winding_up() or (objective == "size" and _SIZE_MARGIN * math.sqrt(best.merit) > size):
            break
    return best


def _moderated(synthesis: Synthesis, found: Iterate, size: float) -> tuple[Iterate, Caps]:
    """Tighten each cap for as long as a decade of it costs little of the bound."""
    caps, controls = _LOOSEST, len(synthesis.limits)
    for name, steps, cost, matters in (
        ("speed", _SPEEDS, _COST_OF_SPEED, not synthesis.discrete),
        ("least_return_difference", _RETURN_DIFFERENCES, _COST_OF_RETURN_DIFFERENCE, controls > 1),
    ):
        for step in steps[1:]:
            tighter = replace(caps, **{name: step})
            if matters:
                slower = None if winding_up() else synthesis.solve(found, "gain", tighter, size)
                if slower is None or slower.merit * (1 + cost) ** 2 < found.merit:
                    break
                found = slower
            caps = tighter
    return found, caps
