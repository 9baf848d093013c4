"""The loop stays stable when every block's range grows."""

import math
from dataclasses import dataclass, replace

from .._support.arguments import Array
from ..blocks import Block
from ..lft import LFT
from ..multipliers import IQCMultiplier
from .base import Claim
from .worst_case import CAP, BisectionRange, Witness, WorstCaseSearch

# The witness search starts this far below the small-gain margin, which is only an estimate.
_BELOW_SMALL_GAIN = 1e-3
# However large the loop gain, the search goes on to ten times the stated ranges.
_LEAST_CAP = 10


@dataclass(frozen=True)
class Margin(Claim):
    """The loop is stable with each block grown about its centre by any factor up to the value."""

    kind = "margin"
    name = "stability margin"
    performance = False
    by_frequency = True
    grows = True
    unattained = math.inf

    def is_upper_bound(self, discrete: bool) -> bool:
        return False

    def describe(self, discrete: bool) -> str:
        return f"the loop is stable with every block's range grown by {self.value!r}"

    def require(self, loop: LFT) -> None:
        if not loop.blocks:
            raise ValueError("loop has no blocks, so it has no margin; use analyze")

    @property
    def factor(self) -> float | None:
        return self.value

    def blocks(self, loop: LFT) -> tuple[Block, ...]:
        if self.value is None:
            return loop.blocks
        return tuple(block.scaled(self.value, loop.discrete) for block in loop.blocks)

    def anchor(self, block: Block) -> Array:
        return block.centre

    def objection(self, block: Block, multiplier: IQCMultiplier) -> str | None:
        if block.grows_affinely or not multiplier.assumed:
            return None
        return (
            f"{multiplier} says nothing about {block} once that has grown; call analyze on the "
            "larger block instead"
        )

    def worst_member(self, search: WorstCaseSearch) -> Witness | None:
        if (centre := search.slowest(factor=0.0)).unstable:
            return replace(centre, value=0.0)
        return search.first_unstable(_BELOW_SMALL_GAIN / search.loop_gain, _cap(search))

    def worst_possible(self, discrete: bool) -> float:
        return 0.0

    def is_refuted_by(self, witness: Witness, discrete: bool) -> bool:
        return witness.value <= (self.value or 0)

    def bisection_range(
        self, search: WorstCaseSearch, attained: float | None, tol: float
    ) -> BisectionRange:
        loop = search.loop

        def claim(factor: float) -> Claim:
            least = max(block.least_factor(factor, loop.discrete) for block in loop.blocks)
            return self.at(least or factor)

        limit, guess = (attained, None) if attained else (_cap(search), 1 / search.loop_gain)
        return BisectionRange(claim, lambda factor: tol * factor, limit, guess)


def _cap(search: WorstCaseSearch) -> float:
    return max(CAP / search.loop_gain, _LEAST_CAP)
