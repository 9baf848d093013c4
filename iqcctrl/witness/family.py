"""A loop closed with linear members: its poles, and its response at one frequency."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._support.arguments import Array
from .._support.interruptible import interruptible
from .._support.products import EPS
from ..blocks import Block, Delay
from ..loop import Loop
from ..loop.channels import channels
from ..lti.connect import IllPosedError, feed_back, side_by_side
from ..lti.contour import Contour
from ..lti.system import as_system
from ..solvers.scaled_plant import ScaledPlant
from .members import members_of


class Family:
    """The members of all blocks together, indexed by a point of one cube."""

    def __init__(self, model: ScaledPlant, blocks: Sequence[Block]) -> None:
        self.model, self.contour = model, Contour(model.discrete)
        self._places = channels(blocks)
        self.members = []
        speed = 1.0 if model.discrete else np.abs(model.response.poles).max(initial=0.0)
        for block, (w, v) in zip(blocks, self._places, strict=True):
            own = model.peaks[np.ix_(v, w)].max() if block.width == np.inf else 1.0
            unit = speed if isinstance(block, Delay) else 1 / (own or 1.0)
            self.members.append(members_of(block, self.contour, unit))
        ends = np.cumsum([0, *(members.dimension for members in self.members)])
        self._own = [slice(start, end) for start, end in zip(ends, ends[1:], strict=False)]
        self.dimension = int(ends[-1])
        #: The coordinates that belong to members of free phase, and those members' channels.
        self.phased = np.repeat([m.free_phase for m in self.members], np.diff(ends)).astype(bool)
        self._phased_w = np.repeat(
            [m.free_phase for m in self.members], [block.shape[0] for block in blocks]
        ).astype(bool)
        self._scalable = np.repeat(
            [not isinstance(b, Delay) for b in blocks], [block.shape[0] for block in blocks]
        ).astype(bool)

    def poles(self, point: Array, frequency: float | None = None) -> Array | None:
        """Return the closed loop's poles, or None if it is ill-posed here or nearer the shift.

        With no `frequency`, the members of free phase are zero. Poles too fast for a delay's
        approximant are left out.
        """
        model = self.model
        pieces = [m.realisation(point[own], frequency) for m, own in self._pairs()]
        a, b, c, d = side_by_side(pieces)
        d = d - model.shift
        # Gains pass through every value on their way from the shift, and delays do not.
        around = model.D[: d.shape[1], : len(d)] @ (d * self._scalable[:, None])
        if around.any():
            roots = np.linalg.eigvals(around)
            if (roots.real[roots.imag == 0] >= 1).any():
                return None
        try:
            closed = feed_back((model.A, model.B, model.C, model.D), (a, b, c, d))[0]
        except IllPosedError:
            return None
        poles = interruptible(len(closed), np.linalg.eigvals, closed)
        reach = min((m.reach(point[own]) for m, own in self._pairs()), default=np.inf)
        if reach == np.inf:
            return poles
        return poles[np.abs(np.log(poles + 0j) if model.discrete else poles) <= reach]

    def outermost(self, poles: Array) -> complex:
        """Return the pole furthest past the stability boundary."""
        return complex(poles[(np.abs(poles) if self.model.discrete else poles.real).argmax()])

    def growth(self, poles: Array | None) -> float:
        """Return how far the worst pole lies past the stability boundary."""
        if poles is None:
            return np.inf
        if self.model.discrete:
            return float(np.abs(poles).max(initial=0.0)) - 1
        return float(poles.real.max(initial=-np.inf))

    def _pairs(self) -> Any:
        return zip(self.members, self._own, strict=True)

    def deviations(self, points: Array, frequencies: Array) -> Array:
        """Return Δ minus the shift at each point and frequency, padded to the plant's size."""
        found = np.zeros((len(points), *self.model.D.shape[::-1]), dtype=complex)
        for (members, own), (w, v) in zip(self._pairs(), self._places, strict=True):
            place = np.s_[w[0] : w[-1] + 1, v[0] : v[-1] + 1]
            found[:, *place] = (
                members.responses(points[:, own], frequencies) - self.model.shift[place]
            )
        return found

    def _closed(self, deviations: Array, frequencies: Array) -> Array:
        G = self.model.response.cached(self.contour.points(frequencies))
        around = np.eye(G.shape[1]) - G @ deviations
        try:
            return np.linalg.solve(around, G)
        except np.linalg.LinAlgError:
            return np.linalg.solve(around + 4 * EPS * np.eye(G.shape[1]), G)

    def responses(self, points: Array, frequencies: Array) -> Array:
        """Return the response from d to z at each point and frequency."""
        driven, read = self.model.shift.shape
        return self._closed(self.deviations(points, frequencies), frequencies)[:, read:, driven:]

    def phased_roots(self, points: Array, frequencies: Array) -> Array:
        """Return the largest eigenvalue around the members of free phase, the others closed."""
        deviations = self.deviations(points, frequencies)
        phased = np.zeros_like(deviations)
        rows = np.flatnonzero(self._phased_w)
        phased[:, rows] = deviations[:, rows]
        roots = np.linalg.eigvals(self._closed(deviations - phased, frequencies) @ phased)
        return roots[np.arange(len(roots)), np.abs(roots).argmax(axis=1)]

    def turned(self, point: Array, angle: float) -> Array:
        """Return `point` with every member of free phase turned by `angle`."""
        point = point.copy()
        for members, own in self._pairs():
            if members.free_phase:
                point[own.start] = (point[own.start] + angle / (4 * np.pi)) % 0.5
        return point

    def witness(self, loop: Loop, point: Array, frequency: float | None) -> tuple[Any, ...]:
        found = [members.member(point[own], frequency) for members, own in self._pairs()]
        return tuple(
            replace(as_system(member), dt=loop.system.dt) if isinstance(member, tuple) else member
            for member in found
        )
