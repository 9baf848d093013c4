"""Networks that are given as lists of weights, biases and names of activations."""

import sys
from typing import Any

import numpy as np

from ..._support.arguments import Array, exact_array, is_vector, real_array, real_matrix
from ...blocks import Elu, Hardtanh, Relu, Sigmoid, Tanh
from ...blocks.activations import Activation
from .layers import Activated, Layers, ReadNetwork, require_neurons

#: The weights, the biases and the activation.
Layer = tuple[Array, Array, Activation | None]

# Each name's class, and the defaults of its arguments, which are PyTorch's.
_ACTIVATIONS: dict[str, tuple[type[Activation] | None, dict[str, float]]] = {
    "tanh": (Tanh, {}),
    "relu": (Relu, {}),
    "leaky_relu": (Relu, {"leak": 0.01}),
    "sigmoid": (Sigmoid, {}),
    "logistic": (Sigmoid, {}),
    "elu": (Elu, {"alpha": 1.0}),
    "hardtanh": (Hardtanh, {"low": -1.0, "high": 1.0}),
    "relu6": (Hardtanh, {"low": 0.0, "high": 6.0}),
    "identity": (None, {}),
}


class Unstated(str):
    """The default of `activation`, which a model's own activations replace."""


def is_torch(value: Any, class_name: str) -> bool:
    """Whether `value` is of this class of PyTorch's, which is not imported to find out."""
    torch = sys.modules.get("torch")
    home = torch if class_name == "Tensor" else getattr(torch, "nn", None)
    return home is not None and isinstance(value, getattr(home, class_name))


def from_arrays(weights: Any, biases: Any, activation: Any) -> ReadNetwork:
    listed = checked_layers(weights, biases, activation)
    layers = Layers(listed[0][0].shape[1])
    outputs = appended(layers, layers.inputs, listed)
    stated = not _is_list(activation) and not isinstance(activation, Unstated)
    if stated and _function(activation) and len(listed) == 1:
        note = (
            f"the network is linear, since it has no hidden layer for {activation!r}; to apply "
            f"that to the output, write activation=[{activation!r}]"
        )
        layers.notes[note] = None

    def forward(y: Array) -> list[Array]:
        for W, b, function in listed:
            y = y @ W.T.astype(float) + b.astype(float)
            y = function._plain(y) if function else y
        return [y]

    return ReadNetwork("the network", layers, outputs, forward)


def checked_layers(weights: Any, biases: Any, activation: Any) -> list[Layer]:
    if not isinstance(weights, list | tuple) or not weights:
        raise TypeError(
            "weights must be a list with a matrix for each layer, a torch.nn.Module, or a fitted "
            f"MLPRegressor or Pipeline; got {type(weights).__name__}"
        )
    require_neurons(count := len(weights))
    rows, columns = zip(*map(_shape, weights), strict=True)
    require_neurons(max(sum(rows), *columns))
    given = activation if _is_list(activation) else [activation] * (count - 1)
    if len(given) not in (count - 1, count):
        raise ValueError(
            f"activation must have one entry per hidden layer ({count - 1}), and may have one "
            f"more for the last layer; got {len(given)}"
        )
    functions = [*map(_function, given), None][:count]
    biases = list(biases) if is_torch(biases, "ParameterList") else biases
    biases = [None] * count if biases is None else biases
    fewest = count if functions[-1] else count - 1
    if not isinstance(biases, list | tuple) or not fewest <= len(biases) <= count:
        raise ValueError(f"biases must be a list with a vector for each of the {count} layers")
    listed: list[Layer] = []
    for index, (W, b) in enumerate(zip(weights, [*biases, None], strict=False)):
        W = _matrix(f"weights[{index}]", W)
        width = len(listed[-1][0]) if listed else max(W.shape[1], 1)
        if W.shape[1] != width or not W.size:
            raise ValueError(
                f"weights[{index}] must have {width} columns, one for each output of the layer "
                f"before; got shape {W.shape}"
            )
        b = np.zeros(len(W)) if b is None else _numbers(f"biases[{index}]", b)
        if b.size != len(W) or not is_vector(b.shape):
            raise ValueError(f"biases[{index}] must have {len(W)} entries, got shape {b.shape}")
        listed.append((W, b.ravel(), functions[index]))
    return listed


def appended(layers: Layers, x: Array, listed: list[Layer]) -> Array:
    for W, b, function in listed:
        x = layers.activated(layers.dense(x, W, b), function)
    return x


def _numbers(name: str, value: Any) -> Array:
    """Return finite real numbers as floats, or as Fractions if floats would round them."""
    if isinstance(value, list | tuple) and any(is_torch(row, "Tensor") for row in value):
        value = [_numbers(name, row) for row in value]
    if is_torch(value, "Tensor"):
        value = value.detach().cpu().to_dense()
        value = (value.double() if value.is_floating_point() else value).numpy()
    return exact_array(value, real_array(name, value))


def _shape(W: Any) -> tuple[int, ...]:
    """Return a layer's rows and columns without converting it, which may take long."""
    if isinstance(W, list | tuple) and W:
        shape = (len(W), *(_shape(W[0])[-1:] if np.iterable(W[0]) else ()))
    else:
        shape = getattr(W, "shape", ())
    return (1, 1, *shape)[-2:]


def _matrix(name: str, W: Any) -> Array:
    if is_torch(W, "Module"):
        raise TypeError(f"{name} is a {type(W).__name__}; give torch.nn.Sequential(*layers)")
    if is_torch(W, "Parameter") and W.ndim == 1:
        raise ValueError(
            f"{name} is a vector, like a bias; give the module itself, or its matrices as weights "
            "and its vectors as biases"
        )
    exact = _numbers(name, W)
    return exact.reshape(real_matrix(name, exact).shape)


def _is_list(activation: Any) -> bool:
    """Tell a list of activations from one with arguments, such as ``("elu", 0.5)``."""
    if not isinstance(activation, list | tuple):
        return False
    return len(activation) < 2 or any(isinstance(x, str | list | tuple) for x in activation[1:])


def _function(given: Any) -> Activation | None:
    name, *arguments = given if isinstance(given, list | tuple) and given else [given]
    if isinstance(name, str) and name.lower() in _ACTIVATIONS:
        block_class, defaults = _ACTIVATIONS[name.lower()]
        if len(arguments) in (0, len(defaults)):
            keywords: dict[str, Any] = defaults | dict(zip(defaults, arguments, strict=False))
            return block_class(**keywords) if block_class else None
    raise ValueError(
        f"activation {given!r} is not supported; use one of {list(_ACTIVATIONS)}, or "
        "('leaky_relu', slope), ('elu', alpha) or ('hardtanh', low, high)"
    )


def require_activations(model: ReadNetwork, activation: Any) -> None:
    """Refuse an `activation` that says something else than the model does."""
    every: list[Activation] = []
    hidden: list[Activation] = []
    trailing: list[Activation] | None = None  # those since the last dense layer, if there is one
    # A hidden layer's activation lies between two dense layers.
    for layer in model.layers.listed:
        if isinstance(layer, Activated):
            every.append(layer.function)
            trailing = None if trailing is None else [*trailing, layer.function]
        elif layer.dense and layer.reads.size:
            hidden, trailing = hidden + (trailing or []), []
    if _is_list(activation):
        agrees = list(filter(None, map(_function, activation))) in (every, hidden)
    else:
        function = _function(activation)
        agrees = all(each == function for each in hidden or every) and bool(every or not function)
    if not agrees:
        raise ValueError(
            f"activation={activation!r} contradicts {model.name}, whose own activations are "
            f"{every}; leave activation out, or change the model"
        )
