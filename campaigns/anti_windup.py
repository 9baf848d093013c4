"""Random anti-windup designs, each simulated by python-control with the controller it returns.

Usage: python -m campaigns anti_windup [count] [first seed]
"""

import math
import sys
import time
from collections import Counter

import control as ct
import numpy as np

import iqcctrl as iqc

# The integration's error stays below this.
SLACK = 1.001
RUNS, POINTS, HORIZON, SAMPLE = 3, 80, 20.0, 0.25


def stabiliser(plant, rng):
    """Return an observer-based controller, with integral action if the plant can take it."""
    outputs, inputs, dt = plant.noutputs, plant.ninputs, plant.dt
    one = np.eye(outputs)
    shaping = ct.ss([], [], [], one, dt)
    if inputs >= outputs and plant.nstates >= outputs and rng.random() < 0.8:
        shaping = ct.ss(one * bool(dt), one * (dt or 1), one * rng.uniform(0.2, 1), one, dt)
    A, B, C, D = ct.ssdata(shaping * plant)
    design = ct.dlqr if dt else ct.lqr
    F = design(A, B, C.T @ C + 0.1 * np.eye(len(A)), 10 ** rng.uniform(-1, 1) * np.eye(inputs))[0]
    L = design(A.T, C.T, B @ B.T + 0.1 * np.eye(len(A)), 10 ** rng.uniform(-1, 1) * one)[0].T
    return ct.ss(A - B @ F - L @ C + L @ D @ F, L, F, 0, dt) * shaping


def proportional_integral(plant):
    """Return the boldest of some PI controllers that stabilises a stable plant with room."""
    one, dt = np.eye(plant.noutputs), plant.dt
    inverse = np.linalg.pinv(np.atleast_2d(plant.dcgain()))
    for gain in 2 * 0.5 ** np.arange(12):
        pi = ct.ss(one * bool(dt), one * (dt or 1), inverse * gain / 2, inverse * gain, dt)
        poles = ct.feedback(plant * pi * 1.5, one).poles()
        if (np.abs(poles) - 1 if dt else poles.real).max() < 0:
            break
    return pi


