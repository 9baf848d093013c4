"""The one entrance to the check: which theorem a proof rests on, and whether it meets it."""

from .dissipation import check_dissipation, decide
from .flaw import Flaw
from .proof import Proof
from .regions.theorem import RegionalProof, check_region
from .uniqueness import uniqueness_flaw


def check(proof: Proof, exact: bool = False) -> None:
    """Raise `Flaw` unless `proof` proves its claim; in rationals throughout if `exact`."""
    try:
        if isinstance(proof, RegionalProof):
            decide(check_region, proof, exact, 0 if exact else len(proof.basis))
        else:
            decide(check_dissipation, proof, exact or bool(proof.lossless), proof.states)
    except (ArithmeticError, ValueError, IndexError):
        raise Flaw("a matrix that has to be invertible is singular or out of range") from None
    if found := uniqueness_flaw(proof, exact):
        raise Flaw(found)
