"""The static multipliers that a proof uses without being given them.

A saved certificate does not name these, and holds their weights in this order. So unlike the
choices in `defaults`, the ones here must never change.
"""

from collections.abc import Sequence

from ..blocks import Block, Polytopic, RealParameter, SectorBounded, SlopeRestricted
from .base import IQCMultiplier, Term
from .full_block import FullBlock
from .incremental import Incremental
from .parameter_scaling import ParameterScaling
from .sector import Sector
from .small_gain import SmallGain

# A full-block multiplier on n scalar nonlinearities has 2**n side constraints.
_MOST_FULL_BLOCK_CHANNELS = 5


def suits_full_block(block: Block) -> bool:
    """Whether `FullBlock` says more about the block than `Sector` does, at a moderate cost."""
    if isinstance(block, SectorBounded | SlopeRestricted):
        return 1 < block.size <= _MOST_FULL_BLOCK_CHANNELS
    return isinstance(block, Polytopic)


def gain_bounds(blocks: Sequence[Block], dt: float | bool | None) -> tuple[Term, ...]:
    """Return the static multipliers that can prove an algebraic loop well-posed."""
    return tuple(
        (index, term)
        for index, block in enumerate(blocks)
        for term in [FullBlock()] * suits_full_block(block) + [Sector(), SmallGain()]
        if not term.objection(block, dt, False)
    )


def pointwise(block: Block, dt: float | bool | None) -> list[IQCMultiplier]:
    """Return multipliers that hold at each instant for a memoryless block."""
    if isinstance(block, RealParameter):
        return [ParameterScaling(0)]
    terms = [term for _, term in gain_bounds([block], dt)]
    return terms + ([] if Incremental().objection(block, dt, False) else [Incremental()])
