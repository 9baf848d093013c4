"""A plant wired to blocks."""

from .wiring import Loop, Multipliers, Signals, lure

__all__ = ["Loop", "Multipliers", "Signals", "lure"]
