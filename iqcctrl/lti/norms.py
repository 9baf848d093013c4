"""Norms of a stable system that its frequency response does not show.

python-control has the H2 norm alone, and builds an object for each call of a search.
"""

import numpy as np
from scipy.linalg import expm, matrix_balance, solve_continuous_lyapunov

from .._support.arguments import Array, Matrices
from .._support.interruptible import interruptible
from .cayley import cayley

# In continuous time the input is first held for this fraction of the fastest time constant.
_FIRST_STEP = 0.02
# A stage has 2**_DOUBLINGS steps. The next stage lies further in the past, with twice the step.
_DOUBLINGS = 10
# This limits the stages, for an impulse response that hardly decays.
_MOST_STAGES = 60
# The impulse response is followed until C times the transition matrix is this fraction of C.
_FADED = 1e-9
# Rounds in which the direction of the output is improved; each gives a valid lower bound.
_ROUNDS = 12


def gramian(A: Array, source: Array, discrete: bool) -> Array:
    """Return W with ``A W + W Aᵀ + source = 0``, or ``A W Aᵀ - W + source = 0``."""
    if not len(A):
        return source
    if discrete:  # by Cayley's transform, of whichever of A and -A is further from a pole at -1
        identity = np.eye(len(A))
        images = (cayley((sign * A, identity, identity[:0], identity[:0])) for sign in (1, -1))
        A, B, _, _ = min(images, key=lambda image: np.abs(image[1]).max())
        source = B @ source @ B.T
    W = interruptible(2 * len(A), solve_continuous_lyapunov, A, -source)
    return (W + W.T) / 2


def balanced(system: Matrices) -> Matrices:
    """Scale the states by powers of 2, so that the rows and columns of A have similar norms."""
    A, B, C, D = system
    if not len(A):
        return system
    A, (scale, _) = matrix_balance(A, permute=False, separate=True)
    return A, B / scale[:, None], C * scale, D


def covariance(system: Matrices, discrete: bool) -> Array:
    """Return the steady covariance of the output under unit white noise."""
    A, B, C, D = balanced(system)
    return C @ gramian(A, B @ B.T, discrete) @ C.T + D @ D.T


def peak_to_peak(system: Matrices, discrete: bool) -> float:
    """Return a lower bound on the peak-to-peak gain, from a piecewise constant input."""
    pulses = _pulses(balanced(system), discrete)
    directions = np.linalg.eigh(np.einsum("kij,klj->il", pulses, pulses))[1][:, -2:].T
    best = 0.0
    for direction in directions:
        for _ in range(_ROUNDS if len(direction) > 1 else 1):
            inputs = direction @ pulses
            sizes = np.linalg.norm(inputs, axis=1, keepdims=True)
            output = np.einsum("kij,kj->i", pulses, inputs / np.where(sizes > 0, sizes, 1))
            peak = float(np.linalg.norm(output))
            best, direction = max(best, peak), output / (peak or 1.0)
    return best


def _pulses(system: Matrices, discrete: bool) -> Array:
    """Return, for each step of the past, the matrix from the input held there to the output now."""
    A, B, C, D = system
    pulses, states, C_delayed = [D[None]], len(A), C
    if states and not discrete:
        step = _FIRST_STEP / np.abs(np.linalg.eigvals(A)).max()
        sampled = expm(np.r_[np.c_[A, B], np.zeros((B.shape[1], sum(B.shape)))] * step)
        A, B = sampled[:states, :states], sampled[:states, states:]
    for _ in range(_MOST_STAGES if states else 0):
        reached, power = B, A
        for _ in range(_DOUBLINGS):
            reached, power = np.c_[reached, power @ reached], power @ power
        pulses.append((C_delayed @ reached).reshape(len(C), -1, B.shape[1]).transpose(1, 0, 2))
        C_delayed = C_delayed @ power
        if not np.abs(C_delayed).max() > _FADED * np.abs(C).max():
            break
        A, B = A @ A, B + A @ B
    return np.concatenate(pulses)
