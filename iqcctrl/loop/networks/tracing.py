"""Recording a PyTorch module as it runs on a tensor that stands for any input.

Every operation on that tensor reaches its `__torch_dispatch__`, from Python and TorchScript
alike, and is recorded or refused. The tensor shows no values, so no branch can depend on them.
Operations on constants, such as the normalisation of a weight, run as they always do.
"""

import inspect
import math
from fractions import Fraction
from typing import Any, NoReturn

import numpy as np
import torch
from torch import nn

from ..._support.arguments import Array
from ...blocks import Elu, Relu, Sigmoid, Tanh
from ...blocks.activations import Activation
from .layers import Layers, NetworkTooLargeError, fractions

# These only move entries about, so they act on the indices of the signals in the same way.
_MOVES = {
    *("view", "_unsafe_view", "_reshape_alias", "squeeze", "unsqueeze", "expand", "t", "transpose"),
    *("permute", "select", "slice", "split", "split_with_sizes", "unbind", "index", "index_select"),
    *("alias", "detach", "clone", "flip", "repeat"),
}
# Dropout starts by making an empty mask.
_RANDOM = {"empty_like", "new_empty", "native_dropout", "randn_like", "rand_like", "normal"}
_SUPPORTED = (
    "use Linear, BatchNorm1d, Tanh, Sigmoid, ReLU, LeakyReLU, ELU, Hardtanh, clamp, sums, and "
    "products with constants"
)
_READS_VALUES = (
    "it reads the values of a signal, as an if or NumPy does; use torch.clamp for limits"
)


class UnsupportedError(ValueError):
    """The module does something that no layer describes."""


def class_name(module: Any) -> str:
    return str(getattr(module, "original_name", type(module).__name__))  # a scripted one has both


class TracedTensor(torch.Tensor):
    """A tensor whose entries are signals. `indices` says which, and is shared between views."""

    indices: torch.Tensor
    recorder: "Trace"
    __torch_function__ = torch._C._disabled_torch_function_impl

    @classmethod
    def __torch_dispatch__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        given = [*args, *kwargs.values()]
        flat = [x for each in given for x in (each if isinstance(each, list | tuple) else [each])]
        traced = [x for x in flat if isinstance(x, TracedTensor)]
        return traced[0].recorder.apply(func, args, kwargs, traced)

    def _read(self, *args: Any, **kwargs: Any) -> NoReturn:
        self.recorder.refuse(_READS_VALUES)

    # These would reach or replace the values without an operation.
    numpy = tolist = data_ptr = untyped_storage = apply_ = __dlpack__ = _read
    data = property(torch.Tensor.detach, _read)

    def __repr__(self) -> str:
        return f"<signal of shape {tuple(self.shape)}>"


