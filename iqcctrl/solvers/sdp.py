"""Strict feasibility of homogeneous LMIs, to more digits than the solver has."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dgeqp3, dorgqr, dtrtrs

from .._support.arguments import Array
from .backends import Backend, Conic, packing

# Margins below this are within the solver's own error.
_RESOLUTION = 1e-7
# Each refinement gains up to five digits, and two reach those of floats.
_REFINEMENTS, _STRONGEST_ZOOM = 2, 1e-5
# A refinement magnifies eigenvalues up to this many times the one that failed.
_ZOOM_REACH = 10
# How far the mean eigenvalue may exceed the normalisation, and the slack that shows it is not held.
_CAP, _CAP_SLACK = 30, 0.1
# A margin is real above the rounding of a sum of products, both as magnified and as it was.
_ROUNDING_MAGNIFIED, _ROUNDING = 1e-11, 1e-15
# A unit column that adds less than this to the others' span is a combination of them.
_DEPENDENT = 1e-13
# Columns of workspace at which LAPACK's blocked routines reach full speed.
_WORKSPACE = 64
# Above this many variables, sparsity is worth more than an orthogonal basis.
_DENSE_LIMIT = 1300


@dataclass(frozen=True)
class Point:
    """The most interior point found, and the least eigenvalue over all constraints."""

    y: Array | None
    margin: float
    reliable: bool


def widest_point(
    stacks: list[Array], backend: Backend, anchors: int = 1, normal: Array | None = None
) -> Point:
    """Find y that makes every matrix in ``stack @ y`` as positive definite as possible.

    Each stack is shaped (matrices, size, size, variables), and may be complex. The mean eigenvalue
    of the first `anchors` matrices of the first stack is held at 1; or, given `normal`, is
    kept modest while ``normal @ y`` is held at 1. When the margin is too small to call, the
    problem is solved again in coordinates that magnify the tight directions.
    """
    stacks = [_real(stack) for stack in stacks if stack.size]
    if not stacks or not all(np.isfinite(stack).all() for stack in stacks):
        return Point(None, -1.0, not stacks)
    zoom, estimate = 1.0, 0.0
    if normal is not None and normal.any():
        room = _CAP * normal - _mean_eigenvalue(stacks[0][:anchors])
        y, claimed, converged = _solve([*stacks, room[None, None, None]], normal, backend, False)
        if y is not None and _least(stacks, y) > _RESOLUTION:
            return Point(y, claimed, True)
        if y is not None and converged and claimed < -_RESOLUTION:
            if room @ y > _CAP_SLACK:
                return Point(None, claimed, True)
            estimate = claimed  # the cap may be what made it fail
    for attempt in range(_REFINEMENTS + 1):
        mean = _mean_eigenvalue(stacks[0][:anchors])
        y, claimed, converged = _solve(stacks, mean, backend, orthogonal=attempt > 0)
        if y is None:
            return Point(None, estimate if attempt else -1.0, converged or attempt > 0)
        least = _least(stacks, y)
        if least > max(_ROUNDING_MAGNIFIED, _ROUNDING / zoom):
            return Point(y, max(least, claimed) * zoom, True)
        if converged and claimed < -_RESOLUTION:
            return Point(None, estimate or claimed * zoom, True)
        floor = min(max(_ZOOM_REACH * abs(least), _STRONGEST_ZOOM), 1.0)
        stacks, zoom = [_magnified(stack, y, floor) for stack in stacks], zoom * floor
    return Point(None, estimate, converged)


def _mean_eigenvalue(stack: Array) -> Array:
    return np.einsum("biik->k", stack) / (len(stack) * stack.shape[1])


def _least(stacks: list[Array], y: Array) -> float:
    return min(least_eigenvalue(stack @ y) for stack in stacks)


def least_eigenvalue(matrices: Array) -> float:
    return float((matrices.real if matrices.shape[1] == 1 else np.linalg.eigvalsh(matrices)).min())


def _magnified(stack: Array, y: Array, floor: float) -> Array:
    """Apply the congruence that takes the matrices at y, raised to `floor`, to the identity."""
    values, vectors = np.linalg.eigh(stack @ y)
    basis = vectors / np.sqrt(np.maximum(values, 0) + floor)[:, None]
    moved = basis.transpose(0, 2, 1)[:, None] @ stack.transpose(0, 3, 1, 2) @ basis[:, None]
    return moved.transpose(0, 2, 3, 1)


def _real(stack: Array) -> Array:
    if not np.iscomplexobj(stack) or stack.shape[1] == 1:
        return stack.real
    top, bottom = (stack.real, -stack.imag), (stack.imag, stack.real)
    return np.concatenate([np.concatenate(half, axis=2) for half in (top, bottom)], axis=1)


def _solve(
    stacks: list[Array], normal: Array, backend: Backend, orthogonal: bool
) -> tuple[Array | None, float, bool]:
    """Return y, the margin that the solver claims for it, and whether it converged."""
    count = stacks[0].shape[3]
    pieces, diagonals, sizes = [], [], []
    for stack in sorted(stacks, key=lambda stack: stack.shape[1]):
        rows, columns, weights = packing(stack.shape[1])
        pieces.append((stack[:, rows, columns] * weights[:, None]).reshape(-1, count))
        diagonals.append(np.broadcast_to(rows == columns, (len(stack), len(rows))).ravel())
        sizes += [stack.shape[1]] * len(stack)
    matrix = np.concatenate(pieces)
    lengths = np.linalg.norm(matrix, axis=0)
    used = np.flatnonzero(lengths > 0)
    if not normal.any():
        return None, -1.0, True
    matrix, normal, triangle = matrix[:, used] / lengths[used], normal[used] / lengths[used], None
    if orthogonal or count <= _DENSE_LIMIT:
        # LAPACK directly: SciPy's wrappers cost more than a small problem does.
        factors, order, reflections, _, _ = dgeqp3(matrix, lwork=_WORKSPACE * (len(used) + 1))
        rank = int((np.abs(np.diag(factors)) > _DEPENDENT).sum())
        matrix = dorgqr(factors[:, :rank], reflections[:rank], lwork=_WORKSPACE * rank)[0]
        triangle, order = factors[:rank, :rank], order[:rank] - 1
        used, normal = used[order], dtrtrs(triangle, normal[order], trans=1)[0]
    rows = np.column_stack([matrix, -1.0 * np.concatenate(diagonals)])
    conic = Conic(rows, np.append(normal, 0), sizes.count(1), [size for size in sizes if size > 1])
    answer, converged = backend(conic)
    if answer is None or not np.isfinite(answer).all() or not answer[:-1] @ normal > 1 / 2:
        return None, -1.0, False
    y = np.zeros(count)
    y[used] = answer[:-1] if triangle is None else dtrtrs(triangle, answer[:-1])[0]
    y[used] /= lengths[used]
    return y, float(answer[-1]), converged
