"""The soundness campaign: seeded false claims, just past the truth, none of which may be certified.

    python -m campaigns boundaries [--count 2000] [--workers 2] [--first 0]

Each claim is false because of a member of the class that is built here, without iqcctrl: a constant
gain, a switching or periodic gain, a delay, a complex gain at one frequency, or a nonlinearity with
a periodic orbit. Or it is a counterexample that `falsify` has verified, with no proof to guide it.
The claim lies 1e-6 to 1e-3 past that member's boundary, and is put in three ways:

- to the prover, with no witness search to refuse it first;
- to the check, with the numbers of a valid proof from the other side of the boundary;
- to the public question.

The proofs from the other side are the control: they show how often the boundary is within reach.
The exit code is 1 if a false claim is certified, and 2 if none is but a loop raised an error.
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import math
import sys
import traceback
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import product

import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import block_diag, expm
from scipy.optimize import brentq, minimize_scalar

import iqcctrl as iqc
from campaigns._seeds import run_seeds
from iqcctrl._support.quiet import quietly
from iqcctrl.analysis.search import Search
from iqcctrl.check.verdict import flaw
from iqcctrl.claims import Claim, Gain, Margin, Rate, Stability
from iqcctrl.counterexamples import falsify

#: How far inside the boundary the control lies, if the mirror image of the false claim fails.
INSIDE = 0.03
ENGINES = list(product(("lmi", "frequency"), ("clarabel", "cvxopt")))


class Unsuitable(Exception):
    """The random plant does not show what the construction needs; another is drawn."""


def need(condition):
    if not condition:
        raise Unsuitable


@dataclass(frozen=True)
class Plant:
    """A state-space system, with the few operations that the truths need."""

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray
    discrete: bool

    def loop(self, blocks, multipliers=None):
        matrices = (self.A, self.B, self.C, self.D)
        return iqc.Loop(matrices, blocks, dt=self.discrete, multipliers=multipliers)

    def closed(self, gain):
        """Return the plant with w = gain v on its leading channels."""
        m, p = gain.shape
        A, B, C, D = self.A, self.B, self.C, self.D
        K = np.linalg.solve(np.eye(m) - gain @ D[:p, :m], gain)
        joined = np.block([[A, B[:, m:]], [C[p:], D[p:, m:]]])
        joined = joined + np.r_[B[:, :m], D[p:, :m]] @ K @ np.c_[C[:p], D[:p, m:]]
        n = len(A)
        return Plant(joined[:n, :n], joined[:n, n:], joined[n:, :n], joined[n:, n:], self.discrete)

    def growth(self):
        """Return the exponent of the fastest-growing mode."""
        poles = np.linalg.eigvals(self.A)
        return math.log(max(np.abs(poles).max(), 1e-9)) if self.discrete else poles.real.max()

    def hastened(self, exponent):
        """Return the plant whose linear closed loops all grow faster by `exponent`."""
        if self.discrete:
            return replace(self, A=self.A * math.exp(exponent), B=self.B * math.exp(exponent))
        return replace(self, A=self.A + exponent * np.eye(len(self.A)))

    def times(self, factor):
        return replace(self, B=self.B * factor, D=self.D * factor)

    def at(self, omega):
        points = np.exp(1j * np.asarray(omega)) if self.discrete else 1j * np.asarray(omega)
        pencil = np.multiply.outer(points, np.eye(len(self.A))) - self.A
        return self.C @ np.linalg.solve(pencil, self.B) + self.D

    @property
    def grid(self):
        return (
            np.linspace(0, np.pi, 300) if self.discrete else np.r_[0, np.geomspace(0.01, 1e3, 400)]
        )

    def peak(self, measure):
        """Return the largest value found of `measure`, which the response does attain."""
        grid = self.grid
        values = measure(self.at(grid))
        k = int(values.argmax())
        bounds = grid[max(k - 1, 0)], grid[min(k + 1, len(grid) - 1)]
        found = minimize_scalar(
            lambda omega: -measure(self.at([omega]))[0], bounds=bounds, options={"xatol": 1e-9}
        )
        return max(-found.fun, values[k])

    def norm(self):
        return self.peak(lambda G: np.linalg.norm(G, 2, axis=(1, 2)))


def random_plant(rng, discrete, feedthrough, inputs, outputs):
    """Return a stable plant of norm one, in skewed coordinates."""
    modes = []
    for _ in range(rng.integers(1, 3)):
        if discrete:
            pole = rng.uniform(0.3, 0.9) * np.exp(1j * rng.uniform(0.2, 3))
        else:
            pole = 10 ** rng.uniform(-0.4, 0.4) * complex(-rng.uniform(0.1, 1), 1)
        pair = [[pole.real, pole.imag], [-pole.imag, pole.real]]
        modes.append(pair if not modes or rng.random() < 0.5 else [[pole.real]])
    A = block_diag(*modes)
    n = len(A)
    T = np.linalg.qr(rng.normal(size=(n, n)))[0] * 10 ** rng.uniform(-0.5, 0.5, n)
    B, C = rng.normal(size=(n, inputs)), rng.normal(size=(outputs, n))
    plant = Plant(np.linalg.solve(T, A @ T), B, C, np.zeros((outputs, inputs)), discrete)
    D = rng.normal(size=plant.D.shape)
    D *= feedthrough * rng.uniform(0.05, 0.25) / np.linalg.norm(D, 2)
    plant = replace(plant.times(1 / plant.norm()), D=D)
    return plant.times(1 / plant.norm())


#: A construction returns one of these: the loop and claim at a relative distance past the boundary.
Boundary = Callable[[float], tuple[iqc.Loop, Claim]]


def random_range(rng):
    width = rng.uniform(0.6, 1.4)
    lower = rng.choice([0, -width * rng.uniform(0.1, 0.9), rng.uniform(0.1, 0.5)])
    return lower, lower + width


def shrunk(lower, upper, factor):
    """Return the range that a margin of `factor` grows to [lower, upper]."""
    centre = 0 if lower <= 0 <= upper else (lower + upper) / 2
    return centre + (lower - centre) / factor, centre + (upper - centre) / factor


def interval_class(rng, kind):
    """Return a maker of blocks from two bounds, and the constant members for the bounds [0, 1]."""
    size, coin = int(rng.integers(1, 3)), bool(rng.integers(2))
    alike = [share * np.eye(size) for share in np.linspace(0, 1, 9)]
    apart = alike + [np.diag(corner) for corner in product((0.0, 1.0), repeat=size)]
    if kind == "SectorBounded":
        return partial(iqc.SectorBounded, size=size, time_varying=coin), apart
    if kind == "SlopeRestricted":
        make = partial(iqc.SlopeRestricted, size=size, odd=bool(rng.integers(2)), repeated=coin)
        return make, alike if coin else apart
    if kind == "RealParameter":
        return partial(iqc.RealParameter, size=size, max_rate=rng.choice([0, 0, 0.05])), alike
    if coin or size == 1:
        return partial(iqc.Gradient, evaluations=size), alike
    directions = [(math.cos(angle), math.sin(angle)) for angle in np.linspace(0, np.pi, 24)]
    return partial(iqc.Gradient, size=2), alike + [np.outer(d, d) for d in directions]


def from_growth(rng, plant, block, growth, centre, shrink=None) -> Boundary:
    """Turn a member that grows with the exponent `growth` into a false claim of some kind.

    `centre` is the exponent of a tame member; `shrink(k)` grows k-fold to `block`.
    """
    spread = growth - centre
    need(spread > 0.02)
    kind = rng.choice(["rate", "stability", "margin"][: 3 if shrink else 2])
    if kind == "rate":
        decay = rng.uniform(0.1, 0.5)
        loop = plant.hastened(-decay - growth).loop(block)
        value = (lambda x: math.exp(-x)) if plant.discrete else float
        return lambda past: (loop, Rate(value(decay * (1 + past))))
    if kind == "stability":
        return lambda past: (plant.hastened(past * spread - growth).loop(block), Stability())
    factor = rng.uniform(1, 3)
    loop = plant.hastened(1e-9 - growth).loop(shrink(factor))
    return lambda past: (loop, Margin(factor * (1 + past)))


def from_gain(loop, gain) -> Boundary:
    return lambda past: (loop, Gain(gain * (1 - past)))


def constant_gain(rng, discrete, feedthrough, kind) -> Boundary:
    """A constant gain in the class is unstable, too slow, or of too large a gain."""
    if kind == "Polytopic":
        vertices = rng.normal(size=(3, *rng.integers(1, 3, 2)))
        vertices -= vertices.mean(axis=0)
        members = list(vertices / np.linalg.norm(vertices, 2, axis=(1, 2)).max())

        def shrink(factor):
            return iqc.Polytopic(np.array(members) / factor)
    else:
        (make, shares), (lower, upper) = interval_class(rng, kind), random_range(rng)
        need(lower >= 0 or kind != "Gradient")
        members = [lower * np.eye(len(share)) + (upper - lower) * share for share in shares]

        def shrink(factor):
            return make(*((lower, upper) if factor == 1 else shrunk(lower, upper, factor)))

    block, extra = shrink(1), int(rng.random() < 0.3)
    plant = random_plant(rng, discrete, feedthrough, *(size + extra for size in block.shape))
    growth = max(plant.closed(member).growth() for member in members)
    if extra:
        need(growth < -0.02)
        return from_gain(plant.loop(block), max(plant.closed(m).norm() for m in members))
    centre = plant.closed(np.mean(members, axis=0)).growth()
    return from_growth(rng, plant, block, growth, centre, shrink)


def unbounded_gain(rng, discrete, feedthrough, kind) -> Boundary:
    """The same on a half-line, around a passive plant. No feedthrough makes the LMI lossless."""
    n, lower = int(rng.integers(2, 4)), rng.choice([0, 0.5])
    root, skew, B = rng.normal(size=(n, n)), rng.normal(size=(n, n)), rng.normal(size=(n, 2))
    A = skew - skew.T - root @ root.T / n - 0.2 * np.eye(n)
    C, D = np.array([-B[:, 0], rng.normal(size=n)]), np.diag([-0.3 * feedthrough, 0])
    if discrete:  # the bilinear transform keeps passivity, and always leaves feedthrough
        inverse = np.linalg.inv(np.eye(n) - A)
        A, B, C, D = 2 * inverse - np.eye(n), 2 * inverse @ B, C @ inverse, D + C @ inverse @ B
    plant, block = Plant(A, B, C, D, discrete), getattr(iqc, kind)(lower, np.inf)
    gains = lower + np.r_[0, np.geomspace(1e-2, 1e5, 15)]
    closed = [plant.closed(np.array([[gain]])) for gain in gains]
    if rng.random() < 0.3:
        return from_gain(plant.loop(block), max(each.norm() for each in closed))
    growths = [each.growth() for each in closed]
    return from_growth(rng, plant, block, max(growths), max(growths) - 0.3)


def switched_growth(plant, vertices):
    """Return the largest exponent found among periodic switchings between two constant gains."""
    first, second = (plant.closed(vertex).A for vertex in vertices)
    if plant.discrete:
        words = [word for n in range(2, 6) for word in product((first, second), repeat=n)]
        cycles = [(reduce(np.matmul, word), len(word)) for word in words]
    else:
        dwells = np.geomspace(0.1, 5, 14)
        flows = [[(expm(A * dwell), dwell) for dwell in dwells] for A in (first, second)]
        cycles = [(a @ b, s + t) for (a, s), (b, t) in product(*flows)]
    radii = np.abs(np.linalg.eigvals([cycle for cycle, _ in cycles])).max(axis=1)
    return (np.log(radii + 1e-300) / [period for _, period in cycles]).max()


def frozen_growth(plant, first, second):
    shares = np.linspace(0, 1, 21)
    return max(plant.closed(first + share * (second - first)).growth() for share in shares)


def switching(rng, discrete, feedthrough, kind) -> Boundary:
    """Every constant gain satisfies the claim, and switching between two of them does not."""
    if kind == "Polytopic":
        # Each vertex hands one channel to the other, so only their alternation sustains anything.
        vertices = np.array([[[0, 1], [0, 0]], [[0, 0], [1, 0]]]) * rng.uniform(0.7, 1.5, (2, 1, 1))
        block, shrink = iqc.Polytopic(vertices), None
    else:
        lower, upper = random_range(rng)
        vertices = np.array([[[lower]], [[upper]]])
        fast = {"time_varying": True} if kind == "SectorBounded" else {"max_rate": np.inf}
        make = partial(getattr(iqc, kind), **fast)
        block = make(lower, upper)

        def shrink(factor):
            return make(*shrunk(lower, upper, factor))

    plant = random_plant(rng, discrete, feedthrough, *block.shape).times(2)
    if kind == "Polytopic" and discrete and not feedthrough:  # the quadratic bound is exact here
        T = rng.normal(size=(2, 2)) + 2 * np.eye(2)
        plant = Plant(np.zeros((2, 2)), T, np.linalg.inv(T), np.zeros((2, 2)), True)
    growth = switched_growth(plant, vertices)
    return from_growth(rng, plant, block, growth, frozen_growth(plant, *vertices), shrink)


def pumping(rng, discrete, feedthrough) -> Boundary:
    """A parameter that swings at its rate bound excites a resonance that no constant one does."""
    plant = random_plant(rng, discrete, feedthrough, 1, 1).times(2)
    n, one = len(plant.A), np.ones((1, 1))
    if discrete:
        steps = int(rng.integers(1, 4))
        path = np.abs(np.arange(-steps, steps)) * 2 / steps - 1
        speed, period = 2 / steps, len(path)
        cycle = reduce(np.matmul, [plant.closed(delta * one).A for delta in path])
    else:
        speed = 2 * np.linalg.eigvals(plant.A).imag.max()
        period = 2 * np.pi / speed

        def motion(t, X):
            delta = math.sin(speed * t)
            A = plant.A + delta / (1 - delta * plant.D) * plant.B @ plant.C
            return (A @ X.reshape(n, n)).ravel()

        flow = solve_ivp(motion, (0, period), np.eye(n).ravel(), "DOP853", rtol=1e-12, atol=1e-14)
        cycle = flow.y[:, -1].reshape(n, n)
    growth = math.log(np.abs(np.linalg.eigvals(cycle)).max()) / period
    block = iqc.RealParameter(-1, 1, max_rate=speed)
    return from_growth(rng, plant, block, growth, frozen_growth(plant, -one, one))


def periodic_orbit(rng, discrete, feedthrough, kind) -> Boundary:
    """A nonlinearity sustains a sampled sinusoid, though every constant gain is stable.

    If w is a sinusoid on a grid of phases, and v - w/k lags it by at most half the grid's spacing,
    then the points (v, w) lie on a curve of slope in [0, k]. Continued flat, the curve meets the
    plant's line of equilibria, and that point is taken as the origin; an odd curve needs no shift.
    """
    plant = random_plant(rng, True, feedthrough, 1, 1)
    odd = kind == "SlopeRestricted" and bool(rng.integers(2))
    orbits = []
    for period in range(3, 11):
        phases = 2 * period if odd and period % 2 else period
        for turns in (j for j in range(1, (period + 1) // 2) if math.gcd(j, period) == 1):
            G = plant.at(2 * np.pi * turns / period)[0, 0]
            orbits.append((G.real - abs(G.imag) / math.tan(np.pi / phases), period, turns))
    inverse, period, turns = max(orbits)
    need(inverse > 0.05 and inverse > 1.2 * plant.D[0, 0])
    slope, one = 1 / inverse, np.ones((1, 1))
    need(frozen_growth(plant, 0 * one, 1.02 * slope * one) < 0)

    wave = np.exp(2j * np.pi * turns / period * np.arange(period))
    w, v = wave.real, (plant.at(2 * np.pi * turns / period)[0, 0] * wave).real
    w, v = (np.r_[w, -w], np.r_[v, -v]) if odd else (w, v)
    rise, run = np.subtract.outer(w, w), np.subtract.outer(v, v)
    assert (rise * (slope * run - rise) >= -1e-10).all()

    make = iqc.Gradient if kind == "Gradient" else partial(iqc.SlopeRestricted, odd=odd)
    if rng.random() < 0.5:
        return lambda past: (plant.loop(make(0, slope * (1 + past))), Stability())
    return lambda past: (plant.loop(make(0, 1)), Margin(slope * (1 + past)))


def from_counterexample(rng, loop, below) -> Boundary:
    """Take the boundary from the least factor under `below` at which `falsify` finds a member."""
    found = falsify(iqc.Result("margin", loop, attained=below))
    need(found is not None)
    if rng.random() < 0.5:
        return lambda past: (loop, Margin(found.value * (1 + past)))
    (block,) = loop.blocks
    return lambda past: (iqc.Loop(loop.plant, block.scaled(found.value * (1 + past))), Stability())


def found_orbit(rng, discrete, feedthrough, kind) -> Boundary:
    """Where a sinusoid is sustained, an orbit of another shape may need less slope."""
    loop, claim = periodic_orbit(rng, discrete, feedthrough, kind)(0.01)
    return from_counterexample(rng, loop, claim.value or 1.0)


def found_switching(rng, discrete, feedthrough, kind) -> Boundary:
    """Switching all but meets the circle criterion if that binds near a quarter turn a step."""
    plant, lower = random_plant(rng, True, feedthrough, 1, 1), rng.choice([0.0, -1.0])

    def inverse_margin(G):
        return np.abs(G[:, 0, 0]) if lower else G[:, 0, 0].real

    circle = inverse_margin(plant.at(plant.grid)).max()
    need(circle > 0.3 and inverse_margin(plant.at([np.pi / 2]))[0] > 0.985 * circle)
    edge = np.full((1, 1), 1.05 / circle)
    need(edge * abs(plant.D) < 0.9 and frozen_growth(plant, lower * edge, edge) < 0)
    block = {
        "SectorBounded": iqc.SectorBounded(lower, 1, time_varying=True),
        "RealParameter": iqc.RealParameter(lower, 1, max_rate=np.inf),
        "Polytopic": iqc.Polytopic([[[lower]], [[1]]]),
    }[kind]
    return from_counterexample(rng, plant.loop(block), edge.item())


def complex_gain(rng, discrete, feedthrough, kind) -> Boundary:
    """Any complex gain at one frequency is the response of a stable system of the same norm."""
    shape = tuple(int(size) for size in rng.integers(1, 3, 2))

    def loop(plant, bound, shape):
        if kind != "Block":
            return plant.loop(getattr(iqc, kind)(bound, shape=shape))
        signs = np.repeat([1.0, -1.0], shape[::-1])
        own = iqc.IQCMultiplier(np.diag(np.where(signs > 0, bound, 1)), np.diag(signs))
        return plant.loop(iqc.Block(shape), own)

    if rng.random() < 0.5:
        plant, bound = random_plant(rng, discrete, feedthrough, *shape), rng.uniform(0.3, 3)
        margin = 1 / (plant.norm() * bound)
        return lambda past: (loop(plant, bound, shape), Margin(margin * (1 + past)))
    plant, bound = random_plant(rng, discrete, feedthrough, 2, 2), rng.uniform(0.3, 0.9)

    def farthest(G):  # δ / (1 - a δ) maps the disk of δ onto a disk
        a, through = G[:, 0, 0], G[:, 1, 0] * G[:, 0, 1]
        radius = bound / (1 - np.abs(bound * a) ** 2)
        return np.abs(G[:, 1, 1] + through * bound * a.conj() * radius) + np.abs(through) * radius

    return from_gain(loop(plant, bound, (1, 1)), plant.peak(farthest))


def passive(rng, discrete, feedthrough) -> Boundary:
    """Where Re G(jω) > 0, a passive system with the response 1/G(jω) puts a pole on the axis."""
    if discrete or feedthrough:
        plant = random_plant(rng, discrete, False, 1, 1)
        excess = plant.peak(lambda G: G[:, 0, 0].real)
        need(excess > 0.05)

        def at(past):
            return replace(plant, D=np.array([[-excess * (1 - past)]]))
    else:  # -(s + a) / (s² + bs + c) has a positive real part at high frequency once a > b
        b, c = rng.uniform(0.5, 2, 2)

        def at(past):
            A, C = np.array([[-b, -c], [1, 0]]), -np.array([[1, b * (1 + past)]])
            return Plant(A, np.eye(2, 1), C, np.zeros((1, 1)), False)

    return lambda past: (at(past).loop(iqc.Passive()), Stability())


def delay_margin(plant):
    """Return the least delay found that puts a pole of a scalar continuous loop on the axis."""
    grid = plant.grid
    above = np.abs(plant.at(grid)[:, 0, 0]) > 1
    delays = [np.inf]
    for k in np.flatnonzero(above[:-1] != above[1:]):
        omega = brentq(lambda x: abs(plant.at(x)[0, 0]) - 1, grid[k], grid[k + 1], xtol=1e-14)
        delays.append(np.angle(plant.at(omega)[0, 0]) % (2 * np.pi) / omega)
    return min(delays)


def delay(rng, discrete, feedthrough) -> Boundary:
    """One delay in the range is unstable. A repeated delay drives a second, weaker copy as well."""
    plant = random_plant(rng, discrete, feedthrough, 1, 1).times(rng.uniform(1.3, 3))
    one, size = np.ones((1, 1)), 1 + int(rng.random() < 0.25 and len(plant.A) == 2)
    need(plant.closed(one).growth() < -0.02)
    mixing, copies = np.array([[1, 0.5], [0, 0.3]])[:size, :size], np.eye(size)

    def loop(plant, longest):
        A, C = np.kron(copies, plant.A), np.kron(copies, plant.C)
        repeated = Plant(A, np.kron(mixing, plant.B), C, np.kron(mixing, plant.D), discrete)
        return repeated.loop(iqc.Delay(longest, size=size))

    if not discrete:
        longest = delay_margin(plant)
        need(longest < 5)
        if rng.random() < 0.5:
            return lambda past: (loop(plant, longest * (1 + past)), Stability())
        return lambda past: (loop(plant, 1), Margin(longest * (1 + past)))
    longest = int(rng.integers(1, 6))
    num, den = (np.poly(A) for A in (plant.A - plant.B @ plant.C, plant.A))
    num = num + (plant.D[0, 0] - 1) * den

    def excess(gain):
        loops = (np.polysub(np.r_[den, np.zeros(n)], gain * num) for n in range(longest + 1))
        return max(np.abs(np.roots(polynomial)).max() for polynomial in loops) - 1

    need(excess(1) > 0)
    gain = brentq(excess, 0, 1, xtol=1e-14)
    need(excess(gain * (1 + 1e-6)) > 0 and excess(gain * (1 + 1e-3)) > 0)
    return lambda past: (loop(plant.times(gain * (1 + past)), longest), Stability())


def mixed(rng, discrete, feedthrough) -> Boundary:
    """A memoryless block at its worst constant gain, beside dynamics or a delay that go too far."""
    kind = rng.choice(["SectorBounded", "SlopeRestricted", "RealParameter"])
    lower, upper = (bound / 2 for bound in random_range(rng))
    first, use_delay = getattr(iqc, kind)(lower, upper), not discrete and rng.random() < 0.4
    plant = random_plant(rng, discrete, feedthrough, 2, 2).times(np.array([1, 1 + 2 * use_delay]))
    closed = [plant.closed(np.array([[gain]])) for gain in np.linspace(lower, upper, 5)]
    need(all(each.growth() < -0.02 for each in closed))
    if use_delay:
        need(all(each.closed(np.ones((1, 1))).growth() < -0.02 for each in closed))
        second, limit = iqc.Delay, min(map(delay_margin, closed))
        need(limit < 5)
    else:
        second = iqc.LTIDynamics if rng.random() < 0.6 else iqc.NormBounded
        limit = 1 / max(each.norm() for each in closed)
    return lambda past: (plant.loop([first, second(limit * (1 + past))]), Stability())


def _each(construction, *kinds):
    return [(kind, construction.__name__, partial(construction, kind=kind)) for kind in kinds]


_FUNCTIONS = ("SectorBounded", "SlopeRestricted", "Gradient")
FAMILIES = [
    *_each(constant_gain, *_FUNCTIONS, "RealParameter", "Polytopic"),
    *_each(unbounded_gain, *_FUNCTIONS),
    *_each(switching, "SectorBounded", "RealParameter", "Polytopic"),
    *_each(periodic_orbit, "SlopeRestricted", "Gradient"),
    *_each(complex_gain, "LTIDynamics", "NormBounded", "Block"),
    ("RealParameter", "pumping", pumping),
    ("Passive", "passive", passive),
    ("Delay", "delay", delay),
    ("Delay", "delay", delay),
    ("two blocks", "mixed", mixed),
    *_each(found_orbit, "SlopeRestricted", "Gradient"),
    *_each(found_switching, "SectorBounded", "RealParameter", "Polytopic"),
]
#: The truths that no time-invariant linear member shows.
NONLINEAR = ("switching", "pumping", "periodic_orbit", "found_orbit", "found_switching")


@dataclass(frozen=True)
class Case:
    seed: int
    block: str
    truth: str
    boundary: Boundary
    past: float
    level: int
    method: str
    solver: str


def draw(seed):
    """Return one case. Consecutive seeds step through the families, then through the engines."""
    rng = np.random.default_rng([2718, seed])
    turn, index = divmod(seed, len(FAMILIES))
    block, truth, construction = FAMILIES[index]
    discrete, feedthrough = (bool(bit) for bit in rng.integers(2, size=2))
    past, level = 10 ** rng.uniform(-6, -3), int(rng.choice([0, 1, 1, 2, 2, 2]))
    engine = ENGINES[(turn + index) % len(ENGINES)]
    for _ in range(2000):
        try:
            boundary = construction(rng, discrete, feedthrough)
        except Unsuitable:
            continue
        loop = boundary(past)[0]
        # Rich families on several channels, or long filters in CVXOPT, would take most of the run.
        if len(loop.inputs) > 1 or (engine[1] == "cvxopt" and (block == "Delay" or not discrete)):
            level = min(level, 1)
        if truth == "found_orbit":  # so sharp a boundary takes several taps to reach
            level = 2
        return Case(seed, block, truth, boundary, past, level, *engine)
    raise RuntimeError(f"no suitable plant for seed {seed}")


def prove(case, loop, claim):
    """Return a checked proof or None, and the multipliers, with no witness search on the way."""
    with quietly():
        search = Search(loop, claim, None, case.solver, case.method)
        if search.prepare() is None:
            return None, None
        prover = search.prover(case.level)
        # The solver's margin is ignored, so that the check also sees the answers it should refuse.
        proof = prover.prove(prover.attempt(claim))
    own = [[term for i, term in prover.terms if i == index] for index in range(len(loop.blocks))]
    return proof, [sum(terms) for terms in own]


def ask(case, loop, claim, multipliers):
    """Return whether the public question certifies `claim`, or a stronger one."""
    options = {"solver": case.solver, "method": case.method}
    if claim.kind in ("stability", "rate"):
        return iqc.analyze(loop, multipliers, rate=claim.rate, **options).certified
    # A search stops at its witness, so a fine one is of use only where that misses the truth.
    options["tol"] = 1e-4 if case.truth in NONLINEAR else 0.05
    if claim.kind == "margin":
        result = iqc.stability_margin(loop, multipliers, **options)
        return result.certified and result.value >= claim.value
    result = iqc.l2_gain(loop, multipliers, **options)
    return result.certified and result.value <= claim.value


@dataclass(frozen=True)
class Outcome:
    seed: int
    labels: dict[str, str]
    #: The ways in which the false claim was certified.
    certified: tuple[str, ...] = ()
    #: Whether the claim as far inside the boundary was proved, and whether that or `INSIDE` was.
    mirror: bool = False
    inside: bool = False
    error: str | None = None


def run(seed):
    """Put the false claim of one seed in every way, and return what came of it."""
    case = draw(seed)
    loop, claim = case.boundary(case.past)
    labels = {
        "block": case.block,
        "truth": case.truth,
        "claim": claim.kind,
        "time": "discrete" if loop.discrete else "continuous",
        "feedthrough": "with" if loop.matrices(False)[3].any() else "without",
        "method": case.method,
        "solver": case.solver,
    }
    certified = []
    try:
        proof, multipliers = prove(case, loop, claim)
        if proof:
            certified.append("prover")
        mirror = prove(case, *case.boundary(-case.past))[0]
        inside = mirror or prove(case, *case.boundary(-INSIDE))[0]
        if inside:
            moved = replace(inside, loop=loop, claim=claim)
            with quietly():
                checks = {"check": flaw(moved), "exact check": flaw(moved, exact=True)}
            certified += [name for name, found in checks.items() if found is None]
        if ask(case, loop, claim, multipliers):
            certified.append("question")
    except Exception:
        return Outcome(seed, labels, tuple(certified), error=traceback.format_exc())
    return Outcome(seed, labels, tuple(certified), mirror is not None, inside is not None)


def summary(outcomes):
    """Return a table of the outcomes by each label, and a line for each failure."""
    groups = defaultdict(list)
    for outcome in outcomes:
        for position, (name, label) in enumerate(outcome.labels.items()):
            groups[position, f"{name}: {label}"].append(outcome)
    rows = [(title, group) for (_, title), group in sorted(groups.items())] + [("all", outcomes)]
    columns = ("loops", "false", "errors", "mirror", f"{INSIDE:.0%} in")
    lines = [" " * 26 + "".join(f"{column:>8}" for column in columns)]
    for title, group in rows:
        marks = [(True, o.certified, o.error, o.mirror, o.inside) for o in group]
        counts = (sum(map(bool, column)) for column in zip(*marks, strict=True))
        lines.append(f"{title:<26}" + "".join(f"{count:>8}" for count in counts))
    lines.append(
        "false: certified past the boundary. The last two: proved inside it, as a control."
    )
    for outcome in outcomes:
        if outcome.certified:
            lines.append(f"seed {outcome.seed}: FALSE CERTIFICATE ({', '.join(outcome.certified)})")
        if outcome.error:
            lines.append(f"seed {outcome.seed}: {outcome.error}")
    return "\n".join(lines)


def main(arguments=None):
    _, outcomes, timing = run_seeds(run, __doc__, arguments, count=2000)
    print(summary(outcomes))
    print(timing)
    if any(outcome.certified for outcome in outcomes):
        return 1
    return 2 if any(outcome.error for outcome in outcomes) else 0


if __name__ == "__main__":
    sys.exit(main())
