"""Claims: what can be said about a loop. Each is one class, in one file."""

from .base import Claim, Theorem
from .gain import Gain
from .h2 import H2
from .margin import Margin
from .passivity import InputPassivity, OutputPassivity
from .peak import EnergyToPeak, PeakToPeak
from .rate import Rate
from .stability import Stability
from .supply import Supply
from .worst_case import BisectionRange, Witness, WorstCaseSearch

# The released names of these two.
Ladder, Survey = BisectionRange, WorstCaseSearch

__all__ = [
    "H2",
    "BisectionRange",
    "Claim",
    "EnergyToPeak",
    "Gain",
    "InputPassivity",
    "Ladder",
    "Margin",
    "OutputPassivity",
    "PeakToPeak",
    "Rate",
    "Stability",
    "Supply",
    "Survey",
    "Theorem",
    "Witness",
    "WorstCaseSearch",
]