class Trace:
    """The layers that a module applies to one input of this type and shape."""

    outputs: Array

    def __init__(self, dtype: torch.dtype, shape: tuple[int, ...]) -> None:
        self.dtype, self.shape, self.layers = dtype, shape, Layers(math.prod(shape))
        self.precision = torch.finfo(dtype).eps
        self._refusal: ValueError | None = None

    def run(self, module: nn.Module) -> None:
        try:
            result = module(self._tensor(self._indices(self.layers.inputs, self.shape), self.dtype))
        finally:
            # TorchScript wraps an exception in its own, and the user's code may catch one.
            if self._refusal:
                raise self._refusal
        is_traced = isinstance(result, TracedTensor) and result.recorder is self
        if not is_traced or not result.numel():
            what = "a constant" if torch.is_tensor(result) else f"a {type(result).__name__}"
            raise UnsupportedError(
                f"{class_name(module)} returns {what}; give a module that returns one tensor, "
                "the action"
            )
        self.outputs = result.indices.flatten().numpy()

    def refuse(self, reason: str) -> NoReturn:
        """Refuse the innermost module that is running."""
        frame = inspect.currentframe()
        while frame and not isinstance(frame.f_locals.get("self"), nn.Module):
            frame = frame.f_back
        name = class_name(frame.f_locals["self"] if frame else None)
        message = f"the layer {name} is not supported: {reason}"
        self._refusal = self._refusal or UnsupportedError(message)
        raise self._refusal

    def apply(self, operator: Any, args: Any, kwargs: Any, traced: list[TracedTensor]) -> Any:
        """Record one of PyTorch's elementary operations, and return its result."""
        full = operator.overloadpacket.__name__
        name, dtype, in_place = full.removesuffix("_"), traced[0].dtype, full.endswith("_")
        if any(x.recorder is not self for x in traced):
            self.refuse("it keeps a signal from an earlier call; move that memory into the plant")
        if name in _MOVES and operator._overloadname != "dtype":
            if len(traced) > 1 or traced[0] is not args[0]:
                self.refuse(_READS_VALUES)
            moved = operator(args[0].indices, *args[1:], **kwargs)
            if in_place:  # The tensor itself changes its shape too.
                with torch._C._DisableTorchDispatch():
                    return operator(*args, **kwargs)
            if isinstance(moved, torch.Tensor):
                return self._tensor(moved, dtype)
            return [self._tensor(each, dtype) for each in moved]
        if name in _RANDOM:
            self.refuse("it is random, at least in training; call model.eval(), or remove it")
        record = getattr(self, f"_on_{name.lstrip('_')}", None)
        # Under inference_mode, a composite operation such as linear arrives whole.
        if record is None and torch.is_inference_mode_enabled():
            with torch.inference_mode(False), torch.no_grad():
                if (result := operator.decompose(*args, **kwargs)) is not NotImplemented:
                    return result
        if record is None or "out" in kwargs:
            self.refuse(_READS_VALUES if "scalar" in name else f"it applies {full}; {_SUPPORTED}")
        if in_place and not isinstance(args[0], TracedTensor):
            self.refuse("it writes a signal into another tensor; use torch.cat, or a = a + b")
        try:
            indices = record(*args, **kwargs)
        except NetworkTooLargeError as error:
            self._refusal = error
            raise
        if in_place:
            args[0].indices.copy_(indices)
            return args[0]
        result = self._tensor(indices, kwargs.get("dtype") or dtype)
        return (result, torch.empty(0), torch.empty(0)) if "batch_norm" in name else result

    def _tensor(self, indices: torch.Tensor, dtype: torch.dtype) -> TracedTensor:
        # Code that got at the values after all would find NaN, which no layer accepts.
        values = torch.full((indices.untyped_storage().size() // 8,), math.nan, dtype=dtype)
        values = values.as_strided(indices.shape, indices.stride(), indices.storage_offset())
        tensor = torch.Tensor._make_subclass(TracedTensor, values)
        tensor.indices, tensor.recorder = indices, self
        return tensor

    @staticmethod
    def _indices(signals: Array, shape: Any) -> torch.Tensor:
        return torch.from_numpy(np.array(signals, dtype=np.int64).reshape(shape))

    def _values(self, constant: Any, shape: Any = None, infinite: bool = False) -> Array:
        """Return a constant as floats; if there is a `shape`, one for each entry of that."""
        if isinstance(constant, TracedTensor):
            self.refuse(f"it has a signal where a constant is needed; {_SUPPORTED}")
        if torch.is_tensor(constant):
            if type(constant) not in (torch.Tensor, nn.Parameter) or constant.is_complex():
                self.refuse("its weights are quantised or complex; give plain real ones")
            constant = constant.detach().to_dense().double().numpy()
        values = np.array(constant, dtype=float)
        if np.isnan(values).any() or (np.isinf(values).any() and not infinite):
            self.refuse("it holds NaN or inf; every weight must be finite")
        return values if shape is None else np.broadcast_to(values, shape).ravel()

    def _broadcast(self, *operands: Any) -> tuple[Any, list[Any]]:
        """Broadcast the operands. Return the shape, and the signals of each, None if constant."""
        shape = np.broadcast_shapes(*(getattr(each, "shape", ()) for each in operands))
        return shape, [
            x.indices.expand(shape).flatten().numpy().copy()
            if isinstance(x, TracedTensor)
            else None
            for x in operands
        ]

    def _activated(self, x: TracedTensor, function: Activation) -> torch.Tensor:
        shape, (signals,) = self._broadcast(x)
        return self._indices(self.layers.activated(signals, function), shape)

    def _weighted(self, *terms: tuple[Any, Any]) -> torch.Tensor:
        """Record a sum of terms, each a number times a signal or a constant."""
        shape, signals = self._broadcast(*(operand for _, operand in terms))
        varying, bias = [], fractions(0)
        for (gain, operand), x in zip(terms, signals, strict=True):
            if x is None:
                factor = fractions(self._values(gain))
                bias = bias + factor * fractions(self._values(operand, shape))
            else:
                varying.append((self._values(gain), x))
        return self._indices(self.layers.summed(varying, bias), shape)

    # Each operation has PyTorch's name and order of arguments, and returns its result's indices.

    def _on_tanh(self, x: TracedTensor) -> torch.Tensor:
        return self._activated(x, Tanh())

    def _on_sigmoid(self, x: TracedTensor) -> torch.Tensor:
        return self._activated(x, Sigmoid())

    def _on_relu(self, x: TracedTensor) -> torch.Tensor:
        return self._activated(x, Relu())

    def _on_leaky_relu(self, x: TracedTensor, slope: float = 0.01) -> torch.Tensor:
        return self._activated(x, Relu(leak=slope))

    def _on_elu(self, x: TracedTensor, alpha: float = 1, scale: float = 1, inner: float = 1) -> Any:
        if inner != 1:
            self.refuse(f"it scales the input of an ELU; {_SUPPORTED}")
        y = self._activated(x, Elu(alpha=alpha))
        return y if scale == 1 else self._weighted((scale, self._tensor(y, x.dtype)))

    def _on_hardtanh(self, x: TracedTensor, low: float = -1, high: float = 1) -> torch.Tensor:
        return self._on_clamp(x, low, high)

    def _on_clamp(self, x: Any, low: Any = None, high: Any = None) -> torch.Tensor:
        shape, (signals, *_) = self._broadcast(x, low, high)
        low = self._values(-math.inf if low is None else low, shape, infinite=True)
        high = self._values(math.inf if high is None else high, shape, infinite=True)
        return self._indices(self.layers.clipped(signals, low, high), shape)

    def _on_clamp_min(self, x: Any, low: Any) -> torch.Tensor:
        return self._on_clamp(x, low) if isinstance(x, TracedTensor) else self._on_clamp(low, x)

    def _on_clamp_max(self, x: Any, high: Any) -> torch.Tensor:
        x, high = (x, high) if isinstance(x, TracedTensor) else (high, x)
        return self._on_clamp(x, None, high)

    _on_maximum, _on_minimum = _on_clamp_min, _on_clamp_max

    def _on_add(self, a: Any, b: Any, alpha: float = 1) -> torch.Tensor:
        return self._weighted((1, a), (alpha, b))

    def _on_sub(self, a: Any, b: Any, alpha: float = 1) -> torch.Tensor:
        return self._weighted((1, a), (-alpha, b))

    def _on_rsub(self, a: Any, b: Any, alpha: float = 1) -> torch.Tensor:
        return self._weighted((-alpha, a), (1, b))

    def _on_neg(self, x: TracedTensor) -> torch.Tensor:
        return self._weighted((-1, x))

    def _on_mul(self, a: Any, b: Any) -> torch.Tensor:
        x, gain = (a, b) if isinstance(a, TracedTensor) else (b, a)
        shape, (signals, _) = self._broadcast(x, gain)
        return self._indices(self.layers.summed([(self._values(gain, shape), signals)]), shape)

    def _on_div(self, x: Any, divisor: Any, rounding_mode: str | None = None) -> torch.Tensor:
        shape, (signals, _) = self._broadcast(x, divisor)
        if rounding_mode or not (scale := self._values(divisor, shape)).all():
            self.refuse(f"it rounds a quotient or divides by zero; {_SUPPORTED}")
        return self._indices(self.layers.standardised(signals, 0, scale), shape)

    def _on_mm(self, a: Any, b: Any, bias: Any = 0) -> torch.Tensor:
        if a.shape[-1] != b.shape[0]:
            raise ValueError(f"shapes {tuple(a.shape)} and {tuple(b.shape)} cannot be multiplied")
        # This is a @ b + C. A vector is one row on the left, and one column on the right.
        left, right = (-1, a.shape[-1]), (b.shape[0], -1)
        shape = (*a.shape[:-1], *b.shape[1:])
        C = self._values(bias, shape).reshape(math.prod(a.shape[:-1]), -1)
        if isinstance(a, TracedTensor):
            W, rows = self._values(b).reshape(right).T, a.indices.reshape(left).numpy().copy()
            y = np.array([self.layers.dense(x, W, c) for x, c in zip(rows, C, strict=True)])
        else:
            W, columns = self._values(a).reshape(left), b.indices.reshape(right).numpy().T.copy()
            y = np.array([self.layers.dense(x, W, c) for x, c in zip(columns, C.T, strict=True)]).T
        return self._indices(y, shape)

    _on_mv = _on_dot = _on_mm

    def _on_addmm(self, bias: Any, a: Any, b: Any, beta: float = 1, alpha: float = 1) -> Any:
        if not isinstance(bias, TracedTensor) and beta == alpha == 1:
            return self._on_mm(a, b, bias)
        return self._weighted((beta, bias), (alpha, self._tensor(self._on_mm(a, b), self.dtype)))

    _on_addmv = _on_addmm

    def _on_native_batch_norm(self, x: TracedTensor, *arguments: Any) -> torch.Tensor:
        gain, bias, mean, variance, training, *_, epsilon = arguments
        if training:
            self.refuse("it depends on its batch; call model.eval() first")

        def channelwise(constant: Any, otherwise: float) -> Array:
            values = self._values(otherwise if constant is None else constant)
            return self._values(values.reshape(-1, *[1] * (x.ndim - 2)), x.shape)

        squares = fractions(channelwise(variance, 1)) + Fraction(epsilon)
        if (squares <= 0).any():
            self.refuse("a variance is not positive; train it again")
        roots = [self.layers.square_root(square) for square in squares]
        shape, (signals,) = self._broadcast(x)
        mean, gain, bias = channelwise(mean, 0), channelwise(gain, 1), channelwise(bias, 0)
        return self._indices(self.layers.standardised(signals, mean, roots, gain, bias), shape)

    def _on_cat(self, pieces: Any, axis: int = 0) -> torch.Tensor:
        return torch.cat(list(map(self._as_indices, pieces)), axis)

    def _on_stack(self, pieces: Any, axis: int = 0) -> torch.Tensor:
        return torch.stack(list(map(self._as_indices, pieces)), axis)

    def _as_indices(self, x: torch.Tensor) -> torch.Tensor:
        if isinstance(x, TracedTensor):
            return x.indices
        return self._indices(self.layers.constant(self._values(x).ravel()), x.shape)

    def _on_zeros_like(self, x: TracedTensor, **options: Any) -> torch.Tensor:
        return self._as_indices(torch.zeros(x.shape))

    def _on_copy(self, target: Any, source: Any, non_blocking: bool = False) -> torch.Tensor:
        return self._as_indices(source).clone()

    def _on_to_copy(self, x: TracedTensor, dtype: torch.dtype | None = None, **other: Any) -> Any:
        if dtype not in (None, self.dtype, torch.float32, torch.float64):
            self.refuse(f"it rounds a signal to {dtype}; keep signals as floats")
        self.precision = max(self.precision, torch.finfo(dtype or x.dtype).eps)
        return x.indices.clone()
