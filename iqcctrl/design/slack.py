"""The slack of the frequency-domain inequality at some frequencies, for any controller.

For a closed loop T from w to v, multipliers Π and a margin s, the slack is ``-[sT; I]* Π [sT; I]``.
The inequality holds where the slack is positive definite.
"""

import math
from copy import copy
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from .._support.arguments import Array, Matrices
from .._support.scalar_search import Bracket, bisect
from ..solvers.metric import adjoint
from .open_loop import OpenLoop
from .scalings import Scalings
from .systems import response

# This limits the steps, of Newton's method or of bisection, that centre the margin.
_MOST_STEPS = 60
# The barrier's slope in the margin has to match t only to this fraction, as its minimum is flat.
_CENTRED = 0.02
# The greatest margin is found to this fraction, which is the accuracy of the final proof.
_ACCURACY = 1e-4
# The last answer is a close guess, so the search for a bracket starts with a short step.
_FIRST_RATIO = 1.004
# The steps then grow up to this ratio, which keeps the powers of the margin from overflowing.
_LARGEST_RATIO = 1e3
# Between samples h apart, a parabola a x² falls at most a h² / 4 below them; this allows for more.
_BEND = 0.3

_bracket = partial(Bracket, ratio=_FIRST_RATIO, power=4, largest_ratio=_LARGEST_RATIO)


def cholesky_or_none(matrices: Array) -> Array | None:
    """Return Cholesky's factors, or None unless every matrix is positive definite."""
    try:
        roots = np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        return None
    return roots if np.isfinite(roots).all() else None


@dataclass(frozen=True, eq=False)
class Slack:
    """At margin s it is ``constant - Σ min(s, cap)**power * coefficients[cap, power]``.

    A block stops growing at its `cap`. Each multiplier also holds for its block's centre, so the
    margins with a positive slack form an interval that starts at 0.
    """

    constant: Array
    coefficients: dict[tuple[float, int], Array]

    def __call__(self, margin: float) -> Array:
        terms = (min(margin, c) ** p * M for (c, p), M in self.coefficients.items())
        return self.constant - sum(terms)

    def central_margin(self, t: float, margin: float, most: float) -> tuple[float, Array] | None:
        """Return the s ≤ `most` that minimises the barrier ``-Σ log det slack(s) - t log s``.

        The slack's Cholesky factors come with it. The search starts at `margin`, and may fail.
        """
        bracket, central, terms = _bracket(), None, self.coefficients.items()
        for _ in range(_MOST_STEPS):
            margin, newton = min(margin, most), math.nan
            if (roots := cholesky_or_none(self(margin))) is None:
                bracket.high = margin
            else:
                central, inverse = (margin, roots), np.linalg.inv(roots)
                growing = (p * margin**p * M for (c, p), M in terms if margin < c)
                decrease = inverse @ sum(growing) @ adjoint(inverse)
                slope = np.einsum("kii->", decrease).real
                if abs(slope / t - 1) < _CENTRED or (slope < t and margin == most):
                    break
                bracket.record(margin, slope < t)
                if slope > 0:  # Newton's method on 1 / slope, which is linear near the boundary
                    curvature = np.vdot(decrease, decrease).real + slope
                    newton = margin * math.exp(min(slope * (1 - slope / t) / curvature, 1))
            margin = newton if bracket.low < newton < bracket.high else bracket.next_trial()
        return central

    def greatest_margin(self, margin: float, most: float) -> float:
        """Return the greatest margin that leaves some slack, searching from this one."""
        return bisect(self._is_positive, _bracket(), _ACCURACY, start=margin, most=most).low

    def _is_positive(self, margin: float) -> bool:
        return cholesky_or_none(self(margin)) is not None

    def dips(self, margin: float, frequencies: Array | None = None) -> Array:
        """Return the indices of the least eigenvalue's local minima that are not positive.

        Given the `frequencies`, a point counts too if a parabola through it would dip nearby.
        """
        slack = self(margin)
        if frequencies is not None:  # The last one is infinite, so no parabola passes through it.
            gaps = np.diff(frequencies[:-1])[:, None, None]
            bends = np.diff(np.diff(slack[:-1], axis=0) / gaps, axis=0) / (gaps[1:] + gaps[:-1])
            slack[1:-2] -= _BEND * np.maximum(gaps[1:], gaps[:-1]) ** 2 * bends
        if cholesky_or_none(slack) is not None:
            return np.zeros(0, dtype=int)
        scale = 1 / np.sqrt(np.abs(np.einsum("kii->ki", self.constant)))
        least = np.linalg.eigvalsh(slack * scale[:, None] * scale[:, :, None])[:, 0]
        padded = np.r_[np.inf, least, np.inf]
        return np.flatnonzero((least <= 0) & (least <= padded[:-2]) & (least <= padded[2:]))


