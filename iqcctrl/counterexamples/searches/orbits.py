"""Periodic orbits in discrete time, and second equilibria in both timebases.

Fix a period, and the order of the samples of v. That some member has such an orbit is then a set
of linear inequalities: along the order, ``lower Δv < Δw < upper Δv``. The unknown is
``u = w - K v``, for a stabilising gain K in the class, whose diagonal is `anchors`.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import takewhile

import numpy as np
from scipy.optimize import nnls

from ..._support.arguments import Array, Matrices
from ..._support.deadline import heed_deadline, winding_up
from ...lti.connect import close_gain
from ..counterexample import Counterexample
from .curves import centred, exact_orbit, functions
from .least_factor import RTOL, least_factor
from .partly_closed import PartlyClosedLFT

# Sinusoids of every rational frequency are tried up to this period; known orbits are shorter.
_MOST_PERIOD = 32
# A fast-sampled plant has longer ones, so one turn in each of these periods is tried too.
_LONG_PERIODS = 36, 40, 45, 50, 56, 63, 72, 80, 90, 100, 120
# On several channels there are at most this many samples in all, since each is an unknown.
_MOST_SAMPLES = 64
# This many random signals are tried too, as an orbit need not resemble a sinusoid.
_RANDOM = 300
# A random signal has at most this many steps, beyond which its order is hardly ever right.
_RANDOM_PERIOD = 12
# An order whose factor is within this ratio of the best may still win once it is improved.
_PROMISING = 1.1
# This many of the best orders are improved by exchanging samples.
_IMPROVED = 6
# Orders are compared at this accuracy of their factor, which is finer than a proof's.
_ROUGH = 3e-5
# The least factor is raised by these fractions, until the orbit survives its rounding to rationals.
_SLACKS = (2e-7, 1e-5, 1e-3)
# Within this fraction of the proof, only the proof's own tolerance is left to improve on.
_TIGHT = 2e-4


@dataclass(frozen=True)
class Order:
    """v is to be sorted like `signal` (steps, channels), and then to repeat times `sign`."""

    signal: Array
    sign: int = 1


def periodic_orbits(lft: PartlyClosedLFT) -> Iterator[Counterexample]:
    inequalities, target = _OrbitInequalities(lft), lft.target
    seeds = takewhile(lambda _: not winding_up(), inequalities.seeds())
    if not target.is_margin:
        for order in seeds:
            yield from inequalities.orbit(order, 1.0)
        return
    pool: list[tuple[float, Order]] = []
    to_beat = target.ceiling
    for order in seeds:
        if inequalities.is_feasible(order, to_beat):
            pool.append((inequalities.threshold(order, to_beat, _ROUGH), order))
            to_beat = min(to_beat, _PROMISING * pool[-1][0])
    # Of orders that do equally well, the shortest comes first.
    pool.sort(key=lambda each: each[0] * (1 + 2 * _ROUGH * math.log2(len(each[1].signal))))
    if pool and pool[0][0] > (1 + _TIGHT) * (target.result.value or 0):
        pool = [inequalities.improved(*each) for each in pool[:_IMPROVED]]
        pool.sort(key=lambda each: each[0])
    for factor, order in pool[:_IMPROVED]:
        factor = inequalities.threshold(order, factor, RTOL)
        for slack in _SLACKS:
            yield from inequalities.orbit(order, factor * (1 + slack))


class _OrbitInequalities:
    """The inequalities of each order, at any factor."""

    def __init__(self, lft: PartlyClosedLFT) -> None:
        self.lft, target = lft, lft.target
        self.parts, self.width = functions(lft), len(lft.w)
        anchors = [target.result.claim.anchor(target.loop.blocks[g[0]])[0, 0] for g in lft.groups]
        self.anchors = np.diag(lft.gain(anchors))
        ends = np.array([lft.ends(block) for block in lft.open_blocks])
        self._ends = np.array([np.diag(lft.gain(end)) for end in ends.T]) - self.anchors
        self._plant_varies = target.is_margin and any(lft.blocks[i].width for i in lft.fixed)
        self._maps: dict[tuple[int, int, float], Array] = {}
        self._plants: dict[float, Matrices] = {}

    def _response(self, points: Array, factor: float) -> Array:
        if factor not in self._plants:
            self._plants[factor] = close_gain(self.lft.at(factor).plant, np.diag(self.anchors))
        A, B, C, D = self._plants[factor]
        return C @ np.linalg.solve(np.multiply.outer(points, np.eye(len(A))) - A, B[None]) + D

    def _u_to_v(self, count: int, sign: int, factor: float) -> Array:
        """Return the matrix from the samples of u to those of v."""
        key = count, sign, factor if self._plant_varies else 1.0
        if key not in self._maps:
            if self._plant_varies:
                self._maps.clear()
            angles = np.pi * (2 * np.arange(count) + (sign < 0)) / count
            G = self._response(np.exp(1j * angles) * bool(self.lft.dt), key[2])
            lags = np.arange(1 - count, count)
            kernel = np.tensordot(np.exp(1j * np.outer(lags, angles)), G, 1).real / count
            blocks = kernel[np.subtract.outer(np.arange(count), np.arange(count)) + count - 1]
            self._maps[key] = blocks.transpose(0, 2, 1, 3).reshape((count * self.width,) * 2)
        return self._maps[key]

    def _may_shift(self, order: Order) -> bool:
        """Whether the curves need not meet the origin, since they can be shifted there."""
        free = all(p.sloped and not p.odd and len(p.channels) == 1 for p in self.parts)
        return free and order.sign > 0 and len(order.signal) > 1

    def _neighbour_pairs(self, order: Order) -> tuple[Array, Array, Array]:
        """Return each sample that lies above another, that other, and the sign of every sample.

        The origin is one more sample, after the last.
        """
        flat = np.r_[order.signal.ravel(), 0]
        origin, signs, above, below = len(flat) - 1, np.ones(len(flat)), [], []
        for part in self.parts:
            samples = np.arange(origin).reshape(order.signal.shape)[:, part.channels].ravel()
            if part.odd or order.sign < 0 or not part.sloped:
                signs[samples] = np.where(flat[samples] < 0, -1, 1)
            chain = samples if self._may_shift(order) else np.r_[origin, samples]
            chain = chain[np.argsort((signs * flat)[chain], kind="stable")]
            above.append(chain[1:])
            below.append(chain[:-1] if part.sloped else np.full(len(samples), origin))
        return np.concatenate(above), np.concatenate(below), signs

    def solve(self, order: Order, factor: float) -> Array | None:
        """Return a u that meets every inequality strictly, by least-distance programming."""
        heed_deadline()
        above, below, signs = self._neighbour_pairs(order)
        size = order.signal.size
        links = signs[:, None] * np.eye(size + 1, size)
        du = links[above] - links[below]
        dv = du @ self._u_to_v(len(order.signal), order.sign, factor)
        lower, upper = factor * self._ends[:, np.minimum(above, below) % self.width, None]
        rows = np.r_[du - lower * dv, upper * dv - du]
        rows /= np.linalg.norm(rows, axis=1, keepdims=True)
        if not np.isfinite(rows).all():
            return None
        try:
            dual = nnls(np.r_[rows.T, np.ones((1, len(rows)))], np.eye(size + 1)[-1])[0]
        except RuntimeError:  # it ran out of iterations
            return None
        u = rows.T @ dual
        return u.reshape(order.signal.shape) / np.abs(u).max() if (rows @ u > 0).all() else None

    def is_feasible(self, order: Order, factor: float) -> bool:
        return self.solve(order, factor) is not None

    def threshold(self, order: Order, high: float, rtol: float) -> float:
        return least_factor(lambda factor: self.is_feasible(order, factor), high, rtol)

    def seeds(self) -> Iterator[Order]:
        """Yield the orders of equilibria, then of sinusoids, then of random signals."""
        rng = np.random.default_rng(0)
        m, factor = self.width, self.lft.target.floor if self._plant_varies else 1.0
        for _ in range(min(_RANDOM, 4**m) if m > 1 else 0):
            yield self._random(rng, 1, 1, factor)
        if not self.lft.dt:
            return
        odd = any(part.odd for part in self.parts)
        for period in (*range(2, _MOST_PERIOD + 1), *_LONG_PERIODS):
            if m > 1 and period * m > _MOST_SAMPLES:
                break
            count, sign = (period // 2, -1) if odd and period % 2 == 0 else (period, 1)
            for turns in range(1, period // 2 + 1 if period <= _MOST_PERIOD else 2):
                if math.gcd(turns, period) == 1:
                    yield from self._sinusoids(2 * np.pi * turns / period, count, sign, factor)
        for _ in range(_RANDOM):
            count = int(rng.integers(2, max(min(_RANDOM_PERIOD, _MOST_SAMPLES // m), 2) + 1))
            yield self._random(rng, count, int(rng.choice([-1, 1])) if odd else 1, factor)

    def _sinusoids(self, angle: float, count: int, sign: int, factor: float) -> Iterator[Order]:
        G = self._response(np.exp([1j * angle]), factor if self._plant_varies else 1.0)[0]
        values, vectors = np.linalg.eig(G)
        directions = [vectors[:, values.real.argmax()], np.linalg.svd(G)[0][:, 0]][: len(G)]
        for direction in directions:
            for phase in np.array([-1, 1]) * np.pi / (5 * count):  # on each side of a tie
                wave = np.outer(np.exp(1j * (angle * np.arange(count) + phase)), direction)
                yield (order := Order(wave.real, sign))
                if not (self._may_shift(order) or any(part.odd for part in self.parts)):
                    yield Order(wave.real + np.abs(direction) / 2)

    def _random(self, rng: np.random.Generator, count: int, sign: int, factor: float) -> Order:
        """Pass noise around the loop a few times, through a saturation or a rectifier."""
        v = rng.standard_normal(count * self.width)
        lower, upper = np.tile(self._ends, count)
        for _ in range(rng.integers(4)):
            clipped = np.maximum(v, 0) if rng.integers(2) else v.clip(*np.quantile(v, [0.3, 0.7]))
            v = self._u_to_v(count, sign, factor) @ (lower * v + (upper - lower) * clipped)
            v /= np.abs(v).max() or 1
        return Order(v.reshape(count, -1), sign)

    def improved(self, factor: float, order: Order) -> tuple[float, Order]:
        """Exchange neighbouring samples for as long as that lowers the factor."""
        while not winding_up():
            to_beat = factor * (1 - 2 * _ROUGH)
            better = next((o for o in self._exchanges(order) if self.is_feasible(o, to_beat)), None)
            if better is None:
                break
            factor, order = self.threshold(better, to_beat, _ROUGH), better
        return factor, order

    def _exchanges(self, order: Order) -> Iterator[Order]:
        above, below, signs = self._neighbour_pairs(order)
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
        if self._may_shift(order):
            v = (self._u_to_v(len(u), 1, factor) @ u.ravel()).reshape(u.shape)
            u = centred(u, v, self._u_to_v(1, 1, factor))
        u = u if order.sign > 0 else np.r_[u, -u]
        if example := exact_orbit(self.lft.at(factor), self.anchors, u):
            yield example
