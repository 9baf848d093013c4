"""Sampling patterns in continuous time: intervals that are each safe may fail in turn."""

from collections.abc import Iterator
from functools import partial, reduce

import numpy as np
from scipy.linalg import expm

from ..._support.arguments import Array
from ...blocks import Sampling
from ..counterexample import Counterexample
from ..members import Instants
from .descent import Cycle, Pattern, descend, exponent
from .stage import Goal, Stage, Wanted
from .switching import SPARE
from .words import fastest_word

# The shares of the longest interval that are tried, and the longest pattern.
_SHARES, _LONGEST = np.linspace(1, 0, 24, endpoint=False), 10


def wanted(goal: Goal) -> Wanted:
    return lambda block: type(block) is Sampling and block.width > 0 and not goal.loop.discrete


def sampling_patterns(goal: Goal) -> Iterator[Counterexample]:
    return descend(goal, wanted(goal), _best, SPARE[False])


def _steps(stage: Stage, shares: Array) -> tuple[Array, Array]:
    """Return the intervals and their matrices. All samplers act at the same instants."""
    A, B, C, _ = stage.plant
    intervals = shares * min(head.max_interval for head in stage.heads)
    held = np.r_[np.c_[A, B], np.zeros((len(C), len(A) + len(C)))]
    return intervals, expm(held * intervals[:, None, None])[:, : len(A)] @ np.r_[np.eye(len(A)), C]


def _best(stage: Stage) -> Pattern | None:
    if stage.plant[3].any():  # a sample would depend on what is being held
        return None
    word = fastest_word(_steps(stage, _SHARES)[1], _SHARES, _LONGEST)
    patterns = [partial(_cycle, _SHARES[each]) for each in ([0], word) if each]
    return max(patterns, key=lambda pattern: exponent(pattern, stage))


def _cycle(shares: Array, stage: Stage) -> Cycle:
    intervals, steps = _steps(stage, shares)
    members = [Instants(intervals)] * len(stage.groups)
    return Cycle(members, sum(intervals.tolist()), reduce(np.matmul, steps[::-1]))
