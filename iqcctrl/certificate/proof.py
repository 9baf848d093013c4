"""The data of a proof."""

from dataclasses import dataclass

from .._support.arguments import Array
from ..claims import Claim, Theorem
from ..loop import Loop
from ..multipliers.selection import Term


@dataclass(frozen=True, eq=False, repr=False)
class Proof:
    """Everything that the check reads. Ψ and the cones are rebuilt from `terms`, not stored."""

    loop: Loop
    claim: Claim
    theorem: Theorem
    terms: tuple[Term, ...]
    #: The multipliers' weights, then those of the claim's supply.
    weights: Array
    #: `storage` acts on ``coordinates @ x`` and then on the filters' states.
    coordinates: Array
    storage: Array
    #: One matrix for each side constraint of the multipliers; empty for a static one.
    side_storages: tuple[Array, ...] = ()
    #: Inputs of the LMI on which it holds with equality.
    lossless: tuple[int, ...] = ()
    #: The proof that the algebraic loop is well-posed, where the theorem needs one.
    well_posedness: "Proof | None" = None
    #: The proof of the claim's premise, if it has one.
    premise: "Proof | None" = None

    def lossless_rows(self, order: int) -> list[int]:
        return [order + index for index in self.lossless]
