"""Frequency sweeps of a user's own multiplier. They catch mistakes, and prove nothing."""

import cmath
import math

import numpy as np
from scipy.linalg import schur

from .._support.arguments import Array
from ..lti.system import System
from .forms import Form, Setting

# Each step of the sweep is at most this fraction of the distance to the nearest pole.
_STEP = 0.05
# In continuous time the sweep ends at this multiple of the fastest pole, near the asymptote.
_TOP_FREQUENCY = 100
# No pole counts as closer than this fraction of the frequency, so that the sweep gets past it.
_LEAST_DAMPING = 1e-10
# Near frequency 0, none counts as closer than this fraction of the fastest pole.
_LEAST_DISTANCE = 1e-15
# A member violates an IQC if it does so by more than data rounded to seven digits would.
_DATA_TOLERANCE = 1e-7
#: The relative error of a form that is evaluated in floats, with a margin for its conditioning.
FORM_TOLERANCE = 1e-12
# The square of an entry of Ψ is trusted down to this fraction of its peak over the sweep.
_NOISE_FLOOR = 1e-14


def response(psi: Form | System, points: Array) -> Array:
    """Return Ψ at finite complex points, shaped (points, outputs, inputs)."""
    T, U = schur(psi.A, output="complex") if len(psi.A) else (psi.A, psi.A)
    B, x = U.conj().T @ psi.B, np.zeros((len(points), *psi.B.shape), dtype=complex)
    for i in reversed(range(len(T))):
        gaps = np.where(points == T[i, i], 1e-30, points - T[i, i])  # A pole gives no NaN.
        x[:, i] = (B[i] + T[i, i + 1 :] @ x[:, i + 1 :]) / gaps[:, None]
    return np.asarray(psi.C @ U @ x + psi.D)


def contour(omega: Array, setting: Setting) -> Array:
    """Return the points at these frequencies on the circle of radius ρ, or the line Re s = -α."""
    return setting.level * np.exp(1j * omega) if setting.discrete else 1j * omega - setting.level


def sweep(psi: Form | System, setting: Setting) -> Array:
    """Return Ψ along the `contour`, on a grid that is finest near its poles, and at infinity."""
    if not len(psi.A):
        return psi.D[None]
    # Move the contour to the unit circle or the imaginary axis, and the poles with it.
    poles, level = np.linalg.eigvals(psi.A), setting.level
    moved = (poles / level if setting.discrete else poles + level).tolist()
    fastest = 1.0 if setting.discrete else max(map(abs, moved)) or 1.0
    end, omega = math.pi if setting.discrete else _TOP_FREQUENCY * fastest, [0.0]
    while (last := omega[-1]) < end:
        point = cmath.exp(1j * last) if setting.discrete else 1j * last
        least = _LEAST_DAMPING * last + _LEAST_DISTANCE * fastest
        # Several poles nearby make the response vary faster than one does.
        closeness = math.hypot(*[1 / (abs(point - pole) + least) for pole in moved])
        omega.append(min(last + _STEP / closeness, end))
    values = response(psi, contour(np.array(omega), setting))
    return values if setting.discrete else np.concatenate([values, psi.D[None]])


def graph(gain: Array) -> Array:
    """Return the map from v to (v, w) for w = gain v."""
    return np.r_[np.eye(gain.shape[1]), gain]


def goes_negative(psi: Array, M: Array, direction: Array, tolerance: float) -> bool:
    """Whether Ψ* M Ψ is negative somewhere on `direction`, relative to the size of its terms."""
    z, size = psi @ direction, np.abs(psi) @ np.abs(direction)
    units = (size * (np.abs(M) @ size)).sum(axis=1)
    units = np.sqrt(units + _NOISE_FLOOR / tolerance * units.max(axis=0))
    z = z / np.where(units > 0, units, 1e-100)[:, None]
    return bool(np.linalg.eigvalsh(z.conj().transpose(0, 2, 1) @ M @ z).min() < -tolerance)


def refuted(psi: Array, M: Array, gains: list[Array]) -> bool:
    """Whether one of these constant gains violates the IQC."""
    return any(goes_negative(psi, M, graph(gain), _DATA_TOLERANCE) for gain in gains)


def concave(psi: Array, M: Array, outputs: int) -> bool:
    """Whether the form is concave in w, the last `outputs` inputs of Ψ."""
    return not goes_negative(psi, -M, np.eye(psi.shape[2])[:, -outputs:], FORM_TOLERANCE)
