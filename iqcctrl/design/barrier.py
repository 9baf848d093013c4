"""The barrier function of `path_following`, and its first two derivatives.

Its variables are, in order, the weights (in which the multipliers Π are linear), the logarithm of
a `Trial`'s margin, and the controller's `tuned` entries. A block maps v to w, and its cones are the
constraints on its weights. The slack is that of the frequency-domain inequality.
"""

import math
from dataclasses import dataclass

import numpy as np

from .._support.arguments import Array, Matrices
from ..solvers.interior import Dense, packed
from ..solvers.metric import adjoint
from .scalings import BlockScaling
from .slack import SampledPlant, cholesky_or_none

# The cones are imposed at more frequencies than the inequality, so their barrier gets this factor.
_CONE_FACTOR = 0.3
# The factor grows with t, or a D scaling would vanish beside its G and dip between grid points.
_CONE_FACTOR_PER_T = 0.005
# Products of v and w get this factor in Π's norm, since a G scaling is often larger than its D.
_CROSS_FACTOR = 0.5

#: The rows and columns of the entries of the controller's [[A, B], [C, D]] that are tuned.
TunedEntries = tuple[Array, Array]


@dataclass(frozen=True, eq=False)
class BarrierPoint:
    weights: Array
    controller: Matrices
    margin: float
    #: The Cholesky factor of the slack at each frequency.
    roots: Array
    value: float


class Barrier:
    """``-Σ log det`` of the slack and of the cones, less ``t · log(margin)`` for each frequency.

    The determinants would grow with the weights for ever. A quadratic penalty balances that: the
    squared norm of Π at each frequency, relative to its norm at the weights `anchor`.
    """

    def __init__(self, samples: SampledPlant, anchor: Array, t: float) -> None:
        self.samples, self._t = samples, t * len(samples.frequencies)
        self._cones, self._penalty = [], np.zeros((len(anchor),) * 2)
        scalings = samples.scalings
        self._cone_factor = _CONE_FACTOR + _CONE_FACTOR_PER_T * t
        for part, place, terms in zip(scalings.parts, scalings.places, samples.terms, strict=True):
            self._cones += [(Dense(cone), place) for cone in part.cones]
            cone_rows = self._cone_factor * sum(math.prod(cone.shape[:2]) for cone in part.cones)
            slack_rows, start = len(part.inputs) * len(terms), anchor[place]
            self._penalty[place, place] += slack_rows * _mean_square(part, terms, start)
            self._penalty[place, place] += cone_rows * _mean_square(part, part.cone_terms, start)

    def at(self, weights: Array, controller: Matrices, margin: float) -> BarrierPoint | None:
        """Return the point with the margin that minimises the barrier, or None if infeasible."""
        value = weights @ self._penalty @ weights / 2
        for cone, place in self._cones:
            if (roots := cholesky_or_none(cone.at(weights[place]))) is None:
                return None
            value -= self._cone_factor * _log_det(roots)
        slack = self.samples.slack(weights, controller)
        central = slack.central_margin(self._t, margin, self.samples.scalings.most_margin)
        if central is None:
            return None
        margin, roots = central
        value -= _log_det(roots) + self._t * math.log(margin)
        return BarrierPoint(weights, controller, margin, roots, float(value))

    def derivatives(self, point: BarrierPoint, tuned: TunedEntries) -> tuple[Array, Array, Array]:
        """Return the gradient, the Gauss-Newton part of the Hessian, and the rest of it."""
        gradient, gauss_newton, rest = _log_det_derivatives(self.samples, point, tuned)
        count = len(point.weights)
        gradient[count] -= self._t
        gradient[:count] += self._penalty @ point.weights
        gauss_newton[:count, :count] += self._penalty
        for cone, place in self._cones:
            inverse = np.linalg.inv(np.linalg.cholesky(cone.at(point.weights[place])))
            cone.add_traces(gradient[place], -self._cone_factor * adjoint(inverse) @ inverse)
            scaled = math.sqrt(self._cone_factor) * inverse
            cone.add_newton(gauss_newton[place, place], scaled, adjoint(inverse))
        return gradient, gauss_newton, rest


