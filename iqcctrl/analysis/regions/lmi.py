"""The LMIs of the regional theorem, for fixed intervals and near a previous solution."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np

from ..._support.arguments import Array
from ...check.regions.local_iqcs import LocalIQC, local_iqcs, read_by_output
from ...check.regions.paths import FeedthroughPaths
from ...claims.regional import Regional
from ...loop import Loop
from ...multipliers.selection import Term
from ...solvers.terms import Terms, optimise
from .coordinates import Frame
from .signal_bounds import Intervals

#: Any solution; the largest region; the largest input; or the least gain.
Goal = Literal["inside", "region", "size", "gain"]
# In one solve the unknowns may grow by this factor on average, which keeps the problem bounded.
_GROWTH = 1e3
# P[i, i] times the same entry of the inverse stays below this, so floats can hold the margin; one
# that is already beyond it may grow by the second factor.
_CONDITION, _CREEP = 1e7, 1.2
# A weight that the last solve hardly used is still expected at this share of its natural size.
_FLOOR = 1e-3
# A bold solve expects t at no more than this many times its natural size.
_BOLD = 3.0
# Weights of their expected size cost this share of the accuracy that is asked.
_PRICE = 0.3
# While a size is sought they cost this share of it. P may have to shrink by decades, and weights
# that stay behind set the margin of strictness, which then holds P up.
_PRICE_FOR_SIZE = 0.02
# A first solution only has to have room in every direction.
_ROUGHLY = 0.3


@dataclass(frozen=True, eq=False)
class Candidate:
    """Numbers that may be a proof. A gain's last three weights are μ, ν and η."""

    intervals: Intervals
    storage: Array
    weights: Array
    sides: tuple[Array, ...] = ()
    basis: Array | None = None
    feasible: bool = False
    #: The least factor on all of it with which each h x keeps within its limit.
    steering: float = 0.0
    #: The factors by which the weights are expected to change in the next solve.
    trend: Array | None = None
    #: With a trend, a t far above its natural size is expected to drop at once: it pins h x to v.
    bold: bool = False

    def times(self, factor: float) -> Self:
        """Return the same solution of the homogeneous LMIs, for a smaller set V <= 1."""
        sides, steering = tuple(side * factor for side in self.sides), self.steering / factor
        storage, weights = self.storage * factor, self.weights * factor
        return replace(self, storage=storage, weights=weights, sides=sides, steering=steering)

    def extent(self, states: int) -> Array:
        """Return E such that V <= 1 keeps the plant's state in ``xᵀ E⁻¹ x <= 1``."""
        return np.linalg.inv(self.storage)[:states, :states]


def spread(claim: Regional, Q: Array) -> float:
    """Return the greatest xᵀQx over what a region is to hold."""
    if (points := claim.points) is None:
        return float(np.linalg.eigvalsh(Q)[-1])
    return float(np.einsum("ij,jk,ik->i", points, Q, points).max())


