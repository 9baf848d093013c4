"""Rational bases for dynamic scalings, and the choice of their poles."""

import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from .._support.arguments import Array, integer, is_vector, real_array
from ..blocks import Block
from ..lti.contour import Contour
from .base import Hints
from .forms import Builder, Filter, Signal

Pairs = tuple[tuple[float, float], ...]


def _continuous_poles(hints: Hints) -> list[complex]:
    if not hints.discrete:
        return [pole for pole in hints.poles if pole.real < 0] or [-1 + 0j]
    inside = [pole for pole in hints.poles if abs(pole) < 1]
    return [2 * (pole - 1) / (pole + 1) for pole in inside] or [-2 + 0j]


def _critical(hints: Hints) -> float | None:
    """Return the critical frequency in continuous time, unless it is as good as 0 or ∞."""
    if not hints.critical:
        return None
    frequency = 2 * math.tan(hints.critical / 2) if hints.discrete else hints.critical
    sizes = np.abs(_continuous_poles(hints))
    return frequency if sizes.min() / 30 < frequency < sizes.max() * 30 else None


def frequency_span(hints: Hints) -> tuple[float, float]:
    """Return the lowest and highest frequency at which the plant does something."""
    sizes = [abs(pole) for pole in _continuous_poles(hints)]
    sizes.append(_critical(hints) or sizes[0])
    return min(sizes), max(sizes)


def choose_poles(hints: Hints, length: int) -> list[complex]:
    """Return poles, one of each conjugate pair, for a basis of `length` functions."""
    plant = _continuous_poles(hints)
    low, high = frequency_span(hints)
    centre = _critical(hints) or abs(plant[0])
    chosen = [complex(-centre)]
    spare = [complex(-size) for size in (3 * high, low / 3, centre, high, low)]
    resonant = complex(-0.3 * centre, centre)
    for pole in [*plant[:3], resonant, *spare[:2], *plant[3:], *spare[2:] * length]:
        if sum(1 + bool(p.imag) for p in (*chosen, pole)) <= length:
            chosen.append(pole)
    if hints.discrete:
        return [(2 + pole) / (2 - pole) for pole in chosen]
    return chosen


class Scaling:
    """The `order` and `poles` of a dynamic scaling, and the basis that they define."""

    _replace: Any

    def __init__(self, order: int | None = None, *, poles: Any = None) -> None:
        self.order = None if order is None else integer("order", order, least=0, most=50)
        self.poles = None if poles is None else _pole_pairs(poles)

    def unstable(self, dt: float | bool | None) -> str | None:
        poles = np.array([complex(*pair) for pair in self.poles or ()])
        if Contour(bool(dt)).encloses(poles):
            return None
        return f"poles must be stable: {'inside the unit circle' if dt else 'real part negative'}"

    def chosen(self, block: Block, hints: Hints, lengths: Sequence[int]) -> Self:
        if self.poles:
            return self._replace(order=1 if self.order is None else self.order)
        length = self.order
        if length is None:
            length = min(lengths[hints.level], max(2, 24 // max(block.shape)))
        if not length:
            return self._replace(order=0)
        return self._replace(order=1, poles=_pole_pairs(choose_poles(hints, length)))

    def basis(self, target: Filter) -> tuple[Array, Array]:
        """Return A and B of a cascade of all-pass sections, whose states are orthogonal.

        Any stable pair gives valid multipliers, so rounding here does no harm.
        """
        setting = target.setting
        sections = [
            _section(*pair, setting.discrete) for pair in (self.poles or ()) * (self.order or 0)
        ]
        size = sum(len(section[1]) for section in sections)
        AB, carried, start = np.zeros((size, size + 1)), np.eye(size + 1)[-1], 0
        for A, B, C, D in sections:
            own = slice(start, start + len(B))
            AB[own] = np.outer(B, carried)
            AB[own, own] = A
            carried = D * carried
            carried[own] = C
            start = own.stop
        if setting.rate:  # keep the poles as far from the weighted boundary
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

    def add_weighted(
        self, builder: Builder, products: list[tuple[Signal, Signal, int]], size: int
    ) -> None:
        """Add ``Σ sign a* X b`` over `products`, for one new X(jω) = H + H* >= 0 of this size.

        An X of size 1 multiplies every channel alike.
        """
        side = builder.positive()
        probe = side.input(size)
        signals = dict.fromkeys(signal for a, b, _ in products for signal in (a, b))
        through = {signal: [signal, *self.filtered(builder, signal)] for signal in signals}
        for index, passed in enumerate([probe, *self.filtered(side, probe)]):
            H = builder.matrix(size, size) if index else builder.symmetric(size)
            side.add_matrix(H, probe, passed)
            for a, b, sign in products:
                for first, second in ((a, b), (b, a)):
                    if size == 1:
                        builder.add(H[0, 0], first, through[second][index], sign)
                    else:
                        builder.add_matrix(H, first, through[second][index], sign)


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
    outer = re * re + im * im
    inner = 2 * re / (1 + outer)
    a, b = math.sqrt(1 - outer * outer), math.sqrt(max(1 - inner * inner, 0.0))
    A = np.array([[outer * inner, -outer * b], [b, inner]])
    return A, np.array([a, 0]), np.array([-a * inner, a * b]), outer


def _holds_pairs(poles: Any, values: Array) -> bool:
    """Tell (real, imaginary) pairs, as in a multiplier's `poles`, from a row of two poles."""
    if values.ndim != 2 or values.shape[1] != 2 or values.imag.any():
        return False
    if len(values) != 1:
        return True
    if not isinstance(poles, list | tuple):  # an array, as from loadmat
        return False
    # A multiplier prints its pairs as nested lists, each with its upper half.
    return isinstance(poles[0], tuple) or bool(values[0, 1].real >= 0)


def _pole_pairs(poles: Any) -> Pairs:
    """Return (real, imaginary) pairs, one for each real pole or conjugate pair."""
    try:
        values = np.atleast_1d(np.array(poles, dtype=complex))
    except (TypeError, ValueError):
        raise TypeError(f"poles must be a list of numbers, got {poles!r}") from None
    if _holds_pairs(poles, values):
        values = values[:, 0] + 1j * values[:, 1]
    if not is_vector(values.shape) or not 0 < values.size <= 50:
        raise ValueError(f"poles must be a list of 1 to 50 numbers, got {poles!r}")
    values = values.ravel()
    kept = [pole for pole in values if pole.imag >= 0 or pole.conjugate() not in values]
    pairs = real_array("poles", [(pole.real, abs(pole.imag)) for pole in kept])
    return tuple((re, im) for re, im in pairs.tolist())
