"""What a regional result adds: an interval for each signal, and a start that fails."""

import math
from typing import Any

import numpy as np

from .._support.arguments import Array
from ..check.regions.paths import FeedthroughPaths
from ..loop import Loop
from ..loop.members import Key, keys
from .physical import describe_members

# This covers the rounding of a bound that is computed here, from the P of the certificate.
_OUTWARD = 1 + 1e-6


def signal_bounds(certificate: Any) -> dict[Key, list[tuple[str, float]]]:
    """Return, for each known function, each signal that it reads and the bound on its size."""
    loop, paths = certificate.loop, FeedthroughPaths(certificate.loop, certificate.claim)
    bounds: Array = certificate.signal_bounds.copy()
    if certificate.value < math.inf:
        # A saturation needs no bound on its input, but V <= 1 gives one if it reads only states.
        P, C = certificate.storage, loop.matrices(False)[2]
        scales = np.diag(P) ** -0.5
        rows = np.c_[C, np.zeros((len(C), len(P) - C.shape[1]))] * scales
        squares = (rows * np.linalg.solve(P * np.outer(scales, scales), rows.T).T).sum(axis=1)
        unbounded = np.isinf(bounds) & ~paths.inputs[: paths.read].any(axis=1)
        bounds[unbounded] = np.sqrt(squares[unbounded]) * _OUTWARD
    found: dict[Key, list[tuple[str, float]]] = {}
    for key, block, (_, v) in zip(keys(loop._wiring.kinds), loop.blocks, paths.places, strict=True):
        if block.known_function:
            own = [(loop.system.outputs[loop.outputs[i]], float(bounds[i])) for i in v]
            found[key] = found.get(key, []) + own
    return found


def describe_start(loop: Loop, start: Array, fate: str, members: tuple[Any, ...]) -> str:
    text = f"({', '.join(f'{x:.6g}' for x in start)}) {fate} in simulation"
    if all(block.known_function for block in loop.blocks):
        return text
    return f"{text}, with {describe_members(loop, members)}"
