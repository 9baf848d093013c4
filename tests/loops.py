"""Seeded random loops, members of their blocks, and changes of units."""

import math

import control as ct
import numpy as np

import iqcctrl as iqc

NONLINEAR = (
    iqc.SectorBounded(0, 1),
    iqc.SlopeRestricted(0, 1),
    iqc.SlopeRestricted(-0.5, 1, odd=True),
    iqc.Gradient(0, 1),
    iqc.SlopeRestricted(0, 1, size=2, repeated=True),
    iqc.SectorBounded(-1, 1, size=2, time_varying=True),
)
PARAMETRIC = (
    iqc.RealParameter(-1, 1),
    iqc.RealParameter(-1, 0.5, size=2, max_rate=math.inf),
    iqc.Polytopic([[[1, 0]], [[-1, 0.3]], [[0, -0.5]]]),
)
DYNAMIC = (iqc.LTIDynamics(1), iqc.NormBounded(1, shape=(1, 2)), iqc.Delay(1))


def random_plant(rng, inputs, outputs, discrete, feedthrough, states=None):
    """Return a stable plant."""
    states = states or int(rng.integers(2, 6))
    A = rng.standard_normal((states, states))
    poles = np.linalg.eigvals(A)
    if discrete:
        A *= rng.uniform(0.4, 0.95) / np.abs(poles).max()
    else:
        A -= (poles.real.max() + rng.uniform(0.05, 1)) * np.eye(states)
    B, C = rng.standard_normal((states, inputs)), rng.standard_normal((outputs, states))
    D = 0.3 * feedthrough * rng.standard_normal((outputs, inputs))
    return ct.ss(A, B, C, D, bool(discrete) or 0)


def random_loop(seed, kinds, most_blocks=2, performance=False, gain=None):
    """Return a loop in either timebase. `gain` sets the H∞ norm that the blocks see."""
    rng = np.random.default_rng(seed)
    blocks = [kinds[i] for i in rng.integers(len(kinds), size=rng.integers(most_blocks) + 1)]
    w, v = (sum(block.shape[axis] for block in blocks) for axis in (0, 1))
    plant = random_plant(rng, w + performance, v + performance, seed % 2, seed // 2 % 2)
    scale = np.ones(v + performance)
    if gain:
        scale[:v] = gain / ct.linfnorm(plant[:v, :w])[0]
    scale = scale[:, None]
    return iqc.Loop(ct.ss(plant.A, plant.B, scale * plant.C, scale * plant.D, plant.dt), blocks)


def random_member(rng, block, dt):
    """Return a linear member, often on the edge of the class."""
    share = np.clip(rng.uniform(-0.5, 1.5, block.shape[0]), 0, 1)
    if isinstance(block, iqc.Delay):
        return round(share[0] * block.max_delay) if dt else share[0] * block.max_delay
    if isinstance(block, iqc.Polytopic):
        return np.tensordot(rng.dirichlet([0.2] * len(block.vertices)), block.vertices, 1)
    if isinstance(block, iqc.NormBounded):
        system = random_plant(rng, block.shape[1], block.shape[0], bool(dt), 5, states=1)
        return system * (0.9999 * block.bound / ct.linfnorm(system)[0])
    if len(block.functions) == 1:
        share[:] = share[0]
    return np.diag(block.lower + share * (block.upper - block.lower))


def growth(system):
    """Return how far the worst pole lies past the stability boundary."""
    poles = system.poles()
    return np.abs(poles).max() - 1 if system.dt else poles.real.max()


def in_other_states(loop, seed, condition=1e6):
    rng, plant = np.random.default_rng(seed), loop.plant
    U, V = (np.linalg.qr(rng.standard_normal(plant.A.shape))[0] for _ in range(2))
    sizes = np.geomspace(1, condition, plant.nstates)
    # Extended precision, so that the new plant is the old one up to its own rounding.
    T, inverse = (m.astype(np.longdouble) for m in (U * sizes @ V, V.T / sizes @ U.T))
    for _ in range(2):
        inverse = inverse + inverse @ (np.eye(len(T)) - T @ inverse)
    A, B, C = (m.astype(float) for m in (T @ plant.A @ inverse, T @ plant.B, plant.C @ inverse))
    return iqc.Loop(ct.ss(A, B, C, plant.D, plant.dt), loop.blocks)


def in_other_units(loop, seed):
    """Rescale each block's signals, and the performance channels, by 10^±6."""
    rng, plant = np.random.default_rng(seed), loop.plant
    shapes = [block.shape for block in loop.blocks]
    shapes.append((plant.ninputs - len(loop.inputs), plant.noutputs - len(loop.outputs)))
    units = 10.0 ** rng.choice([-6, 6], len(shapes))
    w, v = (np.repeat(units, sizes) for sizes in zip(*shapes, strict=True))
    v = v[:, None]
    return iqc.Loop(
        ct.ss(plant.A, plant.B / w, v * plant.C, v * plant.D / w, plant.dt), loop.blocks
    )


def in_other_time(loop, speed):
    plant = loop.plant
    blocks = [
        iqc.Delay(block.max_delay / speed) if isinstance(block, iqc.Delay) else block
        for block in loop.blocks
    ]
    return iqc.Loop(ct.ss(speed * plant.A, speed * plant.B, plant.C, plant.D), blocks)
