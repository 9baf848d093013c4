"""Witnesses: the worst linear members found. No proof can claim better than they attain."""

from .searches import worst_rate
from .worst_case import InteriorSearch, LinearSearch

__all__ = ["InteriorSearch", "LinearSearch", "worst_rate"]
