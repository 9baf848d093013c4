"""The check of what a claim asks besides dissipation: a lower bound on V, and a noise level."""

from typing import Any

import numpy as np

from .._support.arguments import Array
from ..claims.auxiliary import Bound, Noise
from .arithmetic import Exact
from .flaw import require
from .interconnection import Interconnection
from .proof import Proof


def check_auxiliary(proof: Proof, system: Interconnection, weights: Array, P: Any) -> None:
    for bound in system.auxiliary.bounds:
        slack, read = _storage_slack(system, bound, weights, P)
        if isinstance(slack, Exact):
            require(np.isin(np.nonzero(slack.entries != 0)[0], read).all(), "an input is unbounded")
            holds = slack[read][:, read].is_positive_semidefinite()
        else:
            holds = slack[read][:, read].is_positive_definite()
        require(holds, "P does not bound the claim's form")
    if noise := system.auxiliary.noise:
        slack = _noise_slack(proof, system, noise, weights, P)
        require(slack.is_positive_definite(), "the noise adds more than the claim allows")


def _storage_slack(
    system: Interconnection, bound: Bound, weights: Array, P: Any
) -> tuple[Any, list[int]]:
    """Return V less the bounded form, and the variables on which that can depend."""
    form = system.total([(len(system.cones) - 1, bound.form), *bound.known], weights)
    if bound.running:
        form += system.total(bound.running, weights / bound.discount)
    read = [*range(system.state.shape[0]), *(system.variable[i] for i in bound.inputs)]
    return system.state.T @ P @ system.state + -form, read


def _noise_slack(
    proof: Proof, system: Interconnection, noise: Noise, weights: Array, P: Any
) -> Any:
    """Return a matrix that is positive definite if the noise adds less than is allowed.

    Its variables are the signals that respond to the noise at once, for each source, and then 1.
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
    slack = Matrix.of(allowed)
    for k in range(len(noise.sources)):
        own = [*range(count), count + k]
        place = Matrix.of(np.eye(size)[[*range(k * count, (k + 1) * count), size - 1]])
        slack += -(place.T @ added[own][:, own] @ place)
    return slack
