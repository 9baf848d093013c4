"""What the algorithm plants share."""

from typing import Any

import numpy as np

from .._support.arguments import Array, pair, positive, real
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
