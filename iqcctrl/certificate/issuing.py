"""Where a `Certificate` comes from: a proof that has passed the check."""

from ..check.proof import Proof
from ..check.regions.theorem import RegionalProof
from ..check.verdict import check
from .certificate import Certificate
from .regional import RegionalCertificate


def issue(proof: Proof) -> Certificate:
    """Return the certificate of `proof`, or raise `Flaw`. No search makes one in any other way."""
    check(proof)
    return (RegionalCertificate if isinstance(proof, RegionalProof) else Certificate)(**vars(proof))
