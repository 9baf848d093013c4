"""An interior-point method for many Hermitian LMIs in few unknowns.

Clarabel factors a sparse matrix with a row for each entry of each cone, and takes complex cones as
real ones of twice the side. This factors only the Newton matrix of the unknowns, and builds it from
the cones' structure; docs/performance.md has the measurements. It is Mehrotra's predictor and
corrector on the direction of Helmberg, Kojima and Monteiro. The slack Z of an LMI is its matrix at
the unknowns y, minus the margin times the identity. X is its dual variable.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotrs
from scipy.sparse import csr_array

from .._support.arguments import Array
from .._support.deadline import heed_deadline
from .metric import adjoint

# The method converges in 10 to 25 iterations if it does at all.
_MOST_ITERATIONS = 60
# The fraction of the way to the cone's boundary that a step may go.
_STEP_FRACTION = 0.92
# Margins are not resolved below this, as in Clarabel's settings.
_FINEST = 1e-9
# From a given start on real LMIs with more rows than this, X starts with a mean eigenvalue of 1.
# With a total trace of 1 it would be far too small on the rows that bind, and the method diverges.
_MANY_ROWS = 150
# Added to the Newton matrix's unit diagonal, in turn, until it factors.
_RIDGES = (1e-14, 1e-11, 1e-8)
# Up to this many rows, an LMI with more unknowns than entries is cheaper to treat entry by entry.
_SHORT_SIDE = 10
# Beyond this many rank-one terms, a sparse product sums them by unknown sooner than a dense one.
_MANY_TERMS = 200


class Cones(Protocol):
    """Hermitian matrices of one size, each linear in the unknowns."""

    def at(self, y: Array) -> Array:
        """Return the matrices, shaped (count, size, size)."""

    def add_traces(self, total: Array, W: Array) -> None:
        """Add Re tr(A W), summed over the matrices, for the term A of each unknown."""

    def add_newton(self, H: Array, left: Array, right: Array) -> None:
        """Add the Gram matrix of ``left @ A @ right`` over the unknowns."""


class Dense:
    """The `Cones` ``stack @ y``, for a stack shaped (count, size, size, leading unknowns of y).

    With `indices`, matrix k is ``stack[k] @ y[indices[k]]``. Each row of `indices` starts with the
    `shared` unknowns that all the matrices have in common, which come first in y.
    """

    def __init__(self, stack: Array, indices: Array | None = None, shared: int = 0) -> None:
        stack = stack.real if stack.shape[1] == 1 else stack
        self._indices, self._shared, self._complex = indices, shared, np.iscomplexobj(stack)
        self._size, count, unknowns = stack.shape[1], len(stack), stack.shape[3]
        self._packed = np.ascontiguousarray(packed(stack).reshape(count, -1, unknowns))
        self._by_basis = self._size**2 < unknowns and self._size <= _SHORT_SIDE
        if self._by_basis:
            basis = np.eye(self._size**2).reshape(1, self._size, self._size, -1)
            stack = unpacked(basis, self._complex)
        self._terms = np.ascontiguousarray(stack.transpose(0, 1, 3, 2))

    def at(self, y: Array) -> Array:
        y = y[: self._packed.shape[2]] if self._indices is None else y[self._indices]
        sums = (self._packed @ y[..., None]).reshape(-1, self._size, self._size)
        return unpacked(sums, self._complex)

    def add_traces(self, total: Array, W: Array) -> None:
        traces = (packed(W + adjoint(W)).reshape(len(W), 1, -1) @ self._packed)[:, 0] / 2
        if self._indices is None:
            total[: traces.shape[1]] += traces.sum(axis=0)
        else:
            np.add.at(total, self._indices, traces)

    def _newton_factors(self, left: Array, right: Array) -> Array:
        """Return a root of each matrix's part of the Newton matrix, a column for each unknown."""
        if self._size == 1:
            return (left * right).real * self._packed
        count, size, terms = len(left), self._size, self._terms.shape[2]
        moved = left @ self._terms.reshape(len(self._terms), size, -1)
        moved = (moved.reshape(count, -1, size) @ right).view(float).reshape(count, size, terms, -1)
        rows = moved.transpose(0, 1, 3, 2).reshape(count, -1, terms)
        if not self._by_basis:
            return rows
        gram = rows.transpose(0, 2, 1) @ rows
        np.einsum("kii->ki", gram)[:] *= 1 + _RIDGES[0]
        return np.linalg.cholesky(gram).transpose(0, 2, 1) @ self._packed

    def add_newton(self, H: Array, left: Array, right: Array) -> None:
        rows, shared, indices = self._newton_factors(left, right), self._shared, self._indices
        if indices is None:
            rows = rows.reshape(-1, rows.shape[2])
            H[: rows.shape[1], : rows.shape[1]] += rows.T @ rows
            return
        gram = rows.transpose(0, 2, 1) @ rows
        H[:shared, :shared] += gram[:, :shared, :shared].sum(axis=0)
        i, j = indices[:, :, None], indices[:, None, :]
        np.add.at(H, (i, j[:, :, shared:]), gram[:, :, shared:])
        np.add.at(H, (i[:, shared:], j[:, :, :shared]), gram[:, shared:, :shared])


