"""The loop is stable."""

from dataclasses import dataclass

from .base import Claim
from .worst_case import Witness, WorstCaseSearch


@dataclass(frozen=True)
class Stability(Claim):
    """With d = 0, the state is bounded and has finite energy. A member scores by its rate."""

    kind = "stability"
    performance = False
    by_frequency = True

    @property
    def is_question(self) -> bool:
        return False

    def quantity(self, discrete: bool) -> str:
        return "rate" if discrete else "decay rate"

    def label(self, discrete: bool) -> str:
        return "Rate ρ" if discrete else "Decay rate α"

    def is_upper_bound(self, discrete: bool) -> bool:
        return discrete

    def describe(self, discrete: bool) -> str:
        return "the loop is stable"

    def in_range(self, discrete: bool) -> bool:
        return self.value is None

    def worst_member(self, search: WorstCaseSearch) -> Witness:
        return search.slowest(accurate=True)
