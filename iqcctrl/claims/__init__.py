"""Claims: what can be said about a loop. Each is one class, in one file."""

from .base import Claim, Theorem
from .evidence import Ladder, Survey, Witness
from .gain import Gain
from .margin import Margin
from .rate import Rate
from .stability import Stability
from .supply import Supply

__all__ = [
    "Claim",
    "Gain",
    "Ladder",
    "Margin",
    "Rate",
    "Stability",
    "Supply",
    "Survey",
    "Theorem",
    "Witness",
]
