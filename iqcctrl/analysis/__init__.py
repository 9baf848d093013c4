"""The questions, and the search that answers them."""

from .questions import analyze, ask, convergence_rate, l2_gain, stability_margin, to_picos

__all__ = ["analyze", "ask", "convergence_rate", "l2_gain", "stability_margin", "to_picos"]
