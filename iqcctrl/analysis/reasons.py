"""Why there is no certificate, and what the user can do about it."""

import math
from collections.abc import Sequence

import numpy as np

from .._support.arguments import Array
from ..blocks import Block, Known, NormBounded, RealParameter, SectorBounded, SlopeRestricted
from ..claims import Claim, Witness
from ..claims.base import NEARBY
from ..loop import Loop
from ..lti.realisation import Blur
from ..multipliers.selection import Term
from ..report import describe_members
from ..solvers.conditioning import diagonal_balance
from ..solvers.regional_frame import small_signal_dynamics
from ..solvers.scaled_plant import ScaledPlant
from ..witness import worst_rate
from ..witness.searches import poles_of_members

# A mode that decays this much more slowly than the loop moves is as good as undamped.
_MARGINAL = 1e-7
# A mode coupled to the channels by less than this is hidden, but for rounding.
_HIDDEN = 1e-10
# Beyond this order the test for a hidden mode takes longer than the advice is worth.
_MOST_TESTED = 200


def refutation(loop: Loop, claim: Claim, witness: Witness) -> str:
    """Say how the witness violates the claim."""
    pole = witness.pole
    if witness.ill_posed:
        outcome = "is ill-posed there or at a smaller gain (I - DΔ is singular)"
        if names := loop._vanishing(witness.members):
            outcome = (
                f"is ill-posed there or sooner: a denominator that depends on {names} vanishes"
            )
    elif not witness.unstable:
        verb = "converges only at rate" if claim.rated else f"attains {claim.name}"
        outcome = f"{verb} {witness.value:.7g}"
    elif pole and not pole.growth:
        nearly = " to within the rounding of its matrices" * bool(pole.error)
        outcome = f"has a pole at {_place(pole.place)}, on the stability boundary{nearly}"
    else:
        outcome = "is unstable"
    if loop.system.doubt and not witness.ill_posed:
        return f"could not decide: {loop.system.doubt}"
    if pole and witness.unstable and _is_left_by_arithmetic(loop, witness, pole.place):
        outcome += (
            f"; the mode at {_place(pole.place)} is hidden: it does not show from input to "
            "output. Arithmetic cancels nothing and keeps each operand's states, so write "
            "feedback(L) for L / (1 + L), and let each unstable system occur once"
        )
    elif pole and witness.unstable and _is_hidden(*loop.matrices(not loop.blocks)[:3], pole.place):
        unmoved = "no block can move" if loop.blocks else "does not show in the response"
        outcome += (
            f"; the plant has a hidden mode at {_place(pole.place)}, which {unmoved}. If it is an "
            "artefact of the model, remove it with ct.minreal"
        )
    if any(block.opaque for block in loop.blocks):
        return f"at the nominal gains the loop {outcome}; see the gain= argument of Block"
    members = f"with {describe_members(loop, witness.members)} " * bool(loop.blocks)
    if _has_function(loop):  # a gain within a function's slopes is not that function
        return f"no proof from the slopes exists: {members}the loop {outcome}{_nearby(loop)}"
    return f"a witness violates the claim: {members}the loop {outcome}"


def _has_function(loop: Loop) -> bool:
    return any(isinstance(block, Known) for block in loop.blocks)


def _nearby(loop: Loop) -> str:
    """Point to the regional questions, unless they would fail for small signals already."""
    can_help = _has_function(loop) and len(loop.system.A) and not small_signal_obstacle(loop)
    return NEARBY if can_help else ""


def small_signal_obstacle(loop: Loop) -> str | None:
    """Say why no neighbourhood of the origin can be proved, if the linearised loop shows it."""
    try:
        poles = np.linalg.eigvals(small_signal_dynamics(loop))
    except np.linalg.LinAlgError:
        return "the loop is ill-posed for small signals (I - DΔ is singular)"
    growth = np.abs(poles) - 1 if loop.discrete else poles.real
    if growth.max() < 0:
        return None
    return (
        f"the loop has a pole at {_place(poles[growth.argmax()])} with each known function at its "
        "tangent (at a kink, the mean slope) and the other blocks nominal, which a proof has to "
        "cover; stabilise it for small signals first"
    )


