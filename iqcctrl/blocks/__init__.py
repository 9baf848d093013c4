"""Blocks: what is known about Δ."""

from .activations import Elu, Hardtanh, Relu, Sigmoid, Tanh, tanh
from .base import Block, Interval
from .common import deadzone, relu, saturation
from .delay import Delay
from .gradient import Gradient
from .known import Known
from .norm_bounded import LTIDynamics, NormBounded
from .parameter import RealParameter
from .passive import Passive
from .piecewise import Deadzone, LookupTable, Saturation, lookup_table
from .polytopic import Polytopic
from .sampling import Sampling
from .sector_bounded import SectorBounded
from .slope_restricted import SlopeRestricted
from .smooth import AnyPolynomial, Polynomial, Sine, polynomial, sine

__all__ = [
    "Block",
    "Elu",
    "Hardtanh",
    "Relu",
    "Sigmoid",
    "Tanh",
    "tanh",
    "Known",
    "Deadzone",
    "LookupTable",
    "Saturation",
    "lookup_table",
    "AnyPolynomial",
    "Polynomial",
    "Sine",
    "polynomial",
    "sine",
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