def _log_det_derivatives(
    samples: SampledPlant, point: BarrierPoint, tuned: TunedEntries
) -> tuple[Array, Array, Array]:
    """Return tr F', tr(F' F') and tr F'', each summed over the frequencies.

    F is ``Σ X* Π X`` over the blocks, with its inputs scaled to make it -I at the point. There
    ``-log det(-F)`` has the derivatives tr F' and tr(F' F') + tr F''. Only the rows v of the
    signals X = (v, w) move: by v for the margin's logarithm, and by ``L E (I - G E)⁻¹ R`` for a
    change E in the controller. Products are named by their factors, so `XPiL` is X* Π L.
    """
    loop, whiten = samples.closed(point.controller), adjoint(np.linalg.inv(point.roots))
    (rows, columns), T = tuned, loop.response
    L, G, R = loop.dependence if len(rows) else (T[:, :, :0], T[:, :0, :0], T[:, :0])
    response, R = T @ whiten, R @ whiten
    (points, _, inputs), count = response.shape, len(point.weights)
    half = np.zeros((count + 1 + len(rows),) * 2)  # tr F'' is half + half.T
    by_weights, by_margin = [], np.zeros((points, inputs, inputs), dtype=complex)
    XPiL = np.zeros((points, inputs, L.shape[2]), dtype=complex)
    LPiL = np.zeros((points, *[L.shape[2]] * 2), dtype=complex)
    parts = zip(samples.scalings.parts, samples.scalings.places, samples.picks, strict=True)
    multipliers = zip(samples.terms, samples.multipliers(point.weights), strict=True)
    for (part, place, w), (terms, Pi) in zip(parts, multipliers, strict=True):
        factor, n_v = part.factor(point.margin), len(part.outputs)
        v, left = (factor * each[:, part.outputs] for each in (response, L))
        X = np.concatenate([v, w @ whiten], axis=1)
        pairs = np.einsum("kai,kbj->kijab", X.conj(), X).reshape(points, inputs**2, -1)
        flat = pairs @ terms.reshape(points, -1, part.size)
        by_weights.append(flat.reshape(points, inputs, inputs, -1))
        XPi, grows = adjoint(X) @ Pi[:, :, :n_v], point.margin < part.cap
        by_margin += grows * XPi @ v
        XPiL += XPi @ left
        LPiL += adjoint(left) @ Pi[:, :n_v, :n_v] @ left
        X_dv = (X.conj() @ R.mT)[:, :, None, columns] * left[:, None, :, rows]
        X_dv = np.concatenate([grows * (X.conj() @ v.mT)[..., None], X_dv], axis=3)
        half[place, count:] = 2 * _real_sum(terms[:, :, :n_v], X_dv, axes=3)
        second = grows * (XPi + adjoint(v) @ Pi[:, :n_v, :n_v])
        half[count, count] += np.einsum("kij,kji->", second, v).real
        mixed = _real_sum(R.mT, second @ left, axes=2)[columns, rows]
        half[count, count + 1 :] += 2 * mixed
    by_margin = (by_margin + adjoint(by_margin))[..., None]
    dense = np.concatenate([*by_weights, by_margin], axis=3)  # F' for all but the controller
    # An entry's F' is a column of `XPiL` times a row of `R`, plus its adjoint.
    RXPiL, i, j = R @ XPiL, rows[:, None], columns[:, None]
    flat = dense.swapaxes(2, 3).reshape(points, -1, inputs) @ XPiL
    dense_XPiL = flat.reshape(points, inputs, count + 1, -1)
    cross = 2 * _real_sum(R.mT, dense_XPiL, axes=2)[columns, :, rows]
    LPiL += adjoint(XPiL) @ XPiL
    by_controller = _real_sum(LPiL, R @ adjoint(R), axes=1)[i, rows, columns, j]
    by_controller += _real_sum(RXPiL, RXPiL, axes=1)[columns, i, j, rows]
    by_dense = _real_sum(dense, dense.conj(), axes=3)
    gauss_newton = np.block([[by_dense, cross.T], [cross, 2 * by_controller]])
    traces = np.einsum("kiiw->w", dense).real
    gradient = np.r_[traces, 2 * RXPiL.sum(axis=0)[columns, rows].real]
    half[count + 1 :, count + 1 :] = 2 * _real_sum(RXPiL, G, axes=1)[columns, i, j, rows]
    return gradient, gauss_newton, half + half.T


def _real_sum(first: Array, second: Array, axes: int) -> Array:
    """Return the real part of the outer product, summed over the first `axes` axes of both."""
    length = math.prod(first.shape[:axes])
    left, right = (each.reshape(length, -1) for each in (first.conj(), second))
    total = np.r_[left.real, left.imag].T @ np.r_[right.real, right.imag]
    return total.reshape(first.shape[axes:] + second.shape[axes:])


def _log_det(roots: Array) -> float:
    return 2 * float(np.log(np.einsum("kii->ki", roots).real).sum())


def _mean_square(part: BlockScaling, terms: Array, anchor: Array) -> Array:
    """Return the quadratic form in the weights for the mean of |Π|² / |Π at `anchor`|²."""
    n_v = len(part.outputs)
    units = np.sqrt(np.abs(np.einsum("kii->ki", terms[:, n_v:, n_v:] @ anchor)))
    units = np.c_[part.width * units[:, np.arange(n_v) % units.shape[1]], units]
    is_v = np.arange(units.shape[1]) < n_v
    factors = np.where(is_v == is_v[:, None], 1, _CROSS_FACTOR)
    factors = factors / units[:, None] / units[..., None]
    rows = packed(terms * factors[..., None]).reshape(len(terms), -1, part.size)
    rows = (rows / np.linalg.norm(rows @ anchor, axis=1)[:, None, None]).reshape(-1, part.size)
    return rows.T @ rows / len(terms)
