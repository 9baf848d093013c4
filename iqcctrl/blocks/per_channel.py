"""Sector and slope bounds that differ from channel to channel."""

from typing import Any

from .._support.arguments import entries
from .base import Block, Interval


class PerChannel(Block):
    """Scalar blocks side by side. A loop takes them as separate `members`, one a channel."""

    def __init__(self, members: tuple[Block, ...]) -> None:
        self.members, self.shape = members, (len(members), len(members))

    def __repr__(self) -> str:
        return repr(list(self.members))


class ScalarFunctions(Interval):
    """Scalar functions side by side. Given a bound for each channel, it makes a `PerChannel`."""

    channelwise = True

    def __new__(cls, *given: Any, **options: Any) -> Any:
        # A subclass of these two has arguments of its own, which are not bounds.
        if cls.__name__ not in ("SectorBounded", "SlopeRestricted"):
            return super().__new__(cls)
        named = dict(zip(("lower", "upper"), given, strict=False)) | options
        bounds = [entries(named.get(name)) or [named.get(name)] for name in ("lower", "upper")]
        count = max(map(len, bounds))
        if count == 1:
            return super().__new__(cls)
        if any(len(each) not in (1, count) for each in bounds) or named.pop("size", count) != count:
            raise ValueError(
                f"lower, upper and size must agree on the number of channels; got {len(bounds[0])} "
                f"lower and {len(bounds[1])} upper bounds"
            )
        if named.get("repeated"):
            raise ValueError("repeated=True is one function, so lower and upper must be numbers")
        pairs = zip(*(each * (count // len(each)) for each in bounds), strict=True)
        return PerChannel(tuple(cls(**named | {"lower": a, "upper": b}) for a, b in pairs))


def separate(blocks: tuple[Block, ...], each: Any, rename: bool = False) -> Any:
    """Repeat an entry for each channel of a `PerChannel`, if there is one entry for each block.

    With `rename`, a repeated name gets the channel's index.
    """
    if not isinstance(each, list | tuple) or len(each) != len(blocks):
        return each
    return [
        f"{entry}[{i}]" if rename and isinstance(entry, str) and member is not block else entry
        for block, entry in zip(blocks, each, strict=True)
        for i, member in enumerate(scalar_blocks_of(block))
    ]


def scalar_blocks_of(block: Block) -> tuple[Block, ...]:
    return block.members if isinstance(block, PerChannel) else (block,)
