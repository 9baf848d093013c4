"""The loops whose stability shows that a saturated control is unique, for anti-windup.

Two solutions of u = b + D dz(u) differ by a solution of (I - DΔ) u = 0, where the diagonal Δ holds
the deadzone's slopes between them. So u is unique if I - DΔ is regular for every diagonal Δ
between 0 and I. That follows from the stability of a loop with no states and a sector in it.
"""

from ..blocks import Block, Deadzone, SectorBounded, SlopeRestricted
from ..claims import Stability
from ..claims.hypotheses import algebraic_loop
from ..lft import LFT
from ..lti.matrices import conforming
from ..lti.system import System
from .proof import Uniqueness


def static_loops(loop: LFT, uniqueness: Uniqueness) -> list[LFT | None]:
    """Return the algebraic loop of the controller alone, and that of `loop`; None if there is none.

    Raises ValueError if no such loop would show anything.
    """
    index = uniqueness.block
    if not 0 <= index < len(loop.blocks) or type(loop.blocks[index]) is not Deadzone:
        raise ValueError(f"block {index} is no deadzone")
    if uniqueness.feedthrough.shape != loop.blocks[index].shape:
        raise ValueError("the controller's feedthrough does not match the deadzone")
    gain = System.of(conforming(([], [], [], uniqueness.feedthrough), "gain"), loop.system.dt)
    controller = LFT(gain, [_increments(loop.blocks[index])])
    whole = LFT(loop.system, [*map(_increments, loop.blocks)], loop.inputs, loop.outputs)
    found = [algebraic_loop(each, Stability()) for each in (controller, whole)]
    if any(is_assumed for _, is_assumed in found):
        raise ValueError("the algebraic loop passes through your own block")
    return [static for static, _ in found]


def covers_increments(loop: LFT) -> bool:
    """Whether the second of the `static_loops` is about the increments of all its blocks.

    Otherwise it shows that each solution is bounded, but a sector alone allows several.
    """
    static = algebraic_loop(loop, Stability())[0]
    blocks = static.blocks if static else ()
    return all(block.linear or isinstance(block, SlopeRestricted) for block in blocks)


def _increments(block: Block) -> Block:
    """Return the sector of a function's increments. Any other block stands for itself."""
    if not isinstance(block, SlopeRestricted):
        return block
    return SectorBounded(block.lower, block.upper, size=block.shape[0])
