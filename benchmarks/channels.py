"""Loops with many uncertain channels, and the μ sweep that they are timed against."""

import json
import time
from pathlib import Path

import control as ct
import numpy as np
import slycot
from threadpoolctl import threadpool_limits

import iqcctrl as iqc

SWEPT = 200


def carts(count):
    """Return carts in a row under a PD law; springs, masses and the actuator are within 20%.

    The gain is from a force on the last cart to its position.
    """
    rng = np.random.default_rng(0)
    masses, springs = 1 + rng.random(count) / 2, 1 + rng.random(count)
    sizes = [count, count, 1, count, count, 1, 1]
    signals = np.split(np.eye(sum(sizes)), np.cumsum(sizes)[:-1])
    position, speed, drive, stiffer, heavier, unmodelled, push = signals
    joint = np.eye(count) - np.eye(count, k=-1)
    tension = springs[:, None] * (joint @ position + 0.2 * stiffer) + 0.15 * joint @ speed
    force = -joint.T @ tension - 0.05 * speed
    force[:1] += drive
    force[-1:] += push
    acceleration = force / masses[:, None] - 0.2 * heavier
    command = -speed[:1] - position[-1:] / 4
    AB = np.r_[speed, acceleration, 5 * (command + 0.2 * unmodelled - drive)]
    CD = np.r_[joint @ position, acceleration, command, position[-1:]]
    plant = (*np.hsplit(AB, [len(AB)]), *np.hsplit(CD, [len(AB)]))
    return iqc.Loop(plant, [iqc.RealParameter(-1, 1)] * 2 * count + [iqc.LTIDynamics(1)])


def aircraft():
    """Return a short-period model with a delay, and dead zones for both limits of its elevator."""
    alpha, q, elevator, *moments, u, clipped, slowed, gust = np.eye(10)
    rate = 20 * (u - clipped - elevator)
    AB = np.array([q - 1.2 * (alpha + gust), sum(moments), rate - slowed])
    CD = np.array([alpha, q, elevator, 0.3 * alpha + 0.4 * q, u, rate, q])
    blocks = [iqc.RealParameter(*each) for each in ((-5.2, -2.8), (-1.8, -1), (-9.6, -6.4))]
    blocks += [iqc.Delay(0.05), *[iqc.SlopeRestricted(0, 0.9, odd=True)] * 2]
    return iqc.Loop((*np.hsplit(AB, [3]), *np.hsplit(CD, [3])), blocks)


def answer(question, count, **options):
    result = getattr(iqc, question)(carts(count) if count else aircraft(), **options)
    return result.value, result.attained


@threadpool_limits.wrap(1)  # more threads only slow it down
def sweep_seconds(count, timed):
    """Return the time of ab13md at 200 frequencies, from that at `timed` of them."""
    plant, size = ct.ss(*carts(count).matrices(False)), 2 * count + 1
    kinds, start = np.array([1] * (size - 1) + [2]), time.perf_counter()
    # Above 10 rad/s ab13md takes many times longer, which would flatter us.
    for omega in np.geomspace(0.01, 10, 2 * timed + 1)[1::2]:
        slycot.ab13md(plant(1j * omega), np.ones(size, dtype=int), kinds)
    return (time.perf_counter() - start) * SWEPT / timed


def relu_margins(path):
    """Return the margins of the plants in a JSON list of (A, B, C)."""
    plants = json.loads(Path(path).read_text("utf-8"))
    loops = (iqc.Loop((A, B, C, 0), iqc.relu(size=len(C))) for A, B, C in plants)
    return [iqc.stability_margin(loop).value for loop in loops]