class SampledPlant:
    """The plant's response, and each block's Π for each weight alone, at some frequencies."""

    def __init__(self, plant: OpenLoop, scalings: Scalings, frequencies: Array) -> None:
        self.plant, self.scalings, self.frequencies = plant, scalings, frequencies
        self.terms = [part.terms(frequencies) for part in scalings.parts]
        inputs = np.sort(np.concatenate([part.inputs for part in scalings.parts]))
        #: For each part, the rows that pick its inputs from those of the inequality.
        self.picks = [1.0 * (part.inputs[:, None] == inputs) for part in scalings.parts]
        controls, sensors = plant.shape
        from_w, from_u = np.split(response(plant.system, frequencies), [-controls], axis=2)
        # The IQCs' auxiliary signals do not enter the plant, so they get zero columns.
        from_w = from_w @ (np.arange(from_w.shape[2])[:, None] == inputs)
        #: The responses P11, P21, P12 and P22, where 2 stands for the controller's channels.
        self._plant = [P for each in (from_w, from_u) for P in np.split(each, [-sensors], axis=1)]
        self._last: ClosedLoopResponse | None = None

    def subset(self, chosen: Array) -> "SampledPlant":
        """Return the samples that the mask or indices `chosen` select."""
        other = copy(self)
        other.frequencies, other._last = self.frequencies[chosen], None
        other.terms, other._plant = ([x[chosen] for x in xs] for xs in (self.terms, self._plant))
        return other

    def with_more(self, frequencies: Array) -> "SampledPlant":
        more = SampledPlant(self.plant, self.scalings, frequencies)
        more.frequencies = np.r_[self.frequencies, frequencies]
        more.terms = [*map(np.concatenate, zip(self.terms, more.terms, strict=True))]
        more._plant = [*map(np.concatenate, zip(self._plant, more._plant, strict=True))]
        return more.subset(np.unique(more.frequencies, return_index=True)[1])

    def closed(self, controller: Matrices) -> "ClosedLoopResponse":
        if self._last is None or self._last.controller is not controller:
            self._last = ClosedLoopResponse(self._plant, controller, self.frequencies)
        return self._last

    def multipliers(self, weights: Array) -> list[Array]:
        places = self.scalings.places
        return [terms @ weights[place] for terms, place in zip(self.terms, places, strict=True)]

    def slack(self, weights: Array, controller: Matrices) -> Slack:
        T = self.closed(controller).response
        constant = np.zeros((len(T), T.shape[2], T.shape[2]), dtype=complex)
        terms: dict[tuple[float, int], Array] = {}
        blocks = zip(self.scalings.parts, self.picks, self.multipliers(weights), strict=True)
        for part, w, Pi in blocks:
            v, read = T[:, part.outputs] / part.base, len(part.outputs)
            constant -= w.T @ Pi[:, read:, read:] @ w
            cross = adjoint(v) @ Pi[:, :read, read:] @ w
            powers = cross + adjoint(cross), adjoint(v) @ Pi[:, :read, :read] @ v
            for power, matrices in enumerate(powers, 1):
                terms[part.cap, power] = terms.get((part.cap, power), 0) + matrices
        return Slack(constant, terms)


class ClosedLoopResponse:
    """The response of a closed loop, and how it depends on the controller."""

    def __init__(self, plant: list[Array], controller: Matrices, frequencies: Array) -> None:
        (A, B, C, D), (P11, P21, P12, P22) = controller, plant
        self.controller, self._plant = controller, plant
        finite = np.isfinite(frequencies)[:, None, None]
        # At infinity any point off the spectrum will do, since `finite` zeroes the result.
        points = 1j * np.where(finite, frequencies[:, None, None], 1 + np.abs(A).sum())
        self._pencil, self._finite = points * np.eye(len(A)) - A, finite
        self._states = finite * np.linalg.solve(self._pencil, B[None])
        self._K = C @ self._states + D
        self._sensitivity = np.linalg.inv(np.eye(D.shape[1]) - P22 @ self._K)
        self.response = P11 + P12 @ self._K @ self._sensitivity @ P21

    @cached_property
    def dependence(self) -> tuple[Array, Array, Array]:
        """L, G and R: adding E to [[A, B], [C, D]] adds ``L E (I - G E)⁻¹ R`` to the response."""
        (A, _, C, D), (_, P21, P12, P22) = self.controller, self._plant
        resolvent = self._finite * np.linalg.inv(self._pencil)
        u, y = (np.broadcast_to(np.eye(size), (len(P22), size, size)) for size in D.shape)
        into = np.concatenate([C @ resolvent, u], axis=2)
        out = np.concatenate([self._states, y], axis=1) @ self._sensitivity
        G = out @ P22 @ into
        G[:, : len(A), : len(A)] += resolvent
        return P12 @ (u + self._K @ self._sensitivity @ P22) @ into, G, out @ P21
