"""Blocks: what is known about Δ."""

from .base import Block, Interval
from .delay import Delay
from .gradient import Gradient
from .norm_bounded import LTIDynamics, NormBounded
from .parameter import RealParameter
from .passive import Passive
from .polytopic import Polytopic
from .sampling import Sampling
from .sector_bounded import SectorBounded
from .slope_restricted import SlopeRestricted, deadzone, relu, saturation

__all__ = [
    "Block",
    "Delay",
    "Gradient",
    "Interval",
    "LTIDynamics",
    "NormBounded",
    "Passive",
    "Polytopic",
    "RealParameter",
    "Sampling",
    "SectorBounded",
    "SlopeRestricted",
    "deadzone",
    "relu",
    "saturation",
]
