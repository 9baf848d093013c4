"""State coordinates in which floats describe a plant well, however it was realised.

A stiff plant is split into blocks of like speed (Bavely and Stewart, 1979), and each block is
balanced by its Gramians (Moore, 1981).

Floats only suggest each change of basis. It is applied in high precision, so that the plant stays
the one that the user gave, and is rounded last, when its time scales lie in separate blocks.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from flint import arb_mat
from scipy.linalg import (
    block_diag,
    matrix_balance,
    schur,
    solve_continuous_lyapunov,
    solve_sylvester,
)

from .._support.arguments import Array, Matrices
from .._support.interruptible import interruptible
from .._support.precision import bits
from .._support.products import EPS, split_product
from .._support.wide import BITS, MOST_WIDE, narrow, wide
from ..lti.cayley import cayley
from ..lti.connect import close_gain_in_flint
from ..lti.contour import Contour
from ..lti.response import Response

# An eigenvalue errs by EPS times the largest entry. Past this ratio that is 1e-10 of the slowest.
_STIFF = 1e6
# The span of speeds within one block, once a stiff plant is split.
_BLOCK_SPAN = 1e4
# A pole this much slower than the fastest is an integrator, which has no time scale to condition.
_INTEGRATING = EPS**1.5
# Entries this many times the largest pole show a matrix to be far from normal.
_NON_NORMAL = 100
# Each round gains up to 16 digits, so a step that needs more rounds than this is not converging.
_ROUNDS = 5
# A balancing basis this close to orthogonal leaves nothing for another round to gain.
_BALANCED = 300
# Hidden states get this fraction of the Gramians, so that a balancing basis exists.
_HIDDEN = 1e-10
# Floats resolve a Gramian's eigenvalues only down to this fraction of the largest.
_RESOLVED = 1e-13
# How much the inputs and outputs weigh against A in a diagonal scaling.
_CHANNEL_WEIGHT = 1e-2
# Frequencies at which the size of the states is probed: about one a decade on a stiff plant.
_PROBES = 14
# A block that the inputs hardly move is sized to change the outputs by this many times the gain,
# so that the rounding of its coordinates stays below what the proof reserves for it.
_LEAST_EFFECT = 1e3


@dataclass(frozen=True, eq=False)
class Conditioned:
    """A plant whose state is ``correction @ coordinates @ x``."""

    response: Response
    coordinates: Array
    #: Nearly the identity: what rounding `coordinates` to floats has lost.
    correction: Array


class _Realisation:
    """A, B, C and the coordinates so far: as balls where the size allows, and else as floats."""

    def __init__(self, A: Any, B: Any, C: Any, coordinates: Any) -> None:
        self._held, self._is_wide = (A, B, C, coordinates), isinstance(A, arb_mat)

    @cached_property
    def floats(self) -> list[Array]:
        return [narrow(matrix) if self._is_wide else matrix for matrix in self._held]

    def changed(self, basis: Array, start: int = 0) -> "_Realisation":
        """Return the system with the columns of `basis` for its states from `start` on."""
        A, B, C, W = self._held
        rest = len(self.floats[0]) - start - len(basis)
        basis = block_diag(np.eye(start), basis, np.eye(rest))
        if not self._is_wide:
            AT, CT = (split_product(matrix, basis)[0] for matrix in (A, C))
            A, B, W = np.hsplit(np.linalg.solve(basis, np.c_[AT, B, W]), [len(A), -len(A)])
            return _Realisation(A, B, CT, W)
        with bits(BITS):
            T = wide(basis)
            inverse = _inverse(T)
            return _Realisation(
                *(m.mid() for m in (inverse * (A * T), inverse * B, C * T, inverse * W))
            )

    def correction(self) -> Array:
        if not self._is_wide:
            return np.eye(len(self.floats[0]))
        with bits(BITS):
            return narrow(self._held[3] * _inverse(wide(self.floats[3])))


def _inverse(matrix: arb_mat) -> arb_mat:
    try:
        return matrix.solve(wide(np.eye(matrix.nrows())), algorithm="approx")
    except ZeroDivisionError:
        raise np.linalg.LinAlgError("the basis is singular") from None


def condition(
    closed: Matrices,
    plant: Matrices,
    gain: Array,
    discrete: bool,
    units: Callable[[Response], tuple[Array, Array]],
) -> Conditioned:
    """Return `closed`, which is `plant` with `gain` fed back, in coordinates that suit floats.

    `units` gives the natural sizes of the inputs and outputs of a response.
    """
    A, B, C, D = closed
    scale = diagonal_balance(A, B, C)
    response = Response(A * scale / scale[:, None], B / scale[:, None], C * scale, D)
    plain = Conditioned(response, np.diag(1 / scale), np.eye(len(A)))
    stiff = not discrete and _is_stiff(response.A, response.poles)
    easy = response.modal or (
        len(A) == 2 and not _is_far_from_normal(response.A, response.poles, discrete)
    )
    if len(A) < 2 or (easy and not stiff):
        return plain
    try:
        if stiff:
            scale = scale * _state_scales(response, units(response)[0])
        system, edges = _closed_precisely(closed, plant, gain).changed(np.diag(scale)), [0]
        while edges[-1] < len(A):
            system = _nearly_normal(system, edges[-1], discrete)
            split = None if discrete else _split_off_fastest(system, edges[-1])
            system, edge = split or (system, len(A))
            edges.append(edge)
        blocks = [slice(*pair) for pair in pairwise(edges)]
        response = _response(system, blocks, D)
        if stiff and np.abs(response.poles).min() < _INTEGRATING * np.abs(response.poles).max():
            return plain
        sizes = units(response)
        for own in blocks:
            system = _balanced(system, own, discrete, sizes)
        system = _scale_blocks(system, blocks, sizes) if len(blocks) > 1 else system
        return Conditioned(_response(system, blocks, D), system.floats[3], system.correction())
    except (np.linalg.LinAlgError, ValueError):  # the check is sound in any coordinates
        return plain


def _state_scales(response: Response, units: Array) -> Array:
    """Return how far the inputs move each state, in powers of two.

    Balancing A alone magnifies couplings that are mere rounding, as a computed controller has.
    """
    A, speeds = response.A, np.abs(response.poles)
    low = max(speeds.min(), EPS * speeds.max()) or 1.0
    # Off both axes, where no pole is likely; each is solved afresh, as the poles may be wrong.
    points = np.exp(1j) * np.geomspace(low, max(speeds.max(), low), _PROBES)
    moved = [np.linalg.solve(s * np.eye(len(A)) - A, response.B * units) for s in points]
    sizes = np.abs(moved).max(axis=(0, 2), initial=0.0)
    if not sizes.any():
        return np.ones(len(A))
    return np.exp2(np.round(np.log2(np.where(sizes > 0, sizes, sizes[sizes > 0].min()))))


def _response(system: _Realisation, blocks: list[slice], D: Array) -> Response:
    A, B, C, _ = system.floats
    return Response(block_diag(*(A[own, own] for own in blocks)), B, C, D)


def _closed_precisely(closed: Matrices, plant: Matrices, gain: Array) -> _Realisation:
    """Close the loop again without rounding, as a high gain cancels much of the plant."""
    identity = np.eye(len(closed[0]))
    if len(identity) > MOST_WIDE:
        return _Realisation(*closed[:3], identity)
    with bits(BITS):
        A, B, C, _ = close_gain_in_flint(plant, gain, wide)
        return _Realisation(A, B, C, wide(identity))


def _is_stiff(A: Array, poles: Array) -> bool:
    return bool(np.abs(A).max(initial=0.0) > _STIFF * np.abs(poles).min(initial=np.inf))


def _is_far_from_normal(A: Array, poles: Array, discrete: bool) -> bool:
    return bool(np.abs(A).max() > _NON_NORMAL * np.abs(poles).max(initial=float(discrete)) > 0)


def _nearly_normal(system: _Realisation, start: int, discrete: bool) -> _Realisation:
    """Take the states from `start` on to a scaled Schur form, whose poles floats can read."""
    for _ in range(_ROUNDS):
        A, B, C, _ = system.floats
        A, B, C = A[start:, start:], B[start:], C[:, start:]
        poles = interruptible(len(A), np.linalg.eigvals, A)
        if not _is_far_from_normal(A, poles, discrete):
            break
        triangle, rotation = interruptible(len(A), schur, A)
        speed = np.abs(poles).max(initial=float(discrete))
        scale = diagonal_balance(triangle, rotation.T @ B, C @ rotation, speed)
        system = system.changed(rotation * scale, start)
    return system


def _split_off_fastest(system: _Realisation, start: int) -> tuple[_Realisation, int] | None:
    """Decouple the fastest poles of the states from `start` on; return where the rest begin."""
    A = system.floats[0][start:, start:]
    speeds = np.sort(np.abs(interruptible(len(A), np.linalg.eigvals, A)))[::-1]
    within = int((speeds * _BLOCK_SPAN > speeds[0]).sum())
    if within in (0, len(A)):
        return None
    # Floats do not resolve the slow poles, so those count as no slower than a block's span.
    speeds = np.maximum(speeds, speeds[0] / _BLOCK_SPAN**2)
    count = 1 + int(np.argmax(speeds[:within] / speeds[1 : within + 1]))
    cut = np.sqrt(speeds[count - 1] * speeds[count])
    _, rotation, found = schur(A, sort=lambda re, im: np.hypot(re, im) > cut)
    if found != count:
        return None
    system, fast, slow = system.changed(rotation, start), np.s_[:count], np.s_[count:]
    # Newton's method finds the fast invariant subspace, and then the slow one.
    for rows, columns in ((slow, fast), (fast, slow)):
        for _ in range(_ROUNDS):
            A = system.floats[0][start:, start:]
            step = np.eye(len(A))
            step[rows, columns] = solve_sylvester(
                A[rows, rows], -A[columns, columns], -A[rows, columns]
            )
            system = system.changed(step, start)
            if np.abs(step[rows, columns]).max() < EPS:
                break
        else:
            return None
    return system, start + count


def _block(
    system: _Realisation, own: slice, units: tuple[Array, Array]
) -> tuple[Array, Array, Array]:
    A, B, C, _ = system.floats
    return A[own, own], B[own] * units[0], C[:, own] / np.where(units[1], units[1], 1)[:, None]


def _balanced(
    system: _Realisation, own: slice, discrete: bool, units: tuple[Array, Array]
) -> _Realisation:
    """Balance one block by its Gramians, unless its modes are well separated as they are."""
    A, B, C = _block(system, own, units)
    response = Response(A, B, C, np.zeros((len(C), B.shape[1])))
    if response.modal or not Contour(discrete).encloses(response.poles):
        return system
    # Hidden states get their size once, or each round would magnify them anew.
    drive, sense = (_with_all_states(matrix) for matrix in (B, C.T))
    for _ in range(_ROUNDS):
        if (basis := _gramian_basis(system.floats[0][own, own], drive, sense, discrete)) is None:
            break
        system, inverse = system.changed(basis, own.start), np.linalg.inv(basis)
        drive, sense = inverse @ drive, basis.T @ sense
        if np.linalg.norm(basis, axis=0).max() * np.linalg.norm(inverse, axis=1).max() < _BALANCED:
            break
    return system


def _with_all_states(channels: Array) -> Array:
    size = np.linalg.norm(channels) or 1.0
    return np.c_[channels / size, np.sqrt(_HIDDEN) * np.eye(len(channels))]


def _scale_blocks(
    system: _Realisation, blocks: list[slice], units: tuple[Array, Array]
) -> _Realisation:
    """Scale each block so that the inputs move it by one unit, or less if it is nearly hidden."""
    parts = [_block(system, own, units) for own in blocks]
    moved = np.array([np.abs(B).max(initial=0.0) / (np.abs(A).max() or 1.0) for A, B, _ in parts])
    seen = np.array([np.abs(C).max(initial=0.0) for _, _, C in parts])
    if not (moved * seen).any():
        return system
    least = np.minimum(_LEAST_EFFECT * (moved * seen).max() / seen, moved.max())
    sizes = np.exp2(np.round(np.log2(np.maximum(moved, least))))
    return system.changed(np.diag(np.repeat(sizes, [len(A) for A, _, _ in parts])))


def _gramian_basis(A: Array, drive: Array, sense: Array, discrete: bool) -> Array | None:
    """Return a balancing basis. Unlike Slycot's ab09ad it keeps the hidden states."""
    if discrete:  # the Cayley transform has the same Gramians
        A, drive, C, _ = cayley((A, drive, sense.T, np.zeros((sense.shape[1], drive.shape[1]))))
        sense = C.T
    factors = []
    for dynamics, source in ((A, drive @ drive.T), (A.T, sense @ sense.T)):
        gramian = interruptible(2 * len(A), solve_continuous_lyapunov, dynamics, -source)
        if not np.isfinite(gramian).all():
            return None
        sizes, directions = np.linalg.eigh((gramian + gramian.T) / 2)
        if not sizes[-1] > 0:
            return None
        factors.append(directions * np.sqrt(np.maximum(sizes / sizes[-1], _RESOLVED)))
    _, hankel, right = np.linalg.svd(factors[1].T @ factors[0])
    return factors[0] @ right.T / np.sqrt(hankel / hankel[0])


def _balancing_scale(matrix: Array) -> Array:
    return matrix_balance(matrix, permute=False, separate=True)[1][0]


def diagonal_balance(A: Array, B: Array, C: Array, speed: float = 0) -> Array:
    """Return powers of two that even out the rows and columns of the state.

    Slycot's tb01id does this too, but its answer depends on the units of each channel.
    """
    if len(A) < 2:
        return np.ones(len(A))

    def weights(matrix: Array) -> Array:
        sizes = np.abs(matrix).max(axis=0, initial=0.0)
        return (np.abs(matrix) / np.where(sizes > 0, sizes, 1)).sum(axis=1)

    scale = _balancing_scale(A)
    A = A * scale / scale[:, None]
    # A alone says nothing about states that it does not couple both ways.
    size = speed or _CHANNEL_WEIGHT * (np.abs(A).max() or 1.0)
    into, out = size * weights(B / scale[:, None]), size * weights((C * scale).T)
    bordered = np.block([[A - np.diag(np.diag(A)), into[:, None]], [out, 0]])
    return scale * _balancing_scale(bordered)[:-1]
