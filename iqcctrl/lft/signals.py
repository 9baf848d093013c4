"""Signals as users choose and name them."""

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

Signals = str | int | Sequence[Any] | None


def select(name: str, chosen: Signals, labels: tuple[str, ...], count: int) -> tuple[int, ...]:
    if chosen is None:
        if count > len(labels):
            raise ValueError(
                f"sizes do not match: the blocks need {count} plant {name}, but the plant has "
                f"{len(labels)}; check each block's size or shape"
            )
        return tuple(range(count))
    found = indices(name, chosen, labels)
    driven = name == "inputs"  # an output can be read twice, but an input has one source
    if len(found) != count or (driven and len(set(found)) != count):
        raise ValueError(
            f"{name} must name {count} {'different ' * driven}signals to match the blocks' sizes, "
            f"got {[labels[i] for i in found]}; choose from {list(labels)}"
        )
    return tuple(found)


def indices(name: str, chosen: Any, labels: tuple[str, ...]) -> list[int]:
    if isinstance(chosen, np.ndarray | np.generic):
        chosen = chosen.tolist()
    if isinstance(chosen, float) and chosen.is_integer():
        chosen = int(chosen)
    if isinstance(chosen, str):
        chosen = chosen if chosen in labels else chosen.rstrip()  # MATLAB pads rows of text
        found = [i for i, label in enumerate(labels) if label == chosen]
        found = found or [i for i, label in enumerate(labels) if label.startswith(chosen + "[")]
    elif isinstance(chosen, numbers.Integral) and not isinstance(chosen, bool):
        found = [int(chosen) % len(labels)] if -len(labels) <= int(chosen) < len(labels) else []
    elif isinstance(chosen, list | tuple | range):
        return [index for item in chosen for index in indices(name, item, labels)]
    else:
        raise TypeError(f"{name} must hold signal labels or indices, got {chosen!r}")
    if not found:
        raise ValueError(
            f"{name}: the plant has no signal {chosen!r}; choose from {list(labels)}, "
            f"or an index below {len(labels)}"
        )
    return found


def labels(name: str, given: Any, count: int) -> tuple[str, ...] | None:
    """Return `count` new labels, or None to keep the old. One string may stand for a vector."""
    if given is None or (isinstance(given, numbers.Integral) and given == count):
        return None
    if isinstance(given, str):
        given = [given] if count == 1 else [f"{given}[{i}]" for i in range(count)]
    if not isinstance(given, list | tuple) or not all(isinstance(x, str) for x in given):
        raise TypeError(f"{name} must be a string or a list of {count} strings, got {given!r}")
    if len(given) != count or len(set(given)) != count or any("." in x for x in given):
        raise ValueError(f"{name} must be {count} different names with no '.', got {list(given)}")
    return tuple(given)
