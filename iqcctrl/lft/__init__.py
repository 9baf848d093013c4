"""A plant in feedback with blocks: what every claim is about."""

from .lft import LFT, Wiring

__all__ = ["LFT", "Wiring"]
