"""Models that are made of known functions: neural networks, and the rate limiter."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from flint import arb, arb_mat

from .._support.arguments import Array, is_vector, positive, real_array, real_matrix
from .._support.precision import bits
from ..blocks import Relu, Saturation, Sigmoid, Tanh
from ..blocks.activations import Activation
from ..blocks.known import BITS, above
from ..blocks.piecewise import limits_of
from .operators import named
from .wiring import Loop

#: An activation's class and its keywords; None for a linear layer.
Kind = tuple[type[Activation], dict[str, float]] | None
Layer = tuple[Array, Array, Kind]

# PyTorch's default slope for negative inputs.
_LEAK = 0.01
_ACTIVATIONS: dict[str, Kind] = {
    "tanh": (Tanh, {}),
    "relu": (Relu, {}),
    "leaky_relu": (Relu, {"leak": _LEAK}),
    "sigmoid": (Sigmoid, {}),
    "logistic": (Sigmoid, {}),
    "identity": None,
}
_TORCH = {"Tanh": "tanh", "ReLU": "relu", "Sigmoid": "sigmoid"}


def network(
    weights: Any,
    biases: Any = None,
    activation: Any = "tanh",
    *,
    inputs: Any = None,
    outputs: Any = None,
    name: str | None = None,
) -> Loop:
    """Return ``N(y) - N(0)`` for a feedforward network N with a linear last layer.

    Parameters
    ----------
    weights : list of array_like
        One matrix for each layer, shaped (outputs, inputs). Or a `torch.nn.Sequential`, or a fitted
        scikit-learn `MLPRegressor`, which then gives the biases and activations too.
    biases : list of array_like, optional
        One vector for each layer. The last cancels.
    activation : str or list
        "tanh", "relu", "sigmoid", "leaky_relu" (of slope 0.01) or ``("leaky_relu", slope)``; or a
        list with one for each hidden layer.
    inputs, outputs, name : optional
        As for `ss`.

    Returns
    -------
    Loop
        It has no states and no timebase, and one block for each hidden layer.

    Examples
    --------
    >>> import control as ct, iqcctrl as iqc
    >>> controller = iqc.network([[[1.0], [2.0]], [[1.0, 1.0]]])  # tanh(y) + tanh(2y)
    >>> loop = iqc.feedback(ct.ss(1, 1, 1, 0), controller)
    >>> round(iqc.region_of_attraction(loop).value, 1)
    2.0
    """
    if hasattr(weights, "coefs_") or hasattr(weights, "children"):
        if biases is not None:
            raise ValueError("biases come from the model that was given as weights; leave them out")
        read = _from_scikit(weights) if hasattr(weights, "coefs_") else _from_torch(weights)
    else:
        read = _from_arrays(weights, biases, activation)
    return Loop._of(named(_wired(list(read))._draw(), inputs, outputs, name=name))


def _kind(given: Any) -> Kind:
    if isinstance(given, str) and given.lower() in _ACTIVATIONS:
        return _ACTIVATIONS[given.lower()]
    if _is_leaky(given):
        return Relu, {"leak": given[1]}
    raise ValueError(
        f"activation {given!r} is not supported; use one of {list(_ACTIVATIONS)}, or "
        "('leaky_relu', slope)"
    )


def _is_leaky(given: Any) -> bool:
    paired = isinstance(given, list | tuple) and len(given) == 2
    return paired and given[0] == "leaky_relu" and not isinstance(given[1], str | list | tuple)


def _from_arrays(weights: Any, biases: Any, activation: Any) -> Iterator[Layer]:
    if not isinstance(weights, list | tuple) or not weights:
        raise TypeError(
            "weights must be a list with a matrix for each layer, a torch.nn.Sequential or a "
            f"fitted MLPRegressor; got {type(weights).__name__}"
        )
    count, several = (
        len(weights),
        isinstance(activation, list | tuple) and not _is_leaky(activation),
    )
    kinds = list(map(_kind, activation)) if several else [_kind(activation)] * (count - 1)
    if len(kinds) != count - 1:
        raise ValueError(f"activation must have one entry per hidden layer ({count - 1})")
    biases = [None] * count if biases is None else biases
    if not isinstance(biases, list | tuple) or len(biases) not in (count - 1, count):
        raise ValueError(f"biases must be a list with a vector for each of the {count} layers")
    for index, kind in enumerate([*kinds, None]):
        W = real_matrix(f"weights[{index}]", weights[index])
        given = biases[index] if index < len(biases) else None
        b = np.zeros(len(W)) if given is None else real_array(f"biases[{index}]", given)
        if b.size != len(W) or not is_vector(b.shape):
            raise ValueError(f"biases[{index}] must have {len(W)} entries, got shape {b.shape}")
        yield W, b.ravel(), kind


def _from_scikit(model: Any) -> Iterator[Layer]:
    if (last := model.out_activation_) != "identity":
        raise ValueError(f"the output layer {last!r} is not supported; use an MLPRegressor")
    return _from_arrays([W.T for W in model.coefs_], list(model.intercepts_), model.activation)


def _modules(model: Any) -> Iterator[tuple[str, Any]]:
    """Yield the layers by name. Only PyTorch's own classes count: a subclass may do anything."""
    name = type(model).__name__
    if not type(model).__module__.startswith("torch.nn."):
        raise ValueError(f"the layer {name} is not supported; give a torch.nn.Sequential")
    if name == "Sequential":
        for layer in model:  # children() would skip a layer that occurs twice
            yield from _modules(layer)
    elif name != "Identity" and (name != "Dropout" or model.training):
        yield name, model


