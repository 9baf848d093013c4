"""A loop's plant, shifted to a nominal gain and put in units that suit floating point."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import block_diag, matrix_balance, schur, solve_continuous_lyapunov

from ._arguments import Array, Matrices
from ._interruptible import interruptible
from ._products import split_product
from .blocks import Block
from .closing import feed_back, static
from .loop import Loop
from .response import Contour, Response


@dataclass(eq=False)
class Model:
    """The plant from (w - shift v, d) to (v, z), with the state ``coordinates @ x``."""

    A: Array
    B: Array
    C: Array
    D: Array
    blocks: tuple[Block, ...]
    discrete: bool
    #: Block-diagonal constant gain, (w, v) in shape, that has been closed around the plant.
    shift: Array
    coordinates: Array
    _units: dict[Any, tuple[Array, Array]] = field(default_factory=dict)

    @cached_property
    def response(self) -> Response:
        return Response(self.A, self.B, self.C, self.D)

    @cached_property
    def signals(self) -> Response:
        """The response of (v, w, dv/dt, z, d); dv/dt is right where v has no feedthrough."""
        (outputs, inputs), states = self.shift.shape, len(self.A)
        CD, own = np.c_[self.C, self.D], np.eye(self.B.shape[1], states + self.B.shape[1], states)
        v, velocity = CD[:inputs], self.C[:inputs] @ np.c_[self.A, self.B]
        rows = np.r_[v, self.shift @ v + own[:outputs], velocity, CD[inputs:], own[outputs:]]
        return self.response.with_outputs(rows[:, :states], rows[:, states:])

    @cached_property
    def stable(self) -> bool:
        return Contour(self.discrete).encloses(self.response.poles)

    @cached_property
    def peaks(self) -> Array:
        """Roughly the largest gain of each entry of the transfer matrix."""
        contour = Contour(self.discrete)
        frequencies = contour.frequencies_of(self.response.poles)
        frequencies = frequencies[:: 1 + len(frequencies) // 100]
        if self.discrete:
            frequencies = np.r_[frequencies, 0.7, 1.9]
        points = contour.points(frequencies)
        if not self.stable:  # stay clear of poles on the axis
            points = 1.1 * points if self.discrete else points + _typical(self.response.poles)
        return np.abs(self.response(points)).max(axis=0)

    def units(self, blocks: Sequence[Block], gain: float | None = None) -> tuple[Array, Array]:
        """Return the natural size of each input and output, for these blocks and this gain."""
        key = tuple(block.width for block in blocks), gain
        if key not in self._units:
            self._units = {key: self._balanced_units(blocks, gain)}
        return self._units[key]

    def _balanced_units(self, blocks: Sequence[Block], gain: float | None) -> tuple[Array, Array]:
        inputs, outputs, widths, coupling = self._coupling(blocks, gain)
        scale = np.ones(len(widths))
        # Scaling by the Perron vectors minimises the norm. Their damped form also serves a
        # coupling with no cycle, which has none.
        radius = 1.5 * max(np.abs(np.linalg.eigvals(coupling)).max(initial=0.0), 1e-3)
        for _ in range(4 if len(scale) > 1 else 0):
            step = coupling * scale / scale[:, None] / radius
            right = left = np.ones(len(scale))
            for _ in range(len(scale) + 4):
                right, left = 1 + step @ right, 1 + left @ step
            scale = scale * np.sqrt(right / left)
        return inputs @ (scale * widths), outputs @ scale

    def loop_gain(self) -> float:
        """Return the gain around the blocks; its inverse is roughly the small-gain margin."""
        coupling = self._coupling(self.blocks, None)[3]
        return float(np.abs(np.linalg.eigvals(coupling)).max(initial=0.0))

    def _coupling(self, blocks: Sequence[Block], gain: float | None) -> Matrices:
        """Group the channels into parts, and return the gain from each part to each."""
        parts, row, column = [], 0, 0
        for block in blocks:
            parts += [(np.add(w, column), np.add(v, row), block.width) for w, v in block.parts]
            column, row = column + block.shape[0], row + block.shape[1]
        if column < self.D.shape[1] and row < len(self.D):
            rest = np.arange(column, self.D.shape[1]), np.arange(row, len(self.D))
            parts.append((*rest, 1 / gain if gain else np.nan))
        inputs, outputs = (np.zeros((size, len(parts))) for size in self.D.shape[::-1])
        for index, (w, v, _) in enumerate(parts):
            inputs[w, index] = outputs[v, index] = 1
        for axis, members in enumerate((inputs, outputs)):
            units = np.concatenate([np.ones(0), *(block.units[axis] for block in blocks)])
            members[: len(units)] *= units[:, None]
        readings = 1 / np.where(outputs > 0, outputs, np.inf)
        gains = np.sqrt(readings.T**2 @ self.peaks**2 @ inputs**2)
        widths = np.array([width for *_, width in parts])
        own = np.diag(gains)
        widths = np.where(np.isfinite(widths), widths, 1 / np.where(own > 0, own, 1))
        return inputs, outputs, widths, gains * widths


def prepare(loop: Loop, *, performance: bool = False, centred: bool = False) -> Model:
    """Shift `loop` to its blocks' nominal gains, or their centres, and balance its state."""
    gains = [block.centre if centred else block.nominal for block in loop.blocks]
    shift = block_diag(*gains) if gains else np.zeros((0, 0))
    A, B, C, D = loop.matrices(performance)

    def transformed(basis: Array, coordinates: Array) -> Model:
        # The user's matrices may be far larger than the result, so plain products will not do.
        mapped = split_product(coordinates, np.c_[split_product(A, basis)[0], B, basis])[0]
        states, inputs = B.shape
        AB = np.linalg.solve(mapped[:, states + inputs :], mapped[:, : states + inputs])
        matrices = AB[:, :states], AB[:, states:], split_product(C, basis)[0], D
        return Model(
            *feed_back(matrices, static(shift)), loop.blocks, loop.discrete, shift, coordinates
        )

    shifted = feed_back((A, B, C, D), static(shift))
    scale = _diagonal_balance(*shifted[:3])
    basis = np.diag(scale)
    scaled = shifted[0] * scale / scale[:, None], shifted[1] / scale[:, None], shifted[2] * scale
    model = Model(*scaled, shifted[3], loop.blocks, loop.discrete, shift, np.diag(1 / scale))
    for _ in range(2):
        poles = np.abs(model.response.poles).max(initial=float(loop.discrete))
        if model.response.modal or np.abs(model.A).max() < 100 * poles:
            break
        # Far from normal, where Gramians are lost to rounding; a scaled Schur form is not.
        triangle, rotation = interruptible(len(A), schur, model.A)
        scale = _diagonal_balance(triangle, rotation.T @ model.B, model.C @ rotation, poles)
        basis = basis @ rotation * scale
        model = transformed(basis, (rotation / scale).T @ model.coordinates)
    for _ in range(4):
        benign = model.response.modal or len(A) == 2
        if benign or not model.stable or (change := _gramian_balance(model)) is None:
            break
        forward, inverse, condition = change
        basis = basis @ forward
        model = transformed(basis, inverse @ model.coordinates)
        if condition < 300:
            break
    return model


