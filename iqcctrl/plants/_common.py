"""What the algorithm plants share."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._support.arguments import Array, flag, pair, positive, real
from ..lti.system import System

Class = tuple[float, float]


def function_class(name: str, bounds: Any) -> Class:
    """Return (mu, L) with 0 < mu <= L < inf."""
    mu, L = pair(name, bounds, "(mu, L)")
    mu, L = positive(f"mu of {name}", mu), positive(f"L of {name}", L)
    if mu > L:
        raise ValueError(f"mu of {name} ({mu}) exceeds its L ({L}); give {name}=(mu, L)")
    return mu, L


def step_or(step: Any, default: float) -> float:
    return default if step is None else positive("step", step)


def value_or(name: str, value: Any, default: float) -> float:
    return default if value is None else real(name, value)


def symbols(count: int) -> Array:
    """Return unit rows that stand for the states and then the inputs, to write equations with."""
    return np.eye(count)


def realise(
    updates: dict[str, Array], inputs: list[str], outputs: dict[str, Array], dt: bool | int = True
) -> System:
    """Return the plant whose named states and outputs are these combinations of `symbols`."""
    AB, CD, states = (
        np.array(list(updates.values())),
        np.array(list(outputs.values())),
        len(updates),
    )
    if not (np.isfinite(AB).all() and np.isfinite(CD).all()):
        raise ValueError("the step and the classes overflow; rescale the problem")
    matrices = AB[:, :states], AB[:, states:], CD[:, :states], CD[:, states:]
    return System(*matrices, dt, tuple(inputs), tuple(outputs), tuple(updates))


def with_noise(plant: System, noise: Any) -> System:
    """If asked, add an input to the gradient, which is the first, and read its point as well."""
    if not flag("noise", noise):
        return plant
    D = np.c_[plant.D, plant.D[:, 0]]
    return replace(
        plant,
        B=np.c_[plant.B, plant.B[:, 0]],
        C=np.r_[plant.C, plant.C[:1]],
        D=np.r_[D, D[:1]],
        inputs=(*plant.inputs, "noise"),
        outputs=(*plant.outputs, "error"),
    )
