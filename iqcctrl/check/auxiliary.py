"""The matrices of a claim's further inequalities, in rigorous arithmetic."""

from typing import Any

import numpy as np

from .._support.arguments import Array
from ..claims.auxiliary import Bound, Noise
from .interconnection import Interconnection
from .proof import Proof


def room_below_storage(
    system: Interconnection, bound: Bound, weights: Array, P: Any
) -> tuple[Any, list[int]]:
    """Return V less the bounded form, and the variables on which that can depend."""
    form = system.total([(len(system.cones) - 1, bound.form), *bound.known], weights)
    if bound.running:
        form += system.total(bound.running, weights / bound.discount)
    read = [*range(system.state.shape[0]), *(system.variable[i] for i in bound.inputs)]
    return system.state.T @ P @ system.state + -form, read


def room_for_noise(
    proof: Proof, system: Interconnection, noise: Noise, weights: Array, P: Any
) -> Any:
    """Return a matrix that is positive definite if the noise adds less than is allowed.

    Its variables are the followers, once for each source, and then the number 1.
    """
    Matrix = type(P)
    followers = [system.variable[i] for i in noise.followers]
    followers += [k for i in noise.hidden for k in system.hidden[i]]
    read = followers + [system.variable[i] for i in noise.sources]
    # In continuous time the filters see the signals without their white part.
    moved = np.s_[: None if proof.loop.discrete else len(proof.coordinates)]
    jump = system.update[moved][:, read]
    added = jump.T @ (P[moved][:, moved] @ jump) + system.total(noise.forms, weights)[read][:, read]
    count = len(followers)
    size = count * len(noise.sources) + 1
    allowed = np.zeros((size, size), dtype=object)
    allowed[-1, -1] = weights[system.cones[-1][1]][noise.weight] * noise.level
    room = Matrix.of(allowed)
    for k in range(len(noise.sources)):
        own = [*range(count), count + k]
        place = Matrix.of(np.eye(size)[[*range(k * count, (k + 1) * count), size - 1]])
        room += -(place.T @ added[own][:, own] @ place)
    return room
