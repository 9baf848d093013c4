"""State-space forms of transfer functions. This is a step of the proof, so it is checked.

Coefficients are taken as exact rationals. A result is either exact up to a rounding that is shown
to be harmless, or has been compared with the user's polynomials along the stability boundary.
"""

from .comparison import Blur
from .matrix import Assumed, Merged, Realised, from_polynomials, from_roots, require_states

__all__ = [
    "Assumed",
    "Blur",
    "Merged",
    "Realised",
    "from_polynomials",
    "from_roots",
    "require_states",
]
