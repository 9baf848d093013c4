"""Random loops, each typed in several systems of units. No answer may depend on the choice.

Usage: python -m campaigns units [first seed] [last seed + 1] [question ...]

A problem is asked as drawn, then in other units of time, of its parameters and of its signals, and
then with each factor inverted. Each answer is converted back and compared.
"""

import sys
import time
from collections import Counter
from dataclasses import dataclass, fields

import control as ct
import numpy as np

import iqcctrl as iqc

#: The fractions by which a bound and a design may move.
BOUND, DESIGN = 0.005, 0.03
#: A design stops at any margin above this.
AMPLE = 1000
ACTUATORS = "ideal", "delay", "dynamics", "sector", "slope", "saturation", "drifting gain"
MEASURES = "rate", "h2", "peak", "passivity"
DESIGNS = "synthesize", "anti_windup"


@dataclass(frozen=True)
class Units:
    """The number that stands for a quantity whose number is 1 as the problem was drawn."""

    time: float = 1.0
    stiffness: float = 1.0
    damping: float = 1.0
    control: float = 1.0
    measurement: float = 1.0
    actuator: float = 1.0
    state: float = 1.0
    disturbance: float = 1.0
    error: float = 1.0


def changes(seed):
    """Return the other units of a problem. Each factor lies between 10³ and 10⁶, either way."""
    rng, count = np.random.default_rng([seed, 1]), len(fields(Units))
    decades = np.minimum(rng.uniform(3, 7, count), 6) * rng.choice([-1, 1], count)
    return [Units(*(10 ** (sign * decades)).tolist()) for sign in (1, -1)]


