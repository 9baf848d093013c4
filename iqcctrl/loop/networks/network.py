"""The public function, which picks the reader for a model."""

from typing import Any

from ..._support.quiet import quietly
from ..operators import named
from ..wiring import Loop
from .arrays import Unstated, from_arrays, is_torch, require_activations
from .comparison import require_same_output
from .drawing import drawn
from .scikit import from_scikit, is_scikit

_TANH = Unstated("tanh")


def network(
    weights: Any,
    biases: Any = None,
    activation: Any = _TANH,
    *,
    inputs: Any = None,
    outputs: Any = None,
    name: str | None = None,
) -> Loop:
    """Return ``N(y) - N(0)`` for a feedforward network N.

    The loop is compared with the network's own output. A model that cannot be read as it computes
    is refused, with the name of the layer at fault if that is known.

    Parameters
    ----------
    weights : list of array_like, torch.nn.Module, MLPRegressor or Pipeline
        One matrix or tensor for each layer, shaped (outputs, inputs). Or a model, which gives the
        biases and activations too, and is left unchanged; docs/networks.md lists what it may hold.
    biases : list of array_like, optional
        One vector for each layer. That of a linear last layer cancels, and may be left out.
    activation : str, tuple or list
        That of the hidden layers: "tanh", "relu", "sigmoid", "leaky_relu", "elu", "hardtanh",
        "relu6" or "identity"; or ``("leaky_relu", slope)``, ``("elu", alpha)`` or
        ``("hardtanh", low, high)``. A list has one for each hidden layer, and may have one more,
        for the last layer. If it is given with a model, it must agree with the model's own.
    inputs, outputs, name : optional
        As for `ss`. A PyTorch module that takes any number of inputs needs `inputs`.

    Returns
    -------
    Loop
        It has no states and no timebase, and a block for each layer's activation.

    Examples
    --------
    >>> import control as ct, iqcctrl as iqc
    >>> controller = iqc.network([[[1.0], [2.0]], [[1.0, 1.0]]])  # tanh(y) + tanh(2y)
    >>> loop = iqc.feedback(ct.ss(1, 1, 1, 0), controller)
    >>> round(iqc.region_of_attraction(loop).value, 1)
    2.0
    """
    if is_torch(weights, "ParameterList"):
        weights = list(weights)
    is_module = is_torch(weights, "Module")
    is_model = is_module or is_scikit(weights)
    if is_model and biases is not None:
        raise ValueError("biases come from the model that was given as weights; leave them out")
    with quietly():
        if is_module:
            from .pytorch import from_torch  # PyTorch is optional, and slow to import.

            model = from_torch(weights, inputs)
        else:
            model = from_scikit(weights) if is_model else from_arrays(weights, biases, activation)
        if is_model and not isinstance(activation, Unstated):
            require_activations(model, activation)
        loop = Loop._of(named(drawn(model), inputs, outputs, name=name))
        require_same_output(loop, model)
    return loop
