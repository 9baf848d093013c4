"""The linear members of all blocks, as the points of one unit cube, and the loops that they close.

As in μ analysis, a block is *complex* if its members can have any phase at a given frequency, like
`LTIDynamics`. The others are real gains or delays. The plant G is already closed with a nominal
gain, its `shift`, and Δ is the members minus that gain. M is G with the real part of Δ closed too.
A pole's *growth* is its real part, or in discrete time its modulus minus 1.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from .._support.arguments import Array, Matrices
from .._support.deadline import heed_deadline
from .._support.interruptible import interruptible
from .._support.products import EPS
from ..blocks import Block
from ..claims.worst_case import Score
from ..lft.channels import channels
from ..loop import Loop
from ..lti.connect import IllPosedError, feed_back, side_by_side
from ..lti.reading import as_system
from ..solvers.scaled_plant import ScaledPlant
from .local_search import difference_steps, with_differences
from .members import family_of

#: A point of the cube, and a frequency.
Start = tuple[Array, float]

#: From this many coordinates on, corners are too many to try, and the searches follow gradients.
MANY_COORDINATES = 5
#: On a large plant with few coordinates, a search starts from only this many corners.
LARGE_PLANT_CORNERS = 4
# On a small plant with few coordinates, it starts from up to this many corners.
_CORNERS = 64
# With many coordinates it starts from this many that push a pole outward, and this many others.
_FEW_STARTS = 12, 10
# Points are drawn this far outside the cube and clipped, since the worst is mostly on a face.
_OVERHANG = 0.25
# With more states than this, eigenvalue problems are costly, and the searches solve fewer.
_SMALL_PLANT = 40
# How near the grid comes to the ends of the axis, where a real system has no phase to choose.
_NEAR_END = 1e-4
# A discrete delay's phase is linear in frequency, so the grid also has this many even points.
_EVEN_POINTS = 24


def corners(dimension: int, most: int) -> Array:
    """Return the corners of the cube, or a fixed sample that includes all ones and all zeros."""
    if 2**dimension <= most:
        return np.array(list(product((1.0, 0.0), repeat=dimension)))
    sample = np.random.default_rng(0).integers(2, size=(most, dimension)).astype(float)
    sample[0], sample[1] = 1, 0
    return sample


def scatter(dimension: int, count: int) -> Array:
    """Return fixed points that cover the cube, its edges and its faces."""
    if dimension < 2:
        return np.linspace(0, 1, count + 2)[1:-1, None][: count * dimension, :dimension]
    points = np.random.default_rng(1).uniform(-_OVERHANG, 1 + _OVERHANG, (count, dimension))
    return np.clip(points, 0, 1)


class MemberCube:
    """The members of all blocks together, indexed by a point of one cube."""

    def __init__(self, model: ScaledPlant, blocks: Sequence[Block]) -> None:
        self.model, self.contour, self._channels = model, model.contour, channels(blocks)
        self.blocks, self.is_small = blocks, len(model.A) <= _SMALL_PLANT
        # Powers of two near the outputs' natural sizes, in which the loop is closed.
        self._units = np.exp2(np.frexp(model.units(model.blocks)[1])[1])[:, None]
        speed = 1.0 if model.discrete else np.abs(model.response.poles).max(initial=0.0)
        families = []
        for block, (w, v) in zip(blocks, self._channels, strict=True):
            peak = model.peaks[np.ix_(v, w)].max() if block.width == np.inf else 1.0
            families.append(family_of(block, model.discrete, 1 / (peak or 1.0), speed))
        # Blocks with one alias share their members and their coordinates.
        aliases = [block.alias for block in blocks]
        first = [aliases.index(alias) if alias else i for i, alias in enumerate(aliases)]
        self.families = [families[i] for i in first]
        ends = np.cumsum([0, *(f.dimension * (first[i] == i) for i, f in enumerate(self.families))])
        #: Each block's family, with the axes of the cube that it reads.
        self._parts = [(families[i], slice(ends[i], ends[i + 1])) for i in first]
        self.dimension = int(ends[-1])
        complex_blocks = np.array([family.is_complex for family in self.families], dtype=bool)
        #: Whether each coordinate belongs to a complex block.
        self.is_complex = np.repeat(complex_blocks, np.diff(ends))
        self.real_dimension = int((~self.is_complex).sum())
        self._complex_w, self._complex_v = (
            np.flatnonzero(np.repeat(complex_blocks, [block.shape[side] for block in blocks]))
            for side in (0, 1)
        )
        self._is_gain = np.repeat([not b.is_delay for b in blocks], [b.shape[0] for b in blocks])

    @cached_property
    def grid(self) -> Array:
        """Frequencies that resolve the plant's poles, and stop just short of both ends."""
        grid = self.contour.grid(self.model.response.poles)
        if self.model.discrete:
            grid = np.union1d(grid, np.linspace(0, np.pi, _EVEN_POINTS))
            return np.r_[_NEAR_END * grid[1], grid[1:-1], np.pi - _NEAR_END * (np.pi - grid[-2])]
        inner = grid[1:-1] if len(grid) > 2 else np.ones(1)
        below, above = np.array([_NEAR_END, 1 / 10]), np.array([10, 1 / (10 * _NEAR_END)])
        return np.r_[inner[0] * below, inner, inner[-1] * above]

    def frequency_at(self, position: Any) -> Any:
        """Return the frequency at a position along the grid, which runs from 0 to 1."""
        return np.interp(position, np.linspace(0, 1, len(self.grid)), self.grid)

    def starting_points(self, scattered: int = 0) -> Array:
        """Return corners of the real coordinates, and on a small plant `scattered` other points.

        From `MANY_COORDINATES` on, return only a few corners, first those that push a pole outward.
        """
        size = self.real_dimension
        real = corners(size, _CORNERS if self.is_small else LARGE_PLANT_CORNERS)
        real = np.r_[real, scatter(size, scattered if self.is_small else 0)]
        points = np.zeros((len(real), self.dimension))
        points[:, ~self.is_complex] = real
        if size < MANY_COORDINATES:
            return points
        at_centre = self.pole_slopes(np.full(self.dimension, 1 / 2), len(self.model.A))
        outward = (at_centre[1] > 0).astype(float) if at_centre else points[:0]
        return np.r_[outward[: _FEW_STARTS[0]], points[: _FEW_STARTS[1]]]

    def poles(self, point: Array, frequency: float | None = None) -> Array | None:
        """Return the closed loop's poles, or None if it is ill-posed on the way from the shift.

        With no `frequency`, the complex members are zero. Poles too fast for a delay's
        approximant are left out.
        """
        closed = self._closed_loop(point, frequency)
        if closed is None:
            return None
        poles = interruptible(len(closed[0]), np.linalg.eigvals, closed[0])
        return poles[self._is_resolved(point, poles)]

    def deviation_system(self, point: Array, frequency: float | None) -> Matrices:
        """Return Δ, the members at `point` minus the shift, as one system."""
        a, b, c, d = side_by_side([f.realisation(point[i], frequency) for f, i in self._parts])
        return a, b, c, d - self.model.shift

    def _closed_loop(self, point: Array, frequency: float | None) -> Matrices | None:
        model = self.model
        a, b, c, d = self.deviation_system(point, frequency)
        # Gains pass through every value on their way from the shift, and delays do not.
        feedthrough = model.D[: d.shape[1], : len(d)] @ (d * self._is_gain[:, None])
        if feedthrough.any():
            roots = np.linalg.eigvals(feedthrough)
            if (roots.real[roots.imag == 0] >= 1).any():
                return None
        try:
            return feed_back((model.A, model.B, model.C, model.D), (a, b, c, d))
        except IllPosedError:
            return None

    def _is_resolved(self, point: Array, poles: Array) -> Array:
        """Return which poles are slow enough for the approximants of the delays."""
        valid_up_to = min((f.valid_up_to(point[axes]) for f, axes in self._parts), default=np.inf)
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

    def growth_at(self, point: Array) -> float:
        return self.growth(self.poles(point))

    def deviations(self, points: Array, frequencies: Array, with_complex: bool = True) -> Array:
        """Return Δ at each point and frequency, padded to the plant's size.

        The complex members are zero unless `with_complex`.
        """
        delta = np.zeros((len(points), *self.model.D.shape[::-1]), dtype=complex)
        for (family, axes), (w, v) in zip(self._parts, self._channels, strict=True):
            entries = np.s_[w[0] : w[-1] + 1, v[0] : v[-1] + 1]
            if with_complex or not family.is_complex:
                delta[:, *entries] = family.responses(points[:, axes], frequencies)
            delta[:, *entries] -= self.model.shift[entries]
        return delta

    def trace_slopes(self, points: Array, frequencies: Array, X: Array) -> Array:
        """Return the gradient of trace(XΔ) at each point; complex members are fixed."""
        slopes = np.zeros(points.shape, dtype=complex)
        for (family, axes), (w, v) in zip(self._parts, self._channels, strict=True):
            if family.is_complex:
                continue
            coordinates, part = points[:, axes], X[:, v[0] : v[-1] + 1, w[0] : w[-1] + 1]
            here, steps = family.responses(coordinates, frequencies), difference_steps(coordinates)
            for i, direction in enumerate(np.eye(family.dimension)):
                change = family.responses(coordinates + steps * direction, frequencies) - here
                slopes[:, axes.start + i] += np.einsum("kij,kji->k", part, change) / steps[:, i]
        return slopes

    def rescaled(self, point: Array, ratio: float) -> Array:
        """Return the point that keeps the gains, clipped to ranges `ratio` times as wide."""
        moved = point.copy()
        for family, axes in self._parts:
            if family.centre is not None:
                moved[axes] = family.centre + (point[axes] - family.centre) / ratio
        return np.clip(moved, 0, 1)

    def pole_slopes(self, point: Array, count: int = 1) -> tuple[Array, Array] | None:
        """Return the growth of the `count` outermost poles, and its gradients.

        Return None if the loop is ill-posed, has no such pole, or has dependent eigenvectors.
        """
        closed = self._closed_loop(point, None)
        if closed is None or not len(closed[0]):
            return None
        A, B, C, _ = closed
        poles, modes = interruptible(len(A), np.linalg.eig, A)
        discrete, (driven, read) = self.model.discrete, self.model.shift.shape
        growths = np.abs(poles) - 1 if discrete else poles.real
        usable = np.flatnonzero(self._is_resolved(point, poles) & (poles.imag >= 0))
        chosen = usable[np.argsort(-growths[usable])[:count]]
        try:
            modal_B = np.linalg.solve(modes, B[:, :driven])
        except np.linalg.LinAlgError:
            return None
        trials, steps = with_differences(point)
        slopes = []
        for index in chosen:
            frequency = np.angle(poles[index]) if discrete else poles[index].imag
            deviations = self.deviations(trials, np.full(len(trials), frequency))[:, :driven, :read]
            mode_in_v = C[:read] @ modes[:, index]
            moves = (deviations[1:] - deviations[0]) @ mode_in_v @ modal_B[index]
            outward = np.exp(-1j * frequency) if discrete else 1
            slopes.append((moves * outward).real / steps * ~self.is_complex)
        return (growths[chosen], np.array(slopes)) if slopes else None

    def _closed_response(
        self, deviations: Array, frequencies: Array, rows: Any, columns: Any, nearby: bool
    ) -> Array:
        """Return these rows and columns of (I - GΔ)⁻¹ G.

        If the points are `nearby`, as for finite differences, those at the first point's frequency
        are found from it to first order.
        """
        heed_deadline()
        others = np.flatnonzero(frequencies != frequencies[0])
        solved = np.r_[0, others] if nearby else np.s_[:]
        G = self.model.response.cached(self.contour.points(frequencies[solved])) / self._units
        return_difference = np.eye(G.shape[1]) - G @ deviations[solved] * self._units.T
        right = G if nearby else G[:, :, columns]
        try:
            closed = np.linalg.solve(return_difference, right)
        except np.linalg.LinAlgError:
            closed = np.linalg.solve(return_difference + 4 * EPS * np.eye(G.shape[1]), right)
        closed = self._units * closed
        if not nearby:
            return closed[:, rows]
        first, changes = closed[0], deviations - deviations[0]
        responses = first[rows][:, columns] + first[rows] @ changes @ first[:, columns]
        responses[others] = closed[1:, rows][:, :, columns]
        return responses

    def scores(self, f: Score, points: Array, frequencies: Array, nearby: bool = False) -> Array:
        """Return the score `f` of the response from d to z at each point and frequency."""
        driven, read = self.model.shift.shape
        deviations = self.deviations(points, frequencies)
        z, d = np.s_[read:], np.s_[driven:]
        return f(self._closed_response(deviations, frequencies, z, d, nearby), frequencies)

    def spectral_radii(self, points: Array, frequencies: Array, nearby: bool = False) -> Array:
        return np.abs(self.complex_eigenvalues(points, frequencies, nearby))

    def complex_eigenvalues(self, points: Array, frequencies: Array, nearby: bool = False) -> Array:
        """Return the eigenvalue of largest modulus of M times the complex part of Δ."""
        deviations = self.deviations(points, frequencies)
        w, v = self._complex_w, self._complex_v
        members = deviations[:, w][:, :, v]
        deviations[:, w] = 0
        loop_gain = self._closed_response(deviations, frequencies, v, w, nearby) @ members
        roots = loop_gain[:, 0] if len(v) == 1 else np.linalg.eigvals(loop_gain)
        return roots[np.arange(len(roots)), np.abs(roots).argmax(axis=1)]

    def rotated(self, point: Array, angle: float) -> Array:
        """Return `point` with every complex member rotated by `angle`."""
        rotated = point.copy()
        for family, axes in self._parts:
            if family.is_complex:
                rotated[axes.start] = (point[axes.start] + angle / (4 * np.pi)) % 0.5
        return rotated

    def members(self, loop: Loop, point: Array, frequency: float | None) -> tuple[Any, ...]:
        """Return the members at `point`, as a `Witness` holds them."""
        members = [family.member(point[axes], frequency) for family, axes in self._parts]
        dt = loop.system.dt
        return tuple(replace(as_system(m), dt=dt) if isinstance(m, tuple) else m for m in members)
