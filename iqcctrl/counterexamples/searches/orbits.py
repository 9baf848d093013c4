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
from .exact_orbit import centred, exact_orbit
from .functions import functions, is_nonlinear
from .least_factor import least_factor
from .partly_closed import MOST_STATES, PartlyClosedLFT, Target, Wanted

# Sinusoids of every rational frequency are tried up to this period; known orbits are shorter.
_EVERY = 32
# A fast-sampled plant has longer ones, so one turn in each of these periods is tried too.
_LONG = 36, 40, 45, 50, 56, 63, 72, 80, 90, 100, 120
# On several channels there are at most this many samples in all, since each is an unknown.
_MOST_SAMPLES = 64
# This many random signals are tried too, as an orbit need not resemble a sinusoid.
_RANDOM = 300
# Their periods go up to this, beyond which a random order is hardly ever right.
_SHORT = 12
# An order whose factor is within this ratio of the best may still win once it is improved.
_PROMISING = 1.1
# This many of those are improved by exchanging samples.
_IMPROVED = 6
# Orders are compared at this accuracy of their factor, which is finer than a proof's.
_ROUGH = 3e-5
# The best factor is found to the seven digits that are printed.
_FINE = 1e-7
# The factor then rises by these fractions, until the orbit survives its rounding to rationals.
_SLACKS = (2e-7, 1e-5, 1e-3)
# Within this fraction of the proof, only the proof's own tolerance is left to gain.
_TIGHT = 2e-4


@dataclass(frozen=True)
class Order:
    """Samples (steps, channels) whose order v is to have; after them it repeats times `sign`."""

    signal: Array
    sign: int = 1


def wanted(target: Target) -> Wanted:
    return is_nonlinear


def periodic_orbits(target: Target) -> Iterator[Counterexample]:
    inequalities = _OrbitInequalities(target)
    if len(inequalities.lft.plant[0]) > MOST_STATES:
        return
    if not target.grows:
        for order in inequalities.seeds():
            yield from inequalities.orbit(order, 1.0)
        return
    pool: list[tuple[float, Order]] = []
    to_beat = target.ceiling
    for order in inequalities.seeds():
        if inequalities.holds(order, to_beat):
            pool.append((least_factor(partial(inequalities.holds, order), to_beat, _ROUGH), order))
            to_beat = min(to_beat, _PROMISING * pool[-1][0])
    # Of orders that do equally well, the shortest comes first.
    pool.sort(key=lambda each: each[0] * (1 + 2 * _ROUGH * math.log2(len(each[1].signal))))
    if pool and pool[0][0] > (1 + _TIGHT) * (target.result.value or 0):
        pool = sorted(
            (inequalities.improved(*each) for each in pool[:_IMPROVED]), key=lambda x: x[0]
        )
    for factor, order in pool[:_IMPROVED]:
        factor = least_factor(partial(inequalities.holds, order), factor, _FINE)
        for slack in _SLACKS:
            yield from inequalities.orbit(order, factor * (1 + slack))


class _OrbitInequalities:
    """The inequalities of each order, at any factor."""

    def __init__(self, target: Target) -> None:
        self.target, self.lft = target, PartlyClosedLFT(target, is_nonlinear)
        lft = self.lft
        self.parts, self.width = functions(lft), len(lft.w)
        anchors = [target.result.claim.anchor(target.loop.blocks[g[0]])[0, 0] for g in lft.groups]
        self.anchors = np.diag(lft.gain(anchors))
        ends = np.array([lft.ends(block) for block in lft.open_blocks])
        self._ends = np.array([np.diag(lft.gain(end)) for end in ends.T]) - self.anchors
        self._moves = target.grows and any(lft.blocks[i].width for i in lft.linear)
        self._maps: dict[tuple[int, int, float], Array] = {}
        self._plants: dict[float, Matrices] = {}

    def _response(self, points: Array, factor: float) -> Array:
        if factor not in self._plants:
            plant = PartlyClosedLFT(self.target, is_nonlinear, factor).plant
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

    def _chain(self, order: Order) -> tuple[Array, Array, Array]:
        """Return each sample that lies above another, that other, and the sign of every sample.

        The origin is one more sample, after the last.
        """
        flat = np.r_[order.signal.ravel(), 0]
        origin, signs, above, below = len(flat) - 1, np.ones(len(flat)), [], []
        for part in self.parts:
            own = np.arange(origin).reshape(order.signal.shape)[:, part.channels].ravel()
            if part.odd or order.sign < 0 or not part.sloped:
                signs[own] = np.where(flat[own] < 0, -1, 1)
            chain = own if self._may_shift(order) else np.r_[origin, own]
            chain = chain[np.argsort((signs * flat)[chain], kind="stable")]
            above.append(chain[1:])
            below.append(chain[:-1] if part.sloped else np.full(len(own), origin))
        return np.concatenate(above), np.concatenate(below), signs

    def solve(self, order: Order, factor: float) -> Array | None:
        """Return a u that meets every inequality strictly, by least-distance programming."""
        heed_deadline()
        above, below, signs = self._chain(order)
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
        m, factor = self.width, self.target.floor if self._moves else 1.0
        for _ in range(min(_RANDOM, 4**m) if m > 1 else 0):
            yield self._random(rng, 1, 1, factor)
        if not self.lft.dt:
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
                if not (self._may_shift(order) or any(part.odd for part in self.parts)):
                    yield Order(wave.real + np.abs(direction) / 2)

    def _random(self, rng: np.random.Generator, count: int, sign: int, factor: float) -> Order:
        """Pass noise around the loop a few times, through a saturation or a rectifier."""
        v = rng.standard_normal(count * self.width)
        lower, upper = np.tile(self._ends, count)
        for _ in range(rng.integers(4)):
            saturated = (
                np.maximum(v, 0) if rng.integers(2) else np.clip(v, *np.quantile(v, [0.3, 0.7]))
            )
            v = self._map(count, sign, factor) @ (lower * v + (upper - lower) * saturated)
            v /= np.abs(v).max() or 1
        return Order(v.reshape(count, -1), sign)

    def improved(self, factor: float, order: Order) -> tuple[float, Order]:
        """Exchange neighbouring samples for as long as that lowers the factor."""
        while not winding_up():
            to_beat = factor * (1 - 2 * _ROUGH)
            better = next((o for o in self._neighbours(order) if self.holds(o, to_beat)), None)
            if better is None:
                break
            factor, order = least_factor(partial(self.holds, better), to_beat, _ROUGH), better
        return factor, order

    def _neighbours(self, order: Order) -> Iterator[Order]:
        above, below, signs = self._chain(order)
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
            v = (self._map(len(u), 1, factor) @ u.ravel()).reshape(u.shape)
            u = centred(u, v, self._map(1, 1, factor))
        u = u if order.sign > 0 else np.r_[u, -u]
        if found := exact_orbit(
            PartlyClosedLFT(self.target, is_nonlinear, factor), self.anchors, u
        ):
            yield found
