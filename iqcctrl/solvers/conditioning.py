"""State coordinates in which floats describe a plant well, however it was realised.

A stiff plant is split into diagonal blocks of like *speed*, which is the modulus of a pole (Bavely
and Stewart, 1979). A stable block whose eigenvectors are ill-conditioned is balanced by its
Gramians (Moore, 1981).

Floats only suggest each change of basis. Up to `MOST_WIDE` states it is applied in high precision,
so that the plant stays the user's, and is rounded last, when its time scales are separate.
"""

from collections.abc import Callable
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from flint import arb_mat
from scipy.linalg import block_diag, matrix_balance, schur, solve_sylvester

from .._support.arguments import Array, Matrices
from .._support.interruptible import interruptible
from .._support.precision import bits
from .._support.products import EPS, split_product
from .._support.wide import BITS, MOST_WIDE, narrow, wide
from ..lti.cayley import cayley
from ..lti.connect import close_gain_in_flint
from ..lti.contour import Contour
from ..lti.norms import gramian
from ..lti.response import Response

# A is stiff if an entry is this many times its slowest pole, which floats then know only to 1e-10.
_STIFF = 1e6
# The span of speeds within one block, once a stiff plant is split.
_BLOCK_SPAN = 1e4
# A pole below this fraction of the fastest is an integrator, which has no time scale to condition.
_INTEGRATING = EPS**1.5
# Entries this many times the largest pole show a matrix to be far from normal.
_NON_NORMAL = 100
# Each round gains up to 16 digits, so a step that needs more rounds than this is not converging.
_MOST_ROUNDS = 5
# Balancing stops after a change of basis whose condition number is roughly below this.
_WELL_CONDITIONED = 300
# Every state is driven and observed with this relative power, so that a balancing basis exists.
_HIDDEN = 1e-10
# Floats resolve a Gramian's eigenvalues only down to this fraction of the largest.
_RESOLVED = 1e-13
# In a diagonal scaling, the entries of B and C count as this fraction of the largest in A.
_CHANNEL_WEIGHT = 1e-2
# The size of the states is probed at this many frequencies, from the slowest pole to the fastest.
_PROBES = 14
# If the inputs hardly move a block, a unit of its state changes the outputs by this many times the
# largest input-output gain of any block, so that its rounding stays below the slack of the proof.
_LEAST_EFFECT = 1e3

#: The natural sizes of the inputs and of the outputs.
Units = tuple[Array, Array]


class _Realisation:
    """A, B, C and the coordinates so far: in high precision if the size allows, or in floats."""

    def __init__(self, A: Any, B: Any, C: Any, coordinates: Any) -> None:
        self._matrices, self._is_precise = (A, B, C, coordinates), isinstance(A, arb_mat)

    @cached_property
    def floats(self) -> list[Array]:
        return [narrow(matrix) if self._is_precise else matrix for matrix in self._matrices]

    def changed(self, basis: Array, start: int = 0) -> "_Realisation":
        """Return the system with the columns of `basis` for its states from `start` on."""
        A, B, C, coordinates = self._matrices
        rest = len(self.floats[0]) - start - len(basis)
        basis = block_diag(np.eye(start), basis, np.eye(rest))
        if not self._is_precise:
            AT, CT = (split_product(matrix, basis)[0] for matrix in (A, C))
            solved = np.linalg.solve(basis, np.c_[AT, B, coordinates])
            A, B, coordinates = np.hsplit(solved, [len(A), -len(A)])
            return _Realisation(A, B, CT, coordinates)
        with bits(BITS):
            T = wide(basis)
            inverse = _inverse(T)
            changed = inverse * (A * T), inverse * B, C * T, inverse * coordinates
            return _Realisation(*(matrix.mid() for matrix in changed))

    def correction(self) -> Array:
        """Return the precise coordinates times the inverse of the rounded ones."""
        if not self._is_precise:
            return np.eye(len(self.floats[0]))
        with bits(BITS):
            return narrow(self._matrices[3] * _inverse(wide(self.floats[3])))


def _inverse(matrix: arb_mat) -> arb_mat:
    try:
        return matrix.solve(wide(np.eye(matrix.nrows())), algorithm="approx")
    except ZeroDivisionError:
        raise np.linalg.LinAlgError("the basis is singular") from None


