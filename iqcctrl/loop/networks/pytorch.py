"""A PyTorch module: the checks that it is a fixed function, and the search for its input's size.

`tracing` records what a call of a copy does. The user's own module is called only to compare its
output with the finished loop, and is then put back as it was.
"""

import copy
import io
import numbers
import pickle
import random
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import product
from types import FunctionType
from typing import Any

import numpy as np
import torch
from torch import nn
from torch.nn.utils.prune import BasePruningMethod
from torch.nn.utils.spectral_norm import SpectralNorm
from torch.nn.utils.weight_norm import WeightNorm

from ..._support.arguments import Array, integer
from ..._support.limits import MOST_NEURONS
from .layers import NetworkTooLargeError, ReadNetwork, require_neurons
from .tracing import Trace, UnsupportedError, class_name

# These hooks only compute a layer's weight again before each call.
_WEIGHT_HOOKS = (BasePruningMethod, SpectralNorm, WeightNorm)
# A layer of one neuron may well be this many modules: linear, normalisation, activation, dropout.
_MODULES_PER_NEURON = 4
# What every module holds, such as its tables of hooks.
_BOOKKEEPING = set(vars(nn.Module())) - {"training"}


def from_torch(given: nn.Module, inputs: Any) -> ReadNetwork:
    _check_layers(given)
    name = class_name(given)
    with torch.inference_mode(False), torch.no_grad():
        try:
            module = _copy(given)
        except Exception as error:
            remedy = "give the part of it that is the network"
            raise ValueError(f"{name} cannot be copied to be read ({error}); {remedy}") from None
        tensors = [x for x in (*module.parameters(), *module.buffers()) if x.is_floating_point()]
        dtype = tensors[0].dtype if tensors else torch.get_default_dtype()
        # A lambda among the copy's attributes may still refer to the original.
        with _restored(given), _unchanged(given), _unchanged(module):
            trace = _traced(module, dtype, inputs, tensors)
    device = next((x.device for x in (*given.parameters(), *given.buffers())), "cpu")

    def forward(y: Array) -> list[Array]:
        # A user may call the module on a vector or on a batch of one, in any mode of autograd.
        samples, outputs = torch.tensor(y, dtype=dtype, device=device), []
        modes = torch.no_grad, torch.enable_grad, torch.inference_mode
        with _restored(given), _unchanged(given):
            for shape, mode in product({trace.shape, trace.shape[-1:]}, modes):
                with torch.inference_mode(False), mode():
                    rows = [_output(given, sample.reshape(shape)) for sample in samples]
                # The user cannot be calling the module in a way in which it always fails.
                if not all(np.isnan(row).all() for row in rows):
                    outputs.append(np.array(np.broadcast_arrays(*rows)))
        if not outputs:
            raise ValueError(f"{name} fails on numbers, though its copy was traced")
        return outputs

    underflow = max(torch.finfo(dtype).tiny, ReadNetwork.underflow)
    return ReadNetwork(name, trace.layers, trace.outputs, forward, trace.precision, underflow)


def _output(module: nn.Module, sample: torch.Tensor) -> Array:
    """Return the module's output as a vector, or NaN if it fails on this sample."""
    with suppress(Exception):
        return module(sample.clone()).detach().cpu().double().numpy().ravel()
    return np.full(1, np.nan)