class RegionalProblem:
    """Unknown 0 is the number 1; then come the weights, and then the matrices."""

    def __init__(
        self,
        loop: Loop,
        claim: Regional,
        terms: Sequence[Term],
        paths: FeedthroughPaths,
        intervals: Intervals,
        near: Candidate,
        goal: Goal,
    ) -> None:
        self._loop, self._claim, self._intervals, self._goal = loop, claim, intervals, goal
        self._facts = found = local_iqcs(loop, claim, terms, paths, intervals.local)
        self._frame = frame = Frame(loop, claim, paths, found, intervals, near.storage)
        self._weights = sum(fact.iqc.size for fact in found) + 3 * claim.performance
        self._near, self._count = near, 1 + self._weights
        self._known = len(near.weights) == self._weights
        self._scalars: list[dict[int, float]] = []
        self._expected: dict[int, float] = {0: 1.0}
        self._objective: dict[int, float] = {}
        self._P = self._symmetric(frame.order)
        self._state = state = np.eye(frame.order, len(frame.basis))
        self._main, positive = Terms(len(frame.basis)), Terms(frame.order)
        positive.add_quadratic(self._P, np.eye(frame.order))
        self._matrices = [self._main, positive]
        update, filtered, z, d = frame.rows(frame.basis)
        self._subtract_change(self._main, self._P, state, frame.inverse @ update)
        #: For each side constraint: the unknowns of its storage and of its weights, and its A.
        self._sides: list[tuple[Array, Array, Array]] = []
        for fact, signals in zip(found, filtered, strict=True):
            if not fact.for_peak:
                self._add_fact(self._main, fact, signals)
        self._aside: Terms | None = None
        self._keep_conditioned()
        if claim.performance:
            self._add_gain(paths, z, d)
        elif goal == "region":
            self._add_contents()
        if intervals.rows is not None:
            self._add_ranges(intervals.rows)

    def _symmetric(self, size: int, diagonal: float = 1.0) -> Array:
        unknowns, upper = np.zeros((size, size), dtype=int), np.triu_indices(size)
        unknowns[upper] = unknowns.T[upper] = self._count + np.arange(len(upper[0]))
        self._count += len(upper[0])
        self._expected |= dict.fromkeys(np.diag(unknowns).tolist(), diagonal)
        return unknowns

    def _keep_conditioned(self) -> None:
        """P is free to grow where no signal goes, as between copies of a filter; stop that."""
        upper = np.triu_indices(self._frame.order)
        for column, row in zip(self._frame.inverse.T, self._frame.root, strict=True):
            most = max(_CONDITION / (row @ row), _CREEP * column @ column)
            products = (np.outer(column, column) * (np.eye(len(row)) - 2))[upper]
            self._scalars.append({0: most, **dict(zip(self._P[upper], products, strict=True))})

    def _subtract_change(self, terms: Terms, P: Array, state: Array, update: Array) -> None:
        rate = self._claim.rate
        if self._loop.discrete:  # as a product, which does not cancel when sampling is fast
            terms.add_cross(P, update - state * (rate or 1), update + state * (rate or 1), -0.5)
        else:
            terms.add_cross(P, update + state * (rate or 0), state, -1)

    def _add_fact(self, terms: Terms, fact: LocalIQC, signals: Array) -> None:
        iqc, form, first = fact.iqc, fact.iqc.form, 1 + fact.weights.start
        used = (form.weight == 0) | (fact.limit is None or self._intervals.steered)
        entries = first + form.weight[used], form.row[used], form.column[used]
        terms.add_form(signals, *entries, -form.coefficient[used])
        self._scalars += [{first + k: 1.0} for k in np.flatnonzero(iqc.nonnegative).tolist()]
        self._scalars += [dict(enumerate(row, first)) for row in iqc.linear if row.any()]
        for side in iqc.positive:
            own, P = Terms(sum(side.B.shape)), self._symmetric(len(side.A), 0.0)
            z, update = np.c_[side.C, side.D], np.c_[side.A, side.B]
            own.add_form(z, first + side.weight, side.row, side.column, side.coefficient)
            self._subtract_change(own, P, np.eye(*update.shape), update)
            self._sides.append((P, first + side.weight, side.A))
            self._matrices.append(own)
        if fact.limit is not None and self._intervals.rows is not None:
            # |h x| < limit is (t h) P⁻¹ (t h)ᵀ < t² limit², and t² lies above its tangent.
            order, t = self._frame.order, self._near.weights[first - 1]
            natural = self._frame.speed / terms.sizes(self._count)[first]
            if self._near.trend is not None:
                t *= self._near.trend[first - 1]
                t = min(t, _BOLD * natural) if self._near.bold else t
            if self._is_linear(fact, self._near.intervals):
                # Then t meant nothing. The tangent keeps half of it, which would spoil the sector.
                t = min(t, _FLOOR * natural)
            own, one = Terms(order + 1), np.eye(order + 1)
            own.add_quadratic(self._P, one[:order])
            x = np.c_[self._frame.root[: iqc.hidden], np.zeros(iqc.hidden)] / (t * fact.limit)
            own.add_cross(first + 1 + np.arange(iqc.hidden)[None], one[order:], x)
            own.add_square(first, one[order:], 2 / t)
            own.add_square(0, one[order:], -1)
            self._matrices.append(own)

    @staticmethod
    def _is_linear(fact: LocalIQC, intervals: Intervals) -> bool:
        lower, upper = intervals.local[fact.v[0]].sector
        return lower == upper

    def _add_ranges(self, rows: Array) -> None:
        """Keep ``|rows @ x| <= 1``, through one matrix W above the inverse of P on their span."""
        if not rows.any():
            return
        order, rows = self._frame.order, rows @ self._frame.root[: rows.shape[1]]
        span = np.linalg.svd(rows, full_matrices=False)[2][: len(self._loop.system.A)]
        W, own = self._symmetric(len(span)), Terms(order + len(span))
        one = np.eye(order + len(span))
        own.add_quadratic(self._P, one[:order])
        own.add_quadratic(W, one[order:])
        own.add_cross(np.eye(len(span), dtype=int) - 1, span @ one[:order], one[order:])
        self._matrices.append(own)
        upper = np.triu_indices(len(span))
        for row in rows @ span.T:
            products = np.outer(row, row) * (np.eye(len(span)) - 2)
            self._scalars.append({0: 1.0, **dict(zip(W[upper], products[upper], strict=True))})

    def _add_contents(self) -> None:
        states = len(self._loop.system.A)
        x, level = self._frame.inverse[:, :states], int(self._symmetric(1)[0, 0])
        x = x / math.sqrt(spread(self._claim, x.T @ x))
        self._objective = {0: 2.0, level: -1.0}
        if (points := self._claim.points) is None:
            self._matrices.append(own := Terms(states))
            own.add_square(level, np.eye(states))
            own.add_quadratic(self._P, x, -1)
            return
        upper = np.triu_indices(len(x))
        moved, unknowns = np.array(points) @ x.T, self._P[upper].tolist()
        products = moved[:, upper[0]] * moved[:, upper[1]] * (np.eye(len(x)) - 2)[upper]
        self._scalars += [
            {level: 1.0, **dict(zip(unknowns, row, strict=True))} for row in products.tolist()
        ]

    def _add_gain(self, paths: FeedthroughPaths, z: Array, d: Array) -> None:
        claim, frame, discrete = self._claim, self._frame, self._loop.discrete
        supplied, charged, direct = range(self._weights - 2, self._weights + 1)
        forgetting = (
            1.0 if claim.rate is None else 1 - claim.rate**2 if discrete else 2 * claim.rate
        )
        self._main.add_square(supplied, d, forgetting)
        self._scalars.append({supplied: 1.0})
        if self._goal == "size":
            self._objective = {0: 2.0, supplied: -1 / self._near.weights[-3]}
        if self._goal != "gain":
            return
        self._scalars += [{0: 1.0, supplied: -(self._intervals.size**2)}, {charged: 1.0}]
        if not claim.peak:
            self._main.add_square(charged, z, -1)
            return
        read = [*range(frame.order), *(frame.order + i for i in read_by_output(paths))]
        basis = np.zeros((len(frame.basis), len(read)))
        basis[read] = frame.basis[np.ix_(read, read)]
        _, filtered, z, d = frame.rows(basis)
        self._aside = own = Terms(len(read))
        own.add_quadratic(self._P, np.eye(frame.order, len(read)))
        own.add_square(charged, z, -1)
        if d.any():
            own.add_square(direct if claim.rated else supplied, d, float(claim.rated or discrete))
            self._scalars += [{direct: 1.0}] * claim.rated
        for fact, signals in zip(self._facts, filtered, strict=True):
            if fact.for_peak:
                self._add_fact(own, fact, signals)
        self._matrices.append(own)

    def _dense(self, rows: list[dict[int, float]]) -> Array:
        dense = np.zeros((len(rows), self._count))
        for row, entries in zip(dense, rows, strict=True):
            row[list(entries)] = list(entries.values())
        return dense

    def _expectations(self, scalars: Array) -> tuple[Array, Array, Array]:
        """Return a typical solution, a unit for each unknown, and which weights occur at all."""
        own = slice(1, 1 + self._weights)
        sizes = self._main.sizes(self._count)[own] / self._frame.speed
        if self._aside:
            sizes = np.where(sizes > 0, sizes, self._aside.sizes(self._count)[own])
        typical, units = self._dense([self._expected])[0], np.ones(self._count)
        units[own] = 1 / np.where(sizes > 0, sizes, 1)
        signed = np.zeros(self._count, dtype=bool)
        signed[[next(iter(row)) for row in self._scalars if len(row) == 1]] = True
        if self._known:
            last = self._near.weights
            floor = np.where(last != 0, _FLOOR, 1.0) * units[own] * signed[own]
            typical[own] = np.where(signed[own], np.maximum(last, floor), last)
            units[own] = np.maximum(np.abs(last), np.where(sizes > 0, units[own], 0))
            units[units == 0] = 1
        else:
            typical[own] = units[own] * signed[own]
        for P, weights, A in self._sides:
            speed = np.abs(A - self._loop.discrete * np.eye(len(A))).max(initial=0.0)
            units[P] = units[weights].max() / (speed or 1.0)
        occurs = (sizes > 0) | scalars[:, own].any(axis=0)
        for each in self._matrices[2:]:
            occurs |= each.sizes(self._count)[own] > 0
        return typical, units, occurs

    def solve(self, accuracy: float) -> Candidate:
        scalars, near = self._dense(self._scalars), self._near
        typical, units, occurs = self._expectations(scalars)
        if self._goal == "gain":  # the gain is (μ + η) / ν, linearised
            charged, total = (
                near.weights[-2] or typical[self._weights - 1],
                near.weights[-3::2].sum(),
            )
            self._objective = {0: 1.0, self._weights - 1: 1 / charged}
            if occurs[-1]:
                self._objective[self._weights] = -1 / total
        positive = np.flatnonzero(typical > 0)[1:].tolist()
        counted = [k for k in positive if k > self._weights or {k: 1.0} in self._scalars]
        cap = {0: _GROWTH * len(counted), **{k: -1 / units[k] for k in counted}}
        limits = [cap]
        if self._goal == "inside":  # all else is homogeneous, so this sets the scale
            limits.append({0: 2.0 * len(self._P), **dict.fromkeys(np.diag(self._P).tolist(), -1.0)})
        objective = self._dense([self._objective])[0] if self._objective else None
        if objective is not None:  # a slight price stops idle weights from growing solve by solve
            priced = [k for k in counted if k <= self._weights and not objective[k]]
            price = max(_PRICE * accuracy, _PRICE_FOR_SIZE * (self._goal == "size"))
            objective[priced] -= price / max(len(priced), 1) / units[priced]
        scalars = np.vstack([scalars, self._dense(limits)])
        accuracy = accuracy if self._objective else _ROUGHLY
        y, feasible = optimise(self._matrices, scalars, objective, typical, units, accuracy)
        frame, weights = self._frame, y[1 : 1 + self._weights] * occurs
        P = frame.inverse.T @ y[self._P] @ frame.inverse
        sides = tuple(y[side] for side, *_ in self._sides)
        found = Candidate(self._intervals, (P + P.T) / 2, weights, sides, frame.basis, feasible)
        return replace(found, steering=self._steering(found)) if feasible else found

    def _steering(self, found: Candidate) -> float:
        extent, factors = found.extent(len(self._loop.system.A)), [0.0]
        for fact in self._facts:
            if fact.limit is not None:
                t, row = found.weights[fact.weights][0], found.weights[fact.weights][1:]
                factors.append(float(row @ extent @ row) / (t * fact.limit) ** 2)
        return max(factors)
