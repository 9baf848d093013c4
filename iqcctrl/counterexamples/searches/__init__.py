"""The searches. They may be as heuristic as they like, since `check` has the last word."""

from collections.abc import Callable, Iterator

from ...blocks import Delay, Sampling
from ..check import measures_energy
from ..counterexample import Counterexample
from .amplifying import amplified_inputs
from .curves import is_nonlinear
from .delays import varying_delays
from .modes import is_varying_gain
from .orbits import periodic_orbits
from .oscillations import sustained_oscillations
from .parametric_resonance import periodic_gains
from .partly_closed import PartlyClosedLFT, Target, Varies
from .switching import can_switch, sampling_patterns, switching_sequences

#: Yields unverified counterexamples, best first.
Search = Callable[[PartlyClosedLFT], Iterator[Counterexample]]


def searches_for(target: Target) -> list[tuple[Search, Varies]]:
    """Return the searches that can vary one of the loop's blocks, each with its test of a block."""
    continuous, claim = not target.loop.discrete, target.result.claim
    searches: list[tuple[Search, Varies]] = [
        (periodic_gains, is_varying_gain),
        (switching_sequences, lambda b: can_switch(b, target.loop.discrete)),
        (sampling_patterns, lambda b: continuous and type(b) is Sampling and b.width > 0),
        (varying_delays, lambda b: continuous and type(b) is Delay and not b.lti and b.width > 0),
        (periodic_orbits, is_nonlinear),
        (sustained_oscillations, lambda b: continuous and is_nonlinear(b)),
        (amplified_inputs, lambda b: is_varying_gain(b) and measures_energy(claim)),
    ]
    return [(search, varies) for search, varies in searches if any(map(varies, target.loop.blocks))]
