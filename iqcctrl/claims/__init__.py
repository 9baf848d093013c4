"""Claims: what can be said about a loop. Each is one class, in one file."""

from .base import Claim, Theorem
from .evidence import Ladder, Survey, Witness
from .gain import Gain
from .h2 import H2
from .margin import Margin
from .passivity import InputPassivity, OutputPassivity
from .peak import EnergyToPeak, PeakToPeak
from .rate import Rate
from .stability import Stability
from .supply import Supply

__all__ = [
    "H2",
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
]