class Case:
    """A loop that is stable until it saturates; every other one is in odd units."""

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        dt, local, scaled = SAMPLE * (seed % 2), seed // 2 % 2, seed // 4 % 2
        controls, outputs = [(1, 1), (1, 1), (2, 2), (2, 2), (2, 1), (1, 2), (3, 3)][
            rng.integers(7)
        ]
        order = outputs + rng.integers(2)
        kind = ["stable", "integrating", "unstable"][rng.integers(3) * local]
        A = rng.normal(size=(order, order))
        edge = {
            "stable": -rng.uniform(0.1, 1),
            "integrating": 0,
            "unstable": rng.uniform(0.05, 0.4),
        }
        A += (edge[kind] - np.linalg.eigvals(A).real.max()) * np.eye(order)
        B, C = rng.normal(size=(order, controls)), rng.normal(size=(outputs, order))
        D = 0.3 * rng.normal(size=(outputs, controls)) * (rng.random() < 0.25)
        plant = ct.ss(A, B, C, D).sample(dt) if dt else ct.ss(A, B, C, D)
        # python-control cannot simulate a feedthrough in both.
        simple = kind == "stable" and controls >= outputs and not D.any() and rng.random() < 0.6
        controller = proportional_integral(plant) if simple else stabiliser(plant, rng)
        limits = rng.uniform(0.5, 2, (controls, 2)) * [-1, 1]
        limits = limits if rng.random() < 0.4 else limits[:, 1:] * [-1, 1]

        def units(count=None):
            return 10 ** (rng.uniform(-3, 3, count) * scaled)

        u, self.y, self.second = units(controls), units(), units()
        self.x = [units(plant.nstates), units(controller.nstates)]
        y = np.full(outputs, self.y)
        self.plant = self.rescaled(plant, self.x[0], u, y, inputs="u", outputs="y")
        self.controller = self.rescaled(controller, self.x[1], y, u, inputs="e", outputs="u")
        self.limits = limits * u[:, None]
        size = 10 ** rng.uniform(-0.7, 0.7) * self.y / math.sqrt(dt or 1 / self.second)
        self.up_to = size if local else None
        self.labels = "discrete" if dt else "continuous", "local" if local else "global", kind

    def rescaled(self, system, x, u, y, inputs, outputs):
        A, B, C, D = ct.ssdata(system)
        rate, x, y = 1 if system.dt else 1 / self.second, x[:, None], y[:, None]
        matrices = rate * A * x / x.T, rate * B * x / u, C * y / x.T, D * y / u
        names = {"inputs": vector(inputs, len(u)), "outputs": vector(outputs, len(y))}
        return ct.ss(*matrices, system.dt * self.second, **names)

    def worst_ratio(self, design, up_to):
        """Return the greatest ratio of the norms of r - y and r over some hard inputs."""
        rng, count, dt = self.rng, self.plant.noutputs, self.plant.dt
        r, e = vector("r", count), vector("e", count)
        meter = ct.nlsys(
            lambda t, x, signal, _: x * bool(dt) + signal @ signal,
            inputs=e,
            states=1,
            outputs="energy",
            dt=dt,
        )
        parts = [self.plant, design.controller, meter]
        parts.append(
            ct.ss(
                [],
                [],
                [],
                np.c_[np.eye(count), -np.eye(count)],
                dt,
                inputs=r + vector("y", count),
                outputs=e,
            )
        )
        loop = ct.interconnect(parts, inputs=r, outputs="energy")
        times = np.arange(POINTS) * (dt or self.second * HORIZON / POINTS)
        ratios = []
        for run in range(RUNS):
            held = rng.integers(2, POINTS // 4)
            signal = np.repeat(rng.normal(size=(count, POINTS)), held, axis=1)[:, :POINTS]
            if run == 1:
                signal = signal[:, :1] * np.sign(np.sin(np.pi * (np.arange(POINTS) + 0.5) / held))
            signal = signal * (np.arange(POINTS) < (POINTS // 2 if run else held))
            a, b = signal[:, :-1], signal[:, 1:]  # python-control interpolates linearly
            energy = (signal**2).sum() if dt else times[1] * (a * a + a * b + b * b).sum() / 3
            factor = up_to / math.sqrt(energy) if up_to else self.y * 10 ** rng.uniform(0, 1.5)
            floor = 1e-9 * np.r_[*self.x, energy * factor**2]
            options = {"method": "LSODA", "rtol": 1e-6, "atol": floor, "max_step": times[1]}
            response = ct.input_output_response(
                loop, times, factor * signal, **({} if dt else {"solve_ivp_kwargs": options})
            )
            ratios.append(math.sqrt(response.outputs.ravel()[-1] / energy) / factor)
        return max(ratios)


def vector(name, count):
    return [f"{name}[{i}]" for i in range(count)]


def run(seed, time_limit=None):
    """Return the outcome, the design and the simulated ratio."""
    case, outcome = Case(seed), "proved"
    problem = case.plant, case.controller, case.limits
    design = iqc.anti_windup(*problem, up_to=case.up_to, time_limit=time_limit)
    if not design and design.up_to:
        outcome = "proved for the size that it offered"
        design = iqc.anti_windup(*problem, up_to=design.up_to, time_limit=time_limit)
    if not design:
        return "not proved", design, math.nan
    ratio = case.worst_ratio(design, design.up_to)
    return outcome if ratio <= design.value * SLACK else "FALSE CERTIFICATE", design, ratio


def main(count=80, first=0):
    outcomes = Counter()
    for seed in range(first, first + count):
        start = time.process_time()
        outcome, design, ratio = run(seed)
        outcomes[outcome] += 1
        bounds = " ".join(f"{bound:.4g}" for bound in design.history)
        print(
            f"{seed} {' '.join(Case(seed).labels)}: {outcome}; simulated {ratio:.4g}, bounds "
            f"{bounds}, {time.process_time() - start:.1f} s {design.reason or ''}",
            flush=True,
        )
    print(dict(outcomes))
    return int("FALSE CERTIFICATE" in outcomes)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
