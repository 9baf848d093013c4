"""Periodic sampling as a witness: the loop is stable only if its map over one period is."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import expm, matrix_balance

from .._support.scalar_search import Bracket, bisect
from ..blocks import Block, Sampling
from ..claims import Witness
from ..lft.channels import channels
from ..loop import Loop
from ..lti.connect import IllPosedError, feed_back, side_by_side, static
from .confirm import realisation

# The fractions of the longest interval that are tried.
_FRACTIONS = np.linspace(0.125, 1, 8)
# A spectral radius this far above 1 is not the rounding of an exponential and its eigenvalues.
_SURELY = 1e-6
# A margin's factor grows by this ratio until a period fails; longer steps skip unstable periods.
_RATIO = 1.25
# The factor is then bisected to this relative tolerance, far below that of any proof.
_RTOL = 2e-8
# Beyond this order each exponential costs more than the witness is worth.
_MOST_STATES = 100


def _samples(block: Block) -> bool:
    return block.is_sampler and block.width != 0


def has_sampler(loop: Loop) -> bool:
    return any(map(_samples, loop.blocks)) and 0 < len(loop.system.A) <= _MOST_STATES


def _radius(loop: Loop, members: tuple[Any, ...], period: float) -> float:
    """Return the spectral radius over one period, or 0 if it cannot be told."""
    pairs, places = list(zip(loop.blocks, members, strict=True)), channels(loop.blocks)
    if not loop.discrete and any(b.is_delay and not _samples(b) and m for b, m in pairs):
        return 0.0
    others = [
        static(np.zeros(b.shape)) if _samples(b) else realisation(b, m, loop.discrete)
        for b, m in pairs
    ]
    held = [place for block, place in zip(loop.blocks, places, strict=True) if _samples(block)]
    w, v = ([i for place in held for i in place[side]] for side in (0, 1))
    try:
        A, B, C, D = feed_back(loop.matrices(False), side_by_side(others))
        sampled = np.linalg.solve(np.eye(len(v)) - D[v][:, w], C[v])
        flow = np.block(
            [[A, B[:, w]], [np.zeros((len(w), len(A))), np.eye(len(w)) * loop.discrete]]
        )
        flow, (scale, _) = matrix_balance(flow, permute=False, separate=True)
        flow = np.linalg.matrix_power(flow, int(period)) if loop.discrete else expm(flow * period)
        start = np.r_[np.eye(len(A)), sampled] * scale[: len(A)] / scale[:, None]
        return float(np.abs(np.linalg.eigvals(flow[: len(A)] @ start)).max())
    except (IllPosedError, np.linalg.LinAlgError, ValueError):
        return 0.0


def _at(loop: Loop, members: tuple[Any, ...], period: float) -> Witness | None:
    """Return the members with every sampler at this period, and their rate."""
    period = math.floor(period) if loop.discrete else float(period)
    radius = _radius(loop, members, period) if period else 0.0
    if not 0 < radius < math.inf or 1 <= radius <= 1 + _SURELY:
        return None
    members = tuple(period if _samples(b) else m for b, m in zip(loop.blocks, members, strict=True))
    rate = radius ** (1 / period) if loop.discrete else -math.log(radius) / period
    return Witness(rate, members, unstable=radius > 1)


def _longest(blocks: tuple[Block, ...]) -> float:
    return min((b.max_interval for b in blocks if isinstance(b, Sampling) and b.width), default=0)


def with_periodic_sampling(loop: Loop, slowest: Witness) -> Witness:
    """Return `slowest`, or its members with periodic sampling if that is slower still."""
    if slowest.unstable or not has_sampler(loop):
        return slowest
    found = [
        _at(loop, slowest.members, fraction * _longest(loop.blocks)) for fraction in _FRACTIONS
    ]
    sign = 1 if loop.discrete else -1
    return max([slowest, *filter(None, found)], key=lambda witness: sign * witness.value)


def first_unstable_period(loop: Loop, least: float, most: float) -> Witness | None:
    """Return the least factor found at which a period is unstable, the other blocks centred."""
    if not has_sampler(loop):
        return None
    centres = tuple(0 if block.is_delay else block.centre for block in loop.blocks)

    def failure(factor: float) -> Witness | None:
        found = _at(loop, centres, factor * _longest(loop.blocks))
        return found if found and found.unstable else None

    high = bisect(
        lambda factor: failure(factor) is None,
        Bracket(ratio=_RATIO),
        _RTOL,
        start=least,
        least=_RTOL * least,
        most=_RATIO * max(least, most),
    ).high
    if math.isinf(high) or (found := failure(high)) is None:
        return None
    if loop.discrete:
        high = math.floor(high * _longest(loop.blocks)) / _longest(loop.blocks)
    return replace(found, value=high) if high < most else None
