"""The saturated loop with its compensation, connected exactly. This is part of the proof.

The controller maps e = r - y to u, and the plant maps sat u to y. The anti-windup gain maps the
excess u - sat u to a correction, which is added to the controller's state equation and output.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from .._support.arguments import Array
from .._support.limits import MOST_REGIONAL_STATES
from .._support.wide import exact
from ..analysis import analyze
from ..blocks.piecewise import Deadzone, limits_of
from ..check.proof import Uniqueness
from ..check.uniqueness import static_loops
from ..loop import Loop, element
from ..loop.building import built
from ..loop.diagram import Diagram
from ..loop.operators import named
from ..loop.reading import read
from ..lti.poles import outermost
from ..lti.reading import as_system
from ..lti.system import System, same_timebase
from ..solvers.affine import signals

# A pole that decays at less than this fraction of the largest pole counts as on the boundary.
_ON_THE_BOUNDARY = 1e-13


class SaturatedLoop:
    """A validated plant, controller and limits. Its diagrams are rounded once, when realised."""

    def __init__(self, plant: Any, controller: Any, limit: Any) -> None:
        if isinstance(controller, Loop) and controller.blocks:
            raise TypeError("controller must be linear and certain; move its blocks into plant")
        # The user gets these floats back, so the proof is about them, with no rounding residual.
        given = _linear(controller, "controller")
        self.controller = replace(given, rounding=None, notes=tuple(map(str, given.notes)))
        if isinstance(plant, Loop) and plant.blocks:
            self._plant, self.nominal = read(plant, "plant"), as_system(plant.nominal)
        else:
            self.nominal = _linear(plant, "plant")
            self._plant = built("system", [], self.nominal, ())
        controls = self._plant.shape[1]
        _require_a_match(self.nominal, self.controller)
        _require_well_posed(self.nominal, self.controller)
        limits = limits_of("limit", limit, 1)
        if len(limits) not in (1, controls):
            raise ValueError(
                f"limit has {len(limits)} channels but plant has {controls} inputs; give one "
                "number, one pair (lower, upper), or one of these for each input"
            )
        self.limits = limits_of("limit", limit, controls)
        self.gain_shape = len(self.controller.A) + controls, controls
        self._block_name = "deadzone"
        while self._block_name in self._plant.by_name:
            self._block_name += "_"
        self._deadzone = read(element(self._block_name, Deadzone(self.limits)), "limit")

    def _draw(self, plant: Diagram, gain: Array | None) -> Diagram:
        """Close the loop. If `gain` is None nothing saturates, and the correction is an input."""
        given, (errors, controls), added = self.controller, plant.shape, self.gain_shape[0]
        into_state, into_output = np.split(np.eye(added), [len(given.A)])
        B, D = np.c_[given.B, into_state], np.c_[given.D, into_output]
        inputs = tuple(f"u[{i}]" for i in range(errors + added))
        parts = [plant, built("system", [], replace(given, B=B, D=D, inputs=inputs), ())]
        # The parts have the outputs (y, u, excess), and the inputs (sat u, e, correction, u).
        if gain is None:
            y, u, r, correction = signals(errors, controls, errors, added)
            fed = np.r_[u, r - y, correction]
        else:
            y, u, excess, r = signals(errors, controls, controls, errors)
            fed = np.r_[u - excess, r - y, gain @ excess, u]
            parts.append(self._deadzone)
        from_parts, from_outside = np.hsplit(fed, [sum(part.shape[0] for part in parts)])
        # The loop's outputs u and e are picked from all those outputs and then all those inputs.
        between, after = from_parts.shape[1] - errors, len(fed) - controls - errors
        _, u, _, e, _ = signals(errors, controls, between, errors, after)
        outputs = np.r_[e, u] if gain is None else e
        return built("interconnection", parts, from_parts, from_outside, outputs)

    def unsaturated(self) -> System:
        """Return the nominal loop from (r, correction) to (r - y, u)."""
        return Loop._of(self._draw(built("system", [], self.nominal, ()), None)).system

    def closed(self, gain: Array) -> Loop:
        """Return the loop from r to r - y. The plant's states come before the controller's."""
        return Loop._of(named(self._draw(self._plant, gain), inputs="r", outputs="e"))

    def uniqueness(self, gain: Array, closed: Loop) -> Uniqueness | None:
        """Prove that u is unique: in the controller alone, and with the plant's feedthrough."""
        claim = Uniqueness(closed.names.index(self._block_name), gain[-len(self.limits) :].copy())
        try:
            loops = [Loop(x.system, x.blocks) if x else None for x in static_loops(closed, claim)]
        except ValueError:
            return None
        proofs = tuple(analyze(static).certificate if static else None for static in loops)
        is_proved = all(proof or not static for static, proof in zip(loops, proofs, strict=True))
        return replace(claim, proofs=proofs) if is_proved else None


def _linear(model: Any, name: str) -> System:
    system = as_system(model.system if isinstance(model, Loop) else model, name)
    if not system.D.size:
        raise ValueError(f"{name} has no inputs or no outputs; give it at least one of each")
    # A model that was drawn with no timebase, a constant gain, goes with either.
    return replace(system, dt=model._draw().dt) if isinstance(model, Loop) else system


def _require_a_match(plant: System, controller: System) -> None:
    if controller.D.shape != plant.D.shape[::-1]:
        raise ValueError(
            "sizes do not match: plant is {} x {}, so controller must be {} x {}, from r - y to u; "
            "got {} x {}".format(*plant.D.shape, *plant.D.shape[::-1], *controller.D.shape)
        )
    # As in the diagrams, a constant gain in continuous time goes with either timebase.
    first, second = (each.dt if len(each.A) or each.dt else None for each in (plant, controller))
    if first is not None and second is not None and not same_timebase(first, second):
        raise ValueError(
            f"mixed timebases: plant has dt={first} and controller has dt={second}; give both the "
            "same dt, and sample a continuous one with control.sample_system"
        )
    # Like a regional proof, the design solves for a full storage matrix many times.
    if (states := len(plant.A) + len(controller.A)) > MOST_REGIONAL_STATES:
        raise ValueError(
            f"plant and controller have {states} states together and the limit is "
            f"{MOST_REGIONAL_STATES}; reduce them with control.balred"
        )


def _require_well_posed(plant: System, controller: System) -> None:
    if not (exact(np.eye(len(controller.D))) + exact(controller.D) * exact(plant.D)).det():
        raise ValueError(
            "the loop is ill-posed: I + controller.D @ plant.D is singular; "
            "check the signs, or add a lag to the plant"
        )


def unstable_pole(system: System) -> str | None:
    """Name the pole furthest past the stability boundary, or on it, if there is one."""
    if not len(system.A):
        return None
    discrete, pole = bool(system.dt), outermost(exact(system.A), bool(system.dt))
    if pole is None:  # too near the boundary to tell its side
        return "a pole on the stability boundary"
    fastest = np.abs(np.linalg.eigvals(system.A)).max(initial=float(discrete))
    if pole.growth < -_ON_THE_BOUNDARY * fastest:
        return None
    place = pole.place if pole.place.imag else pole.place.real
    return f"a pole at {'z' if discrete else 's'} = {place:.6g}"
