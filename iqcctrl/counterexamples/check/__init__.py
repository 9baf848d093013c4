"""The check of a counterexample. It shares only the members' data with the searches."""

import math
from typing import Any

import numpy as np

from ...claims import Claim
from ...claims.base import is_built_in
from ..members import Curve, Curves, Instants, Schedule, VaryingDelay
from . import exact, integration, varying_delay
from .membership import outsider


def measures_energy(claim: Claim) -> bool:
    """Whether the claim's value bounds the energy of z by that of d, with no weight."""
    return claim.performance and claim.isotropic and claim.by_frequency and is_built_in(type(claim))


def flaw(found: Any) -> str | None:
    """Say why a `Counterexample` does not show its value, or return None if it does."""
    loop, claim = found.result.loop, found.result.claim
    if math.isnan(found.value) or (claim.grows and not 0 < found.value < math.inf):
        return "its value is out of range"
    if not 0 <= found.period < math.inf or (loop.discrete and found.period % 1):
        return "its period is out of range"
    if why := outsider(found.blocks, found.members, loop.system.dt):
        return why
    if len(found.initial_state) < len(loop.system.A) or not np.isfinite(found.initial_state).all():
        return "its initial state is too short, or not finite"
    try:
        return _false_motion(found)
    except (ZeroDivisionError, np.linalg.LinAlgError):
        return "the members leave the loop without a unique solution"


def _false_motion(found: Any) -> str | None:
    loop, claim, members = found.result.loop, found.result.claim, found.members
    timed = [member for member in members if isinstance(member, Schedule | Instants)]
    nonlinear = any(isinstance(member, Curve | Curves) for member in members)
    remembers = any(isinstance(member, VaryingDelay | Instants) for member in members)
    for member in timed:
        own = member.period if isinstance(member, Schedule) else sum(member.intervals)
        repeats = round(found.period / own)
        if (
            nonlinear
            or not repeats
            or not math.isclose(repeats * own, found.period, rel_tol=integration.SAME_TIME)
        ):
            return "a member does not repeat with the period"
    if found.disturbance is not None:
        if nonlinear or remembers or not timed or not measures_energy(claim):
            return "an input shows the gain of a periodic gain alone"
        return (exact if loop.discrete else integration).false_gain(found)
    if not np.any(found.initial_state):
        return "it starts at rest"
    # The rate that it claims; in any other measure, that the state does not decay.
    steady = float(loop.discrete)
    rate = steady if claim.grows or claim.performance else found.value
    decays = rate < steady if loop.discrete else rate > steady
    if decays and any(getattr(member, "nstates", 0) for member in members):
        return "a slow mode may be one of a member, and not of the plant"
    if nonlinear and rate != steady:
        return "an orbit neither grows nor decays"
    if nonlinear and (loop.discrete or not found.period):
        return exact.false_orbit(found)
    if nonlinear:
        return integration.false_orbit(found)
    if not timed:
        return "no member varies"
    if loop.discrete:
        return exact.false_growth(found, rate)
    delayed = any(isinstance(member, VaryingDelay) for member in members)
    return (varying_delay if delayed else integration).false_growth(found, -rate * found.period)