class Problem:
    """An uncertain oscillator behind an actuator, under a PI controller."""

    def __init__(self, seed, units):
        rng, self.seed, self.units = np.random.default_rng(seed), seed, units
        self.kind = ACTUATORS[seed % len(ACTUATORS)]
        self.step = 0.2 if seed % 3 == 2 else 0.0
        self.dt = self.step * units.time
        stiffness, damping, self.size, self.kp, self.ki, self.bandwidth, self.effort = rng.uniform(
            [0.6, 0.5, 0.1, 0.1, 0.05, 0.05, 0.1], [2, 2, 0.5, 1, 0.7, 0.4, 0.6]
        )
        self.stiffness = self._parameter("k", stiffness, units.stiffness, rng.uniform(10, 40))
        self.damping = damping
        if self.kind == "ideal":
            self.damping = self._parameter("c", damping, units.damping, rng.uniform(10, 40))
        self.is_typed_as_ratio = rng.random() < 0.5 and not self.step and self.kind != "saturation"
        self.objective = "margin" if rng.random() < 0.25 else "gain"
        self.order = int(rng.integers(1, 3)) if rng.random() < 0.25 else None

    @staticmethod
    def _parameter(name, nominal, unit, percent, max_rate=0):
        typed = iqc.parameter(name, nominal * unit, percent=percent, max_rate=max_rate * unit)
        return typed / unit

    def _system(self, A, B, C, D, **names):
        """Return dx/dt = Ax + Bu in this unit of time, or Euler's approximation of it."""
        factor, held = self.step or 1 / self.units.time, bool(self.step)
        A = [[factor * a + held * (i == j) for j, a in enumerate(row)] for i, row in enumerate(A)]
        return iqc.ss(A, factor * np.array(B), C, D, self.dt, **names)

    def plant(self):
        units, k, c = self.units, self.stiffness, self.damping
        t, x, gain = units.time, units.state, units.measurement / units.control
        if self.is_typed_as_ratio:
            return iqc.tf(gain / t**2, [1, c / t, k / t**2])
        A, B = [[0, t], [-k / t, -c]], [[0], [x / t / units.control]]
        return self._system(A, B, [[units.measurement / x, 0]], 0, states=["position", "speed"])

    def controller(self):
        gain = self.units.control / self.units.measurement
        return self._system([[0]], [[1]], [[gain * self.ki]], [[gain * self.kp]], states=["sum"])

    def actuator(self):
        size, units = self.size, self.units
        if self.kind == "ideal":
            return 1
        if self.kind == "drifting gain":
            rate = 0.02 if self.step else 0.1 / units.time
            return self._parameter("g", 1, units.damping, 60 * size, rate)
        block = {
            "delay": iqc.Delay(2 if self.step else 2 * size * units.time),
            "dynamics": iqc.LTIDynamics(size * units.actuator / units.control),
            "sector": iqc.SectorBounded(1 - size, 1 + size),
            "slope": iqc.SlopeRestricted(1 - size, 1 + size),
            "saturation": iqc.saturation(size * units.actuator),
        }[self.kind]
        element, ratio = iqc.element("actuator", block), units.actuator / units.control
        return 1 + element / ratio if self.kind == "dynamics" else 1 / ratio * element * ratio

    def closed(self):
        """Return the loop from the reference to the output."""
        units, around = self.units, self.plant() * self.actuator() * self.controller()
        into, out = units.measurement / units.disturbance, units.error / units.measurement
        return out * iqc.feedback(around) * into

    def weighted(self):
        """Return the mixed sensitivity problem, which leaves a saturation to anti-windup."""
        units, pole = self.units, self.bandwidth / 100
        out = units.error / units.measurement
        tracking = [[-pole]], [[1]], [[out * self.bandwidth]], [[out / 2]]
        driven = self.plant() * (1 if self.kind == "saturation" else self.actuator())
        junction = [[units.measurement / units.disturbance, -1]]
        effort = self.effort * units.error / units.control
        parts = [
            iqc.ss(driven, inputs="u", outputs="y"),
            self._system(*tracking, inputs="e", outputs="tracking"),
            ct.ss([], [], [], effort, self.dt, inputs="u", outputs="effort"),
            ct.ss([], [], [], junction, self.dt, inputs=["r", "y"], outputs="e"),
        ]
        return iqc.interconnect(parts, inputs=["r", "u"], outputs=["tracking", "effort", "e"])

    def questions(self):
        if self.kind == "saturation":
            return "analyze", "region", "local gain", *DESIGNS
        measure = MEASURES[self.seed % len(MEASURES)]
        if (measure, self.kind) in (("rate", "dynamics"), ("h2", "delay")):  # These are refused.
            measure = "peak"
        return "analyze", "margin", "gain", measure, "synthesize"

    def ask(self, question):
        """Return the result, and the unit of its value."""
        units = self.units
        gain, seconds = units.error / units.disturbance, 1.0 if self.step else units.time
        if question == "synthesize":
            options = {"objective": self.objective, "order": self.order}
            design = iqc.synthesize(self.weighted(), 1, 1, **options)
            return design, gain if self.objective == "gain" else 1.0
        if question == "anti_windup":
            return iqc.anti_windup(self.plant(), self.controller(), self.size * units.control), 1.0
        loop = self.closed()
        if question == "region":
            point = [units.state * (name == "position") for name in loop.state_labels]
            return iqc.region_of_attraction(loop, contains=[point], tol=1e-3), 1.0
        if question == "local gain":
            return iqc.l2_gain(loop, up_to=self.size * units.disturbance * seconds**0.5), gain
        function, unit = {
            "analyze": (iqc.analyze, 1.0),
            "margin": (iqc.stability_margin, 1.0),
            "gain": (iqc.l2_gain, gain),
            "rate": (iqc.convergence_rate, 1 / seconds),
            "h2": (iqc.h2_norm, gain / seconds**0.5),
            "peak": (iqc.peak_gain, gain / seconds**0.5),
            "passivity": (iqc.passivity_index, gain),
        }[question]
        return function(loop), unit

    def answer(self, question):
        """Return the verdict, and the value in the units in which the problem was drawn."""
        result, unit = self.ask(question)
        if not result.certified:
            return ("refuted" if "a witness violates" in result.reason else "undecided"), None
        if question == "rate" and self.step:  # Of ρ, it is the distance from 1 that matters.
            return "certified", -np.log(result.value)
        if question == "synthesize" and self.objective == "margin":
            return "certified", min(result.value, AMPLE)
        return "certified", None if result.value is None else result.value / unit


def moved(first, second):
    """Return the fraction by which two answers differ, which is inf for another verdict."""
    if first[0] != second[0]:
        return np.inf
    return 0.0 if first[1] == second[1] else abs(second[1] / first[1] - 1)


def compare(seed, question):
    """Return the answer as drawn, and that in each of the other units."""
    others = [Problem(seed, units).answer(question) for units in changes(seed)]
    return Problem(seed, Units()).answer(question), others


def main(first=0, last=50, *only):
    worst, verdicts, faults = Counter(), Counter(), 0
    for seed in range(int(first), int(last)):
        problem = Problem(seed, Units())
        for question in (each for each in problem.questions() if each in only or not only):
            start, (drawn, others) = time.process_time(), compare(seed, question)
            most = max(moved(drawn, other) for other in others)
            is_fault = not most <= (DESIGN if question in DESIGNS else BOUND)
            worst[question], faults = max(worst[question], most), faults + is_fault
            verdicts[drawn[0]] += 1
            print(
                f"{seed} ({problem.kind}), {question}: {drawn[0]} {drawn[1]}, moved by {most:.3%} "
                f"in {time.process_time() - start:.1f} s" + f"; FAULT: {others}" * is_fault,
                flush=True,
            )
    print(f"{dict(verdicts)}; {faults} faults; the most that each question moved:")
    print(", ".join(f"{question} {most:.3%}" for question, most in worst.items()))
    return faults


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
