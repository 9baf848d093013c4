"""Sampling patterns in continuous time: intervals that are each safe may fail in turn."""

from collections.abc import Iterator
from functools import partial, reduce

import numpy as np
from scipy.linalg import expm

from ..._support.arguments import Array
from ...blocks import Sampling
from ..counterexample import Counterexample
from ..members import Instants
from .beam_search import fastest_sequence
from .least_factor import Pattern, Period, exponent, worst_patterns
from .partly_closed import PartlyClosedLFT, Target, Wanted
from .switching import LEAST_GROWTH

# The intervals that are tried, as fractions of the longest; unstable ones lie in narrow stretches.
_FRACTIONS = np.linspace(1, 0, 24, endpoint=False)
# Known unstable patterns have two or three intervals, so none longer than this is tried.
_LONGEST = 10


def wanted(target: Target) -> Wanted:
    return lambda block: type(block) is Sampling and block.width > 0 and not target.loop.discrete


def sampling_patterns(target: Target) -> Iterator[Counterexample]:
    return worst_patterns(target, wanted(target), _best, LEAST_GROWTH[False])


def _steps(lft: PartlyClosedLFT, fractions: Array) -> tuple[Array, Array]:
    """Return the intervals and their matrices. All samplers act at the same instants."""
    A, B, C, _ = lft.plant
    intervals = fractions * min(block.max_interval for block in lft.open_blocks)
    held = np.r_[np.c_[A, B], np.zeros((len(C), len(A) + len(C)))]
    return intervals, expm(held * intervals[:, None, None])[:, : len(A)] @ np.r_[np.eye(len(A)), C]


def _best(lft: PartlyClosedLFT) -> Pattern | None:
    if lft.plant[3].any():  # a sample would depend on what is being held
        return None
    sequence = fastest_sequence(_steps(lft, _FRACTIONS)[1], _FRACTIONS, _LONGEST)
    patterns = [partial(_period, _FRACTIONS[each]) for each in ([0], sequence) if each]
    return max(patterns, key=lambda pattern: exponent(pattern, lft))


def _period(fractions: Array, lft: PartlyClosedLFT) -> Period:
    intervals, steps = _steps(lft, fractions)
    members = [Instants(intervals)] * len(lft.groups)
    return Period(members, sum(intervals.tolist()), reduce(np.matmul, steps[::-1]))
