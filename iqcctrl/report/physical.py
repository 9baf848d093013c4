"""Ranges and members by name, in physical units."""

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from ..blocks import Block, Interval, Known, Polytopic
from ..blocks.base import round_towards
from ..loop import Loop
from ..loop.members import Key, keys
from ..loop.uncertainty import Uncertainty
from ..lti.system import System

# A matrix with more entries than this is described by its shape.
_MOST_SHOWN = 16


def extent(kind: Uncertainty, block: Block, stated: bool) -> Any:
    """Return a range that `block` covers, which is the `stated` one or has grown from it."""
    if stated and kind.bounds:
        return kind.bounds
    if isinstance(block, Interval) and kind.nominal:
        ends = (Fraction(kind.nominal) + Fraction(end) for end in (block.lower, block.upper))
        return tuple(map(round_towards, ends, (math.inf, -math.inf)))
    return block.vertices.copy() if isinstance(block, Polytopic) else block.extent


def ranges(loop: Loop, blocks: Sequence[Block]) -> dict[Key, Any]:
    """Return the range of each of `blocks`, which stand for the loop's own, rounded inward."""
    kinds = loop._wiring.kinds
    return {
        key: extent(kind, block, block == own)
        for key, kind, block, own in zip(keys(kinds), kinds, blocks, loop.blocks, strict=True)
    }


def _physical(kind: Uncertainty, block: Block, member: Any) -> Any:
    if kind.nominal is None or kind.bounds is None or isinstance(member, System):
        return member
    # The block's ends stand for the stated ones, from which only rounding parts them.
    ends = dict(zip((float(edge[0, 0]) for edge in block.extremes), kind.bounds, strict=True))
    deviation = float(np.ravel(member)[0])
    return ends.get(deviation, kind.nominal + deviation)


def worst_case(loop: Loop, members: Sequence[Any]) -> dict[Key, Any]:
    kinds = loop._wiring.kinds
    physical = map(_physical, kinds, loop.blocks, members)
    return dict(zip(keys(kinds), physical, strict=True))


def describe_member(
    loop: Loop, block: Block, member: Any, frequency: float | None = None, digits: int = 6
) -> str:
    """Describe a member, and scalar dynamics by their value at `frequency` if that is given."""
    if isinstance(member, Known):
        return "the function itself"
    if block.is_sampler and not np.ndim(member):
        unit = " samples" * loop.discrete
        return f"period {member:.{digits}g}{unit}" if member else "no hold"
    if block.is_delay and loop.discrete and not np.ndim(member):
        seconds = "" if loop.system.dt is True else f" ({member * loop.system.dt:.6g} s)"
        return f"{member:.0f} sample{'s' * (member != 1)}{seconds}"
    if isinstance(member, System):
        if member.D.size > 1 or not frequency or math.isinf(frequency):
            return f"an LTI system of order {len(member.A)}"
        point = np.exp(1j * frequency) if loop.discrete else 1j * frequency
        state = np.linalg.solve(point * np.eye(len(member.A)) - member.A, member.B)
        value = (member.C @ state + member.D).item()
        return f"gain {abs(value):.4g}, phase {round(np.angle(value, deg=True))} deg"
    if isinstance(member, np.ndarray) and member.size > _MOST_SHOWN:
        return f"a {member.shape[0]} x {member.shape[1]} matrix"
    if isinstance(member, np.ndarray):
        return "[" + "; ".join(" ".join(f"{x:.4g}" for x in row) for row in member) + "]"
    return f"{member:.{digits}g}"


def describe_members(loop: Loop, members: Sequence[Any]) -> str:
    """Return ``k = 6, m = 2.2``, or ``Δ = (1, 0.2)`` if no block has a name."""
    blocks = dict(zip(keys(loop._wiring.kinds), loop.blocks, strict=True))
    values = worst_case(loop, members)
    shown = {key: describe_member(loop, blocks[key], member) for key, member in values.items()}
    if not any(loop.names):
        return f"Δ = ({', '.join(shown.values())})"
    return ", ".join(f"{k if isinstance(k, str) else f'block {k}'} = {x}" for k, x in shown.items())
