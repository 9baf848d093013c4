"""The barrier function of `path_following`, and its first two derivatives.

Its variables are the weights, the margin's logarithm, and the controller's `tuned` entries.
"""

import math
from dataclasses import dataclass

import numpy as np

from .._support.arguments import Array, Matrices
from ..solvers.interior import Dense, packed
from ..solvers.metric import adjoint
from .scalings import BlockScaling
from .slack import SampledPlant, cholesky_or_none

# A multiplier's own cones are kept at more frequencies than the inequality, so they weigh less.
_CONE_WEIGHT = 0.3
# Their weight grows with t, or a D scaling would vanish beside its G and leave dips between points.
_CONE_WEIGHT_PER_T = 0.005
# What the products of v and w count for in Π's size: a parameter's G is often larger than its D.
_CROSS_WEIGHT = 0.5

#: The rows and columns of the entries of the controller's [[A, B], [C, D]] that are tuned.
TunedEntries = tuple[Array, Array]


@dataclass(frozen=True, eq=False)
class BarrierPoint:
    weights: Array
    controller: Matrices
    margin: float
    #: Cholesky's factors of the slack.
    roots: Array
    value: float


class Barrier:
    """``-Σ log det`` of the slack and of the cones, less ``t · log(margin)`` for each frequency.

    The determinants would grow with the weights for ever. A quadratic penalty balances that: the
    squared size of Π at each frequency, relative to its size at the weights `anchor`.
    """

    def __init__(self, samples: SampledPlant, anchor: Array, t: float) -> None:
        self.samples, self._t = samples, t * len(samples.frequencies)
        self._cones, self._penalty = [], np.zeros((len(anchor),) * 2)
        scalings = samples.scalings
        self._weight = _CONE_WEIGHT + _CONE_WEIGHT_PER_T * t
        for part, own, terms in zip(scalings.parts, scalings.places, samples.terms, strict=True):
            self._cones += [(Dense(cone), own) for cone in part.cones]
            degree = self._weight * sum(math.prod(cone.shape[:2]) for cone in part.cones)
            for rows, shapes in ((len(part.inputs) * len(terms), terms), (degree, part.shapes)):
                self._penalty[own, own] += rows * _mean_square(part, shapes, anchor[own])

    def at(self, weights: Array, controller: Matrices, margin: float) -> BarrierPoint | None:
        """Return the point with the best margin near this one, or None outside the cones."""
        value = weights @ self._penalty @ weights / 2
        for cone, own in self._cones:
            if (roots := cholesky_or_none(cone.at(weights[own]))) is None:
                return None
            value -= self._weight * _log_det(roots)
        slack = self.samples.slack(weights, controller)
        if (
            found := slack.central_margin(self._t, margin, self.samples.scalings.most_margin)
        ) is None:
            return None
        margin, roots = found
        value -= _log_det(roots) + self._t * math.log(margin)
        return BarrierPoint(weights, controller, margin, roots, float(value))

    def derivatives(self, point: BarrierPoint, tuned: TunedEntries) -> tuple[Array, Array, Array]:
        """Return the gradient, the Gauss-Newton part of the Hessian, and the rest of it."""
        gradient, convex, rest = _Whitened(self.samples, point, tuned).derivatives()
        count = len(point.weights)
        gradient[count] -= self._t
        gradient[:count] += self._penalty @ point.weights
        convex[:count, :count] += self._penalty
        for cone, own in self._cones:
            inverse = np.linalg.inv(np.linalg.cholesky(cone.at(point.weights[own])))
            cone.add_traces(gradient[own], -self._weight * adjoint(inverse) @ inverse)
            cone.add_newton(convex[own, own], math.sqrt(self._weight) * inverse, adjoint(inverse))
        return gradient, convex, rest


