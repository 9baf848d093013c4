"""The loop linearised at the origin."""

import numpy as np
from scipy.linalg import block_diag

from .._support.arguments import Array
from ..loop import Loop
from ..lti.connect import close_gain


def small_signal_gain(loop: Loop) -> Array:
    """Return Δ with each known function at its slope at zero, and every other block nominal."""
    return block_diag(np.zeros((0, 0)), *(block.linearisation for block in loop.blocks))


def small_signal_dynamics(loop: Loop) -> Array:
    """Return the A matrix of the linearised loop."""
    return closed_dynamics(loop, [small_signal_gain(loop)])


def closed_dynamics(loop: Loop, gains: list[Array]) -> Array:
    """Return the A matrix of the loop with these constant gains for its blocks."""
    return close_gain(loop.matrices(False), block_diag(np.zeros((0, 0)), *gains))[0]
