"""The searches, one a file. They may be as heuristic as they like: `check` has the last word."""

from collections.abc import Callable, Iterator

from ..counterexample import Counterexample
from . import amplifying, delays, orbits, oscillations, pumping, sampling, switching
from .stage import Goal, Wanted

#: For each search, the blocks that it can vary, and its finds, best first.
SEARCHES: list[tuple[Callable[[Goal], Wanted], Callable[[Goal], Iterator[Counterexample]]]] = [
    (pumping.wanted, pumping.periodic_pumping),
    (switching.wanted, switching.switching_sequences),
    (sampling.wanted, sampling.sampling_patterns),
    (delays.wanted, delays.varying_delays),
    (orbits.wanted, orbits.periodic_orbits),
    (oscillations.wanted, oscillations.sustained_oscillations),
    (amplifying.wanted, amplifying.amplified_inputs),
]

__all__ = ["SEARCHES", "Goal"]