def _from_torch(model: Any) -> Iterator[Layer]:
    weights, biases = [], []
    kinds: list[Any] = []
    for name, layer in _modules(model):
        if name == "Linear":
            W, b = (
                None if each is None else each.detach().cpu().double().numpy()
                for each in (layer.weight, layer.bias)
            )
            weights.append(W)
            biases.append(b)
            kinds.append("identity")
        elif name not in (*_TORCH, "LeakyReLU"):
            raise ValueError(
                f"the layer {name} is not supported; use Linear, Tanh, ReLU, LeakyReLU and "
                "Sigmoid, or Dropout after model.eval()"
            )
        elif not kinds or kinds[-1] != "identity":
            raise ValueError(f"the layer {name} must follow a Linear one")
        else:
            kinds[-1] = _TORCH.get(name) or ("leaky_relu", layer.negative_slope)
    if not kinds or kinds[-1] != "identity":
        last = type(model[-1]).__name__ if kinds else "none"
        raise ValueError(f"the last layer must be Linear, not {last}; put that in an element")
    return _from_arrays(weights, biases, kinds[:-1])


def _wired(layers: list[Layer]) -> Loop:
    """Return the loop, with each neuron about an enclosure of its operating point for y = 0."""
    width = inputs = layers[0][0].shape[1]
    total = sum(len(W) for W, _, kind in layers if kind)
    signal, rows, blocks, start = np.eye(inputs, total + inputs, total), [], [], 0
    with bits(BITS):
        resting = arb_mat(inputs, 1)
        for index, (W, b, kind) in enumerate(layers):
            if W.shape[1] != width or not W.size:
                raise ValueError(
                    f"weights[{index}] must have {width} columns, one for each output of the layer "
                    f"before; got shape {W.shape}"
                )
            signal, width = W @ signal, len(W)
            resting = arb_mat(W.tolist()) * resting + arb_mat(b[:, None].tolist())
            if kind:
                points = resting.entries()
                offsets = [float(point) for point in points]
                doubt = max(above(abs(p - o)) for p, o in zip(points, offsets, strict=True))
                block = kind[0](
                    size=width, offsets=offsets if any(offsets) else None, doubt=doubt, **kind[1]
                )
                resting = arb_mat([[block._value(k, arb(p))] for k, p in enumerate(points)])
                rows.append(signal)
                blocks.append(block)
                signal, start = np.eye(width, total + inputs, start), start + width
    loop = Loop(np.vstack([*rows, signal]), blocks)
    return _relabelled(loop)


def _relabelled(loop: Loop) -> Loop:
    """Number the performance channels from zero."""
    outputs, inputs = loop.performance_shape
    labels = [f"u[{i}]" for i in range(inputs)], [f"y[{i}]" for i in range(outputs)]
    return Loop._of(named(loop._draw(), *labels))


def rate_limiter(
    rate: Any,
    bandwidth: float,
    *,
    inputs: Any = None,
    outputs: Any = None,
    states: Any = None,
    name: str | None = None,
) -> Loop:
    """Return the actuator ``dx/dt = sat(bandwidth * (v - x))`` from v to x, in continuous time.

    Parameters
    ----------
    rate : float or array_like
        The limit on dx/dt, in the forms of a saturation's limit.
    bandwidth : float
        In radians per time unit.
    inputs, outputs, states, name : optional
        As for `ss`.

    Returns
    -------
    Loop

    Examples
    --------
    >>> import iqcctrl as iqc
    >>> iqc.rate_limiter(60, 20).nominal.poles().real.tolist()
    [-20.0]
    """
    limits, gain = limits_of("rate", rate, 1), positive("bandwidth", bandwidth)
    one, zero = np.eye(len(limits)), np.zeros((len(limits),) * 2)
    D = np.block([[zero, gain * one], [zero, zero]])
    loop = Loop((zero, np.c_[one, zero], np.r_[-gain * one, one], D), Saturation(limits))
    return Loop._of(named(_relabelled(loop)._draw(), inputs, outputs, states, name))
