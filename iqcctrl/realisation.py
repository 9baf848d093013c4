"""State-space forms of transfer functions that keep every pole, cancelled or not."""

from typing import Any

import numpy as np
from scipy.linalg import block_diag, matrix_balance
from scipy.optimize import linear_sum_assignment
from slycot import tb01pd

from ._arguments import Array, Matrices, real_array


def _companion(num: Any, den: Any, name: str) -> Matrices:
    """Realise one fraction without cancelling a common root, as control.ss would."""
    num = np.trim_zeros(real_array(f"{name} numerator", num).ravel(), "f")
    den = np.trim_zeros(real_array(f"{name} denominator", den).ravel(), "f")
    if len(num) > len(den):
        raise ValueError(f"{name} is improper (more zeros than poles); add the missing poles")
    order = len(den) - 1
    num, den = np.r_[np.zeros(len(den) - len(num)), num] / den[0], den / den[0]
    A = np.eye(order, k=-1)
    A[:1] = -den[1:]
    return A, np.eye(order, 1), (num[1:] - num[0] * den[1:])[None], num[None, :1]


def from_polynomials(nums: Any, dens: Any, name: str) -> Matrices:
    """Realise a matrix of fractions, given as nested lists of coefficients."""
    rows, columns = len(nums), len(nums[0])
    places = [(i, j) for i in range(rows) for j in range(columns)]
    entries = [_companion(nums[i][j], dens[i][j], name) for i, j in places]
    if len(entries) == 1:
        return entries[0]
    entries = [_balanced(*entry) for entry in entries]
    A, B, C, D = (block_diag(*matrices) for matrices in zip(*entries, strict=True))
    spread = np.eye(columns)[[j for _, j in places]]
    gather = np.eye(rows)[[i for i, _ in places]].T
    # A pole that several entries share is one mode, so its copies have to go.
    A, B, C = _minimal(A, B @ spread, gather @ C)
    # A pole that cancels within its entry, and shows in no other, is a hidden mode. It stays.
    for own in (entry[0] for entry in entries if len(_minimal(*entry[:3])[0]) < len(entry[0])):
        for pole in _missing_poles(own, A):
            mode = _mode(pole)
            A = block_diag(A, mode)
            B, C = np.pad(B, ((0, len(mode)), (0, 0))), np.pad(C, ((0, 0), (0, len(mode))))
    return A, B, C, gather @ D @ spread


def from_roots(zeros: Any, poles: Any, gain: Any, name: str) -> Matrices:
    """Realise a zero-pole-gain model as a cascade, since expanding it would move the poles."""
    zeros, poles = (np.sort_complex(np.ravel(roots)) for roots in (zeros, poles))
    real_array(f"{name} zeros and poles", np.abs(np.r_[zeros, poles]))
    if any(
        not np.allclose(r, np.sort_complex(r.conj()), rtol=1e-9, atol=0) for r in (zeros, poles)
    ):
        raise ValueError(f"{name} has complex coefficients; give its roots in conjugate pairs")
    if len(zeros) > len(poles):
        raise ValueError(f"{name} is improper (more zeros than poles); add the missing poles")
    scale, modes = real_array(f"{name} gain", gain).item(), [_mode(p) for p in poles if p.imag >= 0]
    A, B = block_diag(np.zeros((0, 0)), *modes), np.zeros((len(poles), 1))
    C, start = np.zeros((1, len(poles)), dtype=complex), 0
    for mode in modes:  # each takes the one before into its last state and puts out its first
        end = start + len(mode)
        A[end - 1] += C[0].real
        B[end - 1] = not start
        C, start = np.eye(1, len(A), start, dtype=complex), end
        scale /= mode[0, 1] if len(mode) == 2 else 1
    D = np.full((1, 1), float(not len(poles)), dtype=complex)
    for zero in zeros:
        C, D = C @ A - zero * C, C @ B
    return A, B, scale * C.real, scale * D.real


def _mode(pole: complex) -> Array:
    rotation = np.array([[pole.real, pole.imag], [-pole.imag, pole.real]])
    return rotation if pole.imag else rotation[:1, :1]


def _missing_poles(part: Array, whole: Array) -> list[complex]:
    """Return the poles of `part` that `whole` lacks, with multiplicity, one of each pair."""
    poles, kept = np.linalg.eigvals(part), np.linalg.eigvals(whole)
    size = np.abs(poles) + 1e-6 * max(np.abs(part).max(), np.abs(whole).max(initial=0.0))
    # Rounding scatters a pole of multiplicity k by its k-th root.
    multiplicity = (np.abs(poles - poles[:, None]) <= 1e-2 * size).sum(axis=0)
    tolerance = size * np.maximum(1e-7, 1e-12 ** (1 / multiplicity))
    apart = np.abs(poles[:, None] - kept) > tolerance[:, None]
    rows, columns = linear_sum_assignment(apart)
    missing = np.delete(poles, rows[~apart[rows, columns]])
    return [complex(pole) for pole in missing if pole.imag >= 0 or pole.conjugate() not in missing]


def _balanced(A: Array, B: Array, C: Array, D: Array) -> Matrices:
    if not C.any():
        return A, B, C, D
    with np.errstate(all="ignore"):
        A, (scale, _) = matrix_balance(A, permute=False, separate=True)
    B, C = B / scale[:, None], C * scale
    share = np.sqrt(np.linalg.norm(C) / np.linalg.norm(B))
    return A, B * share, C / share, D


def _minimal(A: Array, B: Array, C: Array) -> tuple[Array, Array, Array]:
    """Drop redundant states, unless that changes any entry of the frequency response."""
    states, inputs, outputs = len(A), B.shape[1], len(C)
    if not states:
        return A, B, C
    width = max(inputs, outputs)
    sizes = np.abs(np.linalg.eigvals(A))
    points = np.r_[sizes[sizes > 0], 1.0][:: 1 + states // 20] * np.exp(1.37j) * 1.01

    def response(a: Array, b: Array, c: Array) -> Array:
        return np.array([c @ np.linalg.solve(s * np.eye(len(a)) - a, b) for s in points])

    full = response(A, B, C)
    allowed = 1e-8 * np.abs(full) + 1e-11 * np.abs(full).max(axis=0) + 1e-15 * np.abs(full).max()
    for tolerance in (1e-11, 1e-13, 1e-15):
        wide_B = np.pad(B, ((0, 0), (0, width - inputs)))
        tall_C = np.pad(C, ((0, width - outputs), (0, 0)))
        a, b, c, order = tb01pd(states, inputs, outputs, A.copy(), wide_B, tall_C, tol=tolerance)
        reduced = a[:order, :order], b[:order, :inputs], c[:outputs, :order]
        if order < states and (np.abs(response(*reduced) - full) <= allowed).all():
            return reduced
    return A, B, C