def marginal(loop: Loop, model: ScaledPlant) -> str | None:
    """Say that no solver would do better, if a member has a pole that hardly decays."""
    poles = model.response.poles
    if not len(poles) or any(block.opaque for block in loop.blocks):
        return None
    slowest = worst_rate(loop, model)
    decay = 1 - slowest.value if loop.discrete else slowest.value
    speed = 1.0 if loop.discrete else max(np.median(np.abs(poles)), slowest.frequency or 0)
    if slowest.unstable or decay > _MARGINAL * speed:
        return None
    members = f"with {describe_members(loop, slowest.members)} " * bool(loop.blocks)
    remedy = "add damping" + ", or keep the ranges away from that member" * bool(loop.blocks)
    return (
        f"could not decide: {members}a pole cannot be told from the stability boundary, so the "
        f"loop is marginally stable or nearly so; {remedy}{_nearby(loop)}"
    )


def blurred(loop: Loop, claim: Claim, model: ScaledPlant) -> str | None:
    """Say that a proof would rest on what the realisation put down to rounding, if it would."""
    notes = [note for note in loop.system.notes if isinstance(note, Blur)]
    if not notes:
        return None
    poles = poles_of_members(model, claim.blocks(loop))
    for note in notes:
        if (np.abs(poles - note.pole) < note.radius).any():
            return (
                f"could not decide: {note}, and the loop has a pole there; give a state-space model"
            )
    return None


UNSHRINKABLE = (
    "a margin covers every smaller factor too, but your multiplier need not hold between the "
    "block's centre and Δ; give Block a gain= that the multiplier allows, or use analyze"
)


def too_weak(loop: Loop, terms: Sequence[Term], given: bool, obstacle: str | None) -> str:
    """Say that the multipliers do not reach, and list only remedies that apply to this loop."""
    if all(block.width == 0 for block in loop.blocks):
        return (
            "the numerics could not decide, although nothing is uncertain; rescale the model, or "
            "try another solver or method"
        )
    remedies = ["multipliers=None"] * given
    for index, term in terms:
        frozen = getattr(loop.blocks[index], "max_rate", 0) == math.inf
        if hasattr(term, "order") and not frozen:
            remedies.append(f"a higher order for {type(term).__name__}")
    remedies += filter(None, map(_narrower, loop.blocks))
    remedies = list(dict.fromkeys(remedies)) or ["smaller ranges"]
    linear = all(block.lti for block in loop.blocks)
    member = "member that the search missed" if linear else "nonlinear or time-varying member"
    reason = f"these multipliers are too weak (or a {member} fails); try "
    reason += ", or ".join(remedies)
    if obstacle:
        reason += f". Only hard IQCs with a positive P could be used, because {obstacle}"
    return reason + _nearby(loop)


def _narrower(block: Block) -> str | None:
    """Return what the user may also know about the block, which admits more multipliers."""
    if block.width == 0 or isinstance(block, Known):
        return None
    if isinstance(block, SectorBounded) and not block.time_varying:
        return "SlopeRestricted if the slope is bounded too"
    if isinstance(block, SlopeRestricted) and not block.odd:
        return "odd=True if the function is odd"
    if isinstance(block, RealParameter) and block.max_rate:
        return "a smaller max_rate"
    return "LTIDynamics if the block is LTI" if type(block) is NormBounded else None


def _place(pole: complex) -> str:
    real = 0.0 if abs(pole.real) < _HIDDEN * abs(pole) else pole.real + 0.0
    is_complex = abs(pole.imag) > _MARGINAL * abs(pole)
    return f"{real:.4g} ± {abs(pole.imag):.4g}j" if is_complex else f"{real:.4g}"


def _is_left_by_arithmetic(loop: Loop, witness: Witness, pole: complex) -> bool:
    if loop._diagram is None or len(loop.system.A) > _MOST_TESTED:
        return False
    try:
        closed = loop.close(list(witness.members))
    except ValueError:  # ill-posed, or a delay with too many states
        return False
    return _is_hidden(closed.A, closed.B, closed.C, pole)


def _is_hidden(A: Array, B: Array, C: Array, pole: complex) -> bool:
    """Hautus's test."""
    if not B.size or not C.size or len(A) > _MOST_TESTED:
        return False
    scale = diagonal_balance(A, B, C)
    A, B, C = A * scale / scale[:, None], B / scale[:, None], C * scale
    for dynamics, side in ((A, B), (A.T, C.T)):
        # Each row in its own speed, so that a fast state does not make the slow ones look hidden.
        speeds = np.abs(dynamics).max(axis=1, keepdims=True) + abs(pole)
        speeds[speeds == 0] = 1
        shifted, side = (dynamics - pole * np.eye(len(A))) / speeds, side / speeds
        side = side / np.where(side.any(axis=0), np.abs(side).max(axis=0), 1)
        if np.linalg.svd(np.c_[shifted, side], compute_uv=False)[-1] < _HIDDEN:
            return True
    return False
