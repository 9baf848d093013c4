"""The saturated loop with its compensation, drawn exactly. This is part of the proof."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._support.arguments import Array
from .._support.limits import MOST_REGIONAL_STATES
from .._support.wide import exact
from ..analysis import analyze
from ..blocks import SectorBounded
from ..blocks.piecewise import Deadzone, limits_of
from ..claims import Stability
from ..claims.hypotheses import algebraic_loop
from ..loop import Loop, algebra, element
from ..loop.diagram import Diagram, Sheet, difference
from ..loop.operators import named
from ..loop.ordering import arranged
from ..loop.properness import settled
from ..loop.reading import read
from ..loop.systems import from_system
from ..lti.poles import outermost
from ..lti.system import System, as_system, same_timebase

# A pole this near the boundary, beside the fastest, is an integrator that rounding has moved.
_ON_THE_BOUNDARY = 1e-13


class SaturatedLoop:
    """Checks its arguments when it is made. Its diagrams are rounded once, as they are realised."""

    def __init__(self, plant: Any, controller: Any, limit: Any) -> None:
        if isinstance(controller, Loop) and controller.blocks:
            raise TypeError("controller must be linear and certain; move its blocks into plant")
        # The user gets these floats back, so they are what is proved, and not what they round.
        given = _linear(controller, "controller")
        self.controller = replace(given, rounding=None, notes=tuple(map(str, given.notes)))
        if isinstance(plant, Loop) and plant.blocks:
            self._plant, self.nominal = read(plant, "plant"), as_system(plant.nominal)
        else:
            self.nominal = _linear(plant, "plant")
            self._plant = from_system(self.nominal)
        controls = self._plant.shape[1]
        _require_a_match(self.nominal, self.controller)
        _require_a_solution(self.nominal, self.controller)
        limits = limits_of("limit", limit, 1)
        if len(limits) not in (1, controls):
            raise ValueError(
                f"limit has {len(limits)} channels but plant has {controls} inputs; give one "
                "number, one pair (lower, upper), or one of these for each input"
            )
        self.limits = limits_of("limit", limit, controls)
        self.gain_shape = len(self.controller.A) + controls, controls
        self._name = "deadzone"
        while self._name in self._plant.known:
            self._name += "_"
        self._deadzone = read(element(self._name, Deadzone(self.limits)), "limit")

    def _draw(self, plant: Diagram, gain: Array | None) -> Diagram:
        """Close the loop. With no gain nothing saturates, and the gain's output is an input."""
        given, (errors, controls), added = self.controller, plant.shape, self.gain_shape[0]
        into_state, into_output = np.split(np.eye(added), [len(given.A)])
        opened = replace(
            given,
            B=np.c_[given.B, into_state],
            D=np.c_[given.D, into_output],
            inputs=tuple(f"u[{i}]" for i in range(errors + added)),
        )
        sheet = Sheet(errors + added * (gain is None), [plant])
        r, correction = sheet.inputs[:errors], sheet.inputs[errors:]
        applied, excess = sheet.unknowns(controls), sheet.unknowns(controls * (gain is not None))
        e = [*map(difference, r, sheet.place(arranged(plant), applied))]
        if gain is not None:
            correction = algebra.through(gain, excess)
        u = sheet.place(from_system(opened), e + correction)
        if gain is None:
            sheet.equate(applied, u)
            return settled(sheet.finish(e + u))
        sheet.equate(excess, sheet.place(self._deadzone, u))
        sheet.equate(applied, [*map(difference, u, excess)])
        return settled(sheet.finish(e))

    def unsaturated(self) -> System:
        """Return the nominal loop from (r, what is added to the controller) to (r - y, u)."""
        return Loop._of(self._draw(from_system(self.nominal), None)).system

    def closed(self, gain: Array) -> Loop:
        """Return the loop from r to r - y. The plant's states come before the controller's."""
        return Loop._of(named(self._draw(self._plant, gain), inputs="r", outputs="e"))

    def is_well_posed(self, gain: Array, closed: Loop) -> bool:
        """Prove that u is unique: in the controller alone, and with the plant's feedthrough.

        A piecewise affine equation u = b + D dz(u) has one solution for each b if I - DΔ is regular
        for every diagonal Δ between 0 and I. That is the stability of a loop with no states.
        """
        controls, dt = len(self.limits), closed.system.dt
        sector = SectorBounded(0, 1, size=controls)
        pairs = zip(closed.names, closed.blocks, strict=True)
        blocks = [sector if name == self._name else block for name, block in pairs]
        loops = Loop(gain[-controls:], sector, dt=dt), closed._with(closed._wiring.kinds, blocks)
        for loop in loops:
            static, assumed = algebraic_loop(loop, Stability())
            if assumed or (static is not None and not analyze(static).certified):
                return False
        return True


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
    # As in the diagrams, a constant gain in continuous time is just a gain.
    own, other = (each.dt if len(each.A) or each.dt else None for each in (plant, controller))
    if own is not None and other is not None and not same_timebase(own, other):
        raise ValueError(
            f"mixed timebases: plant has dt={own} and controller has dt={other}; give both the "
            "same dt, and sample a continuous one with control.sample_system"
        )
    # Like a regional proof, the design solves for all of the storage many times.
    if (states := len(plant.A) + len(controller.A)) > MOST_REGIONAL_STATES:
        raise ValueError(
            f"plant and controller have {states} states together and the limit is "
            f"{MOST_REGIONAL_STATES}; reduce them with control.balred"
        )


def _require_a_solution(plant: System, controller: System) -> None:
    around = exact(np.eye(len(controller.D))) + exact(controller.D) * exact(plant.D)
    if not around.det():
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
