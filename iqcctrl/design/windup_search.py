"""Anti-windup gains that are worth a proof: nearly optimal, and no stiffer than they need to be.

The optimum is often approached only as the anti-windup gain grows without bound. So the search
starts from the most aggressive design that can still be simulated, and tightens its caps a decade
at a time. A `size` is the greatest L2 norm of the reference r that is designed for.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

from .._support.arguments import Array
from .._support.deadline import winding_up
from .windup_lmi import Caps, Iterate, Objective, Synthesis

# These cap the saturated loop's decay rates, as multiples of the unsaturated loop's fastest pole.
_SPEEDS = 5e3, 5e2, 50.0, 5.0
# These are floors for the return difference I - Λ₂ of the algebraic loop; at 1 there is no loop.
_RETURN_DIFFERENCES = 5e-5, 5e-4, 5e-3, 0.05, 0.5
# A decade less speed may cost this fraction of the bound, since stiffness slows every simulation.
_COST_OF_SPEED = 1e-2
# A decade of return difference may cost less, since an algebraic loop is solved exactly.
_COST_OF_RETURN_DIFFERENCE = 1e-3
# A solve is repeated in the units of its answer until the merit rises by less than this fraction.
_LEAST_PROGRESS = 2e-3
# This limits the repeats of a solve whose objective keeps improving.
_MOST_PASSES = 6
# If the asked size fails, the LMI gets this fraction of it or of the greatest feasible, if less.
_BACK_OFF = 0.9

_LOOSEST = Caps(_SPEEDS[0], _RETURN_DIFFERENCES[0])


@dataclass(frozen=True, eq=False)
class Suggestion:
    """A gain, and the bound that its LMI promises; inf if that was for a smaller size."""

    gain: Array
    bound: float


def suggestions(lmi: Synthesis, size: float) -> Iterator[Suggestion]:
    """Yield a nearly optimal gain for r up to `size`, then any slower one as a fallback."""
    solved_size, aggressive = _most_aggressive(lmi, size)
    if aggressive is None:
        return

    def suggested(solution: Iterate) -> Suggestion:
        assert solution.gain is not None
        return Suggestion(solution.gain, solution.merit**-0.5 if solved_size == size else math.inf)

    moderate, caps = _moderated(lmi, aggressive, solved_size)
    yield suggested(moderate)
    tightest = Caps(_SPEEDS[-1], _RETURN_DIFFERENCES[-1])
    if caps != tightest and (slowest := lmi.solve(moderate, "gain", tightest, solved_size)):
        yield suggested(slowest)


def _most_aggressive(lmi: Synthesis, size: float) -> tuple[float, Iterate | None]:
    """Return `size`, or a smaller one if it has no solution, and the solution for it."""
    if solution := _converged(lmi, lmi.guess("gain"), "gain", size):
        return size, solution
    if (widest := _converged(lmi, lmi.guess("size"), "size", size)) is None:
        return size, None
    for tried in (size, _BACK_OFF * min(size, math.sqrt(widest.merit))):
        if solution := _converged(lmi, lmi.rescaled_for_gain(widest), "gain", tried):
            return tried, solution
    return size, None


def _converged(lmi: Synthesis, near: Iterate, objective: Objective, size: float) -> Iterate | None:
    """Solve again from each answer while that helps; for the objective "size", up to `size`."""
    best = None
    for _ in range(_MOST_PASSES):
        solution = lmi.solve(best or near, objective, _LOOSEST, size)
        if solution is None or (best and solution.merit < best.merit * (1 + _LEAST_PROGRESS)):
            break
        best = solution
        if winding_up() or (objective == "size" and _BACK_OFF * math.sqrt(best.merit) > size):
            break
    return best


def _moderated(lmi: Synthesis, solution: Iterate, size: float) -> tuple[Iterate, Caps]:
    """Tighten each cap for as long as a decade of it costs little of the bound."""
    caps, controls = _LOOSEST, len(lmi.limits)
    for name, values, cost, matters in (
        ("speed", _SPEEDS, _COST_OF_SPEED, not lmi.discrete),
        ("least_return_difference", _RETURN_DIFFERENCES, _COST_OF_RETURN_DIFFERENCE, controls > 1),
    ):
        for cap in values[1:]:
            tighter = replace(caps, **{name: cap})
            if matters:
                slower = None if winding_up() else lmi.solve(solution, "gain", tighter, size)
                if slower is None or slower.merit * (1 + cost) ** 2 < solution.merit:
                    break
                solution = slower
            caps = tighter
    return solution, caps
