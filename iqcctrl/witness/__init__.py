"""The worst linear members of a class: they bound the truth from the other side."""

from .searches import Witness, worst_gain, worst_margin, worst_rate

__all__ = ["Witness", "worst_gain", "worst_margin", "worst_rate"]
