"""The worst linear members of a class: they bound the truth from the other side."""

from .searches import worst_rate
from .worst_case import InteriorSearch, LinearSearch

__all__ = ["InteriorSearch", "LinearSearch", "worst_rate"]
