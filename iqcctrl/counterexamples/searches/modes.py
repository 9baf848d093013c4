"""The corners of varying gains, and the loop's motion as the gains follow a schedule.

A *mode* chooses one value, by its index, for each group of blocks.
"""

import math
from collections.abc import Sequence
from itertools import islice, pairwise, product
from operator import getitem
from typing import Any

import numpy as np
from scipy.linalg import expm

from ..._support.arguments import Array
from ...blocks import Polytopic, RealParameter, SectorBounded
from ...lti.connect import close_gain
from ..members import Schedule
from .partly_closed import PartlyClosedLFT

#: Of more modes than this, a seeded sample is tried.
MOST_MODES = 48
#: A ramp is this fraction slower than allowed, so that rounding keeps it within the rate bound.
SLOWER = 1e-9
# Gauss's nodes, for Magnus's fourth-order method.
_NODES = 0.5 + np.array([-1, 1]) * math.sqrt(3) / 6
# A ramp of the gains takes this many steps of Magnus's method.
_RAMP_STEPS = 12
# Poles within this ratio share their trial periods.
_ALIKE = 1.5
# Only this many of the least damped poles are tried, since those are the easiest to excite.
_MOST_SPEEDS = 4


def is_varying_gain(block: Any) -> bool:
    """Only these very types: a subclass may be a smaller class."""
    if type(block) is SectorBounded:
        return block.time_varying and block.width > 0
    return type(block) in (Polytopic, RealParameter) and not block.lti and block.width > 0


def corners(lft: PartlyClosedLFT, block: Any) -> list[Any]:
    """Return the extreme members: numbers, diagonals or matrices."""
    if isinstance(block, Polytopic):
        return list(block.vertices)
    ends = lft.ends(block)
    if len(block.functions) == 1:
        return list(ends)
    return [np.where(choice, ends[1], ends[0]) for choice in combinations([2] * block.size)]


def corner_gains(lft: PartlyClosedLFT) -> dict[tuple[int, ...], Array]:
    """Return the gain from v to w in each mode of corners."""
    choices = [corners(lft, block) for block in lft.open_blocks]
    modes = combinations(list(map(len, choices)))
    return {mode: lft.gain(list(map(getitem, choices, mode))) for mode in modes}


def combinations(counts: Sequence[int]) -> list[tuple[int, ...]]:
    if math.prod(counts) <= MOST_MODES:
        return list(product(*map(range, counts)))
    drawn = np.random.default_rng(0).integers(counts, size=(MOST_MODES, len(counts))).tolist()
    every = [(0,) * len(counts), tuple(count - 1 for count in counts), *map(tuple, drawn)]
    return list(islice(dict.fromkeys(every), MOST_MODES))


def speeds(matrices: Sequence[Array], discrete: bool) -> list[float]:
    """Return the distinct frequencies of the least damped poles of these closed loops."""
    poles = np.linalg.eigvals(np.array(matrices)).ravel() + 0j
    poles = np.log(poles[poles != 0]) if discrete else poles
    poles = poles[poles != 0]
    distinct: list[float] = []
    for speed in np.abs(poles[np.argsort(-poles.real / np.abs(poles))]):
        if all(not 1 / _ALIKE < speed / other < _ALIKE for other in distinct):
            distinct.append(float(speed))
    return distinct[:_MOST_SPEEDS] or [1.0]


def flow(lft: PartlyClosedLFT, schedules: Sequence[Schedule]) -> Array:
    """Return the monodromy matrix under continuous-time gains."""
    matrix = np.eye(len(lft.plant[0]))
    for start, end in pairwise(np.unique(np.concatenate([each.times for each in schedules]))):
        early, late = (
            lft.gain([each.at(start + fraction * (end - start)) for each in schedules])
            for fraction in (0.25, 0.75)
        )
        if np.array_equal(early, late):
            matrix = expm(lft.closed_A(early) * (end - start)) @ matrix
            continue
        fractions = (np.arange(_RAMP_STEPS)[:, None] + _NODES) / _RAMP_STEPS
        gains = early + (2 * fractions - 0.5)[..., None, None] * (late - early)
        closed = np.array([[close_gain(lft.plant, gain)[0] for gain in pair] for pair in gains])
        first, second = closed.transpose(1, 0, 2, 3) * (end - start) / _RAMP_STEPS
        commutator = math.sqrt(3) / 12 * (second @ first - first @ second)
        for piece in expm((first + second) / 2 + commutator):
            matrix = piece @ matrix
    return matrix
