"""An interior-point method for many Hermitian LMIs in few unknowns.

Clarabel factors a sparse matrix with a row for each entry of each cone, and takes complex cones as
real ones of twice the side. This factors only the Newton matrix of the unknowns, and builds it from
the cones' structure; docs/performance.md has the measurements. It is Mehrotra's predictor and
corrector on the direction of Helmberg, Kojima and Monteiro.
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

# It converges in 10 to 25 iterations if it does at all.
_MOST_ITERATIONS = 60
# The fraction of the way to the cone's boundary that a step may go.
_STEP = 0.92
# Margins are not resolved below this, as in Clarabel's settings.
_FINEST = 1e-9
# With more rows than this, dual variables whose traces add up to 1 start too far below the few that
# bind, and the method runs away; so each starts at about 1.
_MANY_ROWS = 150
# Added to the Newton matrix's unit diagonal, in turn, until it factors.
_RIDGES = (1e-14, 1e-11, 1e-8)
# Up to this side, a cone's own matrix on all its entries costs less than the unknowns' terms.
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
    """Terms shaped (count, size, size, unknowns); by default in the leading unknowns.

    Or `own` gives each matrix's unknowns, of which the first `shared` are the leading ones.
    """

    def __init__(self, stack: Array, own: Array | None = None, shared: int = 0) -> None:
        stack = stack.real if stack.shape[1] == 1 else stack
        self._own, self._shared, self._complex = own, shared, np.iscomplexobj(stack)
        self._size, count, unknowns = stack.shape[1], len(stack), stack.shape[3]
        self._packed = np.ascontiguousarray(packed(stack).reshape(count, -1, unknowns))
        # With more unknowns than entries it is cheaper to move a basis of the matrices.
        self._by_basis = self._size**2 < unknowns and self._size <= _SHORT_SIDE
        if self._by_basis:
            stack = unpacked(
                np.eye(self._size**2).reshape(1, self._size, self._size, -1), self._complex
            )
        self._terms = np.ascontiguousarray(stack.transpose(0, 1, 3, 2))

    def at(self, y: Array) -> Array:
        own = y[: self._packed.shape[2], None] if self._own is None else y[self._own][:, :, None]
        return unpacked((self._packed @ own).reshape(-1, self._size, self._size), self._complex)

    def add_traces(self, total: Array, W: Array) -> None:
        found = (packed(W + adjoint(W)).reshape(len(W), 1, -1) @ self._packed)[:, 0] / 2
        if self._own is None:
            total[: found.shape[1]] += found.sum(axis=0)
        else:
            np.add.at(total, self._own, found)

    def _rows(self, left: Array, right: Array) -> Array:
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
        rows, shared, own = self._rows(left, right), self._shared, self._own
        if own is None:
            rows = rows.reshape(-1, rows.shape[2])
            H[: rows.shape[1], : rows.shape[1]] += rows.T @ rows
            return
        gram = rows.transpose(0, 2, 1) @ rows
        H[:shared, :shared] += gram[:, :shared, :shared].sum(axis=0)
        np.add.at(H, (own[:, :, None], own[:, None, shared:]), gram[:, :, shared:])
        np.add.at(H, (own[:, shared:, None], own[:, None, :shared]), gram[:, shared:, :shared])


def packed(matrices: Array) -> Array:
    """Return Hermitian matrices as the sum of their two parts, which keeps inner products."""
    return matrices.real + matrices.imag if np.iscomplexobj(matrices) else matrices


def unpacked(sums: Array, is_complex: bool) -> Array:
    """Undo `packed` on the second and third axes."""
    mirrored = sums.swapaxes(1, 2)
    return (sums * (1 + 1j) + mirrored * (1 - 1j)) / 2 if is_complex else (sums + mirrored) / 2


class Products:
    """One matrix, the sum of ``y[unknown] * coefficient * z[row]* z[column]`` over some entries.

    Each entry has rank one, so the Newton matrix is a Hadamard product and costs no more than z.
    """

    def __init__(self, z: Array, unknown: Array, row: Array, column: Array, coefficient: Array):
        self._z, self._unknown, self._row, self._column = z, unknown, row, column
        self._left, self._right = z[row].conj().T * coefficient, z[column]
        self._coefficient, self._pairs = coefficient, np.ix_(column, row)
        spread = np.eye(unknown.max() + 1)[unknown]
        self._spread = csr_array(spread) if len(unknown) > _MANY_TERMS else spread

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
        count = self._spread.shape[1]
        H[:count, :count] += self._spread.T @ (first * second.T).real @ self._spread


@dataclass(frozen=True)
class Solution:
    """Every matrix at y exceeds `margin` times the identity, and no y reaches more than `bound`."""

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
    identities = [np.eye(value.shape[1]) for value in values]
    spectra = np.concatenate([_eigenvalues(value).ravel() for value in values])
    margin = spectra.min() - np.abs(spectra).mean()
    Z = [value - margin * one for value, one in zip(values, identities, strict=True)]
    X = [np.linalg.inv(z) / (1 / (spectra - margin)).sum() for z in Z]
    if len(spectra) > _MANY_ROWS and start is not None and not np.iscomplexobj(values[0]):
        X = [x * len(spectra) for x in X]
    # What is left of the start's violation of the dual equalities.
    violation, gap, converged = 1.0, np.inf, False
    for _ in range(_MOST_ITERATIONS):
        heed_deadline()
        gap = _inner(X, Z) + violation * np.abs(spectra).mean()
        if converged := gap <= max(accuracy * min(abs(margin), abs(margin + gap)), _FINEST):
            break
        try:
            newton = _NewtonSystem(cones, identities, X, Z, normal)
            _, dX, dZ, (primal, dual) = newton.step()
            reached = _inner(_moved(X, dX, primal), _moved(Z, dZ, dual)) / _inner(X, Z)
            target = max(reached, 1 - _STEP) ** 2 * _inner(X, Z) / len(spectra)
            targets = [
                (target * one - dx @ dz) @ inverse
                for one, dx, dz, inverse in zip(identities, dX, dZ, newton.inverses, strict=True)
            ]
            change, dX, dZ, (primal, dual) = newton.step(targets)
        except np.linalg.LinAlgError:
            break
        X, Z = _moved(X, dX, primal), _moved(Z, dZ, dual)
        y, margin = y + dual * change[:-1], margin + dual * change[-1]
        violation *= 1 - primal
    return Solution(y, float(margin), float(margin + gap), bool(converged), X)


class _NewtonSystem:
    """The Newton system at one point, factored once for the predictor and the corrector."""

    def __init__(
        self,
        cones: Sequence[Cones],
        identities: list[Array],
        X: list[Array],
        Z: list[Array],
        normal: Array,
    ) -> None:
        self._cones, self._identities, self._X = cones, identities, X
        roots = [_root(x) for x in X]
        self._inverse_roots = [_inverse(root) for root in roots], [_inverse(_root(z)) for z in Z]
        self.inverses = [
            adjoint(inverse_root) @ inverse_root for inverse_root in self._inverse_roots[1]
        ]
        self._normal = np.append(normal, 0)
        H = np.zeros((len(normal) + 1,) * 2)
        for each, left, right in zip(cones, self._inverse_roots[1], roots, strict=True):
            each.add_newton(H, left, right)
        H[-1] = H[:, -1] = -self._traces([x @ z for x, z in zip(X, self.inverses, strict=True)])
        self._scale = 1 / np.sqrt(np.where(np.diag(H) > 0, np.diag(H), 1))
        H *= np.outer(self._scale, self._scale)
        for ridge in _RIDGES:
            self._factor, failed = dpotrf(H + ridge * np.eye(len(H)), clean=False)
            if not failed:
                break
        else:
            raise np.linalg.LinAlgError
        self._along = self._solve(self._normal)

    def _solve(self, right: Array) -> Array:
        return self._scale * dpotrs(self._factor, self._scale * right)[0]

    def _traces(self, matrices: list[Array]) -> Array:
        """Return the traces against each unknown's term, and last against the margin's."""
        total = np.zeros(len(self._normal))
        for each, W in zip(self._cones, matrices, strict=True):
            each.add_traces(total[:-1], W)
            total[-1] -= np.einsum("kii->", W).real
        return total

    def step(
        self, targets: list[Array] | None = None
    ) -> tuple[Array, list[Array], list[Array], list[float]]:
        """Return the change in (y, margin), in X and in Z, and how far each of those may go."""
        right = np.zeros(len(self._normal)) if targets is None else self._traces(targets)
        right[-1] += 1
        change = self._solve(right)
        change -= self._along * (self._normal @ change) / (self._normal @ self._along)
        if not np.isfinite(change).all():
            raise np.linalg.LinAlgError
        dZ = [
            each.at(change[:-1]) - change[-1] * one
            for each, one in zip(self._cones, self._identities, strict=True)
        ]
        dX = []
        for index, (x, dz, inverse) in enumerate(zip(self._X, dZ, self.inverses, strict=True)):
            whole = (targets[index] if targets else 0) - x @ dz @ inverse
            dX.append((whole + adjoint(whole)) / 2 - x)
        return change, dX, dZ, list(map(_length, self._inverse_roots, (dX, dZ)))


def _length(inverse_roots: list[Array], changes: list[Array]) -> float:
    scaled = (u @ change @ adjoint(u) for u, change in zip(inverse_roots, changes, strict=True))
    fall = -min(_eigenvalues(matrices).min() for matrices in scaled)
    return _STEP / max(fall, _STEP)


def _moved(points: list[Array], changes: list[Array], length: float) -> list[Array]:
    return [point + length * change for point, change in zip(points, changes, strict=True)]


def _inner(first: list[Array], second: list[Array]) -> float:
    return float(sum(np.vdot(a, b).real for a, b in zip(first, second, strict=True)))


# Scalar cones come by the hundred, and LAPACK would be called for each.
def _eigenvalues(matrices: Array) -> Array:
    return matrices.real if matrices.shape[1] == 1 else np.linalg.eigvalsh(matrices)


def _root(matrices: Array) -> Array:
    return np.sqrt(matrices) if matrices.shape[1] == 1 else np.linalg.cholesky(matrices)


def _inverse(matrices: Array) -> Array:
    return 1 / matrices if matrices.shape[1] == 1 else np.linalg.inv(matrices)
