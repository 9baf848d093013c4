"""The plant as the check reads it: in floats, and as it was before it was rounded to them."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import islice, product
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from .._support.arguments import Array
from .._support.products import EPS
from ..blocks import Block
from ..lft import LFT
from ..lft.channels import channels
from ..lti.matrices import stacked, unstacked
from ..lti.notes import PoleErrorBound
from ..lti.poles import MOST_EXACT
from ..lti.rounding import ROUNDING
from .arithmetic import Ball, Exact, UndecidedError
from .flaw import Flaw, require
from .proof import Proof

MAY_REST_ON_MERGING = "it may rest on modes or channels that were merged up to rounding"
# Lowering a rank moves a parameter's coefficients by up to 16 units in the last place, once by rows
# and once by columns. This is twice that.
_LOWERED = 64 * EPS
# The poles are found at up to this many corners of the blocks' ranges.
_MOST_CORNERS = 256


def check_both_plants(
    check: Callable[[Any, Any], None], proof: Proof, exact: bool, size: int
) -> None:
    """Run `check` on the plant before and after rounding: in enclosures, or else in rationals.

    One enclosure holds both plants. Rationals are used only if `size` states are few enough.
    """
    if not exact:
        try:
            return check(proof, Ball)
        except UndecidedError:
            pass
        # Only enclosures allow for merged modes. A claim with equalities cannot use enclosures.
        if is_approximate(proof.loop):
            require(proof.claim.equalities(proof.loop) is not None, MAY_REST_ON_MERGING)
    require(size <= MOST_EXACT, "floating point cannot decide the inequality at this size")
    if not (versions := proof.loop._rounded_and_unrounded):
        return check(proof, Exact)
    rounded, unrounded = (replace(proof, loop=loop) for loop in versions)
    check_both_plants(check, rounded, exact, size)
    try:
        check(unrounded, Exact)
    except Flaw as flaw:
        raise Flaw(f"before the model was rounded to floats, {flaw}") from None


def plant(loop: LFT, blocks: Sequence[Block], performance: bool, Matrix: Any) -> Sequence[Any]:
    """Return A, B, C and D. Enclosures hold both plants; rationals hold the one `loop` reads."""
    rounding = loop.system.rounding
    if Matrix is Exact or not (rounding or is_approximate(loop)):
        return [Matrix.of(matrix) for matrix in loop._exact_matrices(performance)]
    radii: Any = rounding.bounds if rounding else 0.0
    if is_approximate(loop):
        radii = radii + _merging_error(loop, blocks)
    wired = loop._reordered(unstacked(radii, len(loop.system.A)), performance)
    return [Ball(*pair) for pair in zip(loop.matrices(performance), wired, strict=True)]


def is_approximate(loop: LFT) -> bool:
    """Whether the user's model has more states or channels, so that no rationals restore it."""
    rounding = loop.system.rounding
    return bool(rounding and rounding.lowered) or loop.system.is_merged


def _merging_error(loop: LFT, blocks: Sequence[Block]) -> Array:
    """Estimate how far merged modes and lower ranks moved each entry. This is no bound."""
    system, order = loop.system, len(loop.system.A)
    whole = np.abs(stacked(system.matrices))
    moved = ROUNDING * whole * system.is_merged
    moved[range(order), range(order)] += ROUNDING * system.merged_speeds
    if not (system.rounding and system.rounding.lowered):
        return moved
    largest_gain = np.zeros(len(system.inputs))
    for block, (w, _) in zip(blocks, channels(blocks), strict=True):
        largest_gain[np.array(loop.inputs)[w]] = np.abs(block.extremes).max(initial=0.0)
    inputs, outputs = np.array(system.rounding.lowered).T
    return (
        moved
        + _LOWERED * (whole[:, order + inputs] * largest_gain[inputs]) @ whole[order + outputs]
    )


def unresolved_pole(loop: LFT, blocks: Sequence[Block]) -> str | None:
    """Say that the loop has a pole where the realisation is not the user's model, if it has.

    That can be so only next to poles on the stability boundary that were merged. The loop is closed
    with the nominal gains and at the corners of the ranges; the merging is a listed assumption.
    """
    if not (notes := [note for note in loop.system.notes if isinstance(note, PoleErrorBound)]):
        return None
    A, B, C, D = loop.matrices(False)
    choices = [block.extremes or [block.nominal] for block in blocks]
    corners = [*islice(product(*choices), _MOST_CORNERS), [each[-1] for each in choices]]
    for gains in [[block.linearisation for block in blocks], *corners]:
        gain = block_diag(np.zeros((0, 0)), *gains)
        poles = np.linalg.eigvals(A + B @ np.linalg.pinv(np.eye(len(gain)) - gain @ D) @ gain @ C)
        for note in notes:
            if (np.abs(poles - note.pole) < note.radius).any():
                return f"{note}, and the loop has a pole there; give a state-space model"
    return None


def loop_shift(loop: LFT, performance: bool, gain: Array, Matrix: Any) -> tuple[Any, Any]:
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
        first, second = map(_enclosure, solved(floats), solved(exact))
    return first, second


def _enclosure(one: Array, other: Array) -> Ball:
    """Return an enclosure of two matrices of rationals."""
    if (one == other).all():
        return Ball.of(one)
    return Ball.of(one) + Ball(np.zeros(one.shape), Ball.of(other - one).magnitude())