def condition(
    closed: Matrices, plant: Matrices, gain: Array, discrete: bool, units_of: Callable[..., Units]
) -> tuple[Response, Array, Array]:
    """Return `closed`, which is `plant` with `gain` fed back, in coordinates that suit floats.

    With it come the `coordinates` and `correction` of a `ScaledPlant`. `units_of` takes a Response.
    """
    A, B, C, D = closed
    scale = diagonal_balance(A, B, C)
    response = Response(A * scale / scale[:, None], B / scale[:, None], C * scale, D)
    diagonal_only = response, np.diag(1 / scale), np.eye(len(A))
    stiff = not discrete and _is_stiff(response.A, response.poles)
    normal_pair = len(A) == 2 and not _is_far_from_normal(response.A, response.poles, discrete)
    if len(A) < 2 or ((response.modal or normal_pair) and not stiff):
        return diagonal_only
    try:
        if stiff:
            scale = scale * _state_scales(response, units_of(response)[0])
        system, edges = _closed_precisely(closed, plant, gain).changed(np.diag(scale)), [0]
        while edges[-1] < len(A):
            system = _nearly_normal(system, edges[-1], discrete)
            split = None if discrete else _split_off_fastest(system, edges[-1])
            system, edge = split or (system, len(A))
            edges.append(edge)
        blocks = [slice(*pair) for pair in pairwise(edges)]
        response = _block_diagonal_response(system, blocks, D)
        if stiff and np.abs(response.poles).min() < _INTEGRATING * np.abs(response.poles).max():
            return diagonal_only
        units = units_of(response)
        for block in blocks:
            system = _balanced(system, block, discrete, units)
        system = _scale_blocks(system, blocks, units) if len(blocks) > 1 else system
        return _block_diagonal_response(system, blocks, D), system.floats[3], system.correction()
    except (np.linalg.LinAlgError, ValueError):  # the check is sound in any coordinates
        return diagonal_only


def _state_scales(response: Response, input_units: Array) -> Array:
    """Return how far the inputs move each state, in powers of two.

    Balancing A alone magnifies couplings that are mere rounding, as a computed controller has.
    """
    A, speeds = response.A, np.abs(response.poles)
    low = max(speeds.min(), EPS * speeds.max()) or 1.0
    # The points lie off both axes, away from poles. The modes may be wrong, so they are not used.
    points = np.exp(1j) * np.geomspace(low, max(speeds.max(), low), _PROBES)
    moved = [np.linalg.solve(s * np.eye(len(A)) - A, response.B * input_units) for s in points]
    sizes = np.abs(moved).max(axis=(0, 2), initial=0.0)
    if not sizes.any():
        return np.ones(len(A))
    return np.exp2(np.round(np.log2(np.where(sizes > 0, sizes, sizes[sizes > 0].min()))))


def _block_diagonal_response(system: _Realisation, blocks: list[slice], D: Array) -> Response:
    A, B, C, _ = system.floats
    return Response(block_diag(*(A[block, block] for block in blocks)), B, C, D)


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
    for _ in range(_MOST_ROUNDS):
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
    # Floats do not resolve very slow poles, so none counts as more than two spans below the first.
    speeds = np.maximum(speeds, speeds[0] / _BLOCK_SPAN**2)
    # The split goes into the widest gap that starts within one span of the fastest pole.
    count = 1 + int(np.argmax(speeds[:within] / speeds[1 : within + 1]))
    cut = np.sqrt(speeds[count - 1] * speeds[count])
    _, rotation, sorted_count = schur(A, sort=lambda re, im: np.hypot(re, im) > cut)
    if sorted_count != count:
        return None
    system, fast, slow = system.changed(rotation, start), np.s_[:count], np.s_[count:]
    # Newton's method finds the fast invariant subspace, and then the slow one.
    for rows, columns in ((slow, fast), (fast, slow)):
        for _ in range(_MOST_ROUNDS):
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


def _scaled_block(system: _Realisation, block: slice, units: Units) -> tuple[Array, Array, Array]:
    A, B, C, _ = system.floats
    output_units = np.where(units[1], units[1], 1)
    return A[block, block], B[block] * units[0], C[:, block] / output_units[:, None]


