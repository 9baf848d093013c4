"""The proof that a saturated control is unique, which an anti-windup design keeps.

A piecewise affine equation u = b + D dz(u) has one solution for each b if I - DΔ is regular for
every diagonal Δ between 0 and I. That is the stability of a loop with no states.
"""

from dataclasses import replace

from ..blocks import Deadzone, SectorBounded
from ..claims import Stability
from ..claims.hypotheses import algebraic_loop
from ..loop import Loop
from .dissipation import flaw
from .proof import Proof, Uniqueness


def static_loops(loop: Loop, uniqueness: Uniqueness) -> list[Loop | None]:
    """Return the algebraic loop of the controller alone, and that of `loop`; None if there is none.

    Raises ValueError if no such loop would show anything.
    """
    blocks, index = list(loop.blocks), uniqueness.block
    if not 0 <= index < len(blocks) or type(blocks[index]) is not Deadzone:
        raise ValueError(f"block {index} is no deadzone")
    if uniqueness.feedthrough.shape != blocks[index].shape:
        raise ValueError("the controller's feedthrough does not match the deadzone")
    blocks[index] = sector = SectorBounded(0, 1, size=blocks[index].shape[0])
    alone = Loop(uniqueness.feedthrough, sector, dt=loop.system.dt)
    found = [
        algebraic_loop(x, Stability()) for x in (alone, loop._with(loop._wiring.kinds, blocks))
    ]
    if any(assumed for _, assumed in found):
        raise ValueError("the algebraic loop passes through your own block")
    return [static for static, _ in found]


def uniqueness_flaw(proof: Proof, exact: bool) -> str | None:
    """Check the proofs against loops that are derived from `proof`, not against their own."""
    if proof.uniqueness is None:
        return None
    try:
        pairs = zip(
            static_loops(proof.loop, proof.uniqueness), proof.uniqueness.proofs, strict=True
        )
        flaws = [
            flaw(replace(own, loop=static, claim=Stability()), exact) if own else "it has no proof"
            for static, own in pairs
            if static is not None
        ]
    except ValueError as error:
        flaws = [str(error)]
    return next((f"the control is not shown to be unique: {each}" for each in flaws if each), None)
