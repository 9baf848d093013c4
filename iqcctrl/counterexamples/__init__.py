"""Nonlinear and time-varying members that do worse than any linear one found."""

from .counterexample import Counterexample
from .question import falsify

__all__ = ["Counterexample", "falsify"]
