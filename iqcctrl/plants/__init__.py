"""Optimisation algorithms as ordinary loops.

Each is written in deviations from the optimum, for one dimension. Every multiplier acts on all
coordinates alike, so the results hold in any dimension. With noise, an H2 norm is per coordinate.
"""

from .first_order import gradient_descent, heavy_ball, nesterov, triple_momentum
from .mirror import mirror_descent, projected_mirror_descent
from .splitting import douglas_rachford, proximal_gradient

__all__ = [
    "douglas_rachford",
    "gradient_descent",
    "heavy_ball",
    "mirror_descent",
    "nesterov",
    "projected_mirror_descent",
    "proximal_gradient",
    "triple_momentum",
]