def _check_layers(module: nn.Module) -> None:
    """Refuse, before it runs, what is too large, patched, or depends on a batch or past calls."""
    registry = torch.nn.modules.module
    hooks = *registry._global_forward_pre_hooks.values(), *registry._global_forward_hooks.values()
    for hook in hooks:
        raise ValueError(f"the global hook {_name(hook)} may change any module; remove it first")
    neurons = 0
    for count, (path, layer) in enumerate(module.named_modules()):
        name = class_name(layer) + f" ({path})" * bool(path)
        before = (x for x in layer._forward_pre_hooks.values() if not isinstance(x, _WEIGHT_HOOKS))
        for hook in (*before, *layer._forward_hooks.values()):
            raise ValueError(
                f"the hook {_name(hook)} on {name} is not supported; remove it, and make what it "
                "computes a part of the forward method"
            )
        if isinstance(layer, torch.jit.ScriptModule):
            if "prim::SetAttr" in str(getattr(layer, "inlined_graph", "")):
                raise ValueError(_memory_message(name, "an attribute"))
        elif "forward" in vars(layer):
            raise ValueError(
                f"forward was replaced on this {name}, which is not supported; define it in a "
                "subclass, or give the module as it was before torch.compile"
            )
        if hasattr(layer, "running_mean") and hasattr(layer, "num_batches_tracked"):
            if layer.running_mean is None:
                raise ValueError(f"{name} depends on its batch; give it track_running_stats=True")
            if layer.training:
                raise ValueError(f"{name} is in training mode; call model.eval() first")
        shapes = [x.shape for x in layer._parameters.values() if x is not None and x.ndim == 2]
        rows, columns = max(shapes, default=(0, 0))
        neurons += rows
        require_neurons(max(neurons, columns, count // _MODULES_PER_NEURON))
        if isinstance(layer, nn.Sequential):  # A layer that it repeats is listed here only once.
            require_neurons(len(layer) // _MODULES_PER_NEURON)


def _name(hook: Any) -> str:
    return str(getattr(hook, "__name__", type(hook).__name__))


def _memory_message(name: str, changed: str) -> str:
    return (
        f"{name} changes {changed} when it is called, so it is not a fixed function; call "
        "model.eval(), or move its memory into the plant"
    )


def _copy(module: nn.Module) -> nn.Module:
    """Copy attribute by attribute, since a module's own way to pickle itself may leave one out."""
    copies: dict[int, Any] = {}
    layers = list(_layers_outside_torchscript(module))
    for layer in layers:
        if isinstance(layer, torch.jit.ScriptModule):
            # A plain copy would share fused kernels with the original, which hide operations.
            torch.jit.save(layer, file := io.BytesIO())
            copies[id(layer)] = torch.jit.load(io.BytesIO(file.getvalue()), map_location="cpu")
            continue
        copies[id(layer)] = object.__new__(type(layer))
        # PyTorch refuses to copy a computed tensor, such as a pruned weight.
        tensors = *vars(layer).values(), *layer._buffers.values()
        copies.update((id(x), x.detach().cpu().clone()) for x in tensors if torch.is_tensor(x))
    for layer in (x for x in layers if not isinstance(x, torch.jit.ScriptModule)):
        attributes = vars(copies[id(layer)])
        attributes.update(vars(layer), _compiled_call_impl=None)
        for name, value in attributes.items():
            # What cannot be copied, such as a lock, is shared; `_unchanged` still watches it.
            with suppress(Exception):
                attributes[name] = copy.deepcopy(value, copies)
    return copies[id(module)].cpu()


def _layers_outside_torchscript(module: nn.Module) -> Iterator[nn.Module]:
    yield module
    if not isinstance(module, torch.jit.ScriptModule):
        for child in module.children():
            yield from _layers_outside_torchscript(child)


@contextmanager
def _restored(module: nn.Module) -> Iterator[None]:
    """Undo what calls do to the attributes and tensors, as a hook that recomputes a weight does."""
    tables = [vars(layer) for layer in module.modules()]
    values = [value for table in tables for value in table.values()]
    containers = [(x, copy.copy(x)) for x in tables + values if isinstance(x, dict | list | deque)]
    tensors = [*module.parameters(), *module.buffers(), *filter(torch.is_tensor, values)]
    saved = [(tensor, tensor.detach().clone()) for tensor in tensors if not tensor.is_sparse]
    for table in tables:
        table.pop("_compiled_call_impl", None)  # A call would otherwise run the compiler.
    try:
        yield
    finally:
        for container, entries in containers:
            container.clear()
            (container.update if isinstance(container, dict) else container.extend)(entries)
        with torch.inference_mode():
            for tensor, entries in saved:
                if not torch.equal(tensor, entries):
                    tensor.copy_(entries)


def _contents(module: nn.Module) -> dict[str, Any]:
    """Return the attributes and tensors of every layer, in a form that can be compared."""
    listed = set(map(id, module.modules()))

    class Freezer(pickle.Pickler):
        def persistent_id(self, value: Any) -> Any:
            if torch.is_tensor(value):
                return value.detach().cpu().double().numpy().tobytes()
            return id(value) if id(value) in listed or isinstance(value, FunctionType) else None

    def frozen(value: Any) -> Any:
        with suppress(Exception):
            Freezer(file := io.BytesIO()).dump(value)
            return file.getvalue()
        # It holds something like a lock, for which its identity has to do. The rest is watched.
        listed.add(id(value))
        parts = value if isinstance(value, dict | list | tuple) else getattr(value, "__dict__", ())
        return id(value), [*map(frozen, parts.values() if isinstance(parts, dict) else parts)]

    contents: dict[str, Any] = {}
    for path, layer in module.named_modules():
        attributes: dict[str, Any] = dict(layer.named_parameters(path, recurse=False))
        attributes |= layer.named_buffers(path, recurse=False)
        if not isinstance(layer, torch.jit.ScriptModule):
            hooks: Any = layer._forward_pre_hooks.values()
            skipped = _BOOKKEEPING | {getattr(x, "_tensor_name", None) or x.name for x in hooks}
            attributes |= {f"{path}.{k}": v for k, v in vars(layer).items() if k not in skipped}
        contents |= {name.lstrip("."): frozen(value) for name, value in attributes.items()}
    return contents


@contextmanager
def _unchanged(module: nn.Module) -> Iterator[None]:
    """Refuse a module that keeps a memory or draws random numbers, which samples may not show."""
    name, before = class_name(module), _contents(module)
    # The trace shows what PyTorch's own layers draw; with only those, other threads may draw too.
    plain = all(type(layer).__module__.startswith("torch.nn.") for layer in module.modules())
    generators: list[Any] = [
        (random.getstate, random.setstate),
        (np.random.get_state, np.random.set_state),
        (lambda: torch.get_rng_state().numpy(), lambda x: torch.set_rng_state(torch.from_numpy(x))),
    ]
    states = [] if plain else [(get, put, get()) for get, put in generators]
    try:
        with torch.jit.optimized_execution(False):
            yield
    finally:
        drawn = [put(old) for get, put, old in states if pickle.dumps(get()) != pickle.dumps(old)]
    if drawn:
        raise ValueError(f"{name} draws random numbers; call model.eval(), or give its mean action")
    after = _contents(module)
    for changed in (key for key in before | after if before.get(key) != after.get(key)):
        raise ValueError(_memory_message(name, changed))


def _traced(module: nn.Module, dtype: torch.dtype, inputs: Any, tensors: list[Any]) -> Trace:
    """Trace one sample. A module does not state its number of inputs, so its weights suggest it."""
    if isinstance(inputs, list | tuple | numbers.Integral):
        count = len(inputs) if isinstance(inputs, list | tuple) else inputs
        return _first_that_runs(module, dtype, [integer("inputs", count, most=MOST_NEURONS)])
    matrices = [x for x in tensors if x.ndim == 2]
    widths = [x.shape[1] for x in matrices] + [len(x) for x in tensors if x.ndim in (1, 2)]
    widths = [width for width in widths if 0 < width <= MOST_NEURONS]
    # A single input comes last, since it is broadcast to fit a vector of any length.
    trace = _first_that_runs(module, dtype, sorted(dict.fromkeys([*widths, 1]), key=(1).__eq__))
    try:
        Trace(dtype, (*trace.shape[:-1], trace.shape[-1] + 1)).run(module)
    except Exception:
        return trace
    raise ValueError(
        f"{class_name(module)} runs on several numbers of inputs; state the right one, as in "
        "network(model, inputs=4)"
    )


def _first_that_runs(module: nn.Module, dtype: torch.dtype, widths: list[int]) -> Trace:
    failures = []
    for shape in [(1, width) for width in widths] + [(width,) for width in widths]:
        trace = Trace(dtype, shape)
        try:
            trace.run(module)
        except (UnsupportedError, NetworkTooLargeError) as error:
            raise ValueError(str(error)) from None
        except Exception as error:  # The user's own code may raise anything.
            reason = (str(error).strip().splitlines() or [""])[-1]
            failures.append((len(trace.layers.listed), shape, f"{type(error).__name__}: {reason}"))
        else:
            return trace
    _, shape, reason = max(failures, key=lambda failure: failure[0])  # It recorded most layers.
    raise ValueError(
        f"{class_name(module)} fails on one sample of shape {shape} ({reason}); its forward "
        "must take one vector, whose length you can state as inputs="
    )
