"""The linear members of all blocks, as the points of one unit cube, and the loops that they close.

As in μ analysis, a block is *complex* if its members can have any phase at a given frequency, like
`LTIDynamics`. The others are real gains or delays. The plant is already closed with a nominal gain,
its `shift`. A pole's *growth* is its real part, or in discrete time its modulus minus 1.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._support.arguments import Array, Matrices
from .._support.deadline import heed_deadline
from .._support.interruptible import interruptible
from .._support.products import EPS
from ..blocks import Block
from ..lft.channels import channels
from ..loop import Loop
from ..lti.connect import IllPosedError, feed_back, side_by_side
from ..lti.contour import Contour
from ..lti.reading import as_system
from ..solvers.scaled_plant import ScaledPlant
from .local_search import difference_steps, with_differences
from .members import members_of

#: A point of the cube, and a frequency.
Start = tuple[Array, float]


class MemberCube:
    """The members of all blocks together, indexed by a point of one cube."""

    def __init__(self, model: ScaledPlant, blocks: Sequence[Block]) -> None:
        self.model, self.contour = model, Contour(model.discrete)
        self._places = channels(blocks)
        # Powers of two near the outputs' natural sizes, in which the loop is closed.
        self._units = np.exp2(np.frexp(model.units(model.blocks)[1])[1])[:, None]
        self.members = []
        speed = 1.0 if model.discrete else np.abs(model.response.poles).max(initial=0.0)
        for block, (w, v) in zip(blocks, self._places, strict=True):
            own = model.peaks[np.ix_(v, w)].max() if block.width == np.inf else 1.0
            unit = speed if block.is_delay else 1 / (own or 1.0)
            self.members.append(members_of(block, self.contour, unit))
        # Blocks with one alias share their members and their coordinates.
        aliases = [block.alias for block in blocks]
        first = [aliases.index(alias) if alias else i for i, alias in enumerate(aliases)]
        self.members = [self.members[i] for i in first]
        ends = np.cumsum([0, *(m.dimension * (first[i] == i) for i, m in enumerate(self.members))])
        self._own = [slice(ends[i], ends[i + 1]) for i in first]
        self.dimension = int(ends[-1])
        #: The coordinates that belong to complex members, and those members' channels.
        kinds = np.array([members.is_complex for members in self.members], dtype=bool)
        self.is_complex = np.repeat(kinds, np.diff(ends))
        self._complex_w, self._complex_v = (
            np.flatnonzero(np.repeat(kinds, [block.shape[axis] for block in blocks]))
            for axis in (0, 1)
        )
        self._scalable = np.repeat([not b.is_delay for b in blocks], [b.shape[0] for b in blocks])

    def poles(self, point: Array, frequency: float | None = None) -> Array | None:
        """Return the closed loop's poles, or None if it is ill-posed here or nearer the shift.

        With no `frequency`, the complex members are zero. Poles too fast for a delay's
        approximant are left out.
        """
        closed = self._closed_loop(point, frequency)
        if closed is None:
            return None
        poles = interruptible(len(closed[0]), np.linalg.eigvals, closed[0])
        return poles[self._is_resolved(point, poles)]

    def _closed_loop(self, point: Array, frequency: float | None) -> Matrices | None:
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
            return feed_back((model.A, model.B, model.C, model.D), (a, b, c, d))
        except IllPosedError:
            return None

    def _is_resolved(self, point: Array, poles: Array) -> Array:
        valid_up_to = min((m.valid_up_to(point[own]) for m, own in self._pairs()), default=np.inf)
        return np.abs(np.log(poles + 0j) if self.model.discrete else poles) <= valid_up_to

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

    def deviations(self, points: Array, frequencies: Array, with_complex: bool = True) -> Array:
        """Return Δ minus the shift at each point and frequency, padded to the plant's size.

        The complex members are zero unless `with_complex`.
        """
        found = np.zeros((len(points), *self.model.D.shape[::-1]), dtype=complex)
        for (members, own), (w, v) in zip(self._pairs(), self._places, strict=True):
            place = np.s_[w[0] : w[-1] + 1, v[0] : v[-1] + 1]
            if with_complex or not members.is_complex:
                found[:, *place] = members.responses(points[:, own], frequencies)
            found[:, *place] -= self.model.shift[place]
        return found

    def trace_slopes(self, points: Array, frequencies: Array, weights: Array) -> Array:
        """Return the gradient of trace(weights @ Δ) at each point; complex members are fixed."""
        slopes = np.zeros(points.shape, dtype=complex)
        for (members, own), (w, v) in zip(self._pairs(), self._places, strict=True):
            if members.is_complex:
                continue
            inner, part = points[:, own], weights[:, v[0] : v[-1] + 1, w[0] : w[-1] + 1]
            here, steps = members.responses(inner, frequencies), difference_steps(inner)
            for axis, unit in enumerate(np.eye(members.dimension)):
                change = members.responses(inner + steps * unit, frequencies) - here
                slopes[:, own.start + axis] += (
                    np.einsum("kij,kji->k", part, change) / steps[:, axis]
                )
        return slopes

    def shrunk(self, point: Array, ratio: float) -> Array:
        """Return the nearest members to `point` once the ranges are `ratio` times as wide."""
        moved = point.copy()
        for members, own in self._pairs():
            if members.centre is not None:
                moved[own] = members.centre + (point[own] - members.centre) / ratio
        return np.clip(moved, 0, 1)

    def pole_slopes(self, point: Array, count: int = 1) -> tuple[Array, Array] | None:
        """Return the growth of the outermost poles and its gradients, or None if there are none."""
        closed = self._closed_loop(point, None)
        if closed is None or not len(closed[0]):
            return None
        poles, modes = interruptible(len(closed[0]), np.linalg.eig, closed[0])
        discrete, (driven, read) = self.model.discrete, self.model.shift.shape
        growths = np.abs(poles) - 1 if discrete else poles.real
        usable = np.flatnonzero(self._is_resolved(point, poles) & (poles.imag >= 0))
        chosen = usable[np.argsort(-growths[usable])[:count]]
        try:
            into = np.linalg.solve(modes, closed[1][:, :driven])
        except np.linalg.LinAlgError:
            return None
        trials, steps = with_differences(point)
        slopes = []
        for index in chosen:
            frequency = np.angle(poles[index]) if discrete else poles[index].imag
            deviations = self.deviations(trials, np.full(len(trials), frequency))[:, :driven, :read]
            moves = (
                (deviations[1:] - deviations[0])
                @ (closed[2][:read] @ modes[:, index])
                @ into[index]
            )
            outward = np.exp(-1j * frequency) if discrete else 1
            slopes.append((moves * outward).real / steps * ~self.is_complex)
        return (growths[chosen], np.array(slopes)) if slopes else None

    def _closed(
        self, deviations: Array, frequencies: Array, rows: Any, columns: Any, nearby: bool
    ) -> Array:
        """Return part of the closed loop's response.

        If the points are `nearby`, those at the first one's frequency are found to first order.
        """
        heed_deadline()
        exact = np.flatnonzero(frequencies != frequencies[0]) if nearby else None
        which = np.s_[:] if exact is None else np.r_[0, exact]
        G = self.model.response.cached(self.contour.points(frequencies[which]))
        G = G / self._units
        around = np.eye(G.shape[1]) - G @ deviations[which] * self._units.T
        right = G if nearby else G[:, :, columns]
        try:
            closed = np.linalg.solve(around, right)
        except np.linalg.LinAlgError:
            closed = np.linalg.solve(around + 4 * EPS * np.eye(G.shape[1]), right)
        closed = (self._units * closed)[:, rows if exact is None else np.s_[:]]
        if exact is None:
            return closed
        first = closed[0]
        found = (
            first[rows][:, columns] + first[rows] @ (deviations - deviations[0]) @ first[:, columns]
        )
        found[exact] = closed[1:, rows][:, :, columns]
        return found

    def responses(self, points: Array, frequencies: Array, nearby: bool = False) -> Array:
        """Return the response from d to z at each point and frequency."""
        driven, read = self.model.shift.shape
        deviations = self.deviations(points, frequencies)
        return self._closed(deviations, frequencies, np.s_[read:], np.s_[driven:], nearby)

    def complex_eigenvalues(self, points: Array, frequencies: Array, nearby: bool = False) -> Array:
        """Return the largest eigenvalue of MΔ for the complex members, with the others closed."""
        deviations = self.deviations(points, frequencies)
        w, v = self._complex_w, self._complex_v
        members = deviations[:, w][:, :, v]
        deviations[:, w] = 0
        around = self._closed(deviations, frequencies, v, w, nearby) @ members
        roots = around[:, 0] if len(v) == 1 else np.linalg.eigvals(around)
        return roots[np.arange(len(roots)), np.abs(roots).argmax(axis=1)]

    def rotated(self, point: Array, angle: float) -> Array:
        """Return `point` with every complex member rotated by `angle`."""
        rotated = point.copy()
        for members, own in self._pairs():
            if members.is_complex:
                rotated[own.start] = (point[own.start] + angle / (4 * np.pi)) % 0.5
        return rotated

    def witness(self, loop: Loop, point: Array, frequency: float | None) -> tuple[Any, ...]:
        found = [members.member(point[own], frequency) for members, own in self._pairs()]
        return tuple(
            replace(as_system(member), dt=loop.system.dt) if isinstance(member, tuple) else member
            for member in found
        )
