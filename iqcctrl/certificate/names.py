"""The optional "names" of a certificate file. The check never reads them."""

from fractions import Fraction
from typing import Any

from .._support.arguments import integer, pair, real
from ..blocks import Block, RealParameter
from ..lft import LFT
from ..loop import Loop
from ..loop.uncertainty import Uncertainty, checked_name, repeated, single


def names_data(loop: Loop) -> list[dict[str, Any] | None]:
    found: list[dict[str, Any] | None] = []
    for kind, block in zip(loop._wiring.kinds, loop.blocks, strict=True):
        entry = {"name": kind.name, "copies": block.shape[0] // kind.block.shape[0]}
        physical = {"nominal": kind.nominal, "bounds": kind.bounds} if kind.bounds else {}
        found.append(None if kind.name is None else entry | physical)
    return found


def with_names(lft: LFT, data: Any) -> Loop:
    loop = Loop(lft.system, lft.blocks, inputs=lft.inputs, outputs=lft.outputs)
    if data is None:
        return loop
    if not isinstance(data, list) or len(data) != len(loop.blocks):
        raise ValueError("names must have one entry per block")
    kinds = list(map(_kind, data, loop.blocks))
    first: dict[str, Uncertainty] = {}
    for kind in kinds:
        if kind.name is not None and first.setdefault(kind.name, kind) != kind:
            raise ValueError(f"the name {kind.name!r} has two different meanings")
    return loop._with(kinds, loop.blocks)


def _kind(entry: Any, block: Block) -> Uncertainty:
    if entry is None:
        return Uncertainty(None, block)
    name, copies = checked_name(entry["name"]), integer("copies", entry["copies"])
    one = single(block, copies)
    if repeated(one, copies) != block and (copies > 1 or one.shape != block.shape):
        raise ValueError(f"{block} is not {copies} copies of {name}")
    if "nominal" not in entry:
        return Uncertainty(name, one)
    nominal = real("nominal", entry["nominal"])
    lower, upper = (
        real("bounds", end) for end in pair("bounds", entry["bounds"], "(lower, upper)")
    )
    # Otherwise a reader would be shown a range that the proof does not cover.
    below, above = (Fraction(end) - Fraction(nominal) for end in (lower, upper))
    if not isinstance(block, RealParameter) or not block.lower <= below <= above <= block.upper:
        raise ValueError(f"the range of {name} is not covered by its block, {block}")
    return Uncertainty(name, one, nominal, (lower, upper))