def packed(matrices: Array) -> Array:
    """Return Hermitian matrices as real plus imaginary part, which keeps inner products."""
    return matrices.real + matrices.imag if np.iscomplexobj(matrices) else matrices


def unpacked(sums: Array, is_complex: bool) -> Array:
    """Undo `packed` on the second and third axes."""
    mirrored = sums.swapaxes(1, 2)
    return (sums * (1 + 1j) + mirrored * (1 - 1j)) / 2 if is_complex else (sums + mirrored) / 2


class Products:
    """One matrix, the sum over k of ``y[unknown[k]] * coefficient[k] * z[row[k]]ᴴ z[column[k]]``.

    Each term has rank one, so the Newton matrix is a Hadamard product and costs no more than z.
    """

    def __init__(self, z: Array, unknown: Array, row: Array, column: Array, coefficient: Array):
        self._z, self._unknown, self._row, self._column = z, unknown, row, column
        self._left, self._right = z[row].conj().T * coefficient, z[column]
        self._coefficient, self._pairs = coefficient, np.ix_(column, row)
        incidence = np.eye(unknown.max() + 1)[unknown]
        self._incidence = csr_array(incidence) if len(unknown) > _MANY_TERMS else incidence

    def at(self, y: Array) -> Array:
        return ((self._left * y[self._unknown]) @ self._right)[None]

    def add_traces(self, total: Array, W: Array) -> None:
        entries = np.einsum("ej,je->e", self._right @ W[0], self._left).real
        total += np.bincount(self._unknown, entries, len(total))

    def add_newton(self, H: Array, left: Array, right: Array) -> None:
        first, second = (
            (half @ half.conj().T)[self._pairs] * self._coefficient
            for half in (self._z @ left[0].conj().T, self._z @ right[0])
        )
        count = self._incidence.shape[1]
        H[:count, :count] += self._incidence.T @ (first * second.T).real @ self._incidence


@dataclass(frozen=True)
class Solution:
    """Every matrix at y exceeds `margin` times the identity.

    `bound` estimates the greatest margin from above. It is certain only once X is dual feasible.
    """

    y: Array
    margin: float
    bound: float
    converged: bool
    #: The dual variables of the cones: the directions in which they bind.
    duals: list[Array]

    @property
    def estimate(self) -> float:
        """The best guess at the greatest margin, which is positive only if y has a margin."""
        if self.margin > 0:
            return (self.margin + self.bound) / 2 if self.converged else self.margin
        return min((self.margin + self.bound) / 2, 0.0) if self.converged else min(self.bound, 0.0)


def maximise_margin(
    cones: Sequence[Cones], normal: Array, accuracy: float, start: Array | None = None
) -> Solution:
    """Maximise the least eigenvalue over `cones`, with ``normal @ y = 1``, to a relative accuracy.

    A loose `accuracy` stops near the central path, where y is well inside every cone.
    """
    y = normal / (normal @ normal) if start is None else start / (normal @ start)
    values = [each.at(y) for each in cones]
    spectra = np.concatenate([eigenvalues(value).ravel() for value in values])
    margin = spectra.min() - np.abs(spectra).mean()
    Z = [_shifted(value, margin) for value in values]
    X = [np.linalg.inv(z) / (1 / (spectra - margin)).sum() for z in Z]
    if len(spectra) > _MANY_ROWS and start is not None and not np.iscomplexobj(values[0]):
        X = [x * len(spectra) for x in X]
    # `violation` is the fraction that is left of the start's violation of the dual equalities.
    violation, gap, converged = 1.0, np.inf, False
    for _ in range(_MOST_ITERATIONS):
        heed_deadline()
        gap = _inner(X, Z) + violation * np.abs(spectra).mean()
        if converged := gap <= max(accuracy * min(abs(margin), abs(margin + gap)), _FINEST):
            break
        try:
            newton = _NewtonSystem(cones, X, Z, normal)
            _, dX, dZ, (X_length, Z_length) = newton.step([])
            gap_ratio = _inner(_moved(X, dX, X_length), _moved(Z, dZ, Z_length)) / _inner(X, Z)
            target = max(gap_ratio, 1 - _STEP_FRACTION) ** 2 * _inner(X, Z) / len(spectra)
            targets = [
                (target * np.eye(dx.shape[1]) - dx @ dz) @ inverse
                for dx, dz, inverse in zip(dX, dZ, newton.inverses, strict=True)
            ]
            change, dX, dZ, (X_length, Z_length) = newton.step(targets)
        except np.linalg.LinAlgError:
            break
        X, Z = _moved(X, dX, X_length), _moved(Z, dZ, Z_length)
        y, margin = y + Z_length * change[:-1], margin + Z_length * change[-1]
        violation *= 1 - X_length
    return Solution(y, float(margin), float(margin + gap), bool(converged), X)


