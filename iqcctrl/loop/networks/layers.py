"""A network as its readers record it: a list of layers that act on numbered scalar signals."""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np

from ..._support.arguments import Array
from ..._support.limits import MOST_NEURONS
from ...blocks import Hardtanh, Relu
from ...blocks.activations import Activation
from ...lti.notes import Assumed

# An irrational square root is kept to this many bits, which is over 30 digits.
_ROOT_BITS = 104
_ROOTS = Assumed("30 digits are enough for the square roots of a network's batch normalisation")


class NetworkTooLargeError(ValueError):
    """The network is past the limit on its size."""


def require_neurons(count: int) -> None:
    if count > MOST_NEURONS:
        raise NetworkTooLargeError(
            f"weights has more than {MOST_NEURONS} neurons, counting inputs and outputs, which is "
            "the limit; give the controller alone, or distil it into a smaller network"
        )


@dataclass(frozen=True, eq=False)
class Affine:
    """Output i is ``bias[i]`` plus the signals ``reads[i]`` weighted by ``gains[i]``.

    In a dense layer all outputs read the same signals, and `reads` is one vector. The numbers are
    floats, integers or fractions, and are exact.
    """

    reads: Array
    gains: Array
    bias: Array

    @property
    def dense(self) -> bool:
        return self.reads.ndim == 1


@dataclass(frozen=True, eq=False)
class Activated:
    """One function, given as a block of one channel, on each of the signals `reads`."""

    reads: Array
    function: Activation


class Layers:
    """A method that appends layers returns the numbers of the signals that they put out."""

    def __init__(self, inputs: int) -> None:
        require_neurons(inputs)
        self.inputs = np.arange(inputs)
        self.listed: list[Affine | Activated] = []
        self.notes: dict[str, None] = {}  # an ordered set
        self.signals = inputs  # how many there are so far
        self._neurons = Counter(dense=inputs)

    def _append(self, layer: Affine | Activated, sort: str, count: int) -> Array:
        # Each sort is counted apart, since a neuron is a weighted sum and then an activation.
        self._neurons[sort] += count
        require_neurons(self._neurons[sort])
        self.listed.append(layer)
        self.signals += count
        return np.arange(self.signals - count, self.signals)

    def dense(self, x: Array, W: Array, bias: Any = 0) -> Array:
        return self._append(Affine(x, W, np.broadcast_to(bias, len(W))), "dense", len(W))

    def summed(self, terms: list[tuple[Any, Array]], bias: Any = 0) -> Array:
        """Return `bias` plus the sum of gain times signal, entry by entry."""
        reads = np.array([x for _, x in terms]).T
        gains = np.array([np.broadcast_to(gain, len(x)) for gain, x in terms]).T
        layer = Affine(reads, gains, np.broadcast_to(bias, len(reads)))
        return self._append(layer, "entrywise", len(reads))

    def constant(self, values: Array) -> Array:
        return self.dense(self.inputs[:0], np.zeros((len(values), 0)), values)

    def activated(self, x: Array, function: Activation | None) -> Array:
        return x if function is None else self._append(Activated(x, function), "function", len(x))

    def clipped(self, x: Array, low: Any, high: Any) -> Array:
        """Clip each signal to its own limits, which may be infinite."""
        limits = np.c_[np.broadcast_to(low, len(x)), np.broadcast_to(high, len(x))]
        y = x.copy()
        for low, high in np.unique(limits, axis=0).tolist():
            chosen = (limits == (low, high)).all(axis=1)
            if low >= high:
                y[chosen] = self.constant(np.full(chosen.sum(), high))
            elif math.isfinite(low) and math.isfinite(high):
                y[chosen] = self.activated(x[chosen], Hardtanh(low=low, high=high))
            elif math.isfinite(low) or math.isfinite(high):
                # max(x, a) = a + relu(x - a), and min(x, a) = a - relu(a - x).
                sign, limit = (1, low) if math.isfinite(low) else (-1, high)
                excess = self.activated(self.summed([(sign, x[chosen])], -sign * limit), Relu())
                y[chosen] = self.summed([(sign, excess)], limit)
        return y

    def standardised(self, x: Array, mean: Any, scale: Any, gain: Any = 1, bias: Any = 0) -> Array:
        """Return ``gain * (x - mean) / scale + bias``, with an exact quotient."""
        factor = fractions(gain) / fractions(scale)
        return self.summed([(factor, x)], fractions(bias) - factor * fractions(mean))

    def square_root(self, square: Fraction) -> Fraction:
        """Return the root of a positive number; an irrational one is rounded down, with a note."""
        scaled = math.isqrt((square.numerator * square.denominator) << (2 * _ROOT_BITS))
        root = Fraction(scaled, square.denominator << _ROOT_BITS)
        if root * root != square:
            self.notes[_ROOTS] = None
        return root


def fractions(numbers: Any) -> Array:
    return np.array([Fraction(x) for x in np.ravel(numbers).tolist()], dtype=object)


@dataclass(frozen=True, eq=False)
class ReadNetwork:
    """What a reader found, and the user's own function to compare it with."""

    name: str
    layers: Layers
    outputs: Array
    #: The user's model itself, from rows of inputs to rows of outputs for each way to call it.
    forward: Callable[[Array], list[Array]]
    #: The machine epsilon of the arithmetic in `forward`.
    precision: float = float(np.finfo(float).eps)
    #: A number below this may become zero there. The default's square is still a float.
    underflow: float = 1e-150
