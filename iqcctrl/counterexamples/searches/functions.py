"""The scalar functions inside the open blocks, and members made of one curve for each."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from ...blocks import Block, Gradient, SectorBounded, SlopeRestricted
from ..members import Curve, Curves
from .partly_closed import PartlyClosedLFT


@dataclass(frozen=True)
class Function:
    """One scalar function, and every channel on which it is evaluated."""

    group: int
    channels: list[int]
    #: Its slopes are bounded, and not just its sector.
    sloped: bool
    odd: bool


def is_nonlinear(block: Block) -> bool:
    """Only these very types: a subclass may be a smaller class, or one known function."""
    return type(block) in (SlopeRestricted, SectorBounded, Gradient) and block.width > 0


def functions(lft: PartlyClosedLFT) -> list[Function]:
    """A gradient is taken to be that of a sum of functions of one coordinate each."""
    found = []
    for number, (group, block) in enumerate(zip(lft.groups, lft.open_blocks, strict=True)):
        count = 1 if getattr(block, "repeated", False) else block.size
        channels = [channel for index in group for channel in lft.places[index][0]]
        sloped, odd = not isinstance(block, SectorBounded), block.odd
        found += [Function(number, channels[i::count], sloped, odd) for i in range(count)]
    return found


def members(parts: Sequence[Function], curves: Sequence[Curve]) -> list[Any]:
    groups: dict[int, list[Curve]] = {}
    for part, curve in zip(parts, curves, strict=True):
        groups.setdefault(part.group, []).append(curve)
    return [own[0] if len(own) == 1 else Curves(tuple(own)) for own in groups.values()]