class _NewtonSystem:
    """The Newton system in (y, margin), factored once for the predictor and the corrector."""

    def __init__(self, cones: Sequence[Cones], X: list[Array], Z: list[Array], normal: Array):
        self._cones, self._X = cones, X
        roots = [_root(x) for x in X]
        self._inverse_roots = [_inverse(root) for root in roots], [_inverse(_root(z)) for z in Z]
        self.inverses = [adjoint(root) @ root for root in self._inverse_roots[1]]
        self._normal = np.append(normal, 0)
        H = np.zeros((len(normal) + 1,) * 2)
        for each, left, right in zip(cones, self._inverse_roots[1], roots, strict=True):
            each.add_newton(H, left, right)
        H[-1] = H[:, -1] = -self._traces([*map(np.matmul, X, self.inverses)])
        self._scale = 1 / np.sqrt(np.where(np.diag(H) > 0, np.diag(H), 1))
        H *= np.outer(self._scale, self._scale)
        for ridge in _RIDGES:
            self._factor, failed = dpotrf(H + ridge * np.eye(len(H)), clean=False)
            if not failed:
                break
        else:
            raise np.linalg.LinAlgError
        self._solved_normal = self._solve(self._normal)

    def _solve(self, right: Array) -> Array:
        return self._scale * dpotrs(self._factor, self._scale * right)[0]

    def _traces(self, matrices: list[Array]) -> Array:
        """Return the traces against each unknown's term, and last against the margin's."""
        total = np.zeros(len(self._normal))
        for each, W in zip(self._cones, matrices, strict=True):
            each.add_traces(total[:-1], W)
            total[-1] -= np.einsum("kii->", W).real
        return total

    def step(self, targets: list[Array]) -> tuple[Array, list[Array], list[Array], list[float]]:
        """Return the changes in (y, margin), X and Z, and the step lengths for X and for Z.

        The predictor has no `targets`. The corrector's are the centring and second-order terms.
        """
        right = self._traces(targets) if targets else np.zeros(len(self._normal))
        right[-1] += 1
        change = self._solve(right)
        along = self._solved_normal  # Projecting along this holds ``normal @ y`` at 1.
        change -= along * (self._normal @ change) / (self._normal @ along)
        if not np.isfinite(change).all():
            raise np.linalg.LinAlgError
        dZ = [_shifted(each.at(change[:-1]), change[-1]) for each in self._cones]
        dX = []
        for index, (x, dz, inverse) in enumerate(zip(self._X, dZ, self.inverses, strict=True)):
            unsymmetric = (targets[index] if targets else 0) - x @ dz @ inverse
            dX.append((unsymmetric + adjoint(unsymmetric)) / 2 - x)
        return change, dX, dZ, list(map(_step_length, self._inverse_roots, (dX, dZ)))


def _shifted(matrices: Array, margin: float) -> Array:
    return matrices - margin * np.eye(matrices.shape[1])


def _step_length(inverse_roots: list[Array], changes: list[Array]) -> float:
    scaled = (u @ change @ adjoint(u) for u, change in zip(inverse_roots, changes, strict=True))
    decrease = -min(eigenvalues(matrices).min() for matrices in scaled)
    return _STEP_FRACTION / max(decrease, _STEP_FRACTION)


def _moved(points: list[Array], changes: list[Array], length: float) -> list[Array]:
    return [point + length * change for point, change in zip(points, changes, strict=True)]


def _inner(first: list[Array], second: list[Array]) -> float:
    return float(sum(np.vdot(a, b).real for a, b in zip(first, second, strict=True)))


# The next three treat 1×1 matrices apart: they come by the hundred, and each would call LAPACK.
def eigenvalues(matrices: Array) -> Array:
    return matrices.real if matrices.shape[1] == 1 else np.linalg.eigvalsh(matrices)


def _root(matrices: Array) -> Array:
    return np.sqrt(matrices) if matrices.shape[1] == 1 else np.linalg.cholesky(matrices)


def _inverse(matrices: Array) -> Array:
    return 1 / matrices if matrices.shape[1] == 1 else np.linalg.inv(matrices)