class _Whitened:
    """The form ``Σ X* Π X`` over the parts, for inputs in which it is -I at the point.

    There ``-log det`` of the slack has the derivatives tr F' and tr(F' F') + tr F'' of the form F.
    Only the rows v of the signals X = (v, w) move: by v for the margin, and by ``left E right``
    for a change E in the controller.
    """

    def __init__(self, samples: SampledPlant, point: BarrierPoint, tuned: TunedEntries) -> None:
        self._samples, self._point, (self._rows, self._columns) = samples, point, tuned
        self._whiten = adjoint(np.linalg.inv(point.roots))
        loop = samples.closed(point.controller)
        self._response, none = loop.response @ self._whiten, loop.response[:, :0, :0]
        frozen = loop.response[:, :, :0], none, loop.response[:, :0]
        maps: tuple[Array, Array, Array] = loop.dependence if len(tuned[0]) else frozen
        self._left, self._G, self._right = maps[0], maps[1], maps[2] @ self._whiten

    def derivatives(self) -> tuple[Array, Array, Array]:
        """Return tr F', tr(F' F') and tr F'', each summed over the frequencies."""
        samples, point, rows, columns = self._samples, self._point, self._rows, self._columns
        (length, _, inputs), count, right = self._response.shape, len(point.weights), self._right
        half = np.zeros((count + 1 + len(rows),) * 2)  # of the rest, which is half + its transpose
        by_weights, by_margin = [], np.zeros((length, inputs, inputs), dtype=complex)
        XPiL = np.zeros((length, inputs, self._left.shape[2]), dtype=complex)
        LPiL = np.zeros((length, *[self._left.shape[2]] * 2), dtype=complex)
        parts = zip(samples.scalings.parts, samples.scalings.places, samples.picks, strict=True)
        multipliers = zip(samples.terms, samples.multipliers(point.weights), strict=True)
        for (part, own, w), (terms, Pi) in zip(parts, multipliers, strict=True):
            factor, read = part.factor(point.margin), len(part.outputs)
            v, left = (factor * each[:, part.outputs] for each in (self._response, self._left))
            X = np.concatenate([v, w @ self._whiten], axis=1)
            pairs = np.einsum("kai,kbj->kijab", X.conj(), X).reshape(length, inputs**2, -1)
            by_weights.append(
                (pairs @ terms.reshape(length, -1, part.size)).reshape(length, inputs, inputs, -1)
            )
            XPi, grows = adjoint(X) @ Pi[:, :, :read], point.margin < part.cap
            by_margin += grows * XPi @ v
            XPiL += XPi @ left
            LPiL += adjoint(left) @ Pi[:, :read, :read] @ left
            X_dv = (X.conj() @ right.mT)[:, :, None, columns] * left[:, None, :, rows]
            X_dv = np.concatenate([grows * (X.conj() @ v.mT)[..., None], X_dv], axis=3)
            half[own, count:] = 2 * _real_sum(terms[:, :, :read], X_dv, axes=3)
            second = grows * (XPi + adjoint(v) @ Pi[:, :read, :read])
            half[count, count] += np.einsum("kij,kji->", second, v).real
            half[count, count + 1 :] += (
                2 * _real_sum(right.mT, second @ left, axes=2)[columns, rows]
            )
        by_margin = (by_margin + adjoint(by_margin))[..., None]
        dense = np.concatenate([*by_weights, by_margin], axis=3)
        # An entry's F' is a column of `XPiL` times a row of `right`, plus its adjoint.
        RXPiL, i, j = right @ XPiL, rows[:, None], columns[:, None]
        dense_XPiL = (dense.swapaxes(2, 3).reshape(length, -1, inputs) @ XPiL).reshape(
            length, inputs, count + 1, -1
        )
        cross = 2 * _real_sum(right.mT, dense_XPiL, axes=2)[columns, :, rows]
        LPiL += adjoint(XPiL) @ XPiL
        by_controller = _real_sum(LPiL, right @ adjoint(right), axes=1)[i, rows, columns, j]
        by_controller += _real_sum(RXPiL, RXPiL, axes=1)[columns, i, j, rows]
        convex = np.block(
            [[_real_sum(dense, dense.conj(), axes=3), cross.T], [cross, 2 * by_controller]]
        )
        gradient = np.r_[
            np.einsum("kiiw->w", dense).real, 2 * RXPiL.sum(axis=0)[columns, rows].real
        ]
        half[count + 1 :, count + 1 :] = 2 * _real_sum(RXPiL, self._G, axes=1)[columns, i, j, rows]
        return gradient, convex, half + half.T


def _real_sum(first: Array, second: Array, axes: int) -> Array:
    """Return the real part of the products of all entries, summed over the leading axes."""
    length = math.prod(first.shape[:axes])
    left, right = (each.reshape(length, -1) for each in (first.conj(), second))
    total = np.r_[left.real, left.imag].T @ np.r_[right.real, right.imag]
    return total.reshape(first.shape[axes:] + second.shape[axes:])


def _log_det(roots: Array) -> float:
    return 2 * float(np.log(np.einsum("kii->ki", roots).real).sum())


def _mean_square(part: BlockScaling, terms: Array, anchor: Array) -> Array:
    """Return the form in the weights of Π's size, at each frequency beside that of the anchor."""
    read = len(part.outputs)
    units = np.sqrt(np.abs(np.einsum("kii->ki", terms[:, read:, read:] @ anchor)))
    units = np.c_[part.width * units[:, np.arange(read) % units.shape[1]], units]
    is_read = np.arange(units.shape[1]) < read
    counts = (
        np.where(is_read == is_read[:, None], 1, _CROSS_WEIGHT) / units[:, None] / units[..., None]
    )
    rows = packed(terms * counts[..., None]).reshape(len(terms), -1, part.size)
    rows = (rows / np.linalg.norm(rows @ anchor, axis=1)[:, None, None]).reshape(-1, part.size)
    return rows.T @ rows / len(terms)
