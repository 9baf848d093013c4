"""Members of a loop's blocks: by name and in physical units, or drawn at random."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import control as ct
import numpy as np

from .._support.arguments import Array, real
from ..blocks import Block, Delay, Interval, NormBounded, Passive, Polytopic
from ..lti.cayley import inverse_cayley
from .uncertainty import Uncertainty

#: A block's name, or its position if it has none.
Key = str | int
# Random dynamics have corners up to this factor beyond the plant's own poles.
_BEYOND = 3.0


def keys(kinds: Sequence[Uncertainty]) -> list[Key]:
    return [index if kind.name is None else kind.name for index, kind in enumerate(kinds)]


def by_block(
    kinds: Sequence[Uncertainty],
    blocks: Sequence[Block],
    values: Mapping[Any, Any],
    known: Sequence[str],
) -> list[Any]:
    """Return one member for each block from physical values; the rest are nominal."""
    allowed = list(dict.fromkeys([*known, *keys(kinds)]))
    if unknown := [key for key in values if key not in allowed]:
        remedy = f"choose from {allowed}" if known else "its blocks have no names, so use close"
        raise ValueError(f"the model has no uncertainty named {unknown[0]!r}; {remedy}")
    members: list[Any] = []
    member: Any
    for key, kind, block in zip(keys(kinds), kinds, blocks, strict=True):
        if key not in values:
            member = block.central_member
        elif kind.nominal is None:
            member = values[key]
        elif callable(values[key]):
            member = _deviating(values[key], kind.nominal, key)
        else:
            member = real(str(key), values[key]) - kind.nominal
        if isinstance(member, np.ndarray) and member.shape == kind.block.shape != block.shape:
            member = np.kron(np.eye(block.shape[0] // len(member)), member)
        members.append(member)
    return members


def _deviating(value: Any, nominal: float, key: Key) -> Any:
    if isinstance(value, ct.InputOutputSystem):
        raise TypeError(f"{key} must be a real number or a function of time, not a system")
    return lambda t, v: (value(t) - nominal) * v


def drawn(
    kinds: Sequence[Uncertainty],
    blocks: Sequence[Block],
    poles: Array,
    dt: float | bool | None,
    rng: np.random.Generator,
) -> list[Any]:
    """Return a random linear time-invariant member of each block, and one for each name."""
    speeds = np.abs(np.log(poles[poles != 0] + 0j) if dt else poles)
    speeds = speeds[speeds > math.sqrt(np.finfo(float).eps) * speeds.max(initial=0.0)]
    band = (speeds.min() / _BEYOND, speeds.max() * _BEYOND) if len(speeds) else (0.1, 10.0)
    found: dict[Key, Any] = {}
    for key, block in zip(keys(kinds), blocks, strict=True):
        if key not in found:
            found[key] = _random(block, band, dt, rng)
    return [found[key] for key in keys(kinds)]


def _random(block: Block, band: tuple[float, float], dt: Any, rng: np.random.Generator) -> Any:
    if isinstance(block, Delay):
        return rng.integers(int(block.max_delay) + 1) if dt else rng.uniform(0, block.max_delay)
    if isinstance(block, Interval):
        gains = np.zeros(block.shape[0])
        for evaluations in block.functions:
            above = rng.exponential() if math.isinf(block.width) else rng.uniform(0, block.width)
            gains[np.ravel(evaluations)] = min(block.lower + above, block.upper)
        return np.diag(gains)
    if isinstance(block, Polytopic):
        return np.tensordot(rng.dirichlet(np.ones(len(block.vertices))), block.vertices, 1)
    if isinstance(block, Passive):
        return np.diag(rng.exponential(size=block.size))
    if isinstance(block, NormBounded):
        return _dynamics(block, band, dt, rng)
    return block.centre


def _dynamics(
    block: NormBounded, band: tuple[float, float], dt: Any, rng: np.random.Generator
) -> ct.StateSpace:
    """Return first-order sections within the bound, between two orthonormal bases."""
    size = min(block.shape)
    corners = np.exp(rng.uniform(math.log(band[0]), math.log(band[1]), size))
    low, high = block.bound * rng.uniform(-1, 1, (2, size))
    left, right = (np.linalg.qr(rng.standard_normal((side, size)))[0] for side in block.shape)
    B, C, D = corners[:, None] * right.T, left * (low - high), left * high @ right.T
    system = np.diag(-corners), B, C, D
    return ct.ss(*(inverse_cayley(system, 2) if dt else system), dt)
