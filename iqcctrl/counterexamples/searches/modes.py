"""The extreme values of varying blocks, and the loop's motion as they follow a schedule."""

import math
from collections.abc import Sequence
from itertools import islice, pairwise, product
from typing import Any

import numpy as np
from scipy.linalg import expm

from ..._support.arguments import Array
from ...blocks import Block, Polytopic, RealParameter, SectorBounded
from ...lti.connect import close_gain
from ..members import Schedule
from .partly_closed import PartlyClosedLFT

#: Of more combinations than this, a seeded sample is tried.
MOST_MODES = 48
# Gauss's nodes, for Magnus's fourth-order method.
_NODES = 0.5 + np.array([-1, 1]) * math.sqrt(3) / 6
# This many of its steps follow a ramp, which lasts no more than a few periods of a pole.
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


def rate_of(block: Block) -> float:
    return block.max_rate if block.is_delay else block.max_rate or math.inf


def corners(lft: PartlyClosedLFT, block: Any) -> list[Any]:
    """Return the extreme members: numbers, diagonals or matrices."""
    if isinstance(block, Polytopic):
        return list(block.vertices)
    ends = lft.ends(block)
    if len(block.functions) == 1:
        return list(ends)
    return [np.where(choice, ends[1], ends[0]) for choice in combinations([2] * block.size)]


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
    found: list[float] = []
    for speed in np.abs(poles[np.argsort(-poles.real / np.abs(poles))]):
        if all(not 1 / _ALIKE < speed / other < _ALIKE for other in found):
            found.append(float(speed))
    return found[:_MOST_SPEEDS] or [1.0]


def step(lft: PartlyClosedLFT, values: Sequence[Any], depth: int = 0) -> Array:
    """Return one discrete step on the state and `depth` past values of the delayed signals."""
    if not depth and not any(block.is_delay for block in lft.open_blocks):
        return lft.closed(lft.gain(values))
    A, B, C, D = lft.plant
    pairs = list(zip(lft.open_blocks, values, strict=True))
    gain = lft.gain([float(not x) if block.is_delay else x for block, x in pairs])
    taps = [
        (w, v, int(age))
        for group, (block, age) in zip(lft.groups, pairs, strict=True)
        if block.is_delay
        for index in group
        for w, v in zip(*lft.places[index], strict=True)
    ]
    n = len(A)
    state = np.eye(n + depth * len(taps))
    known = gain @ C @ state[:n]
    for tap, (w, _, age) in enumerate(taps):
        if age:
            known[w] = state[n + (age - 1) * len(taps) + tap]
    driven = np.linalg.solve(np.eye(len(gain)) - gain @ D, known)
    read = (C @ state[:n] + D @ driven)[[v for _, v, _ in taps]]
    return np.r_[A @ state[:n] + B @ driven, read, state[n:]][: len(state)]


def flow(lft: PartlyClosedLFT, schedules: Sequence[Schedule]) -> Array:
    """Return the matrix of one period of continuous-time gains."""
    matrix = np.eye(len(lft.plant[0]))
    for start, end in pairwise(np.unique(np.concatenate([each.times for each in schedules]))):
        early, late = (
            lft.gain([each.at(start + fraction * (end - start)) for each in schedules])
            for fraction in (0.25, 0.75)
        )
        if np.array_equal(early, late):
            matrix = expm(lft.closed(early) * (end - start)) @ matrix
            continue
        fractions = (np.arange(_RAMP_STEPS)[:, None] + _NODES) / _RAMP_STEPS
        gains = early + (2 * fractions - 0.5)[..., None, None] * (late - early)
        closed = np.array([[close_gain(lft.plant, gain)[0] for gain in pair] for pair in gains])
        first, second = closed.transpose(1, 0, 2, 3) * (end - start) / _RAMP_STEPS
        twist = math.sqrt(3) / 12 * (second @ first - first @ second)
        for piece in expm((first + second) / 2 + twist):
            matrix = piece @ matrix
    return matrix