def _typical(poles: Array) -> float:
    return 0.1 * float(np.abs(poles).max(initial=0.0)) or 1.0


def _balancing_scale(matrix: Array) -> Array:
    return matrix_balance(matrix, permute=False, separate=True)[1][0]


def _diagonal_balance(A: Array, B: Array, C: Array, speed: float = 0) -> Array:
    """Return powers of two that even out the rows and columns of the state."""
    if len(A) < 2:
        return np.ones(len(A))

    def weights(matrix: Array) -> Array:
        sizes = np.abs(matrix).max(axis=0, initial=0.0)
        return (np.abs(matrix) / np.where(sizes > 0, sizes, 1)).sum(axis=1)

    scale = _balancing_scale(A)
    A = A * scale / scale[:, None]
    # A alone says nothing about states that it does not couple both ways.
    size = speed or 1e-2 * (np.abs(A).max() or 1.0)
    into, out = size * weights(B / scale[:, None]), size * weights((C * scale).T)
    bordered = np.block([[A - np.diag(np.diag(A)), into[:, None]], [out, 0]])
    return scale * _balancing_scale(bordered)[:-1]


def _gramian_balance(model: Model) -> tuple[Array, Array, float] | None:
    """Return a balancing basis, its inverse and its condition number. No state is dropped."""
    input_units, output_units = model.units(model.blocks)
    A, B, C = model.A, model.B * input_units, model.C / np.maximum(output_units, 1e-300)[:, None]
    identity = np.eye(len(A))
    if model.discrete:  # the Cayley transform has the same Gramians
        inverse = np.linalg.inv(A + identity)
        A, B, C = identity - 2 * inverse, inverse @ B, C @ inverse
    factors = []
    for dynamics, drive in ((A, B), (A.T, C.T)):
        source = drive @ drive.T
        # The added identity gives hidden states a size.
        source = source / (np.trace(source) or 1.0) + 1e-10 * identity
        gramian = interruptible(2 * len(A), solve_continuous_lyapunov, dynamics, -source)
        if not np.isfinite(gramian).all():
            return None
        sizes, directions = np.linalg.eigh((gramian + gramian.T) / 2)
        if not sizes[-1] > 0:
            return None
        factors.append(directions * np.sqrt(np.maximum(sizes / sizes[-1], 1e-13)))
    left, hankel, right = np.linalg.svd(factors[1].T @ factors[0])
    forward = factors[0] @ right.T / np.sqrt(hankel)
    inverse = np.linalg.inv(forward)
    condition = np.linalg.norm(forward, axis=0).max() * np.linalg.norm(inverse, axis=1).max()
    return forward, inverse, float(condition)
