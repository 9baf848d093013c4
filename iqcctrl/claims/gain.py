"""The loop's L2 gain is bounded."""

from dataclasses import dataclass, replace

import numpy as np

from .._support.arguments import Array
from .base import Claim
from .stability import Stability
from .supply import Supply
from .worst_case import BisectionRange, WorstCaseSearch


@dataclass(frozen=True)
class Gain(Claim):
    """The loop is stable, and from rest ``‖z‖ <= value ‖d‖`` in energy."""

    kind = "gain"
    name = "L2 gain"
    isotropic = True
    by_frequency = True

    def supply(self, supply: Supply) -> None:
        weight, allowed = supply.positive_weight(), supply.d * supply.number(self.value)
        supply.add(weight, supply.z, supply.z)
        supply.add(weight, allowed, allowed, -1)

    def score(self, responses: Array, frequencies: Array) -> Array:
        return np.linalg.norm(responses, "fro" if 1 in responses.shape[1:] else 2, axis=(1, 2))

    def bisection_range(
        self, search: WorstCaseSearch, attained: float | None, tol: float
    ) -> BisectionRange:
        return replace(super().bisection_range(search, attained, tol), weakest=Stability())
