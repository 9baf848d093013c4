"""State-space forms of transfer functions. This is a step of the proof, so it is checked.

Coefficients are taken as exact rationals. A result is either exact up to a rounding that is shown
to be harmless, or has been compared with the user's polynomials along the stability boundary.
"""

from .matrix import Realised, from_polynomials, from_roots

__all__ = ["Realised", "from_polynomials", "from_roots"]
