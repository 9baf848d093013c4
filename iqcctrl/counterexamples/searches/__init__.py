"""The searches, one a file. They may be as heuristic as they like: `check` has the last word."""

from collections.abc import Callable, Iterator

from ..counterexample import Counterexample
from . import amplifying, delays, orbits, oscillations, parametric_resonance, sampling, switching
from .partly_closed import Target, Wanted

#: For each search, the blocks that it can vary, and its finds, best first.
SEARCHES: list[tuple[Callable[[Target], Wanted], Callable[[Target], Iterator[Counterexample]]]] = [
    (parametric_resonance.wanted, parametric_resonance.periodic_gains),
    (switching.wanted, switching.switching_sequences),
    (sampling.wanted, sampling.sampling_patterns),
    (delays.wanted, delays.varying_delays),
    (orbits.wanted, orbits.periodic_orbits),
    (oscillations.wanted, oscillations.sustained_oscillations),
    (amplifying.wanted, amplifying.amplified_inputs),
]

__all__ = ["SEARCHES", "Target"]
