"""The compensated controller as a python-control system, which solves its own algebraic loop."""

from typing import Any

import control as ct
import numpy as np

from .._support.arguments import Array
from .._support.quiet import quietly
from ..lti.system import System

# Newton's method on the pattern of saturation nearly always ends in this many steps, but can cycle.
_NEWTON_STEPS = 6


def compensated(
    linear: System, gain: Array, limits: Array, name: str | None
) -> ct.NonlinearIOSystem:
    """Return the controller from r - y to sat u, with the labels and timebase of `linear`."""
    into_state, into_output = np.split(gain, [len(linear.A)])

    def signals(x: Array, e: Array) -> tuple[Array, Array]:
        u = command(linear.C @ np.ravel(x) + linear.D @ np.ravel(e), into_output, limits)
        return u, u.clip(*limits.T)

    def update(t: float, x: Array, e: Array, params: Any) -> Array:
        u, saturated = signals(x, e)
        return linear.A @ np.ravel(x) + linear.B @ np.ravel(e) + into_state @ (u - saturated)

    with quietly():
        return ct.NonlinearIOSystem(
            update if len(linear.A) else None,
            lambda t, x, e, params: signals(x, e)[1],
            inputs=list(linear.inputs),
            outputs=list(linear.outputs),
            states=list(linear.states) or None,
            dt=linear.dt,
            name=name,
        )


def command(free: Array, coupling: Array, limits: Array) -> Array:
    """Solve ``u = free + coupling @ (u - sat u)``, if I - coupling has positive principal minors.

    A pattern has -1 or 1 for a control that is held at a limit, and otherwise 0.
    """

    def pattern_of(u: Array) -> Array:
        return (u > limits[:, 1]).astype(int) - (u < limits[:, 0])

    def solved(pattern: Array) -> Array:
        held = np.flatnonzero(pattern)
        beyond = free[held] - limits[held, (pattern[held] + 1) // 2]
        excess = np.linalg.solve(np.eye(len(held)) - coupling[np.ix_(held, held)], beyond)
        return free + coupling[:, held] @ excess

    def settled(pattern: Array, count: int) -> Array:
        """Solve for the first `count` controls, with the others as `pattern` has them.

        The last of them rises with its own excess, so if it passes a limit when left free, it
        belongs at that limit. Nothing is tried twice, so rounding cannot make this cycle.
        """
        if not count:
            return solved(pattern)
        u = settled(pattern, count - 1)
        if not (side := pattern_of(u)[count - 1]):
            return u
        return settled(np.where(np.arange(len(u)) == count - 1, side, pattern), count - 1)

    if not coupling.any() or not (pattern := pattern_of(free)).any():
        return free
    for _ in range(_NEWTON_STEPS):
        u = solved(pattern)
        if np.array_equal(pattern, pattern := pattern_of(u)):
            return u
    return settled(np.zeros(len(free), dtype=int), len(free))
