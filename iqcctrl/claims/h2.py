"""White noise comes through the loop with a bounded power."""

import math
from dataclasses import dataclass, replace

import numpy as np

from .._support.arguments import Matrices
from ..blocks import Block
from ..lft import LFT
from ..lti.norms import covariance
from .base import Claim
from .feedthrough import direct_path, first_block, moved_by_d
from .stability import Stability
from .supply import Supply
from .worst_case import BisectionRange, Witness, WorstCaseSearch


@dataclass(frozen=True)
class H2(Claim):
    """The loop is stable, and from rest ``E ∫ |z|² <= value² T`` over every horizon [0, T].

    d is unit white noise, which no member knows in advance. For an LTI member the least such value
    is the H2 norm.
    """

    kind = "h2"
    name = "H2 norm"
    isotropic = True
    white_noise = True

    def describe(self, discrete: bool) -> str:
        return (
            "the loop is stable, and under unit white noise the root mean square of its output is "
            f"at most {self.value!r}"
        )

    @property
    def gain(self) -> None:
        return None

    def obstacle(self, loop: LFT) -> str | None:
        if loop.discrete:
            return None
        if path := direct_path(loop):
            return f"{path} can pass white noise, which makes the H2 norm infinite; filter it"
        if block := first_block(loop, moved_by_d(loop), lambda block: not _is_gain(block)):
            return (
                f"white noise feeds through to {block}, and only a parameter or a polytope can "
                "take it unfiltered; put a low-pass filter on the noise"
            )
        return super().obstacle(loop)

    def supply(self, supply: Supply) -> None:
        weight = supply.positive_weight()
        supply.add(weight, supply.z, supply.z)
        supply.allow_noise(weight, supply.number(self.value) ** 2)

    def worst_member(self, search: WorstCaseSearch) -> Witness:
        return search.costliest(_norm)

    def bisection_range(
        self, search: WorstCaseSearch, attained: float | None, tol: float
    ) -> BisectionRange:
        return replace(super().bisection_range(search, attained, tol), weakest=Stability())


def _is_gain(block: Block) -> bool:
    return block.linear and block.memoryless


def _norm(system: Matrices, discrete: bool) -> float:
    if not discrete and system[3].any():
        return math.inf
    return math.sqrt(max(np.trace(covariance(system, discrete)), 0.0))
