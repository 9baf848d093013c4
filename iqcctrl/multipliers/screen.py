"""Sweeps that catch a user's multiplier saying something false. They guard; they do not prove."""

import numpy as np

from .._support.arguments import Array
from ..lti.contour import Contour
from ..lti.response import Response
from ..lti.system import System
from .forms import Form


def sweep(psi: Form | System, contour: Contour) -> Array:
    """Return Ψ on a fine grid of the contour."""
    response = Response(psi.A, psi.B, psi.C, psi.D)
    return response(contour.points(contour.grid(response.poles, step=0.05)))


def graph(gain: Array) -> Array:
    """Return the map from v to (v, w) for w = gain v."""
    return np.r_[np.eye(gain.shape[1]), gain]


def goes_negative(psi: Array, M: Array, direction: Array, slack: float) -> bool:
    """Whether Ψ* M Ψ is negative somewhere on `direction`, in each channel's own units."""
    z, size = psi @ direction, np.abs(psi) @ np.abs(direction)
    units = (size * (np.abs(M) @ size)).sum(axis=1)
    # Where Ψ vanishes, only its rounding error is left, and that is relative to its peak.
    units = np.sqrt(units + 1e-14 / slack * units.max(axis=0))
    z = z / np.where(units > 0, units, 1e-100)[:, None]
    return bool(np.linalg.eigvalsh(z.conj().transpose(0, 2, 1) @ M @ z).min() < -slack)


def refuted(psi: Array, M: Array, gains: list[Array]) -> bool:
    """Whether one of these constant gains violates the IQC by more than rounded data would."""
    return any(goes_negative(psi, M, graph(gain), 1e-7) for gain in gains)


def concave(psi: Array, M: Array, outputs: int) -> bool:
    """Whether the form is concave in w, the last `outputs` inputs of Ψ."""
    return not goes_negative(psi, -M, np.eye(psi.shape[2])[:, -outputs:], 1e-12)
