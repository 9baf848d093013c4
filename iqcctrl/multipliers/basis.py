"""Rational bases for frequency-dependent scalings.

The basis functions are the states of a cascade of all-pass sections, as in the orthonormal bases of
Takenaka and Malmquist. One repeated real pole gives Laguerre's functions.
"""

import math
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import numpy as np

from .._support.arguments import Array, integer, is_vector, real_array
from ..blocks import Block
from .base import Hints, is_stable
from .forms import Builder, Filter
from .signals import QuadraticConstraint, Signal, total

# The most poles, and repeats of them, that can be asked for. Far fewer already take minutes.
_MOST_POLES = 50


class Scaling:
    """The `order` and `poles` of a dynamic scaling, and the basis that they define."""

    _defaults: ClassVar[Any]
    _replace: Any

    def __init__(self, order: int | None = None, *, poles: Any = None) -> None:
        self.order = None if order is None else integer("order", order, least=0, most=_MOST_POLES)
        self.poles = None if poles is None else pole_pairs(poles)

    def unstable(self, dt: float | bool | None) -> str | None:
        """Return the objection to `poles` if one is unstable in this timebase."""
        if is_stable(np.array([complex(*pair) for pair in self.poles or ()]), bool(dt)):
            return None
        return f"poles must be stable: {'inside the unit circle' if dt else 'real part negative'}"

    def chosen(self, block: Block, hints: Hints, lengths: Sequence[int]) -> Self:
        """Return this scaling with a basis, whose default length is ``lengths[hints.level]``."""
        return self._defaults.with_basis(self, block, hints, lengths)

    def basis(self, target: Filter) -> tuple[Array, Array]:
        """Return A and B of the cascade, whose states are the basis functions.

        Any stable pair gives valid multipliers, so rounding here does no harm.
        """
        setting = target.setting
        sections = [
            _section(*pair, setting.discrete) for pair in (self.poles or ()) * (self.order or 0)
        ]
        size = sum(len(section[1]) for section in sections)
        # `output` is that of the sections so far, as a row on the states and the input.
        AB, output, start = np.zeros((size, size + 1)), np.eye(size + 1)[-1], 0
        for A, B, C, D in sections:
            own = slice(start, start + len(B))
            AB[own] = np.outer(B, output)
            AB[own, own] = A
            output = D * output
            output[own] = C
            start = own.stop
        if setting.rate:  # The poles keep their distance from the rate's stability boundary.
            AB = AB * setting.rate if setting.discrete else AB - setting.rate * np.eye(*AB.shape)
        return AB[:, :-1], AB[:, -1:]

    def filtered(self, target: Filter, signal: Signal) -> list[Signal]:
        """Return `signal` through each basis function."""
        A, B = self.basis(target)
        if not len(A):
            return []
        number, identity = target.setting.number, np.eye(len(signal))
        state = target.system(number(np.kron(A, identity)), number(np.kron(B, identity)) @ signal)
        return [state[channels] for channels in np.arange(len(state)).reshape(len(A), -1).tolist()]

    def add_weighted(self, builder: Builder, products: Any, size: int) -> None:
        """Add a constraint that holds at each frequency, times a new X(jω) = H + H* >= 0.

        `products` is the constraint, or a list of (a, b, sign) for ``Σ sign a·b >= 0``. H is a
        matrix of this size in the span of the basis; of size 1, it scales every channel alike.
        """
        if isinstance(products, QuadraticConstraint):
            products = [(a, b, sign) for sign, a, _, b in products.products]
        side = builder.positive()
        x = side.input(size)
        signals = dict.fromkeys(signal for a, b, _ in products for signal in (a, b))
        psi = {signal: [signal, *self.filtered(builder, signal)] for signal in signals}
        psi_x = [x, *self.filtered(side, x)]
        H = [builder.symmetric(size), *(builder.matrix(size, size) for _ in psi_x[1:])]
        H = [H_k[0, 0] if size == 1 else H_k for H_k in H]
        side.add_constraint(total(x @ H_k @ psi_x[k] for k, H_k in enumerate(H)) >= 0)
        weighted = total(
            sign * (a @ H_k @ psi[b][k] + b @ H_k @ psi[a][k])
            for k, H_k in enumerate(H)
            for a, b, sign in products
        )
        builder.add_constraint(weighted >= 0)


def _section(re: float, im: float, discrete: bool) -> tuple[Array, Array, Array, float]:
    """Return an all-pass section with the pole re + j im, and its conjugate if there is one."""
    if not discrete and not im:
        return np.array([[re]]), np.array([-re]), np.array([-2.0]), 1.0
    if not discrete:
        size = math.sqrt(re * re + im * im)
        return np.array([[2 * re, size], [-size, 0]]), np.array([-2 * re, 0]), np.array([-2, 0]), 1
    if not im:
        gain = math.sqrt(1 - re * re)
        return np.array([[re]]), np.array([gain]), np.array([gain]), -re
    # A normalised lattice filter with the reflection coefficients k1 and k2.
    k2 = re * re + im * im
    k1 = 2 * re / (1 + k2)
    c2, c1 = math.sqrt(1 - k2 * k2), math.sqrt(max(1 - k1 * k1, 0.0))
    A = np.array([[k2 * k1, -k2 * c1], [c1, k1]])
    return A, np.array([c2, 0]), np.array([-c2 * k1, c2 * c1]), k2


def _holds_pairs(poles: Any, values: Array) -> bool:
    """Tell (real, imaginary) pairs, as in a multiplier's `poles`, from a row of two poles."""
    if values.ndim != 2 or values.shape[1] != 2 or values.imag.any():
        return False
    if len(values) != 1:
        return True
    if not isinstance(poles, list | tuple):  # An array, as from loadmat, is a row of poles.
        return False
    # A multiplier prints its pairs as nested lists, and their imaginary parts are nonnegative.
    return isinstance(poles[0], tuple) or bool(values[0, 1].real >= 0)


def pole_pairs(poles: Any) -> tuple[tuple[float, float], ...]:
    """Return (real, imaginary) pairs, one for each real pole or conjugate pair."""
    try:
        values = np.atleast_1d(np.array(poles, dtype=complex))
    except (TypeError, ValueError):
        raise TypeError(f"poles must be a list of numbers, got {poles!r}") from None
    if _holds_pairs(poles, values):
        values = values[:, 0] + 1j * values[:, 1]
    if not is_vector(values.shape) or not 0 < values.size <= _MOST_POLES:
        raise ValueError(f"poles must be a list of 1 to {_MOST_POLES} numbers, got {poles!r}")
    values = values.ravel()
    kept = [pole for pole in values if pole.imag >= 0 or pole.conjugate() not in values]
    pairs = real_array("poles", [(pole.real, abs(pole.imag)) for pole in kept])
    return tuple((re, im) for re, im in pairs.tolist())