def _balanced(system: _Realisation, block: slice, discrete: bool, units: Units) -> _Realisation:
    """Balance one block by its Gramians, unless its modes are well separated as they are."""
    A, B, C = _scaled_block(system, block, units)
    response = Response(A, B, C, np.zeros((len(C), B.shape[1])))
    if response.modal or not Contour(discrete).encloses(response.poles):
        return system
    # B and Cᵀ are extended only once, or each round would magnify the hidden states anew.
    on_every_state = np.sqrt(_HIDDEN) * np.eye(len(A))
    B, Ct = (np.c_[m / (np.linalg.norm(m) or 1.0), on_every_state] for m in (B, C.T))
    for _ in range(_MOST_ROUNDS):
        if (basis := _gramian_basis(system.floats[0][block, block], B, Ct, discrete)) is None:
            break
        system, inverse = system.changed(basis, block.start), np.linalg.inv(basis)
        B, Ct = inverse @ B, basis.T @ Ct
        conditioning = np.linalg.norm(basis, axis=0).max() * np.linalg.norm(inverse, axis=1).max()
        if conditioning < _WELL_CONDITIONED:
            break
    return system


def _scale_blocks(system: _Realisation, blocks: list[slice], units: Units) -> _Realisation:
    """Scale each block so that the inputs move it by one unit, or less if it is nearly hidden."""
    parts = [_scaled_block(system, block, units) for block in blocks]
    moved = np.array([np.abs(B).max(initial=0.0) / (np.abs(A).max() or 1.0) for A, B, _ in parts])
    seen = np.array([np.abs(C).max(initial=0.0) for _, _, C in parts])
    if not (moved * seen).any():
        return system
    least = np.minimum(_LEAST_EFFECT * (moved * seen).max() / seen, moved.max())
    sizes = np.exp2(np.round(np.log2(np.maximum(moved, least))))
    return system.changed(np.diag(np.repeat(sizes, [len(A) for A, _, _ in parts])))


def _gramian_basis(A: Array, B: Array, Ct: Array, discrete: bool) -> Array | None:
    """Return a balancing basis of (A, B, C). Unlike Slycot's ab09ad it keeps hidden states."""
    if discrete:  # the Cayley transform has the same Gramians
        A, B, C, _ = cayley((A, B, Ct.T, np.zeros((Ct.shape[1], B.shape[1]))))
        Ct = C.T
    factors = []
    for dynamics, source in ((A, B @ B.T), (A.T, Ct @ Ct.T)):
        if not np.isfinite(W := gramian(dynamics, source, False)).all():
            return None
        sizes, directions = np.linalg.eigh(W)
        if not sizes[-1] > 0:
            return None
        factors.append(directions * np.sqrt(np.maximum(sizes / sizes[-1], _RESOLVED)))
    _, hankel, right = np.linalg.svd(factors[1].T @ factors[0])
    return factors[0] @ right.T / np.sqrt(hankel / hankel[0])


def _balancing_scale(matrix: Array) -> Array:
    return matrix_balance(matrix, permute=False, separate=True)[1][0]


def diagonal_balance(A: Array, B: Array, C: Array, speed: float = 0) -> Array:
    """Return powers of two that even out the rows and columns of the state.

    B and C count as entries of size `speed`, if that is given. Slycot's tb01id balances too, but
    its answer depends on the units of each channel.
    """
    if len(A) < 2:
        return np.ones(len(A))

    def involvement(matrix: Array) -> Array:
        """Return the sum of each row, with every channel scaled to a largest entry of 1."""
        sizes = np.abs(matrix).max(axis=0, initial=0.0)
        return (np.abs(matrix) / np.where(sizes > 0, sizes, 1)).sum(axis=1)

    scale = _balancing_scale(A)
    A = A * scale / scale[:, None]
    # A alone says nothing about states that it does not couple both ways.
    size = speed or _CHANNEL_WEIGHT * (np.abs(A).max() or 1.0)
    into, out = size * involvement(B / scale[:, None]), size * involvement((C * scale).T)
    bordered = np.block([[A - np.diag(np.diag(A)), into[:, None]], [out, 0]])
    return scale * _balancing_scale(bordered)[:-1]
