"""A finished loop against its network's own output. This shares no code with `drawing`."""

import numpy as np

from ..._support.arguments import Array
from ...blocks import Elu
from ..wiring import Loop
from .layers import Activated, ReadNetwork

# The sizes of the test inputs, in units that move the first layer by about 1. Over half lie
# between 0.1 and 100, where the activations bend.
_SIZES = np.r_[np.logspace(-6, 9, 16), np.logspace(-1, 2, 16)]
# One operation is allowed this many times the machine epsilon, for a long sum or a tanh.
_ROUNDINGS = 32
# Products of layers round differently from the layers one by one, so this relative error passes.
_LEAST_ERROR = 1e-12


def require_same_output(loop: Loop, model: ReadNetwork) -> None:
    """Refuse the model N unless the loop gives ``N(y) - N(0)``, up to N's own rounding."""
    y = _points(loop)
    read, error = _output(loop, y), _rounding_error(model, y)
    for true in model.forward(y.copy()):
        _require_close(model, y, true, read, error)


def _require_close(model: ReadNetwork, y: Array, true: Array, read: Array, error: Array) -> None:
    if true.shape != read.shape:
        raise ValueError(
            f"{model.name} has {true.shape[1]} outputs, but {read.shape[1]} were read; give its "
            "weights and biases as lists"
        )
    true, allowed = true - true[0], error + error[0]  # Row 0 is for y = 0.
    # Large inputs may overflow in the model's own arithmetic, but not most of them.
    finite = np.isfinite(true + allowed).all(axis=1)
    if finite.mean() < 0.5:
        raise ValueError(f"the output of {model.name} is NaN or inf; scale its weights and biases")
    wrong = ~(np.abs(read - true) <= allowed) & finite[:, None]
    if wrong.any():
        point, output = np.argwhere(wrong)[0]
        raise ValueError(
            f"{model.name} does not compute what was read from its layers: at y = "
            f"{np.array2string(y[point], precision=3, threshold=8)}, its output {output} has moved "
            f"by {true[point, output]:.9g} and not by {read[point, output]:.9g}; give a model that "
            "is a fixed function of its input, or its weights and biases as lists"
        )


def _points(loop: Loop) -> Array:
    """Return rows of inputs: zero, then around zero, then around where the first block reads 0."""
    neurons = len(loop.inputs)
    first = loop.system.D[: loop.blocks[0].shape[1] if neurons else None, neurons:]
    largest = np.abs(first).max(axis=0)
    units = 1 / np.where(largest > 0, largest, 1.0)
    y = np.random.default_rng(0).normal(size=(2, len(_SIZES), len(units))) * _SIZES[:, None]
    if neurons and (offsets := getattr(loop.blocks[0], "offsets", None)) is not None:
        y[1] -= np.linalg.lstsq(first * units, offsets)[0]
    return np.vstack([np.zeros(len(units)), *(y * units)])


def _output(loop: Loop, y: Array) -> Array:
    """Evaluate the plant and its blocks, each of which reads only those before it."""
    D, neurons = loop.system.D, len(loop.inputs)
    # A block that did read a later one would give NaN, which matches nothing.
    signals, start = np.c_[np.zeros((len(y), neurons)), y], 0
    for block in loop.blocks:
        span = slice(start, start + block.shape[0])
        assert callable(block)
        signals[:, span] = np.nan if D[span, start:neurons].any() else block(signals @ D[span].T)
        start = span.stop
    return np.asarray(signals @ D[neurons:].T)


def _rounding_error(model: ReadNetwork, y: Array) -> Array:
    """Estimate the rounding error of the model's own outputs, layer by layer.

    Errors from different neurons add as squares. A worst-case bound would grow so fast with the
    depth that it let anything pass.
    """
    relative = max(_ROUNDINGS * model.precision, _LEAST_ERROR)
    values, errors = np.zeros((2, model.layers.signals, len(y)))
    start = y.shape[1]
    values[:start], errors[:start] = y.T, relative * np.abs(y.T) + model.underflow
    for layer in model.layers.listed:
        x, error = values[layer.reads], errors[layer.reads]
        if isinstance(layer, Activated):
            f = layer.function._plain
            value = f(x)
            carried = np.maximum(np.abs(f(x + error) - value), np.abs(f(x - error) - value))
            size = np.abs(value) + isinstance(layer.function, Elu)  # exp(x) - 1 rounds as 1 does.
        else:
            gains, bias = layer.gains.astype(float), layer.bias.astype(float)[:, None]
            times = np.matmul if layer.dense else _entrywise
            value, size = times(gains, x) + bias, times(np.abs(gains), np.abs(x)) + np.abs(bias)
            carried = np.sqrt(times(gains**2, error**2))
        span = slice(start, start := start + len(value))
        # The loop computes about the values at y = 0, and so rounds relative to those too.
        fresh = relative * size + _LEAST_ERROR * size[:, :1] + model.underflow
        values[span], errors[span] = value, np.hypot(carried, fresh)
    return errors[model.outputs].T


def _entrywise(gains: Array, x: Array) -> Array:
    return np.asarray(np.einsum("ij,ijk->ik", gains, x))
