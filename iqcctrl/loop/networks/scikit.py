"""scikit-learn's multilayer perceptron, alone or with scalers before and after it."""

import inspect
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ..._support.arguments import Array, real_array
from .arrays import appended, checked_layers, from_arrays
from .layers import Layers, ReadNetwork, fractions

_SCALERS = ("StandardScaler", "RobustScaler", "MaxAbsScaler", "MinMaxScaler")
_KNOWN = ("MLPRegressor", "Pipeline", "TransformedTargetRegressor", *_SCALERS)
# A subclass may replace these methods, since `predict` does not call them.
_HARMLESS = ("__init__", "__repr__", "fit", "fit_transform", "partial_fit", "score")

#: The name of an estimator's scikit-learn class, the estimator, and whether it is inverted.
Step = tuple[str, Any, bool]


def is_scikit(value: Any) -> bool:
    return hasattr(value, "coefs_") or hasattr(value, "get_params")


def from_scikit(model: Any) -> ReadNetwork:
    name = type(model).__name__
    if not hasattr(model, "predict") and hasattr(model, "coefs_"):
        # It is a record of a regressor's arrays, with no code of its own.
        return replace(from_arrays(*_arrays(model)), name=name)
    steps = list(_steps(model, False))
    if [kind for kind, _, _ in steps].count("MLPRegressor") != 1:
        raise ValueError(f"{name} is not supported without one MLPRegressor; give one that has it")
    kind, first, _ = steps[0]
    layers = Layers(len(first.coefs_[0]) if kind == "MLPRegressor" else first.n_features_in_)
    x = layers.inputs
    for kind, step, inverted in steps:
        count = len(step.coefs_[0]) if kind == "MLPRegressor" else step.n_features_in_
        if count != len(x):
            raise ValueError(f"{kind} takes {count} features but gets {len(x)}; fit {name} again")
        if kind == "MLPRegressor":
            x = appended(layers, x, checked_layers(*_arrays(step)))
        else:
            x = _scaled(layers, x, kind, step, inverted)
    return ReadNetwork(name, layers, x, lambda y: [np.reshape(model.predict(y), (len(y), -1))])


def _arrays(model: Any) -> tuple[Any, Any, Any]:
    if (last := model.out_activation_) != "identity":
        raise ValueError(
            f"the output layer {last!r} is not supported; use an MLPRegressor with the squared "
            "error as its loss"
        )
    return [W.T for W in model.coefs_], list(model.intercepts_), model.activation


def _steps(model: Any, inverted: bool) -> Iterator[Step]:
    """Yield the scalers and the regressor, in the order in which `predict` applies them."""
    if model is None or model == "passthrough":
        return
    kind = _class_of(model)
    if kind == "Pipeline":
        for _, step in model.steps[:: -1 if inverted else 1]:
            yield from _steps(step, inverted)
    elif not hasattr(model, "coefs_" if kind == "MLPRegressor" else "n_features_in_"):
        raise ValueError(f"the {type(model).__name__} is not fitted; call its fit method first")
    elif kind == "TransformedTargetRegressor":
        yield from _steps(model.regressor_, False)
        if model.transformer is not None or model.func is not None:
            yield from _steps(model.transformer_, True)
    else:
        yield kind, model, inverted


def _class_of(model: Any) -> str:
    """Return the class of scikit-learn's whose code the model runs."""
    name = type(model).__name__
    bases = (c for c in type(model).__mro__ if c.__module__.startswith("sklearn."))
    base = next((c for c in bases if c.__name__ in _KNOWN), None)
    if base is None:
        remedy = f"use an MLPRegressor, in a Pipeline with {', '.join(_SCALERS)} if you like"
        remedy = "give its best_estimator_" if hasattr(model, "best_estimator_") else remedy
        raise ValueError(f"{name} is not supported; {remedy}")
    for attribute in dir(base):
        code = inspect.getattr_static(base, attribute)
        if attribute in _HARMLESS or not (attribute == "predict" or callable(code)):
            continue
        if inspect.getattr_static(model, attribute) is not code:
            raise ValueError(
                f"{name} replaces {base.__name__}.{attribute}, so what it computes is unknown; "
                f"give a plain {base.__name__}"
            )
    return str(base.__name__)


def _scaled(layers: Layers, x: Array, kind: str, scaler: Any, inverted: bool) -> Array:
    def fitted(attribute: str, used: bool = True, otherwise: int = 0) -> Array:
        given = getattr(scaler, attribute) if used else otherwise
        return fractions(real_array(f"{kind}.{attribute}", given))

    if kind == "MinMaxScaler":
        gain, shift, limits = fitted("scale_"), fitted("min_"), scaler.feature_range
    else:
        if kind == "StandardScaler":
            centre, scale = fitted("mean_", scaler.with_mean), fitted("scale_", scaler.with_std, 1)
        elif kind == "RobustScaler":
            centre = fitted("center_", scaler.with_centering)
            scale = fitted("scale_", scaler.with_scaling, 1)
        else:
            centre, scale = fractions(0), fitted("scale_")
        if not scale.all():
            raise ValueError(f"{kind}.scale_ has a zero, by which it divides; fit it again")
        gain, shift, limits = 1 / scale, -centre / scale, (-1, 1)
    if inverted:
        return layers.standardised(x, shift, gain)
    x = layers.summed([(gain, x)], shift)
    return layers.clipped(x, *limits) if getattr(scaler, "clip", False) else x
