"""Periodic orbits in discrete time, and second equilibria in both timebases.

Fix a period, and the order of the samples of v. That some member has such an orbit is then a set
of linear inequalities: along the order, ``lower Δv < Δw < upper Δv``. The unknown is
``u = w - K v``, for a stabilising gain K in the class.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.optimize import nnls

from ..._support.arguments import Array, Matrices
from ..._support.deadline import heed_deadline, winding_up
from ...lti.connect import close_gain
from ..counterexample import Counterexample
from .descent import least_factor
from .functions import functions, is_nonlinear
from .repair import centred, exact_orbit
from .stage import MOST_STATES, Goal, Stage, Wanted

# Every rational frequency is tried up to this period, and then single turns of these periods.
_EVERY, _LONG = 32, (36, 40, 45, 50, 56, 63, 72, 80, 90, 100, 120)
# On several channels, the most samples of all of them together.
_MOST_SAMPLES = 64
# Random orders are tried this often, on periods up to this.
_RANDOM, _SHORT = 300, 12
# Orders whose factor is within this ratio of the best are kept, and this many of them improved.
_PROMISING, _IMPROVED = 1.1, 6
# A factor is found to the first share while orders are compared, and to the second in the end.
_ROUGH, _FINE = 3e-5, 1e-7
# The factor rises by these shares until the orbit has room for its rounding.
_ROOM = (2e-7, 1e-5, 1e-3)
# Within this share of the proof, only the proof's own tolerance is left to gain.
_PINNED = 2e-4


@dataclass(frozen=True)
class Order:
    """Samples (steps, channels) whose order v is to have; after them it repeats times `sign`."""

    signal: Array
    sign: int = 1


def wanted(goal: Goal) -> Wanted:
    return is_nonlinear


def periodic_orbits(goal: Goal) -> Iterator[Counterexample]:
    cells = _Cells(goal)
    if len(cells.stage.plant[0]) > MOST_STATES:
        return
    if not goal.grows:
        for order in cells.seeds():
            yield from cells.orbit(order, 1.0)
        return
    pool: list[tuple[float, Order]] = []
    bar = goal.ceiling
    for order in cells.seeds():
        if cells.holds(order, bar):
            pool.append((least_factor(partial(cells.holds, order), bar, _ROUGH), order))
            bar = min(bar, _PROMISING * pool[-1][0])
    # Of orders that do equally well, the shortest comes first.
    pool.sort(key=lambda each: each[0] * (1 + 2 * _ROUGH * math.log2(len(each[1].signal))))
    if pool and pool[0][0] > (1 + _PINNED) * (goal.result.value or 0):
        pool = sorted((cells.improved(*each) for each in pool[:_IMPROVED]), key=lambda x: x[0])
    for factor, order in pool[:_IMPROVED]:
        factor = least_factor(partial(cells.holds, order), factor, _FINE)
        for room in _ROOM:
            yield from cells.orbit(order, factor * (1 + room))


class _Cells:
    """The inequalities of each order, at any factor."""

    def __init__(self, goal: Goal) -> None:
        self.goal, self.stage = goal, Stage(goal, is_nonlinear)
        stage = self.stage
        self.parts, self.width = functions(stage), len(stage.w)
        anchors = [goal.result.claim.anchor(goal.loop.blocks[g[0]])[0, 0] for g in stage.groups]
        self.anchors = np.diag(stage.gain(anchors))
        ends = np.array([stage.ends(head) for head in stage.heads])
        self._ends = np.array([np.diag(stage.gain(end)) for end in ends.T]) - self.anchors
        self._moves = goal.grows and any(stage.blocks[i].width for i in stage.linear)
        self._maps: dict[tuple[int, int, float], Array] = {}
        self._plants: dict[float, Matrices] = {}

    def _response(self, points: Array, factor: float) -> Array:
        if factor not in self._plants:
            plant = Stage(self.goal, is_nonlinear, factor).plant
            self._plants[factor] = close_gain(plant, np.diag(self.anchors))
        A, B, C, D = self._plants[factor]
        return C @ np.linalg.solve(np.multiply.outer(points, np.eye(len(A))) - A, B[None]) + D

    def _map(self, count: int, sign: int, factor: float) -> Array:
        """Return the matrix from the samples of u to those of v."""
        key = count, sign, factor if self._moves else 1.0
        if key not in self._maps:
            if self._moves:
                self._maps.clear()
            angles = np.pi * (2 * np.arange(count) + (sign < 0)) / count
            G = self._response(np.exp(1j * angles) * bool(self.stage.dt), key[2])
            lags = np.arange(1 - count, count)
            kernel = np.tensordot(np.exp(1j * np.outer(lags, angles)), G, 1).real / count
            blocks = kernel[np.subtract.outer(np.arange(count), np.arange(count)) + count - 1]
            self._maps[key] = blocks.transpose(0, 2, 1, 3).reshape((count * self.width,) * 2)
        return self._maps[key]

    def _floats(self, order: Order) -> bool:
        """Whether the curves need not meet the origin, since they can be shifted there."""
        free = all(p.sloped and not p.odd and len(p.channels) == 1 for p in self.parts)
        return free and order.sign > 0 and len(order.signal) > 1

    def _links(self, order: Order) -> tuple[Array, Array, Array]:
        """Return each sample that lies above another, that other, and the sign of every sample.

        The origin is one more sample, after the last.
        """
        flat = np.r_[order.signal.ravel(), 0]
        origin, signs, above, below = len(flat) - 1, np.ones(len(flat)), [], []
        for part in self.parts:
            own = np.arange(origin).reshape(order.signal.shape)[:, part.channels].ravel()
            if part.odd or order.sign < 0 or not part.sloped:
                signs[own] = np.where(flat[own] < 0, -1, 1)
            chain = own if self._floats(order) else np.r_[origin, own]
            chain = chain[np.argsort((signs * flat)[chain], kind="stable")]
            above.append(chain[1:])
            below.append(chain[:-1] if part.sloped else np.full(len(own), origin))
        return np.concatenate(above), np.concatenate(below), signs

    def solve(self, order: Order, factor: float) -> Array | None:
        """Return a u that meets every inequality strictly, by least-distance programming."""
        heed_deadline()
        above, below, signs = self._links(order)
        size = order.signal.size
        links = signs[:, None] * np.eye(size + 1, size)
        du = links[above] - links[below]
        dv = du @ self._map(len(order.signal), order.sign, factor)
        lower, upper = factor * self._ends[:, np.minimum(above, below) % self.width, None]
        rows = np.r_[du - lower * dv, upper * dv - du]
        rows /= np.linalg.norm(rows, axis=1, keepdims=True)
        if not np.isfinite(rows).all():
            return None
        try:
            weights = nnls(np.r_[rows.T, np.ones((1, len(rows)))], np.eye(size + 1)[-1])[0]
        except RuntimeError:  # it ran out of iterations
            return None
        u = rows.T @ weights
        return u.reshape(order.signal.shape) / np.abs(u).max() if (rows @ u > 0).all() else None

    def holds(self, order: Order, factor: float) -> bool:
        return self.solve(order, factor) is not None

    def seeds(self) -> Iterator[Order]:
        """Yield the orders of equilibria, then of sinusoids, then of random signals."""
        for order in self._seeds(np.random.default_rng(0)):
            if winding_up():
                return
            yield order

    def _seeds(self, rng: np.random.Generator) -> Iterator[Order]:
        m, factor = self.width, self.goal.floor if self._moves else 1.0
        for _ in range(min(_RANDOM, 4**m) if m > 1 else 0):
            yield self._random(rng, 1, 1, factor)
        if not self.stage.dt:
            return
        odd = any(part.odd for part in self.parts)
        for period in (*range(2, _EVERY + 1), *_LONG):
            if m > 1 and period * m > _MOST_SAMPLES:
                break
            count, sign = (period // 2, -1) if odd and period % 2 == 0 else (period, 1)
            for turns in range(1, period // 2 + 1 if period <= _EVERY else 2):
                if math.gcd(turns, period) == 1:
                    yield from self._sinusoids(2 * np.pi * turns / period, count, sign, factor)
        for _ in range(_RANDOM):
            count = int(rng.integers(2, max(min(_SHORT, _MOST_SAMPLES // m), 2) + 1))
            yield self._random(rng, count, int(rng.choice([-1, 1])) if odd else 1, factor)

    def _sinusoids(self, angle: float, count: int, sign: int, factor: float) -> Iterator[Order]:
        G = self._response(np.exp([1j * angle]), factor if self._moves else 1.0)[0]
        values, vectors = np.linalg.eig(G)
        directions = [vectors[:, values.real.argmax()], np.linalg.svd(G)[0][:, 0]][: len(G)]
        for direction in directions:
            for phase in np.array([-1, 1]) * np.pi / (5 * count):  # on each side of a tie
                wave = np.outer(np.exp(1j * (angle * np.arange(count) + phase)), direction)
                yield (order := Order(wave.real, sign))
                if not (self._floats(order) or any(part.odd for part in self.parts)):
                    yield Order(wave.real + np.abs(direction) / 2)

    def _random(self, rng: np.random.Generator, count: int, sign: int, factor: float) -> Order:
        """Pass noise around the loop a few times, through a saturation or a rectifier."""
        v = rng.standard_normal(count * self.width)
        lower, upper = np.tile(self._ends, count)
        for _ in range(rng.integers(4)):
            bent = np.maximum(v, 0) if rng.integers(2) else np.clip(v, *np.quantile(v, [0.3, 0.7]))
            v = self._map(count, sign, factor) @ (lower * v + (upper - lower) * bent)
            v /= np.abs(v).max() or 1
        return Order(v.reshape(count, -1), sign)

    def improved(self, factor: float, order: Order) -> tuple[float, Order]:
        """Exchange neighbouring samples for as long as that lowers the factor."""
        while not winding_up():
            bar = factor * (1 - 2 * _ROUGH)
            better = next((o for o in self._neighbours(order) if self.holds(o, bar)), None)
            if better is None:
                break
            factor, order = least_factor(partial(self.holds, better), bar, _ROUGH), better
        return factor, order

    def _neighbours(self, order: Order) -> Iterator[Order]:
        above, below, signs = self._links(order)
        for i, j in zip(np.minimum(above, below), np.maximum(above, below), strict=True):
            flat = order.signal.flatten()
            if j == len(flat):  # across the origin, and no further
                flat[i] = -math.copysign(np.abs(flat).min() / 2, flat[i])
            else:
                flat[[i, j]] = flat[[j, i]] * signs[i] * signs[j]
            yield replace(order, signal=flat.reshape(order.signal.shape))

    def orbit(self, order: Order, factor: float) -> Iterator[Counterexample]:
        if (u := self.solve(order, factor)) is None:
            return
        if self._floats(order):
            v = (self._map(len(u), 1, factor) @ u.ravel()).reshape(u.shape)
            u = centred(u, v, self._map(1, 1, factor))
        u = u if order.sign > 0 else np.r_[u, -u]
        if found := exact_orbit(Stage(self.goal, is_nonlinear, factor), self.anchors, u):
            yield found
