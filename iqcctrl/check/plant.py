"""The plant as the check reads it: in floats, and as it was before it was rounded to them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._support.arguments import Array
from .._support.products import EPS
from ..blocks import Block
from ..lft.channels import channels
from ..loop import Loop
from ..lti.matrices import stacked, unstacked
from ..lti.rounding import ROUNDING
from .arithmetic import Ball, Exact

# Lowering a rank moves a parameter's coefficients by up to 16 units in the last place, once by rows
# and once by columns. This is twice that.
_LOWERED = 64 * EPS


def plant(loop: Loop, blocks: Sequence[Block], performance: bool, Matrix: Any) -> Sequence[Any]:
    """Return A, B, C and D. Enclosures hold both plants; rationals hold the one `loop` reads."""
    rounding = loop.system.rounding
    if Matrix is Exact or not (rounding or is_approximate(loop)):
        return [Matrix.of(matrix) for matrix in loop._exact_matrices(performance)]
    radii: Any = rounding.bounds if rounding else 0.0
    if is_approximate(loop):
        radii = radii + _moved(loop, blocks)
    wired = loop._reordered(unstacked(radii, len(loop.system.A)), performance)
    return [Ball(*pair) for pair in zip(loop.matrices(performance), wired, strict=True)]


def is_approximate(loop: Loop) -> bool:
    """Whether the user's model has more states or channels, so that no rationals restore it."""
    rounding = loop.system.rounding
    return bool(rounding and rounding.lowered) or loop.system.is_merged


def _moved(loop: Loop, blocks: Sequence[Block]) -> Array:
    """Estimate how far merged modes and lower ranks moved each entry. This is no bound."""
    system, order = loop.system, len(loop.system.A)
    whole = np.abs(stacked(system.matrices))
    moved = ROUNDING * whole * system.is_merged
    moved[range(order), range(order)] += ROUNDING * system.merged_speeds
    if not (system.rounding and system.rounding.lowered):
        return moved
    reach = np.zeros(len(system.inputs))
    for block, (w, _) in zip(blocks, channels(blocks), strict=True):
        reach[np.array(loop.inputs)[w]] = np.abs(block.extremes).max(initial=0.0)
    inputs, outputs = np.array(system.rounding.lowered).T
    return moved + _LOWERED * (whole[:, order + inputs] * reach[inputs]) @ whole[order + outputs]


def about_nominal(loop: Loop, performance: bool, gain: Array, Matrix: Any) -> tuple[Any, Any]:
    """Return S = (I - gain D)⁻¹ and S gain, for the plants that `plant` holds."""

    def solved(D: Array) -> tuple[Array, Array]:
        inverse = (Exact.of(np.eye(len(gain))) + -(Exact.of(gain) @ Exact.of(D))).inverse()
        return inverse.entries, (inverse @ Exact.of(gain)).entries

    rounding, floats = loop.system.rounding, loop.matrices(performance)[3]
    if rounding is None or not gain.any():
        first, second = map(Matrix.of, solved(floats))
        return first, second
    exact = loop._reordered((*rounding.matrices[:3], rounding.exact_feedthrough()), performance)[3]
    if Matrix is Exact:
        first, second = map(Exact, solved(exact if rounding.undone else floats))
    else:
        first, second = map(_holding, solved(floats), solved(exact))
    return first, second


def _holding(one: Array, other: Array) -> Ball:
    """Return an enclosure of two matrices of rationals."""
    if (one == other).all():
        return Ball.of(one)
    return Ball.of(one) + Ball(np.zeros(one.shape), Ball.of(other - one).magnitude())
