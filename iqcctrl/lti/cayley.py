"""The Cayley (bilinear) transform, ``s = scale (z - 1) / (z + 1)``.

It maps the unit disc to the left half-plane, so it keeps stability and every gain. In the
realisations below it keeps both Gramians too. A scale of 2 is Tustin's rule with a unit step.
"""

import numpy as np

from .._support.arguments import Matrices


def cayley(system: Matrices, scale: float = 1.0) -> Matrices:
    """Return the continuous-time image of a discrete-time system with no pole at -1."""
    A, B, C, D = system
    identity, root = np.eye(len(A)), np.sqrt(2 * scale)
    R = np.linalg.inv(identity + A)
    return scale * (A - identity) @ R, root * R @ B, root * C @ R, D - C @ R @ B


def inverse_cayley(system: Matrices, scale: float = 1.0) -> Matrices:
    """Return the discrete-time image of a continuous-time system with no pole at `scale`."""
    A, B, C, D = system
    identity, root = np.eye(len(A)), np.sqrt(2 * scale)
    R = np.linalg.inv(scale * identity - A)
    return identity + 2 * A @ R, root * R @ B, root * C @ R, D + C @ R @ B
